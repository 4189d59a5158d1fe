"""Algorithm 1: subBFGS, subLBFGS and subGD, which differ only in their metric."""

from __future__ import annotations

import math
from collections import deque
from numbers import Real
from typing import NamedTuple

import numpy as np

from .._kernels.vectors import dot
from .._result import Outcome, Status
from .._run import Point, Run, Solver
from ..linesearch.exact import exact_search
from ..protocols import Vector
from .direction import Direction, descent_direction
from .line import choose_search, line_from
from .metric import DENSE_LIMIT, Metric
from .minorant import Minorant

# Defaults of the paper's epsilon (relative here), k_max and h.
_DIRECTION_TOL = 0.1
_DIRECTION_MAXITER = 500
_MIN_CURVATURE = 1e-8
# An aggregate this small beside its subgradients counts as zero.
_STATIONARY = 1e-9
# A cut above the function by more than this share of the terms involved is not rounding.
_CUT_SLACK = 1e-9


class Pace(NamedTuple):
    """A run has stalled when ``window`` iterations gain less than ``gain``, relatively."""

    window: int
    gain: float


def lacks(run: Run) -> str | None:
    return None


def dense_lacks(run: Run) -> str | None:
    if run.dim <= DENSE_LIMIT:
        return None
    return (
        f"keeps a dense matrix, which for {run.dim} variables takes {8e-9 * run.dim**2:.1f} GB "
        f"(the limit is {DENSE_LIMIT} variables); use 'sublbfgs'"
    )


def subbfgs(run: Run, metric: Metric, pace: Pace) -> Solver:
    options = run.options
    epsilon = _DIRECTION_TOL if options.direction_tol is None else options.direction_tol
    k_max = options.direction_maxiter or _DIRECTION_MAXITER
    h = _MIN_CURVATURE if options.min_curvature is None else options.min_curvature
    point = run.best()
    search = choose_search(run, point)
    g = point.subgradient()
    if not np.isfinite(g).all():
        return Outcome(Status.NONFINITE, "The subgradient at x0 is not finite.")
    minorant = Minorant(run)
    values = deque([point.value], maxlen=pace.window + 1)
    guess, fresh = 1.0, True

    while True:
        direction = descent_direction(run, point, g, metric, epsilon, k_max)
        minorant.add(point, direction.aggregate)
        p, step = direction.p, 0.0
        if direction.slope < 0 and not run.certified:
            line = line_from(run, point, p, direction.slope, guess)
            step = _checked(search(line))
        if step == math.inf:
            return _unbounded(proven=search is exact_search)
        # An exact step too short to show in the value still reaches a kink, and so helps.
        if step == 0 or not (line.value(step) < point.value or search is exact_search):
            if fresh or run.certified:
                return _at_rest(run, point, direction, provable=minorant.proves)
            metric.reset()  # A worn metric can hide a descent direction in rounding.
            guess, fresh = 1.0, True
            continue

        new, g_new = line.point(step), line.subgradient(step)
        if not math.isfinite(new.value + line.slope(step)):
            return Outcome(Status.NONFINITE, "The value or subgradient after a step is not finite.")
        _check_cuts(run, point, new, step * direction.slope, step * line.slope(step))
        _update(metric, step * p, g_new - direction.aggregate, h)
        point, g, fresh = new, g_new, False
        guess = 2 * step if search is exact_search else 1.0
        yield

        values.append(point.value)
        gained, needed = values[0] - point.value, pace.gain * abs(point.value)
        if len(values) > pace.window and gained <= needed:
            return Outcome(
                Status.STALLED,
                f"Stalled: the last {pace.window} iterations gained {gained:.2e}, "
                f"less than {needed:.2e}. Try method='auto'.",
            )


def _update(metric: Metric, s: Vector, y: Vector, h: float) -> None:
    """Lines 14 and 15. The safeguard changes ``s`` for the update only, not the step."""
    sy, yy = dot(s, y), dot(y, y)
    if 0 < sy < math.inf and 0 < yy < math.inf:
        metric.update(s if sy >= h * yy else s + (h - sy / yy) * y, y)


def _checked(step: object) -> float:
    if not isinstance(step, Real) or not float(step) >= 0:
        raise ValueError(f"line_search must return a non-negative step, got {step!r}")
    return float(step)


def _check_cuts(run: Run, old: Point, new: Point, first: float, last: float) -> None:
    """A convex function's change over a step lies between its slopes at the two ends."""
    change = new.value - old.value
    excess = max(first - old.error - change, change - last - new.error)
    if excess > _CUT_SLACK * (abs(old.value) + abs(first) + abs(last)) + run.options.atol:
        run.refute(f"by {excess:.2e}")


def _unbounded(*, proven: bool) -> Outcome:
    if proven:
        reason = "the slope stays negative beyond the last breakpoint of a line"
    else:
        reason = "the function kept falling over a huge step, which is no proof"
    return Outcome(Status.UNBOUNDED, f"Unbounded below: {reason}. Check signs, or add a penalty.")


def _at_rest(run: Run, point: Point, direction: Direction, *, provable: bool) -> Outcome:
    """Say what it means that no step descends."""
    length = math.sqrt(dot(direction.aggregate, direction.aggregate))
    threshold = _STATIONARY * direction.spread
    allowed = max(run.options.tol * abs(point.value), run.options.atol)
    numbers = (
        f"the least subgradient found has length {length:.2e} (threshold {threshold:.2e}) "
        f"and linearization error {point.error:.2e} (tolerance {allowed:.2e})"
    )
    if not provable and length <= threshold and point.error <= allowed:
        return Outcome(Status.CONVERGED, f"Stationary: {numbers}. This is no proof of optimality.")
    return Outcome(
        Status.STALLED,
        f"Stalled: no step descends, and {numbers}. Try method='auto', or test the "
        "subgradients with nonsmooth.testing.check_objective.",
    )
