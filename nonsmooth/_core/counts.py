"""What a run counts, and what its subgradients show of the size of the value's terms."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._kernels.vectors import weighted_sizes
from ..protocols import Vector
from .tolerance import ROUNDING, Tolerance

# From this length on, a pass over x is a good part of an iteration's cost.
LONG = 1 << 16


class Counts:
    """Iterations, values, subgradients and direction-finding iterations so far."""

    def __init__(self) -> None:
        self.nit = self.nfev = self.njev = self.ndir = 0


class SubgradientLog:
    """Counts subgradients, and learns from those near the lowest value how large its terms are.

    Attributes
    ----------
    listener
        Is told of each subgradient, with the value at its point.
    """

    def __init__(self, counts: Counts, tolerance: Tolerance | None, start: Vector) -> None:
        self._counts, self._tolerance, self._start = counts, tolerance, start
        self._lowest, self._least = math.inf, 0.0
        self.listener: Callable[[float, Vector], None] | None = None

    def note(self, x: Vector, value: float, g: Vector) -> Vector:
        self._counts.njev += 1
        if self.listener:
            self.listener(value, g)
        self._lowest = min(self._lowest, value)
        tolerance, near = self._tolerance, value - self._lowest <= abs(self._lowest)
        if tolerance and near and not tolerance.changeable:
            wanted = g.size <= LONG or abs(value) <= tolerance.tol * tolerance.span(0.0)
            if wanted:
                self._measure(tolerance, x, g)
        return g

    def note_value(self, x: Vector, value: float, lowest: float) -> None:
        """A value of 0 at x = 0 has no terms. The rise over a first modest step stands in."""
        tolerance = self._tolerance
        if tolerance and not (lowest or tolerance.terms) and np.abs(x).max() <= 1:
            self._least = tolerance.terms = tolerance.sweep = max(value, 0.0)

    def _measure(self, tolerance: Tolerance, x: Vector, g: Vector) -> None:
        size, sweep = weighted_sizes(g, x, self._start)
        # Where x goes to 0 no rounding ever stops it, so the way there sets a last limit.
        terms = max(size + ROUNDING * sweep, self._least)
        if 0 < terms < math.inf:  # One subgradient may show only some of the terms.
            tolerance.terms = max(terms, min(tolerance.terms / 2, 100 * terms))
            tolerance.sweep = max(sweep, terms, min(tolerance.sweep / 2, 100 * sweep))
