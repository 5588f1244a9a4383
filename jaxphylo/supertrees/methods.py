"""The `supertree` function: a method's tree, with its agreement with the sources."""

import logging
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace

from jaxphylo.core.errors import InputError
from jaxphylo.core.messages import WithWarnings, keeping_warnings
from jaxphylo.core.seeds import DEFAULT_SEED
from jaxphylo.core.symbols import check_type
from jaxphylo.core.tree import Tree
from jaxphylo.io.sources import TreeSource
from jaxphylo.runtime.memory import require_memory
from jaxphylo.runtime.threads import thread_count
from jaxphylo.supertrees.agreement import agreement
from jaxphylo.supertrees.classical.build import Forest, build_tree
from jaxphylo.supertrees.classical.witness import Conflict, find_conflict
from jaxphylo.supertrees.profile import Profile
from jaxphylo.supertrees.sources import read_profile

logger = logging.getLogger(__name__)

METHODS = (
    *("triplet", "tli", "tili"),
    *("build", "mincut", "modified-mincut"),
    *("mrp", "min-flip", "average"),
)
_DEFAULT_STARTS = {"triplet": 10, "min-flip": 4}


@dataclass(frozen=True)
class Supertree(WithWarnings):
    """A rooted supertree, with each clade's support as its label. All shares are percentages.

    `source_similarities` has an entry for each source tree, None if it resolves no triplet.
    If BUILD finds no tree, `witness` says why, and the tree and the similarities are None.
    """

    tree: Tree | None
    triplet_similarity: float | None
    witness: Conflict | None
    source_similarities: tuple[float | None, ...] | None
    method: str
    seed: int


@keeping_warnings
def supertree(
    trees: TreeSource,
    *,
    method: str = "triplet",
    outgroup: str | Iterable[str] | None = None,
    starts: int | None = None,
    shape: str | None = None,
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    device: str | None = None,
    type: str | None = None,
) -> Supertree:
    """Combine rooted trees on overlapping taxa into one.

    `method` is "triplet", "tli", "tili", "build", "mincut", "modified-mincut", "mrp", "min-flip"
    or "average". `outgroup` roots the sources first. `starts` is the number of climbs of
    "triplet" and "min-flip". `shape` is how "tli" and "tili" read a triple: "lca" or "paths".

    >>> supertree("((a,b),c); ((b,c),d);").tree.newick()
    '(((a,b)100,c)100,d);'
    """
    _check_options(method, starts, shape, seed)
    check_type(type)
    threads = thread_count(threads)
    profile = read_profile(trees, outgroup)
    require_memory(
        profile.n_taxa * (16 * profile.n_taxa + 48 * max(tree.n_taxa for tree in profile.trees)),
        f"a supertree of {profile.n_taxa} taxa",
        "split the taxa into groups",
    )
    with ExitStack() as stack:
        if device is not None:
            from jaxphylo.runtime.devices import use_device

            stack.enter_context(use_device(device))
        starts = starts or _DEFAULT_STARTS.get(method, 1)
        found = _search(profile, method, starts, shape or "lca", seed, threads)
    if isinstance(found, Forest):
        return Supertree(None, None, find_conflict(found, profile), None, method, seed)
    fit = agreement(found, profile)
    clades = range(found.n_taxa, found.n_nodes - 1)
    labels = (None,) * found.n_taxa + tuple(f"{round(fit.supports[v], 1):g}" for v in clades)
    tree = replace(found, labels=(*labels, None), rooted=True)
    if fit.similarity is not None:
        logger.info("triplet similarity %.2f%% (method %s, seed %d)", fit.similarity, method, seed)
    return Supertree(tree, fit.similarity, None, fit.source_similarities, method, seed)


def _check_options(method: str, starts: int | None, shape: str | None, seed: int) -> None:
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if starts is not None and method not in _DEFAULT_STARTS:
        raise InputError(f"--starts belongs to the methods triplet and min-flip, not {method}")
    if starts is not None and starts < 1:
        raise InputError(f"the number of starts must be at least 1, not {starts}")
    if shape is not None and method not in ("tli", "tili"):
        raise InputError(f"--shape belongs to the methods tli and tili, not {method}")
    if shape not in (None, "lca", "paths"):
        raise InputError(f"unknown shape reading {shape!r}; choose lca or paths")
    if seed < 0:
        raise InputError(f"the seed must not be negative, and {seed} is")


def _search(
    profile: Profile, method: str, starts: int, shape: str, seed: int, threads: int
) -> Tree | Forest:
    """Each method is imported only when it runs, since some need neither JAX nor SciPy."""
    if method == "build" or profile.n_taxa < 3:
        return build_tree(profile)
    if method in ("mincut", "modified-mincut"):
        from jaxphylo.supertrees.classical.mincut import mincut_tree

        return mincut_tree(profile, modified=method != "mincut")
    if method in ("tli", "tili"):
        from jaxphylo.supertrees.tli import least_inconsistent_tree

        return least_inconsistent_tree(profile, infer=method == "tili", shape=shape)
    if method == "average":
        from jaxphylo.supertrees.classical.average import average_tree

        return average_tree(profile, seed)
    # A tree that displays every source is optimal, and a local search could miss it.
    if isinstance(compatible := build_tree(profile), Tree):
        return compatible
    if method == "mrp":
        from jaxphylo.supertrees.classical.mrp import mrp_tree

        return mrp_tree(profile, seed, threads)
    if method == "min-flip":
        from jaxphylo.supertrees.classical.minflip import minimum_flip_tree

        return minimum_flip_tree(profile, starts, seed, threads)
    from jaxphylo.supertrees.heuristic import triplet_tree

    return triplet_tree(profile, starts, seed, threads)
