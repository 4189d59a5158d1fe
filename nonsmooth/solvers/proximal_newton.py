"""Proximal Newton steps on a working set, for a smooth loss with L1 and L2 terms."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from .._dual import NewtonPoint
from .._kernels.descent import descend_dense
from .._kernels.select import first_root
from .._kernels.vectors import dot, move
from .._run import Solver
from ..linesearch.wolfe import DECREASE
from ..protocols import Vector
from .linear_problem import LinearProblem, Patience, stalled
from .newton_system import DENSE_CAP, cholesky, newton_direction

T = dict(log=0, force=0.1, first=100, dense=30, grow=2.0, sweeps=10)
# Keeps the model strictly convex, relative to the columns' squares.
_DAMPING = 1e-12
_MOST_ROUNDS = 50
_BACKTRACKS = 40
_PATIENCE = 20


def proximal_newton(problem: LinearProblem) -> Solver:
    run, form, sizes, l2, l1 = problem.run, problem.form, problem.sizes, problem.l2, problem.l1
    x = run.x
    run.spend()
    point = form.point(x)
    value = problem.offer(x, point.sums.value)
    units = 1 / np.sqrt(problem.column_squares)
    damping = _DAMPING * problem.column_squares
    models = _Models(problem)
    patience = Patience()

    while True:
        g = point.duals.gradient + l2 * x
        violations = np.abs(np.where(x == 0, np.maximum(np.abs(g) - l1, 0), g + l1 * np.sign(x)))
        violations *= units
        worst = float(violations.max())
        hope = problem.prove(point.duals, x)
        yield
        if outcome := problem.stationary(point.duals, x, hope):
            return outcome
        if not worst > 0 or patience.waited(worst, value, problem.gap) >= _PATIENCE:
            return stalled("Newton's method")

        ridge = damping * min(value, 1.0)
        if problem.has_l1:
            p = models.step(point, x, g, ridge, violations, units, T["force"] * worst)
        else:
            p = newton_direction(run, form, point, 1.0, l2 + ridge, g)
        promised = dot(g, p) + dot(l1, np.abs(x + p) - np.abs(x))
        ray, step = point.along(p), 1.0
        for _ in range(_BACKTRACKS):
            run.spend()
            x_new, new = move(x, p, step), ray.at(step)
            reached = problem.offer(x_new, new.sums.value)
            # Near the end the value is flat up to rounding, but the proof still needs the step.
            if reached <= value + DECREASE * step * promised + 1e-14 * value:
                break
            step /= 2
        else:
            return stalled("Newton's method")
        x, point, value = x_new, new, reached


class _Models:
    """Minimizes the quadratic models: on a dense Hessian or on columns, as work suggests."""

    def __init__(self, problem: LinearProblem) -> None:
        self._problem = problem
        sizes = problem.sizes
        cheap = sizes.gram_work(sizes.n) + sizes.dim**3 / 50 <= T["dense"] * sizes.entries
        self._whole = not problem.form.local or (cheap and sizes.dim <= DENSE_CAP)
        self._columns = np.empty(0, dtype=np.intp)
        self._dense = False

    def step(
        self,
        point: NewtonPoint,
        x: Vector,
        g: Vector,
        ridge: Vector,
        violations: Vector,
        units: Vector,
        target: float,
    ) -> Vector:
        problem = self._problem
        if self._whole:
            return (
                _solve_dense(
                    point.hessian(), problem.l2 + ridge, g, x, problem.l1, units, target * 1e-2
                )
                - x
            )
        self._columns = W = self._working_set(x, violations)
        columns = point.columns(W)
        y, l1, ridges, p = x[W], problem.l1[W], (problem.l2 + ridge)[W], np.zeros_like(x)
        dense_work = (
            W.size**2 * min(columns.entries / W.size / 2, problem.sizes.n / 50) + W.size**3 / 50
        )
        work = 0
        while not (self._dense and W.size <= DENSE_CAP):
            worst, spent = columns.descend(
                y,
                ridges,
                -(ridge * x)[W],
                l1,
                units[W],
                target,
                T["sweeps"],
                problem.run.options.seed + work,
            )
            work += spent
            problem.run.spend(0)
            self._dense = work > dense_work
            if not worst > target or work > 1000 * columns.entries:
                break
        else:
            y = _solve_dense(columns.hessian(), ridges, g[W], x[W], l1, units[W], target * 1e-2)
        if T["log"]:
            print("   W", W.size, columns.entries, "sweeps", work / columns.entries, self._dense)
        sizes = problem.sizes
        self._whole = self._dense and sizes.dim <= DENSE_CAP and 2 * columns.entries > sizes.entries
        p[W] = y - x[W]
        return p

    def _working_set(self, x: Vector, violations: Vector) -> NDArray[np.intp]:
        """The coordinates in use, and the zeros that most want to move."""
        used = (x != 0) | (self._problem.l1 == 0)
        waiting = np.flatnonzero((violations > 0) & ~used)
        room = max(int(T["grow"] * np.count_nonzero(used)), T["first"])
        if waiting.size > room:
            waiting = waiting[np.argpartition(violations[waiting], -room)[-room:]]
        used[waiting] = True
        needed = np.flatnonzero(used)
        # Gathering columns costs a pass over the data, so a set that still serves is kept.
        serves = np.count_nonzero(used[self._columns]) == needed.size
        return self._columns if serves and self._columns.size <= 2 * needed.size else needed


def _solve_dense(
    lower: Vector, ridge: Vector, g: Vector, x: Vector, l1: Vector, units: Vector, target: float
) -> Vector:
    """Sweeps find the signs; a Newton step within them then does what sweeps crawl at."""
    H = np.tril(lower, -1)
    H += H.T
    np.fill_diagonal(H, np.abs(lower.diagonal()) + ridge)
    x, g = x.copy(), g.copy()
    for _ in range(_MOST_ROUNDS):
        worst, _ = descend_dense(H, g, x, l1, units, target, 10 + x.size // 10)
        if not worst > target:
            break
        S = np.flatnonzero((x != 0) | (l1 == 0))
        slopes = g[S] + l1[S] * np.sign(x[S])
        p = np.zeros_like(x)
        p[S] = -cholesky(H[np.ix_(S, S)], 1e-9 * H.diagonal()[S])(slopes)
        Hp = H @ p
        crossing = np.flatnonzero(x * p < 0)
        steps, jumps = -x[crossing] / p[crossing], 2 * np.abs(l1 * p)[crossing]
        step = first_root(0.0, dot(slopes, p[S]), dot(p, Hp), steps, jumps)
        if math.isfinite(step):
            x, g = move(x, p, step), g + step * Hp
    if T["log"]:
        print("   rounds", _)
    return x
