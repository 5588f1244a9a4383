import logging
from typing import Annotated

import typer

from jaxphylo.cli.likelihood_options import (
    BranchLengths,
    ConstantSites,
    Criterion,
    MinLength,
    OptionalAlignment,
    Partitions,
    Schedule,
)
from jaxphylo.cli.options import Code, Device, Json, Quiet, Seed, Threads, TypeOrCodon, passed_on
from jaxphylo.cli.output import emit, long_job
from jaxphylo.core.seeds import DEFAULT_SEED

logger = logging.getLogger(__name__)


def command(
    alignment: OptionalAlignment = None,
    tree: Annotated[
        str | None,
        typer.Option("-t", "--tree", metavar="TREE", help="Fit on this.  [default: by parsimony]"),
    ] = None,
    criterion: Criterion = "bic",
    partitions: Partitions = None,
    branch_lengths: BranchLengths = "proportional",
    min_length: MinLength = None,
    constant_sites: ConstantSites = None,
    schedule: Schedule = "auto",
    type: TypeOrCodon = None,
    code: Code = None,
    as_json: Json = False,
    seed: Seed = DEFAULT_SEED,
    threads: Threads = None,
    device: Device = None,
    quiet: Quiet = False,
) -> None:
    """Choose a substitution model. The table lists the candidates, the best first.

    Example: jaxphylo models genes.fasta --criterion aicc
    """
    keywords = passed_on(locals())
    from jaxphylo.likelihood.model_table import models
    from jaxphylo.workflows.infer.summary import tell_table

    with long_job(quiet):
        result = models(**keywords)
        logger.info("best by %s:%s", criterion, "" if partitions else f" {result.name}")
        if partitions:
            best = {row.partition: row.name for row in reversed(result.candidates)}
            tell_table(("partition", "model"), [(str(p), best[p]) for p in reversed(best)])
        logger.info("log-likelihood: %.4f", result.log_likelihood)
    lines = ["model\tlog_likelihood\tparameters\tbic\taic\taicc\tweight"]
    lines[0] += "\tpartition" if partitions else ""
    for row in result.candidates:
        figures = "\t".join(f"{each:.4f}" for each in (row.bic, row.aic, row.aicc, row.weight))
        lines.append(f"{row.name}\t{row.log_likelihood:.4f}\t{row.parameters}\t{figures}")
        lines[-1] += f"\t{row.partition}" if partitions else ""
    emit(result, "\n".join(lines), as_json)
