"""Small dense problems that stand in for a tall quantile fit: a sample, or most rows merged."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dtrtri

from .._core.threads import parallel_map
from .._core.tolerance import ROUNDING
from .._kernels.gram import dense_rows
from .._kernels.matrix import Matrix
from .._kernels.sums import weighted_rows
from .._kernels.vectors import dot
from ..protocols import Vector
from .atoms.interval import IntervalLoss
from .blocks import TINY, Block
from .contract import Sizes
from .duals import BlockDuals, LinearDuals
from .model import LinearModel
from .shards import LocalShards

# A direction that the sample does not see counts as seen by this share of its columns' squares.
_UNSEEN = 1e-10
# Numbers in the pieces that the rows' leverages are found in.
_CHUNK = 1 << 15


class TallRows:
    """A local model whose rows each have one kink, with their ``residuals`` at the last x."""

    def __init__(self, form: LinearModel) -> None:
        self._matrix, self._loss = form.whole
        self._blocks: list[Block] = form.layout.blocks.ask(lambda block: block, work=0)
        self._weight: Vector = self._loss.weight
        self._nearness: Vector | float = 1.0
        self._x: Vector | None = None

    def sample(self, count: int, seed: int) -> Block:
        """Draw a row from each of ``count`` stretches of equal weight."""
        totals, loss = np.cumsum(self._weight), self._loss.rows
        places = (np.arange(count) + np.random.default_rng(seed).random(count)) / count
        rows = np.searchsorted(totals, places * totals[-1] * (1 - ROUNDING), side="right")
        scales = totals[-1] / count / self._weight[rows]
        dense = dense_rows(self._matrix, rows)
        self._measure_leverages(dense)
        low, high = scales * loss.low[rows], scales * loss.high[rows]
        return Block(Matrix(dense), IntervalLoss(loss.target[rows], low, high))

    def _measure_leverages(self, sample: Vector) -> None:
        """An error of the sample's fit moves each row's score by about the root of its leverage."""
        gram = sample.T @ sample
        squares = gram.diagonal()
        np.fill_diagonal(gram, np.where(squares > 0, squares * (1 + _UNSEEN), 1e-100))
        factor, failed = dpotrf(gram)
        if failed:
            return
        width = len(gram)
        whitening, step = np.ascontiguousarray(dtrtri(factor)[0]).ravel(), _CHUNK // width + 1

        def leverages(block: Block) -> Vector:
            matrix, out = block.matrix, np.empty(block.matrix.n)
            for start in range(0, matrix.n, step):
                piece = matrix.slice(start, min(start + step, matrix.n)).product(whitening, width)
                np.einsum("ij,ij->i", piece, piece, out=out[start : start + step])
            return 1 / np.sqrt(out + TINY)

        self._nearness = np.concatenate(parallel_map(leverages, self._blocks))

    def look_at(self, x: Vector) -> float:
        """Find the residuals at x, and return the risk."""
        if x is not self._x:
            self._x, loss = x, self._loss.rows
            scores = parallel_map(lambda block: block.scores(x)[:, 0], self._blocks)
            self._residuals = np.concatenate(scores) - loss.target
            self._slopes = np.where(self._residuals > 0, loss.high, loss.low)
        return dot(self._slopes, self._residuals)

    def merged(self, x: Vector, count: int) -> Block:
        """Keep the ``count`` rows nearest to their kinks at x, and merge all others into a last.

        That row is the sum of their linear pieces at x, cut off at 0. So the result is nowhere
        above the risk, and equals it while no merged row changes side.
        """
        self.look_at(x)
        loss, distances = self._loss.rows, np.abs(self._residuals) * self._nearness
        rows = self._nearest(distances, count)
        self._merged = slopes = self._slopes.copy()
        slopes[rows] = 0
        ends = np.cumsum([block.matrix.n for block in self._blocks])
        parts = list(zip(self._blocks, np.split(slopes, ends[:-1]), strict=True))
        sums = parallel_map(lambda part: weighted_rows(part[0].matrix, part[1])[0], parts)
        dense = dense_rows(self._matrix, np.append(rows, rows[:1]))
        dense[-1] = sum(sums)
        costs = slopes * loss.target
        cost = costs.sum() + 4 * ROUNDING * np.abs(costs, out=costs).sum()
        target, low, high = loss.target[rows], loss.low[rows], loss.high[rows]
        small = IntervalLoss(np.append(target, cost), np.append(low, 0.0), np.append(high, 1.0))
        if (excess := self._loss.excess) is not None:
            small.excess = np.append(excess[rows], (slopes * excess).sum())
        return Block(Matrix(dense), small)

    def _nearest(self, distances: Vector, count: int) -> NDArray[np.intp]:
        if not self._weight.all():
            distances[self._weight == 0] = np.inf
        count = min(count, int(np.count_nonzero(self._weight)))
        return np.sort(np.argpartition(distances, count - 1)[:count])

    def crossings(self) -> int:
        """Count the merged rows that are on their other side at the last x."""
        return int(np.count_nonzero(self._merged * self._residuals < 0))


def tall_rows(form: object) -> TallRows | None:
    """Return the rows of a local regression that has one kink in each."""
    if isinstance(form, LinearModel) and form.local and form.regression:
        loss = form.whole.loss
        return TallRows(form) if isinstance(loss, IntervalLoss) and not loss.core else None
    return None


def duals_of(block: Block, slopes: Vector) -> LinearDuals:
    """Return a merged problem's duals. What they prove of it holds for the whole."""
    matrix, duals = block.matrix, slopes[:, None]
    sizes = Sizes(matrix.n, matrix.width, 1, matrix.entries)
    return LinearDuals(sizes, LocalShards([BlockDuals(block, duals, duals)]))
