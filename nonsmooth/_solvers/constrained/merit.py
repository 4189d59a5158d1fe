"""The exact penalty function, its weights, and the sizes that make them free of units.

The weights are steered as by Byrd, Nocedal and Waltz (Optimization Methods and Software 23, 2008),
and fall back towards the multipliers as by Powell (1978).
"""

from __future__ import annotations

import numpy as np

from ...protocols import Vector
from .blocks import dense_rows, lengths
from .metric import Metric
from .model import Locality, Model, Step
from .problem import Problem, Sample

# Multipliers may be this many times what would balance the objective's slope, before any steering.
_ROOM = 30.0
# A step is to gain this share of the violation. Else the room grows by a factor, so often.
_GAIN, _RAISE, _RAISES = 0.1, 10.0, 3
# A weight exceeds its multiplier by this factor, and is at least this share of the balance.
_MARGIN, _LEAST = 1.5, 0.02
# A step may add this share of a constraint's size to its violation.
_STRAY = 0.5
# Weights fall freely in so many iterations, and ever more slowly afterwards, lest steps cycle.
_FREE = 30


def natural_sizes(problem: Problem, centre: Sample) -> Vector:
    """Return each coordinate's size: the largest one's, unless its slopes show it to be smaller."""
    x = np.abs(centre.x - problem.origin)
    sizes = np.maximum(x, np.abs(centre.x - problem.start))
    largest = max(sizes.max(), 0.0) or 1.0
    slopes = abs(centre.slopes)
    widths = np.abs(problem.exact.linear) + dense_rows(slopes, [slopes.shape[0] - 1])[0]
    for J in centre.jacobians:
        widths += np.ones(J.shape[0]) @ abs(J)
    terms = slopes[:-1] @ sizes + centre.excess
    steepness = widths / (widths @ sizes or abs(centre.value) or np.inf)
    steepness += (1 / np.where(terms > 0, terms, np.inf)) @ slopes[:-1]
    radius: Vector = np.maximum(sizes, 1 / np.maximum(steepness, 1 / largest))
    return radius


class Merit:
    """``weight * value + weights @ excess``.

    Attributes
    ----------
    caps
        The largest multipliers that a step may have.
    room
        The factor by which they exceed the balance with the objective's slope.
    """

    def __init__(self, model: Model, centre: Sample, radius: Vector) -> None:
        self._model, self._problem = model, model.problem
        self.room, self.force, self._steps = _ROOM, 0.0, 0
        self.weights = self.caps = np.zeros(centre.excess.size)
        self._ceiling = np.full(centre.excess.size, np.inf)
        if not model.weight:
            self.weights = self.caps = 1 / self._sizes(centre, radius)

    def __call__(self, sample: Sample) -> float:
        if sample.astray or not sample.finite:
            return np.inf
        problem, ctol = self._problem, self._problem.run.options.ctol
        if not (self._model.weight or problem.polyhedron.holds(sample.point.x, ctol)):
            return np.inf  # A restoration would trade one violation for another.
        return self._model.weight * sample.value + float(self.weights @ sample.excess)

    def forget(self) -> None:
        """Let the weights fall to the multipliers at once. Large ones spoil steps along curves."""
        if self._model.weight:
            self.weights, self._steps, self.force = 0 * self.weights, 0, 0.0

    def strays(self, trial: Sample) -> bool:
        """Tell whether the trial is so far outside that the value may outrun the penalty."""
        return bool((trial.excess > self._ceiling).any())

    def error(self, centre: Sample, step: Step) -> float:
        """Return the linearization error of the step's aggregate."""
        return max(step.base + float(self.weights @ centre.excess), 0.0)

    def decrease(self, centre: Sample, step: Step) -> float:
        """Return the fall that the model promises."""
        return self.error(centre, step) + float(step.z @ step.z)

    def _sizes(self, centre: Sample, radius: Vector) -> Vector:
        """Return how much each constraint changes over the radius, and on the way to its limit."""
        values, problem = centre.values[:-1], self._problem
        way = np.minimum(np.abs(values - problem.lower), np.abs(values - problem.upper))
        sizes = lengths(centre.slopes, radius)[:-1] + way
        return np.where(sizes > 0, sizes, np.inf)

    def steered(self, centre: Sample, metric: Metric, locality: Locality) -> Step:
        """Return a step that does enough for feasibility, and set the weights for it."""
        model, radius = self._model, locality.radius
        if not (model.weight and self.weights.size):
            return model.solve(centre, metric, self.caps, locality)
        self.force = max(objective_force(self._problem, centre, radius), self.force / 2) or 1.0
        sizes = self._sizes(centre, radius)
        self._ceiling = 2 * centre.excess + _STRAY * sizes
        violation, balance = float(np.sum(centre.excess / sizes)), self.force / sizes
        for raises in range(_RAISES + 1):
            self.caps = np.maximum(self.room * balance, self.weights)
            step = model.solve(centre, metric, self.caps, locality)
            capped = (np.abs(step.multipliers) >= 0.999 * self.caps) & (self.caps > 0)
            if not capped.any() or np.sum(step.excess / sizes) <= (1 - _GAIN) * violation:
                break
            if raises == _RAISES or (violation and np.abs(step.d / radius).max() > 1):
                break
            self.room *= _RAISE
        wanted = np.maximum(_MARGIN * np.abs(step.multipliers), _LEAST * balance)
        self._steps += 1
        kept = 1 - 0.5 * min(_FREE / self._steps, 1.0)
        lowered = np.maximum(wanted, kept * self.weights + (1 - kept) * wanted)
        self.weights = np.minimum(lowered, self.caps)
        if (np.abs(step.multipliers) < 0.1 * self.room * balance).all():
            self.room = max(self.room / 2, _ROOM)
        return step


def objective_force(problem: Problem, centre: Sample, radius: Vector) -> float:
    """Return how much the objective's slope would change it over the radius."""
    return float(np.linalg.norm(objective_widths(problem, centre) * radius))


def objective_widths(problem: Problem, centre: Sample) -> Vector:
    """Return the size of the terms of the objective's slope."""
    g = dense_rows(centre.slopes, [centre.values.size - 1])[0]
    widths: Vector = np.abs(g) + problem.exact.steepness(centre.x)
    for outer, image, J in zip(problem.fits, centre.images, centre.jacobians, strict=True):
        widths += outer.steepness(image.values) @ abs(J)
    return widths
