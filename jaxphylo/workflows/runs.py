"""The steps of an inference up to its best tree: the choice of models, and the searches."""

import logging
from dataclasses import replace

import numpy as np

from jaxphylo.core.tree import Tree
from jaxphylo.likelihood.dataset import Dataset
from jaxphylo.likelihood.duplicates import Duplicates
from jaxphylo.likelihood.fitting import Fit, Fitter
from jaxphylo.likelihood.parts import with_models_of
from jaxphylo.likelihood.search import Search, Settings, State
from jaxphylo.runtime.threads import Workers
from jaxphylo.trees.editing import restricted, unrooted
from jaxphylo.workflows.checkpoint import Checkpoint, Progress
from jaxphylo.workflows.labelling import on_distinct_taxa

logger = logging.getLogger(__name__)

# The modules for choosing models and for separate lengths are imported where they are used, so
# that a plain search starts sooner.


def star(names: tuple[str, ...]) -> Tree:
    return Tree.from_parents(names, [len(names)] * len(names) + [-1], np.full(len(names) + 1, 0.1))


def with_models(
    data: Dataset, criterion: str, settings: Settings, checkpoint: Checkpoint, workers: Workers
) -> Dataset:
    """The data with a model chosen, on a parsimony tree, for each part that has none."""
    if all(data.stated):
        return data
    if checkpoint.is_unfinished:
        return checkpoint.with_chosen_models(data)
    from jaxphylo.likelihood.choice import with_chosen_models
    from jaxphylo.likelihood.quick_tree import quick_tree

    tree = quick_tree(data.parts, data.names, settings.seed, settings.constraint)
    data = with_chosen_models(data, tree, workers, criterion)
    logger.info("best by %s: %s", criterion, data.model_text(data.parts, values=False))
    return data


def search_runs(
    data: Dataset,
    distinct: Duplicates,
    settings: Settings,
    runs: int,
    checkpoint: Checkpoint,
    workers: Workers,
) -> Progress:
    """Each run's tree on all taxa, with its final float64 fit."""
    parts = data.parts
    if data.separate:  # the search itself takes them as proportional
        parts = tuple(replace(part, free_speed=True) for part in parts)
    searched = with_models_of(distinct.parts, parts)
    if settings.start is not None:
        settings = replace(settings, start=unrooted(restricted(settings.start, distinct.names)))
    search = None
    if len(distinct.names) >= 4:
        search = Search(searched, distinct.names, settings, workers)
    progress = checkpoint.load(searched, data.names, distinct.names)
    fitter = Fitter(parts, workers)
    for number in range(len(progress.runs), runs):
        state = progress.current = progress.current or State(searched)
        found = Fit(star(distinct.names), parts, 0.0)
        if search is not None:
            found = search.run(state, number, lambda: checkpoint.save(progress))
        # Thousands of lengths creep on for hundreds of steps, at no gain that matters.
        tolerance = max(1e-3, 1e-7 * len(data.names) ** 2)
        tree, models = distinct.put_back(found.tree), with_models_of(parts, found.parts)
        fit = fitter.fit(tree, models, tolerance=tolerance)
        logger.info("run %d: log-likelihood %.4f", number + 1, fit.log_likelihood)
        progress.runs.append(fit)
        progress.visited += state.visited
        progress.current = None
        checkpoint.save(progress)
    progress.runs = [replace(fit, parts=with_models_of(parts, fit.parts)) for fit in progress.runs]
    return progress


def separated(fit: Fit, distinct: Duplicates, settings: Settings, workers: Workers) -> Fit:
    """From a search's tree to the best one nearby when each part has lengths of its own."""
    from jaxphylo.likelihood.separate import SeparateFitter
    from jaxphylo.likelihood.supports import with_separate_lengths

    fitter = SeparateFitter(fit.parts, workers)
    if len(distinct.names) < 4:
        return fitter.fit_from_anywhere(fit.tree, fit.parts)
    start = on_distinct_taxa(fit, distinct)
    found = with_separate_lengths(start.tree, start.parts, settings.constraint, workers, 0.1)
    trees = [distinct.put_back(tree) for tree in found.trees]
    return fitter.fit(trees, with_models_of(fit.parts, found.parts))
