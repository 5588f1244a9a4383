"""`draw`: a tree as SVG, PNG, PDF or text."""

import logging
import math
import os
import shutil
from dataclasses import dataclass, field
from pathlib import Path

from jaxphylo.core.errors import InputError, listing
from jaxphylo.core.messages import WithWarnings, keeping_warnings
from jaxphylo.core.pictures.colouring import Colouring
from jaxphylo.core.pictures.scene import LAYOUTS
from jaxphylo.core.pictures.shape import Shape
from jaxphylo.core.pictures.svg import as_svg
from jaxphylo.core.pictures.text import as_text
from jaxphylo.core.seeds import DEFAULT_SEED
from jaxphylo.io.annotations import AnnotatedTree, as_annotated_tree
from jaxphylo.io.output import check_not_input, write_atomically
from jaxphylo.io.sources import TreeSource
from jaxphylo.io.tables.metadata import MetadataSource, metadata_column
from jaxphylo.io.text import FilePath
from jaxphylo.report.annotated import length_intervals, timeline, with_supports
from jaxphylo.report.figure import as_figure

logger = logging.getLogger(__name__)

_FORMATS = ("svg", "png", "pdf", "txt")
_MOST_NUMBERED_IN_CIRCLE = 30  # leaves; rows narrow towards the middle
_SYMBOLS = {"auto": None, "numbers": False, "symbols": True}


@dataclass(frozen=True)
class Drawing(WithWarnings):
    """A picture: the bytes of its file in `content`, and where they went in `out`.

    An SVG or a text drawing that was not saved is also in `text`.
    """

    format: str
    layout: str
    taxa: int
    out: str | None
    text: str | None = field(repr=False)
    content: bytes = field(repr=False, metadata={"json": False})

    def _repr_svg_(self) -> str | None:
        return self.content.decode() if self.format == "svg" else None

    def _repr_png_(self) -> bytes | None:
        return self.content if self.format == "png" else None


@keeping_warnings
def draw(
    tree: TreeSource,
    out: FilePath | None = None,
    *,
    layout: str = "rectangular",
    format: str | None = None,
    ladderize: bool = False,
    cladogram: bool = False,
    supports: bool = True,
    support_style: str = "auto",
    names: bool = True,
    metadata: MetadataSource | None = None,
    colour: str | None = None,
    intervals: bool = True,
    latest: float | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    device: str | None = None,
    type: str | None = None,
) -> Drawing:
    """Draw a tree, "rectangular" or "circular", and save the picture if `out` is given.

    `format` is "svg", "png", "pdf" or "txt"; without it, the ending of `out` decides, or it is
    SVG. `ladderize` puts smaller subtrees first, and `cladogram` ignores the branch lengths.
    `support_style` is "numbers", "symbols", or "auto" for symbols on large trees. Without
    `names`, a tree of any size fits one page.

    Tips and clades are coloured by the column `colour` of the table `metadata`, which may also
    be a mapping of names to values. Supports and `intervals` in the comments of BEAST and MrBayes
    are drawn. `latest`, the youngest tip's date as a decimal year, gives a calendar axis.
    """
    format = _format_of(out, format)
    if layout not in LAYOUTS:
        raise InputError(f"unknown layout {layout!r}; choose {listing(LAYOUTS)}")
    if format == "txt" and layout != "rectangular":
        raise InputError(f"a {layout} tree cannot be text; add --out tree.svg, .png or .pdf")
    if out is not None:
        check_not_input(out, tree, metadata)
    if support_style not in _SYMBOLS:
        raise InputError(f"unknown support style {support_style!r}; choose {listing(_SYMBOLS)}")
    if latest is not None and (cladogram or not math.isfinite(latest)):
        raise InputError("--latest needs a year such as 2014.5, and cannot go with --cladogram")
    annotated = as_annotated_tree(tree)
    axis = None if cladogram else timeline(annotated, latest, intervals)
    symbols = _SYMBOLS[support_style]
    if (
        symbols is None
        and layout == "circular"
        and annotated.tree.n_taxa > _MOST_NUMBERED_IN_CIRCLE
    ):
        symbols = True
    shape = Shape.of(
        with_supports(annotated),
        ladderize=ladderize,
        cladogram=cladogram,
        supports=supports,
        symbols=symbols,
        names=names,
        colouring=_colouring(annotated, metadata, colour),
        timeline=axis,
        length_intervals=length_intervals(annotated) if intervals and axis is None else None,
    )
    if latest is not None and not shape.ticks:
        logger.warning("the tree has no lengths, so it gets no calendar axis")
    if format == "txt":
        width = shutil.get_terminal_size().columns if out is None else 80
        content: bytes = (as_text(shape, width) + "\n").encode()
    else:
        scene = LAYOUTS[layout](shape)
        content = as_svg(scene).encode() if format == "svg" else as_figure(scene, format)
    if out is None:
        text = content.decode() if format in ("svg", "txt") else None
        return Drawing(format, layout, shape.n_taxa, None, text, content)
    write_atomically(out, content)
    return Drawing(format, layout, shape.n_taxa, os.fspath(out), None, content)


def _colouring(
    annotated: AnnotatedTree, metadata: MetadataSource | None, column: str | None
) -> Colouring | None:
    tips = annotated.notes[: annotated.tree.n_taxa]
    if metadata is not None:
        colouring = Colouring.of(*metadata_column(metadata, column, annotated.tree.names))
    elif column is None:
        return None
    elif any(notes.get(column) for notes in tips):
        colouring = Colouring.of(column, [notes.get(column) for notes in tips])
    else:
        keys = listing(dict.fromkeys(key for notes in tips for key in notes), 30)
        hint = f", or a key of the tips' comments: {keys}" if keys else ""
        raise InputError(f"--colour needs a table, given by --metadata{hint}")
    if colouring.merged:
        cause = "%r has more values than there are colours, so the %d rarest share a grey"
        logger.warning(cause, colouring.title, colouring.merged)
    return colouring


def _format_of(out: FilePath | None, format: str | None) -> str:
    if format is not None:
        if format.lower() not in _FORMATS:
            raise InputError(f"unknown format {format!r}; choose {listing(_FORMATS)}")
        return format.lower()
    ending = "svg" if out is None else Path(out).suffix[1:].lower()
    if ending not in _FORMATS:
        raise InputError("the name must end in .svg, .png, .pdf or .txt, or add --format", path=out)
    return ending
