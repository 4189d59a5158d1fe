"""Dual coordinate ascent for hinge-type losses, inside an accelerated proximal-point loop."""

from __future__ import annotations

import math

import numpy as np

from ..._composite.contract import Ascent, Sizes
from ..._core.endings import OUT_OF_TURN, gap_stays
from ..._core.result import Outcome
from ..._core.run import Solver
from ..._core.stall import Stall
from ..._kernels.vectors import dot
from ...protocols import Vector
from .problem import LinearProblem

# On tall data the L2 weight is raised by a ridge, to between these multiples of the stiffness,
# so that one sweep solves most of a round. More is better while the momentum that makes up for
# it stays stable, which it does up to about this multiple of the weight itself.
_LEAST_RIDGE, _MOST_RIDGE = 0.25, 4.0
_STABLE_RAISE = 7.0
# All rows are checked when the gap should have fallen to this share of itself or of the
# tolerance, or after so many passes.
_DROP, _AIM = 0.1, 0.9
_MOST_PASSES = 3
# What a call from Python costs, in multiplications.
_CALL = 30_000
# When the gap grows, momentum doubles its distance from 1 but keeps at least this share. When
# not, it regains this share of the distance.
_BRAKE, _RELEASE = 0.8, 0.15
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
    stable = _STABLE_RAISE * float(weights[0]) / (form.stiffness or 1.0)
    metric = form.ascent_metric(weights, min(max(stable, _LEAST_RIDGE), _MOST_RIDGE))
    ascent = form.ascent(metric, problem.l1, run.x, run.options.seed)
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
            self._momentum = max(_BRAKE * self._momentum, 2 * self._momentum - 1)
        else:
            self._momentum = min(self._momentum + _RELEASE * (1 - self._momentum), self._most)
        if gap > 2 * before:
            self._center, self._since = self._last, 0


def sdca(problem: LinearProblem, ascent: Ascent, kappa: Vector, rival: float = math.inf) -> Solver:
    """``rival`` is the work in which another method would finish, and is given way to."""
    run, one_pass = problem.run, pass_work(problem.sizes)
    center = _Center(problem, kappa) if kappa.any() else None
    overhead = 10 * problem.sizes.dim + _CALL  # Of a move of the center.
    gap, work, charged = problem.fun, 0.0, 0
    stall, course = Stall(), [(0.0, gap)]

    while True:
        checked, estimate, final = work, math.inf, _AIM * problem.tolerance
        while work < checked + _MOST_PASSES * one_pass:
            # A check is not worth its cost before the sweeps have cost as much.
            target = final if work < checked + one_pass else max(_DROP * gap, final)
            if not estimate > target:
                break
            if center:
                ascent.pull(center.pull)
            for _ in range(center.sweeps if center else 1):
                passes = math.floor(work / one_pass) + 1
                run.spend(passes - charged)
                estimate, spent = ascent.sweep(target, 2 * overhead if center else one_pass)
                work, charged = work + spent + _CALL, passes
            if center:
                estimate += center.follow(ascent.x)
                work += overhead
        run.spend()
        x, risk, duals = ascent.check()
        value = problem.offer(x, risk)
        hope = problem.prove(duals, x)
        problem.lift(x, risk)
        yield

        if outcome := problem.stationary(duals, x, hope) or _gives_way(problem, course, rival):
            return outcome
        before, gap = gap, abs(value - hope)
        course.append((work, min(gap, course[-1][1])))
        waited = stall.update(gap, problem.gap)
        if waited >= _PATIENCE + len(course) / 2 or not math.isfinite(gap):
            return gap_stays("coordinate ascent", "Try method='alm' or 'auto'")
        if center:
            center.adapt(gap, before, waited)


def _gives_way(
    problem: LinearProblem, course: list[tuple[float, float]], rival: float
) -> Outcome | None:
    """Give way if, at the rate of the last half of the work, the rest would cost more."""
    (earlier, wider), (work, gap) = course[len(course) // 2], course[-1]
    if len(course) < 4 or work < rival / 8 or not gap > problem.tolerance:
        return OUT_OF_TURN if work > 2 * rival else None
    needed = math.log(gap / (problem.tolerance or 1e-16 * gap)) * (work - earlier)
    return OUT_OF_TURN if work > 2 * rival or needed > rival * math.log(wider / gap) else None
