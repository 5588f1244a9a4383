"""The log-likelihood as a pure JAX function, for optimisers and samplers of the user's choice."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphylo.core.errors import InputError
from jaxphylo.core.names import match_taxa
from jaxphylo.core.patterns import compress
from jaxphylo.io.sources import AlignmentSource, TreeSource, as_alignment, as_tree
from jaxphylo.kernels import pruning
from jaxphylo.likelihood.process import blocked_sites, build_process, layout
from jaxphylo.likelihood.schedule import build_schedule, usable_lengths
from jaxphylo.models.model import unpack
from jaxphylo.models.strings import parse_model
from jaxphylo.runtime.devices import current_device
from jaxphylo.trees.editing import unrooted

Params = dict[str, Array]


def _precision(dtype: Any) -> np.dtype:
    widest = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    chosen = widest if dtype is None else np.dtype(dtype)
    if chosen not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {chosen}")
    if chosen.itemsize > widest.itemsize:
        raise InputError(
            'float64 needs JAX in 64-bit mode: jax.config.update("jax_enable_x64", True)'
        )
    return chosen


def likelihood_function(
    alignment: AlignmentSource,
    tree: TreeSource,
    model: str | None = None,
    *,
    dtype: Any = None,
    type: str | None = None,
) -> tuple[Callable[[Params], Array], Params]:
    """Return `(log_likelihood, params)`: a pure function of a pytree, and its starting point.

    The function works under `jit`, `grad` and `vmap`, and its gradient costs a few values.
    `params` is unconstrained. It holds `log_branch_lengths`, one for each node of the unrooted
    tree but its root, and whatever `model` leaves free. Messages are computed in `dtype`, which
    follows JAX's 64-bit setting by default.
    """
    precision = _precision(dtype)
    data = as_alignment(alignment, type=type)
    if data.n_taxa < 2:
        raise InputError("a likelihood needs at least two sequences", path=data.source)
    shape = unrooted(match_taxa(as_tree(tree), data.names))
    patterns = compress(data)
    start = parse_model(model, data.alphabet, patterns)
    block, width = layout(current_device().platform, start.n_states, precision)
    sites = blocked_sites(patterns, block)
    lean, full = (build_schedule(shape, keep=keep, width=width) for keep in (False, True))
    entries = np.arange(len(start.vector))
    groups = {name: entries[at][start.free[at]] for name, at in start.fields.items()}
    groups = {name: indices for name, indices in groups.items() if len(indices)}

    def log_likelihood(params: Params) -> Array:
        vector = jnp.asarray(start.vector)
        for name, indices in groups.items():
            vector = vector.at[indices].set(params[name].astype(vector.dtype))
        lengths = jnp.exp(params["log_branch_lengths"].astype(vector.dtype))
        lengths = jnp.pad(lengths, (0, 2 * shape.n_taxa - len(lengths)))
        structure = jax.tree.map(jnp.asarray, start.structure)
        process = build_process(unpack(vector, structure, jnp), lengths, precision)
        return pruning.log_likelihood(process, sites, lean, full)

    params = {name: start.vector[indices] for name, indices in groups.items()}
    params["log_branch_lengths"] = np.log(usable_lengths(shape))
    return jax.jit(log_likelihood), {k: jnp.asarray(v, precision) for k, v in params.items()}
