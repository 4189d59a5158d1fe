"""Piecewise linear losses of one score per row."""

from __future__ import annotations

import builtins

import numpy as np
from numpy.typing import NDArray

from .._kernels.augmented import interval_slope, interval_trial
from .._kernels.interval import IntervalRows
from .._kernels.matrix import Matrix
from .._kernels.vectors import dot
from ..protocols import Pieces, Vector
from ._rows import TIE, TINY, Evaluation, Trial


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

    @property
    def weight(self) -> Vector:
        return self.rows.high - self.rows.low

    def no_duals(self) -> Vector:
        return np.zeros((self.rows.target.size, 1))

    def dual_rows(self, start: int, stop: int) -> builtins.slice:
        return slice(start, stop)

    def slopes(self, duals: Vector) -> Vector:
        return duals

    def trial(self, multipliers: Vector, Z: Vector, sigma: float) -> Trial:
        found = interval_trial(self.rows, multipliers, Z, sigma)
        return Trial(found[0], *found)  # The duals are the slopes.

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
        return interval_slope(self.rows, multipliers, Z, dZ, slopes, step, sigma, among)

    def dual_value(self, duals: Vector, scales: Vector | float) -> float:
        a, epsilon = duals[:, 0] * scales, self.rows.epsilon
        return -dot(a, self.rows.target) - (epsilon * float(np.abs(a).sum()) if epsilon else 0.0)

    def usage(self, duals: Vector) -> Vector:
        a = duals[:, 0]
        share: Vector = np.abs(a) / np.maximum(
            np.where(a > 0, self.rows.high, -self.rows.low), TINY
        )
        return share

    def residual_size(self, Z: Vector) -> float:
        return dot(self.weight, np.abs(Z[:, 0] - self.rows.target))
