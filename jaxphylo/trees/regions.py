"""Where two binary trees differ, as regions that can be exchanged one at a time.

The edges that both trees have cut them into pieces with the same boundaries. Any choice of
pieces is again a tree, which is what makes recombining good trees cheap.
"""

from dataclasses import dataclass

from jaxphylo.trees.topology import Topology


@dataclass(frozen=True)
class Region:
    """A donor's version of one piece, in the half-edges of the receiving tree."""

    inner: list[tuple[int, int, float]]  # the edges within the piece
    boundary: list[tuple[int, int, float]]  # new half-edge, the one it replaces, length
    halves: list[int]  # a half of each edge, in depth-first order

    def graft(self, receiver: Topology) -> None:
        outside = [receiver.back[old] for _, old, _ in self.boundary]
        for (new, _, length), far in zip(self.boundary, outside, strict=True):
            receiver.join(new, far, length)
        for one, other, length in self.inner:
            receiver.join(one, other, length)


def _piece(tree: Topology, entry: int, keys: list[int], shared: dict[int, int]) -> list[int]:
    """The half-edges that lead away from the boundary half-edge `entry`, within its piece."""
    left, right = tree.rings.left_list, tree.rings.right_list
    found, waiting = [], [right[entry], left[entry]]
    while waiting:
        half = waiting.pop()
        found.append(half)
        if keys[half] not in shared:
            waiting += (right[tree.back[half]], left[tree.back[half]])
    return found


def differing_regions(receiver: Topology, donor: Topology) -> list[Region]:
    """The pieces in which `donor` differs from `receiver`, in the receiver's depth-first order."""
    own_keys, donor_keys = receiver.split_keys(), donor.split_keys()
    own = {key: half for half, key in enumerate(own_keys)}
    theirs = {key: half for half, key in enumerate(donor_keys)}
    left, right = receiver.rings.left_list, receiver.rings.right_list
    regions = []
    for half in receiver.edges():
        entry = receiver.back[half]
        if own_keys[half] not in theirs or (
            own_keys[left[entry]] in theirs and own_keys[right[entry]] in theirs
        ):
            continue
        start = theirs[own_keys[entry]]
        ours, donated = (
            _piece(receiver, entry, own_keys, theirs),
            _piece(donor, start, donor_keys, own),
        )
        # Both pieces have as many nodes; the donor's take the places of ours in turn.
        our_nodes = [entry, *(receiver.back[h] for h in ours if own_keys[h] not in theirs)]
        new_nodes = [start, *(donor.back[h] for h in donated if donor_keys[h] not in own)]
        place = {}
        for new, old in zip(new_nodes, our_nodes, strict=True):
            place[new], place[left[new]], place[right[new]] = old, left[old], right[old]
        inner, boundary = [], []
        for h in (start, *donated):
            if donor_keys[h] in own:
                boundary.append((place[h], own[donor_keys[h]], donor.length[h]))
            else:
                inner.append((place[h], place[donor.back[h]], donor.length[h]))
        regions.append(Region(inner, boundary, [place[h] for h in (start, *donated)]))
    return regions
