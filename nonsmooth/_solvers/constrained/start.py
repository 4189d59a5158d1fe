"""The first centre: the point of the polyhedron that is nearest to x0, with finite derivatives."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._core.result import Outcome, Status
from ...protocols import Vector
from .metric import Metric
from .problem import Problem, Sample
from .program import solve

# A start on a singular point is left by these shares of its size.
_SHIFTS = (1e-8, -1e-8, 1e-4, -1e-4, 1e-2, -1e-2)


def first_centre(
    problem: Problem, nearest: Callable[[Vector], Vector | Outcome]
) -> Sample | Outcome:
    """``nearest`` finds a point of the polyhedron, or proves it empty, where a projection fails."""
    run = problem.run
    x = run.start
    if not problem.polyhedron.holds(x, 0.0):
        x = projected(problem, x)
    if not problem.polyhedron.holds(x, 0.0):
        found = nearest(x)
        if isinstance(found, Outcome):
            return found
        x = found
    first = Sample(problem, run.best()) if x is run.x else problem.evaluate(x)
    if first.differentiable:
        return first
    random = np.random.default_rng(run.options.seed)
    for share in _SHIFTS if first.finite or x is not run.start else ():
        shift = share * _sizes(x) * random.uniform(0.5, 1.0, x.size)
        if (beside := problem.evaluate(projected(problem, x + shift))).differentiable:
            return beside
    where = "x0" if x is run.start else "the nearest point to x0 within the linear constraints"
    message = f"{first.culprit()} at {where}; start where all functions are finite."
    return Outcome(Status.NONFINITE, message)


def _sizes(x: Vector) -> Vector:
    return np.maximum(np.abs(x), 1e-3 * np.abs(x).max() or 1.0)


def projected(problem: Problem, x: Vector) -> Vector:
    """Return a point of the polyhedron near x, unless it is empty or rounding hides it."""
    polyhedron = problem.polyhedron
    for _ in range(3):  # A long way there leaves a rounding error that a short one removes.
        y = polyhedron.lifted(x)
        metric = Metric(polyhedron.units())
        y = y + metric.step(solve([polyhedron.block(y, np.abs(y))], np.zeros(y.size), metric)[0])
        polyhedron.snap(y, 1e-8 * np.abs(y).max() + 1e-8 * np.abs(x).max())
        polyhedron.restart()
        if not np.isfinite(y).all():
            break
        x = polyhedron.clip(y[: x.size])
        if polyhedron.holds(x, 0.0):
            break
    return x
