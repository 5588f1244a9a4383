import csv
import json
from dataclasses import replace

import pytest

import jaxphylo as jp
from jaxphylo.cli.main import main
from jaxphylo.io.newick import parse_newick
from jaxphylo.parsimony.search import Effort
from jaxphylo.supertrees.methods import METHODS
from jaxphylo.supertrees.profile import Profile
from tests.awkward_trees import ladder_newick, star_newick
from tests.supertrees import oracles
from tests.supertrees.oracles import clades, random_sources, triplets


@pytest.fixture
def run(capsys, tmp_path):
    def run(text, *flags):
        path = tmp_path / "in.nwk"
        path.write_text(text)
        with pytest.raises(SystemExit) as exit:
            main(["supertree", str(path), *flags])
        return exit.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("method", [method for method in METHODS if method != "build"])
def test_similarities_and_supports_equal_a_plain_count(method):
    trees = random_sources(3, 11, 6)
    trees[2] = replace(trees[2], weight=1 / 3)
    result, counts = jp.supertree(trees, method=method), oracles.triplet_counts(trees)
    tree, shown = result.tree, triplets(result.tree)
    assert result.triplet_similarity == pytest.approx(
        100 * oracles.score(tree, counts) / counts.total()
    )
    assert result.source_similarities == pytest.approx(
        [100 * len(own & shown) / len(own) if own else None for own in map(triplets, trees)]
    )
    sets = clades(tree)
    for node in range(tree.n_taxa, tree.n_nodes - 1):
        local = [
            (a, b, c)
            for a, b, c in shown
            if {a, b} <= sets[node]
            and c in sets[tree.parents[node]] - sets[node]
            and not any({a, b} <= sets[child] for child in tree.children[node])
        ]
        spoken = sum(counts[shape] for triple in local for shape in oracles.resolutions(triple))
        expected = 100 * sum(counts[triplet] for triplet in local) / spoken if spoken else 0
        assert float(tree.labels[node]) == pytest.approx(expected, abs=0.051)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "text",
    [
        "a;",
        "(a,b);",
        "a; b; c;",
        "(a,b,c);",
        "(a,b); (c,d);",
        "((((a,b)),c));",
        "((root,b),c); [&W 0] ((d,root),c);",
        "((a:0,b:0):0,c:0); ((a:0,b:0):0,d:-1);",
        star_newick(30),
    ],
)
def test_trivial_and_odd_profiles(method, text):
    trees = parse_newick(text)
    result = jp.supertree(trees, method=method)
    assert set(result.tree.names) == {name for tree in trees for name in tree.names}
    resolves = any(triplets(tree) for tree in trees)
    assert (result.triplet_similarity is not None) == resolves


def test_a_deep_ladder_needs_no_triplet_array(monkeypatch):
    monkeypatch.setenv("JAXPHYLO_MEMORY_GB", "0.5")
    assert jp.supertree(ladder_newick(1200)).triplet_similarity == 100


def test_too_many_triplets_are_refused_with_the_estimate(monkeypatch):
    monkeypatch.setenv("JAXPHYLO_MEMORY_GB", "0.5")
    with pytest.raises(jp.InputError, match=r"triplets of 1003 taxa needs about 2\.\d+ GB"):
        jp.supertree([star_newick(1000), "((x,y),z); ((x,z),y);"])


@pytest.mark.parametrize("method", ["triplet", "min-flip", "mrp"])
def test_the_seed_fixes_the_result_for_any_number_of_threads(method):
    trees = random_sources(0, 20)
    one, two = (jp.supertree(trees, method=method, seed=5, threads=count) for count in (1, 2))
    assert one == two


@pytest.mark.parametrize("method", [method for method in METHODS if method != "build"])
@pytest.mark.parametrize("heavier", ["[&W 0.7] {0}", "[&W 1e9] {0}", "{0} {0}"])
def test_weights_and_repeats_decide_a_conflict(method, heavier):
    text = "[&W 0.6] ((a,b),c);" + heavier.format("((a,c),b);")
    assert triplets(jp.supertree(text, method=method).tree) == {("a", "c", "b")}


def test_votes_keep_the_ratios_of_short_decimals():
    trees = parse_newick("[&W 0.1] (a,b); [&W 0.2] (a,b); [&W 0.3] (a,c); [&W 1.5] (a,d);")
    assert Profile.from_trees(trees).votes.tolist() == [1, 1, 5]


def test_the_command_prints_a_tree_or_json(run):
    text = "((a,b),c); ((a,b),c); ((a,c),b); (a,d);"
    code, out, err = run(text[:-7])
    assert (code, out, "similarity 66.67%" in err) == (0, "((a,b)66.7,c);\n", True)
    code, out, _ = run(text, "--json", "--method", "tli", "--shape", "paths")
    result = json.loads(out)
    assert (code, result["witness"], result["method"], result["seed"]) == (0, None, "tli", 1)
    assert result["source_similarities"] == [100, 100, 0, None]
    assert result["triplet_similarity"] == pytest.approx(200 / 3)


def test_a_conflict_ends_build_with_exit_1(run):
    code, out, err = run("((a,b),c);\n((a,c),b);", "--method", "build")
    assert (code, out, "((a,c),b) in tree 2" in err) == (1, "", True)
    code, out, _ = run("((a,b),c);\n((a,c),b);", "--method", "build", "--json")
    result = json.loads(out)
    assert (code, result["tree"], result["witness"]["taxa"]) == (1, None, ["a", "b", "c"])
    assert result["witness"]["triplets"][0] == {"pair": ["a", "b"], "outside": "c", "source": 1}


def test_unrooted_sources_are_named_and_rooted_by_an_outgroup(run):
    text = "(a,b,(c,o)); (a,(b,o),d); [&R] (e,f,(a,b));"
    assert "2 of the 3 source trees look unrooted (trees 1, 2)" in run(text)[2]
    code, out, err = run(text, "-o", "o")
    assert (code, "look unrooted" in err, "(3) have no taxon of the" in err) == (0, False, True)
    assert {("a", "b", "c"), ("a", "d", "b"), ("c", "d", "o")} <= triplets(parse_newick(out)[0])
    assert "(tree 4)" in run(text + "[&U] ((a,b),c);", "-o", "o")[2]
    assert run(text, "-o", "oo")[0] == 2


def test_a_scattered_outgroup_gets_one_warning(run):
    err = run("((a,o),(b,p)); ((o,p),(a,b)); ((a,p),(b,o));", "-o", "o,p")[2]
    assert (err.count("warning:"), "in 2 of the 3 trees, first in tree 1" in err) == (1, True)


def test_groups_that_cannot_be_joined_are_named(run):
    err = run("((a,b),c); ((c,x),y); ((a,b),d);")[2]
    assert "2 groups" in err
    assert "(trees 1, 3 with 'a', 'b', 'c', 'd'), (tree 2 with 'c', 'x', 'y')" in err
    assert "warning:" not in run("((a,b),c); ((c,x),d); ((a,b),d); a;")[2]


def test_a_taxon_twice_is_refused_naming_the_tree(run):
    code, _, err = run("((a,b),c);\n((a,b),a);")
    assert (code, "in.nwk:2: the name 'a' occurs twice in tree 2" in err) == (2, True)
    code, _, err = run("#NEXUS\nbegin trees;\ntree x = ((a,b),c);\ntree y = ((a,b),a);\nend;")
    assert (code, "in.nwk:4: the name 'a' occurs twice in tree 2 ('y')" in err) == (2, True)
    for kind in (list, iter):
        with pytest.raises(jp.InputError, match=r"source 2: .*'a' occurs twice"):
            jp.supertree(kind(["((a,b),c);", "((a,b),a);"]))


def test_a_taxon_twice_in_an_object_is_refused_naming_the_tree():
    dendropy = pytest.importorskip("dendropy")
    trees = dendropy.TreeList.get(data="((a,b),c); ((a,b),c);", schema="newick")
    assert jp.supertree(trees).triplet_similarity == 100
    first, _, last = trees[1].leaf_nodes()
    trees[1].label, last.taxon = "y", first.taxon
    with pytest.raises(jp.InputError, match=r"source 2 \('y'\): the name 'a' occurs"):
        jp.supertree(trees)


def test_spaces_match_underscores_unless_a_tree_has_both():
    assert jp.supertree("(('x y',b),c); ((x_y,b),d);").tree.names == ("x y", "b", "c", "d")
    assert jp.supertree("(('x y',x_y),c); ((x_y,c),d);").tree.n_taxa == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "unknown method"),
        ({"starts": 0}, "at least 1"),
        ({"method": "tli", "starts": 2}, "--starts belongs"),
        ({"shape": "lca"}, "--shape belongs"),
        ({"method": "tli", "shape": "round"}, "unknown shape"),
        ({"method": "build", "device": "abacus"}, "unknown device"),
        ({"outgroup": "a,b,c"}, "leave out at least one"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.supertree("((a,b),c);", **options)


@pytest.mark.parametrize(
    ("weight", "message"), [(-1, "tree 1 has the weight"), (1e308, "from 0 to"), (0, "every tree")]
)
def test_bad_weights(weight, message):
    with pytest.raises(jp.InputError, match=message):
        jp.supertree(replace(parse_newick("((a,b),c);")[0], weight=weight))


@pytest.mark.parametrize("name", ["seabirds.nwk", "primates_vos.nwk", "anomura.nwk"])
def test_real_profiles_reach_the_best_peer(shared, name):
    with open(shared / "reference" / "supertrees.tsv") as file:
        peers = {row[0]: row[1:] for row in csv.reader(file, delimiter="\t")}
    result = jp.supertree(shared / "data" / "supertree" / name, threads=1)
    assert result.triplet_similarity >= max(map(float, peers[name]))


def test_mrp_finds_a_short_tree_in_a_sparse_real_matrix(shared, monkeypatch):
    """The shortest tree known has 466 steps; the bound is 2% more. The starts are what counts."""
    monkeypatch.setattr("jaxphylo.supertrees.classical.mrp._ROUNDS", 1)
    monkeypatch.setattr("jaxphylo.supertrees.classical.mrp._EFFORT", Effort(ratchet=1))
    trees = jp.read_trees(shared / "data" / "supertree" / "anomura.nwk")
    tree = jp.supertree(trees, method="mrp", threads=1).tree
    assert oracles.mrp_length(oracles.as_nested(tree), trees) <= 475


def test_both_forms_of_an_accent_name_one_taxon():
    assert jp.supertree(["((\u00e9,b),c);", "((e\u0301,b),c);"]).tree.n_taxa == 3
