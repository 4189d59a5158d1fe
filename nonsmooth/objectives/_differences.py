"""A subgradient from values alone.

Differences across a kink mix the gradients of several pieces, coordinate by coordinate, into
something that is no subgradient. So each difference also measures how much the function
bends, and where it has a kink the gradient is taken at a random point close by.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.vectors import dot
from .._meter import current_meter
from ..protocols import Vector

# The usual spacing, as a share of max(1, |x_j|).
_SPACING = 1e-6
# A bend below this share of the largest change does not spoil the gradient.
_STRAIGHT = 1e-5
# The finest spacing leaves rounding this share of the gradient.
_NOISE = 1e-5
# A smooth bend goes with the square of the spacing, to within this share.
_QUADRATIC = 0.05
# Distances of the points that are tried beside a kink, in finest spacings.
_OFFSETS = (30.0, 300.0, 3000.0)
_EPS = float(np.finfo(float).eps)


class _Difference(NamedTuple):
    slope: float
    bend: float  # The second difference.
    change: float  # The largest first difference.


def estimate_subgradient(
    fun: Callable[[Vector], float], x: Vector, value: float
) -> tuple[Vector, float]:
    """Return a subgradient at or near ``x``, and its linearization error at ``x``."""
    if not math.isfinite(value):
        return np.full(x.size, np.nan), 0.0
    stencil = _Stencil(fun, x)
    usual = [stencil.difference(x, value, j, _SPACING) for j in range(x.size)]
    g, bends, changes = np.array(usual).T.copy()
    change = float(changes.max())
    if not 0 < change < math.inf:
        return g, 0.0
    steepness = change / _SPACING
    rounding = 4 * _EPS * (abs(value) + steepness)
    finest = min(rounding / (_NOISE * steepness), _SPACING) / 4
    straight = _STRAIGHT * steepness * finest + 2 * rounding
    for j in np.flatnonzero(bends > _STRAIGHT * change + rounding).tolist():
        half = stencil.difference(x, value, j, _SPACING / 4)
        if abs(bends[j] - 16 * half.bend) <= _QUADRATIC * bends[j] + 16 * rounding:
            g[j] = half.slope
            continue
        g[j], bend, _ = stencil.difference(x, value, j, finest)
        if bend > straight:
            return _beside(stencil, x, value, finest, straight) or (g, change)
    return g, 0.0


def _beside(
    stencil: _Stencil, x: Vector, value: float, spacing: float, straight: float
) -> tuple[Vector, float] | None:
    """Return the gradient at a nearby point that is clear of kinks, if one is found."""
    random = np.random.default_rng(zlib.crc32(x.tobytes()))
    for offset in _OFFSETS:
        shift = offset * spacing * stencil.unit * random.standard_normal(x.size)
        inside = (stencil.lower <= x + shift) & (x + shift <= stencil.upper)
        y = np.clip(np.where(inside, x + shift, x - shift), stencil.lower, stencil.upper)
        there, g = stencil.value(y), np.empty(x.size)
        for j in range(x.size):
            g[j], bend, _ = stencil.difference(y, there, j, spacing)
            if not (bend <= straight or (offset == _OFFSETS[-1] and bend < math.inf)):
                break
        else:
            return g, abs(value - there - dot(g, x - y))
    return None


class _Stencil:
    """Differences that keep to the run's bounds and budget."""

    def __init__(self, fun: Callable[[Vector], float], x: Vector) -> None:
        self._fun, self._meter = fun, current_meter.get()
        bounds = self._meter.bounds if self._meter else None
        self.lower: Vector
        self.upper: Vector
        self.lower, self.upper = bounds or (np.full(x.size, -np.inf), np.full(x.size, np.inf))
        self.unit = np.minimum(np.maximum(np.abs(x), 1.0), self.upper / 2 - self.lower / 2)

    def value(self, x: Vector) -> float:
        if self._meter:
            self._meter.spend_on_difference()
        return self._fun(x)

    def difference(self, x: Vector, value: float, j: int, spacing: float) -> _Difference:
        """Fit a parabola along coordinate j: centred, or to one side at the domain's edge."""
        start = float(x[j])
        h = max(spacing * float(self.unit[j]), 4 * math.ulp(start))
        if self.upper[j] - self.lower[j] < 4 * h:  # The bounds leave it no room to move.
            return _Difference(0.0, 0.0, 0.0)
        h = (start + h) - start
        for near, far in ((1, -1), (1, 2), (-1, -2)):
            ends = (start + near * h, start + far * h)
            if min(ends) < self.lower[j] or max(ends) > self.upper[j]:
                continue
            a, b = (self._along(x, j, end) - value for end in ends)
            if math.isfinite(a + b):
                if far == -1:
                    return _Difference((a - b) / (2 * h), abs(a + b), max(abs(a), abs(b)))
                return _Difference(near * (4 * a - b) / (2 * h), abs(b - 2 * a), abs(a))
        return _Difference(math.nan, math.nan, math.nan)

    def _along(self, x: Vector, j: int, coordinate: float) -> float:
        y = x.copy()
        y[j] = coordinate
        return self.value(y)
