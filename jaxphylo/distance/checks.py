"""Whether a matrix is metric, additive or ultrametric, with the taxa that show it is not."""

import math
from dataclasses import dataclass

import numpy as np

from jaxphylo.core.distances import DistanceMatrix, Matrix
from jaxphylo.core.errors import InputError
from jaxphylo.distance.linkage import seen_from, subdominant

RELATIVE_TOLERANCE = 1e-5  # of the largest distance: room for files rounded to six decimals


@dataclass(frozen=True)
class Violation:
    """Taxa whose distances miss a condition by `excess`, and the `reason` in words."""

    taxa: tuple[str, ...]
    excess: float
    reason: str


def tolerance_for(matrix: Matrix, given: float | None) -> float:
    if given is not None and not 0 <= given < math.inf:
        raise InputError(f"the tolerance must be finite and not negative, not {given}")
    largest = float(matrix.max())
    return RELATIVE_TOLERANCE * largest if given is None else max(given, 1e-13 * largest)


def metric_violation(distances: DistanceMatrix, tolerance: float) -> Violation | None:
    """Three taxa that break the triangle inequality by more than the tolerance. O(n³)."""
    matrix = distances.matrix
    for one, row in enumerate(matrix[:-1]):
        excess = row[one + 1 :] - (matrix[one + 1 :] + row).min(1)
        if excess.max() > tolerance:
            other = one + 1 + int(excess.argmax())
            return _triangle(distances, one, other, int((row + matrix[other]).argmin()))
    return None


def ultrametric_violation(distances: DistanceMatrix, tolerance: float) -> Violation | None:
    """Three taxa whose two largest distances differ by more than the tolerance."""
    matrix = distances.matrix
    triple = _uneven_triple(matrix, matrix - subdominant(matrix), tolerance)
    if triple is None:
        return None
    one, other, third = triple
    pairs = (one, other), (one, third), (other, third)
    shown = ", ".join(f"{_term(distances, *pair)} = {matrix[pair]:.10g}" for pair in pairs)
    excess = float(matrix[one, other] - max(matrix[one, third], matrix[other, third]))
    taxa = tuple(distances.names[taxon] for taxon in triple)
    return Violation(taxa, excess, f"the two largest of {shown} differ")


def additive_violation(distances: DistanceMatrix, tolerance: float) -> Violation | None:
    """Four taxa whose two largest sums differ by more than the tolerance, or a bad triangle."""
    for pivot in range(distances.n_taxa):
        view = seen_from(distances.matrix, pivot)
        slack = view - subdominant(view)
        # What holds within e for the quartets with one taxon holds within 2e for all (Gromov).
        if slack.max() <= tolerance / 2:
            return None
        if triple := _uneven_triple(view, slack, tolerance):
            return _quartet(distances, *triple, pivot)
    return None


def _uneven_triple(matrix: Matrix, slack: Matrix, tolerance: float) -> tuple[int, int, int] | None:
    """Only a pair that lies above the subdominant ultrametric can be the long side of a triple."""
    worst = slack.max(1)
    for one in np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > tolerance)].tolist():
        others = np.flatnonzero(slack[one] > tolerance)
        detours = np.maximum(matrix[others], matrix[one])
        excess = matrix[one, others] - detours.min(1)
        if excess.max() > tolerance:
            return one, int(others[excess.argmax()]), int(detours[excess.argmax()].argmin())
    return None


def _term(distances: DistanceMatrix, one: int, other: int) -> str:
    return f"d({distances.names[one]!r}, {distances.names[other]!r})"


def _triangle(distances: DistanceMatrix, one: int, other: int, between: int) -> Violation:
    matrix = distances.matrix
    direct, detour = matrix[one, other], matrix[one, between] + matrix[between, other]
    reason = (
        f"{_term(distances, one, other)} = {direct:.10g} is more than "
        f"{_term(distances, one, between)} + {_term(distances, between, other)} = {detour:.10g}"
    )
    taxa = tuple(distances.names[taxon] for taxon in (one, other, between))
    return Violation(taxa, float(direct - detour), reason)


def _quartet(distances: DistanceMatrix, a: int, b: int, c: int, d: int) -> Violation:
    """d(a, b) + d(c, d) is the largest sum. With a taxon twice, it is a triangle's long side."""
    if a == b or c == d:
        return _triangle(distances, c, d, a) if a == b else _triangle(distances, a, b, c)
    pairings = ((a, b), (c, d)), ((a, c), (b, d)), ((a, d), (b, c))
    sums = [float(distances.matrix[one] + distances.matrix[other]) for one, other in pairings]
    shown = ", ".join(
        f"{_term(distances, *one)} + {_term(distances, *other)} = {total:.10g}"
        for (one, other), total in zip(pairings, sums, strict=True)
    )
    taxa = tuple(distances.names[taxon] for taxon in (a, b, c, d))
    return Violation(taxa, sums[0] - max(sums[1:]), f"the two largest of {shown} differ")
