"""A short proof that no tree displays all the sources."""

from dataclasses import dataclass

import numpy as np

from jaxphylo.core.tree import quote_name
from jaxphylo.supertrees.classical.build import Forest, split_down
from jaxphylo.supertrees.profile import Profile


@dataclass(frozen=True)
class SourceTriplet:
    """In source tree number `source`, from 1, the `pair` meet below where they meet `outside`."""

    pair: tuple[str, str]
    outside: str
    source: int


@dataclass(frozen=True)
class Conflict:
    """Triplets on `taxa` whose pairs link them all, so that no root can part them."""

    taxa: tuple[str, ...]
    triplets: tuple[SourceTriplet, ...]

    def __str__(self) -> str:
        lines = [f"no tree displays all of these triplets on {len(self.taxa)} taxa:"]
        for triplet in self.triplets:
            a, b, c = map(quote_name, (*triplet.pair, triplet.outside))
            lines.append(f"  (({a},{b}),{c}) in tree {triplet.source}")
        return "\n".join(lines)


def _smallest(stuck: Forest) -> Forest:
    """Drop taxa, many at a time and then singly, for as long as a conflict remains."""
    step = len(stuck.taxa)
    while step > 1:
        step = (min(step, len(stuck.taxa)) + 1) // 2
        taxa = stuck.taxa
        for start in range(0, len(taxa), step):
            wanted = ~np.isin(stuck.taxa, taxa[start : start + step])
            if 3 <= wanted.sum() < len(wanted):
                found = split_down(stuck.restricted(wanted))
                stuck = found if isinstance(found, Forest) else stuck
    return stuck


def find_conflict(stuck: Forest, profile: Profile) -> Conflict:
    """From taxa that BUILD cannot split, a conflict in which every taxon is needed."""
    forest = _smallest(stuck)
    names = [profile.names[taxon] for taxon in forest.taxa]
    weighted = np.array([tree.weight > 0 for tree in profile.trees])
    group, triplets = np.arange(len(names)), []
    for at in np.flatnonzero(forest.joined).tolist():
        one, other = forest.leaves[at : at + 2]
        if group[one] != group[other]:
            group[group == group[one]] = group[other]
            own = np.flatnonzero(forest.sources == forest.sources[at])
            # The first and the last leaf lie in different branches of the root.
            far = own[-1] if forest.joined[own[0] : at].all() else own[0]
            number = int(np.argmax(weighted & (profile.source_of == forest.sources[at]))) + 1
            pair = names[one], names[other]
            triplets.append(SourceTriplet(pair, names[forest.leaves[far]], number))
    return Conflict(tuple(names), tuple(triplets))
