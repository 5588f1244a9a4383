"""`info`: what a file holds."""

from dataclasses import dataclass

from jaxphylo.core.distances import DistanceMatrix
from jaxphylo.core.messages import WithWarnings, keeping_warnings
from jaxphylo.io.sources import AlignmentSource, TreeSource, as_contents


@dataclass(frozen=True)
class Info(WithWarnings):
    """The contents of a file. A field that does not apply to its kind is None.

    `kind` is "alignment", "sequences", "trees" or "distances". For trees, `names` holds the taxa
    of all of them, in the order in which they first occur.
    """

    kind: str
    type: str | None
    names: tuple[str, ...]
    taxa: int
    sites: int | None = None
    trees: int | None = None


@keeping_warnings
def info(source: AlignmentSource | TreeSource | DistanceMatrix, *, type: str | None = None) -> Info:
    """Describe a file of any format, or data in memory.

    For a NEXUS file with a matrix and trees, both `sites` and `trees` are counted.
    """
    contents = as_contents(source, type=type)
    kind, data = next(iter(contents.items()))
    holders = data if kind == "trees" else [data]
    names = tuple(dict.fromkeys(name for holder in holders for name in holder.names))
    alignment = contents.get("alignment")
    return Info(
        kind=kind,
        type=getattr(alignment or data, "type", None),
        names=names,
        taxa=len(names),
        sites=alignment.n_sites if alignment else None,
        trees=len(contents["trees"]) if "trees" in contents else None,
    )
