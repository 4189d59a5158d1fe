"""Proximal Newton steps on a working set, for a smooth loss with L1 and L2 terms."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from .._dual import BLAS_SPEEDUP, NewtonPoint
from .._kernels.descent import descend_dense, find_violations
from .._kernels.select import first_root
from .._kernels.vectors import dot, move
from .._run import Solver
from ..linesearch.wolfe import DECREASE
from ..protocols import Vector
from .endings import gap_stays
from .linear_problem import LinearProblem, Patience
from .newton_system import DENSE_CAP, cholesky, newton_direction

# A model is minimized until its worst violation is this share of the present one. On a dense
# Hessian more digits cost almost nothing.
_FORCING, _DENSE_FORCING = 0.1, 1e-3
# A working set takes in at least so many zeros, or this multiple of the coordinates in use.
_FEWEST_NEW, _GROWTH = 100, 2
# The whole Hessian is formed from the start if it costs at most so many passes over the data.
_CHEAP_HESSIAN = 30
_UPDATE_SAVING = 4
# Sweeps between looks at the clock, and the most for one model.
_SWEEPS, _MOST_SWEEPS = 5, 1000
# Keeps the model strictly convex, relative to the columns' squares.
_DAMPING = 1e-12
# A rare column whose rows all lie on a flat part of the loss would overshoot by far, above all
# from the optimum of a stronger penalty. So a column moves its scores by about this at most, over
# which the logistic loss keeps its curvature within a factor of e.
_REACH = 1.0
_MOST_ROUNDS = 50
_BACKTRACKS = 40
# Steps without any gain, after which a dearer proof is tried, and after which the run has stalled.
_INSIST, _PATIENCE = 2, 20
# Steps put exact zeros wherever there is no tie. From so many entries on, that must do.
_COSTLY_PASS = 100_000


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
    run.finds_zeros = sizes.entries > _COSTLY_PASS

    while True:
        g = point.duals.gradient + l2 * x
        violations = find_violations(g, x, l1, units)
        worst = float(violations.max())
        hope = problem.prove(point.duals, x)
        yield
        if outcome := problem.stationary(point.duals, x, hope):
            return outcome
        waited = patience.waited(worst, value, problem.gap) if worst > 0 else _PATIENCE
        if waited in (_INSIST, _PATIENCE):
            problem.insist(point.duals)
        if run.certified or waited >= _PATIENCE:
            return gap_stays("Newton's method")

        ridge = damping * min(value, 1.0)
        if problem.has_l1:
            p = models.step(point, x, g, ridge, violations, units)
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
            return gap_stays("Newton's method")
        x, point, value = x_new, new, reached


class _Models:
    """Minimizes the quadratic models: on columns, or on a dense Hessian once that is cheaper."""

    def __init__(self, problem: LinearProblem) -> None:
        self._problem = problem
        sizes = problem.sizes
        self._whole_work = math.inf
        if sizes.dim <= DENSE_CAP:
            self._whole_work = sizes.gram_work(sizes.n) + sizes.dim**3 / BLAS_SPEEDUP
        self._whole = not problem.form.local or self._whole_work <= _CHEAP_HESSIAN * sizes.entries
        self._dense = False

    def step(
        self,
        point: NewtonPoint,
        x: Vector,
        g: Vector,
        damping: Vector,
        violations: Vector,
        units: Vector,
    ) -> Vector:
        problem, worst = self._problem, float(violations.max())
        # The gap falls with the worst violation, so the last model is solved just far enough.
        needed = problem.tolerance / (2 * problem.gap or 1.0)
        target = worst * (min(needed, 0.5) if needed > _FORCING / 3 else _FORCING)
        ridge, l1 = problem.l2 + damping, problem.l1
        if self._whole:
            return _solve_dense(point.hessian(), ridge, g, x, l1, units, _DENSE_FORCING * worst) - x
        W = self._working_set(x, violations)
        columns, p = point.columns(W), np.zeros_like(x)
        y, ridge, l1, units = x[W], ridge[W], l1[W], units[W]
        reach = math.inf if problem.form.piecewise else _REACH
        pair = min(columns.entries / W.size / 2, problem.sizes.n / BLAS_SPEEDUP)
        dense_work = W.size**2 * (pair + W.size / BLAS_SPEEDUP) if W.size <= DENSE_CAP else math.inf
        seed = problem.run.options.seed
        descent = columns.descent(y, ridge, -damping[W] * y, l1, units, reach, seed)
        work = 0
        for _ in range(_MOST_SWEEPS // _SWEEPS):
            if self._dense and W.size <= DENSE_CAP:
                y = _solve_dense(
                    columns.hessian(), ridge, g[W], x[W], l1, units, _DENSE_FORCING * worst
                )
                break
            left, spent = descent.descend(target, _SWEEPS)
            problem.run.spend(0)
            work += spent
            self._dense = work > dense_work
            # The whole Hessian is dear only at first: later it is updated from few rows.
            self._whole = work > self._whole_work / _UPDATE_SAVING
            if self._whole or not left > target:
                break
        if self._whole:
            problem.form.drop_columns()
        p[W] = y - x[W]
        return p

    def _working_set(self, x: Vector, violations: Vector) -> NDArray[np.intp]:
        """Return the coordinates in use, and the zeros that most want to move."""
        used = (x != 0) | (self._problem.l1 == 0)
        waiting = np.flatnonzero((violations > 0) & ~used)
        room = max(_GROWTH * int(np.count_nonzero(used)), _FEWEST_NEW, self._problem.sizes.n // 20)
        if waiting.size > room:
            waiting = waiting[np.argpartition(violations[waiting], -room)[-room:]]
        used[waiting] = True
        return np.flatnonzero(used)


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
    return x
