"""Paths of a smooth linear model with L1 and L2 penalties, on one working set.

A point may take a tenth of a millisecond, far less than the set-up of a run. So this does a run's
books itself, for the points that end well, and leaves the others to `minimize`.
"""

from __future__ import annotations

import math
import time
from itertools import accumulate

import numpy as np
from scipy.optimize import OptimizeResult

from .._composite.dual_form import LinearDualForm
from .._core.options import Options
from .._core.result import History, Phase, Status
from .._core.run import OutOfBudget
from .._kernels.working import whole_slope
from .._solvers.composite.linear.quadratics import COARSE
from .._solvers.composite.linear.working_set import WorkingSet, penalty_table, suits
from ..objectives._term import Term
from ..protocols import Vector
from .first_weight import Family


class SmoothPath:
    def __init__(
        self, family: Family, form: LinearDualForm, start: Vector, options: Options
    ) -> None:
        self._family, self._options, self._factor = family, options, form.factor
        fixed, varied = (term.split(start.size) for term in (family.loss, family.penalty))
        self._penalties = penalty_table(
            fixed.l1 / form.factor, fixed.l2 / form.factor, family.bounds
        )
        self._weighted = [
            (row, constant / form.factor if constant.any() else None, rate / form.factor)
            for row, (constant, rate) in enumerate([(fixed.l1, varied.l1), (fixed.l2, varied.l2)])
            if rate.any()
        ]
        free = fixed.l1 + fixed.l2 + varied.l1 + varied.l2 == 0
        self._free, self._restatement = np.flatnonzero(free), form.restated(free)
        self._floor = form.least if form.least > -math.inf else 0.0
        self._weight, self._evaluations, self._started = math.inf, 0, 0.0
        self.move_to(start)

    @classmethod
    def of(cls, family: Family, start: Vector, options: Options) -> SmoothPath | None:
        """Return None for any other kind of problem."""
        risk, (_, l1, rest) = family.loss.split(start.size).risk, family.penalty.split(start.size)
        form = risk._dual_form() if isinstance(risk, Term) else None
        wanted = options.finish and options.line_search == "auto" and options.convex is not False
        if not (wanted and options.maxiter and isinstance(form, LinearDualForm) and suits(form)):
            return None
        path = cls(family, form, start, options) if rest is None and l1.any() else None
        return None if path is None or np.isfinite(path._penalties[2:, path._free]).any() else path

    def move_to(self, x: Vector) -> None:
        form, z, options = self._restatement.form, self._restatement.inner(x), self._options
        follows = options.maxfev == math.inf  # Compiled steps are counted only afterwards.
        self._solver = WorkingSet(form, z, self._free, options.seed, follows=follows)

    @property
    def x(self) -> Vector:
        return self._restatement.outer(self._solver.fit.whole())

    def solve(self, weight: float) -> OptimizeResult | None:
        """Return None if neither a proof nor a limit ends it. `x` may still be a good start."""
        factor, maxiter, penalties = self._factor, self._options.maxiter, self._penalties
        for row, fixed, varied in self._weighted:
            np.multiply(varied, weight, out=penalties[row])
            if fixed is not None:
                penalties[row] += fixed
        foreseen = max(2 - self._weight / weight, COARSE) if self._weight < math.inf else 1.0
        self._weight, self._evaluations, self._started = weight, 1, time.perf_counter()
        rows, best = [], -math.inf
        try:
            for value, bound in self._solver.solve(
                penalties, self._tolerance, self._spend, foreseen
            ):
                best = max(best, bound)
                rows.append((self._seconds, factor * value, factor * best, self._evaluations))
                if bound > -math.inf and value - best <= min(map(self._tolerance, (value, best))):
                    return self._result(rows, "")
                if len(rows) >= maxiter:
                    raise OutOfBudget(f"Reached maxiter = {maxiter}")
        except OutOfBudget as limit:
            return self._result(rows, f"{limit}; raise it, or pass x as x0 to go on.")
        return None

    @property
    def _seconds(self) -> float:
        return time.perf_counter() - self._started

    def _tolerance(self, value: float) -> float:
        return self._options.tol * min(abs(value), value - self._floor)

    def _spend(self, evaluations: int) -> None:
        if self._evaluations + evaluations > self._options.maxfev:
            raise OutOfBudget(f"Reached maxfev = {self._options.maxfev}")
        if self._seconds >= self._options.maxtime:
            raise OutOfBudget(f"Reached maxtime = {self._options.maxtime:g} s")
        self._evaluations += evaluations

    def _result(
        self, rows: list[tuple[float, float, float, int]], limit: str
    ) -> OptimizeResult | None:
        """``limit`` is the message of a budget that has ended, if one has."""
        (seconds, value, bound, _), factor = rows[-1], self._factor
        if self._restatement.changes_nothing and not limit:
            g, x = self._solver.fit.look(), self._solver.fit.whole()
            jac = whole_slope(g, x, self._penalties, factor)
        else:  # Mapping x back has rounded it.
            there = (self._family.loss + self._weight * self._family.penalty).at(x := self.x)
            jac, value = there.subgradient(), there.value
        tolerance = factor * min(self._tolerance(value / factor), self._tolerance(bound / factor))
        if not (limit or abs(value - bound) <= tolerance):
            return None
        bound, (times, values, bounds, counts) = min(bound, value), zip(*rows, strict=True)
        values = (*(max(each, value) for each in accumulate(values[:-1], min)), value)
        bounds = tuple(min(each, bound) for each in bounds)
        return OptimizeResult(
            x=x.copy() if len(rows) == 1 else x,  # Without a step, the last result may have it.
            fun=value,
            lower_bound=bound,
            gap=value - bound,
            maxcv=0.0,
            nit=len(rows),
            nfev=self._evaluations,
            njev=1,
            ndir=0,
            jac=jac,
            success=not limit,
            status=Status.LIMIT if limit else Status.CONVERGED,
            message=limit
            or f"Certified optimal: gap {value - bound:.2e}, tolerance {tolerance:.2e}.",
            certified=not limit,
            multipliers=[],
            history=History(
                np.array(times),
                np.array(values),
                np.array(bounds),
                np.array(counts, dtype=np.int64),
            ),
            phases=[Phase("newton", len(rows), seconds)],
        )
