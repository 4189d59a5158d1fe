"""Values around the best point, which check what the subgradients say."""

from __future__ import annotations

import math

import numpy as np

from .._kernels.vectors import dot
from ..protocols import Vector
from .noise import noise_along
from .run import Point, Run
from .stationarity import extent

# A first probe moves x by this share of its size. It is made longer or shorter by the factor
# _STRIDE, up to so many times, until the value changes by an amount that tells something.
_FIRST, _STRIDE, _STRIDES = 3e-3, 100.0, 8
# A difference of so many times the noise is real.
CLEAR = 20
# Random directions that are always tried, and coordinates that are tried on a suspicion.
_DIRECTIONS, _COORDINATES = 2, 20


def probe(
    run: Run, centre: Point, p: Vector, least: float, most: float, longest: float = math.inf
) -> tuple[Point, Vector]:
    """Return a point along ``p`` whose value differs by ``least`` to ``most``, and the step.

    The step is at most ``longest`` times p.
    """
    length, trend = _FIRST / float(np.abs(p / extent(run, centre.x)).max()), 0
    for _ in range(_STRIDES):
        length = min(length, longest)
        step = length * p
        point = _look(run, centre.x + step)
        change = abs(point.value - centre.value)
        wanted = -1 if not change <= most else int(change <= least)
        blocked = length == longest or not np.array_equal(point.x, centre.x + step)
        if not wanted or wanted == -trend or (wanted > 0 and blocked):
            break
        length, trend = length * _STRIDE**wanted, wanted
    return point, step


def _look(run: Run, x: Vector) -> Point:
    """Evaluate within the bounds. The value was chosen by the scale, so it must not raise that."""
    highest = run.tolerance.highest
    point = run.evaluate(np.clip(x, *run.bounds) if run.bounds else x)
    run.tolerance.highest = highest
    return point


def is_users_code(run: Run) -> bool:
    return not getattr(run.objective, "_shipped", False)


def refutes_success(run: Run) -> bool:
    """Tell whether values near the best point show a descent, or a bound to be unfounded.

    Subgradients miss a descent on a maximum or a saddle, and when a part of them is missing.
    """
    if not is_users_code(run):
        return False
    centre, tolerance, certified = run.best(), run.tolerance, run.certified
    margin = tolerance.allowed(centre.value) + tolerance.zero(centre.value)
    most = 0.1 * max(abs(centre.value), tolerance.span(centre.value)) or math.inf
    least = max(4 * margin, 4 * math.ulp(centre.value))
    random, size = np.random.default_rng(run.options.seed), extent(run, centre.x)
    directions = [size * random.standard_normal(run.dim) for _ in range(min(run.dim, _DIRECTIONS))]
    # Without a subgradient other than 0, the run has learnt nothing of any direction.
    suspicious, spare = not tolerance.terms, run.dim > 1
    while directions:
        ahead, step = probe(run, centre, directions.pop(), least, max(most, 1e3 * least))
        behind = _look(run, centre.x - step)
        if run.fun < centre.value - margin:
            return True
        if any(_is_cut_off(run, centre, point) for point in (ahead, behind)):
            suspicious = True
            run.refute("next to x")
        if suspicious and spare:
            chosen = random.permutation(run.dim)[:_COORDINATES]
            directions += [np.where(np.arange(run.dim) == j, size, 0.0) for j in chosen]
            spare = False
    return certified and not run.certified


def _is_cut_off(run: Run, centre: Point, point: Point) -> bool:
    """Tell whether the centre's cut lies above the function at ``point``."""
    if run.estimated:
        return False
    step = point.x - centre.x
    rise = dot(centre.argsup(step), step)
    excess = centre.value + rise - centre.error - point.value
    return excess > run.tolerance.allowed(centre.value) + run.tolerance.noise(centre.value)


def noise_at_best(run: Run) -> float:
    """Measure the noise of the values at the best point."""
    centre = run.best()
    p = extent(run, centre.x) * np.random.default_rng(run.options.seed).uniform(0.5, 1.0, run.dim)
    seen = [(centre.value, centre.x)]

    def value(step: float) -> float:
        run.spend()
        x = np.clip(centre.x + step * p, *run.bounds) if run.bounds else centre.x + step * p
        seen.append((float(run.objective.at(x).value), x))
        return seen[-1][0]

    noise = noise_along(value, centre.value)
    lowest, x = min(seen, key=lambda pair: pair[0])
    if lowest < centre.value - CLEAR * noise:  # Noise is not to pick the best point.
        _look(run, x)
    return noise


def leave_singular_start(run: Run) -> bool:
    """Move to a point close by that has a finite subgradient, and tell whether there is one."""
    centre, random = run.best(), np.random.default_rng(run.options.seed)
    for share in (1e-8, -1e-8, 1e-4, -1e-4):
        p = extent(run, centre.x) * random.uniform(0.5, 1.0, run.dim)
        point = _look(run, centre.x + share * p)
        if math.isfinite(point.value) and np.isfinite(point.subgradient()).all():
            run.adopt(point)
            return True
    return False
