"""Fit a substitution model of your own with optax.

The model is strand-symmetric: a change has the rate of its complement, so A to G is as fast as
T to C. It has six rates, and is not reversible.

    python examples/custom_model.py [ALIGNMENT TREE]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxphylo as jp

CHANGES = ("A>C", "A>G", "A>T", "C>A", "C>G", "C>T")
# Which of them each change is, from the row's base to the column's, in the order ACGT.
CLASSES = np.array([[0, 0, 1, 2], [3, 0, 4, 5], [5, 4, 0, 3], [2, 1, 0, 0]])


def strand_symmetric(log_rates):
    return jnp.exp(log_rates)[CLASSES]


def fit(alignment, tree, steps=300):
    """The log-likelihood reached, and the six rates relative to their mean."""
    log_likelihood, params = jp.likelihood_function(
        alignment, tree, "JC+G4", rate_matrix=strand_symmetric, rate_params=jnp.zeros(6)
    )
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    @jax.jit
    def step(params, state):
        loss, gradient = jax.value_and_grad(lambda p: -log_likelihood(p))(params)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, updates), state, -loss

    state = optimizer.init(params)
    for _ in range(steps):
        params, state, value = step(params, state)
    rates = np.exp(params["rate_params"])
    return float(value), dict(zip(CHANGES, rates / rates.mean(), strict=True))


def main(alignment=None, tree=None):
    if alignment is None:
        data = jp.simulate(taxa=8, sites=2000, model="HKY{4}+F{0.3,0.2,0.2,0.3}+G4{0.7}")
        alignment, tree = data.alignment, data.tree
    value, rates = fit(alignment, tree)
    print(f"log-likelihood {value:.2f}")
    for change, rate in rates.items():
        print(f"{change} {rate:.3f}")
    return value, rates


if __name__ == "__main__":
    main(*sys.argv[1:])
