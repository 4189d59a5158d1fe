"""A block of rows, and what a loss must know about its scores."""

from __future__ import annotations

import builtins
import math
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from .._kernels.matrix import Matrix
from ..protocols import Pieces, Vector

# An exact search lands on a kink only up to rounding. A row this near one, relatively, is on it.
TIE = 1e-12
# Where an offset makes such ties cost more than this share of the value, they are narrowed.
TIE_COST, NARROW_TIE = 1e-9, 1e-15
# Scores that are updated along rays are found afresh once they have gathered the rounding of
# so many of their present size.
WORN = 50
# Stands in for a zero weight in a division.
TINY = 1e-300
# Blocks grow in number with the root of the work, from this much on: Python's overhead per
# block stays small, and large data still fills many cores.
_BLOCK_WORK = 140_000
_MAX_BLOCKS = 64


class Traits(NamedTuple):
    """What a loss declares. Nothing else is assumed of it.

    It is ``smooth`` if differentiable, ``piecewise`` if its lines have `Pieces`, and a
    ``regression`` if it depends only on the scores less their targets. No value is below ``least``.
    A smooth one ``bends`` if its rows are quadratic between two limits and linear beyond them,
    which for a regression are residuals of size ``delta``.
    """

    smooth: bool = False
    piecewise: bool = False
    regression: bool = False
    least: float = -math.inf
    bends: bool = False
    delta: float = math.inf


class Evaluation(NamedTuple):
    """A block's loss at some scores.

    ``choice`` is the piece that each row is on, in the loss's own terms. ``tied`` lists the
    rows on a kink, and ``error`` bounds what another choice for them could be below ``value``.
    """

    value: float
    error: float
    choice: NDArray[Any]
    tied: NDArray[np.intp]


class Factors(NamedTuple):
    """A sparse matrix C over the flat cells of Z, with the curvature in Z equal to ``C.T @ C``.

    Each of its ``rank`` rows lies within one row of Z. Entries come in order of row and cell.
    """

    rank: int
    rows: NDArray[np.intp]
    cells: NDArray[np.intp]
    amounts: Vector


class Trial(NamedTuple):
    """A block's smoothed loss at some scores. The scalars are those of `Sums`.

    ``curvature`` has one number per row for one output, and for several is `Factors`, or a
    `SoftmaxCurvature`.
    """

    duals: Vector
    slopes: Vector
    curvature: Any
    value: float
    gap: float
    change: float
    rank: int


class RowLoss(Protocol):
    """The weighted losses of a block's rows, as functions of their scores Z, shape (n, K)."""

    K: int

    def slice(self, start: int, stop: int) -> Any:
        """Return the loss of consecutive rows."""

    def evaluate(self, Z: Vector) -> Evaluation: ...

    def add_gradient(
        self, matrix: Matrix, choice: NDArray[Any], previous: NDArray[Any] | None, out: Vector
    ) -> None:
        """Add the subgradient of ``choice``, less that of ``previous``, to ``out``."""

    @property
    def weight(self) -> Vector:
        """The range of each row's duals, shape (n,)."""

    def no_duals(self) -> Vector:
        """Return zeros in the shape of the duals."""

    def trial(self, multipliers: Vector, Z: Vector, sigma: float) -> Trial: ...

    def dual_value(self, duals: Vector, scales: Vector | float) -> float:
        """Return minus the cost of the duals, with each row's multiplied by its scale."""

    def usage(self, duals: Vector) -> Vector:
        """Return the share of its feasible range that each row's duals take up, shape (n,)."""


class KinkedRowLoss(RowLoss, Protocol):
    """A loss that can have tied rows."""

    def steepest(self, Z: Vector, at: Evaluation, dZ: Vector) -> tuple[NDArray[np.intp], Vector]:
        """Given the tied rows' dZ, return the cells of Z whose slopes change, and by how much."""

    def pieces(self, Z: Vector, dZ: Vector, start: float, stop: float) -> Pieces: ...

    def slopes(self, duals: Vector) -> Vector:
        """Return the slopes in Z that the duals stand for."""

    def rise(
        self,
        multipliers: Vector,
        Z: Vector,
        dZ: Vector,
        slopes: Vector,
        step: float,
        sigma: float,
        among: NDArray[np.intp] | None,
    ) -> tuple[float, NDArray[np.intp]]:
        """Return how much the smoothed loss's slope along dZ has risen after ``step``.

        Also return the rows that add to it, which may be passed as ``among`` for a shorter step.
        """

    def residual_size(self, Z: Vector, limit: float = math.inf) -> float:
        """Return the weighted sum of the rows' distances from a kink, each up to ``limit``."""

    def dual_rows(self, start: int, stop: int) -> builtins.slice:
        """Return where consecutive rows have their duals."""


class Block(NamedTuple):
    """Rows of the design matrix with their loss."""

    matrix: Matrix
    loss: Any

    def scores(self, x: Vector) -> Vector:
        if x[0] == 0 and not x.any():  # The usual start costs no product.
            return np.zeros((self.matrix.n, self.loss.K))
        return self.matrix.product(x, self.loss.K)

    def spans(self) -> list[tuple[int, int]]:
        """Cut the rows into parts of equal work. The cuts depend on the data alone."""
        matrix = self.matrix
        work = (matrix.entries + 4 * matrix.n) * math.sqrt(self.loss.K)
        count = min(2 ** int(math.log2(max(work / _BLOCK_WORK, 1)) / 2), _MAX_BLOCKS)
        cuts = np.arange(count + 1, dtype=np.intp) * matrix.n // count
        if matrix.indices is not None and count > 1:
            before = matrix.starts - matrix.starts[0] + 4 * np.arange(matrix.n + 1, dtype=np.intp)
            cuts = np.searchsorted(
                before, np.arange(count + 1, dtype=np.intp) * before[-1] // count
            )
        return list(pairwise(cuts.tolist()))

    def slice(self, start: int, stop: int) -> Block:
        return Block(self.matrix.slice(start, stop), self.loss.slice(start, stop))
