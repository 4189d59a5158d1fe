"""The state of one descent on the merit function, and its line search."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.tolerance import ROUNDING
from ...protocols import Vector
from .cuts import Bundle
from .merit import Merit, natural_sizes, objective_force, objective_widths
from .metric import Metric, damped
from .model import Locality, Model, Step
from .problem import Problem, Sample

# A step is taken if it gains this share of what was promised. At kinks a null step is worth more.
_ARMIJO, _ARMIJO_AT_KINKS = 1e-3, 0.1
# A step moves no coordinate by more than this many times its size.
_LONGEST = 3.0
_TRIALS = 40
# From a good step across a kink the metric learns only this share of the turn: cuts hold the rest.
_ACROSS = 0.2
# At kinks, more failures than these that no cut explains show a metric that has broken down.
_UNEXPLAINED = 6
# A trial that rises by more than this many times the promise is too far out to learn from.
_WILD = 1e3
# A second-order correction is at most this share of its step. It is repeated at most so often.
_CORRECTION, _CORRECTIONS = 0.7, 4
# Many small kinks look smooth, but keep spoiling full steps. This many more failures than half the
# successes show them.
_ROUGH = 4
# The first step's length in natural sizes. A fit's model is better, so that it may go further.
_FIRST, _FIRST_FIT = 1.0, 10.0
# After a step had to be shortened, the next may be this many times as long.
_REGAINED = 3.0
# The first curvature that is met rescales the whole metric, by a factor between these.
_RESCALING = 1e-6, 10.0
# x is mostly an offset if it is this many times the steps that matter.
OFFSET = 100.0
# What counts as 0 may grow by this factor while the value does not shrink.
_DRIFT = 1e3
# The cuts in a step's model beside those with a weight, and how little far ones count: `Locality`.
_RECENT, _SHARE = 60, 1e-2


class Trial(NamedTuple):
    """A point, the step to it in the metric's coordinates, and whether the centre moves there.

    ``shortened`` is the fall that was promised there, if a longer step failed, and else 0.
    ``share`` is the part of the full step that a null step has taken.
    """

    sample: Sample
    z: Vector
    serious: bool
    shortened: float = 0.0
    share: float = 1.0


class Descent:
    """
    Attributes
    ----------
    radius
        The natural size of each coordinate.
    steepest
        The largest terms that each coordinate's slope has had.
    terms, own_terms, noise
        The size of the merit's terms about the problem's origin, of the objective's among them,
        and their rounding.
    """

    def __init__(
        self, problem: Problem, centre: Sample, metric: Metric, bundle: Bundle, weight: float
    ) -> None:
        self.problem, self.run, self.centre, self.metric = problem, problem.run, centre, metric
        self.model, self.radius = Model(problem, weight, bundle), natural_sizes(problem, centre)
        problem.visit(centre)
        self.merit = Merit(self.model, centre, self.radius)
        self.steepest = self._widths = np.zeros(problem.dim)
        self.terms = self.own_terms = self.noise = 0.0
        self._level = math.inf, math.inf  # A size of the value, and the least zero at about that.
        force = objective_force(problem, centre, self.radius) if weight else 1.0
        first = _FIRST_FIT if problem.fits and weight else _FIRST
        metric.reset(self.radius * math.sqrt(first / (force or 1.0)))
        self._rescaled, self._failures = False, 0.0

    @property
    def feasible(self) -> bool:
        return self.centre.violation <= self.run.options.ctol

    @property
    def has_kink(self) -> bool:
        """Whether the opaque part of the objective has shown one."""
        return self.centre.values.size - 1 in self.model.bundle.cuts

    @property
    def scale(self) -> float:
        """The part of the merit that x can change."""
        value = self.centre.value
        return self.run.tolerance.scale(value) if self.model.weight else self.merit(self.centre)

    @property
    def span(self) -> float:
        """How far apart the values at the centres have been."""
        return self.problem.highest - self.problem.lowest

    def zero(self) -> float:
        """Return the size up to which the value counts as 0."""
        zero = self.run.tolerance.zero(self.centre.value)
        return self.model.weight * min(zero, _DRIFT * self._level[1])

    def _note_zero(self) -> None:
        """Terms that grow while the value does not shrink make no value 0."""
        (size, least), value = self._level, abs(self.centre.value)
        zero = self.run.tolerance.zero(value) or math.inf
        if self.feasible:
            self._level = (value, zero) if value < size / 2 else (size, min(least, zero))

    @property
    def allowed(self) -> float:
        """The error that may be left in the merit."""
        if not self.model.weight:
            return 1e-6 * self.scale
        value, zero = abs(self.centre.value), self.zero()
        allowed = zero if value <= zero else self.run.tolerance.relative(self.centre.value)
        return max(allowed, 4 * ROUNDING * value)

    @property
    def locality(self) -> Locality:
        return Locality(self.radius, 0.0 if self.run.convex else _SHARE, _RECENT)

    def propose(self) -> Step:
        step, x = self.merit.steered(self.centre, self.metric, self.locality), self.centre.x
        self.steepest = np.maximum(self.steepest, step.widths)
        # Where x goes to 0 no rounding ever stops it, so the way there sets a last limit.
        sizes = np.abs(x) + 1e-9 * np.abs(x - self.problem.start)
        self._widths, terms = step.widths, float(step.widths @ sizes)
        about = sizes - np.abs(x) + np.abs(x - self.problem.origin)
        self.terms = float(step.widths @ about)
        size = abs(self.model.weight * self.centre.value) + max(self.terms, terms / 16)
        self.noise = ROUNDING * size
        self.own_terms = self.terms
        if self.model.weight:  # Multipliers may be of any size, and make no value 0.
            own = objective_widths(self.problem, self.centre)
            self.run.tolerance.terms = self.run.tolerance.sweep = min(float(own @ sizes), terms)
            self.own_terms = min(float(own @ about), self.terms)
            self._note_zero()
            reach = self.scale / np.maximum(own, own @ self.radius / self.radius / x.size + 1e-300)
            self.problem.limit_reach(reach[: self.run.dim] if self.scale else math.inf)
        return step

    def gain(self, trial: Sample) -> float:
        """Return the merit's fall, less the rounding that a point further out adds."""
        further = np.maximum(np.abs(trial.x) - np.abs(self.centre.x), 0.0)
        return (
            self.merit(self.centre) - self.merit(trial) - ROUNDING * float(self._widths @ further)
        )

    def bought(self, step: Step) -> tuple[float, Step]:
        """Return the residuals times their multipliers, and a step that removes them.

        A curved limit sells twice that. Where x is mostly an offset, a row may be violated within
        its rounding and yet sell much.
        """
        centre, polyhedron = self.centre, self.problem.polyhedron
        polyhedron.exacting = self.is_offset
        if polyhedron.exacting:
            step = self.model.solve(centre, self.metric, self.merit.caps, self.locality)
        curved = float(np.abs(step.multipliers) @ centre.excess)
        linear, polyhedron.exacting = polyhedron.purchase(centre.x), False
        return (1 + step.multipliers.any()) * linear + 2 * curved, step

    @property
    def is_offset(self) -> bool:
        """Whether x is far larger than the steps that would change the value by its size."""
        offset = OFFSET * self.problem.constraints.reach < np.abs(self.centre.point.x)
        return bool(offset.any()) and abs(self.centre.value) > self.zero()

    @property
    def is_drowned(self) -> bool:
        """Whether the multipliers are so large that their rounding is as large as the objective."""
        own = self.run.tolerance.terms + abs(self.centre.value)
        return self.model.weight * self.noise > own > 0

    def move(self, sample: Sample) -> None:
        self.centre, self.radius = sample, natural_sizes(self.problem, sample)
        self.problem.visit(sample)

    def take_care(self) -> None:
        """Give up forward differences, and what has come from them."""
        self.problem.hasty, self.steepest = False, np.zeros(self.problem.dim)
        self.model.bundle.cuts.pop(self.centre.values.size - 1, None)
        if (careful := Sample(self.problem, self.centre.point)).differentiable:
            self.move(careful)

    def corrected(
        self, step: Step, trial: Sample, metric: Metric, locality: Locality, tilt: Vector | None
    ) -> Step | None:
        """Return the step with a second-order correction, if curvature is what spoilt it."""
        centre, problem = self.centre, self.problem
        if not trial.finite:
            return None
        rise = self.model.weight * (trial.value - centre.value)
        rise += float(step.multipliers @ (trial.values - centre.values)[:-1])
        if not (problem.fits or (rise < 0 and step.multipliers.any())):
            return None
        again = self.model.solve(centre, metric, self.merit.caps, locality, trial=trial, tilt=tilt)
        change = np.linalg.norm((again.d - step.d) / self.radius)
        length = np.linalg.norm(step.d / self.radius)
        longest = _CORRECTION * length if tilt is None else math.inf  # A probe's radius is a guess.
        return again if 1e-9 * length < change < longest else None

    def tried(self, step: Step, metric: Metric, locality: Locality, tilt: Vector | None) -> Sample:
        """Evaluate the step, and its second-order correction if that may do better."""
        trial, merit = self.problem.evaluate(step.y), self.merit
        if merit(trial) < merit(self.centre) - merit.decrease(self.centre, step) / 2:
            return trial
        again = self.corrected(step, trial, metric, locality, tilt)
        return min(trial, self.problem.evaluate(again.y), key=merit) if again else trial

    def search(self, step: Step) -> Trial | None:
        """Backtrack to a point that gains enough, or whose cuts explain why it does not."""
        centre, merit, bundle = self.centre, self.merit, self.model.bundle
        decrease = merit.decrease(centre, step)
        t = min(_LONGEST / (np.abs(step.d / self.radius).max() or 1.0), 1.0)
        end, corrections, before = step, _CORRECTIONS * (t == 1), math.inf
        unexplained = 0
        for count in range(_TRIALS):
            y = end.y if t == 1 else centre.x + t * step.d + t * t * (end.d - step.d)
            if (y == centre.x).all():
                return None
            trial, z = self.problem.evaluate(y), t * step.z + t * t * (end.z - step.z)
            rise, share = -self.gain(trial), _ARMIJO_AT_KINKS if bundle.kinked else _ARMIJO
            if merit.strays(trial):
                rise = max(rise, 0.0) + 0.5 * t * decrease
            if rise <= self.noise * (t == 1) - share * t * decrease and trial.differentiable:
                self._failures = max(self._failures + (1 if t < 1 and count else -0.5), 0)
                self.note(trial)
                return Trial(trial, z, True, t * decrease * (t < 1 and count > 0))
            if rise <= _WILD * decrease and (bundle.kinked or t < 0.05) and trial.differentiable:
                self.note(trial)
                if not merit.strays(trial) and self._explains(trial, t * decrease):
                    return Trial(trial, z, False, share=t)
                if (unexplained := unexplained + bundle.kinked) > _UNEXPLAINED:
                    return None
            corrections = corrections - 1 if rise < before / 2 else -1
            if corrections >= 0 and (
                again := self.corrected(end, trial, self.metric, self.locality, None)
            ):
                end, before = again, rise
                continue
            if t * decrease < self.noise:
                return None
            bottom = t * decrease / (2 * (rise + t * decrease)) if abs(rise) < math.inf else 0.25
            t, corrections = t * min(max(bottom, 0.1), 0.5), 0
        return None

    def note(self, trial: Sample, *, always: bool = False) -> None:
        """Give the bundle the trial's cuts: those of all functions, if ``always``."""
        matters = (self.model.multipliers != 0) | (trial.excess > 0) | (self.centre.excess > 0)
        weights = np.append(self.merit.weights * matters, self.model.weight)
        rough, self._failures = self._failures >= _ROUGH, self._failures % _ROUGH
        self.model.bundle.add(self.centre, trial, weights, always=always, rough=rough)

    def _explains(self, trial: Sample, promised: float) -> bool:
        """Tell whether functions with cuts have spoilt the step, in a way that their cuts show."""
        centre, rows = self.centre, list(self.model.bundle.live(every=False))
        s, rise = trial.x - centre.x, trial.values - centre.values
        ahead, turn = (rise - centre.slopes @ s)[rows], (trial.slopes @ s - centre.slopes @ s)[rows]
        above = trial.values[:-1] > self.problem.upper
        weights = np.append(
            self.merit.weights * (trial.excess > 0) * (2 * above - 1), self.model.weight
        )
        return bool(min(weights[rows] @ ahead, weights[rows] @ turn) > promised / 2)

    def slope_change(self, step: Step, trial: Sample) -> Vector:
        """Return the Lagrangian's slope at the trial, less the step's aggregate."""
        y: Vector = np.append(step.multipliers, self.model.weight) @ trial.slopes - step.varying
        for pull, J in zip(step.pulls, trial.jacobians, strict=False):
            y += pull @ J
        return y

    def learn(self, trial: Trial, y: Vector) -> None:
        """Update the metric by the change y of the Lagrangian's slope."""
        metric, z = self.metric, trial.z
        if not 1e-300 < z @ z < 1e300:
            return
        s = trial.sample.x - self.centre.x
        # Curvature that cancels in the Lagrangian spoils steps too. This acts as a trust region.
        if trial.shortened and (lacking := trial.shortened / _REGAINED - s @ y) > 0:
            y = y + lacking * s / self.radius**2 / np.sum((s / self.radius) ** 2)
        w = metric.whiten(y[None])[0]
        if not self._rescaled and z @ w > 0:
            factor = float(np.clip((z @ z) / (z @ w), *_RESCALING))
            metric.scale(factor)
            z, w = z / math.sqrt(factor), w * math.sqrt(factor)
        self._rescaled = True
        if not trial.serious:
            metric.update(z, damped(z, w, 1.0))  # A failure lengthens no step.
            metric.scale(max(trial.share, 0.1))
            return
        if self.model.bundle.kinked:
            w = _ACROSS * w + (1 - _ACROSS) * (z @ w) / (z @ z) * z
        metric.update(z, damped(z, w))
