"""The options that commands share."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import typer

Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Seed = Annotated[
    int, typer.Option("--seed", min=0, metavar="N", help="Seed of every random choice.")
]
Threads = Annotated[
    int | None,
    typer.Option("-T", "--threads", min=1, metavar="N", help="Cores to use.  [default: all]"),
]
Device = Annotated[
    Literal["cpu", "gpu", "tpu"] | None, typer.Option("--device", help="Where to compute.")
]
DataType = Annotated[
    Literal["dna", "protein", "binary", "standard"] | None,
    typer.Option("--type", case_sensitive=False, help="The data type.  [default: from the file]"),
]
TypeOrCodon = Annotated[
    Literal["dna", "protein", "binary", "standard", "codon"] | None,
    typer.Option("--type", case_sensitive=False, help="The data type.  [default: from the file]"),
]
Code = Annotated[
    int | None,
    typer.Option("--code", metavar="N", help="NCBI's genetic code, for codons.  [default: 1]"),
]
Quiet = Annotated[bool, typer.Option("-q", "--quiet", help="Show warnings, but no progress.")]
Outgroup = Annotated[
    str | None,
    typer.Option("-o", "--outgroup", metavar="NAMES", help="Root on these taxa, comma-separated."),
]
Model = Annotated[
    str | None,
    typer.Option("-m", "--model", metavar="MODEL", help="A model string, such as GTR+F+I+G4."),
]
Out = Annotated[
    str | None, typer.Option("--out", metavar="FILE", help="Write here, not to standard output.")
]
AlignmentFormat = Annotated[
    str, typer.Option("--to", metavar="FORMAT", help="fasta, phylip, nexus, or another of convert.")
]


def passed_on(arguments: Mapping[str, Any], *kept: str) -> dict[str, Any]:
    """From a command's `locals()` at its start, the keywords for its function.

    Those are all but the flags of the terminal, and the names in `kept`.
    """
    kept += ("as_json", "quiet")
    return {name: value for name, value in arguments.items() if name not in kept}
