"""A lower bound from subgradients, for convex objectives with an L2 weight everywhere.

It is BMRM (Teo, Vishwanathan, Smola and Le, 2010) with a bundle of two cuts.
"""

from __future__ import annotations

import math

import numpy as np

from ..._core.regularizer import Regularizer
from ..._core.run import Point, Run
from ..._core.tolerance import ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector


class Minorant:
    """One aggregate cut ``a @ x + b`` under everything but the L2 term.

    Each new cut is mixed in with the weight that raises the bound most.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._ridge = Regularizer(run.split.l2, np.zeros(run.dim))
        self._usable = bool(run.split.l2.all())
        self._a: Vector | None = None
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
        a = self._ridge.remove_from(g, point.x, g)
        penalty, linear = self._ridge.value(point.x), dot(a, point.x)
        b = point.value - (point.error if error is None else error) - penalty - linear
        b -= ROUNDING * (abs(point.value) + penalty + abs(linear))
        if self._a is not None:
            turn = a - self._a
            scaled = turn / self._ridge.l2
            distance, gain = dot(scaled, turn), b - self._b - dot(scaled, self._a)
            mu = 1.0 if gain >= distance else max(gain, 0.0) / (distance or 1.0)
            a *= mu  # Adding a share of the turn would lose a short cut beside a steep one.
            a += np.multiply(self._a, 1 - mu, out=turn)
            b = mu * b + (1 - mu) * self._b
        if math.isfinite(bound := self._ridge.lower_bound(b, a)):
            self._a, self._b = a, b
            self._run.prove(bound)
