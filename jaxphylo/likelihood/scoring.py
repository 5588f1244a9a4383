"""The likelihood of given trees."""

import os
from collections.abc import Sized
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.errors import InputError
from jaxphylo.core.messages import WithWarnings, keeping_warnings
from jaxphylo.core.seeds import DEFAULT_SEED
from jaxphylo.core.tree import Tree
from jaxphylo.io.output import check_output, write_atomically
from jaxphylo.io.partitions import named_files
from jaxphylo.io.sources import AlignmentSource, TreeSource, as_trees
from jaxphylo.io.text import FilePath
from jaxphylo.likelihood.choice.ranking import with_chosen_models
from jaxphylo.likelihood.data.assignment import asks_for_choice
from jaxphylo.likelihood.data.constant_sites import Counts
from jaxphylo.likelihood.data.dataset import Dataset, PartitionFit, load_dataset
from jaxphylo.likelihood.data.parts import Fit, Parts, count_cells, needs_root, pattern_weights
from jaxphylo.likelihood.fit import uncertainty
from jaxphylo.likelihood.fit.em import fit_by_em
from jaxphylo.likelihood.fit.fitting import Fitter, flip_probabilities
from jaxphylo.likelihood.fit.lengths import with_fixed_lengths
from jaxphylo.likelihood.fit.root import has_root, warn_if_rootless, with_best_root
from jaxphylo.likelihood.fit.separate import SeparateFitter, fitted_pattern_values
from jaxphylo.likelihood.support.topology_tests import topology_tests
from jaxphylo.runtime import hosts, progress
from jaxphylo.runtime.devices import cpu_if_small, use_schedule
from jaxphylo.runtime.mesh import Devices, use_devices
from jaxphylo.runtime.threads import Workers


@dataclass(frozen=True)
class TreeScore:
    """One tree with its fitted lengths. `delta` is how far it lies behind the best tree.

    The last five fields come from the topology tests, and are None without them.
    """

    tree: Tree
    log_likelihood: float
    model: str
    delta: float
    bootstrap_proportion: float | None = None
    p_kh: float | None = None
    p_sh: float | None = None
    p_au: float | None = None
    likelihood_weight: float | None = None


@dataclass(frozen=True)
class Scores(WithWarnings):
    """The best tree's figures, and a row for each tree in the order given."""

    log_likelihood: float
    tree: Tree
    model: str
    trees: tuple[TreeScore, ...]
    flip_probabilities: Tree | None
    site_log_likelihoods: NDArray[np.float64] | None = field(
        metadata={"json": False}, repr=False, compare=False
    )
    partitions: tuple[PartitionFit, ...] = ()
    standard_errors: Tree | None = None
    seed: int = DEFAULT_SEED


def fitter_for(data: Dataset, workers: Workers | None) -> Fitter | SeparateFitter:
    return (SeparateFitter if data.separate else Fitter)(data.parts, workers)


def fit_tree(
    fitter: Fitter | SeparateFitter,
    tree: Tree,
    parts: Parts,
    fixed_lengths: bool = False,
    optimizer: str = "gradient",
) -> Fit:
    """Fit whatever is free on one of a user's trees."""
    if not fixed_lengths and optimizer == "gradient":
        return fitter.fit_from_anywhere(tree, parts)
    if isinstance(fitter, SeparateFitter):
        raise InputError("separate branch lengths cannot be fixed by one tree, nor fitted by EM")
    if fixed_lengths:
        tree = with_fixed_lengths(tree, parts)
    else:
        if parts[0].model.ascertainment:
            raise InputError("the EM update cannot correct for +ASC")
        tree = fit_by_em(tree, parts)
    if any(part.model.free.any() or part.free_speed for part in parts):
        return fitter.fit_from_anywhere(tree, parts, fit_lengths=False)
    value = float(np.concatenate(fitter.pattern_values(tree, parts)) @ pattern_weights(parts))
    return Fit(tree, parts, value)


def _with_roots(trees: list[Tree], parts: Parts, fixed: bool, workers: Workers) -> list[Tree]:
    """An unrooted tree gets its most likely root, unless its lengths are `fixed`."""
    if fixed:
        warn_if_rootless(trees)
        return trees
    return [
        tree if has_root(tree) or tree.n_taxa < 3 else with_best_root(tree, parts, workers).tree
        for tree in trees
    ]


def _site_table(values: NDArray[np.float64]) -> str:
    """TREE-PUZZLE's format, which CONSEL reads."""
    lines = [f"Tree{n} " + " ".join(f"{v:.8f}" for v in row) for n, row in enumerate(values, 1)]
    return f"{values.shape[0]} {values.shape[1]}\n" + "\n".join(lines) + "\n"


@keeping_warnings
def score(
    alignment: AlignmentSource | None,
    trees: TreeSource,
    model: str | None = None,
    *,
    partitions: FilePath | None = None,
    branch_lengths: str = "proportional",
    drop_constant: bool = False,
    fixed_lengths: bool = False,
    site_likelihoods: str | os.PathLike[str] | bool = False,
    test: bool = False,
    replicates: int = 10000,
    standard_errors: bool = False,
    optimizer: str = "gradient",
    min_length: float | None = None,
    constant_sites: Counts | None = None,
    schedule: str = "auto",
    seed: int | None = DEFAULT_SEED,
    threads: int | None = None,
    device: str | None = None,
    devices: Devices = None,
    type: str | None = None,
    code: int | None = None,
) -> Scores:
    """The log-likelihood of each tree, with its lengths and the model's free values fitted.

    `site_likelihoods` fills the result's `site_log_likelihoods`, [tree, site], and if it is a path
    also writes them there. `test` adds the KH, SH and AU tests, from `replicates` resamplings.
    `standard_errors` gives those of the best tree's lengths. `optimizer="em"` fits lengths by the
    one-edge EM update, for CF, JC and MK without rate variation.

    No length is fitted below `min_length`, by default the smaller of 1e-6 and 0.1 / sites, while
    `fixed_lengths` are used as given. `constant_sites` counts, for each state, the constant sites
    that the alignment leaves out. `alignment` may be None if the partitions name their files.
    With `type="codon"`, `code` is the number of NCBI's genetic code, by default 1.

    `devices`, a number or a list of JAX devices, share out the sites, in place of `threads`.
    After `jax.distributed.initialize`, a number counts those of each process; all processes make
    the same call and get the result, and the first one writes the file.
    """
    if optimizer not in ("gradient", "em"):
        raise InputError(f"unknown optimizer {optimizer!r}; choose gradient or em")
    if test and replicates < 100:
        raise InputError(f"the tests need at least 100 replicates, not {replicates}")
    if standard_errors and (fixed_lengths or branch_lengths == "separate"):
        raise InputError("standard errors need lengths that are fitted, and not separate")
    seed = DEFAULT_SEED if seed is None else seed

    def load() -> tuple[Dataset, list[Tree]]:
        if not isinstance(site_likelihoods, bool) and hosts.writes_files(devices):
            check_output(site_likelihoods, alignment, trees, partitions, *named_files(partitions))
        data = load_dataset(
            alignment,
            model,
            partitions=partitions,
            branch_lengths=branch_lengths,
            drop_constant=drop_constant,
            min_length=min_length,
            constant_sites=constant_sites,
            type=type,
            code=code,
        )
        return data, [data.tree_for(tree, trees) for tree in as_trees(trees)]

    def describe(inputs: tuple[Dataset, list[Tree]]) -> str:
        data, shapes = inputs
        models: tuple[object, ...] = (
            data.model_text(data.parts),
            asks_for_choice(model),
            branch_lengths,
        )
        steps = fixed_lengths, bool(site_likelihoods or test), standard_errors, optimizer
        models += data.parts[0].min_length, schedule
        count = len(devices) if isinstance(devices, Sized) else devices
        return repr((data.digest(), [tree.newick() for tree in shapes], models, steps, count))

    data, shapes = hosts.agreed(devices, load, describe)
    with (
        use_schedule(schedule),
        use_devices(device, devices, threads) as workers,
        cpu_if_small(count_cells(data.parts) * len(shapes)),
    ):
        if asks_for_choice(model):
            data = with_chosen_models(data, shapes[0], workers)
        if needs_root(data.parts):
            shapes = _with_roots(shapes, data.parts, fixed_lengths, workers)
        fitter = fitter_for(data, workers if len(shapes) == 1 else None)
        with progress.task("Scoring", len(shapes)) as task:

            def fit(tree: Tree, parts: Parts) -> Fit:
                result = fit_tree(fitter, tree, parts, fixed_lengths, optimizer)
                task.advance()
                return result

            # The first tree's model is nearly that of every other.
            first = fit(shapes[0], data.parts)
            fits = [first, *workers.map(lambda tree: fit(tree, first.parts), shapes[1:])]
        best = max(fits, key=lambda fit: fit.log_likelihood)
        values = []
        if site_likelihoods or test:
            values = workers.map(lambda fit: fitted_pattern_values(fitter, fit), fits)
        errors = None
        if standard_errors:
            errors = uncertainty.standard_errors(Fitter(best.parts, workers), best)
    sites = np.array([data.by_site(row) for row in values]) if site_likelihoods else None
    if sites is not None and not isinstance(site_likelihoods, bool) and hosts.writes_files(devices):
        write_atomically(site_likelihoods, _site_table(sites))
    tests = {}
    if test:
        table = np.array([np.concatenate(row) for row in values])
        tests = vars(topology_tests(table, data.parts, replicates, np.random.default_rng(seed)))
    rows = tuple(
        TreeScore(
            fit.tree,
            fit.log_likelihood,
            data.model_text(fit.parts),
            best.log_likelihood - fit.log_likelihood,
            **{name: float(column[index]) for name, column in tests.items()},
        )
        for index, fit in enumerate(fits)
    )
    flips = flip_probabilities(best.tree, best.parts)
    return Scores(
        *(best.log_likelihood, best.tree, data.model_text(best.parts), rows, flips, sites),
        *(data.partition_fits(best), errors, seed),
    )
