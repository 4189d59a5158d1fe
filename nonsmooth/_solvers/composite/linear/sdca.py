"""Dual coordinate ascent for hinge-type losses, inside an accelerated proximal-point loop.

Shalev-Shwartz and Zhang, "Accelerated proximal stochastic dual coordinate ascent for regularized
loss minimization" (Mathematical Programming 155, 2016). Rows leave the active set as in Hsieh,
Chang, Lin, Keerthi and Sundararajan (ICML 2008).
"""

from __future__ import annotations

import math

import numpy as np

from ...._composite.contract import Ascent, Sizes
from ...._core.endings import SWITCH, gap_stays
from ...._core.result import Outcome
from ...._core.run import Solver
from ...._core.stall import Stall
from ...._kernels.vectors import dot
from ....protocols import Vector
from .problem import LinearProblem
from .warm import warm_start

# On tall data the L2 weight is raised by a ridge, to between these multiples of a row's curvature,
# so that one sweep solves most of a round. More is better while the momentum that makes up for
# it stays stable, which it does up to about this multiple of the weight itself.
_LEAST_RIDGE, _MOST_RIDGE = 0.25, 4.0
_STABLE_RAISE = 7.0
# All rows are checked when the gap should have fallen to this share of itself or of the
# tolerance, or after so many passes.
_DROP, _AIM = 0.1, 0.9
_MOST_PASSES = 3
# An earlier phase has left a rough x if its gap is above this share of the value.
_ROUGH = 0.5
# What a call from Python costs, in multiplications.
_CALL = 30_000
# When the gap grows, momentum doubles its distance from 1. When not, it regains this share of it.
_RELEASE = 0.15
# After so many checks without a gain, the problem needs its momentum: rounds get more sweeps.
_BRAKED_TOO_LONG, _CAREFUL_SWEEPS = 30, 8
# The run has stalled after so many checks without a narrower gap, beyond half of all so far.
_PATIENCE = 300


def pass_work(sizes: Sizes) -> int:
    """The cost of visiting every row and coordinate once."""
    return sizes.entries * (1 + sizes.K // 4) + 5 * sizes.row_work + 10 * sizes.dim + 4 * _CALL


def start_ascent(problem: LinearProblem) -> tuple[Ascent, Vector]:
    """Return the ascent, and the ridge kappa that it adds to the L2 weights."""
    run, form, sizes = problem.run, problem.form, problem.sizes
    l2 = problem.l2.reshape(-1, sizes.K)
    weights = (
        l2[:, 0]
        if sizes.K == 1
        else np.maximum.reduceat(problem.l2, np.arange(0, sizes.dim, sizes.K))
    )
    stable = _STABLE_RAISE * float(weights[0]) / (form.row_curvature or 1.0)
    metric = form.ascent_metric(weights, min(max(stable, _LEAST_RIDGE), _MOST_RIDGE))
    # The duals that a rough x suggests are far too many, and worse than none.
    rough = run.counts.nit and run.gap > _ROUGH * abs(run.fun)
    x = np.zeros(run.dim) if rough else run.x
    ascent = form.ascent(metric, problem.l1, x, run.options.seed, warm_start(run).duals(form))
    return ascent, (metric[:, None] - l2).ravel()


class _Center:
    """The proximal center, which runs ahead of x with Nesterov's momentum."""

    def __init__(self, problem: LinearProblem, kappa: Vector) -> None:
        self._kappa, l2 = kappa, problem.l2
        self._center = self._last = problem.run.x
        self._since, self.sweeps = 0, 1
        # Intercepts settle without momentum, so only coordinates with an L2 weight decide.
        root = math.sqrt(np.min(l2 / (l2 + kappa), where=l2 > 0, initial=1)) if l2.any() else 0.0
        self._most = self._momentum = (1 - root) / (1 + root)
        self._inverse = 1 / np.where(l2 > 0, l2, 1e-4 * kappa)

    @property
    def pull(self) -> Vector:
        return self._kappa * self._center

    def follow(self, x: Vector) -> float:
        """Move on, and return about what the last pull added to the gap."""
        force, move = self._kappa * (x - self._center), x - self._last
        self._since = 0 if dot(force, move) < 0 else self._since + 1
        self._center = x + min(self._momentum, self._since / (self._since + 3)) * move
        self._last = x
        return dot(force, force * self._inverse) / 2

    def adapt(self, gap: float, before: float, waited: int) -> None:
        """Momentum on rounds that are solved this roughly can make x swing ever wider."""
        if waited >= _BRAKED_TOO_LONG:
            self.sweeps, self._momentum = _CAREFUL_SWEEPS, self._most
        elif gap > before and self.sweeps == 1:
            self._momentum = max(0.0, 2 * self._momentum - 1)
        else:
            self._momentum = min(self._momentum + _RELEASE * (1 - self._momentum), self._most)
        if gap > 2 * before:
            self._center, self._since = self._last, 0


def sdca(
    problem: LinearProblem, ascent: Ascent, kappa: Vector, alternative: float = math.inf
) -> Solver:
    """It asks to switch if another method would be faster, with the work ``alternative``."""
    center = _Center(problem, kappa) if kappa.any() else None
    sweeps, stall = _Sweeps(problem, ascent, center), Stall()
    gap = problem.fun
    course = [(0.0, gap)]

    while True:
        sweeps.narrow(gap)
        problem.run.spend()
        x, risk, duals = ascent.check()
        value, estimate = problem.record(x, risk), problem.prove(duals, x)
        problem.try_longer(x, risk)
        warm_start(problem.run).keep(problem.form, duals)
        yield

        ending = problem.stationary(duals, x, estimate)
        if outcome := ending or _switch(problem, course, alternative):
            return outcome
        before, gap = gap, abs(value - estimate)
        course.append((sweeps.work, min(gap, course[-1][1])))
        waited = stall.update(gap, problem.gap)
        if waited >= _PATIENCE + len(course) / 2 or not math.isfinite(gap):
            return gap_stays("coordinate ascent", "Try method='alm' or 'auto'")
        if center:
            center.adapt(gap, before, waited)


class _Sweeps:
    """Sweeps over the active rows. They count their ``work``, and charge it as passes."""

    def __init__(self, problem: LinearProblem, ascent: Ascent, center: _Center | None) -> None:
        self._problem, self._ascent, self._center = problem, ascent, center
        self._pass = pass_work(problem.sizes)
        self.work, self._charged = 0.0, 0

    def narrow(self, gap: float) -> None:
        """Go on until all rows are worth a check."""
        began, estimate, final = self.work, math.inf, _AIM * self._problem.tolerance
        while self.work < began + _MOST_PASSES * self._pass:
            # A check is not worth its cost before the sweeps have cost as much.
            target = final if self.work < began + self._pass else max(_DROP * gap, final)
            if not estimate > target:
                break
            center = self._center
            estimate = self._round(center, target) if center else self._sweep(target, self._pass)

    def _round(self, center: _Center, target: float) -> float:
        """Take one inexact proximal-point step."""
        overhead = 10 * self._problem.sizes.dim + _CALL  # Of a move of the center.
        self._ascent.pull(center.pull)
        for _ in range(center.sweeps):
            estimate = self._sweep(target, 2 * overhead)
        self.work += overhead
        return estimate + center.follow(self._ascent.x)

    def _sweep(self, target: float, budget: float) -> float:
        passes = math.floor(self.work / self._pass) + 1
        self._problem.run.spend(passes - self._charged)
        estimate, spent = self._ascent.sweep(target, budget)
        self.work, self._charged = self.work + spent + _CALL, passes
        return estimate


def _switch(
    problem: LinearProblem, course: list[tuple[float, float]], alternative: float
) -> Outcome | None:
    """Switch if, at the rate of the last half of the work, the rest would cost more."""
    (earlier, wider), (work, gap) = course[len(course) // 2], course[-1]
    if len(course) < 4 or work < alternative / 8 or not gap > problem.tolerance:
        return SWITCH if work > 2 * alternative else None
    needed = math.log(gap / (problem.tolerance or 1e-16 * gap)) * (work - earlier)
    return (
        SWITCH if work > 2 * alternative or needed > alternative * math.log(wider / gap) else None
    )
