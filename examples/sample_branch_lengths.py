"""Sample branch lengths from their posterior with BlackJAX's No-U-Turn sampler.

pip install blackjax
python examples/sample_branch_lengths.py [ALIGNMENT TREE]
"""

import sys

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxphylo as jp

PRIOR_MEAN = 0.1  # of the exponential prior on each length


def sample(alignment, fit, draws=600):
    """Lengths [draw, node]. The model keeps the values of `fit`."""
    log_likelihood, params = jp.likelihood_function(alignment, fit.tree, fit.model)

    def log_posterior(logs):
        # Adding `logs` accounts for sampling the logarithms.
        log_prior = jnp.sum(logs - jnp.exp(logs) / PRIOR_MEAN)
        return log_likelihood({"log_branch_lengths": logs}) + log_prior

    # The standard errors tell the sampler its scales, so it needs no adaptation.
    relative = fit.standard_errors.lengths[:-1] / fit.tree.lengths[:-1]
    variances = jnp.asarray(np.fmin(relative, 1) ** 2)
    nuts = blackjax.nuts(log_posterior, step_size=0.4, inverse_mass_matrix=variances)

    def step(state, key):
        state, _ = nuts.step(key, state)
        return state, state.position

    start = nuts.init(jnp.maximum(params["log_branch_lengths"], np.log(1e-3)))
    _, logs = jax.lax.scan(step, start, jax.random.split(jax.random.key(1), draws + 100))
    return np.exp(logs[100:])


def main(alignment=None, tree=None):
    if alignment is None:
        data = jp.simulate(taxa=6, sites=1000, model="HKY{4}+G4{0.7}")
        alignment, tree = data.alignment, data.tree
    fit = jp.score(alignment, tree, "HKY+G4", standard_errors=True)
    lengths = sample(alignment, fit)
    print("node\testimate\tposterior mean\t95% interval")
    for node, draws in enumerate(lengths.T):
        name = fit.tree.names[node] if node < fit.tree.n_taxa else node
        low, high = np.percentile(draws, [2.5, 97.5])
        print(f"{name}\t{fit.tree.lengths[node]:.4f}\t{draws.mean():.4f}\t{low:.4f} to {high:.4f}")
    return fit, lengths


if __name__ == "__main__":
    main(*sys.argv[1:])
