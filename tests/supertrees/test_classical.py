import itertools
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.core.distances import path_lengths
from jaxphylo.io.newick import parse_newick
from jaxphylo.supertrees.classical.average import average_distances
from jaxphylo.supertrees.classical.matrix import cluster_matrix
from jaxphylo.supertrees.classical.mincut import minimum_cut_classes
from jaxphylo.supertrees.classical.minflip import FlipCosts
from jaxphylo.supertrees.preorder import Preorder
from jaxphylo.supertrees.profile import Profile
from jaxphylo.trees.editing import restricted
from tests.supertrees import oracles
from tests.supertrees.oracles import as_nested, clades, random_sources, triplets


@pytest.mark.parametrize(
    "method", ["build", "mincut", "modified-mincut", "triplet", "mrp", "min-flip"]
)
def test_compatible_sources_are_all_displayed(method):
    for seed in range(10):
        trees = random_sources(seed, 5 + 2 * seed, compatible=True)
        result = jp.supertree(trees, method=method)
        assert set(oracles.triplet_counts(trees)) <= triplets(result.tree)
        assert result.triplet_similarity == 100


def check_witness(witness, trees):
    for triplet in witness.triplets:
        assert (*sorted(triplet.pair), triplet.outside) in triplets(trees[triplet.source - 1])
        assert {*triplet.pair, triplet.outside} <= set(witness.taxa)
    pairs = [triplet.pair for triplet in witness.triplets]
    assert len(oracles.connected_parts(witness.taxa, pairs)) == 1


def test_build_finds_a_tree_or_a_witness_as_brute_force_does():
    shown = [triplets(tree) for tree in oracles.all_trees([f"t{i:02}" for i in range(6)])]
    outcomes = set()
    for seed in range(60):
        trees = random_sources(seed, 6, 2)
        wanted, result = set(oracles.triplet_counts(trees)), jp.supertree(trees, method="build")
        outcomes.add(exists := any(wanted <= found for found in shown))
        assert (result.tree is not None, result.witness is None) == (exists, exists)
        if not exists:
            check_witness(result.witness, trees)
            for taxon in result.witness.taxa:  # none can be spared
                rest = set(result.witness.taxa) - {taxon}
                assert any({t for t in wanted if rest >= set(t)} <= found for found in shown)
    assert outcomes == {True, False}


def test_a_conflict_that_needs_every_source():
    trees = parse_newick("((a,b),c); ((b,c),d); ((c,d),e); ((d,e),a); ((x,y),a);")
    witness = jp.supertree(trees, method="build").witness
    check_witness(witness, trees)
    assert sorted(triplet.source for triplet in witness.triplets) == [1, 2, 3, 4]


def test_minimum_cuts_against_all_cuts():
    rng = np.random.default_rng(0)
    for size in [*range(2, 10)] * 10:
        graph = np.triu(rng.integers(0, 4, (size, size)) * (rng.random((size, size)) < 0.4), 1)
        graph[np.arange(size - 1), np.arange(1, size)] += 1
        graph += graph.T
        sides = np.array(list(itertools.product([False, True], repeat=size))[1:-1])
        parted = sides[:, :, None] != sides[:, None]
        weights = (parted * graph).sum((1, 2))
        classes = minimum_cut_classes(graph)
        assert ((classes[:, None] != classes) == parted[weights == weights.min()].any(0)).all()


def test_both_mincuts_follow_their_definitions():
    differing = 0
    for seed in range(60):
        trees = random_sources(seed, 8, 2 + seed % 3)
        taxa = frozenset(name for tree in trees for name in tree.names)
        found = [jp.supertree(trees, method=m).tree for m in ("mincut", "modified-mincut")]
        for modified, tree in enumerate(found):
            assert set(clades(tree)) == oracles.mincut_clades(trees, taxa, modified)
        differing += found[0] != found[1]
    assert differing > 5


def inner_clades(text, method):
    tree = jp.supertree(text, method=method).tree
    return {"".join(sorted(clade)) for clade in clades(tree)[tree.n_taxa : -1]}


def test_mincut_keeps_the_nesting_that_both_sources_share():
    assert inner_clades("(((a,b),c),(d,e)); ((a,b),(c,d));", "mincut") == {"ab"}


def test_modified_mincut_does_not_favour_the_larger_source():
    """After the example of Page (2002): the sources conflict only over a, b and c."""
    text = "(((((p,q),r),c),b),a); ((((((w,x),y),z),a),b),c);"
    assert inner_clades(text, "mincut") == {"wx", "wxy", "wxyz", "awxyz", "abwxyz"}
    assert inner_clades(text, "modified-mincut") == {"pq", "pqr", "wx", "wxy", "wxyz"}


def test_modified_mincut_keeps_what_no_source_contradicts():
    trees = "((a,b),c); ((a,b),c); ((b,c),a); ((b,c),a); ((a,x),c);"
    plain, modified = (jp.supertree(trees, method=m) for m in ("mincut", "modified-mincut"))
    assert ("a", "x", "c") in triplets(modified.tree) - triplets(plain.tree)


@pytest.mark.parametrize(("source", "is_kept"), [("(a,x,(b,c));", True), ("(x,(a,(b,c)));", False)])
def test_only_a_binary_root_contradicts_the_pairs_that_it_parts(source, is_kept):
    """As in Page's program: a polytomy may still be resolved so that it joins a and x."""
    trees = "((a,b),c); ((a,b),c); ((b,c),a); ((b,c),a); ((a,x),c);" + source
    found = triplets(jp.supertree(trees, method="modified-mincut").tree)
    assert (("a", "x", "c") in found) == is_kept


@pytest.mark.parametrize(("seed", "count"), [(0, 5), (1, 5), (2, 80)])
def test_flip_costs_equal_a_recount_of_every_regraft(seed, count):
    trees = random_sources(seed, 8, count)
    trees[1] = replace(trees[1], weight=1.0)
    profile, rng = Profile.from_trees(trees), np.random.default_rng(seed)
    tree, costs = Preorder([0], profile.n_taxa), FlipCosts(*cluster_matrix(profile))
    for taxon in range(1, profile.n_taxa):
        tree = tree.with_leaf(taxon, int(rng.choice(tree.nodes)))
    for node in tree.nodes[1:]:
        lifted = tree.regrafted(node, tree.nodes[0])
        for target, flips in zip(*costs(lifted), strict=True):
            moved = lifted.regrafted(node, target).to_tree(profile.names)
            assert flips == oracles.flips(as_nested(moved), trees)


@pytest.mark.parametrize(
    ("method", "cost"), [("min-flip", oracles.flips), ("mrp", oracles.mrp_length)]
)
@pytest.mark.parametrize("seed", range(3))
def test_matrix_methods_find_the_optimum_of_six_taxa(method, cost, seed):
    trees = random_sources(seed, 6)
    tree = jp.supertree(trees, method=method).tree
    best = min(cost(other, trees) for other in oracles.all_trees(tree.names))
    assert cost(as_nested(tree), trees) == best


def test_mrp_breaks_ties_in_length_by_triplets():
    """No neighbour of the result is shorter, or as short and closer to the sources."""
    for seed in range(6):
        trees = random_sources(seed, 9, 3)
        counts = oracles.triplet_counts(trees)
        found = as_nested(jp.supertree(trees, method="mrp").tree)
        length, score = oracles.mrp_length(found, trees), oracles.score(found, counts)
        closer = [t for t in oracles.tbr_neighbours(found) if oracles.score(t, counts) > score]
        assert all(oracles.mrp_length(other, trees) > length for other in closer)


def test_average_consensus_weighs_each_pair_by_its_sources():
    trees = "[&W 1e4] ((a:1,b:2):2,c:3); ((a:9,d:1):1,c:1); ((b:1,d:7):4,c:2);"
    tree = jp.supertree(trees, method="average").tree
    paths = path_lengths(tree.reordered("abcd"))[:3, :3]
    assert paths == pytest.approx(np.array([[0, 3, 6], [3, 0, 7], [6, 7, 0]]), abs=0.01)


def test_average_distances_are_weighted_means_with_the_gaps_filled():
    trees = parse_newick("[&W 3] ((a:1,b:1):2,c:3); ((a:3,b:1):2,d:1);")
    expected = [
        [0, 2.5, 6, 6, 3.5],
        [2.5, 0, 6, 4, 3],
        [6, 6, 0, 4, 3],
        [6, 4, 4, 0, 1],
        [3.5, 3, 3, 1, 0],
    ]  # d meets no taxon below the root, so its path to c leads through the root
    distances, weights = average_distances(Profile.from_trees(trees))
    assert distances == pytest.approx(np.array(expected))
    assert weights[2].tolist() == [3, 3, 3, 0, 3]


def test_average_consensus_recovers_a_tree_with_its_lengths():
    model = parse_newick("((((a:1,b:2):1,c:3):2,d:1):1,((e:2,f:1):3,g:2):2);")[0]
    trees = [restricted(model, [*names]) for names in ("abcdeg", "bcdefg")]  # a never meets f
    tree = jp.supertree(trees, method="average").tree.reordered(model.names)
    assert set(clades(tree)) == set(clades(model))
    assert path_lengths(tree) == pytest.approx(path_lengths(model), abs=1e-6)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_mrp_is_as_short_as_the_tree_of_phangorn(tmp_path):
    trees = [replace(tree, weight=1.0) for tree in random_sources(4, 10, 6)]
    (tmp_path / "in.nwk").write_text("\n".join(tree.newick() for tree in trees))
    script = (
        'if (!require(phangorn)) quit(status = 9); set.seed(1); trees <- read.tree("in.nwk");'
        'write.tree(superTree(trees, rooted = TRUE), "out.nwk")'
    )
    done = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True)
    if done.returncode == 9:
        pytest.skip("phangorn is not installed")
    assert done.returncode == 0, done.stderr
    ours, theirs = jp.supertree(trees, method="mrp").tree, jp.read_trees(tmp_path / "out.nwk")[0]
    assert oracles.mrp_length(as_nested(ours), trees) <= oracles.mrp_length(
        as_nested(theirs), trees
    )
