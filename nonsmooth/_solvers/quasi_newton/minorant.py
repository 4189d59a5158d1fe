"""A lower bound from subgradients, for convex objectives with an L2 weight everywhere."""

from __future__ import annotations

import numpy as np

from ..._core.run import Point, Run
from ..._core.tolerance import ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector


class Minorant:
    """One aggregate cut ``a @ x + b`` under everything but the L2 term.

    With the L2 term added, its minimum ``b - sum(a**2 / l2) / 2`` bounds the optimum. Each new
    cut is mixed in with the weight that raises the bound most.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._root = np.sqrt(run.split.l2)
        self._usable = bool(self._root.all())
        self._a: Vector | None = None  # Divided by the roots of the L2 weights.
        self._b = 0.0

    @property
    def proves(self) -> bool:
        """Whether this run gets bounds, so that only a closed gap is a success."""
        return self._usable and self._run.convex

    def add(self, point: Point, g: Vector, error: float | None = None) -> None:
        """Take in ``g``, a subgradient of the whole objective at ``point``.

        ``error`` is its linearization error, if that is not the point's own.
        """
        if not self.proves:
            return
        x = self._root * point.x
        a = g / self._root
        a -= x
        penalty, linear = dot(x, x) / 2, dot(a, x)
        b = point.value - (point.error if error is None else error) - penalty - linear
        b -= ROUNDING * (abs(point.value) + penalty + abs(linear))
        if self._a is not None:
            turn = a - self._a
            distance = dot(turn, turn)
            gain = b - self._b - dot(turn, self._a)
            mu = 1.0 if gain >= distance else max(gain, 0.0) / (distance or 1.0)
            a *= mu  # Adding a share of the turn would lose a short cut beside a steep one.
            a += np.multiply(self._a, 1 - mu, out=turn)
            b = mu * b + (1 - mu) * self._b
        bound = b - (1 + ROUNDING) * dot(a, a) / 2
        if np.isfinite(bound):
            self._a, self._b = a, b
            self._run.prove(bound)
