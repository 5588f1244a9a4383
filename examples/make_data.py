"""Simulates the data files of this folder. The animals lend only their names."""

from pathlib import Path

import jaxphylo as jp
from jaxphylo.dating.checks import depths
from jaxphylo.io.newick import parse_newick
from jaxphylo.io.tables.calendar import iso_date

HERE = Path(__file__).parent
MODEL = "HKY{4}+F{0.3,0.2,0.2,0.3}+G4{0.8}"
TREE = (
    "((Platypus:0.06,Echidna:0.05):0.14,((Opossum:0.09,Kangaroo:0.08):0.1,(Elephant:0.11,"
    "((Mouse:0.17,(Human:0.06,Lemur:0.07):0.02):0.015,(Dog:0.08,Cow:0.09):0.02):0.01):0.08):0.04);"
)


def write(name: str, text: str) -> None:
    (HERE / name).write_text(text, encoding="utf-8")


def write_fasta(name: str, rows: dict[str, str]) -> None:
    write(name, "".join(f">{taxon}\n{row.replace('-', '')}\n" for taxon, row in rows.items()))


def write_trees(name: str, trees: list[jp.Tree]) -> None:
    write(name, "".join(tree.newick() + "\n" for tree in trees))


def swapped(first: str, second: str) -> str:
    return TREE.replace(first, "*").replace(second, first).replace("*", second)


def simulated(sites: int, seed: int, model: str = MODEL, indels: float = 0) -> dict[str, str]:
    return jp.simulate(tree=TREE, sites=sites, model=model, indels=indels, seed=seed).sequences


write_fasta("genes.fasta", simulated(600, seed=1))
write_fasta("raw.fasta", simulated(120, seed=2, indels=0.05))
proteins = simulated(60, seed=3, model="LG", indels=0.1)
write_fasta("two.fasta", {taxon: proteins[taxon] for taxon in ("Human", "Platypus")})
write_fasta("binary.fasta", simulated(16, seed=4, model="CF"))
selected = "M3{3,0.75,0.1,0.2,1,0.05,8}+FQ"  # one codon in twenty has an omega of 8
write_fasta("coding.fasta", simulated(120, seed=5, model=selected))

(HERE / "genes").mkdir(exist_ok=True)
for number in (1, 2, 3):
    write_fasta(f"genes/gene{number}.fasta", simulated(600, seed=10 + number))

write("genes.nwk", TREE + "\n")
write("candidates.nwk", f"{TREE}\n{swapped('Mouse', 'Lemur')}\n{swapped('Dog', 'Opossum')}\n")
write_trees("replicates.nwk", [jp.distance_tree(simulated(200, seed)).tree for seed in range(10)])

sources = []
for seed, absent in enumerate(("Echidna Dog", "Human Cow", "Kangaroo Mouse", "Elephant"), 20):
    rows = {taxon: row for taxon, row in simulated(600, seed).items() if taxon not in absent}
    outgroup = [taxon for taxon in ("Platypus", "Echidna") if taxon in rows]
    sources.append(jp.distance_tree(rows, outgroup=outgroup).tree)
write_trees("sources.nwk", sources)

gene_trees = []
for seed in range(30, 50):
    rows = simulated(150, seed)
    del rows[list(rows)[seed % len(rows)]]
    tree = jp.distance_tree(rows, bootstrap=100).tree
    gene_trees.append(tree.with_lengths(tree.lengths.round(4)))
write_trees("gene_trees.nwk", gene_trees)

# An outbreak that starts in 2021, with lengths in years, at 0.002 substitutions a year.
OUTBREAK = (
    "((((Lake1:0.3,Lake2:0.65):0.15,(Lake3:0.7,(Lake4:0.6,Lake5:0.85):0.5):0.3):0.2,Coast1:0.3)"
    ":0.1,((Coast2:0.35,(Coast3:0.5,(Coast4:0.45,Coast5:0.8):0.35):0.3):0.15,((Hills1:0.3,(Hills2"
    ":0.4,(Hills3:0.5,(Hills4:0.3,Hills5:0.5):0.45):0.3):0.2):0.25,((City1:0.2,City2:0.55):0.2,"
    "(City3:0.45,(City4:0.35,City5:0.6):0.45):0.4):0.45):0.2):0.15);"
)
(in_years,) = parse_newick(OUTBREAK)
in_changes = in_years.with_lengths(0.002 * in_years.lengths)
cases = jp.simulate(tree=in_changes, sites=4000, model="HKY{4}+F{0.3,0.2,0.2,0.3}", seed=7)
write_fasta("outbreak.fasta", cases.sequences)
days = dict(zip(in_years.names, map(iso_date, 2021 + depths(in_years)), strict=False))
days |= {name: days[name][:8] + "XX" for name in ("Lake2", "Hills3")}
rows = [f"{name},{day},{name[:-1]}\n" for name, day in days.items()]
write("outbreak_dates.csv", "name,date,region\n" + "".join(rows))
write("fossils.csv", "taxa,min,max,bounds\nroot,160,200,soft\nHuman Mouse,62,100,hard\n")
