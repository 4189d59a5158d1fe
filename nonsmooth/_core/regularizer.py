"""The part of a problem that bundle methods treat exactly: L2, L1 and bounds."""

from __future__ import annotations

import numpy as np

from .._kernels.vectors import dot
from ..protocols import Vector
from .run import Run


class Separable:
    """``sum(l2 * x**2) / 2 + sum(l1 * abs(x))`` for x between ``lower`` and ``upper``.

    Without ``penalties`` the weights are zero, for slopes that include them.
    """

    def __init__(self, run: Run, *, penalties: bool = True) -> None:
        self.l2, self.l1 = run.split[:2] if penalties else (np.zeros(run.dim),) * 2
        self.has_l2, self.has_l1 = bool(self.l2.any()), bool(self.l1.any())
        self.has_bounds = run.bounds is not None
        unlimited = np.broadcast_to(-np.inf, run.dim), np.broadcast_to(np.inf, run.dim)
        self.lower: Vector
        self.upper: Vector
        self.lower, self.upper = run.bounds or unlimited

    def change(self, x: Vector, y: Vector) -> float:
        """Return the penalty at y less that at x."""
        total = dot(self.l2 * (y - x), y + x) / 2 if self.has_l2 else 0.0
        return total + dot(self.l1, np.abs(y) - np.abs(x)) if self.has_l1 else total

    def remove_from(self, g: Vector, x: Vector, p: Vector) -> Vector:
        """Return the risk's part of ``g``, the whole objective's ``argsup(p)`` at x."""
        if self.has_l2:
            g = g - self.l2 * x
        return g - self.l1 * np.sign(np.where(x == 0, p, x)) if self.has_l1 else g

    def shrink(self, z: Vector, curvature: Vector) -> Vector:
        """Minimize ``curvature * (y - z)**2 / 2`` plus the L1 term, within the bounds."""
        if self.has_l1:
            z = np.sign(z) * np.maximum(np.abs(z) - self.l1 / curvature, 0) + 0.0
        return np.minimum(np.maximum(z, self.lower), self.upper) if self.has_bounds else z

    def descend(
        self, x: Vector, slope: Vector, radius: Vector | float, slack: Vector | float = 0.0
    ) -> tuple[Vector, Vector]:
        """Minimize ``slope @ (y - x)`` plus the penalty, within the bounds and ``radius`` of x.

        Return y and the fall in each coordinate, which may be infinite. The slopes are taken
        to be uncertain by ``slack``, in favour of x.
        """
        side = np.sign(x)
        tilt = slope + self.l2 * x if self.has_l2 else slope
        # The slope that points downhill from x, and the one beyond zero.
        uphill = tilt + self.l1 * side if self.has_l1 else tilt
        away = -np.sign(uphill)
        steep = np.abs(uphill) - slack
        room = radius
        if self.has_bounds:
            room = np.minimum(radius, np.where(away > 0, self.upper - x, x - self.lower))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if not self.has_l1:
                length, fall = _slide(steep, self.l2, room)
                return x + away * length, fall
            kink = np.where(away == side, np.inf, np.abs(x))
            length, fall = _slide(steep, self.l2, np.minimum(room, kink))
            steep = steep - self.l2 * length - self.l1 * np.where(x == 0, 1, 2)
            further, more = _slide(np.where(length == kink, steep, 0), self.l2, room - length)
            return x + away * (length + further), fall + more


def _slide(steep: Vector, curvature: Vector, room: Vector | float) -> tuple[Vector, Vector]:
    """Go down a parabola to its bottom, or as far as there is room. Return length and fall."""
    length = np.where(steep > 0, np.minimum(steep / curvature, room), 0.0)
    return length, length * (steep - np.where(curvature > 0, curvature * length / 2, 0.0))
