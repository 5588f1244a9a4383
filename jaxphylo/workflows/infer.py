"""From an alignment to a maximum-likelihood tree."""

from dataclasses import dataclass, replace

from jaxphylo.core.patterns import compress
from jaxphylo.core.tree import Tree
from jaxphylo.likelihood.duplicates import Duplicates
from jaxphylo.likelihood.fitting import Fitter
from jaxphylo.likelihood.inputs import informative_rows
from jaxphylo.likelihood.parts import Part
from jaxphylo.likelihood.search import search
from jaxphylo.models.strings import parse_model
from jaxphylo.runtime.threads import Workers


@dataclass(frozen=True)
class Inference:
    tree: Tree
    log_likelihood: float
    model: str
    seed: int


def infer(alignment, model=None, *, seed=1, threads=None, type=None, **_):
    _, data = informative_rows(alignment, type)
    patterns = compress(data)
    parts = (Part(patterns, parse_model(model, data.alphabet, patterns)),)
    distinct = Duplicates(parts, data.names)
    with Workers(threads) as workers:
        tree, found = search(distinct.parts, distinct.names, seed, workers)
        parts = tuple(
            replace(new, patterns=old.patterns) for new, old in zip(found, parts, strict=True)
        )
        fit = Fitter(parts, workers).fit(distinct.put_back(tree), parts)
    return Inference(fit.tree, fit.log_likelihood, str(fit.parts[0].model), seed)
