"""All that a fit moves as one vector: the models' free values, the speeds and the lengths."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.patterns import Patterns
from jaxphylo.core.tree import Tree
from jaxphylo.likelihood.data.parts import Fit, Parts, whole_partitions
from jaxphylo.likelihood.engine.schedule import given_lengths, usable_lengths
from jaxphylo.likelihood.fit.ascent import Solve, Vector, loosened, maximise
from jaxphylo.likelihood.fit.information import LengthInformation, model_information, regrown
from jaxphylo.models.coordinates import Coordinates
from jaxphylo.models.model import MAX_LENGTH

_LOG_SPEED_RANGE = 9.0
_MOST_CLIMBS = 4
_REMEMBERED = 32  # more than a climb tries after its last step
_STEP = 1e-4
_LEAST_CURVATURE = 0.02
_OF_ROOTS = 4 * 0.8  # (dt / du)² / t, and the share of the estimate that exact Hessians have
_RIDGE = 0.003
_STALE_AFTER = 4  # steps
_FAR = 5.0  # in the units of a point, which are about standard errors


class Slopes(NamedTuple):
    """A log-likelihood and its derivatives."""

    value: float
    by_model: Sequence[Vector]  # for each part, by the free entries of its model
    by_log_speed: Vector
    by_length: Vector


def _share_known(patterns: Patterns) -> float:
    sample = patterns.codes[:, :: 1 + patterns.n_patterns // 16]
    return 1 - float(patterns.alphabet.unknown[sample].mean())


def _model_coordinates(pieces: Parts, tree_length: float) -> Coordinates:
    part, sites = pieces[0], sum(piece.patterns.n_sites for piece in pieces)
    changes = sites * min(tree_length * part.speed, 0.3 * part.patterns.n_taxa) / 2 + 1
    return Coordinates(part.model, sites, changes)


class FreeValues:
    """The free values as one vector, in units in which the curvature is about 1 throughout.

    `curvature` refines that, but the units still limit how far a step may go.
    A length is the least + u², times a common stretch. The information about u hardly depends
    on the length, and a length of zero is an ordinary optimum rather than a bound. The stretch
    is redundant, but lets all lengths follow the gamma shape in one step.
    """

    def __init__(self, tree: Tree, parts: Parts, fit_lengths: bool) -> None:
        self._least, self.fit_lengths = parts[0].min_length, fit_lengths
        self.lengths = usable_lengths(tree, self._least) if fit_lengths else given_lengths(tree)
        self.tree, self._parts, self._age = tree, parts, 0
        sizes = np.array([part.patterns.n_sites for part in parts])
        sites, total = sizes.sum(), self.lengths.sum()
        self._runs = whole_partitions(parts)
        self._models = [_model_coordinates(parts[run], total) for run in self._runs]
        self._present = [_share_known(parts[run.start].patterns) for run in self._runs]
        starts = [model.start for model in self._models]
        scales = [model.scales for model in self._models]
        bounds = [model.bounds for model in self._models]
        self._free_speeds = free = np.array([part.free_speed for part in parts])
        self._speeds = np.array([part.speed for part in parts])
        self._shares = sizes[free] / max(sizes[free].sum(), 1)
        starts.append(np.log(self._speeds[free]))
        reach = total * self._speeds
        scales.append(np.sqrt(1 + sizes * np.maximum(np.minimum(reach, 2), reach / 2) / 2)[free])
        bounds.append(np.tile([-_LOG_SPEED_RANGE, _LOG_SPEED_RANGE], (free.sum(), 1)))
        self._cuts = np.cumsum([len(start) for start in starts])
        if fit_lengths:
            # The slope in u vanishes at 0, so a length that should grow must start above it.
            starts += [np.sqrt(np.maximum(self.lengths - self._least, 1e-3 / sites)), np.zeros(1)]
            information = 3 * sites / (1 + 8 * self.lengths)
            scales += [np.sqrt(information), np.sqrt([1 + sites * total / 2])]
            bounds += [np.tile([-4.0, 4.0], (len(self.lengths), 1)), np.array([[-20.0, 20.0]])]
        self.scales = np.concatenate(scales)
        self.start = np.concatenate(starts) * self.scales
        self._estimated_at = self.start
        self.bounds = np.concatenate(bounds) * self.scales[:, None]

    def _split(self, point: Vector) -> list[Vector]:
        """In their own units: each model's entries, the speeds', and the lengths'."""
        values = point / self.scales
        return [values[start:stop] for start, stop in pairwise([0, *self._cuts.tolist(), None])]

    def unpack(self, point: Vector) -> tuple[Parts, Vector]:
        """The parts with the values of `point`, and the lengths."""
        parts = self._parts
        *points, log_speeds, _ = self._split(point)
        by_run = zip(self._runs, map(Coordinates.values, self._models, points), strict=True)
        free_values = [values for run, values in by_run for _ in parts[run]]
        speeds = self._speeds.copy()
        speeds[self._free_speeds] = np.exp(log_speeds) / (self._shares @ np.exp(log_speeds))
        parts = tuple(
            replace(part, model=part.model.with_free_values(values), speed=speed)
            for part, values, speed in zip(parts, free_values, speeds.tolist(), strict=True)
        )
        return parts, self._lengths_at(point)

    def _lengths_at(self, point: Vector) -> Vector:
        if not self.fit_lengths:
            return self.lengths
        rest = (point / self.scales)[self._cuts[-1] :]
        return np.minimum(self._least + rest[:-1] ** 2 * np.exp(rest[-1]), MAX_LENGTH)

    def gradient(self, point: Vector, slopes: Slopes) -> Vector:
        by_speed = slopes.by_log_speed[self._free_speeds]
        *points, log_speeds, rest = self._split(point)
        pull = self._shares * np.exp(log_speeds) / (self._shares @ np.exp(log_speeds))
        by_run = (sum(slopes.by_model[run][1:], slopes.by_model[run.start]) for run in self._runs)
        by_model = map(Coordinates.slopes, self._models, points, by_run)
        pieces = [*by_model, by_speed - pull * by_speed.sum()]
        if self.fit_lengths:
            roots, stretch = rest[:-1], np.exp(rest[-1])
            by_root = 2 * slopes.by_length * roots * stretch * (roots**2 * stretch < MAX_LENGTH)
            pieces += [by_root, np.array([by_root @ roots / 2])]
        return np.asarray(np.concatenate(pieces) / self.scales)

    def _model_blocks(self, point: Vector) -> list[tuple[NDArray[np.int64], Vector]]:
        """Entries and their curvature: each model's, with its speed or, if alone, the stretch."""
        parts, lengths = self.unpack(point)
        starts, speeds = np.append(0, self._cuts), self._cuts[-2] + np.cumsum(self._free_speeds) - 1
        blocks, of_stretch = [], 0.0
        for at, (run, coordinates) in enumerate(zip(self._runs, self._models, strict=True)):
            part, entries = parts[run.start], np.arange(starts[at], starts[at + 1])
            if part.model.substitution.n_matrices > 1:
                of_stretch = np.inf
                continue
            own = (point / self.scales)[entries]
            moved = (own + step for step in _STEP * np.eye(len(own)))
            models = [part.model.with_free_values(coordinates.values(each)) for each in moved]
            processes = [model.process for model in (part.model, *models)]
            block = model_information(processes, lengths * part.speed * self._present[at], _STEP)
            block *= sum(piece.patterns.n_sites for piece in parts[run])
            of_stretch += block[-1, -1]
            if part.free_speed and len(parts[run]) == 1:
                entries = np.append(entries, speeds[run.start])
            elif self.fit_lengths and len(self._runs) == 1:
                entries, of_stretch = np.append(entries, len(point) - 1), np.inf
            blocks.append((entries, block[: len(entries), : len(entries)]))
        if self.fit_lengths and of_stretch < np.inf:
            blocks.append((np.array([len(point) - 1]), np.array([[of_stretch]])))
        return [
            (at, block / np.outer(self.scales[at], self.scales[at]) + _RIDGE * np.eye(len(at)))
            for at, block in blocks
        ]

    def _is_stale(self, point: Vector) -> bool:
        """Estimating the curvature costs a small gene as much as a gradient does."""
        if self._age < _STALE_AFTER:
            return not self._age
        moved = point - self._estimated_at
        return self._age >= 3 * _STALE_AFTER or bool(moved @ moved > _FAR**2)

    def curvature(self, point: Vector, gradient: Vector, coupled: NDArray[np.bool_]) -> Solve:
        """As `maximise` takes it."""
        diagonal, roots = np.ones(len(point)), slice(self._cuts[-1], -1)
        if self._is_stale(point):
            self._blocks, self._estimated_at, self._age = self._model_blocks(point), point, 0
            if self.fit_lengths:
                self._information = LengthInformation(self.tree, *self.unpack(point))
        self._age += 1
        if self.fit_lengths:
            lengths, stretch = self._lengths_at(point), np.exp(point[-1] / self.scales[-1])
            by_root = _OF_ROOTS * stretch * (lengths - self._least) * self._information(lengths)
            bending = np.abs(gradient[roots]) / (np.abs(point[roots]) + 1e-300)
            diagonal[roots] = by_root / self.scales[roots] ** 2 + bending + _LEAST_CURVATURE
        inverses = []
        for at, block in self._blocks:
            apart = np.where(np.outer(coupled[at], coupled[at]), block, np.diag(block.diagonal()))
            inverses.append((at, np.linalg.inv(apart)))

        def solve(slope: Vector) -> Vector:
            step = slope / diagonal
            for at, inverse in inverses:
                step[at] = inverse @ slope[at]
            return step

        return solve

    def regrown(self, point: Vector, slopes: Slopes, gain: float) -> Vector | None:
        """Lengths to start from anew, if some have stopped near 0 where the likelihood rises."""
        if not self.fit_lengths or not self._age:
            return None
        lengths = self._lengths_at(point)
        least = _LEAST_CURVATURE * self.scales[self._cuts[-1] : -1] ** 2
        information = self._information(lengths) + least
        return regrown(lengths, self._least, slopes.by_length, information, gain)


def climbed(
    slopes_at: Callable[[Parts, Vector], Slopes],
    free: FreeValues,
    tolerance: float,
    max_steps: int,
    noise: float,
    hopeless: float = -np.inf,
) -> Fit:
    """The optimum near the start of `free`, with no length left at a saddle."""
    slopes: dict[bytes, Slopes] = {}  # of the last few points

    def evaluate(point: Vector) -> tuple[float, Vector]:
        found = slopes[point.tobytes()] = slopes_at(*free.unpack(point))
        if len(slopes) > _REMEMBERED:
            del slopes[next(iter(slopes))]
        return found.value, free.gradient(point, found)

    best = None
    for _ in range(_MOST_CLIMBS):
        climb = evaluate, free.start, free.bounds, tolerance, max_steps
        point, value = maximise(*climb, noise=noise, curvature=free.curvature, hopeless=hopeless)
        if best is not None and value < best.log_likelihood:
            break
        parts, lengths = free.unpack(point)
        best = Fit(free.tree.with_lengths(np.append(lengths, np.nan)), parts, value)
        again = free.regrown(point, slopes[point.tobytes()], loosened(tolerance, value, hopeless))
        if again is None:
            break
        free = FreeValues(free.tree.with_lengths(np.append(again, np.nan)), parts, True)
    assert best is not None
    return best
