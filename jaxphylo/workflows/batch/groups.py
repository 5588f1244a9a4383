"""Which genes run together, as the lanes of the wide schedule."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.codons import stored_type
from jaxphylo.core.errors import InputError
from jaxphylo.core.messages import recording
from jaxphylo.io.sources import parse
from jaxphylo.io.text import decode_document
from jaxphylo.runtime.shapes import capacity
from jaxphylo.workflows.batch.inputs import Gene

# A group waits for its hardest gene, and the more share that wait the better.
MOST_LANES = 256
# For each taxon, site and state: about what two lineages take of the search's workspace, which is
# shared and has a bound of its own. A group that finds too little memory is split by its worker.
_BYTES_PER_CELL = 640


class Size(NamedTuple):
    """In this order, neighbours share the shapes of their kernels."""

    states: int
    taxa: int
    sites: int

    @property
    def bytes(self) -> int:
        return _BYTES_PER_CELL * self.states * self.taxa * self.sites


def size_of(gene: Gene, type: str | None) -> Size:
    """Nothing for a gene that cannot be read. Its worker will say why."""
    try:
        with recording(private=True):
            document = decode_document(gene.content(), gene.path)
            data = parse(document, ["sequences", "alignment"], stored_type(type))
    except InputError:
        return Size(0, 0, 0)
    if type == "codon":
        bases = data.n_sites if isinstance(data, Alignment) else max(map(len, data.rows))
        return Size(61, capacity(data.n_taxa), bases // 3)
    if isinstance(data, Alignment):
        return Size(data.alphabet.n_states, capacity(data.n_taxa), data.n_sites)
    states = 20 if data.type == "protein" else 4
    return Size(states, capacity(data.n_taxa), max(map(len, data.rows), default=0))


def one_by_one(genes: list[Gene]) -> list[list[Gene]]:
    """Largest first: like shapes meet loaded kernels, and no long gene is left for last."""
    return [[gene] for gene in sorted(genes, key=lambda gene: -gene.size)]


def of_like_size(
    genes: list[Gene], type: str | None, memory: int, devices: int
) -> Iterator[list[Gene]]:
    """Groups that fit in `memory`, largest genes first, and enough of them for all `devices`."""
    most = min(MOST_LANES, -(-len(genes) // devices))
    sized = sorted(((size_of(gene, type), gene) for gene in genes), key=lambda pair: pair[0])
    group: list[Gene] = []
    used = 0
    for size, gene in reversed(sized):
        if group and (len(group) == most or used + size.bytes > memory):
            yield group
            group, used = [], 0
        group.append(gene)
        used += size.bytes
    if group:
        yield group
