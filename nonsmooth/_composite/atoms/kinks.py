"""Functions of one number per row with at most one kink, which may be rounded or a wall."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._kernels.legs import interval_value
from ..._kernels.vectors import dot
from ...protocols import Vector
from .base import Cut, Diagonal, Projecting, Scale


class Kinks(Projecting):
    """The sum over rows of ``max(u * z - give * u**2 / 2)``, for ``low <= u <= high``.

    Without ``give`` that is a hinge, an absolute value, an inequality or an equality. With it,
    it is Huber's loss, a squared hinge or a square.
    """

    def __init__(self, low: Vector, high: Vector, give: Vector | None = None) -> None:
        self.low, self.high, self.curved = low, high, give is not None
        self.give = np.zeros(low.size) if give is None else give
        self.quadratic = self.curved and bool(((high - low == math.inf) & (low == -high)).all())
        self.key = Kinks, self.curved, self.quadratic
        if low.max() <= 0 <= high.min():
            self.least = 0.0

    @classmethod
    def squares(cls, weights: Vector) -> Kinks:
        """Return ``sum(weights * z**2) / 2``."""
        return cls.rounded(weights, -math.inf, math.inf)

    @classmethod
    def rounded(cls, weights: Vector, low: Vector | float, high: Vector | float) -> Kinks:
        """Return ``sum(weights * z**2) / 2``, continued straight beyond ``low`` and ``high``."""
        if weights.all():
            return cls(weights * low, weights * high, 1 / weights)
        used = weights > 0
        weights = np.where(used, weights, 1.0)
        lower, upper = (np.where(used, weights * end, 0.0) for end in (low, high))
        return cls(lower, upper, 1 / weights)

    @classmethod
    def joined(cls, atoms: Sequence[Kinks]) -> Kinks:
        low, high = np.concatenate([a.low for a in atoms]), np.concatenate([a.high for a in atoms])
        return cls(low, high, np.concatenate([a.give for a in atoms]) if atoms[0].curved else None)

    @cached_property
    def _reach(self) -> Vector:
        reach: Vector = np.maximum(self.high, -self.low)
        return reach

    def value(self, z: Vector) -> float:
        return interval_value(z, self.low, self.high, self.give)

    def scale(self, z: Vector) -> Scale:
        if not self.curved:
            slopes = np.where(self._reach < math.inf, self._reach, 0.0)
            return Scale(slopes, abs(self.value(z)))
        slopes = np.abs(np.minimum(np.maximum(z / self.give, self.low), self.high))
        return Scale(slopes, dot(slopes, np.abs(z)))

    def beyond(self, z: Vector) -> Vector:
        """Return how far each row is past an infinite limit's wall; less than 0 if it is inside."""
        above, below = self.high == math.inf, self.low == -math.inf
        return np.maximum(np.where(above, z, -math.inf), np.where(below, -z, -math.inf))

    def penalty(self, slopes: Vector, room: Vector) -> Vector:
        # A rounded kink is smooth already, so it is left almost as it is.
        return slopes / room + 1e3 / self.give if self.curved else slopes / room

    def steepness(self, z: Vector, cut: Cut) -> Vector:
        if self.curved:
            return cut.slopes
        end = np.abs(np.where(z > 0, self.high, self.low))
        return np.where(end < math.inf, np.maximum(end, np.abs(cut.slopes)), cut.slopes)

    def cut(self, slopes: Vector) -> Cut:
        u = np.minimum(np.maximum(slopes, self.low), self.high)
        return Cut(u, -dot(self.give * u, u) / 2 if self.curved else 0.0)

    def _project(self, w: Vector, sigma: Vector) -> Cut:
        if self.curved:
            share = 1 / (1 + sigma * self.give)
            w, sigma = share * w, share * sigma
        cut = self.cut(w)
        cut.curvature = lambda: Diagonal(sigma * ((self.low < w) & (w < self.high)))
        return cut

    def recession(self) -> Kinks:
        return Kinks(self.low, self.high)
