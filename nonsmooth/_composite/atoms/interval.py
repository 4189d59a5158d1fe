"""Piecewise linear losses of one score per row."""

from __future__ import annotations

import builtins
import math

import numpy as np
from numpy.typing import NDArray

from ..._core.tolerance import ROUNDING
from ..._kernels.augmented import interval_slope, interval_trial
from ..._kernels.interval import IntervalRows
from ..._kernels.matrix import Matrix
from ..._kernels.vectors import dot
from ...protocols import Pieces, Vector
from ..blocks import NARROW_TIE, TIE, TIE_COST, TINY, Evaluation, Trial


class IntervalLoss:
    """``max(a * (z - target) - epsilon * abs(a))`` over ``low <= a <= high``, for each row."""

    K = 1
    # How far each target was beyond its present place, if any were moved in.
    excess: Vector | None = None

    def __init__(self, target: Vector, low: Vector, high: Vector, epsilon: float = 0.0) -> None:
        self.rows = IntervalRows(target, low, high, epsilon)

    def slice(self, start: int, stop: int) -> IntervalLoss:
        rows, part = self.rows, slice(start, stop)
        loss = IntervalLoss(rows.target[part], rows.low[part], rows.high[part], rows.epsilon)
        loss.excess = None if self.excess is None else self.excess[part]
        return loss

    @property
    def target(self) -> Vector:
        return self.rows.target

    @property
    def core(self) -> float:
        """The size of residual beyond which the loss is linear."""
        return self.rows.epsilon

    def about(self, target: Vector) -> IntervalLoss:
        """Return the same loss of other targets."""
        return IntervalLoss(target, self.rows.low, self.rows.high, self.rows.epsilon)

    def clipped(self, limit: float) -> IntervalLoss:
        """Return the loss with its targets moved to within ``limit`` of its flat part at 0."""
        limit += self.rows.epsilon
        loss = self.about(np.clip(self.target, -limit, limit))
        loss.excess = self.target - loss.target
        return loss

    def beyond(self, residuals: Vector, limit: float) -> float:
        """Return the loss that comes from the parts of ``score - target`` beyond ``limit``."""
        rows = self.rows
        above, below = np.maximum(residuals - limit, 0.0), np.minimum(residuals + limit, 0.0)
        return dot(rows.high, above) + dot(rows.low, below)

    def evaluate(self, Z: Vector) -> Evaluation:
        found = Evaluation(*self.rows.evaluate(Z, TIE))
        wide = found.error > TIE_COST * found.value
        return Evaluation(*self.rows.evaluate(Z, NARROW_TIE)) if wide else found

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
        costs = a * self.rows.target
        cost = float(costs.sum()) + 4 * ROUNDING * float(np.abs(costs, out=costs).sum())
        return -cost - (epsilon * float(np.abs(a).sum()) if epsilon else 0.0)

    def usage(self, duals: Vector) -> Vector:
        a = duals[:, 0]
        share: Vector = np.abs(a) / np.maximum(
            np.where(a > 0, self.rows.high, -self.rows.low), TINY
        )
        return share

    def residual_size(self, Z: Vector, limit: float = math.inf) -> float:
        return dot(self.weight, np.minimum(np.abs(Z[:, 0] - self.rows.target), limit))
