"""Posterior probabilities of pairs in many tables, each from the kernel that suits it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.tables import (
    SMALLEST_PROBABILITY,
    Cells,
    Table,
    aligned_zeros,
    strip_posteriors,
)
from jaxphylo.kernels.alignment import pair_hmm_lanes as lanes
from jaxphylo.kernels.alignment import strips
from jaxphylo.kernels.alignment.pair_hmm_lanes import POSITIONS, ROWS, TABLES, Bundles
from jaxphylo.kernels.alignment.strips import WIDTH
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.devices import current_device
from jaxphylo.runtime.shapes import capacity, padded
from jaxphylo.runtime.threads import Workers

_BUNDLES = 64
_STEPS = 33 << 10  # four times as many hold the largest table
_STEPS_AT_ONCE = 1 << 14
_STRIP_COST = 3  # of a step of the kernel in logarithms, against one of the lanes
_TOLERANCE = 2e-3  # in nats, between the forward and the backward sum
_STRIPS_AT_ONCE = 16
_lane_posteriors = Kernel(lanes.posteriors, donate=(1, 2))
_spares: dict[Any, list] = {}


class Likely(NamedTuple):
    """The pairs of positions that are aligned with at least SMALLEST_PROBABILITY, in any order."""

    tables: NDArray[np.int32]
    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    values: NDArray[np.float32]


def _joined(parts: Sequence[Likely]) -> Likely:
    return parts[0] if len(parts) == 1 else Likely(*map(np.concatenate, zip(*parts, strict=True)))


def _shapes(tables: Sequence[Table]) -> NDArray[np.int32]:
    return np.array([(one.shape[1], other.shape[1]) for one, other in tables], np.int32) - 2


def _size(shapes: NDArray) -> tuple[int, int]:
    """The strips of a bundle of tables, and the steps of each."""
    rows, columns = shapes.max(0).tolist()
    return -(-rows // ROWS), columns + ROWS - 1


class _Scratch:
    """The buffers of a call. Getting fresh memory for each would take as long as the sums."""

    def __init__(self, fields: int, steps: int) -> None:
        self.pools = [aligned_zeros((fields * POSITIONS,), np.float32) for _ in range(2)]
        self.tables: Sequence[Any] = [
            jax.device_put(np.zeros((steps, WIDTH), np.float32)) for _ in range(2)
        ]


@contextlib.contextmanager
def _scratch(fields: int, steps: int) -> Iterator[_Scratch]:
    spares = _spares.setdefault((fields, steps, current_device()), [])
    try:
        taken = spares.pop()
    except IndexError:
        taken = _Scratch(fields, steps)
    yield taken
    spares.append(taken)


@np.errstate(over="ignore")  # the two sums then differ
def _fill_pool(pool: NDArray, tracks: Sequence[NDArray], classes: int) -> NDArray:
    """Put in the tracks, with weights for costs, and return where the residues of each start."""
    sizes = np.array([fields.shape[1] for fields in tracks])
    given, firsts = np.concatenate(tracks, 1), sizes.cumsum() - sizes + 1
    lasts, features = firsts + sizes - 3, given[strips.COSTS + 3 * classes :]
    used = pool.reshape(-1, POSITIONS)[:, : given.shape[1]]
    used[: lanes.GAPS] = 0
    used[lanes.POWER], used[-len(features) :] = given[strips.OCCUPANCY], features
    used[lanes.IS_FIRST, firsts] = used[lanes.IS_LAST, lasts] = 1
    end_open, end_extend = given[strips.OPEN_FACTOR, 0], given[strips.EXTEND_FACTOR, 0]
    for kind in range(classes):
        open, close, extend = given[strips.COSTS + 3 * kind :][:3]
        weights = used[lanes.GAPS + 3 * kind :]
        weights[lanes.ENTER, :-1] = np.exp(-open[1:])
        weights[lanes.STAY], weights[lanes.LEAVE] = np.exp(-extend), np.exp(-extend - close)
        # The costs of an end gap up to each position, and from it on.
        faced = extend.cumsum(dtype=np.float64) * end_extend
        before = (end_open * open[firsts] - faced[firsts - 1]).repeat(sizes)
        after = (end_open * close[lasts] + faced[lasts]).repeat(sizes)
        lead = before + faced + end_open * close
        trail = after - faced + end_extend * extend + end_open * open
        used[lanes.LEAD, 1:] += np.exp(-lead[:-1].astype(np.float32))
        used[lanes.TRAIL, :-1] += np.exp(-trail[1:].astype(np.float32))
    used[lanes.LEAD, firsts] = used[lanes.TRAIL, lasts] = used[:, 0] = 0
    return firsts


def _by_strips(tables: Sequence[Table], members: NDArray, classes: int) -> Likely:
    found = strip_posteriors([tables[member] for member in members], classes)
    owners = members.astype(np.int32).repeat([len(cells.rows) for cells in found])
    return Likely(owners, *(np.concatenate([cells[part] for cells in found]) for part in range(3)))


def _by_lanes(
    tables: Sequence[Table], shapes: NDArray, bundles: list[NDArray], classes: int
) -> Likely:
    members = np.concatenate([padded(bundle, TABLES, bundle[0]) for bundle in bundles])
    is_real = (np.arange(TABLES) < np.array([[len(bundle)] for bundle in bundles])).ravel()
    counts, steps = np.array([_size(shapes[bundle]) for bundle in bundles], np.int32).T
    ends, spans = (counts * steps).cumsum(), np.zeros((len(members), 2, 2), np.int32)
    fields = len(tables[0][0]) - strips.COSTS + lanes.GAPS
    with _scratch(fields, capacity(ends[-1], _STEPS, 4)) as scratch:
        for side, pool in enumerate(scratch.pools):
            chosen = [tables[member][side] for member in members.tolist()]
            distinct = {id(track): track for track in chosen}
            firsts = _fill_pool(pool, list(distinct.values()), classes)
            starts = dict(zip(distinct, firsts.tolist(), strict=True))
            spans[:, side, 0] = [starts[id(track)] for track in chosen]
            spans[:, side, 1] = shapes[members, side] * is_real
        batch = Bundles(
            scratch.pools[0],
            scratch.pools[1],
            padded(spans.reshape(-1, TABLES, 2, 2).transpose(0, 2, 3, 1), _BUNDLES),
            padded(np.stack([counts, steps, ends - counts * steps], 1).astype(np.uint32), _BUNDLES),
            np.uint32(len(bundles)),
        )
        *scratch.tables, differences = _lane_posteriors(batch, *scratch.tables, classes=classes)
        cells = np.asarray(scratch.tables[0])[: ends[-1]].ravel()
        places = np.flatnonzero(cells >= SMALLEST_PROBABILITY)
        values = cells.take(places)
        del cells  # a buffer with a view cannot be donated

    # What a step's number says, so that each likely cell needs only look-ups.
    bundle = np.arange(len(bundles), dtype=np.int32).repeat(counts * steps)
    strip, time = np.divmod(np.arange(ends[-1]) - (ends - counts * steps)[bundle], steps[bundle])
    step, entry = places // WIDTH, places.astype(np.int32) & (WIDTH - 1)
    slot, height = (bundle * TABLES).take(step) + (entry & (TABLES - 1)), entry // TABLES
    found = Likely(
        members.astype(np.int32).take(slot),
        (strip * ROWS + ROWS - 1).astype(np.int32).take(step) - height,
        (time - ROWS + 1).astype(np.int32).take(step) + height,
        values,
    )
    is_lost = is_real & ~(np.abs(np.ravel(differences)[: len(members)]) < _TOLERANCE)
    is_lost[slot[found.values > 1 + 10 * _TOLERANCE]] = True
    if not is_lost.any():
        return found
    kept = Likely._make(part[~is_lost[slot]] for part in found)
    return _joined([kept, _by_strips(tables, members[is_lost], classes)])


def _in_range(tables: Sequence[Table], shapes: NDArray, classes: int) -> NDArray[np.bool_]:
    """Whether the lanes hold a table, and a gap as long as its row: both sums would lose that."""
    seconds = {id(second): second for _, second in tables}
    extends = slice(strips.COSTS + strips.EXTEND, strips.COSTS + 3 * classes, 3)
    costs = {key: min(fields[extends].sum(1).tolist()) for key, fields in seconds.items()}
    longest_gaps = np.array([costs[id(second)] for _, second in tables])
    return (shapes.max(1) <= lanes.LONGEST) & (longest_gaps <= lanes.RANGE)


def _bundles(shapes: NDArray, members: NDArray) -> Iterator[NDArray]:
    """Tables of like shape: in bands by their rows, and within a band by their columns."""
    members = members[np.argsort(-shapes[members, 0], kind="stable")]
    band = TABLES * max(1, round((len(members) / TABLES) ** 0.5))
    for first in range(0, len(members), band):
        some = members[first : first + band]
        some = some[np.argsort(-shapes[some, 1], kind="stable")]
        yield from (some[start : start + TABLES] for start in range(0, len(some), TABLES))


def _calls(tables: Sequence[Table], shapes: NDArray, bundles: list[NDArray]) -> Iterator[list]:
    """Runs of bundles that fit one call of the kernel."""
    run: list[NDArray] = []
    pools: list[dict[int, int]] = [{}, {}]
    free = 0
    for bundle in bundles:
        count, steps = _size(shapes[bundle])
        sides = zip(*(tables[member] for member in bundle.tolist()), strict=True)
        own = [{id(fields): fields.shape[1] for fields in side} for side in sides]
        pools = [pool | added for pool, added in zip(pools, own, strict=True)]
        is_full = max(sum(pool.values()) for pool in pools) > POSITIONS or len(run) == _BUNDLES
        if is_full or count * steps > free:
            if run:
                yield run
            run, pools, free = [], own, _STEPS_AT_ONCE
        run.append(bundle)
        free -= count * steps
    if run:
        yield run


def likely_pairs(
    tables: Sequence[Table],
    classes: int,
    workers: Workers,
    advance: Callable[[int], object] = lambda tables: None,
) -> Likely:
    """Of tables whose tracks all come from one model. `advance` is told of those done."""
    shapes = _shapes(tables)
    strip_steps = (shapes[:, 0] + WIDTH + 1) // WIDTH * (shapes[:, 1] + WIDTH + 1)
    is_bundled, bundles = np.zeros(len(tables), np.bool_), []
    for bundle in _bundles(shapes, np.flatnonzero(_in_range(tables, shapes, classes))):
        count, steps = _size(shapes[bundle])
        if count * steps < _STRIP_COST * strip_steps[bundle].sum():
            bundles.append(bundle)
            is_bundled[bundle] = True
    rest = np.flatnonzero(~is_bundled)

    def solve(job: list[NDArray] | NDArray) -> Likely:
        if isinstance(job, list):
            found, done = _by_lanes(tables, shapes, job, classes), sum(map(len, job))
        else:
            found, done = _by_strips(tables, job, classes), len(job)
        advance(done)
        return found

    singly = [rest[at : at + _STRIPS_AT_ONCE] for at in range(0, len(rest), _STRIPS_AT_ONCE)]
    jobs: list[Any] = [*_calls(tables, shapes, bundles), *singly]
    return _joined(workers.map(solve, jobs))


def posteriors(tables: Sequence[Table], classes: int, workers: Workers) -> list[Cells]:
    """As `likely_pairs`, table by table."""
    found = likely_pairs(tables, classes, workers)
    order = np.argsort(found.tables, kind="stable")
    rows, columns, values = (part.take(order) for part in found[1:])
    ends = np.bincount(found.tables, minlength=len(tables)).cumsum().tolist()
    return [
        Cells(rows[start:end], columns[start:end], values[start:end], (height, width))
        for start, end, (height, width) in zip(
            [0, *ends], ends, _shapes(tables).tolist(), strict=False
        )
    ]
