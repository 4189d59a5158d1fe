"""The state of one descent on the merit function, and its line search."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.tolerance import ROUNDING
from ...protocols import Vector
from .merit import Merit, natural_sizes, objective_force
from .metric import Metric
from .model import Locality, Model, Step
from .problem import Problem, Sample

# A step is taken if it gains this share of what was promised.
_ARMIJO = 1e-3
# A step moves no coordinate by more than this many times its size.
_LONGEST = 3.0
_TRIALS = 40
# A value is 0 when it is this share of the descent to it, and the next of its terms. The square
# root is there because a smooth function's terms vanish with its slope.
_ZERO = 1e-13
_ZERO_TERMS = math.sqrt(_ZERO)
# Cuts in a step's model, beside those that have a weight.
_RECENT = 60
_SHARE = 1e-2
_NULL = 1.0
_CORRECTION, _FIRST_FIT, _FIRST, _CLOSE, _SHRUNK, _GROWN, _NUP = 0.7, 10.0, 1.0, 1e3, 1e-6, 10.0, 1


class Trial(NamedTuple):
    """A point, the step to it in the metric's coordinates, and whether the centre moves there."""

    sample: Sample
    z: Vector
    serious: bool


class Descent:
    """
    Attributes
    ----------
    radius
        The natural size of each coordinate.
    steepest
        The largest terms that each coordinate's slope has had.
    terms
        The size of the terms that add up to the merit.
    """

    def __init__(self, problem: Problem, centre: Sample, metric: Metric, weight: float) -> None:
        self.problem, self.run, self.centre, self.metric = problem, problem.run, centre, metric
        self.model, self.radius = Model(problem, weight), natural_sizes(problem, centre)
        self.merit = Merit(self.model, centre, self.radius)
        self.steepest, self.terms = np.zeros(problem.dim), 0.0
        force = objective_force(problem, centre, self.radius) if weight else 1.0
        first = _FIRST_FIT if problem.fits and weight else _FIRST
        metric.reset(self.radius * math.sqrt(first / (force or 1.0)))
        self._rescaled = False

    @property
    def feasible(self) -> bool:
        return self.centre.violation <= self.run.options.ctol

    @property
    def scale(self) -> float:
        """The part of the merit that x can change."""
        value = self.centre.value
        return self.run.tolerance.scale(value) if self.model.weight else self.merit(self.centre)

    def zero(self, widening: float = 1.0) -> float:
        """Return the size up to which the value counts as 0."""
        tolerance, value = self.run.tolerance, self.centre.value
        if not self.model.weight or self.run.options.atol is not None:
            return self.model.weight * tolerance.zero(value)
        level = min(_ZERO * tolerance.span(value), _ZERO_TERMS * self.terms)
        return widening * max(level, tolerance.zero(value))

    @property
    def allowed(self) -> float:
        """The error that may be left in the merit."""
        if not self.model.weight:
            return 1e-6 * self.scale
        value, zero = self.centre.value, self.zero()
        relative = max(self.run.tolerance.relative(value), self.noise)
        return max(zero, relative) if abs(value) <= zero else relative

    @property
    def noise(self) -> float:
        return ROUNDING * (abs(self.model.weight * self.centre.value) + self.terms)

    @property
    def locality(self) -> Locality:
        return Locality(self.radius, 0.0 if self.run.convex else _SHARE, _RECENT)

    def propose(self) -> Step:
        step, x = self.merit.steered(self.centre, self.metric, self.locality), self.centre.x
        self.steepest = np.maximum(self.steepest, step.widths)
        # Where x goes to 0 no rounding ever stops it, so the way there sets a last limit.
        self.terms = float(step.widths @ (np.abs(x) + 1e-9 * np.abs(x - self.problem.start)))
        if self.model.weight:
            self.run.tolerance.terms = self.run.tolerance.sweep = self.terms
        return step

    def move(self, sample: Sample) -> None:
        self.centre, self.radius = sample, natural_sizes(self.problem, sample)

    def corrected(
        self, step: Step, trial: Sample, metric: Metric, locality: Locality, tilt: Vector | None
    ) -> Step | None:
        """Return the step with a second-order correction, if curvature is what spoilt it."""
        centre, problem = self.centre, self.problem
        if not (trial.finite and (problem.fits or step.multipliers.any())):
            return None
        rise = self.model.weight * (trial.value - centre.value)
        rise += float(step.multipliers @ (trial.values - centre.values)[:-1])
        if not problem.fits and rise >= 0:
            return None
        again = self.model.solve(centre, metric, self.merit.caps, locality, trial=trial, tilt=tilt)
        change = np.linalg.norm((again.d - step.d) / self.radius)
        small = 1e-9 < change / np.linalg.norm(step.d / self.radius) < _CORRECTION
        return again if small else None

    def search(self, step: Step) -> Trial | None:
        """Backtrack to a point that gains enough, or whose cuts tell of a kink close by."""
        centre, merit, problem = self.centre, self.merit, self.problem
        value, decrease = merit(centre), merit.decrease(centre, step)
        t = min(_LONGEST / (np.abs(step.d / self.radius).max() or 1.0), 1.0)
        end, may_correct = step, t == 1
        for _ in range(_TRIALS):
            y = end.y if t == 1 else centre.x + t * step.d + t * t * (end.d - step.d)
            if (y == centre.x).all():
                return None
            trial, z = problem.evaluate(y), t * step.z + t * t * (end.z - step.z)
            rise = merit(trial) - value
            slack = self.noise if t == 1 else 0.0
            if rise <= slack - _ARMIJO * t * decrease and trial.differentiable:
                self.note(trial)
                return Trial(trial, z, True)
            close = rise <= _CLOSE * decrease
            if close and (self.model.bundle.kinked or t < 0.05) and trial.differentiable:
                self.note(trial)
                if self.model.bundle.kinked and self._tells(trial, t, decrease):
                    return Trial(trial, z, False)
            if may_correct:
                may_correct = False
                if again := self.corrected(step, trial, self.metric, self.locality, None):
                    end = again
                    continue
            if t * decrease < self.noise:
                return None
            bottom = t * decrease / (2 * (rise + t * decrease)) if 0 <= rise < math.inf else 0.0
            t *= min(max(bottom, 0.1), 0.5) if rise < math.inf else 0.25
        return None

    def note(self, trial: Sample, *, always: bool = False) -> None:
        wanted = np.append(self.merit.caps, self.model.weight)
        self.model.bundle.add(self.centre, trial, wanted, always=always)

    def _tells(self, trial: Sample, t: float, decrease: float) -> bool:
        """Tell whether the trial's cuts pass close enough under the centre to change the step."""
        centre, problem = self.centre, self.problem
        back = trial.values - trial.slopes @ (trial.x - centre.x)
        errors = np.abs(centre.values - back)
        weights = np.append(self.merit.weights * (trial.excess > 0), self.model.weight)
        cut = np.zeros(weights.size, dtype=bool)
        cut[list(self.model.bundle.live(every=False))] = True
        ahead = np.abs(trial.values - centre.values - centre.slopes @ (trial.x - centre.x))
        return bool(
            (weights * ahead)[cut].sum() > 0.5 * t * decrease
            and weights @ errors <= _NULL * decrease
        )

    def learn(self, step: Step, trial: Trial) -> None:
        """Update the metric by the change of the Lagrangian's slope."""
        sample, z = trial.sample, trial.z
        y = np.append(step.multipliers, self.model.weight) @ sample.slopes - step.varying
        for pull, J in zip(step.pulls, sample.jacobians, strict=False):
            y += pull @ J
        if not 1e-300 < z @ z < 1e300:
            return
        if not self._rescaled:
            self._rescaled, w = True, self.metric.whiten(y[None])[0]
            if z @ w > 0:
                factor = min(max(float(z @ z) / float(z @ w), _SHRUNK), _GROWN)
                self.metric.scale(factor)
                z = z / math.sqrt(factor)
        if trial.serious or _NUP:
            self.metric.update(z, y)
