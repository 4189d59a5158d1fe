"""The state of one run: budget, counts, best point and best bound."""

from __future__ import annotations

import math
import time
from collections.abc import Generator
from contextlib import ExitStack
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ._options import Options
from ._result import Outcome, Phase
from .protocols import Objective, Ray, Split, Splittable, SubdifferentialOracle, Vector

# A solver yields once per iteration. The driver ends it when the gap closes or a budget ends.
Solver: TypeAlias = Generator[None, None, Outcome]

# A bound above an attained value by more than this, relatively, is not rounding.
_CONTRADICTION = 1e-9
_TIE = 1e-15


class OutOfBudget(Exception):
    """Raised through a solver when the run may not go on. Its text is the message."""


class Point:
    """An oracle with its ``x``. It counts subgradients. Nobody may write to its arrays."""

    def __init__(self, run: Run, x: Vector, oracle: SubdifferentialOracle) -> None:
        self.x = x
        self.oracle = oracle
        self.value = float(oracle.value)
        self._counts = run.counts

    @property
    def error(self) -> float:
        """How far below ``value`` the cut of a returned subgradient may lie."""
        return float(getattr(self.oracle, "error", 0.0))

    def subgradient(self) -> Vector:
        self._counts.njev += 1
        return self.oracle.subgradient()

    def argsup(self, p: Vector) -> Vector:
        self._counts.njev += 1
        return self.oracle.argsup(p)


class Counts:
    """Iterations, values, subgradients and direction-finding iterations so far."""

    def __init__(self) -> None:
        self.nit = self.nfev = self.njev = self.ndir = 0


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
    convex
        Whether the objective is declared convex and has not been caught out.
    bent
        Whether a cut has been seen above the function, declared convex or not.
    cleanups
        What to undo when the run ends, however it ends.
    finds_zeros
        Whether the solver sees to exact zeros, so that the driver need not try for them.
    estimated
        Whether subgradients have come from finite differences, which prove nothing.
    """

    def __init__(
        self,
        objective: Objective,
        x0: Vector,
        options: Options,
        bounds: tuple[Vector, Vector] | None = None,
    ) -> None:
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
        self.estimated = self.bent = self.finds_zeros = False
        self.refutation: str | None = None
        self.counts = Counts()
        self.cleanups = ExitStack()
        self._best: Point | None = None
        self._settled = True
        self._started = time.perf_counter()
        self._phase_starts: list[tuple[str, int, float]] = []

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @cached_property
    def split(self) -> Split:
        """The objective's penalties and risk. Without the ability, all of it is risk."""
        if isinstance(self.objective, Splittable):
            return self.objective.split(self.dim)
        return Split(np.zeros(self.dim), np.zeros(self.dim), self.objective)

    def spend(self, evaluations: int = 1) -> None:
        """Charge the budget before work is done. With 0, only look at the clock."""
        if self.counts.nfev + evaluations > self.options.maxfev:
            raise OutOfBudget(f"Reached maxfev = {self.options.maxfev}")
        # However short the time, the start is evaluated: a result needs a value.
        if self.counts.nfev and self.seconds >= self.options.maxtime:
            raise OutOfBudget(f"Reached maxtime = {self.options.maxtime:g} s")
        self.counts.nfev += evaluations

    def spend_on_difference(self) -> None:
        self.estimated, self.convex, self.lower_bound = True, False, -math.inf
        self.spend()

    def evaluate(self, x: Vector, ray: Ray | None = None, step: float = 0.0) -> Point:
        """Evaluate at ``x``, which is ``step`` along ``ray`` if one is given."""
        self.spend()
        point = Point(self, x, self.objective.at(x) if ray is None else ray.at(step, x))
        first = self._best is None and self._settled
        if first:
            self.start_value = point.value
        if first or -math.inf < point.value < self.fun:
            self.x, self.fun, self._best, self._settled = x, point.value, point, ray is None
            self._check_bound()
        return point

    def prefer(self, x: Vector) -> None:
        """Evaluate at ``x``, and let it win a tie with the best point, up to rounding."""
        point = self.evaluate(x)
        if abs(point.value - self.fun) <= _TIE * abs(self.fun):
            self.x, self.fun, self._best, self._settled = x, point.value, point, True

    def offer(self, x: Vector, value: float) -> None:
        """Record a point whose whole objective value the solver has found by other means."""
        if value < self.fun:
            self.x, self.fun, self._best, self._settled = x, value, None, False
            self._check_bound()

    def best(self) -> Point:
        """Return the best point, evaluated afresh if its value came from cached products."""
        if self._best is None or not self._settled:
            self._best = Point(self, self.x, self.objective.at(self.x))
            self.fun, self._settled = self._best.value, True
        return self._best

    def prove(self, bound: float) -> None:
        """Record a lower bound on the optimum. It counts only while the run is convex."""
        if self.convex and self.lower_bound < bound < math.inf:
            self.lower_bound = float(bound)
            self._check_bound()

    def refute(self, reason: str) -> None:
        """Drop all bounds: a cut was seen above the function."""
        self.bent = True
        if self.convex:
            self.convex, self.lower_bound, self.refutation = False, -math.inf, reason

    def _check_bound(self) -> None:
        excess = self.lower_bound - self.fun
        if excess > _CONTRADICTION * abs(self.fun) + self.options.atol:
            self.refute(f"the bound {self.lower_bound:.6g} passed the value {self.fun:.6g}")

    @property
    def gap(self) -> float:
        return max(self.fun - self.lower_bound, 0.0) if math.isfinite(self.fun) else math.inf

    @property
    def gap_tolerance(self) -> float:
        return self.options.tol * min(abs(self.fun), abs(self.lower_bound))

    @property
    def certified(self) -> bool:
        if self.gap == math.inf:
            return False
        at_zero = max(abs(self.fun), abs(self.lower_bound)) <= self.options.atol
        return at_zero or self.gap <= self.gap_tolerance

    def begin(self, method: str) -> None:
        """Start a phase: the iterations from here on belong to ``method``."""
        start = self.seconds if self._phase_starts else 0.0
        self._phase_starts.append((method, self.counts.nit, start))

    def phases(self) -> list[Phase]:
        ends = [*self._phase_starts[1:], ("", self.counts.nit, self.seconds)]
        return [
            Phase(method, end[1] - nit, end[2] - seconds)
            for (method, nit, seconds), end in zip(self._phase_starts, ends, strict=False)
        ]
