"""The augmented Lagrangian method, with semismooth Newton steps, for hinge-type losses.

With multipliers b, the rows' losses become smooth over a width of 1 / sigma. Newton steps
minimize that; then its derivatives become the multipliers and sigma grows. An L1 term is
smoothed in the same way, as one more row for each coordinate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._composite.contract import Ascent, NewtonRay, Sums
from ..._core.endings import gap_stays
from ..._core.run import Solver
from ..._core.stall import Stall
from ..._kernels.vectors import dot
from ...protocols import Vector
from .newton_system import newton_direction
from .problem import LinearProblem

# The first sigma, over a typical residual. From 0 it puts every row of a hinge on its curved
# part, so that the first step is a least-squares fit. A start that comes with multipliers can
# afford a narrower one. So can a good x alone, but a poor one would crawl.
_COLD, _WARM, _NEAR = 0.5, 4.0, 16.0
# Newton steps are quick only near the last solution, so sigma grows gently, unless two sufficed.
_GROWTH, _FAST_GROWTH = 2.0, 4.0
# Past this many times the first sigma, the smoothing is narrower than the scores' rounding.
_SIGMA_RANGE = 1e11
# A round ends when the Newton decrement is this share of the multipliers' change, or after so
# many steps, or after a few that were too small to show in the value.
_SOLVED = 0.03
_MOST_STEPS = 60
_INVISIBLE, _MOST_INVISIBLE = 1e-15, 3
# Coordinates without an L2 weight get a ridge, relative to a Hessian of typical size. It follows
# the step lengths, as in Levenberg and Marquardt's method.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-15, 1e-2
# Duals that need less than this share of their range get a range of so many times their need.
_SLIGHT, _ROOM = 1e-2, 10.0
# An L1 kink is this many times narrower than a row's, which spares rounds and costs no steps.
_L1_SHARPNESS = 10.0
# Rounds without a narrower gap, after which the run has stalled, and between dearer proofs.
_PATIENCE, _INSIST = 10, 3
# A step is taken when the slope has shrunk to this share.
_LEVEL = 0.1
# The first step that is tried promises at most this many times the value.
_OVERSHOOT = 3.0
_SECANT_TRIALS, _SEARCH_TRIALS = 8, 60


class _SmoothedL1:
    """The L1 term with its multipliers. A coordinate's kink is as wide as its effect on scores."""

    def __init__(self, problem: LinearProblem) -> None:
        self.l1 = problem.l1
        self.rates = _L1_SHARPNESS * self.l1 * np.sqrt(problem.column_squares)
        self.multipliers = np.zeros_like(self.l1)

    def slopes(self, x: Vector, sigma: float) -> Vector:
        return np.minimum(np.maximum(self.multipliers + sigma * self.rates * x, -self.l1), self.l1)

    def change(self, slopes: Vector, sigma: float) -> float:
        moved = slopes - self.multipliers
        return dot(moved, moved / np.where(self.rates > 0, self.rates, 1.0)) / sigma


def alm(problem: LinearProblem, ascent: Ascent | None = None) -> Solver:
    """Start from the run's best point, and from the duals of ``ascent`` if it has run before."""
    run, form, l2 = problem.run, problem.form, problem.l2
    x = run.x
    run.spend()
    spread, weight = form.residuals(x)
    # Rows that all start on their kinks may yet move as far as the penalty can pay for.
    spread = max(spread, problem.penalty(x)) or weight
    size = spread / weight
    sigma = (_WARM if ascent else _COLD) / size
    most = _SIGMA_RANGE * sigma
    on_trial = not ascent and bool(x.any())
    if on_trial:
        sigma = _NEAR / size
    if ascent:  # With good multipliers, the rows' residuals are about as small as the gap.
        sigma *= max(math.sqrt(problem.fun / (problem.gap or problem.fun or 1.0)) / _WARM, 1.0)
    point = ascent.augmented(x, sigma) if ascent else form.point(x, sigma)
    kinks = _SmoothedL1(problem) if problem.has_l1 else None
    typical = 0.0 if l2.all() else problem.column_squares / size * (l2 == 0)
    damping, steps, invisible, stall = _FIRST_DAMPING, 0, 0, Stall()

    while True:
        if share := _needed_share(problem, x, point.sums, spread):
            run.spend()
            sigma, typical, spread = sigma * share, typical * share, spread * share
            if kinks:  # Their width stays.
                kinks.rates /= share
            point, steps = form.point(x, sigma), 0
        duals, (risk, gap, change, _, _) = point.duals, point.sums
        g, ridge = duals.gradient + l2 * x, l2 + damping * typical
        if kinks:
            u = kinks.slopes(x, sigma)
            inside = np.abs(u) < kinks.l1
            g += u
            ridge += sigma * kinks.rates * inside
            gap += dot(kinks.l1, np.abs(x)) - dot(u, x)
            change += kinks.change(u, sigma)
        else:
            problem.offer(x, risk)
        # Once the rows' own gap is small enough, only the gradient stands before a proof.
        closing = gap <= problem.tolerance / 2
        p = newton_direction(run, form, point, sigma, ridge, g)
        decrement = -dot(g, p)
        if on_trial:
            on_trial = False
            if decrement > problem.fun:  # The model promises more than there is, so x is not near.
                run.spend()
                sigma = _COLD / size
                point = form.point(x, sigma)
                continue
        invisible += not decrement > _INVISIBLE * problem.fun
        spent = not decrement > 0 or invisible > _MOST_INVISIBLE or steps >= _MOST_STEPS
        solved = decrement <= _SOLVED * change

        if closing or solved or spent:
            if kinks:  # Only points with exact zeros are offered.
                run.spend()
                sparse = np.where(inside, 0.0, x)
                price = problem.offer(sparse, form.risk(sparse)) - risk - problem.penalty(x)
                closing = closing and gap + price <= problem.tolerance / 2
            hope = problem.prove(duals, x)
            problem.lift(x, risk)
            if run.certified:
                yield
            if outcome := problem.stationary(duals, x, hope):
                return outcome
        if spent or (solved and not (closing and steps < _MOST_STEPS / 10)):
            waited = stall.update(abs(problem.fun - hope), problem.gap)
            if closing and waited % _INSIST == _INSIST - 1:
                problem.insist(duals)
                if run.certified:
                    yield
            if waited >= _PATIENCE and (closing or sigma >= most or waited >= 10 * _PATIENCE):
                return gap_stays("the augmented Lagrangian")
            if kinks:
                kinks.multipliers = u
            if closing and invisible > _MOST_INVISIBLE:
                sigma /= _FAST_GROWTH  # What is left is the scores' rounding, times sigma.
            elif not closing and steps < _MOST_STEPS:
                sigma = min(sigma * (_FAST_GROWTH if steps <= 2 else _GROWTH), most)
            run.spend(0)
            point, steps, invisible = point.accepted(sigma), 0, 0
            continue

        run.spend()
        ray = point.along(p)
        # The value cannot fall below 0, and a step far beyond that may end on a level plateau.
        first = min(_OVERSHOOT * (risk + problem.penalty(x) + change) / decrement, 1.0) or 1.0
        step = _search(partial(_rise, ray, kinks, x, p, sigma, dot(l2 * p, p)), decrement, first)
        if step < 0.3:
            damping = min(3 * damping, _MOST_DAMPING)
        elif step > 0.7 and not invisible:
            damping = max(damping / 10, _LEAST_DAMPING)
        x, steps = x + step * p, steps + 1
        point = ray.at(step, x)
        yield


def _needed_share(problem: LinearProblem, x: Vector, sums: Sums, spread: float) -> float:
    """Return the share of their range that the duals will need, if it is slight, and else 0.

    On data that can be fitted exactly, the few duals in use add up to about the penalty. A sigma
    made for their whole range would leave a smoothing too narrow for Newton steps.
    """
    if not 0 < sums.rank <= problem.sizes.dim:
        return 0.0
    full, penalty = spread * sums.rank / problem.sizes.n, problem.penalty(x)
    if not (penalty > 0 and sums.value + penalty < _SLIGHT * full):
        return 0.0
    return max(_ROOM * penalty / full, 1 / _SIGMA_RANGE)


def _rise(
    ray: NewtonRay,
    kinks: _SmoothedL1 | None,
    x: Vector,
    p: Vector,
    sigma: float,
    curvature: float,
    step: float,
) -> float:
    """Return how much the smoothed objective's slope along p has risen after ``step``."""
    rise = ray.rise(step) + step * curvature
    if kinks:
        rise += dot(kinks.slopes(x + step * p, sigma) - kinks.slopes(x, sigma), p)
    return rise


def _search(rise: Callable[[float], float], decrement: float, step: float) -> float:
    """Find a step at which the piecewise linear ``rise`` is about the ``decrement``."""
    low, below, high, above = 0.0, 0.0, math.inf, math.inf
    for trial in range(_SEARCH_TRIALS):
        share = rise(step) / decrement
        if abs(share - 1) <= _LEVEL:
            return step
        if share < 1:
            low, below = step, share
        else:
            high, above = step, share
        if high == math.inf:
            if trial >= 4:  # A line this flat may be level but for rounding.
                break
            step /= max(share, 0.01)
        elif trial >= _SECANT_TRIALS and high > 10 * low:  # It is level over many decades.
            step = math.sqrt(low * high) or high / 1000
        else:
            # The slope often lies flat and then shoots up, which plain secants crawl along.
            secant = (1 - below) / (above - below) if math.isfinite(above) else 0.0
            step = low + min(max(secant, 0.2), 0.9) * (high - low)
    return low
