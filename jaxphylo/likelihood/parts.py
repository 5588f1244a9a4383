"""The data of a likelihood: site patterns with the model that describes them."""

from dataclasses import dataclass

from jaxphylo.core.patterns import Patterns
from jaxphylo.models.model import Model


@dataclass(frozen=True)
class Part:
    """Sites under one model, for which the tree's lengths are multiplied by `speed`."""

    patterns: Patterns
    model: Model
    speed: float = 1.0


Parts = tuple[Part, ...]
