"""All optimal alignments of two sequences: the paths of a graph, counted and listed lazily."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaxphylo.align.pairs.pairwise import one_sided_path
from jaxphylo.align.records import PairAlignment, pair_alignment
from jaxphylo.align.residues import Residues
from jaxphylo.align.scoring import Scoring
from jaxphylo.align.tables import Path
from jaxphylo.core.errors import InputError
from jaxphylo.kernels.alignment.traceback import ACROSS, DOWN, PAIR

MAX_CELLS = 25_000_000
_MAX_NODES = 2_000_000

Node = tuple[int, int, int]  # a row, a column, and the move that led there


class OptimalAlignments:
    """Every alignment of two sequences that has the best `score`. Iterating lists them lazily.

    A local alignment counts if each proper prefix scores above 0 and below the best, so that none
    is another one with parts of score 0 added.
    """

    def __init__(self, residues: Residues, pair: tuple[int, int], scoring: Scoring, mode: str):
        self._residues, self._pair, self._scoring, self._mode = residues, pair, scoring, mode
        self._first, self._second = first, second = [residues.codes[index] for index in pair]
        check_size(len(first), len(second))
        self._only: Path | None = None
        if not (len(first) and len(second)):
            self._only = one_sided_path(first, second, scoring, mode)
            self._best = self._only.score
            return
        self._table = table = self._fill()
        if mode != "local":
            self._best = table[:, -1, -1].max()
            moves = np.flatnonzero(table[:, -1, -1] == self._best).tolist()
            self._ends = [(len(first), len(second), move) for move in moves]
        elif table.max() > 0:
            self._best = table.max()
            self._ends = [(i, j, PAIR) for i, j in np.argwhere(table[PAIR] == self._best).tolist()]
        else:
            self._best, self._only = 0, Path(np.zeros(0, np.uint8), 0, 0, 0)

    @property
    def score(self) -> float:
        return self._scoring.unscaled(self._best)

    @property
    def count(self) -> int:
        """How many there are, exactly. It may be far too large for `len`."""
        return 1 if self._only else sum(self._paths_to[end] for end in self._ends)

    def __iter__(self) -> Iterator[PairAlignment]:
        for path in [self._only] if self._only else self._paths():
            yield pair_alignment(self._residues, self._pair, path, self._scoring)

    def __repr__(self) -> str:
        return f"<OptimalAlignments of score {self.score}>"

    def _gap_costs(self, move: int, row: NDArray | int, column: NDArray | int) -> tuple:
        """The costs of opening a gap by this move into a cell, and of going on with one."""
        side, along, beside = (0, row, column) if move == DOWN else (1, column, row)
        codes, others = (self._first, self._second)[:: 1 - 2 * side]
        weight = self._scoring.weights[side, codes[along - 1]]
        if self._mode != "semiglobal":
            return self._scoring.opening + weight, weight
        is_inner = (beside > 0) & (beside < len(others))
        # Sequences that never meet pay for one gap, as in the wavefront.
        is_paid = is_inner | ((along == 1) & (beside == len(others)))
        return (self._scoring.opening + weight) * is_paid, weight * is_inner

    def _fill(self) -> NDArray[np.float64]:
        """[move, row, column]: the best score of a path that enters the cell by that move."""
        table = np.full((3, len(self._first) + 1, len(self._second) + 1), -np.inf)
        columns, is_local = np.arange(table.shape[2]), self._mode == "local"
        table[PAIR, 0, 0] = -np.inf if is_local else 0
        for row in range(table.shape[1]):
            here = table[:, row]
            if row:
                above = table[:, row - 1]
                corner = above[:, :-1].max(0, initial=0 if is_local else -np.inf)
                here[PAIR, 1:] = corner + self._scoring.pairs[self._first[row - 1], self._second]
                open, extend = self._gap_costs(DOWN, row, columns)
                opened = np.maximum(above[PAIR], above[ACROSS]) - open
                here[DOWN] = np.maximum(opened, above[DOWN] - extend)
            open, extend = self._gap_costs(ACROSS, row, columns[1:])
            spent = extend.cumsum()
            opened = np.maximum(here[PAIR, :-1], here[DOWN, :-1]) - open
            here[ACROSS, 1:] = np.maximum.accumulate(opened + spent) - spent
        return table

    def _sources(self, node: Node) -> list[Node] | None:
        """The nodes from which an optimal path reaches this one, or None if it starts here."""
        row, column, move = node
        value, is_local = self._table[move, row, column], self._mode == "local"
        if move == PAIR and not row:
            return None
        if move == PAIR:
            before = value - self._scoring.pairs[self._first[row - 1], self._second[column - 1]]
            if is_local and before == 0:
                return None
            wanted = [before] * 3
        else:
            open, extend = self._gap_costs(move, row, column)
            wanted = [value + (extend if last == move else open) for last in range(3)]
        row, column = row - (move != ACROSS), column - (move != DOWN)
        return [
            (row, column, last)
            for last, score in enumerate(wanted)
            if self._table[last, row, column] == score and (not is_local or 0 < score < self._best)
        ]

    @cached_property
    def _graph(self) -> dict[Node, list[Node] | None]:
        graph, waiting = {}, list(self._ends)
        while waiting:
            if (node := waiting.pop()) not in graph:
                graph[node] = self._sources(node)
                waiting += graph[node] or []
                if len(graph) > _MAX_NODES:
                    raise InputError(
                        f"the optimal alignments pass through more than {_MAX_NODES:,} cells, "
                        "the limit for counting them; use scores that give fewer ties"
                    )
        return graph

    @cached_property
    def _paths_to(self) -> dict[Node, int]:
        counts: dict[Node, int] = {}
        for node, sources in sorted(self._graph.items()):
            counts[node] = 1 if sources is None else sum(counts[source] for source in sources)
        return counts

    def _paths(self) -> Iterator[Path]:
        waiting, moves = [(end, 0) for end in reversed(self._ends)], list[int]()
        while waiting:
            node, depth = waiting.pop()
            # Only a local path can run into a dead end.
            if self._mode == "local" and not self._paths_to[node]:
                continue
            moves[depth:] = [node[2]]
            if (sources := self._sources(node)) is not None:
                waiting += [(source, depth + 1) for source in reversed(sources)]
            elif self._mode == "local":
                yield Path(np.array(moves[::-1], np.uint8), node[0] - 1, node[1] - 1, self._best)
            else:
                yield Path(np.array(moves[-2::-1], np.uint8), 0, 0, self._best)


def check_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"counting or listing alignments takes at most {MAX_CELLS:,} cells, and these "
            f"sequences have {rows:,} x {columns:,}; ask for one alignment only"
        )
