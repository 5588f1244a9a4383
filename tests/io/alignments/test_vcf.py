import gzip

import numpy as np
import pytest

import jaxphylo as jp


def vcf(*records, samples="a b c"):
    """Each record is POS, REF, ALT and the samples' cells, and may end in FILTER= or FORMAT=."""
    lines = ["##fileformat=VCFv4.2", f"#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT {samples}"]
    for record in records:
        position, reference, others, *cells = record.split()
        extra = dict(cell.split("=") for cell in cells if "=" in cell)
        fixed = f"{reference} {others} 9 {extra.get('FILTER', '.')} . {extra.get('FORMAT', 'GT')}"
        lines.append(f"chr {position} . {fixed} {' '.join(c for c in cells if '=' not in c)}")
    return "\n".join(lines).replace(" ", "\t") + "\n"


@pytest.mark.parametrize(
    ("records", "expected"),
    [
        (["1 A G 0 1 ."], "A G N"),
        (["1 a g 0/0 0|1 1/1"], "A R G"),
        (["1 A C,T 1/2 ./. 2/."], "Y N N"),
        (["1 A C,T 0/1/2 1 |1|1"], "H C C"),
        (["1 A G 0/1/1 1 0/0"], "R G A"),
        (["1 A G 0/1:7,3 1/1:0,9 .:. FORMAT=GT:AD"], "R G N"),
        (["1 A G,* 2 1/2 0"], "- G A"),
        (["1 A G,ATT,<DEL> 2 3 1"], "N N G"),
        (["1 A G,<NON_REF> 0 1 2"], "A G N"),
        (["1 ACG TCA 0 1 0/1"], "AG TA WR"),
        (["1 AT GT,A 0 1 2"], "A G N"),
        (["1 A " + "AA," * 9 + "C 10 0 10"], "C A C"),
        (["5 A G 1 0 0", "5 A T 0 1 0"], "G T A"),
        (["5 A G 1/0 0/1 ./.", "5 A T 0/1 0/0 0/0"], "K R N"),
    ],
)
def test_calls(rows, records, expected):
    assert rows(vcf(*records)) == dict(zip("abc", expected.split(), strict=True))


def test_what_is_left_out_is_counted(rows, caplog):
    caplog.set_level("INFO", "jaxphylo")
    text = vcf(
        "1 A G 0 1 0 FILTER=PASS",
        "2 A AT 0 1 0",
        "3 AC A 0 1 0",
        "4 C . 0 0 0",
        "5 C T 0 1 0 FILTER=q10",
        "6 C T 7 8 9 FORMAT=DP",
        "7 C T,CA 0 1 2",
    )
    expected = {"a": "AC", "b": "GT", "c": "AN"}
    assert rows(text) == expected
    assert (
        "2 SNPs are read, and no constant sites; records left out: 2 of indels or other variants, "
        "1 with no variant, 1 that failed a filter, 1 without genotypes (GT); records whose indel "
        "alleles are read as N: 1"
    ) in caplog.text
    blocks = gzip.compress(text[:90].encode()) + gzip.compress(text[90:].encode())  # as bgzip
    for variant in (blocks, text.replace("\t", "  "), text.partition("\n")[2], text + text):
        assert rows(variant) == expected


@pytest.mark.parametrize("ploidies", [[1], [2], [4], [1, 2, 3]])
def test_random_calls_against_their_definition(save, ploidies):
    rng = np.random.default_rng(0)
    records, expected = [], []
    for position in range(1, 300):
        bases = rng.permutation(list("ACGT"))[: rng.integers(2, 5)]
        calls = [rng.integers(-1, len(bases), rng.choice(ploidies)) for _ in range(3)]
        cells = ["/".join(map(str, call)).replace("-1", ".") for call in calls]
        records.append(f"{position} {bases[0]} {','.join(bases[1:])} {' '.join(cells)}")
        expected.append([[-1 in call or base in bases[call] for base in "ACGT"] for call in calls])
    alignment = jp.read_alignment(save(vcf(*records)))
    assert alignment.alphabet.allowed[alignment.codes.T].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (vcf("1 A G 0 1"), "3: this record has 11 columns, and the header has 12"),
        (vcf("1 A G 0 1 0", "2 A G 0 2 0"), "4: 'b' has '2', which is no genotype"),
        (vcf("1 A G 0/0 0/1 A/G"), "3: 'c' has 'A/G', which is no genotype"),
        (vcf("x A G 0 1 0"), "3: the position 'x' is not"),
        (vcf("1 A G 0 1 0", samples="a b a"), "2: the name 'a' is used twice"),
        (vcf(samples=""), "2: there are no samples"),
        (vcf("1 A AT 0 1 0"), " the file holds no SNPs; records left out: 1 of indels"),
        (vcf("1 A G 0 1 0") + vcf(samples="x y z"), "5: a second header names other samples"),
        ("##fileformat=VCFv4.2\nchr\t1\t.\tA\tG\n", "2: the line '#CHROM POS ...' must come"),
    ],
)
def test_refusals(refusal, text, message):
    assert refusal(text).startswith(message)
