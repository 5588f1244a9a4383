import sys
from typing import Annotated, Literal

import typer

from jaxphylo.cli.options import DataType, Device, Json, Quiet, Seed, Threads, passed_on
from jaxphylo.cli.output import console, emit
from jaxphylo.core.errors import InputError
from jaxphylo.core.seeds import DEFAULT_SEED


def command(
    file: Annotated[str, typer.Argument(metavar="TREE", help="A tree, or - for standard input.")],
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="An .svg, .png, .pdf or .txt file.  [default: print]"),
    ] = None,
    layout: Annotated[
        Literal["rectangular", "circular"], typer.Option(help="The shape of the picture.")
    ] = "rectangular",
    format: Annotated[
        Literal["svg", "png", "pdf", "txt"] | None,
        typer.Option(case_sensitive=False, help="[default: the ending of --out, or txt]"),
    ] = None,
    ladderize: Annotated[
        bool, typer.Option("--ladderize", help="Put the smaller subtrees first.")
    ] = False,
    cladogram: Annotated[
        bool, typer.Option("--cladogram", help="Ignore the branch lengths.")
    ] = False,
    supports: Annotated[bool, typer.Option(help="Show the labels of inner edges.")] = True,
    support_style: Annotated[
        Literal["auto", "numbers", "symbols"],
        typer.Option(help="auto: symbols beyond 200 tips, or 30 in a circle."),
    ] = "auto",
    names: Annotated[
        bool, typer.Option(help="Show the tips' names. Without them any tree fits one page.")
    ] = True,
    metadata: Annotated[
        str | None, typer.Option(metavar="TABLE", help="A table with a row for each tip.")
    ] = None,
    colour: Annotated[
        str | None,
        typer.Option(
            "--colour", "--color", metavar="COLUMN", help="Colour tips and clades by this column."
        ),
    ] = None,
    intervals: Annotated[
        bool, typer.Option(help="Show the intervals in BEAST's and MrBayes's comments.")
    ] = True,
    latest: Annotated[
        float | None,
        typer.Option(metavar="YEAR", help="The youngest tip's date, for a calendar axis: 2014.5."),
    ] = None,
    type: DataType = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Draw a tree with its supports and a scale bar, in a file or on the terminal.

    Example: jaxphylo draw genes.nwk --out tree.pdf --layout circular
    """
    keywords = passed_on(locals(), "file", "out", "format", "type", "seed", "threads", "device")
    from jaxphylo.report.drawing import draw

    is_binary_output = out is None and format in ("png", "pdf")
    if is_binary_output and (as_json or sys.stdout.isatty()):
        raise InputError(f"a {format} picture cannot be printed; add --out tree.{format}")
    with console(quiet):
        result = draw(file, out, format=format or ("txt" if out is None else None), **keywords)
    if is_binary_output:
        sys.stdout.buffer.write(result.content)
    emit(result, result.text or "", as_json)
