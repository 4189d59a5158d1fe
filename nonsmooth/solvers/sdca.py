"""Dual coordinate ascent for hinge-type losses, inside an accelerated proximal-point loop."""

from __future__ import annotations

import math

import numpy as np

from .._dual import Ascent, Sizes
from .._kernels.vectors import dot
from .._result import Outcome
from .._run import Solver
from ..protocols import Vector
from .endings import OUT_OF_TURN
from .linear_problem import LinearProblem, Patience, stalled

# On tall data, a ridge of this many times the stiffness lets one sweep solve most of a round.
_RIDGE = 0.25
# All rows are checked when the gap should have fallen to this share, or after so many passes.
_DROP = 0.1
_PASSES_PER_CHECK = 3
# What a call from Python costs, in multiplications.
_CALL = 30_000
# Momentum on rounds that are solved too roughly diverges. After so many checks without a
# gain, each round gets twice the sweeps, up to a limit.
_UNSTEADY, _MOST_SWEEPS = 3, 8
# The run has stalled after so many checks without a narrower gap, beyond half of all so far.
_PATIENCE = 300


def pass_work(sizes: Sizes) -> int:
    """The cost of visiting every row and coordinate once."""
    return sizes.entries * (1 + sizes.K // 4) + 5 * sizes.row_work + 10 * sizes.dim + 4 * _CALL


def start_ascent(problem: LinearProblem) -> tuple[Ascent, Vector]:
    """Return the ascent, and the ridge kappa that it adds to the L2 weights."""
    run, form, sizes = problem.run, problem.form, problem.sizes
    l2 = problem.l2.reshape(-1, sizes.K)
    metric = form.ascent_metric(l2[:, 0] if (l2 == l2[:, :1]).all() else l2.max(axis=1), _RIDGE)
    ascent = form.ascent(metric, problem.l1, run.x, run.options.seed)
    return ascent, (metric[:, None] - l2).ravel()


class _Center:
    """The proximal center, which runs ahead of x with Nesterov's momentum."""

    def __init__(self, problem: LinearProblem, kappa: Vector) -> None:
        self._kappa, l2 = kappa, problem.l2
        self._center = self._last = problem.run.x
        self._since = 0
        # Intercepts settle without momentum, so only coordinates with an L2 weight decide.
        root = math.sqrt(np.min(l2 / (l2 + kappa), where=l2 > 0, initial=1)) if l2.any() else 0.0
        self._most = (1 - root) / (1 + root)
        self._inverse = 1 / np.where(l2 > 0, l2, 1e-4 * kappa)

    @property
    def pull(self) -> Vector:
        return self._kappa * self._center

    def follow(self, x: Vector) -> float:
        """Move on, and return about what the last pull added to the gap."""
        force, move = self._kappa * (x - self._center), x - self._last
        self._since = 0 if dot(force, move) < 0 else self._since + 1
        self._center = x + min(self._most, self._since / (self._since + 3)) * move
        self._last = x
        return dot(force, force * self._inverse) / 2

    def restart(self) -> None:
        self._center, self._since = self._last, 0


def sdca(problem: LinearProblem, ascent: Ascent, kappa: Vector, rival: float = math.inf) -> Solver:
    """``rival`` is the work in which another method would finish, and is given way to."""
    run, one_pass = problem.run, pass_work(problem.sizes)
    center = _Center(problem, kappa) if kappa.any() else None
    overhead = 10 * problem.sizes.dim + _CALL  # Of a move of the center.
    gap, work, charged, sweeps = problem.fun, 0.0, 0, 1
    patience, course = Patience(), [(0.0, gap)]

    while True:
        target = max(_DROP * gap, problem.tolerance / 2)
        due, estimate = work + _PASSES_PER_CHECK * one_pass, math.inf
        while work < due and estimate > target:
            if center:
                ascent.pull(center.pull)
            for _ in range(sweeps):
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
        waited = patience.waited(gap, problem.gap)
        if waited >= _PATIENCE + len(course) / 2 or not math.isfinite(gap):
            return stalled("coordinate ascent", "Try method='alm' or 'auto'")
        if center and waited % _UNSTEADY == _UNSTEADY - 1:
            sweeps = min(2 * sweeps, _MOST_SWEEPS)
        if center and gap > 2 * before:
            center.restart()


def _gives_way(
    problem: LinearProblem, course: list[tuple[float, float]], rival: float
) -> Outcome | None:
    """Give way if, at the rate of the last half of the work, the rest would cost more."""
    (earlier, wider), (work, gap) = course[len(course) // 2], course[-1]
    if len(course) < 4 or work < rival / 8 or not gap > problem.tolerance:
        return OUT_OF_TURN if work > 2 * rival else None
    needed = math.log(gap / (problem.tolerance or 1e-16 * gap)) * (work - earlier)
    return OUT_OF_TURN if work > 2 * rival or needed > rival * math.log(wider / gap) else None
