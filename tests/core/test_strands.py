import numpy as np
import pytest

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.sequences import Sequences
from jaxphylo.core.strands import reverse_complement, reversed_rows, warn_of_reversed
from jaxphylo.io.sources import as_sequences, read_alignment


def random_row(rng, length, shares=None):
    return "".join(rng.choice(list("ACGT"), length, p=shares))


def family(rng, size, length, changed=0.12, ancestor=None):
    """Rows that each differ from one ancestor."""
    ancestor = np.array(list(ancestor or random_row(rng, length)))
    fresh = rng.choice(list("ACGT"), (size, len(ancestor)))
    return ["".join(row) for row in np.where(rng.random(fresh.shape) < changed, fresh, ancestor)]


def named(rows, turned=()):
    return {f"t{i}": reverse_complement(r) if i in turned else r for i, r in enumerate(rows)}


def test_every_symbol_has_its_complement():
    assert reverse_complement("ACGTRYSWKMBDHVN-?") == "?-NBDHVKMWSRYACGT"
    assert reverse_complement("AACGU") == "ACGUU"


@pytest.mark.parametrize("kind", [Alignment, Sequences])
@pytest.mark.parametrize(
    ("size", "length"), [(3, 150), (8, 300), (32, 300), (33, 300), (300, 500), (4, 40_000)]
)
def test_the_minority_is_found(kind, size, length):
    rng = np.random.default_rng(size)
    rows = family(rng, size, length)
    turned = sorted(rng.choice(size, size // 3, replace=False).tolist())
    assert reversed_rows(kind.from_rows(named(rows))) == []
    assert reversed_rows(kind.from_rows(named(rows, turned))) == turned
    others = set(range(size)).difference(turned)
    assert reversed_rows(kind.from_rows(named(rows, others))) == turned


@pytest.mark.parametrize("kind", [Alignment, Sequences])
def test_in_a_tie_the_first_row_decides(kind):
    rows = family(np.random.default_rng(0), 4, 300)
    assert reversed_rows(kind.from_rows(named(rows, [0, 2]))) == [1, 3]


def test_fragments_are_linked_through_their_overlaps():
    whole = random_row(np.random.default_rng(1), 1400)
    pieces = [whole[start : start + 400] for start in range(0, 1001, 250)]
    assert reversed_rows(Sequences.from_rows(named([*pieces, "", "NNN"], [3, 4]))) == [3, 4]


def test_no_alarm_without_homology_or_from_hairpins_and_repeats():
    rng = np.random.default_rng(2)
    arm = random_row(rng, 150)
    for rows in (
        [random_row(rng, 400) for _ in range(200)],
        [random_row(rng, 400, [0.45, 0.05, 0.05, 0.45]) for _ in range(100)],
        [random_row(rng, 200) + base * 200 for base in "AAAT"],
        family(rng, 40, 0, ancestor=arm + reverse_complement(arm)),
        ["", "A"],
    ):
        assert reversed_rows(Sequences.from_rows(named(rows), "dna")) == []


def test_the_warning_names_the_row_and_spares_protein(caplog):
    rows = named(family(np.random.default_rng(3), 5, 200), [2])
    warn_of_reversed(Alignment.from_rows(rows, "protein"))
    assert not caplog.text
    warn_of_reversed(Alignment.from_rows(rows))
    assert "reverse complements of the others, and are used as they are: 't2';" in caplog.text


@pytest.mark.parametrize(
    "name", ["dna/rdp218.phy", "dna/turtle.fasta", "codon/lysin.fasta", "msa/rna_srp_euk.ref.sto"]
)
def test_real_data_raise_no_alarm(shared, name):
    alignment = read_alignment(shared / "data" / name)
    assert reversed_rows(alignment) == reversed_rows(as_sequences(alignment)) == []


def test_evidence_that_chance_gives_among_thousands_of_rows_counts_only_among_few():
    rng = np.random.default_rng(0)
    first, other = random_row(rng, 300), random_row(rng, 300)
    for shared in range(300):
        weak = other[shared:] + reverse_complement(first[:shared])
        if reversed_rows(Sequences.from_rows(named([first, weak]))):
            break
    assert 20 < shared < 80
    crowd = [first, weak, *["A" * 20] * 5000]
    assert reversed_rows(Sequences.from_rows(named(crowd))) == []
    crowd[1] = reverse_complement(first)
    assert reversed_rows(Sequences.from_rows(named(crowd))) == [1]
