"""The line search of proximal Newton steps."""

from __future__ import annotations

import math
from collections.abc import Callable

from ...._composite.contract import NewtonPoint
from ...._core.regularizer import Regularizer
from ...._kernels.vectors import dot, move
from ....protocols import Vector
from ...linesearch.wolfe import DECREASE
from .problem import LinearProblem

_BACKTRACKS = 40
# Near the end the value is flat up to this share, but the proof still needs the step.
FLAT = 1e-14
# Trial steps shrink ever faster, up to this factor at a time, and end at the shortest.
_MOST_SHRINKING, _SHORTEST = 1e-10, 1e-150
# A step is near the minimum if this share of the slope is left, or a longer one by this is beyond.
_LEVEL, _NEAR = 0.3, 1.01


def backtrack(
    problem: LinearProblem,
    stage: Regularizer,
    point: NewtonPoint,
    x: Vector,
    p: Vector,
    value: float,
    promised: float,
) -> tuple[Vector, NewtonPoint] | None:
    """Take the whole step if it meets Armijo's condition, and else about the best shorter one."""
    ray, step, first = point.along(p), 1.0, dot(point.duals.gradient, p)

    def slope(step: float) -> float:
        problem.run.spend(0)
        return first + ray.rise(step) + dot(stage.argsup(x + step * p, p), p)

    for _ in range(_BACKTRACKS):
        problem.run.spend()
        y = move(x, p, step)
        new = ray.at(step, y)
        problem.record(y, new.sums.value)
        limit = value + DECREASE * step * promised + FLAT * abs(value)
        if new.sums.smoothed + stage.value(y) <= limit:
            return y, new
        step = _near_minimum(slope, promised) if step == 1 and promised < 0 else step / 2
    return None


def _near_minimum(slope: Callable[[float], float], promised: float) -> float:
    """Return a step below 1 and just short of the minimum, which may be at any scale.

    A model overshoots by many orders where an exponential is still flat, or no row is curved.
    """
    low, high = 0.5, 1.0
    while not (left := slope(low)) <= 0:
        low, high = low * max(low, _MOST_SHRINKING), low
        if low < _SHORTEST:
            return 0.5
    while left < _LEVEL * promised and high > _NEAR * low:
        middle = math.sqrt(low * high)
        if (there := slope(middle)) <= 0:
            low, left = middle, there
        else:
            high = middle
    return low
