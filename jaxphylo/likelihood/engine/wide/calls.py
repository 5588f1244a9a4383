"""The requests of all lanes, packed into as few compiled calls as the device has room for."""

import functools
import itertools
import math
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxphylo.kernels.likelihood.search import joint_fit
from jaxphylo.kernels.likelihood.search.joint_fit import Bounds, Edges
from jaxphylo.kernels.likelihood.search.levels import Rows
from jaxphylo.kernels.likelihood.search.workspace import Layout, widths
from jaxphylo.likelihood.engine.wide.graphs import MessageGraph
from jaxphylo.models.model import MAX_LENGTH
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.lanes import batched
from jaxphylo.runtime.mesh import AXIS, SHARED, SPREAD, SpreadKernel
from jaxphylo.trees.forest import Forest
from jaxphylo.trees.topology import Topology

FEWEST_LANES, _MOST_LANES, _GROWTH = 4, 256, 4
SLOTS_PER_TAXON = 16  # of each lane: its tree's messages, and those of all its NNIs


def _repeated(slot: Any, *, slots: int, axis: str | None = None) -> Any:
    return jnp.broadcast_to(slot, (slots, *slot.shape))


_filled = Kernel(_repeated), SpreadKernel(_repeated, (SHARED,), SPREAD)
_SPECS = (SPREAD, SPREAD, SHARED, SHARED), (SPREAD, SHARED), (0,)
_fit = Kernel(joint_fit.fit_items, (0,)), SpreadKernel(joint_fit.fit_items, *_SPECS)
_sites = Kernel(joint_fit.edge_site_values, (0,)), SpreadKernel(joint_fit.edge_site_values, *_SPECS)


@dataclass(frozen=True)
class Kind:
    """The padded shapes, which lanes must have in common to share a call."""

    taxa: int
    message: tuple[int, int, int, int]  # block, component, state + 1, site
    dtype: type[np.floating]
    layout: Layout
    most_slots: int  # that the device has memory for
    device: Any
    mesh: Any

    def slots(self, lanes: int) -> int:
        return min(SLOTS_PER_TAXON * self.taxa * lanes, self.most_slots)

    def room(self, lanes: int = FEWEST_LANES) -> int:
        """The rows, or edges, that a call can take. A step may run past the last."""
        return self.slots(lanes) - self.step_width(lanes) - 1

    @functools.cached_property
    def least_room(self) -> int:
        """What one request may take, whichever call it joins."""
        return min(self.room(lanes) for lanes in lane_capacities(_MOST_LANES))

    def step_width(self, lanes: int = FEWEST_LANES) -> int:
        return widths((self.slots(lanes), *self.message), lanes)[1]


def _on(kind: Kind, kernels: tuple[Kernel, SpreadKernel]) -> Callable[..., Any]:
    return functools.partial(kernels[1], kind.mesh, axis=AXIS) if kind.mesh else kernels[0]


class Scratch:
    """The workspaces of one kind by their size, which live as long as one of its lanes does."""

    def __init__(self, kind: Kind) -> None:
        self._kind, self.spaces = kind, dict[int, Any]()

    @classmethod
    def of(cls, kind: Kind) -> "Scratch":
        return _scratches.setdefault((kind, threading.get_ident()), cls(kind))

    def take(self, slots: int) -> Any:
        """One to donate to a call, which gives it back."""
        if slots in self.spaces:
            return self.spaces.pop(slots)
        kind = self._kind
        ones = np.ones(kind.message, kind.dtype)
        ones[:, :, -1] = 0
        return _on(kind, _filled)(ones, slots=slots)


_scratches: weakref.WeakValueDictionary[Any, Scratch] = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Lane:
    """Arrays on the device (see `workspace.stacked`) and limits, which several stores may share."""

    kind: Kind
    scratch: Scratch
    tips: Any
    numbers: Any
    shortest: float


class Request(NamedTuple):
    """What one lane wants of its tree. The graph is built later, for all like requests at once."""

    lane: Lane
    tree: Topology
    build: Callable[[Forest, list[Any]], MessageGraph]
    asked: Any
    rows: int  # at most, beside the tree's own
    edges: int
    sweeps: int
    tolerance: float
    floor: float


def lane_capacities(lanes: int) -> list[int]:
    """Of the calls that so many lanes make, as more and more of them end. Each has a workspace."""
    sizes = [FEWEST_LANES]
    while sizes[-1] < min(lanes, _MOST_LANES):
        sizes.append(sizes[-1] * _GROWTH)
    return sizes


def _calls(
    requests: list[Request], edge_room: Callable[[int], int]
) -> Iterator[tuple[int, list[int]]]:
    """For each call, its capacity in lanes and the places of its requests."""
    kind, lanes = requests[0].lane.kind, len({request.lane for request in requests})
    trees = len({request.tree for request in requests})
    # Somewhat too many trees for a size cost less than the padding of the next.
    size = lane_capacities(max(lanes, 2 * trees // 3))[-1]
    room = kind.room(size), edge_room(size)
    taken, rows, edges, members = list[int](), 0, 0, set[Lane]()
    for place, request in enumerate(requests):
        need = 1 + len(request.tree.back) + request.rows, request.edges
        rows, edges = rows + need[0], edges + need[1]
        members.add(request.lane)
        if rows > room[0] or edges > room[1] or len(members) > size:
            yield size, taken
            taken, (rows, edges), members = [], need, {request.lane}
        taken.append(place)
    yield size, taken


def _graphs(requests: list[Request], places: dict[Lane, int]) -> Iterator[MessageGraph]:
    """One for each run of like requests."""
    for build, run in itertools.groupby(requests, lambda request: request.build):
        lanes, trees, _, asked, *_ = zip(*run, strict=True)
        graph = build(Forest(trees), list(asked))
        graph.rows.lane[:] = np.array([places[lane] for lane in lanes])[graph.rows.lane]
        yield graph


def _tables(
    requests: list[Request], places: dict[Lane, int], slots: int
) -> tuple[NDArray, NDArray]:
    """The graphs end to end, as the kernels' `integers` and `floats`."""
    integers = np.zeros((len(Rows._fields) + len(Edges._fields), slots), np.int32)
    floats = np.zeros((1 + len(Bounds._fields), slots), requests[0].lane.kind.dtype)
    row_table, edge_table = np.split(integers, [len(Rows._fields)])
    graphs = list(_graphs(requests, places))
    counts = np.array([(len(graph.lengths), len(graph.starts)) for graph in graphs], np.int32).T
    (rows, edges), firsts = counts.sum(1), counts.cumsum(1, np.int32) - counts

    own = np.concatenate([graph.table for graph in graphs], 1, out=row_table[:, :rows])
    own[:4] += firsts[0].repeat(counts[0])
    named = Rows(*own)
    named.edge[:] += firsts[1].repeat(counts[0]) * (named.edge > 0)
    np.concatenate([graph.lengths for graph in graphs], out=floats[0, :rows])

    limits = [(each.sweeps, each.lane.shortest, each.tolerance, each.floor) for each in requests]
    sweeps, shortest, tolerance, floor = np.array(limits).T
    own_edges = [request.edges for request in requests]
    whole = np.where(np.isfinite(floor), floor.round(), 0)
    own = np.concatenate([graph.ends for graph in graphs], 1, out=edge_table[:5, :edges])
    own += firsts[[0, 0, 0, 1, 1]].repeat(counts[1], 1)
    edge_table[5:, :edges] = np.array([sweeps, whole], np.int32).repeat(own_edges, 1)
    np.concatenate([graph.starts for graph in graphs], out=floats[1, :edges])
    bounds = shortest, np.full_like(floor, MAX_LENGTH), tolerance, tolerance / 2, floor - whole
    floats[2:, :edges] = np.array(bounds, floats.dtype).repeat(own_edges, 1)
    return integers, floats


def _call(kernels: tuple[Kernel, SpreadKernel], size: int, requests: list[Request]) -> NDArray:
    lanes = list(dict.fromkeys(request.lane for request in requests))
    kind, scratch = lanes[0].kind, lanes[0].scratch
    tables = _tables(requests, {lane: at for at, lane in enumerate(lanes)}, kind.slots(size))
    lanes += lanes[:1] * (size - len(lanes))
    arrays = tuple(lane.tips for lane in lanes), tuple(lane.numbers for lane in lanes)
    kernel = _on(kind, kernels)
    space, result = kernel(scratch.take(kind.slots(size)), arrays, *tables, layout=kind.layout)
    scratch.spaces[kind.slots(size)] = space
    return np.asarray(result)


def _answers(
    requests: list[Request], edge_room: Callable[[int], int], answer: Callable[..., NDArray]
) -> list[NDArray]:
    """Each request's edges of `answer(size, requests)`, whose first axis is a call's edges."""
    builds = list(dict.fromkeys(request.build for request in requests))
    order = sorted(range(len(requests)), key=lambda place: builds.index(requests[place].build))
    requests, answers = [requests[place] for place in order], {}
    for size, places in _calls(requests, edge_room):
        some = [requests[place] for place in places]
        ends = [0, *itertools.accumulate(request.edges for request in some)]
        found = answer(size, some, ends[-1])
        for place, (start, stop) in zip(places, itertools.pairwise(ends), strict=True):
            answers[order[place]] = found[start:stop]
    return [answers[place] for place in range(len(order))]


def _fitted(requests: list[Request]) -> list[NDArray[np.float64]]:
    """For each, [2, edge]: the fitted lengths, and the log-likelihood of the edge's item."""

    def answer(size: int, some: list[Request], count: int) -> NDArray:
        length, coarse, fine = _call(_fit, size, some)[:, :count].astype(np.float64)
        return np.stack([length, coarse + fine], 1)

    return [each.T for each in _answers(requests, requests[0].lane.kind.room, answer)]


def _scratch_of(request: Request) -> Scratch:
    return request.lane.scratch


# One kernel serves both. They wait apart, since a tree takes many levels in each sweep, and a move
# two. Lanes that have drifted apart thereby fall into step again.
fit_tree = batched(_scratch_of)(lambda requests: _fitted(requests))
fit_moves = batched(_scratch_of)(lambda requests: _fitted(requests))


@batched(_scratch_of)
def site_values(requests: list[Request]) -> list[NDArray[np.float64]]:
    """For each, the log-likelihoods [edge, device, block, site]."""

    def answer(size: int, some: list[Request], count: int) -> NDArray:
        logs, scales = _call(_sites, size, some)[:, :, :count].transpose(1, 2, 0, 3, 4)
        return np.asarray(logs - math.log(2) * scales.astype(np.float64))

    return _answers(requests, requests[0].lane.kind.step_width, answer)
