"""A run that goes on in other coordinates."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._kernels.vectors import dot
from ..protocols import Ray, Split, SubdifferentialOracle, Vector
from .counts import Counts, SubgradientLog
from .differences import Differences
from .regularizer import Regularizer
from .run import InnerRun, Point, Run
from .tolerance import ROUNDING
from .whitening import Basis


class RebasedRun(InnerRun):
    """Solvers see z. Each evaluation and each bound goes to the outer run, which sees x."""

    def __init__(self, outer: Run, basis: Basis, centre: Point) -> None:
        # Free coordinates start at 1, which is also their scale. The others keep their zeros.
        start = centre.x / basis.scales
        start[basis.free] = 1
        bounds = None
        if outer.bounds is not None:
            lower, upper = (side / basis.scales for side in outer.bounds)
            lower[basis.free], upper[basis.free] = -np.inf, np.inf
            bounds = (lower, upper) if np.isfinite([lower, upper]).any() else None
        search = outer.options.line_search
        options = replace(
            outer.options, eps=None, line_search="auto" if search == "exact" else search
        )
        self._coordinates = _Coordinates(outer, basis, centre.x, start)
        super().__init__(outer, self._coordinates, start, options, bounds)
        self.tolerance, self.lower_bound = outer.tolerance, outer.lower_bound
        self.log = SubgradientLog(Counts(), None, start)
        if outer.estimated:  # Differences in x are too coarse for a direction that is weak there.
            risk = self._coordinates.risk
            self._coordinates.differences = Differences(risk, self.dim, self, self._outer_terms)
        self.consider(Point(self, start, _Oracle(self._coordinates, start, centre)))

    def evaluate(self, x: Vector, ray: Ray | None = None, step: float = 0.0) -> Point:
        point = Point(self, x, self._coordinates.at(x))
        self.consider(point)
        return point

    def peek(self, x: Vector) -> float:
        position = self._coordinates.position(self.clip(x))
        return math.inf if position is None else self.outer.peek(position)

    def adopt(self, point: Point) -> None:
        super().adopt(point)
        if isinstance(point.oracle, _Oracle) and point.oracle.point:
            self.outer.adopt(point.oracle.point)

    def prove(self, bound: float) -> None:
        super().prove(bound - ROUNDING / 8 * self._outer_terms())
        self.outer.prove(self.lower_bound)

    def _outer_terms(self) -> float:
        """Return the size of the function's terms in x, whose rounding does not show in z."""
        outer = self.outer
        terms = dot(self._coordinates.basis.widths, np.abs(outer.x))
        return terms + outer._outer_terms() if isinstance(outer, RebasedRun) else terms


class _Coordinates:
    """The outer run's objective as a function of z."""

    exact_argsup = False

    def __init__(self, outer: Run, basis: Basis, centre: Vector, start: Vector) -> None:
        self.outer, self.basis, self.centre, self.start = outer, basis, centre, start
        l2, l1, _ = outer.split
        self.regularizer = Regularizer(l2 * basis.scales**2, l1 * basis.scales)
        self.differences: Differences | None = None

    def split(self, dim: int) -> Split:
        return Split(self.regularizer.l2, self.regularizer.l1, self)

    def position(self, z: Vector) -> Vector | None:
        """Return x, or None if it is beyond a bound that seemed too far away to matter."""
        x, free = self.basis.scales * z, self.basis.free
        x[free] = (self.centre + self.basis.apply(z - self.start))[free]
        bounds = self.outer.bounds
        return x if bounds is None or ((bounds[0] <= x) & (x <= bounds[1])).all() else None

    def at(self, z: Vector) -> SubdifferentialOracle:
        x = self.position(z)
        return _Oracle(self, z, None if x is None else self.outer.evaluate(x))

    def risk(self, z: Vector) -> float:
        x, risk = self.position(z), self.outer.split.risk
        if x is None or risk is None:
            return math.inf if x is None else 0.0
        return float(risk.at(x).value)


class _Oracle:
    def __init__(self, coordinates: _Coordinates, z: Vector, point: Point | None) -> None:
        self._coordinates, self._z, self.point = coordinates, z, point
        self.value = point.value if point else math.inf
        self.error = 0.0

    def subgradient(self) -> Vector:
        return self.argsup(np.zeros_like(self._z))

    def argsup(self, p: Vector) -> Vector:
        coordinates, z, point = self._coordinates, self._z, self.point
        if point is None:
            return np.full(z.size, np.nan)
        if coordinates.differences:
            g, self.error = self._estimate
            return g + coordinates.regularizer.argsup(z, p)
        basis = coordinates.basis
        g = point.argsup(basis.apply(p))
        # x was rounded, so the cut is that of a point beside z.
        miss = (point.x - coordinates.centre - basis.apply(z - coordinates.start))[basis.free]
        self.error = max(self.error, point.error + dot(g[basis.free], miss))
        return basis.apply_transposed(g)

    @cached_property
    def _estimate(self) -> tuple[Vector, float]:
        coordinates, z = self._coordinates, self._z
        assert coordinates.differences is not None
        penalty = coordinates.regularizer.value(z)
        return coordinates.differences.subgradient(z, self.value - penalty)
