"""A metric on the coordinates that bounds leave free, for projected quasi-Newton steps.

It is the two-metric projection of Bertsekas (1982).
"""

from __future__ import annotations

import numpy as np

from ...protocols import Vector
from .metric import Metric


class Face:
    """``metric`` with the rows and columns of the held coordinates set to zero."""

    def __init__(self, metric: Metric, bounds: tuple[Vector, Vector]) -> None:
        self._metric, (self._lower, self._upper) = metric, bounds
        self._free = np.ones(self._lower.size, dtype=bool)

    def hold(self, x: Vector, g: Vector) -> None:
        """Hold the coordinates on a bound that ``-g`` would take outside."""
        low, high = x <= self._lower, x >= self._upper
        self._free = ~((low & (g >= 0)) | (high & (g <= 0)))

    def apply(self, g: Vector) -> Vector:
        return np.where(self._free, self._metric.apply(np.where(self._free, g, 0.0)), 0.0)

    def restrict(self, y: Vector) -> Vector:
        """Return the part of a change of subgradient that the metric should learn."""
        return np.where(self._free, y, 0.0)

    def update(self, s: Vector, y: Vector) -> None:
        self._metric.update(s, y)

    def reset(self, scale: float = 1.0) -> None:
        self._metric.reset(scale)
