"""From an alignment to a maximum-likelihood tree."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.errors import InputError
from jaxphylo.core.patterns import compress
from jaxphylo.core.seeds import DEFAULT_SEED
from jaxphylo.core.tree import Tree
from jaxphylo.io.sources import AlignmentSource, TreeSource, as_tree
from jaxphylo.likelihood.constraint import constraint_for, require_obeyed
from jaxphylo.likelihood.duplicates import Duplicates
from jaxphylo.likelihood.fitting import Fit, Fitter
from jaxphylo.likelihood.inputs import blaming, flip_probabilities, informative_rows, tree_for
from jaxphylo.likelihood.parts import Part, Parts, with_models_of
from jaxphylo.likelihood.search import Search, Settings, State
from jaxphylo.models.strings import parse_model
from jaxphylo.runtime.devices import use_device
from jaxphylo.runtime.threads import Workers
from jaxphylo.trees.editing import restricted, unrooted
from jaxphylo.trees.rooting import root_by_outgroup, split_names
from jaxphylo.workflows.checkpoint import Checkpoint, Progress, fingerprint
from jaxphylo.workflows.results import ResultFiles

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inference:
    """The best tree found. `model` holds every fitted value, and `runs` each search's result."""

    tree: Tree
    log_likelihood: float
    model: str
    seed: int
    runs: tuple[float, ...]
    flip_probabilities: Tree | None


def _star(names: tuple[str, ...]) -> Tree:
    return Tree.from_parents(names, [len(names)] * len(names) + [-1], np.full(len(names) + 1, 0.1))


def _with_trees(
    settings: Settings,
    start: TreeSource | None,
    constraint: TreeSource | None,
    rows: tuple[Alignment, Alignment],
) -> Settings:
    if settings.stepwise and (start is not None or constraint is not None):
        raise InputError("the stepwise strategy takes neither a starting tree nor a constraint")
    if constraint is not None:
        given = as_tree(constraint)
        with blaming(constraint):
            settings = replace(settings, constraint=constraint_for(given, *rows))
    if start is not None:
        tree = tree_for(as_tree(start), *rows, start)
        settings = replace(settings, start=tree)
        if settings.constraint is not None:
            with blaming(start):
                require_obeyed(tree, settings.constraint)
    return settings


def _search_runs(
    parts: Parts,
    names: tuple[str, ...],
    settings: Settings,
    runs: int,
    checkpoint: Checkpoint,
    workers: Workers,
) -> Progress:
    """Each run's tree on all taxa, with its final float64 fit."""
    distinct = Duplicates(parts, names, settings.constraint.names if settings.constraint else ())
    if repeats := len(names) - len(distinct.names):
        logger.info("%d sequences repeat others, and are set aside during the search", repeats)
    if settings.start is not None:
        settings = replace(settings, start=unrooted(restricted(settings.start, distinct.names)))
    search = None
    if len(distinct.names) >= 4:
        search = Search(distinct.parts, distinct.names, settings, workers)
    progress = checkpoint.load(distinct.parts, names)
    fitter = Fitter(parts, workers)
    for number in range(len(progress.runs), runs):
        state = progress.current = progress.current or State(distinct.parts)
        found = Fit(_star(distinct.names), parts, 0.0)
        if search is not None:
            found = search.run(state, number, lambda: checkpoint.save(progress))
        fit = fitter.fit(distinct.put_back(found.tree), with_models_of(parts, found.parts))
        logger.info("run %d: log-likelihood %.4f", number + 1, fit.log_likelihood)
        progress.runs.append(fit)
        progress.visited += state.visited
        progress.current = None
        checkpoint.save(progress)
    progress.runs = [replace(fit, parts=with_models_of(parts, fit.parts)) for fit in progress.runs]
    return progress


def infer(
    alignment: AlignmentSource,
    model: str | None = None,
    *,
    start: TreeSource | None = None,
    constraint: TreeSource | None = None,
    outgroup: str | Iterable[str] | None = None,
    fast: bool = False,
    strategy: str = "default",
    runs: int = 1,
    prefix: str | os.PathLike[str] | None = None,
    redo: bool = False,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    device: str | None = None,
    type: str | None = None,
) -> Inference:
    """Search for the tree of highest likelihood. The same seed gives the same tree.

    With `prefix`, the results and a checkpoint go to files, an interrupted call resumes, and an
    earlier result is replaced only with `redo`. Without it, nothing is written.
    """
    if strategy not in ("default", "stepwise"):
        raise InputError(f"unknown strategy {strategy!r}; choose default or stepwise")
    if runs < 1 or seed < 0:
        raise InputError("runs must be at least 1, and the seed must not be negative")
    files = ResultFiles(prefix, alignment, start, constraint)
    with files.logging(), use_device(device), Workers(threads) as workers:
        whole, data = rows = informative_rows(alignment, type)
        patterns = compress(data)
        parts = (Part(patterns, parse_model(model, data.alphabet, patterns)),)
        settings = _with_trees(
            Settings(seed, fast, strategy == "stepwise"), start, constraint, rows
        )
        if outgroup is not None:
            outgroup = split_names(outgroup, data.names)
            root_by_outgroup(_star(data.names), outgroup)  # a wrong name must not cost a search
        identity = {
            "alignment": fingerprint(whole),
            "model": model,
            "seed": int(seed),
            "strategy": strategy,
            "--fast": bool(fast),
            "--runs": int(runs),
            "starting tree": fingerprint(settings.start),
            "constraint": fingerprint(settings.constraint),
        }
        checkpoint = Checkpoint(files.path("checkpoint"), identity, redo)
        if checkpoint.is_unfinished:
            logger.info("resuming from %s", files.path("checkpoint"))
        elif not redo:
            files.refuse_earlier_result()
        counts = data.n_taxa, data.n_sites, patterns.n_patterns
        logger.info("%d taxa, %d sites, %d patterns; seed %d", *counts, seed)
        progress = _search_runs(parts, data.names, settings, runs, checkpoint, workers)
        best = max(progress.runs, key=lambda fit: fit.log_likelihood)
        tree = best.tree if outgroup is None else root_by_outgroup(best.tree, outgroup)
        fitted = best.parts[0].model
        logger.info("model: %s", fitted)
        scores = tuple(fit.log_likelihood for fit in progress.runs)
        flips = flip_probabilities(tree, fitted)
        result = Inference(tree, best.log_likelihood, str(fitted), seed, scores, flips)
        files.write_result(result)
        checkpoint.save(progress, finished=True)
    return result
