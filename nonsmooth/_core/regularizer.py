"""The separable part of a problem, which methods treat exactly, and the bound that it allows."""

from __future__ import annotations

import math

import numpy as np

from .._kernels.penalty import descend, feasible_scale, penalty
from .._kernels.vectors import dot
from ..protocols import Vector
from .tolerance import ROUNDING


def l1_slope(l1: Vector | float, x: Vector, p: Vector) -> Vector:
    """Return the subgradient of ``sum(l1 * abs(x))`` that rises most along p."""
    slope: Vector = l1 * np.sign(np.where(x == 0, p, x))
    return slope


class Regularizer:
    """``sum(l2 * x**2) / 2 + sum(l1 * abs(x))`` for x between ``lower`` and ``upper``."""

    def __init__(self, l2: Vector, l1: Vector, bounds: tuple[Vector, Vector] | None = None) -> None:
        self.l2, self.l1, self.bounds = l2, l1, bounds
        self.has_l2, self.has_l1 = bool(l2.any()), bool(l1.any())
        self._zero, self._infinite = np.broadcast_to(0.0, l2.size), np.broadcast_to(np.inf, l2.size)
        self.lower: Vector
        self.upper: Vector
        self.lower, self.upper = bounds or (np.broadcast_to(-np.inf, l2.size), self._infinite)

    def only_bounds(self) -> Regularizer:
        """Return the regularizer for slopes that include the penalties."""
        none = np.zeros(self.l2.size)
        return Regularizer(none, none, self.bounds)

    def value(self, x: Vector) -> float:
        return penalty(x, self.l2, self.l1 if self.has_l1 else None)

    def change(self, x: Vector, y: Vector) -> float:
        """Return the value at y less that at x, without the rounding of either."""
        total = dot(self.l2 * (y - x), y + x) / 2 if self.has_l2 else 0.0
        return total + dot(self.l1, np.abs(y) - np.abs(x)) if self.has_l1 else total

    def argsup(self, x: Vector, p: Vector) -> Vector:
        return self.l2 * x + l1_slope(self.l1, x, p)

    def remove_from(self, g: Vector, x: Vector, p: Vector) -> Vector:
        """Return the risk's part of ``g``, the whole objective's ``argsup(p)`` at x."""
        if self.has_l2:
            g = g - self.l2 * x
        return g - l1_slope(self.l1, x, p) if self.has_l1 else g

    def shrink(self, z: Vector, curvature: Vector) -> Vector:
        """Minimize ``curvature * (y - z)**2 / 2`` plus the L1 term, within the bounds."""
        if self.has_l1:
            z = np.sign(z) * np.maximum(np.abs(z) - self.l1 / curvature, 0) + 0.0
        return np.minimum(np.maximum(z, self.lower), self.upper) if self.bounds else z

    def descend(
        self, x: Vector, slope: Vector, radius: Vector | None = None, slack: Vector | None = None
    ) -> tuple[Vector, Vector]:
        """Minimize ``slope @ p + value(x + p)``, within the bounds and ``radius`` of x.

        Return p and the fall in each coordinate, which may be infinite. The slopes are taken to
        be uncertain by ``slack``, in favour of x.
        """
        limits = (
            self._infinite if radius is None else radius,
            self._zero if slack is None else slack,
        )
        l1 = self.l1 if self.has_l1 else None
        return descend(x, slope, self.l2, l1, self.lower, self.upper, *limits)

    def feasible_scale(self, slope: Vector) -> float:
        """Return the largest factor up to 1 on ``slope`` at which L1 weights stop its fall."""
        return feasible_scale(slope, self.l2, self.l1) if self.has_l1 else 1.0

    def lower_bound(
        self,
        value: float,
        slope: Vector,
        x: Vector | None = None,
        *,
        widths: Vector | None = None,
        rounding: float = ROUNDING,
    ) -> float:
        """Return the least that the objective can be, given a minorant of its risk.

        The minorant has this ``slope``. With the regularizer it adds up to ``value`` at x, which
        is 0 by default. ``widths`` are the sizes of the terms that were summed to give the slope.
        The bound gives up the share ``rounding`` of all terms.
        """
        p, falls = self.descend(np.zeros(slope.size) if x is None else x, slope)
        fall = float(falls.sum())
        if not fall < math.inf:
            return -math.inf
        terms = abs(value) + fall + (0.0 if widths is None else dot(widths, np.abs(p, out=p)))
        return value - fall - rounding * terms
