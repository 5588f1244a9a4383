from typing import Annotated

import typer

from jaxphylo.cli.options import DataType, Device, Json, Quiet, Seed, Threads
from jaxphylo.cli.output import console, emit
from jaxphylo.core.errors import listing
from jaxphylo.core.seeds import DEFAULT_SEED


def command(
    file: Annotated[str, typer.Argument(help="A file of any format, or - for standard input.")],
    type: DataType = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Say what a file holds: its kind, data type, taxa and size.

    Example: jaxphylo info genes.fasta
    """
    from jaxphylo.io.tools.summary import info

    with console(quiet):
        result = info(file, type=type)
    fields = {key: getattr(result, key) for key in ("kind", "type", "taxa", "sites", "trees")}
    fields["names"] = listing(result.names, 10)
    text = "\n".join(f"{key:<6} {value}" for key, value in fields.items() if value is not None)
    emit(result, text, as_json)
