"""The likelihood of given trees."""

import os
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.errors import InputError
from jaxphylo.core.patterns import compress
from jaxphylo.core.tree import Tree
from jaxphylo.io.output import check_not_input, write_atomically
from jaxphylo.io.sources import AlignmentSource, TreeSource, as_trees
from jaxphylo.likelihood.em import fit_by_em
from jaxphylo.likelihood.fitting import Fit, Fitter
from jaxphylo.likelihood.inputs import flip_probabilities, informative_rows, tree_for
from jaxphylo.likelihood.parts import Part, Parts
from jaxphylo.likelihood.schedule import usable_lengths
from jaxphylo.models.strings import parse_model
from jaxphylo.runtime import progress
from jaxphylo.runtime.devices import use_device
from jaxphylo.runtime.threads import Workers


@dataclass(frozen=True)
class TreeScore:
    """One tree with its fitted lengths. `delta` is how far it lies behind the best tree."""

    tree: Tree
    log_likelihood: float
    model: str
    delta: float


@dataclass(frozen=True)
class Scores:
    """The best tree's figures, and a row for each tree in the order given."""

    log_likelihood: float
    tree: Tree
    model: str
    trees: tuple[TreeScore, ...]
    flip_probabilities: Tree | None
    site_log_likelihoods: NDArray[np.float64] | None = field(
        metadata={"json": False}, repr=False, compare=False
    )


def _fit(fitter: Fitter, tree: Tree, parts: Parts, fixed_lengths: bool, optimizer: str) -> Fit:
    if not fixed_lengths and optimizer == "gradient":
        return fitter.fit_from_anywhere(tree, parts)
    if not fixed_lengths:
        tree = fit_by_em(tree, parts)
    if parts[0].model.free.any():
        return fitter.fit(tree, parts, fit_lengths=False)
    value = float(fitter.pattern_values(tree, parts)[0] @ parts[0].patterns.weights)
    return Fit(tree.with_lengths(np.append(usable_lengths(tree), np.nan)), parts, value)


def _site_table(values: NDArray[np.float64]) -> str:
    """TREE-PUZZLE's format, which CONSEL reads."""
    lines = [f"Tree{n} " + " ".join(f"{v:.8f}" for v in row) for n, row in enumerate(values, 1)]
    return f"{values.shape[0]} {values.shape[1]}\n" + "\n".join(lines) + "\n"


def score(
    alignment: AlignmentSource,
    trees: TreeSource,
    model: str | None = None,
    *,
    fixed_lengths: bool = False,
    site_likelihoods: str | os.PathLike[str] | bool = False,
    optimizer: str = "gradient",
    seed: int | None = None,
    threads: int | None = None,
    device: str | None = None,
    type: str | None = None,
) -> Scores:
    """The log-likelihood of each tree, with its lengths and the model's free values fitted.

    `site_likelihoods` fills the result's `site_log_likelihoods`, [tree, site], and if it is a path
    also writes them there. `optimizer="em"` fits lengths by the one-edge EM update, for CF, JC and
    MK without rate variation. Nothing here is random, so `seed` has no effect.
    """
    if optimizer not in ("gradient", "em"):
        raise InputError(f"unknown optimizer {optimizer!r}; choose gradient or em")
    if not isinstance(site_likelihoods, bool):
        check_not_input(site_likelihoods, alignment, trees)
    whole, data = informative_rows(alignment, type)
    shapes = [tree_for(tree, whole, data, trees) for tree in as_trees(trees)]
    patterns = compress(data)
    parts = (Part(patterns, parse_model(model, data.alphabet, patterns)),)
    with (
        use_device(device),
        Workers(threads) as workers,
        progress.task("Scoring", len(shapes)) as task,
    ):
        fitter = Fitter(parts, workers if len(shapes) == 1 else None)

        def fit(tree: Tree) -> Fit:
            result = _fit(fitter, tree, parts, fixed_lengths, optimizer)
            task.advance()
            return result

        fits = workers.map(fit, shapes)
        sites = None
        if site_likelihoods:
            values = [fitter.pattern_values(fit.tree, fit.parts)[0] for fit in fits]
            sites = np.array(values)[:, patterns.site_pattern]
    if sites is not None and not isinstance(site_likelihoods, bool):
        write_atomically(site_likelihoods, _site_table(sites))
    best = max(fits, key=lambda fit: fit.log_likelihood)
    rows = tuple(
        TreeScore(
            f.tree, f.log_likelihood, str(f.parts[0].model), best.log_likelihood - f.log_likelihood
        )
        for f in fits
    )
    chosen = best.parts[0].model
    flips = flip_probabilities(best.tree, chosen)
    return Scores(best.log_likelihood, best.tree, str(chosen), rows, flips, sites)
