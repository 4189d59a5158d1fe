"""Whether a descent has reached a local minimum, judged without the metric that it has learnt.

Proximal bundle steps in the natural sizes of x either find more to gain, or gather cuts whose
aggregate is all but level.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ..._core.stationarity import NO_PROOF
from ..._core.tolerance import EPSILON
from ...protocols import Vector
from .descent import Descent
from .merit import objective_force
from .metric import Metric
from .model import Locality, Step
from .problem import Sample

# The merit is taken to curve by at least this share of its natural size over the radius.
_FLATTEST = 1e-3
# A first trial stays within this share of the radius. A gain makes the next this much longer.
_REACH, _STRIDE = 0.1, 30.0
# No coordinate is taken to be larger than this many times the largest one.
_WIDEST = 1e6
# At kinks, a verdict that passes must survive so many more trials, and any number while it would
# not pass over a radius that is the next many times as large.
_SECOND_LOOKS, _FAR = 1, 1e3
# Without kinks, the descent is a faster way to a small slope than more trials than these.
_SMOOTH_TRIALS = 6
# Without declared convexity, how little far cuts count: see `Locality`.
_REMOTE = 0.1
_ALL = 1 << 30


class Verdict(NamedTuple):
    """``gain`` is what may be left. A ``better`` point lets the descent go on."""

    gain: float
    allowed: float
    better: Sample | None = None

    @property
    def passed(self) -> bool:
        return self.better is None and self.gain <= self.allowed

    def at_least(self, gain: float) -> Verdict:
        return self._replace(gain=max(self.gain, gain))

    def numbers(self) -> str:
        return (
            f"nearby subgradients of the Lagrangian leave {self.gain:.2e} to gain "
            f"(tolerance {self.allowed:.2e})"
        )

    def message(self) -> str:
        return f"Stationary: {self.numbers()}. {NO_PROOF}"


def judge(descent: Descent) -> Generator[None, None, Verdict]:
    """If there is more to gain, the descent's metric starts afresh with a size that finds it."""
    centre, merit, allowed = descent.centre, descent.merit, descent.allowed
    proximal, failures, tried = _Proximal(descent), 0, False

    for count in range(descent.problem.dim + 15):
        step = proximal.propose()
        if proximal.level or (
            tried and proximal.least <= allowed and not descent.model.bundle.kinked
        ):
            break
        trial = descent.tried(step, proximal.metric, proximal.locality, None)
        if not trial.differentiable:
            proximal.stretch(1 / _STRIDE)
            continue
        gain, fall = descent.gain(trial), float(step.z @ step.z)
        if gain > allowed:
            descent.note(trial)
            descent.metric.reset(proximal.metric.units)
            return Verdict(gain, allowed, trial)
        # A slight slope may go on for very long, as where two columns of data are nearly parallel.
        passes, error = proximal.least <= allowed, merit.error(centre, step)
        if gain > fall / 2 + (-2 * error if passes else error / 2) and fall > descent.noise:
            proximal.stretch(_STRIDE)
            tried = False
            continue
        descent.note(trial, always=True)
        proximal.after_null_step(step, trial, gain)
        failures, kinked, tried = failures + passes, descent.model.bundle.kinked, True
        flat = _FAR * proximal.slope <= allowed or not kinked
        if (failures > _SECOND_LOOKS * kinked and flat) or (count >= _SMOOTH_TRIALS and not kinked):
            break
        yield
    if proximal.least > allowed:  # The descent's metric has nothing more to offer.
        descent.metric.reset(proximal.first_units)
    return Verdict(proximal.least, allowed)


class _Proximal:
    """Steps in the metric ``t * radius**2``, with t just large enough to promise something.

    Attributes
    ----------
    least
        The least that an aggregate has left to gain.
    slope
        The last one's fall over the radius.
    level
        Whether the last one leaves nothing that an evaluation could show.
    """

    def __init__(self, descent: Descent) -> None:
        self._descent, (self._radius, self._largest) = descent, _radius(descent)
        # Large multipliers add curvature in a few directions only, so their terms do not count.
        self._natural = max(descent.scale, descent.own_terms, descent.allowed) or 1.0
        self._most = min(descent.span, self._natural / _FLATTEST)
        self._t, self._reach = 1 / self._natural, _REACH
        self.locality = Locality(self._radius, _REMOTE * (not descent.run.convex), _ALL, every=True)
        self.least, self.slope, self.level = math.inf, math.inf, False
        self.first_units = self._radius * math.sqrt(self._t)
        self._failed: Vector | None = None
        # Huge multipliers may hide the objective's whole slope in their rounding.
        force = objective_force(descent.problem, descent.centre, self._radius)
        self._visible = (
            max(_FLATTEST * force, descent.allowed) if descent.model.weight else math.inf
        )

    def propose(self) -> Step:
        descent, allowed = self._descent, self._descent.allowed
        centre, merit, shortened = descent.centre, descent.merit, False
        for _ in range(100):
            self._t = min(max(self._t, 1e-300), 1e300)
            self.metric = Metric(self._radius * math.sqrt(self._t))
            step = descent.model.solve(centre, self.metric, merit.caps, self.locality)
            error, decrease = merit.error(centre, step), merit.decrease(centre, step)
            slope = self._weigh(step)
            rounding = step.precision * np.linalg.norm(step.widths * self._radius)
            if slope <= min(rounding, self._visible) and error <= allowed:
                self.least, self.level = error, True
                return step
            length = max(self._t * slope, np.abs(step.d).max() / (100 * self._largest))
            if (
                self._failed is not None
                and np.linalg.norm((step.d - self._failed) / self._radius) < 0.1 * self._t * slope
            ):
                # The last trial was too far away for its cuts to count.
                self._t, self._failed, shortened = self._t / 10, None, True
            elif length > 2 * self._reach and decrease > 2 * error:
                self._t, shortened = self._t * self._reach / length, True
            elif shortened or decrease >= allowed / 4 or not 0 < length < self._reach / 2:
                break
            else:
                self._t *= min(max(min(allowed / 2 / decrease, self._reach / length), 2.0), 100.0)
        self.level = self.least <= allowed and decrease <= 30 * descent.noise
        return step

    def _weigh(self, step: Step) -> float:
        """Note what the step's aggregate leaves to gain, and return its fall over the radius."""
        self.slope = math.sqrt(float(step.z @ step.z) / self._t)
        slope = max(self.slope, EPSILON * float(np.linalg.norm(step.widths * self._radius)))
        error = self._descent.merit.error(self._descent.centre, step)
        self.least = min(self.least, error + slope * min(slope / (_FLATTEST * self._natural), 1.0))
        return self.slope

    def stretch(self, factor: float) -> None:
        self._t, self._reach = factor * self._t, factor * self._reach

    def after_null_step(self, step: Step, trial: Sample, gain: float) -> None:
        descent, self._failed = self._descent, step.d
        decrease = descent.merit.decrease(descent.centre, step)
        if decrease > 10 * descent.allowed and gain < -10 * decrease:
            self._t /= 4
        if descent.model.bundle.kinked or not step.z.any():
            return
        # Without kinks the trial measures the curvature, which tells more than sizes can.
        moves = np.abs(step.d / self._radius)
        turn = descent.slope_change(step, trial)
        curvature = min(decrease - gain, float(turn @ step.d)) / float(moves @ moves)
        self._natural = max(self._natural, min(curvature, self._most))
        turns = np.abs(turn)
        bent = (moves > 0.01 * moves.max()) & (turns > 0)
        reach = np.sqrt(self._natural * np.abs(step.d[bent]) / turns[bent])
        self._radius[bent] = np.minimum(self._radius[bent], reach)


def _radius(descent: Descent) -> tuple[Vector, float]:
    """Return how far each coordinate can move before its slope matters, and the largest size."""
    start, origin = descent.problem.start, descent.problem.origin
    x = np.abs(descent.centre.x - origin)
    largest = float(max(x.max(), np.abs(start - origin).max()) or 1.0)
    largest = largest if start.any() else max(largest, 1.0)
    sizes, steepest = np.maximum(x, 1e-3 * np.abs(descent.centre.x - start)), descent.steepest
    scale = max(descent.scale, descent.terms) or float(steepest @ descent.radius)
    with np.errstate(all="ignore"):
        reach = np.where(steepest > 0, scale / math.sqrt(x.size) / steepest, descent.radius)
    return np.maximum(sizes, np.minimum(reach, _WIDEST * largest)), largest
