"""The subproblem by an interior point, for many rows, many variables or curved rows.

It is Mehrotra's predictor and corrector on the multipliers' limits (Wright, Primal-Dual
Interior-Point Methods, 1997), in the coordinates in which the metric is near the identity.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...protocols import Vector
from .blocks import Block
from .metric import Metric
from .system import System

_STEPS, _PATIENCE = 60, 4
# The products are to fall to this share of what the step promises.
_ACCURACY = 1e-8
_BOUNDARY = 0.995
# A row this many steps' lengths away from its kink is moved that near, which changes no solution.
_FAR = 1e8


def solve_interior(matrices: Sequence[Any], rows: Block, q: Vector, metric: Metric) -> Vector:
    """Return z, and write the multipliers into ``rows``, which joins the blocks of the matrices."""
    assert rows.groups is not None and rows.give is not None
    system = System(matrices, metric, rows.groups)
    point = _Point(system, rows, system.whiten(q))
    best, waited = (math.inf, point.z, point.u, point.pressure), 0
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            error = point.linearize()
            waited += 1
            if error < best[0]:
                waited *= error > 0.9 * best[0]
                best = error, point.z, point.u, point.pressure
            if not error > _ACCURACY * point.promise or waited > _PATIENCE or not point.factor():
                break
            predictor, length = point.direction(0.0)
            if point.count:
                centring = (point.products(predictor, min(length, 1.0)) / point.products()) ** 3
                mu = min(centring, 1.0) * point.products() / point.count
                predictor, length = point.direction(mu, predictor)
            point.move(predictor, min(_BOUNDARY * length, 1.0))
    _, z, u, pressure = best
    rows.u[:] = point.crossed_over(u, pressure)
    return system.coordinates(z)


class _Point:
    """Arrays of two rows have one for the multipliers' lower limits and one for their upper ones.

    Attributes
    ----------
    room, pressure
        The distance of each multiplier to a limit, and the limit's own multiplier.
    levels
        The multipliers of the groups' sums.
    """

    def __init__(self, system: System, rows: Block, q: Vector) -> None:
        self.system, self.q, self.give = system, q, rows.give
        self.low, self.high, self.slack = rows.low, rows.high, rows.slack
        self.totals = system.sums(rows.u)
        limited = np.isfinite([rows.low, rows.high])
        self.held = rows.low == rows.high
        self.limited = limited & ~self.held
        self.count = int(self.limited.sum())
        # A length for z that the last multipliers and the present violations suggest.
        norms = np.where(system.norms > 0, system.norms, system.norms.max() or 1.0)
        b, self._norms = rows.offset, norms
        pushed = np.where(b > 0, rows.high, -rows.low) * norms
        length = max(
            np.abs(q).max(),
            np.max(np.abs(rows.u) * norms),
            np.max(np.minimum(np.abs(b) / norms, pushed)),
            1e-150,
        )
        self.b = np.clip(b, -_FAR * length * norms, _FAR * length * norms)
        self.unit = length / norms
        width = np.minimum((rows.high - rows.low) / 2, self.unit)
        u = np.clip(0.0, rows.low + width, rows.high - width)
        self.u = np.where(system.spread(np.ones(self.totals.size)) > 0, self._centred(rows, u), u)
        self.levels = system.maxima(self.b)
        excess = self.b - system.spread(self.levels) - self.give * self.u
        self.room = np.where(self.limited, [self.u - rows.low, rows.high - self.u], 1.0)
        mean = np.mean(np.abs(excess) * np.minimum(width, self.unit)) + length**2
        self.pressure = self.limited * (np.maximum([-excess, excess], 0.0) + mean / self.room)
        self.z, self.promise = np.zeros(q.size), 0.0

    def _centred(self, rows: Block, u: Vector) -> Vector:
        """Give every member of a group an equal share of its sum."""
        counts = self.system.sums(np.ones(u.size))
        return np.minimum(self.system.spread(self.totals / counts), 0.999 * rows.high)

    def products(self, direction: Any = None, length: float = 0.0) -> float:
        if direction is None:
            return float(np.vdot(self.room, self.pressure))
        room = self.room + length * direction[3]
        return float(np.vdot(room, self.pressure + length * direction[4]))

    def linearize(self) -> float:
        """Find the residuals, and return the error that they and the products may cause."""
        system, u = self.system, self.u
        images = system.times(self.z) + self.b - system.spread(self.levels) - self.give * u
        self._slope = system.curvature(self.z) + self.q + system.transposed(u)
        self._rows = np.where(self.held, 0.0, images + self.pressure[0] - self.pressure[1])
        self._sums = system.sums(u) - self.totals
        size = float(self.z @ system.curvature(self.z))
        noise = float(np.abs(u) @ self.slack)
        self.promise = size + 1e-3 * noise / _ACCURACY
        excess = np.maximum(np.abs(self._rows) - self.slack, 0.0)
        missed = float(
            excess @ np.maximum(np.abs(u), 1e-3 * np.minimum(self.unit, self.high - self.low))
        )
        slope = np.linalg.norm(self._slope)
        return float(self.products() + missed + slope * (slope + math.sqrt(size)))

    def factor(self) -> bool:
        softness = self.give + (self.pressure / self.room).sum(axis=0)
        return self.system.factor(np.where(self.held, math.inf, softness))

    def direction(self, mu: float, predictor: Any = None) -> tuple[Any, float]:
        """Return Newton's step towards products of ``mu``, and how far it can be followed."""
        wanted = mu - (0.0 if predictor is None else predictor[3] * predictor[4])
        push = self.limited * (wanted / self.room - self.pressure)
        dz, du, d_levels = self.system.solve(
            -self._slope,
            -self._rows - push[0] + push[1],
            -self._sums,
            rough=predictor is None and self.count > 0,
        )
        d_room = self.limited * np.array([du, -du])
        d_pressure = push - self.pressure / self.room * d_room
        worst = max(
            np.max(-d_room / self.room), np.max(-d_pressure / (self.pressure + ~self.limited))
        )
        return (dz, du, d_levels, d_room, d_pressure), 1 / worst if worst > 0 else math.inf

    def move(self, direction: Any, length: float) -> None:
        now = self.z, self.u, self.levels, self.room, self.pressure
        self.z, self.u, self.levels, self.room, self.pressure = (
            value + length * change for value, change in zip(now, direction, strict=True)
        )

    def crossed_over(self, u: Vector, pressure: Vector) -> Vector:
        """Put the multipliers that press on a limit on it, as far as their groups' sums allow."""
        squares = self._norms**2
        with np.errstate(invalid="ignore"):
            exact = np.where(pressure[0] > 1e3 * squares * (u - self.low), self.low, u)
            exact = np.where(pressure[1] > 1e3 * squares * (self.high - u), self.high, exact)
        kept = np.abs(self.system.sums(exact - u)) <= 1e-7 * self.totals
        u = np.where(self.system.spread(~kept) > 0, u, exact)
        return np.minimum(np.maximum(u, self.low), self.high)
