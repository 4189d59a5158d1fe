"""The pseudo-quadratic model of Algorithm 1: a point, its subdifferential and the metric B."""

from __future__ import annotations

import math

import numpy as np

from ..._core.counts import LONG
from ..._core.run import Point, Run
from ..._core.tolerance import ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..bundle.cuts import CUT_SLACK
from ..linesearch.line import SearchLine
from .direction import Collection, Direction, descent_direction
from .face import Face
from .metric import Identity, Metric, Ridge
from .sampling import SampledOracle

# Defaults of the paper's epsilon (relative here), k_max and h. Steps that do not land on
# kinks get no h: there the metric must shrink without limit to learn them.
_DIRECTION_TOL = 0.1
_DIRECTION_MAXITER = 500
_MIN_CURVATURE = 1e-8
# A first step that ends on a nearby kink says little of the scale, so B0 keeps this share.
_LEAST_SCALE = 1e-2
# A direction that took more iterations than this runs along several kinks. Then y holds their
# jumps, which the model has exactly, and would spoil the metric.
_FEW_KINKS = 2
# A step has crossed no kink if its value is within this share of its fall of the L2 term's curve.
_UNBENT = 1e-6


class LocalModel:
    """It starts at the run's best point. ``exact`` says whether the line search is.

    Attributes
    ----------
    point, oracle, g
        The iterate, its oracle and one subgradient.
    initial
        Whether the metric has not learnt from any step.
    """

    def __init__(self, run: Run, metric: Metric, *, exact: bool, k_max: int | None = None) -> None:
        self._k_max = run.options.direction_maxiter or k_max or _DIRECTION_MAXITER
        self._run, self._metric, self._exact = run, metric, exact
        self._face = Face(metric, run.bounds) if run.bounds else None
        self.point = run.best()
        self.oracle, self.g = SampledOracle(self.point), self.point.subgradient()
        self.initial, self._along_kinks = True, False
        usable = exact and run.split.l2.all() and not isinstance(metric, Identity)
        self._ridge = Ridge(run.split.l2) if usable else None
        self._carried: Collection | None = None

    def descent_direction(self) -> Direction:
        run, options = self._run, self._run.options
        if self._face:
            self._face.hold(self.point.x, self.g)
        epsilon = options.direction_tol
        if epsilon is None:
            # At 0 every row of a multiclass loss is a tie, and on a long x any descent must do.
            epsilon = math.inf if self.initial and run.dim > LONG else _DIRECTION_TOL
        k_max, before = self._k_max, run.counts.ndir
        carried = self._carried
        metric = self._ridge if self._ridge and carried else self._face or self._metric
        direction = descent_direction(run, self.oracle, self.g, metric, epsilon, k_max, carried)
        self._along_kinks = self._exact and run.counts.ndir - before > _FEW_KINKS
        self._along_kinks |= carried is not None
        return direction

    def reset(self) -> None:
        self._metric.reset()
        self.initial, self._carried = True, None

    def move(self, line: SearchLine, step: float, direction: Direction) -> bool:
        """Take the step and update the metric, unless the function is not finite there."""
        new, g = line.point(step), line.subgradient(step)
        if not math.isfinite(new.value + line.slope(step)):
            return False
        s, y = step * direction.p, g - direction.aggregate
        slopes = step * direction.slope, step * line.slope(step)
        if self._face:
            s, y = new.x - self.point.x, self._face.restrict(y)
            slopes = dot(direction.aggregate, s), dot(g, s)
        self._check_convexity(new, g, *slopes)
        if self.initial or not self._along_kinks:
            self._update(s, y, line.initial_step)
        self._carried = self._carry(new, g, direction, slopes[0])
        self.point, self.oracle, self.g, self.initial = new, SampledOracle(new), g, False
        return True

    def _carry(self, new: Point, g: Vector, direction: Direction, fall: float) -> Collection | None:
        """Keep the direction's cuts, if the step ran along several kinks and crossed none.

        Such steps have no curvature but the L2 term's, so its Hessian is the right metric. With
        only the new point's kinks in the model, they would zigzag between the others.
        """
        cuts, old, l2 = direction.collected, self.point, self._run.split.l2
        if not (self._ridge and cuts and self._along_kinks and self._run.convex):
            return None
        s, rise = new.x - old.x, new.value - old.value
        noise = old.error + new.error + CUT_SLACK * abs(old.value)
        if not rise - fall - dot(l2 * s, s) / 2 <= _UNBENT * -fall + noise:
            return None
        if not self._carried:
            cuts.change_metric(self._ridge)
        cuts.move(s, l2, rise + old.error + ROUNDING * (abs(old.value) + abs(new.value)))
        cuts.add(g, self._ridge.apply(g))
        cuts.improve(exactly=True)
        return cuts

    def _update(self, s: Vector, y: Vector, first_trial: float) -> None:
        """Lines 14 and 15. The safeguard changes ``s`` for the update only, not the step."""
        sy, yy = dot(s, y), dot(y, y)
        if not (0 < sy < math.inf and 0 < yy < math.inf):
            return
        if self.initial and not self._exact and 0 < sy / yy < math.inf:
            self._metric.reset(max(sy / yy, _LEAST_SCALE * first_trial))
        h = self._run.options.min_curvature
        h = _MIN_CURVATURE * self._exact if h is None else h
        self._metric.update(s if sy >= h * yy else s + (h - sy / yy) * y, y)

    def _check_convexity(self, new: Point, g: Vector, first: float, last: float) -> None:
        """A convex function's change over a step lies between its slopes at the two ends."""
        old, change = self.oracle, new.value - self.point.value
        excess = max(first - old.error - change, change - last - new.error)
        slack = CUT_SLACK * (abs(old.value) + abs(first) + abs(last))
        slack += self._run.tolerance.noise(old.value)
        # The function cannot resolve less than the rounding of x changes it.
        if excess > slack and excess > 100 * ROUNDING * dot(np.abs(g), np.abs(new.x)):
            self._run.refute(f"a cut lies above the function by {excess:.2e}")
