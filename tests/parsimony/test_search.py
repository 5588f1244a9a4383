import csv
import json
import math
import re

import numpy as np
import pytest

import jaxphylo as jp
from jaxphylo.cli.main import main
from jaxphylo.core.splits import splits
from jaxphylo.parsimony import climber as climbing
from jaxphylo.parsimony.bounded import branch_bound
from jaxphylo.parsimony.climber import ANYWHERE, Climber, Scored, reconnected
from jaxphylo.parsimony.packing import Packed
from jaxphylo.parsimony.problem import Problem
from jaxphylo.parsimony.search import Effort, shortest_trees
from jaxphylo.runtime.threads import Workers
from jaxphylo.trees.neighbourhoods import neighbouring_trees
from jaxphylo.trees.sampling import random_tree
from jaxphylo.trees.topology import Topology
from tests.parsimony_oracles import every_tree, optimal_trees, random_matrix, shape, site_lengths

TRANSVERSIONS = [[0, 3, 1, 3], [3, 0, 3, 1], [1, 3, 0, 3], [3, 1, 3, 0]]


@pytest.mark.parametrize("swap", ["nni", "spr", "tbr"])
@pytest.mark.parametrize("costs", [None, TRANSVERSIONS])
def test_a_climb_ends_where_no_neighbour_is_shorter_and_lists_the_ties(swap, costs):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        data = random_matrix(rng, 10, 4 + 4 * seed, 4, 0.1, 0.1)
        packed = Packed(Problem.of(data, costs=costs))
        climber = Climber(packed, rng, swap)
        start = Topology.from_tree(random_tree(data.names, rng))
        found = climber.neighbours(climber.climb(start, 2).tree, ANYWHERE)[0]
        tree = found.tree.to_tree(data.names)
        length = site_lengths(data, tree, costs).sum()
        assert found.length + packed.fixed_length == length
        around = {
            shape(other, data.names): site_lengths(data, other, costs).sum()
            for other in neighbouring_trees(tree, move=swap)
        }
        assert min(around.values()) >= length
        moves = climber.neighbours(found.tree, ANYWHERE)[1]
        tied = {shape(reconnected(found.tree, m).to_tree(data.names), data.names) for m in moves}
        assert tied == {other for other, own in around.items() if own == length}


@pytest.mark.parametrize("kernel", [climbing._climb, branch_bound._explore])
def test_no_loop_copies_the_sets(kernel):
    jp.parsimony(random_matrix(np.random.default_rng(0), 6, 9, 4), method="branch-and-bound")
    assert kernel._executables
    for executable in kernel._executables.values():
        program = executable.as_text()
        names = set(re.findall(r"body=(%[\w.]+)", program))
        bodies = [text for text in program.split("\n\n") if text.partition(" ")[0] in names]
        assert len(bodies) == len(names) > 0
        loops = "".join(bodies)
        assert not re.findall(r"[us](?:16|32)\[\d{3,},\d{3,}\]\S* copy\(", loops)


def test_fusing_takes_the_better_piece_of_each_tree():
    def half(x):
        return f"((({x}0,{x}1),{x}2),({x}3,{x}4))", f"((({x}0,{x}3),{x}4),({x}1,{x}2))"

    (good_a, bad_a), (good_b, bad_b) = half("a"), half("b")
    own = ["1101", "1101", "0101", "0011", "0011"]
    rows = {f"a{i}": row + "0000" for i, row in enumerate(own)}
    rows |= {f"b{i}": "0000" + row for i, row in enumerate(own)} | {"x": "0" * 8, "y": "0" * 8}
    data = jp.Alignment.from_rows(rows)
    climber = Climber(Packed(Problem.of(data)), np.random.default_rng(0))
    texts = f"(({good_a},x),y,{bad_b});", f"(({bad_a},x),y,{good_b});"
    trees = [Topology.from_tree(jp.parsimony(data, tree=text).tree) for text in texts]
    parents = list(map(Scored, trees, climber.lengths(trees)))
    assert [parent.length for parent in parents] == [11, 11]
    assert climber.fuse(*parents).length == 8


@pytest.mark.parametrize("seed", range(4))
def test_search_finds_the_optimum_and_the_consensus_of_its_trees(seed):
    data = random_matrix(np.random.default_rng(seed), 7, 8, 3, 0.1)
    length, shapes = optimal_trees(data)
    result = jp.parsimony(data, seed=seed, ratchet=20)
    found = [shape(tree, data.names) for tree in result.trees]
    assert result.length == length and len(splits(result.tree)) == 4
    assert len(set(found)) == len(found) and set(found) <= shapes
    assert shape(result.consensus, data.names) == frozenset.intersection(*found)


@pytest.mark.parametrize("back", [2, math.inf])
def test_asymmetric_costs_get_the_best_rooted_tree(back):
    data = random_matrix(np.random.default_rng(5), 6, 20, 4, 0.1)
    costs = [[0, 1, 4, 1], [back, 0, 1, 3], [back, back, 0, 1], [back, 5, back, 0]]
    result = jp.parsimony(data, costs=costs, bootstrap=3)
    assert result.tree.rooted and result.bootstrap_consensus.rooted
    assert result.length == min(
        site_lengths(data, t, costs).sum() for t in every_tree(data.names, True)
    )
    with pytest.raises(jp.InputError, match="symmetric"):
        jp.parsimony(data, costs=costs, method="branch-and-bound")


def test_threads_do_not_change_the_result():
    data = random_matrix(np.random.default_rng(1), 20, 30, 4)
    one, two = (jp.parsimony(data, ratchet=20, bootstrap=5, threads=n) for n in (1, 2))
    assert one == two


def test_bootstrap_supports_what_the_data_hold_and_nothing_among_equal_rows():
    rows = dict.fromkeys("abc", "A" * 30 + "CCC") | {"d": "G" * 30 + "CCC"}
    rows |= {"e": "G" * 31 + "CC", "f": "G" * 32 + "C", "g": "G" * 31 + "CT"}
    result = jp.parsimony(rows, bootstrap=200)
    labels = {side: result.tree.labels[node] for side, node in splits(result.tree).items()}
    assert float(labels.pop(0b1110000)) == pytest.approx(100 * (1 - (32 / 33) ** 33), abs=10)
    assert labels.pop(0b1111000) is None  # above the three equal rows
    assert sorted(labels.values(), key=str) == ["0", None]  # among e, f and g, and among the three
    assert set(splits(result.bootstrap_consensus)) == set(splits(result.consensus)) == {112, 120}


def test_a_bad_outgroup_is_refused_before_the_search(monkeypatch):
    monkeypatch.setattr(Climber, "climb", None)
    with pytest.raises(jp.InputError, match="closest: 'cat'"):
        jp.parsimony({"cat": "00", "b": "01", "c": "10", "d": "11"}, outgroup="cats")


def test_chains_climb_from_given_starts(monkeypatch):
    data = random_matrix(np.random.default_rng(0), 7, 8, 3)
    start = Topology.from_tree(optimal := jp.parsimony(data, ratchet=20).tree)
    monkeypatch.setattr(Climber, "stepwise_tree", None)
    packed, rng = Packed(Problem.of(data)), np.random.default_rng(0)
    _, found = shortest_trees(packed, Effort(ratchet=0), rng, Workers(1), starts=[start])
    length = site_lengths(data, optimal).sum()
    assert {each.length + packed.fixed_length for each in found} == {length}


@pytest.mark.parametrize("method", ["search", "branch-and-bound", "ilp", "mst"])
@pytest.mark.parametrize(
    "rows, length",
    [(["01"], 0), (["01", "10"], 2), (["01", "10", "11"], 2), (["01"] * 9, 0), (["0", "1"] * 3, 1)],
)
def test_trivial_inputs(method, rows, length):
    data = {f"t{i}": row for i, row in enumerate(rows)} | {"empty": "-" * len(rows[0])}
    result = jp.parsimony(data, method=method, bootstrap=2, max_trees=20)
    assert (result.length, result.proven_optimal, result.tree.n_taxa) == (length, True, len(rows))


def test_command(tmp_path, capsys):
    def run(*flags):
        with pytest.raises(SystemExit) as exit:
            main(["parsimony", str(tmp_path / "in.fa"), *flags])
        return exit.value.code, *capsys.readouterr()

    (tmp_path / "in.fa").write_text(">a\n00\n>b\n01\n>c\n10\n>d\n11\n")
    code, out, _ = run("--json", "--method", "branch-and-bound", "-o", "d")
    record = json.loads(out)
    assert (code, record["length"], record["proven_optimal"]) == (0, 3, True)
    assert len(record["trees"]) == len(run("--show", "trees")[1].splitlines()) == 2
    assert run("--show", "consensus")[1] == "(a,b,c,d);\n"
    assert run("--show", "consensus", "-t", "((a,b),c,d);")[1] == "(a,b,(c,d));\n"
    assert "length 4, lower bound 2, CI 0.5000, RI 0.0000" in run("-t", "((a,d),b,c);")[2]
    for flags in (["-t", "(a,b,x);"], ["--ordered", "7"], ["--time-limit", "1"], ["-o", "x"]):
        code, out, err = run("-q", *flags)
        assert (code, out, len(err.splitlines())) == (2, "", 1)


def test_reference_lengths(shared):
    with open(shared / "reference" / "parsimony.tsv") as file:
        rows = [
            row for row in csv.DictReader(file, delimiter="\t") if "zilla" not in row["alignment"]
        ]
    found = [jp.parsimony(shared / "data" / row["alignment"], threads=1).length for row in rows]
    assert rows and found == [int(row["length"]) for row in rows]
