"""Algorithm 1: subBFGS, subLBFGS and subGD, which differ only in their metric."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..._core.endings import CERTIFIED, NO_SUBGRADIENT, stalled, unbounded
from ..._core.regularizer import Separable
from ..._core.result import Outcome, Status
from ..._core.run import LONG, Point, Run, Solver
from ..._core.stall import Stall
from ..._core.stationarity import judge
from ..._core.tolerance import ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..bundle.certificate import provable
from ..bundle.cuts import CUT_SLACK, Cut
from .direction import Direction, descent_direction
from .face import Face
from .metric import DENSE_LIMIT, Identity, Metric
from .minorant import Minorant
from .sampling import Neighbourhood
from .stepper import Stepper

# Defaults of the paper's epsilon (relative here), k_max and h. Steps that do not land on
# kinks get no h: there the metric must shrink without limit to learn them.
_DIRECTION_TOL = 0.1
_DIRECTION_MAXITER = 500
_MIN_CURVATURE = 1e-8
# A first step that ends on a nearby kink says little of the scale, so B0 keeps this share.
_LEAST_SCALE = 1e-2
# A direction that took more iterations than this runs along several kinks. Then y holds their
# jumps, which the model has exactly, and would spoil the metric.
_CROWDED = 2
# On a long x the bound costs a good part of an iteration, so it is raised only this often.
_LONG_BOUND_INTERVAL = 10


class Pace(NamedTuple):
    """A run has stalled when ``window`` iterations gain less than ``gain``, relatively.

    It also gives way once `Stepper.kinks` passes ``kinks``, or after ``limit`` iterations.
    """

    window: int
    gain: float
    kinks: float = math.inf
    limit: float = math.inf


def lacks(run: Run) -> str | None:
    return None


def dense_lacks(run: Run) -> str | None:
    if run.dim <= DENSE_LIMIT:
        return None
    return (
        f"keeps a dense matrix, which for {run.dim} variables takes {8e-9 * run.dim**2:.1f} GB "
        f"(the limit is {DENSE_LIMIT} variables); use 'sublbfgs'"
    )


def subbfgs(run: Run, metric: Metric, pace: Pace, trail: deque[Cut] | None = None) -> Solver:
    """Go on from the best point, leaving cuts on the ``trail``.

    It reports convergence only where the test is decisive, and leaves doubt to the caller.
    """
    options = run.options
    point = run.best()
    trail = deque(maxlen=0) if trail is None else trail
    stepper = Stepper(run, point, trail, learns=not isinstance(metric, Identity))
    exact = stepper.exact
    epsilon = _DIRECTION_TOL if options.direction_tol is None else options.direction_tol
    k_max = options.direction_maxiter or _DIRECTION_MAXITER
    h = _MIN_CURVATURE * exact if options.min_curvature is None else options.min_curvature
    face = Face(metric, run.bounds) if run.bounds else None
    g = point.subgradient()
    if not math.isfinite(dot(g, g)):
        return NO_SUBGRADIENT
    oracle, minorant, fresh = Neighbourhood(point), Minorant(run), True
    stall, tolerance = Stall(point.value), run.tolerance

    while True:
        if face:
            face.hold(point.x, g)
        # At 0 every row of a multiclass loss is a tie, and on a long x any descent must do.
        hasty = fresh and run.dim > LONG and options.direction_tol is None
        tol = math.inf if hasty else epsilon
        before = run.counts.ndir
        direction = descent_direction(run, oracle, g, face or metric, tol, k_max)
        crowded = exact and not fresh and run.counts.ndir - before > _CROWDED
        if run.dim <= LONG or run.counts.nit % _LONG_BOUND_INTERVAL == 0 or not direction.slope < 0:
            minorant.add(point, direction.aggregate, oracle.error)
        if run.certified:
            return CERTIFIED
        # An exact search ends by itself, and is spared these passes over a long x.
        settling = not exact and (
            -direction.slope <= run.tolerance.allowed(point.value) or tolerance.at_zero(point.value)
        )
        if settling and (outcome := _stationary(run, point, direction, oracle.error)):
            return outcome
        p, descends = direction.p, -math.inf < direction.slope < 0
        step = stepper.step(point, direction) if descends else 0.0
        if step == math.inf:
            return unbounded(proven=exact)
        if step == 0:
            if descends and stepper.kinks <= pace.kinks and stepper.recover(oracle, p):
                continue
            if fresh or not exact:
                outcome = _stationary(run, point, direction, oracle.error)
                return outcome or stalled("no step descends", None)
            metric.reset()  # A worn metric can hide a descent direction in rounding.
            stepper.restart()
            fresh = True
            continue

        line = stepper.line
        new, g_new = line.point(step), line.subgradient(step)
        if not math.isfinite(new.value + line.slope(step)):
            return Outcome(Status.NONFINITE, "The value or subgradient after a step is not finite.")
        s, y = step * p, g_new - direction.aggregate
        first, last = step * direction.slope, step * line.slope(step)
        if face:
            s, y = new.x - point.x, face.restrict(y)
            first, last = dot(direction.aggregate, s), dot(g_new, s)
        _check_cuts(run, oracle, new, g_new, first, last)
        if fresh and not exact and 0 < (scale := dot(s, y) / (dot(y, y) or math.inf)) < math.inf:
            metric.reset(max(scale, _LEAST_SCALE * line.initial_step))
        if not crowded:
            _update(metric, s, y, h)
        trail.append(stepper.cut(step, p))
        point, oracle, g, fresh = new, Neighbourhood(new), g_new, False
        yield

        if stepper.kinks > pace.kinks or stall.steps + 1 >= pace.limit:
            return stalled("the method has had its turn", None)
        needed = tolerance.progress(point.value, pace.gain)
        if stall.update(value=point.value, notable=needed) >= pace.window:
            return stalled(f"the last {pace.window} iterations gained less than {needed:.2e}", None)


def _update(metric: Metric, s: Vector, y: Vector, h: float) -> None:
    """Lines 14 and 15. The safeguard changes ``s`` for the update only, not the step."""
    sy, yy = dot(s, y), dot(y, y)
    if 0 < sy < math.inf and 0 < yy < math.inf:
        metric.update(s if sy >= h * yy else s + (h - sy / yy) * y, y)


def _check_cuts(
    run: Run, old: Neighbourhood, new: Point, g: Vector, first: float, last: float
) -> None:
    """A convex function's change over a step lies between its slopes at the two ends."""
    change = new.value - old.value
    excess = max(first - old.error - change, change - last - new.error)
    slack = CUT_SLACK * (abs(old.value) + abs(first) + abs(last)) + run.tolerance.noise(old.value)
    # The function cannot resolve less than the rounding of x changes it.
    if excess > slack and excess > 100 * ROUNDING * dot(np.abs(g), np.abs(new.x)):
        run.refute(f"by {excess:.2e}")


def _stationary(run: Run, point: Point, direction: Direction, error: float) -> Outcome | None:
    """Return an ending if the aggregate alone calls for one."""
    if provable(run):
        return None
    whole = Separable(run, penalties=False)
    verdict = judge(
        run, whole, point.x, point.value, direction.aggregate, error, direction.widths()
    )
    if verdict.passed and not verdict.decisive and run.tolerance.at_zero(point.value):
        return stalled("the value is within atol of 0", None)  # The next digits are not wanted.
    return verdict.converged() if verdict.decisive else None
