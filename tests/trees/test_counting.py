import itertools

import pytest

import jaxphylo as jp
from jaxphylo.core.splits import clusters, splits
from jaxphylo.trees.editing import restricted


def shape(tree, rooted):
    return frozenset(clusters(tree) if rooted else splits(tree))


def test_seven_taxa():
    assert (jp.count_trees(7), jp.count_trees(7, rooted=True)) == (945, 10_395)


@pytest.mark.parametrize("rooted", [False, True])
@pytest.mark.parametrize("n_taxa", range(1, 7))
def test_each_tree_is_listed_once(n_taxa, rooted):
    shapes = [shape(tree, rooted) for tree in jp.all_trees("abcdef"[:n_taxa], rooted=rooted)]
    assert len(shapes) == len(set(shapes)) == jp.count_trees(n_taxa, rooted=rooted)


@pytest.mark.parametrize("rooted", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_neighbours_against_their_definitions(seed, rooted):
    names = "abcdef"[: 6 - rooted]
    start = jp.sample_trees(names, rooted=rooted, seed=seed)[0]

    def agree(tree, taxa, keep_root):
        return shape(restricted(tree, taxa), keep_root) == shape(restricted(start, taxa), keep_root)

    def sides(tree):
        below = {
            frozenset(n for i, n in enumerate(names) if c >> i & 1) for c in clusters(tree)[:-1]
        }
        return below if rooted else below | {frozenset(names) - side for side in below}

    expected = {"nni": set(), "spr": set(), "tbr": set()}
    for tree in jp.all_trees(names, rooted=rooted):
        key = shape(tree, rooted)
        if len(key - shape(start, rooted)) == 1:
            expected["nni"].add(key)
        for moved in sides(tree) & sides(start) if key != shape(start, rooted) else ():
            rest = sorted(set(names) - moved)
            if agree(tree, rest, rooted) and agree(tree, sorted(moved), False):
                expected["tbr"].add(key)
                if agree(tree, [*sorted(moved), rest[0]], rooted):
                    expected["spr"].add(key)
    for move, shapes in expected.items():
        found = [shape(t, rooted) for t in jp.neighbouring_trees(start, move=move, rooted=rooted)]
        assert len(found) == len(shapes) and set(found) == shapes


def test_neighbourhood_sizes():
    tree = jp.sample_trees(list(map(str, range(10))))[0]
    sizes = [len(list(jp.neighbouring_trees(tree, move=move))) for move in ("nni", "spr", "tbr")]
    assert sizes[:2] == [2 * 7, 2 * 7 * 13] and sizes[2] > sizes[1]


def test_listing_is_lazy():
    assert len(list(itertools.islice(jp.all_trees(list(map(str, range(60)))), 3))) == 3
