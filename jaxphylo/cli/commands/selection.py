import os
from typing import Annotated, Literal

import typer

from jaxphylo.cli.likelihood_options import FixedLengths, MinLength, Schedule
from jaxphylo.cli.options import Code, Device, Json, Quiet, Seed, Threads, TypeOrCodon, passed_on
from jaxphylo.cli.output import emit, long_job, say
from jaxphylo.core.seeds import DEFAULT_SEED


def command(
    alignments: Annotated[
        list[str],
        typer.Argument(
            metavar="ALIGNMENT_OR_FOLDER...", help="Coding DNA in frame, or many such genes."
        ),
    ],
    tree: Annotated[
        str, typer.Option("-t", "--tree", metavar="TREE", help="The tree; #1 marks a foreground.")
    ],
    test: Annotated[
        Literal["sites", "branch", "branch-site"] | None,
        typer.Option(
            case_sensitive=False,
            help="Where omega may vary.  [default: sites, or with a foreground branch-site]",
        ),
    ] = None,
    models: Annotated[
        str | None, typer.Option(metavar="NAMES", help="Only these, such as M0,M7,M8.")
    ] = None,
    foreground: Annotated[
        list[str] | None,
        typer.Option(metavar="TAXA", help="Mark the branch to these taxa; may be repeated."),
    ] = None,
    clade: Annotated[
        bool, typer.Option("--clade", help="Mark all branches among those taxa too.")
    ] = False,
    frequencies: Annotated[
        str, typer.Option(metavar="KIND", help="Of codons: F3X4, F1X4, F or FQ.")
    ] = "F3X4",
    code: Code = None,
    fixed_lengths: FixedLengths = False,
    min_length: MinLength = None,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw omega along the gene: SVG, PNG or PDF.")
    ] = None,
    out: Annotated[
        str | None,
        typer.Option(
            metavar="DIR", help="Many genes: keep results here.  [default: NAME.selection]"
        ),
    ] = None,
    redo: Annotated[bool, typer.Option("--redo", help="Many genes: redo finished ones.")] = False,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Many genes: run on this Dask scheduler's workers."),
    ] = None,
    schedule: Schedule = "auto",
    type: TypeOrCodon = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Test a coding gene for positive selection, with codeml's models.

    A folder is screened gene by gene, with a false discovery rate. A bad gene is recorded and the
    others go on; the exit code is then 1. The same command skips what is finished.

    Example: jaxphylo selection coding.fasta -t genes.nwk --models M1a,M2a --plot omega.svg
    """
    keywords = passed_on(locals(), "alignments")
    from jaxphylo.selection.records import Selection
    from jaxphylo.selection.text import result_text
    from jaxphylo.workflows.selection.command import is_many, selection

    source = alignments[0] if len(alignments) == 1 else alignments
    if out is None and is_many(source):
        name = os.path.basename(os.path.abspath(source)) if isinstance(source, str) else "genes"
        out = f"{name}.selection"
    groups = [[group] for group in foreground] if foreground else None
    screened = [os.path.join(out, name) for name in ("summary.tsv", "per_gene/")] if out else []
    with long_job(quiet, plot, *screened):
        keywords.update(foreground=groups, out=out)
        result = selection(source, **keywords)
    if isinstance(result, Selection):
        emit(result, result_text(result), as_json)
        return
    emit(result, result.table(), as_json)
    if result.failures:
        say(f"{len(result.failures)} of the genes failed")
        raise typer.Exit(1)
