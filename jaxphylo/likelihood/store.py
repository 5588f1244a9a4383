"""The device buffers of the edge kernel, and the programs that are run on them."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxphylo.kernels import edges
from jaxphylo.kernels.fitch import MAX_DEPTH
from jaxphylo.kernels.steps import Limits
from jaxphylo.likelihood.parts import Parts
from jaxphylo.likelihood.process import blocked_sites
from jaxphylo.models.model import MAX_LENGTH, MIN_LENGTH
from jaxphylo.runtime.compiled import Kernel
from jaxphylo.runtime.devices import current_device
from jaxphylo.runtime.shapes import capacity, padded

SCRATCH = edges.RESERVED_SLOTS  # five slots for the edges around a candidate move
FLOWS = SCRATCH + 5  # a slot for each step of the candidate's path
HALVES = FLOWS + MAX_DEPTH  # then a slot for each half-edge
FROM_REGISTER = -1.0
_ROWS_PER_CALL = 2048

_run_program = Kernel(edges.run_program, donate=(0,))


class Rows:
    """A program under construction. Columns are filled for many rows at once."""

    def __init__(self, count: int) -> None:
        self.table = np.zeros((count + _ROWS_PER_CALL, 8), np.uint32)
        self.numbers = np.full((count + _ROWS_PER_CALL, 2), -np.inf)
        self.count = count

    def send(
        self, at: Any, out: ArrayLike, near: Any, length: ArrayLike, register: Any = 0
    ) -> None:
        """These rows send the product of the pair of slots `near` along `length`, into `out`."""
        table = self.table
        table[at, edges.OUT], table[at, edges.REGISTER] = out, register
        table[at, edges.NEAR_A], table[at, edges.NEAR_B] = near
        self.numbers[at, 0] = length

    def fit(
        self, at: Any, far: Any, evaluations: int, floor: float = -np.inf, skip: int = 1
    ) -> None:
        """These rows first fit their length against the pair `far`; one evaluation only scores."""
        table = self.table
        table[at, edges.FAR_A], table[at, edges.FAR_B] = far
        table[at, edges.EVALUATIONS], table[at, edges.SKIP] = evaluations, skip
        self.numbers[at, 1] = floor


def _shape(parts: Parts) -> tuple[list[int], tuple[int, int, int, int]]:
    """The blocks of each partition, and the shape of the message buffer."""
    width = 64 if current_device().platform == "cpu" else 1024
    blocks = [-(-part.patterns.n_patterns // width) for part in parts]
    rows = (HALVES + 4 * parts[0].patterns.n_taxa) * sum(blocks)
    size = capacity(rows, 2048)
    if size > 65536 and rows <= size // 4 * 3:  # finer steps where memory matters
        size = size // 4 * 3
    categories = max(part.model.n_categories for part in parts)
    if categories > 1:  # fewer shapes to compile
        categories = max(4, categories + categories % 2)
    return blocks, (size, categories, max(part.model.n_states for part in parts), width)


def store_bytes(parts: Parts, dtype: Any = np.float32) -> int:
    """The peak memory of one store, with the leaves' copy on the host while it is made."""
    rows, categories, states, width = _shape(parts)[1]
    return int(1.25 * rows * (categories * states + 1) * width * np.dtype(dtype).itemsize)


class MessageStore:
    """Room for every directed message of one tree. A thread needs a store of its own."""

    def __init__(self, parts: Parts, dtype: Any = np.float32, em: bool = False) -> None:
        self._dtype, self._em = dtype, em
        blocks, shape = _shape(parts)
        self._starts = np.cumsum([0, *blocks], dtype=np.uint32)
        taxa, total = parts[0].patterns.n_taxa, sum(blocks)
        messages = np.zeros(shape, dtype)
        messages[edges.ONES] = 1
        leaves = messages[HALVES * total : (HALVES + taxa) * total].reshape(taxa, total, *shape[1:])
        self._constant = []
        for part, start, count in zip(parts, self._starts, blocks, strict=False):
            allowed = blocked_sites(part.patterns, shape[3]).allowed
            allowed = allowed.reshape(count, taxa + 1, 1, -1, shape[3]).swapaxes(0, 1)
            leaves[:, start : start + count, :, : part.model.n_states] = allowed[:taxa]
            self._constant.append(allowed[taxa, :, 0].copy())
        self._shape = shape
        arrays = edges.Store(messages, np.zeros((shape[0], shape[3]), dtype), np.zeros(shape[0]))
        with jax.enable_x64(True):
            self._store = jax.device_put(arrays, current_device(), may_alias=False)
        self.set_parts(parts)

    def set_parts(self, parts: Parts) -> None:
        """Take new models, speeds or pattern weights. Every message is then out of date."""
        rows, categories, states, width = self._shape
        count = capacity(len(parts), 1, 8)
        exponents = np.zeros((count, categories, states - 1))
        projectors = np.zeros((count, states - 1, states, states))
        basis = np.zeros((count, states - 1, states))
        weights, frequencies = np.zeros((count, categories)), np.zeros((count, states))
        site_weights, invariant = np.zeros((2, rows // 32, width))
        for index, part in enumerate(parts):
            values, (eigenvalues, vectors) = part.model.values, part.model.spectrum
            own, root = len(eigenvalues), np.sqrt(values.frequencies)
            # Spare categories repeat the first with weight 0, so that they do not set the scale.
            rates = padded(values.rates, categories, values.rates[0]) * part.speed
            exponents[index, :, : own - 1] = rates[:, None] * eigenvalues[:-1]
            left, right = vectors.T[:-1] * root, vectors.T[:-1] / root
            projectors[index, : own - 1, :own, :own] = right[:, :, None] * left[:, None, :]
            basis[index, : own - 1, :own] = left
            weights[index], frequencies[index, :own] = padded(values.weights, categories), root**2
            blocks = slice(self._starts[index], self._starts[index + 1])
            site_weights[blocks].reshape(-1)[: part.patterns.n_patterns] = part.patterns.weights
            invariant[blocks] = values.invariant * values.frequencies @ self._constant[index]
        mixture = edges.Mixture(
            exponents=exponents.astype(self._dtype),
            projectors=projectors.reshape(count, states - 1, -1).astype(self._dtype),
            basis=basis.astype(self._dtype),
            weights=weights.astype(self._dtype),
            frequencies=frequencies.astype(self._dtype),
            starts=padded(self._starts, count + 1),
            parts=np.uint32(len(parts)),
            site_weights=site_weights.astype(self._dtype),
            invariant=invariant.astype(self._dtype),
        )
        self._sites = float(site_weights.sum())
        self._limits: dict[float, Limits] = {}
        with jax.enable_x64(True):
            self._mixture = jax.device_put(mixture, current_device())

    def run(self, rows: Rows, tolerance: float) -> NDArray[np.float64]:
        """The length and the log-likelihood that each row ends with, as two arrays."""
        if tolerance not in self._limits:
            limits = Limits(*np.array([MIN_LENGTH, MAX_LENGTH, tolerance, self._sites]))
            with jax.enable_x64(True):
                self._limits[tolerance] = jax.device_put(limits, current_device())
        results = np.full((rows.count, 2), -np.inf)
        start = 0
        while start < rows.count:
            window = slice(start, start + _ROWS_PER_CALL)
            count = min(rows.count - start, _ROWS_PER_CALL)
            program = edges.Program(rows.table[window], rows.numbers[window], np.uint32(count))
            *arrays, found, following = _run_program(
                self._store, self._mixture, program, self._limits[tolerance], em=self._em
            )
            self._store = edges.Store(*arrays)
            results[start : start + count] = np.asarray(found)[:count]
            start += int(np.asarray(following))
        return results.T
