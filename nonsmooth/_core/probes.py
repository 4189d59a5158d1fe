"""Values around the best point, which check what the subgradients say."""

from __future__ import annotations

import math

import numpy as np

from .._kernels.vectors import dot
from ..protocols import Vector
from .noise import noise_along
from .run import Point, Run
from .stationarity import extent
from .tolerance import ROUNDING

# A first probe moves x by this share of its size. It is made longer or shorter by the factor
# _STRIDE, up to so many times, until the value changes by an amount that tells something.
_FIRST, _STRIDE, _STRIDES = 3e-3, 100.0, 8
# A difference of so many times the noise is real.
CLEAR = 20
# Random directions that are always tried, and coordinates that are tried on a suspicion.
_DIRECTIONS, _COORDINATES = 2, 20
# The measure of noise comes out far too small at one point in thirty.
_LOOKS = 3
# Coordinates or slopes that agree to this share are the same, as far as their errors let one tell.
_SAME = 1e-6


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
    point = run.evaluate(run.clip(x))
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
            run.refute("a cut lies above the function next to x")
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
    excess = centre.value + rise - _SAME * abs(rise) - centre.error - point.value
    return excess > run.tolerance.allowed(centre.value) + run.tolerance.noise(centre.value)


def noise_at_best(run: Run) -> float:
    """Measure the noise of the values at the best point."""
    centre = run.best()
    noise, lowest, x = _noise_at(run, centre.x, centre.value)
    if lowest < centre.value - CLEAR * noise:  # Noise is not to pick the best point.
        _look(run, x)
    return noise


def _noise_at(run: Run, x: Vector, value: float) -> tuple[float, float, Vector]:
    """Return the noise, and the lowest value that was met with its point."""
    p = extent(run, run.x) * np.random.default_rng(run.options.seed).uniform(0.5, 1.0, run.dim)
    seen = [(value, x)]

    def line(step: float) -> float:
        seen.append((run.peek(x + step * p), x + step * p))
        return seen[-1][0]

    noise = noise_along(line, value)
    return noise, *min(seen, key=lambda pair: pair[0])


def has_no_effect(run: Run, j: int, longest: float) -> bool:
    """Tell whether coordinate j, moved by up to ``longest``, only makes the value noisier."""
    centre = run.best()
    x, length = centre.x.copy(), float(extent(run, centre.x)[j])
    floor = CLEAR * ROUNDING * (run.tolerance.terms + abs(centre.value))
    least = CLEAR**3 * max(_noise_at(run, centre.x, centre.value)[0], floor)
    changes = 0
    while abs(length) < _STRIDE**2 * longest and changes < _LOOKS:
        x[j] = centre.x[j] + length
        if run.bounds and not run.bounds[0][j] <= x[j] <= run.bounds[1][j]:
            return False
        if not (change := abs((value := run.peek(x)) - centre.value)) < math.inf:
            return False
        if change > least and change < CLEAR**2 * _noise_at(run, x, value)[0]:
            return True
        changes += change > least
        length *= -math.e if changes else -_STRIDE
    return not changes and least < run.tolerance.scale(centre.value)


def perturbed(run: Run, slopes: Vector) -> Point | None:
    """Return a point near the best one, if the run has kept to its start or to a symmetry.

    ``slopes`` are the summed sizes of the subgradients on the way.
    """
    x, size = run.x, extent(run, run.x)
    free = (run.split.l1 == 0) | (x != 0)
    if run.bounds:
        free &= (x != run.bounds[0]) & (x != run.bounds[1])
    order = np.flatnonzero(free)[slopes[free].argsort()]
    marks = np.array([slopes[order], np.abs(x[order])])
    tied = (np.abs(np.diff(marks)) <= _SAME * marks[:, 1:]).all(axis=0)
    if not (tied.any() or (x == run.start)[free].any() or (x == run.start).all()):
        return None
    step = _FIRST * size * np.random.default_rng(run.options.seed).standard_normal(run.dim)
    if run.bounds:
        step[(x + step < run.bounds[0]) | (x + step > run.bounds[1])] *= -1
    point = _look(run, x + step)
    return point if math.isfinite(point.value) else None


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
