"""Values along the constraints, which show a saddle or a maximum where subgradients cannot."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from ...protocols import Vector
from .descent import Descent
from .metric import Metric
from .model import Step
from .problem import Sample

# A probe moves by this share of the radius. Where that tells nothing, its length is changed by the
# next factor, at most so often.
_LENGTH, _STRIDE, _STRIDES = 1e-2, 30.0, 8
# This share of the slope's terms pushes x, which leaves rows that have multipliers as they are.
_PUSH = 1e-4
# The way from an earlier verdict's centre is tried again at so many times its length.
_ONWARDS = 4.0
# Above this size the directions of the steps are not remembered.
_REMEMBERED = 300
# Directions that are tried in search of one without curvature.
_ROUNDS = 10
# The most coordinates without any slope that are tried alone.
_COORDINATES = 20


class Probes:
    """Looks where the descent has not: a symmetric start, or nearly parallel data, hides much."""

    def __init__(self, descent: Descent) -> None:
        self._descent, dim = descent, descent.problem.dim
        self._steps: deque[Vector] = deque(maxlen=(2 * dim + 10) * (dim <= _REMEMBERED))
        self._turns: deque[Vector] = deque(maxlen=self._steps.maxlen)
        self._passed: deque[Vector] = deque(maxlen=2)
        self._random = np.random.default_rng(descent.run.options.seed)

    def note(self, step: Vector, turn: Vector) -> None:
        """Remember a step, and the change of the slope over it."""
        self._steps.append(step)
        self._turns.append(turn)

    def better(self, last: Step) -> Sample | None:
        """Return a point that is clearly better than the centre, given its ``last`` step."""
        if found := self.onwards():
            return found
        for direction, sized in self._directions():
            for sign in (1, -1):
                if found := self._along(sign * direction, last, 1 if sized else _STRIDES):
                    return found
        return self._flat(last)

    def _flat(self, last: Step) -> Sample | None:
        """Follow the part of the slope that has met no curvature: it may fall for very long.

        Each failure shows the curvature of one more direction, as in conjugate gradients.
        """
        radius = self._descent.radius
        slope = last.slope * radius
        least, before = 1e-9 * float(np.linalg.norm(slope)), math.inf
        for _ in range(_ROUNDS if self._turns else 0):
            rest = _outside(slope, [turn * radius for turn in self._turns], 1e-5)
            if not (fall := float(np.linalg.norm(rest))) > least:
                break
            if abs(fall / before - 1) < _LENGTH:  # The subproblem would only bend it.
                return self._straight(-rest * radius / fall**2)
            if found := self._along(-rest, last, _STRIDES, learns=True):
                return found
            least, before = max(least, _LENGTH * self._descent.allowed), fall
        return None

    def _straight(self, step: Vector) -> Sample | None:
        """Go along a step that promises to gain 1, for as long as the gains grow."""
        descent, best, most = self._descent, None, self._descent.allowed
        for length in _ONWARDS ** np.arange(1, _STRIDES) * most:
            trial = descent.problem.evaluate(descent.centre.x + length * step)
            inside = descent.problem.polyhedron.holds(trial.point.x, descent.run.options.ctol)
            if not (inside and (gain := descent.gain(trial)) > most and trial.differentiable):
                break
            best, most = trial, gain
        return best

    def onwards(self) -> Sample | None:
        """Go on along the last gains: a slight slope may last for very long."""
        descent, centre = self._descent, self._descent.centre
        for earlier in self._passed:
            trial = descent.problem.evaluate(centre.x + _ONWARDS * (centre.x - earlier))
            if descent.gain(trial) > descent.allowed and trial.differentiable:
                return trial
        return None

    def passed(self, x: Vector) -> None:
        """Note a centre that was all but stationary."""
        self._passed.append(x)

    def _along(
        self, direction: Vector, last: Step, tries: int, *, learns: bool = False
    ) -> Sample | None:
        descent = self._descent
        centre, merit, radius = descent.centre, descent.merit, descent.radius
        allowed, length, trend = descent.allowed, _LENGTH, 0
        force = _PUSH * (float(np.linalg.norm(last.widths * radius)) or 1.0)
        tilt = -last.slope - force * direction / (np.linalg.norm(direction) * radius)
        for _ in range(tries):
            metric = Metric(radius * math.sqrt(length / force))
            step = descent.model.solve(centre, metric, merit.caps, descent.locality, tilt=tilt)
            if np.linalg.norm(step.d / radius) < 1e-3 * length:
                break
            trial = descent.tried(step, metric, descent.locality, tilt)
            gain = descent.gain(trial)
            if gain > allowed and trial.differentiable:
                descent.note(trial, always=True)
                descent.metric.reset(np.maximum(np.abs(step.d), _LENGTH * radius) / math.sqrt(gain))
                return trial
            natural = max(descent.scale, descent.terms, descent.span * descent.model.weight)
            wanted = -1 if not -gain <= 0.1 * natural else int(-gain <= 10 * allowed)
            if wanted in (0, -trend):
                if learns and trial.differentiable:
                    self.note(step.d, descent.slope_change(last, trial))
                    # What the constraints have taken from the step lies along their normals.
                    normal = length * direction / np.linalg.norm(direction) - step.d / radius
                    if np.linalg.norm(normal) > 1e-9 * length:
                        self._turns.append(normal / radius)
                break
            length, trend = length * _STRIDE**wanted, wanted
        return None

    def _directions(self) -> Iterator[tuple[Vector, bool]]:
        """Yield directions, and whether slopes have shown how far to go along them."""
        descent, random = self._descent, self._random
        radius, effects = descent.radius, (descent.steepest * descent.radius)[: descent.run.dim]
        blind = np.flatnonzero(effects <= 1e-8 * effects.max())
        direction = random.standard_normal(radius.size)
        fresh = _outside(direction, [step / radius for step in self._steps], 1e-3)
        yield fresh if np.linalg.norm(fresh) > 1e-6 else direction, blind.size < descent.run.dim
        for j in random.permutation(blind)[:_COORDINATES]:
            yield np.eye(1, radius.size, j)[0], False
        # Much is at stake in calling a problem infeasible, and little is known without slopes.
        for _ in range(4 * (not descent.model.weight or blind.size > 1)):
            yield random.standard_normal(radius.size), False


def _outside(v: Vector, others: list[Vector], share: float) -> Vector:
    """Return the part of v outside the directions in which the others have at least this share."""
    if not (units := [other / np.linalg.norm(other) for other in others if other @ other > 0]):
        return v
    _, sizes, basis = np.linalg.svd(np.array(units), full_matrices=False)
    basis = basis[sizes > share]
    for _ in range(2):
        v = v - (basis @ v) @ basis
    return v
