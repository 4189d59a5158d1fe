"""The augmented Lagrangian of a linear model: x, the multipliers and the penalty parameter sigma.

An L1 term is smoothed as the rows are, as one more row for each coordinate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...._composite.contract import Ascent
from ...._kernels.vectors import dot
from ....protocols import Vector
from ...linesearch.secant import search
from ..newton_system import newton_direction
from .problem import LinearProblem
from .warm import warm_start

# The first sigma, over a typical residual. From 0 it puts every row of a hinge on its curved
# part, so that the first step is a least-squares fit. A start that comes with multipliers can
# afford a narrower one. So can a good x, as on a path, but a poor one would crawl.
_COLD, _WARM, _NEAR = 0.5, 4.0, 16.0
# Past this many times the first sigma, the smoothing is narrower than the scores' rounding.
_SIGMA_RANGE = 1e11
# Coordinates without an L2 weight get a ridge, relative to a Hessian of typical size. It follows
# the step lengths, as in Levenberg and Marquardt's method.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-15
# Duals that need less than this share of their range get a range of so many times their need.
_SLIGHT, _ROOM = 1e-2, 10.0
# An L1 kink is this many times narrower than a row's, which spares rounds and costs no steps.
_L1_SHARPNESS = 10.0
# The first step that is tried promises at most this many times the value.
_OVERSHOOT = 3.0


class NewtonStep(NamedTuple):
    """A direction p with its Newton decrement.

    ``gap`` and ``change`` are those of `Sums`, with the L1 term's added. ``u`` are its slopes.
    """

    p: Vector
    decrement: float
    gap: float
    change: float
    u: Vector | None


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


class AugmentedLagrangian:
    """``point`` has the rows' multipliers, and their smoothed losses at ``x``."""

    def __init__(self, problem: LinearProblem, ascent: Ascent | None) -> None:
        self._problem, self._run, self._form = problem, problem.run, problem.form
        self.x = x = problem.run.x
        problem.run.spend()
        spread, weight = problem.form.residuals(x)
        # Rows that all start on their kinks may yet move as far as the penalty can pay for.
        self._spread = max(spread, problem.regularizer.value(x)) or weight
        self._size = size = self._spread / weight
        duals = ascent.duals if ascent else warm_start(problem.run).duals(problem.form)
        self._tentative = not duals and bool(x.any())
        self._sigma = (_WARM if ascent else _COLD) / size
        self._largest = _SIGMA_RANGE * self._sigma
        if self._tentative or (duals and not ascent):
            self._sigma = _NEAR / size
        if ascent:  # With good multipliers, the rows' residuals are about as small as the gap.
            closeness = math.sqrt(problem.fun / (problem.gap or problem.fun or 1.0))
            self._sigma *= max(closeness / _WARM, 1.0)
        self.point = problem.form.point(x, self._sigma, duals)
        self._kinks = _SmoothedL1(problem) if problem.regularizer.has_l1 else None
        if duals and self._kinks:
            slopes = np.clip(-duals.gradient - problem.l2 * x, -problem.l1, problem.l1)
            self._kinks.multipliers = np.where(x == 0, slopes, np.sign(x) * problem.l1)
        self._damping = _Damping(problem, size)

    @property
    def at_largest_sigma(self) -> bool:
        return self._sigma >= self._largest

    def leave_duals(self) -> None:
        """Keep them for the next run, if there is to be one."""
        warm_start(self._run).keep(self._form, self.point.duals)

    def newton_step(self) -> NewtonStep:
        problem, x, sigma, kinks = self._problem, self.x, self._sigma, self._kinks
        (risk, gap, change, _, _), u = self.point.sums, None
        g, ridge = self.point.duals.gradient + problem.l2 * x, problem.l2 + self._damping.ridge
        if kinks:
            u = kinks.slopes(x, sigma)
            g += u
            ridge += sigma * kinks.rates * (np.abs(u) < kinks.l1)
            gap += dot(kinks.l1, np.abs(x)) - dot(u, x)
            change += kinks.change(u, sigma)
        else:
            problem.record(x, risk)
        p = newton_direction(self._run, self._form, self.point, sigma, ridge, g)
        return NewtonStep(p, -dot(g, p), gap, change, u)

    def move(self, step: NewtonStep, *, visible: bool) -> None:
        """Search along the step. It is ``visible`` if it can show in the value."""
        self._run.spend()
        x, p, sigma, kinks = self.x, step.p, self._sigma, self._kinks
        ray, curvature = self.point.along(p), dot(self._problem.l2 * p, p)

        def rise(length: float) -> float:
            total = ray.rise(length) + length * curvature
            if kinks:
                total += dot(kinks.slopes(x + length * p, sigma) - kinks.slopes(x, sigma), p)
            return total

        # A step far beyond the least that the value can be may end on a level plateau.
        value = self.point.sums.value + self._problem.regularizer.value(x) - self._form.least
        first = min(_OVERSHOOT * (value + step.change) / step.decrement, 1.0) or 1.0
        length = search(rise, step.decrement, first)
        self._damping.update(length, visible=visible)
        self.x = x + length * p
        self.point = ray.at(length, self.x)

    def update_multipliers(self, step: NewtonStep, factor: float) -> None:
        if self._kinks and step.u is not None:
            self._kinks.multipliers = step.u
        self._sigma = min(factor * self._sigma, self._largest if factor > 1 else math.inf)
        self._run.spend(0)
        self.point = self.point.accepted(self._sigma)

    def record_with_zeros(self, step: NewtonStep) -> float:
        """Under an L1 term only points with exact zeros are recorded. Return what those cost."""
        if step.u is None:
            return 0.0
        self._run.spend()
        problem = self._problem
        sparse = np.where(np.abs(step.u) < problem.l1, 0.0, self.x)
        value = problem.record(sparse, self._form.risk(sparse))
        return value - self.point.sums.value - problem.regularizer.value(self.x)

    def retreat_from_far_start(self, step: NewtonStep) -> bool:
        """Smooth as from 0, if the first step promises more than there is: then x is not near."""
        far, self._tentative = self._tentative and step.decrement > self._problem.fun, False
        if far:
            self._restart(_COLD / self._size)
        return far

    def widen_for_exact_fit(self) -> bool:
        """Widen the smoothing, if the duals need only a slight share of their range.

        On data that can be fitted exactly, the few duals in use add up to about the penalty. A
        sigma made for their whole range would leave a smoothing too narrow for Newton steps.
        """
        problem, sums = self._problem, self.point.sums
        if not 0 < sums.rank <= problem.sizes.dim:
            return False
        full, penalty = (
            self._spread * sums.rank / problem.sizes.n,
            problem.regularizer.value(self.x),
        )
        if not (penalty > 0 and sums.value + penalty < _SLIGHT * full):
            return False
        share = max(_ROOM * penalty / full, 1 / _SIGMA_RANGE)
        self._spread *= share
        self._damping.typical = self._damping.typical * share
        if self._kinks:  # Their width stays.
            self._kinks.rates /= share
        self._restart(self._sigma * share)
        return True

    def _restart(self, sigma: float) -> None:
        self._run.spend()
        self._sigma, self.point = sigma, self._form.point(self.x, sigma)


class _Damping:
    """The ridge of the coordinates without an L2 weight, as a share of a ``typical`` Hessian."""

    def __init__(self, problem: LinearProblem, size: float) -> None:
        l2, self._share = problem.l2, _FIRST_DAMPING
        self.typical = 0.0 if l2.all() else problem.column_squares / size * (l2 == 0)

    @property
    def ridge(self) -> Vector | float:
        return self._share * self.typical

    def update(self, length: float, *, visible: bool) -> None:
        if length < 0.3:
            self._share *= 3
        elif length > 0.7 and visible:
            self._share = max(self._share / 10, _LEAST_DAMPING)
