"""What a quasi-Newton run does about kinks that it cannot land on, and the cuts it keeps.

Subgradients from nearby points stand in, as in gradient sampling (Burke, Lewis and Overton, 2005).
"""

from __future__ import annotations

from collections import deque

from ..._core.run import Point
from ..._core.tolerance import ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..bundle.cuts import Cut, capacity_for

# The recent cuts hold at most this many numbers of each kind, so a huge problem has none.
_STORAGE = 1 << 21


def recent_cuts(dim: int) -> deque[Cut]:
    """Return room for the latest cuts, which start a bundle method or test stationarity."""
    return deque(maxlen=min(capacity_for(dim) - 1, _STORAGE // dim))


class SampledOracle:
    """A point's oracle, with subgradients from nearby trial points standing in for ``argsup``.

    A search that fails has met a kink that the oracle did not report: it knows only one
    subgradient, or the kink is a rounding error away.
    """

    def __init__(self, point: Point) -> None:
        self._point = point
        self._sampled: list[Vector] = []
        self._error = 0.0

    def __len__(self) -> int:
        return len(self._sampled)

    @property
    def value(self) -> float:
        return self._point.value

    @property
    def error(self) -> float:
        """The largest linearization error of a subgradient that `argsup` may return."""
        return max(self._error, self._point.error)

    def add(self, cut: Cut) -> None:
        error = self.value - cut.value + dot(cut.g, cut.x - self._point.x)
        noise = ROUNDING * (abs(self.value) + abs(cut.value))
        self._error = max(self._error, abs(error) + noise + cut.error)
        self._sampled.append(cut.g)

    def subgradient(self) -> Vector:
        return self._point.subgradient()

    def argsup(self, p: Vector) -> Vector:
        g = self._point.argsup(p)
        return max([g, *self._sampled], key=lambda g: dot(g, p)) if self._sampled else g
