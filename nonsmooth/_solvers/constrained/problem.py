"""A constrained problem as sequential quadratic programming sees it, and its value at a point."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._composite.constraints import Constraints
from ..._composite.form import Terms
from ..._core.run import Point, Run
from ..._core.tolerance import ROUNDING
from ...protocols import Vector
from .blocks import Outer, parts_of, stacked, widened
from .forward import forward_slope
from .polyhedron import Polyhedron

# A relative violation of a linear constraint that is not the rounding of a step.
_ASTRAY = 1e-2


class Statement(NamedTuple):
    """How the objective and the levels come apart.

    Attributes
    ----------
    oracles
        Returns the oracles of the objective's terms, given its own.
    opaque
        The weights of those that are known only by their subgradients, by position.
    estimated
        The values of those of them that have no ``jac``, by position.
    fits
        The convex terms of nonlinear maps, by position, in the coordinates of the map's values.
    exact
        The sum of the polyhedral terms of x.
    levels
        Each level's polyhedral sum less its limit, or None if it is known only by subgradients.
    """

    oracles: Callable[[Any], Sequence[Any]]
    opaque: dict[int, float]
    estimated: dict[int, Callable[[Vector], float]]
    fits: dict[int, Terms]
    exact: Terms
    levels: list[Terms | None]


class Problem:
    """Minimize a function, outer sums of nonlinear maps and an outer sum of x, in a polyhedron.

    The function and the constraints that are not linear make up one vector, with the function last.

    Attributes
    ----------
    lower, upper
        The limits of those constraints.
    dim
        The number of variables, with those that the polyhedron adds.
    start, origin
        The points from which the sizes of x are measured.
    lowest, highest
        The range of the values at the centres, feasible or not.
    hasty
        Whether forward differences are still taken.
    edge
        The last iteration in which a value was not finite, and which one.
    """

    def __init__(self, run: Run, statement: Statement) -> None:
        self.run, self.statement = run, statement
        self.constraints: Constraints = run.constraints or Constraints([], np.ones(run.dim))
        self.polyhedron = Polyhedron(run.dim, run.bounds, self.constraints, statement.levels)
        self.dim = self.polyhedron.dim
        self.opaque_levels = [i for i, terms in enumerate(statement.levels) if terms is None]
        limits = [(c.lower, c.upper) for c in self.constraints.nonlinear]
        limits += [([-math.inf], [self.constraints.levels[i].limit]) for i in self.opaque_levels]
        self.lower: Vector = np.concatenate([[], *(lower for lower, _ in limits)])
        self.upper: Vector = np.concatenate([[], *(upper for _, upper in limits)])
        linear = np.r_[statement.exact.linear, np.zeros(self.dim - run.dim)]
        self.exact = Outer(parts_of(statement.exact), linear)
        self.fits = [Outer(parts_of(terms), terms.linear) for terms in statement.fits.values()]
        self.start = self.polyhedron.lifted(run.start)
        self.origin = np.zeros(self.dim)
        self._zeros = np.flatnonzero(statement.exact.l1)
        self.hasty = bool(statement.estimated) and run.options.eps is None
        self.limit_reach(math.inf)
        # A trial point is the best one only if it meets the constraints to rounding.
        run.ctol = 0.0
        self._centre: Point | None = None
        self.edge: tuple[int, str] | None = None
        # From an infeasible start the value may only rise.
        self.lowest, self.highest = math.inf, -math.inf
        tolerance = run.tolerance
        tolerance.changeable = lambda: max(tolerance.highest - self.lowest, tolerance.terms)

    def evaluate(self, x: Vector) -> Sample:
        sample = Sample(self, self.run.evaluate(self.polyhedron.clip(x[: self.run.dim])))
        if not sample.finite and np.isfinite(x).all():
            self.edge = self.run.counts.nit, sample.culprit()
        return sample

    def limit_reach(self, reach: Vector | float) -> None:
        """Tell the constraints how far x varies about the solution, at most."""
        bounds = self.run.bounds
        self.constraints.reach = np.minimum(reach, bounds[1] - bounds[0]) if bounds else reach

    def relax(self) -> None:
        """Let the last centre compete for the best point, if it is within ctol."""
        run = self.run
        run.ctol = run.options.ctol
        if run.fun < math.inf:
            run.adopt(run.best())  # Its violation is measured again.
        if self._centre:
            run.consider(self._centre)

    def magnitudes(self, x: Vector) -> Vector:
        """Return the sizes whose rounding shows in a value. An offset adds only its last digit."""
        return np.maximum(np.abs(x - self.origin), np.abs(x) / 16)

    def visit(self, centre: Sample) -> None:
        self._centre = centre.point
        self.lowest, self.highest = min(self.lowest, centre.value), max(self.highest, centre.value)

    def excess(self, values: Vector) -> Vector:
        """Return how far each constraint's value is beyond its limits."""
        return np.maximum(np.maximum(values - self.upper, self.lower - values), 0.0)

    def snapped(self, x: Vector, d: Vector, *, zeros: bool) -> Vector:
        """Return ``x + d``, exactly on the bounds and the zeros that the last subproblem met."""
        y = x + d
        # An interior point leaves small multipliers on rows that are not quite active.
        within = 1e-8 * np.abs(d).max() + 1e-10 * np.abs(y).max()
        if zeros and (count := self._zeros.size):
            held = np.abs(self.exact.u[-count:]) < self.exact.high[-count:]
            y[self._zeros[held & (np.abs(y[self._zeros]) <= within)]] = 0.0
        self.polyhedron.snap(y, within)
        return y

    def multipliers(self, own: Vector) -> list[Vector]:
        """Sort those of the constraints that are not linear in with the polyhedron's."""
        rows, lifted = self.polyhedron.multipliers()
        count = own.size - len(self.opaque_levels)
        levels = lifted | dict(zip(self.opaque_levels, own[count:], strict=True))
        return self.constraints.by_constraint(rows, [v for _, v in sorted(levels.items())], own)


class Sample:
    """Everything at one point. Derivatives are found on first use.

    Attributes
    ----------
    values
        The constraints that are not linear, and last the part of the objective that is opaque.
    violation
        The largest one of any constraint, relative to its terms.
    astray
        Whether the point is plainly outside the polyhedron, as after a subproblem that has failed.
    """

    def __init__(self, problem: Problem, point: Point) -> None:
        self._problem, self.point, self.value = problem, point, point.value
        statement, constraints = problem.statement, problem.constraints
        self.x = problem.polyhedron.lifted(point.x)
        oracles = statement.oracles(point.oracle)
        self._opaque = [(weight, oracles[i]) for i, weight in statement.opaque.items()]
        self.images = [oracles[i].image for i in statement.fits]
        self._functions = [c.at(point.x) for c in constraints.nonlinear]
        self._levels = [constraints.level_at(i, point.x) for i in problem.opaque_levels]
        last = [*(o.value for o in self._levels), sum(w * o.value for w, o in self._opaque)]
        self.values: Vector = np.concatenate([*(f.values for f in self._functions), last])
        self.finite = math.isfinite(self.value) and bool(np.isfinite(self.values).all())
        known = point.violation
        self.violation = constraints.violation(point.x)[0] if known is None else known
        self.astray = self.violation > _ASTRAY and not problem.polyhedron.holds(point.x, _ASTRAY)
        with np.errstate(invalid="ignore"):
            self.excess = problem.excess(self.values[:-1])

    @cached_property
    def slopes(self) -> Any:
        """A subgradient of each of the values, as the rows of an array or a CSR matrix."""
        problem = self._problem
        problem.run.counts.njev += 1
        g = np.zeros(problem.run.dim)
        for index, (weight, oracle) in zip(problem.statement.opaque, self._opaque, strict=True):
            fun = problem.statement.estimated.get(index) if problem.hasty else None
            slope = forward_slope(problem.run, fun, self.point.x, oracle.value) if fun else None
            g += weight * (oracle.subgradient() if slope is None else slope)
        last = np.array([*(o.subgradient() for o in self._levels), g])
        return widened(stacked([*(f.jacobian() for f in self._functions), last]), problem.dim)

    @cached_property
    def jacobians(self) -> list[Any]:
        return [widened(image.jacobian(), self._problem.dim) for image in self.images]

    @cached_property
    def differentiable(self) -> bool:
        """Whether all values and derivatives are finite."""
        if not self.finite:
            return False
        return all(abs(matrix).max() < 1e150 for matrix in (self.slopes, *self.jacobians))

    @cached_property
    def noise(self) -> Vector:
        """The rounding of each of the values."""
        terms: Vector = np.abs(self.values) + abs(self.slopes) @ self._problem.magnitudes(self.x)
        return ROUNDING * terms

    @property
    def error(self) -> float:
        """How far below its value the cut of the opaque part may lie."""
        return float(sum(w * getattr(o, "error", 0.0) for w, o in self._opaque))

    def culprit(self) -> str:
        """Name what is not finite."""
        constraints = self._problem.constraints
        for constraint, image in zip(constraints.nonlinear, self._functions, strict=True):
            if not np.isfinite(image.values).all():
                kind = "NaN" if np.isnan(image.values).any() else "infinite"
                return f"The value of {constraint.function.name} is {kind}"
        if not math.isfinite(self.value):
            return f"The objective's value is {self.value}"
        if not self.finite:
            return "The term of a constraint term <= limit is NaN or infinite"
        for constraint, image in zip(constraints.nonlinear, self._functions, strict=True):
            if not abs(image.jacobian()).max() < 1e150:
                return f"The Jacobian of {constraint.function.name} is NaN, infinite or huge"
        return "A subgradient or Jacobian is NaN, infinite or huge"
