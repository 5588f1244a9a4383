"""The course of `date`: inputs, checks, the fit, and the files."""

import json
import logging
import os
from typing import Any

import numpy as np

from jaxphylo import __version__
from jaxphylo.core.errors import InputError
from jaxphylo.core.messages import recording, tell_end
from jaxphylo.core.names import list_names
from jaxphylo.core.records import to_json
from jaxphylo.dating.bounds import Timeline
from jaxphylo.dating.checks import outlying_tips
from jaxphylo.dating.counts import root_pair, with_pair
from jaxphylo.dating.estimation import Estimate, estimate
from jaxphylo.dating.records import Dating
from jaxphylo.dating.scale import Scale, timeline_of
from jaxphylo.dating.summary import (
    clock_test,
    comment_on,
    counts_log_likelihood,
    dated_nodes,
    in_time,
    root_to_tip,
)
from jaxphylo.dating.text import annotated_nexus, headlines, node_table, trace_table
from jaxphylo.io.partitions import named_files
from jaxphylo.io.tables.calibrations import read_calibrations
from jaxphylo.io.tables.dates import read_dates
from jaxphylo.report.content import Job
from jaxphylo.workflows.dating.evidence import Evidence, gathered, read_inputs
from jaxphylo.workflows.dating.files import DatingFiles
from jaxphylo.workflows.dating.options import DateOptions

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_TRACE, _CHECKPOINT = "trace.log", "dating.checkpoint"


def _trusted(
    evidence: Evidence, timeline: Timeline, keep: bool
) -> tuple[Timeline, tuple[str, ...]]:
    """The timeline without the dates that do not fit, and their tips."""
    if not timeline.is_serial:
        return timeline, ()
    outlying = outlying_tips(evidence.lengths, evidence.rooted, timeline)
    names = tuple(evidence.lengths.tree.names[tip] for tip in np.flatnonzero(outlying))
    if names:
        logger.warning(
            "the dates of %d of the tips do not fit their sequences, and are %s: %s",
            len(names),
            "kept" if keep else "estimated instead (--keep-outliers keeps them)",
            list_names(names),
        )
    return timeline if keep else timeline.without(outlying), names


def _likeliest(
    evidence: Evidence, given: Timeline, scale: Scale, options: DateOptions
) -> tuple[Dating, Estimate, Timeline]:
    if not evidence.lengths.edges().lengths.any():
        raise InputError("no branch shows a substitution, so there is nothing to fit a clock to")
    timeline, outliers = _trusted(evidence, given, options.keep_outliers)
    relaxed, sequences = options.clock == "relaxed", evidence.sequences
    found = estimate(
        *(evidence.lengths, evidence.rooted, timeline, sequences),
        relaxed=relaxed,
        fixed_rate=options.rate,
    )
    tree, (times, rate, value) = found.rooted.tree, found.fit
    best, free, model = found.best.value, 0.0, None
    if sequences and found.exact and evidence.data:
        model = evidence.data.model_text(found.exact.parts)
        free = np.nan if relaxed else sequences.without_clock(tree)
    else:
        counts, pair = found.rooted.counts, root_pair(tree)
        value, best = (
            counts_log_likelihood(
                counts,
                with_pair(fit.times - fit.times[tree.parents], pair) * fit.rate * found.edge_rates,
            )
            for fit in (found.fit, found.best)
        )
    test = None if relaxed else clock_test(tree, timeline, best, free, options.rate is not None)
    comment_on(found, test, options.posterior)
    nodes = dated_nodes(tree, times, found.intervals, rate * found.edge_rates, scale)
    fitting = given.without(np.isin(tree.names, outliers))
    result = Dating(
        tree=in_time(tree, times),
        log_likelihood=value,
        rate=float(rate),
        rate_interval=(float(found.rate.low), float(found.rate.high)),
        root_date=nodes[-1].date,
        root_interval=nodes[-1].interval,
        outliers=outliers,
        nodes=nodes,
        scale=scale.kind,
        clock=options.clock,
        model=model,
        rate_variation=float(np.sqrt(found.dispersion.value)) if relaxed else 0.0,
        maximum_likelihood_rate=float(found.best.rate),
        temporal_signal=None if options.dates is None else timeline.is_serial and found.has_signal,
        clock_test=test,
        root_to_tip=root_to_tip(tree, given, fitting, scale) if given.is_serial else None,
        seed=options.seed,
    )
    return result, found, timeline


def _write(files: DatingFiles, result: Dating, job: Job) -> None:
    from jaxphylo.report.dating_page import dating_report

    header = {"format_version": FORMAT_VERSION, "jaxphylo_version": __version__}
    keys = header | to_json(result) | {"warnings": list(job.warnings)}
    texts = {
        "timetree.nwk": result.tree.newick() + "\n",
        "timetree.nex": annotated_nexus(result),
        "nodes.tsv": node_table(result),
        "dating.html": dating_report(job, result),
        "dating.json": json.dumps(keys, indent=1) + "\n",
    }
    for suffix, text in texts.items():
        files.write(suffix, text)


def run_dating(
    source: Any,
    options: DateOptions,
    *,
    prefix: str | os.PathLike[str] | None,
    redo: bool,
    threads: int | None,
    device: str | None,
) -> Dating:
    sources = options.tree, options.dates, options.calibrations, options.partitions
    files = DatingFiles(prefix, source, *sources, *named_files(options.partitions))
    with files.claimed(), recording() as transcript:
        if not redo:
            files.refuse_earlier_result()
        if options.posterior:
            from jaxphylo.dating.posterior.sampler import require_blackjax

            require_blackjax()
            files.expect(_TRACE, _CHECKPOINT)
        inputs = read_inputs(source, options)
        tree, dated = inputs.tree, options.dates is not None
        dates = None if options.dates is None else read_dates(options.dates, tree.names)
        calibrations = []
        if options.calibrations is not None:
            calibrations = read_calibrations(options.calibrations, tree, dated=dated)
        given, scale = timeline_of(tree.n_taxa, dates, calibrations, options.rate is not None)
        with gathered(inputs, options, threads, device) as evidence:
            result, found, timeline = _likeliest(evidence, given, scale, options)
            if options.posterior:
                from jaxphylo.workflows.dating.sampling import sampled

                if redo:
                    files.drop(_CHECKPOINT)
                path = files.path(_CHECKPOINT)
                result, columns = sampled(result, found, evidence, timeline, scale, options, path)
                files.write(_TRACE, trace_table(columns))
            elif redo:
                files.drop(_TRACE)
        for title, text in headlines(result).items():
            logger.info("%s: %s", title, text)
        if prefix is not None:
            job = Job("date", source, vars(options), transcript.warnings, transcript.seconds)
            _write(files, result, job)
        if options.posterior:
            files.drop(_CHECKPOINT)
        tell_end(len(transcript.warnings), files.written, transcript.seconds)
    return result
