"""Runs a method for linear models on their restatement, and judges it on the original."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from ...._composite.contract import DualForm, Restatement
from ...._core.endings import CERTIFIED
from ...._core.result import Outcome
from ...._core.run import InnerRun, Point, Run, Solver, advance
from ...._core.tolerance import ROUNDING
from ....protocols import Objective, Vector
from .problem import FAR_START, LinearProblem

# Restatements that are tried. Each moves the origin, or relaxes the clipping.
_ROUNDS = 10
# The share of the tolerance that a restated problem may use. The rest is for mapping back.
_SHARE = 0.25


class _RestatedRun(InnerRun):
    """Its points go to the outer run at once. So do its bounds, unless they need the end."""

    def __init__(self, outer: Run, restatement: Restatement, natural: float, plain: bool) -> None:
        """``natural`` is the outer value at 0. A ``plain`` restatement changes nothing."""
        options = replace(outer.options, tol=outer.options.tol * (1.0 if plain else _SHARE))
        super().__init__(outer, outer.objective, restatement.inner(outer.x), options)
        self.split, self._restatement = outer.split, restatement
        self._natural, self.plain = natural, plain
        self._offset = restatement.form.factor * restatement.constant
        self._defers = restatement.clipped or outer.bounds is not None
        self.problem = LinearProblem(self, restatement.form, clipped=restatement.clipped)
        self.problem.start(*((outer.fun, natural) if plain else self.problem.values_at_starts()))
        if outer.bounds is None:
            self.problem.inform(outer.tolerance, natural)

    @property
    def drifted(self) -> bool:
        """Whether only the drift of cached scores can have kept the outer gap open."""
        return self.plain and self.certified

    def conclude(self, outcome: Outcome) -> bool:
        """Give the outer run what had to wait for the end, and tell whether it is done."""
        outer = self.outer
        outer.finds_zeros = self.finds_zeros
        if self._defers:
            self.problem.inform(outer.tolerance, self._natural)
            # With outliers, the whole value is too coarse to tell the best point.
            outer.adopt(outer.evaluate(self._restatement.outer(self.x)))
            outer.prove(self.problem.unclipped_bound)
            if outcome is CERTIFIED:  # The fit is right, so the outliers may count now.
                outer.tolerance.changeable = lambda: math.inf
        return outer.certified or outcome.slope is not None

    def record(
        self, x: Vector, value: float, also_below: float = -math.inf, bought: float = 0.0
    ) -> float:
        if value < max(self.fun, also_below):
            self.x, self.fun = x, value
            if self.is_feasible(point := self._restatement.outer(x)):
                self.outer.record(point, value + self._offset)
        return 0.0

    def is_feasible(self, x: Vector) -> bool:
        bounds = self.outer.bounds
        return bounds is None or bool(((bounds[0] <= x) & (x <= bounds[1])).all())

    def prove(self, bound: float) -> None:
        if self.convex and self.lower_bound < bound < math.inf:
            self.lower_bound = float(bound)
            if not self._defers:
                self.outer.prove(bound)

    @property
    def certified(self) -> bool:
        return self._closed()


class _Known:
    """An oracle whose value and subgradient a solver has found afresh."""

    error = 0.0

    def __init__(self, objective: Objective, x: Vector, value: float, g: Vector) -> None:
        self._objective, self._x, self.value, self._g = objective, x, value, g

    def subgradient(self) -> Vector:
        return self._g.copy()

    def argsup(self, p: Vector) -> Vector:
        return self._objective.at(self._x).argsup(p)


def offer(run: Run, x: Vector, value: float, subgradient: Vector) -> None:
    """Hand over a recorded point so that the result needs no more passes over the data."""
    if not (isinstance(run, _RestatedRun) and run.plain and run.outer.bounds is None):
        return
    if value <= run.fun + ROUNDING * abs(run.fun):
        outer = run.outer
        outer.adopt(Point(outer, x, _Known(outer.objective, x, value, subgradient)))


def solve_restated(
    run: Run, form: DualForm, method: Callable[[LinearProblem], Solver]
) -> Generator[None, None, Outcome | None]:
    """Bounds are left out. The outcome is None if the solution turns out to be beyond them."""
    l2, l1, _ = run.split
    restatement = form.restated(((l2 == 0) & (l1 == 0)).reshape(-1, form.sizes.K).all(axis=1))
    natural = form.factor * form.risk(np.zeros(run.dim)) if run.start.any() else run.start_value
    if run.start_value > FAR_START * abs(natural) and run.counts.nit and run.bounds is None:
        # x may still be huge in a direction that the loss ignores, and its value then rounding.
        run.adopt(run.evaluate(np.zeros(run.dim)))
    for attempt in range(_ROUNDS):
        plain = restatement.changes_nothing and not attempt
        inner = _RestatedRun(run, restatement, natural, plain)
        outcome = yield from _until_certified(inner, method(inner.problem))
        if not inner.is_feasible(restatement.outer(inner.x)):
            return None
        if not restatement.holds_at(inner.x):
            restatement.relax_clipping()
        elif inner.conclude(outcome) or not (restatement.move_origin(inner.x) or inner.drifted):
            break
    return outcome


def _until_certified(run: Run, solver: Solver) -> Solver:
    with closing(solver):
        while not run.certified:
            if outcome := advance(solver):
                return CERTIFIED if run.certified else outcome
            yield
    return CERTIFIED
