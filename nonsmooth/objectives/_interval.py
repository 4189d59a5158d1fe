"""Piecewise linear losses of one score per row."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._kernels.interval import IntervalRows
from .._kernels.matrix import Matrix
from ..protocols import Pieces, Vector
from ._rows import TIE, Evaluation


class IntervalLoss:
    """``max(a * (z - target) - epsilon * abs(a))`` over ``low <= a <= high``, for each row."""

    K = 1

    def __init__(self, target: Vector, low: Vector, high: Vector, epsilon: float = 0.0) -> None:
        self.rows = IntervalRows(target, low, high, epsilon)

    def slice(self, start: int, stop: int) -> IntervalLoss:
        rows, part = self.rows, slice(start, stop)
        return IntervalLoss(rows.target[part], rows.low[part], rows.high[part], rows.epsilon)

    def evaluate(self, Z: Vector) -> Evaluation:
        return Evaluation(*self.rows.evaluate(Z, TIE))

    def add_gradient(
        self, matrix: Matrix, choice: Vector, previous: Vector | None, out: Vector
    ) -> None:
        matrix.add_transposed(choice, out, previous)

    def steepest(self, Z: Vector, at: Evaluation, dZ: Vector) -> tuple[NDArray[np.intp], Vector]:
        return self.rows.steepest(Z, at.tied, dZ)

    def pieces(self, Z: Vector, dZ: Vector, start: float, stop: float) -> Pieces:
        slope, steps, jumps = self.rows.breakpoints(Z, dZ, start, stop)
        return Pieces(slope, 0.0, steps, jumps)
