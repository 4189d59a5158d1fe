"""OWL-QN for an L1 term plus a smooth one, and the subBFGS paper's OWL-QN*.

Andrew and Gao, "Scalable training of L1-regularized log-linear models" (ICML 2007).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._core.endings import NO_SUBGRADIENT, stalled, unbounded
from ..._core.regularizer import l1_slope
from ..._core.result import Outcome
from ..._core.run import Point, Run, Solver
from ..._core.stall import Stall
from ..._core.stationarity import Verdict, at_zero, judge
from ..._core.tolerance import HUGE, ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..composite.linear.problem import LinearProblem
from ..composite.linear.warm import dual_form
from ..linesearch.line import first_length
from ..linesearch.wolfe import CURVATURE, DECREASE
from .direction import descent_direction
from .metric import LimitedBFGS
from .minorant import Minorant

# Defaults of Algorithm 2's epsilon and k_max in OWL-QN*.
_DIRECTION_TOL = 0.5
_DIRECTION_MAXITER = 30
_BACKTRACKS = 60
# Iterations with no smaller gradient and a gain within tolerance, after which the run has stalled.
_PATIENCE = 100
# A duality gap costs about as much as an iteration, so it is found only this often.
_PROOF_INTERVAL = 5


def owlqn(run: Run, first_subgradient: Callable[[Point, Vector], Vector] | None = None) -> Solver:
    """``first_subgradient`` replaces the pseudo-gradient, for the paper's experiments."""
    run.begin("owlqn")
    at = _Iterate(run.best(), run.split.l1)
    metric, stopping = _Metric(run), _Stopping(run, at)

    while math.isfinite(dot(at.gradient, at.gradient)):
        g = first_subgradient(at.point, at.pseudo_gradient) if first_subgradient else None
        p, g = metric.direction(at, at.pseudo_gradient if g is None else g)
        new = None if stopping.has_stalled(at) else _search(run, at.point, g, p)
        if outcome := stopping.test(at, new, may_restart=not metric.initial):
            return outcome
        if new is None:
            metric.initial = True
            continue
        previous, at = at, _Iterate(new, run.split.l1)
        metric.update(at.point.x - previous.point.x, at.gradient - previous.gradient)
        yield
    return NO_SUBGRADIENT


class _Iterate:
    """A point with the ``gradient`` of the smooth part, which gives the whole subdifferential."""

    def __init__(self, point: Point, l1: Vector) -> None:
        self.point, self.value, self._l1, x = point, point.value, l1, point.x
        # With p = 0 the L1 term's argsup is 0 at its kinks, like the sign here.
        self.gradient = g = point.argsup(np.zeros_like(l1)) - l1 * np.sign(x)
        self.pseudo_gradient: Vector = g + np.where(x, l1 * np.sign(x), np.clip(-g, -l1, l1))
        self.length = math.sqrt(dot(self.pseudo_gradient, self.pseudo_gradient))

    def subgradient(self) -> Vector:
        return self.pseudo_gradient

    def argsup(self, p: Vector) -> Vector:
        return self.gradient + l1_slope(self._l1, self.point.x, p)


class _Metric:
    """Limited-memory BFGS on the smooth part, whose directions keep to an orthant."""

    def __init__(self, run: Run) -> None:
        self._run, self._B = run, LimitedBFGS(run.dim, run.options.maxcor)
        self.initial = True

    def direction(self, at: _Iterate, g: Vector) -> tuple[Vector, Vector]:
        """Return the direction, and the subgradient that picks the orthant."""
        run, options, x = self._run, self._run.options, at.point.x
        if self.initial and at.length:
            self._B.reset(first_length(x) / at.length)
        if options.direction == "orthant":
            p = -self._B.apply(g)
            return np.where((p * g >= 0) & (run.split.l1 > 0), 0.0, p), g
        epsilon = _DIRECTION_TOL if options.direction_tol is None else options.direction_tol
        k_max = options.direction_maxiter or _DIRECTION_MAXITER
        p, g = descent_direction(run, at, g, self._B, epsilon, k_max).p, at.pseudo_gradient
        # A zero may only leave towards the side where the function falls.
        return np.where((x == 0) & (p * g >= 0) & (run.split.l1 > 0), 0.0, p), g

    def update(self, s: Vector, y: Vector) -> None:
        # Coordinates that stay at zero are not part of the smooth problem that is being solved.
        y[s == 0] = 0
        if 0 < dot(s, y) < math.inf:
            self._B.update(s, y)
        self.initial = False


class _Stopping:
    """By the duality gap for a linear model, and otherwise by a minorant or by stationarity."""

    def __init__(self, run: Run, start: _Iterate) -> None:
        self._run, self._widths = run, np.abs(start.gradient)
        self._minorant, self._stall, self._stalled = Minorant(run), Stall(), False
        self._problem = LinearProblem(run, form) if (form := dual_form(run)) else None
        if self._problem:
            self._problem.inform(run.tolerance, self._problem.values_at_starts()[1])

    def has_stalled(self, at: _Iterate) -> bool:
        notable = self._run.tolerance.progress(at.value, self._run.options.tol)
        waited = self._stall.update(at.length, value=at.value, notable=notable)
        self._stalled = not at.length or waited >= _PATIENCE
        return self._stalled

    def test(self, at: _Iterate, new: Point | None, *, may_restart: bool) -> Outcome | None:
        """Return an outcome if the run should end, given the ``new`` point, if a step was found."""
        verdict = None if self._prove(at, last=new is None) else self._judge(at, new)
        if verdict and (verdict.decisive or (verdict.passed and new is None)):
            return verdict.converged()
        if new is None:
            ends = self._stalled or not may_restart
            return stalled("no step descends", verdict, "Try method='auto'") if ends else None
        s = new.x - at.point.x
        endless = new.value == -math.inf or dot(s, s) >= (HUGE * first_length(at.point.x)) ** 2
        return unbounded(proven=False) if endless else None

    def _prove(self, at: _Iterate, *, last: bool) -> bool:
        """Raise the bound, and tell whether the run gets one."""
        problem, x = self._problem, at.point.x
        if problem is None:
            self._minorant.add(at.point, at.pseudo_gradient)
            return self._minorant.proves
        if last or self._run.counts.nit % _PROOF_INTERVAL == 0:
            problem.prove(problem.form.point(x).duals, x)
        return problem.provable

    def _judge(self, at: _Iterate, new: Point | None) -> Verdict | None:
        run, x = self._run, at.point.x
        if new and at.value - new.value > run.tolerance.allowed(at.value):
            return None
        slope = at.gradient - run.split.l2 * x
        verdict = judge(run, run.regularizer, x, at.value, slope, 0.0, self._widths)
        return verdict if new else at_zero(run, verdict, at.value)


def _search(run: Run, point: Point, g: Vector, p: Vector) -> Point | None:
    """Backtrack along ``x + step * p``, with each coordinate stopping at its orthant's edge."""
    x = point.x
    orthant = np.sign(np.where(x, x, -g)) * (run.split.l1 > 0)

    def attempt(step: float) -> tuple[Point | None, float]:
        trial = x + step * p
        trial[trial * orthant < 0] = 0
        promised = dot(g, trial - x)
        if not promised < 0:
            return None, promised
        new = run.evaluate(trial)
        # Near the end the value is flat up to rounding, but a proof still needs the steps.
        limit = point.value + DECREASE * promised + ROUNDING * abs(point.value)
        return (new if new.value <= limit else None), promised

    step = 1.0
    for _ in range(_BACKTRACKS):
        new, promised = attempt(step)
        if new:
            break
        step /= 2
    # A full step that gains nearly all that its slope promises is too short.
    while new and 1 <= step < HUGE**2 and new.value - point.value < CURVATURE * promised:
        step *= 4
        farther, promised = attempt(step)
        if not (farther and farther.value < new.value):
            break
        new = farther
    return new
