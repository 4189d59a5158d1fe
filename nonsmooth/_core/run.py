"""The state of one run: budget, counts, best point and best bound."""

from __future__ import annotations

import math
import time
from collections.abc import Generator
from contextlib import ExitStack
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..protocols import Objective, Ray, Split, Splittable, SubdifferentialOracle, Vector
from .counts import Counts, SubgradientLog
from .options import Options
from .regularizer import Regularizer
from .result import Outcome, Phase
from .tolerance import ROUNDING, Tolerance

# A solver yields once per iteration. The driver ends it when the gap closes or a budget ends.
Solver: TypeAlias = Generator[None, None, Outcome]

# A bound above an attained value by more than this, relatively, is not rounding.
_CONTRADICTION = 1e-9
# Cuts from differences resolve no smaller share of the value.
_ESTIMATED_PRECISION = 32 * ROUNDING


class OutOfBudget(Exception):
    """Raised through a solver when the run may not go on. Its text is the message."""


class Point:
    """An oracle with its ``x``. It reports its subgradients. Nobody may write to its arrays."""

    def __init__(self, run: Run, x: Vector, oracle: SubdifferentialOracle) -> None:
        self.x = x
        self.oracle = oracle
        self.value = float(oracle.value)
        self.violation: float | None = None  # The relative one, once the run has measured it.
        self._log = run.log

    @property
    def error(self) -> float:
        """How far below ``value`` the cut of a returned subgradient may lie."""
        return float(getattr(self.oracle, "error", 0.0))

    def subgradient(self) -> Vector:
        return self._log.note(self.x, self.value, self.oracle.subgradient())

    def argsup(self, p: Vector) -> Vector:
        return self._log.note(self.x, self.value, self.oracle.argsup(p))


class Run:
    """What a solver works with: it evaluates through the run and tells it what it proves.

    Attributes
    ----------
    x, fun
        The best point so far and its value.
    start, start_value
        The first point and its value.
    bounds
        Lower and upper limits of ``x``, or None.
    constraints
        An object whose ``violation(x)`` returns the relative and the absolute one, or None. With
        it, the best point is the best feasible one, or else the least violating one.
    violation, maxcv
        Those two at the best point.
    ctol
        The relative violation that is accepted at present. A solver may ask for less at first.
    bought
        How much lower the best value may be for that violation.
    multipliers
        One array for each constraint, once a solver has estimates.
    starts_anywhere
        Whether the route has no need of a finite value at the start.
    convex
        Whether the objective is declared convex and has not been caught out.
    nonconvex
        Whether a cut has been seen above the function, declared convex or not.
    cleanups
        What to undo when the run ends, however it ends.
    finds_zeros
        Whether the solver sees to exact zeros, so that the driver need not try for them.
    probes_itself
        Whether the solver checks a success against values nearby, so that the driver need not.
    slope_error
        The relative error of subgradients that come from finite differences, and else 0.
    outside
        The iteration in which the function was last found to be infinite or NaN, if any.
    """

    def __init__(
        self,
        objective: Objective,
        x0: Vector,
        options: Options,
        bounds: tuple[Vector, Vector] | None = None,
        constraints: Any = None,
        cleanups: ExitStack | None = None,
    ) -> None:
        self.constraints, self.starts_anywhere = constraints, False
        self.violation = self.maxcv = math.inf if constraints else 0.0
        self.ctol, self.bought = options.ctol, 0.0
        self.multipliers: list[Vector] | None = None
        self.objective = objective
        self.options = options
        self.bounds = bounds
        self.dim = x0.size
        self.x = self.start = x0
        self.start_value = math.inf
        self.fun = math.inf
        self.lower_bound = -math.inf
        declared = bool(getattr(objective, "convex", False))
        self.convex = declared if options.convex is None else options.convex
        self.nonconvex = self.finds_zeros = self.probes_itself = False
        self.slope_error = 0.0
        self.outside: int | None = None
        self.refutation: str | None = None
        self.counts = Counts()
        self.tolerance = Tolerance(options)
        self.log = SubgradientLog(self.counts, self.tolerance, x0)
        self.cleanups = cleanups or ExitStack()
        self.memory: dict[Any, Any] = {}
        self._best: Point | None = None
        self._fresh = True
        self._started = time.perf_counter()
        self._phase_starts: list[tuple[str, int, float]] = []
        self.cleanups.callback(self._release)

    def _release(self) -> None:
        """Let go of solvers, which refer back to the run: such cycles would hold the data."""
        self.tolerance.changeable = self.log.listener = None
        vars(self).clear()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def estimated(self) -> bool:
        """Whether subgradients have come from finite differences, which prove nothing."""
        return self.slope_error > 0

    @cached_property
    def split(self) -> Split:
        """The objective's penalties and risk. Without the ability, all of it is risk."""
        if isinstance(self.objective, Splittable):
            return self.objective.split(self.dim)
        return Split(np.zeros(self.dim), np.zeros(self.dim), self.objective)

    @cached_property
    def regularizer(self) -> Regularizer:
        return Regularizer(self.split.l2, self.split.l1, self.bounds)

    def spend(self, evaluations: int = 1) -> None:
        """Charge the budget before work is done. With 0, only look at the clock."""
        if self.counts.nfev + evaluations > self.options.maxfev:
            raise OutOfBudget(f"Reached maxfev = {self.options.maxfev}")
        # However short the time, the start is evaluated: a result needs a value.
        if self.counts.nfev and self.seconds >= self.options.maxtime:
            raise OutOfBudget(f"Reached maxtime = {self.options.maxtime:g} s")
        self.counts.nfev += evaluations

    def note_estimate(self, slope_error: float) -> None:
        """Note that subgradients are only estimates, with this relative error."""
        self.slope_error = max(slope_error, self.slope_error / 2, ROUNDING)
        self.convex, self.lower_bound = False, -math.inf
        self.tolerance.precision = _ESTIMATED_PRECISION

    def evaluate(self, x: Vector, ray: Ray | None = None, step: float = 0.0) -> Point:
        """Evaluate at ``x``, which is ``step`` along ``ray`` if one is given."""
        self.spend()
        point = Point(self, x, self.objective.at(x) if ray is None else ray.at(step, x))
        if not math.isfinite(point.value):
            self.outside = self.counts.nit
        else:
            self.tolerance.highest = max(self.tolerance.highest, point.value)
            self.log.note_value(x, point.value, self.fun)
        self.consider(point, fresh=ray is None)
        return point

    def clip(self, x: Vector) -> Vector:
        return np.clip(x, *self.bounds) if self.bounds else x

    def peek(self, x: Vector) -> float:
        """Return the value at ``x`` within the bounds. It does not compete for the best point."""
        self.spend()
        return float(self.objective.at(self.clip(x)).value)

    def consider(self, point: Point, *, fresh: bool = True) -> None:
        first = self._best is None and self._fresh
        if first:
            self.start_value = point.value
        violation = self._violation(point.x, point.value)
        point.violation = violation[0]
        unpriced = self.bought and violation[1]  # Only the solver knows what a violation buys.
        if first or (not unpriced and self._improves(point.value, violation[0])):
            self.x, self.fun, self._best, self._fresh = point.x, point.value, point, fresh
            self.violation, self.maxcv, self.bought = *violation, 0.0
            self._check_bound()

    @property
    def feasible(self) -> bool:
        return self.violation <= self.ctol

    def _violation(self, x: Vector, value: float) -> tuple[float, float]:
        if self.constraints is None:
            return 0.0, 0.0
        relative, absolute = self.constraints.violation(x)
        return self._counted(relative, absolute, value), absolute

    def _counted(self, violation: float, maxcv: float, value: float) -> float:
        """A violation that buys a value clearly below the bound is too large, however small."""
        margin = self.options.tol / 2 * abs(self.lower_bound) + self.tolerance.zero(value)
        bought = maxcv > 0 and value < self.lower_bound - margin
        return violation + math.nextafter(self.options.ctol, 1.0) if bought else violation

    def _improves(self, value: float, violation: float, also_below: float = -math.inf) -> bool:
        if not -math.inf < value < math.inf:
            return False
        if self.feasible and violation <= self.ctol:
            return not value >= max(self.fun + self.bought, also_below)
        return violation < self.violation or not self.fun < math.inf

    def prefer(self, x: Vector) -> None:
        """Evaluate at ``x``, and let it win a tie with the best point, up to rounding."""
        point = self.evaluate(x)
        tied = abs(point.value - self.fun) <= ROUNDING * abs(self.fun)
        if tied and self._violation(x, point.value)[0] <= self.ctol:
            self.adopt(point)

    def adopt(self, point: Point) -> None:
        """Take ``point`` for the best one, whatever its value."""
        self.x, self.fun, self._best, self._fresh = point.x, point.value, point, True
        self.violation, self.maxcv = self._violation(point.x, point.value)
        self.bought = 0.0

    def record(
        self, x: Vector, value: float, also_below: float = -math.inf, bought: float = 0.0
    ) -> float:
        """Record a point whose value the solver has found by other means. Return its violation.

        It also takes the place of a better one, if its value is ``also_below`` that.
        """
        violation = self._violation(x, value)
        if self._improves(value + bought, violation[0], also_below):
            self.x, self.fun, self._best, self._fresh = x, value, None, False
            self.violation, self.maxcv, self.bought = *violation, bought
        return violation[0]

    def best(self) -> Point:
        """Return the best point, evaluated afresh if its value came from cached products."""
        if self._best is None or not self._fresh:
            self._best = Point(self, self.x, self.objective.at(self.x))
            self.fun, self._fresh = self._best.value, True
        return self._best

    def prove(self, bound: float) -> None:
        """Record a lower bound on the optimum. It counts only while the run is convex."""
        if self.convex and self.lower_bound < bound < math.inf:
            self.lower_bound = float(bound)
            self._check_bound()

    def refute(self, reason: str) -> None:
        """Drop all bounds: a cut was seen above the function."""
        self.nonconvex = True
        if self.convex:
            self.convex, self.lower_bound, self.refutation = False, -math.inf, reason

    def _check_bound(self) -> None:
        if self.maxcv:
            if self.violation <= self.options.ctol:
                self.violation = self._counted(self.violation, self.maxcv, self.fun)
        elif self.contradicted() and self.best() and self.contradicted():
            self.refute(f"the bound {self.lower_bound:.6g} passed the value {self.fun:.6g}")

    def contradicted(self, noise: float = 0.0) -> bool:
        """Tell whether the bound is above the value, by more than rounding and this ``noise``."""
        slack = _CONTRADICTION * abs(self.fun) + self.tolerance.noise(self.fun) + self.bought
        return self.lower_bound - self.fun > slack + noise

    @property
    def stated_bound(self) -> float:
        """The bound that users see. What the value may lack of the optimum is taken off it.

        So the gap shows how far the two are apart, on whichever side.
        """
        if not (self.feasible and math.isfinite(self.fun)):
            return self.lower_bound
        return min(self.lower_bound, 2 * self.fun - self.lower_bound) - self.bought

    @property
    def gap(self) -> float:
        feasible = self.feasible and math.isfinite(self.fun)
        return self.fun - self.stated_bound if feasible else math.inf

    @property
    def gap_tolerance(self) -> float:
        limit = self.options.tol * min(abs(self.fun), abs(self.stated_bound))
        return min(limit, self.tolerance.relative(self.fun))

    @property
    def certified(self) -> bool:
        """Whether the gap is closed. A value from cached products is found afresh to be sure."""
        if not self._closed():
            return False
        self.best()
        return self._closed()

    def _closed(self) -> bool:
        if self.gap == math.inf:
            return False
        if self.tolerance.both_zero(self.fun, self.stated_bound):
            return True
        # The first test spares the second, which may take a pass over the rows.
        return self.gap <= self.options.tol * abs(self.fun) and self.gap <= self.gap_tolerance

    def begin(self, method: str) -> None:
        """Start a phase: the iterations from here on belong to ``method``."""
        if not self._phase_starts:
            self._phase_starts.append((method, self.counts.nit, 0.0))
        elif self._phase_starts[-1][0] != method:
            self._phase_starts.append((method, self.counts.nit, self.seconds))

    def phases(self) -> list[Phase]:
        ends = [*self._phase_starts[1:], ("", self.counts.nit, self.seconds)]
        return [
            Phase(method, end[1] - nit, end[2] - seconds)
            for (method, nit, seconds), end in zip(self._phase_starts, ends, strict=False)
        ]


class InnerRun(Run):
    """A run on a restated problem, within the budget, the clock and the phases of ``outer``."""

    def __init__(
        self,
        outer: Run,
        objective: Objective,
        x0: Vector,
        options: Options,
        bounds: tuple[Vector, Vector] | None = None,
    ) -> None:
        super().__init__(objective, x0, options, bounds, cleanups=outer.cleanups)
        self.outer, self.counts = outer, outer.counts
        self.convex, self.nonconvex, self.slope_error = (
            outer.convex,
            outer.nonconvex,
            outer.slope_error,
        )
        self.refutation = outer.refutation
        self._started, self._phase_starts = outer._started, outer._phase_starts

    def refute(self, reason: str) -> None:
        super().refute(reason)
        self.outer.refute(reason)


def advance(solver: Solver) -> Outcome | None:
    """Run one iteration, and return the outcome if the solver ends."""
    try:
        next(solver)
    except StopIteration as end:
        outcome: Outcome = end.value
        return outcome
    return None
