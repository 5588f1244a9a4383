import shutil
import subprocess

import numpy as np
import pytest

import jaxphylo as jp
from benchmarks.compatibility import clique
from benchmarks.parsimony import dnapenny
from jaxphylo.core.alphabet import DNA
from jaxphylo.trees.sampling import random_tree
from tests.parsimony_oracles import random_matrix

needs_phylip = pytest.mark.skipif(not shutil.which("phylip"), reason="PHYLIP is not installed")

PHANGORN = """
if (!suppressMessages(require(phangorn))) quit(status = 77)
data <- read.phyDat("in.fa", format = "fasta"); tree <- read.tree("in.nwk")
costs <- matrix(c(0,2,1,2, 2,0,2,1, 1,2,0,2, 2,1,2,0), 4)
cat(fitch(tree, data), sankoff(tree, data, costs), CI(tree, data), RI(tree, data))
"""


def random_dna(rng, taxa, sites, symbols):
    codes = np.where(rng.random((taxa, sites)) < 0.9, 4, symbols)
    return jp.Alignment([f"t{i}" for i in range(taxa)], rng.integers(codes), DNA)


@needs_phylip
@pytest.mark.parametrize("seed", range(3))
def test_dnapenny_finds_the_same_length_and_as_many_trees(seed):
    data = random_dna(np.random.default_rng(seed), 7, 12, 15)
    result = jp.parsimony(data, method="branch-and-bound")
    assert (result.length, len(result.trees)) == dnapenny(data)[:2]


@needs_phylip
@pytest.mark.parametrize("seed", range(3))
def test_clique_finds_a_set_of_the_same_size(seed):
    data = random_matrix(np.random.default_rng(seed), 7, 40)
    assert len(jp.perfect(data, largest=True).characters) == clique(data)[0]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_phangorn_gives_the_same_lengths_and_indices(tmp_path):
    rng = np.random.default_rng(0)
    data = random_dna(rng, 12, 200, 4)
    tree = random_tree(data.names, rng)
    (tmp_path / "in.fa").write_text(jp.convert(data, to="fasta").text)
    (tmp_path / "in.nwk").write_text(tree.newick())
    done = subprocess.run(["Rscript", "-e", PHANGORN], cwd=tmp_path, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("phangorn is not installed")
    costs = [[0, 2, 1, 2], [2, 0, 2, 1], [1, 2, 0, 2], [2, 1, 2, 0]]
    plain, weighted = jp.parsimony(data, tree=tree), jp.parsimony(data, tree=tree, costs=costs)
    own = plain.length, weighted.length, plain.consistency_index, plain.retention_index
    assert own == pytest.approx(list(map(float, done.stdout.split())), rel=1e-6)
