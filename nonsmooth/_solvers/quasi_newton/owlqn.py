"""OWL-QN (Andrew and Gao, 2007) for an L1 term plus a smooth one, and the paper's OWL-QN*."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._core.endings import NO_SUBGRADIENT, stalled, unbounded
from ..._core.regularizer import Separable
from ..._core.run import Point, Run, Solver
from ..._core.stall import Stall
from ..._core.stationarity import at_zero, judge
from ..._core.tolerance import ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..composite.problem import LinearProblem, dual_form
from ..linesearch.line import first_length
from ..linesearch.wolfe import DECREASE
from .direction import descent_direction
from .metric import LimitedBFGS
from .minorant import Minorant

# Defaults of Algorithm 2's epsilon and k_max in OWL-QN*.
_DIRECTION_TOL = 0.5
_DIRECTION_MAXITER = 30
_BACKTRACKS = 60
# A full step that gains this share of what its slope promises is too short, and is stretched.
_STRAIGHT = 0.9
_HUGE = 1e30
# Iterations with no smaller gradient and a gain within tolerance, after which the run has stalled.
_PATIENCE = 100
# A duality gap costs about as much as an iteration, so it is found only this often.
_PROOF_INTERVAL = 5


def lacks(run: Run) -> str | None:
    risk = run.split.risk
    if getattr(risk, "smooth", None) is False:
        return "needs a smooth function beside the L1 and L2 terms, and this one has kinks"
    if run.options.line_search != "auto":
        return "takes no line_search, as it backtracks along a path that bends at zeros"
    return None


class _Subdifferential:
    """The objective's oracle at x, from the smooth part's gradient."""

    value = math.nan

    def __init__(self, x: Vector, gradient: Vector, l1: Vector) -> None:
        self._x, self._gradient, self._l1 = x, gradient, l1

    def subgradient(self) -> Vector:
        """Return the shortest one, which Andrew and Gao call the pseudo-gradient."""
        gradient, l1 = self._gradient, self._l1
        return gradient + np.where(self._x, l1 * np.sign(self._x), np.clip(-gradient, -l1, l1))

    def argsup(self, p: Vector) -> Vector:
        return self._gradient + self._l1 * np.sign(np.where(self._x, self._x, p))


def owlqn(run: Run, first_subgradient: Callable[[Point, Vector], Vector] | None = None) -> Solver:
    """``first_subgradient`` replaces the pseudo-gradient, for the paper's experiments."""
    run.begin("owlqn")
    options, (l2, l1, _) = run.options, run.split
    form = dual_form(run)
    problem = LinearProblem(run, form) if form else None
    if problem:
        problem.inform(run.tolerance, problem.values_at_starts()[1])
    minorant, separable = Minorant(run), Separable(run)
    metric = LimitedBFGS(run.dim, options.maxcor)
    point = run.best()
    gradient = _smooth_gradient(point, l1)
    widths, fresh = np.abs(gradient), True
    stall = Stall()

    while True:
        x, length = point.x, math.sqrt(dot(gradient, gradient))
        if not math.isfinite(length):
            return NO_SUBGRADIENT
        oracle = _Subdifferential(x, gradient, l1)
        pseudo = oracle.subgradient()
        length = math.sqrt(dot(pseudo, pseudo))
        notable = run.tolerance.progress(point.value, options.tol)
        stuck = not length or stall.update(length, value=point.value, notable=notable) >= _PATIENCE
        g = first_subgradient(point, pseudo) if first_subgradient else pseudo
        if fresh and length:
            metric.reset(first_length(x) / length)
        if options.direction == "bundle":
            epsilon = _DIRECTION_TOL if options.direction_tol is None else options.direction_tol
            k_max = options.direction_maxiter or _DIRECTION_MAXITER
            p = descent_direction(run, oracle, g, metric, epsilon, k_max).p
            g = pseudo
            # A zero may only leave towards the side where the function falls.
            p = np.where((x == 0) & (p * g >= 0) & (l1 > 0), 0.0, p)
        else:
            p = -metric.apply(g)
            p[(p * g >= 0) & (l1 > 0)] = 0
        new = None if stuck else _search(run, point, g, p, l1)

        if problem is None:
            minorant.add(point, pseudo)
        elif new is None or run.counts.nit % _PROOF_INTERVAL == 0:
            problem.prove(problem.form.point(x).duals, x)
        verdict = None
        slow = new is None or point.value - new.value <= run.tolerance.allowed(point.value)
        if slow and not (problem.provable if problem else minorant.proves):
            verdict = judge(run, separable, x, point.value, gradient - l2 * x, 0.0, widths)
            verdict = verdict if new else at_zero(run, verdict, point.value)
            if verdict.decisive or (verdict.passed and new is None):
                return verdict.converged()
        if new is None:
            if fresh or stuck:
                return stalled("no step descends", verdict, "Try method='auto'")
            fresh = True
            continue
        s = new.x - x
        if new.value == -math.inf or dot(s, s) >= (_HUGE * first_length(x)) ** 2:
            return unbounded(proven=False)
        previous, gradient = gradient, _smooth_gradient(new, l1)
        y = gradient - previous
        # Coordinates that stay at zero are not part of the smooth problem that is being solved.
        y[s == 0] = 0
        if 0 < dot(s, y) < math.inf:
            metric.update(s, y)
        point, fresh = new, False
        yield


def _smooth_gradient(point: Point, l1: Vector) -> Vector:
    # With p = 0 the L1 term's argsup is 0 at its kinks, like the sign here.
    return point.argsup(np.zeros_like(l1)) - l1 * np.sign(point.x)


def _search(run: Run, point: Point, g: Vector, p: Vector, l1: Vector) -> Point | None:
    """Backtrack along ``x + step * p``, with each coordinate stopping at its orthant's edge."""
    x = point.x
    orthant = np.sign(np.where(x, x, -g)) * (l1 > 0)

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
    while new and 1 <= step < _HUGE**2 and new.value - point.value < _STRAIGHT * promised:
        step *= 4
        farther, promised = attempt(step)
        if not (farther and farther.value < new.value):
            break
        new = farther
    return new
