"""Whether a descent has reached a local minimum, judged without the metric that it has learnt.

Proximal bundle steps in the natural sizes of x either find more to gain, or gather cuts whose
aggregate is all but level. Then values in directions that no step has taken rule out a saddle.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from ..._core.stationarity import NO_PROOF
from ..._core.tolerance import ROUNDING
from ...protocols import Vector
from .descent import Descent
from .metric import Metric
from .model import Locality, Step
from .problem import Sample

# The merit is taken to curve by at least this share of its natural size over the radius.
_FLATTEST = 1e-3
# A first trial stays within this share of the radius. A gain makes the next this much longer.
_REACH, _STRIDE = 0.1, 30.0
# No coordinate is taken to be larger than this many times the largest one.
_WIDEST = 1e6
# A probe for a saddle moves by this share of the radius.
_PROBE = 1e-2
_REMOTE = 1.0
# Above this size the directions of the steps are not remembered.
_REMEMBERED = 300


class Verdict(NamedTuple):
    """``gain`` is what may be left. Without a ``better`` point, the descent is over if it passes."""

    gain: float
    allowed: float
    better: Sample | None = None

    @property
    def passed(self) -> bool:
        return self.better is None and self.gain <= self.allowed

    def numbers(self) -> str:
        return (
            f"nearby subgradients of the Lagrangian leave {self.gain:.2e} to gain "
            f"(tolerance {self.allowed:.2e})"
        )

    def message(self) -> str:
        return f"Stationary: {self.numbers()}. {NO_PROOF}"


def judge(descent: Descent, allowed: float) -> Generator[None, None, Verdict]:
    """If there is more to gain, the descent's metric starts afresh with a size that finds it."""
    centre, merit, model = descent.centre, descent.merit, descent.model
    value, radius, largest = merit(centre), *_radius(descent)
    natural = max(descent.scale, descent.terms, allowed) or 1.0
    locality = Locality(radius, 0.0 if descent.run.convex else _REMOTE, 1 << 30, True)
    t, reach, least, failures = 1 / natural, _REACH, math.inf, 0
    for _ in range(2 * descent.problem.dim + 30):
        for _ in range(100):
            metric = Metric(radius * math.sqrt(t))
            step = model.solve(centre, metric, merit.caps, locality)
            error, decrease = merit.error(centre, step), merit.decrease(centre, step)
            fall = math.sqrt(float(step.z @ step.z) / t)
            if fall <= 4 * ROUNDING * np.linalg.norm(step.widths * radius) and error <= allowed:
                return Verdict(error, allowed)
            least = min(least, error + fall * min(fall / (_FLATTEST * natural), 1.0))
            length = max(t * fall, np.abs(step.d).max() / (100 * largest))
            if decrease >= allowed / 4 or length >= reach / 2:
                break
            t *= min(max(min(allowed / 2 / decrease, reach / length), 2.0), 100.0)
        if least <= allowed and decrease <= 30 * descent.noise:
            break
        if length > 2 * reach and t * fall * fall > error:
            t *= reach / length
            continue
        trial = _tried(descent, step, metric, locality, None)
        gain = value - merit(trial)
        if gain > allowed and trial.differentiable:
            descent.note(trial)
            descent.metric.reset(metric.units)
            return Verdict(gain, allowed, trial)
        if gain > decrease / 2 > descent.noise:
            t, reach = t * _STRIDE, reach * _STRIDE
            continue
        if not trial.differentiable:
            t, reach = t / _STRIDE, min(reach, length) / _STRIDE
            continue
        descent.note(trial, always=True)
        if not model.bundle.kinked and length > 0:
            curvature = (decrease - gain) / length**2
            natural = max(natural, min(curvature, descent.span))
            least = min(least, error + fall * min(fall / (_FLATTEST * natural), 1.0))
        failures += least <= allowed
        if failures >= (3 if model.bundle.kinked else 1):
            break
        if decrease > 10 * allowed and gain < -10 * decrease:
            t /= 4
        yield
    return Verdict(least, allowed)


def _radius(descent: Descent) -> tuple[Vector, float]:
    """Return how far each coordinate can move before its slope matters, and the largest size."""
    x, start = np.abs(descent.centre.x), descent.problem.start
    largest = float(max(x.max(), np.abs(start).max() or 1.0))
    sizes, steepest = np.maximum(x, 1e-3 * np.abs(descent.centre.x - start)), descent.steepest
    scale = max(descent.scale, descent.terms) or float(steepest @ descent.radius)
    with np.errstate(all="ignore"):
        reach = np.where(steepest > 0, scale / steepest, descent.radius)
    return np.maximum(sizes, np.minimum(reach, _WIDEST * largest)), largest


def _tried(
    descent: Descent, step: Step, metric: Metric, locality: Locality, tilt: Vector | None
) -> Sample:
    """Evaluate the step, and its second-order correction if that may do better."""
    trial, merit = descent.problem.evaluate(step.y), descent.merit
    if merit(trial) < merit(descent.centre) - merit.decrease(descent.centre, step) / 2:
        return trial
    again = descent.corrected(step, trial, metric, locality, tilt)
    return min(trial, descent.problem.evaluate(again.y), key=merit) if again else trial


class Probes:
    """Looks for lower values along the constraints, where subgradients show no descent."""

    def __init__(self, descent: Descent) -> None:
        self._descent, self._steps = descent, list[Vector]()
        self._random = np.random.default_rng(descent.run.options.seed)

    def note(self, step: Vector) -> None:
        if step.size <= _REMEMBERED and len(self._steps) < 2 * step.size + 10:
            self._steps.append(step)

    def better(self, last: Step, allowed: float) -> Sample | None:
        descent = self._descent
        centre, merit, radius = descent.centre, descent.merit, descent.radius
        value, locality = merit(centre), descent.locality
        # So slight a force leaves the constraints and kinks that have multipliers as they are.
        force = 1e-4 * (float(np.linalg.norm(last.widths * radius)) or 1.0)
        blind = not (descent.model.weight and descent.steepest.any())
        for direction in self._directions(blind):
            length = _PROBE
            for _ in range(5 if blind else 1):
                metric = Metric(radius * math.sqrt(length / force))
                tilt = -last.slope - force * direction / radius
                step = descent.model.solve(centre, metric, merit.caps, locality, tilt=tilt)
                if np.linalg.norm(step.d / radius) < 1e-3 * length:
                    break
                trial = _tried(descent, step, metric, locality, tilt)
                if merit(trial) < value - allowed and trial.differentiable:
                    descent.note(trial)
                    descent.metric.reset(radius * length / math.sqrt(value - merit(trial)))
                    return trial
                if not merit(trial) <= value + 10 * allowed:
                    break
                length *= _STRIDE
        return None

    def _directions(self, blind: bool) -> Iterator[Vector]:
        radius = self._descent.radius
        direction = self._random.standard_normal(radius.size)
        fresh = direction
        if self._steps:
            steps = np.array(self._steps) / radius
            steps /= np.linalg.norm(steps, axis=1)[:, None]
            _, sizes, basis = np.linalg.svd(steps, full_matrices=False)
            basis = basis[sizes > 1e-3]
            fresh = direction - (basis @ direction) @ basis
        others = self._random.standard_normal((3 * blind, radius.size))
        for each in (fresh if np.linalg.norm(fresh) > 1e-6 else direction, *others):
            yield each / np.linalg.norm(each)
            yield -each / np.linalg.norm(each)
