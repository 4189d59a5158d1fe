"""When Algorithm 1 stops: on a bound, on stationarity, or to switch to another method."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.counts import LONG
from ..._core.endings import CERTIFIED, stalled
from ..._core.result import Outcome
from ..._core.run import Run
from ..._core.stall import Stall
from ..._core.stationarity import judge
from ..._core.tolerance import ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..bundle.certificate import provable
from .direction import Direction
from .minorant import Minorant
from .model import LocalModel
from .stepper import Stepper

# On a long x the bound costs a good part of an iteration, so it is raised only this often.
_LONG_BOUND_INTERVAL = 10


class SwitchRule(NamedTuple):
    """A run has stalled when ``window`` iterations gain less than ``gain``, relatively.

    It also ends once `Stepper.kinks` passes ``kinks``, or after ``limit`` iterations.
    ``directions`` takes the place of the default k_max.
    """

    window: int
    gain: float
    kinks: float = math.inf
    limit: float = math.inf
    directions: int | None = None


class Stopping:
    """Each test returns an outcome if the run should end."""

    def __init__(self, run: Run, rule: SwitchRule, model: LocalModel, stepper: Stepper) -> None:
        self._run, self._rule, self._model, self._stepper = run, rule, model, stepper
        self._minorant, self._stall = Minorant(run), Stall(model.point.value)

    def before_step(self, direction: Direction) -> Outcome | None:
        run, point = self._run, self._model.point
        if run.dim <= LONG or run.counts.nit % _LONG_BOUND_INTERVAL == 0 or not direction.slope < 0:
            self._minorant.add(
                point, direction.aggregate, self._model.oracle.error + direction.error
            )
        if run.certified:
            return CERTIFIED
        if self._stepper.exact:  # It ends by itself, and is spared these passes over a long x.
            return None
        if run.tolerance.at_zero(point.value):
            return self._stationary(direction)
        allowed = run.tolerance.allowed(point.value)
        small = -direction.slope <= allowed
        if small and run.bounds is None:  # Spare the test, whose box is at least as large as x.
            slopes = np.abs(direction.aggregate) - ROUNDING * direction.widths()
            small = dot(slopes, np.abs(point.x)) <= allowed
        return self._stationary(direction) if small else None

    def without_descent(self, direction: Direction) -> Outcome:
        return self._stationary(direction) or stalled("no step descends", None)

    def after_step(self, best: Vector) -> Outcome | None:
        """``best`` was the best point after the step. The driver may since have found a better."""
        rule, value = self._rule, self._model.point.value
        overtaken = self._run.x is not best
        if overtaken or self._stepper.kinks > rule.kinks or self._stall.steps + 1 >= rule.limit:
            return stalled("it is time to switch methods", None)
        needed = self._run.tolerance.progress(value, rule.gain)
        if self._stall.update(value=value, notable=needed) >= rule.window:
            return stalled(f"the last {rule.window} iterations gained less than {needed:.2e}", None)
        return None

    def _stationary(self, direction: Direction) -> Outcome | None:
        """Return an ending if the aggregate alone calls for one."""
        run, point, error = self._run, self._model.point, self._model.oracle.error
        error += direction.error
        if provable(run):
            return None
        limits, widths = run.regularizer.only_bounds(), direction.widths()
        verdict = judge(run, limits, point.x, point.value, direction.aggregate, error, widths)
        if verdict.passed and not verdict.decisive and run.tolerance.at_zero(point.value):
            return stalled("the value is within atol of 0", None)  # The next digits are not wanted.
        return verdict.converged() if verdict.decisive else None
