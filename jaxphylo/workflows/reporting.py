"""The HTML report of an inference."""

import os
from typing import Any

import numpy as np

from jaxphylo.core.errors import listing
from jaxphylo.likelihood.dataset import Dataset
from jaxphylo.report.content import Analysis, Job
from jaxphylo.report.page import inference_report


def _doubts(data: Dataset, repeats: int) -> list[str]:
    """What a reader of the tree should know of the data, though it stops no analysis."""
    doubts = []
    if repeats:
        doubts.append(f"sequences identical to another, and placed beside it: {repeats}")
    unknown = np.zeros(len(data.names))
    for patterns in (part.patterns for part in data.parts):
        unknown += [
            patterns.weights[patterns.alphabet.unknown[row]].sum() for row in patterns.codes
        ]
    if sparse := [repr(data.names[row]) for row in np.flatnonzero(unknown > data.n_sites / 2)]:
        doubts.append(f"more than half of the sites are gaps or unknown in: {listing(sparse, 20)}")
    return doubts


def report(job: Job, result: Any, data: Dataset, repeats: int) -> str:
    """The page for an `Inference`, whose search set aside `repeats` sequences."""
    is_file = isinstance(job.source, str | os.PathLike) and job.source != "-"
    analysis = Analysis(
        name=os.path.basename(str(job.source)) if is_file else "Maximum-likelihood tree",
        tree=result.tree,
        log_likelihood=result.log_likelihood,
        model=result.model,
        sites=data.n_sites,
        warnings=_doubts(data, repeats),
        aligned=result.alignment is not None,
        ranking=result.ranking,
        trace=result.trace,
    )
    return inference_report(job, analysis)
