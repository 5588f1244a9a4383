"""Starting values for one model from the optimum of another."""

import math

import numpy as np

from jaxphylo.models import gamma
from jaxphylo.models.model import Model


def started_from(model: Model, fitted: Model) -> Model:
    """`model` with its free values as near to those of `fitted` as its form allows."""
    vector, at, theirs = model.vector.copy(), model.fields, fitted.fields
    if model.family.n_parameters:
        classes = model.family.classes
        means = np.bincount(classes, fitted.vector[fitted.family.classes]) / np.bincount(classes)
        vector[: len(means)] = means - means[0]
    if fitted.frequency_kind == "estimated":
        vector[at["frequency_logits"]] = fitted.vector[theirs["frequency_logits"]]
    log_shape = fitted.vector[theirs["log_gamma_shape"]][0]
    vector[at["log_gamma_shape"]] = log_shape
    if fitted.has_invariant:
        vector[at["invariant_logit"]] = fitted.vector[theirs["invariant_logit"]]
    elif model.has_invariant and fitted.rate_kind == "G":
        # Invariant sites take over about half of the slowest sites, and the rest vary less.
        shape = math.exp(log_shape)
        share = min(max(0.5 * math.exp(-2.2 * shape), 0.02), 0.5)
        vector[at["invariant_logit"]] = math.log(share / (1 - share))
        vector[at["log_gamma_shape"]] = log_shape + 2.2 * share
    if model.rate_kind == "R":
        rates, weights = at["log_category_rates"], at["category_logits"]
        if (fitted.rate_kind, fitted.n_categories) == ("R", model.n_categories):
            vector[rates], vector[weights] = fitted.vector[rates], fitted.vector[weights]
        else:
            series = gamma.log_rate_series(model.n_categories)
            start = gamma.log_rates(series, np.clip(log_shape, -0.7, 1.5), np)
            vector[rates] = start - start[-1] + model.vector[rates][-1]
    return model.with_free_values(np.clip(vector, *model.bounds.T)[model.free])
