"""Proximal Newton steps on a working set, for a smooth loss with L1 and L2 terms.

Yuan, Ho and Lin, "An improved GLMNET for L1-regularized logistic regression" (JMLR 13, 2012).
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..._composite.contract import BLAS_SPEEDUP, NewtonPoint
from ..._core.endings import gap_stays
from ..._core.regularizer import Regularizer
from ..._core.result import Outcome
from ..._core.run import Run, Solver
from ..._core.stall import Stall
from ..._kernels.descent import descend_dense, find_violations
from ..._kernels.select import first_root
from ..._kernels.vectors import dot, move
from ...protocols import Vector
from .backtracking import backtrack
from .newton_system import DENSE_CAP, cholesky, newton_direction
from .problem import LinearProblem
from .softmax_system import SoftmaxSystem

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
# In more coordinates than this, rounds end once one raises the model's gain by less than a factor.
_COSTLY_ROUND, _ENOUGH = 250, 1.01
# Steps without any gain, before the duals are balanced on the support and before a stall.
_SUPPORT_PROOF, _PATIENCE = 2, 20
# Steps put exact zeros wherever there is no tie. From so many entries on, that must do.
_COSTLY_PASS = 100_000
# An L1 term is weak if the slopes at the start are this multiple of its weights. It is then
# reached in stages, each with this share of the last weights.
_WEAK, _STAGE = 1e4, 0.1


def proximal_newton(problem: LinearProblem) -> Solver:
    run, x = problem.run, problem.run.x
    run.spend()
    point = problem.form.point(x)
    problem.record(x, point.sums.value)
    width = _first_width(problem, point, x)
    point = point.widened(width) if problem.form.bends else point
    models, path, stall = _Models(problem), _Continuation(problem, point.duals.gradient), Stall()
    run.finds_zeros = problem.sizes.entries > _COSTLY_PASS
    promised = 0.0 if x.any() else -math.inf

    while True:
        g = point.duals.gradient + problem.l2 * x
        stage = path.stage(g, x)
        value = point.sums.smoothed + stage.value(x)
        violations = find_violations(g, x, stage.l1, models.units)
        worst = float(violations.max())
        estimate = problem.prove(point.duals, x, last_gain=-promised if worst > 0 else 0.0)
        yield

        waited = stall.update(worst, value - problem.floor, problem.gap)
        if not worst > 0 and stage is problem.regularizer and width == 1:
            waited = _PATIENCE
        if outcome := problem.stationary(point.duals, x, estimate) or _ending(
            problem, point, waited
        ):
            return outcome
        p = models.step(point, x, g, value, stage.l1, violations)
        promised = dot(g, p) + dot(stage.l1, np.abs(x + p) - np.abs(x))
        if not (found := backtrack(problem, stage, point, x, p, value, promised)):
            problem.prove(point.duals, x)
            return gap_stays("Newton's method")
        narrow = width > 1 and -promised <= point.sums.gap
        x, point = found
        if narrow:  # The widening now costs more than is left to gain with it.
            width = max(width * _STAGE, 1.0)
            point = point.widened(width)
            stall.forget_errors()


def _first_width(problem: LinearProblem, point: NewtonPoint, x: Vector) -> float:
    """Return by how much Huber's delta falls short of a typical residual.

    With hardly a row on the curved part, steps would find such rows one at a time. So delta is
    reached in stages, as by Madsen and Nielsen (SIAM Journal on Optimization 3, 1993).
    """
    form = problem.form
    if form.delta == math.inf:
        return 1.0
    shortfall = (point.sums.value - form.far_loss(x)) / form.delta / form.delta
    return shortfall if 1 / _STAGE < shortfall < math.inf else 1.0


def _ending(problem: LinearProblem, point: NewtonPoint, waited: int) -> Outcome | None:
    if waited in (_SUPPORT_PROOF, _PATIENCE):
        problem.prove_on_support(point.duals)
    return gap_stays("Newton's method") if problem.run.certified or waited >= _PATIENCE else None


class _Continuation:
    """L1 weights that fall to the problem's own in stages.

    With more columns than rows and a weak penalty, a model is minimized by any exact fit long
    before the penalty shows which one is sparse. Each stage first holds the zeros, which would
    otherwise all move by a trace while the other coordinates adjust.
    """

    def __init__(self, problem: LinearProblem, gradient: Vector) -> None:
        self._l1, self._factor, self._holding = problem.l1, 1.0, False
        self._final = problem.regularizer
        self._weighted = np.flatnonzero(problem.l1)
        if problem.sizes.n < self._weighted.size:
            excess = float(np.max(np.abs(gradient[self._weighted]) / self._l1[self._weighted]))
            self._factor = excess * _STAGE if excess > _WEAK else 1.0

    def stage(self, g: Vector, x: Vector) -> Regularizer:
        """Return the present stage's regularizer, or the next one's if x is about right."""
        if self._factor == 1 and not self._holding:
            return self._final
        among = np.flatnonzero(self._l1 * x) if self._holding else self._weighted
        l1 = self._factor * self._l1[among]
        violation = find_violations(g[among], x[among], l1, 1 / l1).max(initial=0.0)
        if self._holding:
            self._holding = violation > _STAGE**3
        elif violation <= _STAGE:
            self._factor, self._holding = max(self._factor * _STAGE, 1.0), True
        held = self._holding & (x == 0) & (self._l1 > 0)
        return Regularizer(self._final.l2, np.where(held, 1e300, self._factor * self._l1))


class _Models:
    """Minimizes the quadratic models: on columns, or on a dense Hessian once that is cheaper."""

    def __init__(self, problem: LinearProblem) -> None:
        self._problem = problem
        sizes = problem.sizes
        self._whole_work = math.inf
        if sizes.dim <= DENSE_CAP:
            self._whole_work = sizes.hessian_work() + sizes.dim**3 / BLAS_SPEEDUP
        cheap = self._whole_work <= _CHEAP_HESSIAN * sizes.entries * sizes.K
        self._whole = cheap or not problem.form.local
        self._passes = 0.0  # What sweeps took for the last model, in passes over its columns.
        self._softmax = SoftmaxSystem(problem) if sizes.K > 1 else None
        self.units: Vector = 1 / np.sqrt(problem.column_squares)

    def step(
        self, point: NewtonPoint, x: Vector, g: Vector, value: float, l1: Vector, violations: Vector
    ) -> Vector:
        problem, form = self._problem, self._problem.form
        # A loss of margins loses its curvature as it falls to 0.
        curvature = 1.0 if form.regression else min(abs(value), 1.0)
        if form.sizes.K == 1 and (form.bends or form.least != 0):  # Its value does not tell.
            curvature = point.mean_curvature() or 1.0
        damping = _DAMPING * problem.column_squares * curvature
        if not problem.regularizer.has_l1 and self._softmax:
            return self._softmax.direction(point, problem.l2 + damping, g)
        if not problem.regularizer.has_l1:
            return newton_direction(problem.run, form, point, 1.0, problem.l2 + damping, g)
        if self._whole:
            ridge, target = problem.l2 + damping, _DENSE_FORCING * float(violations.max())
            return (
                _solve_dense(problem.run, point.hessian(), ridge, g, x, l1, self.units, target) - x
            )
        return self._on_columns(point, x, g, damping, l1, violations)

    def _on_columns(
        self,
        point: NewtonPoint,
        x: Vector,
        g: Vector,
        damping: Vector,
        l1: Vector,
        violations: Vector,
    ) -> Vector:
        problem, worst = self._problem, float(violations.max())
        # The gap falls with the worst violation, so the last model is solved just far enough.
        needed = problem.tolerance / (2 * problem.gap or 1.0)
        target = worst * (min(needed, 0.5) if needed > _FORCING / 3 else _FORCING)
        W = self._working_set(x, violations)
        columns, p = point.columns(W), np.zeros_like(x)
        y, ridge, l1, units = x[W], (problem.l2 + damping)[W], l1[W], self.units[W]
        reach = math.inf if problem.form.piecewise else _REACH
        pair = min(columns.entries / W.size / 2, problem.sizes.n / BLAS_SPEEDUP)
        dense_work = W.size**2 * (pair + W.size / BLAS_SPEEDUP) if W.size <= DENSE_CAP else math.inf
        seed = problem.run.options.seed
        descent = columns.descent(y, ridge, -damping[W] * y, l1, units, reach, seed)
        work = 0
        for _ in range(_MOST_SWEEPS // _SWEEPS):
            if max(work, self._passes * columns.entries) > dense_work:
                y = _solve_dense(
                    problem.run,
                    columns.hessian(),
                    ridge,
                    g[W],
                    x[W],
                    l1,
                    units,
                    _DENSE_FORCING * worst,
                )
                break
            left, spent = descent.descend(target, _SWEEPS)
            problem.run.spend(0)
            work += spent
            # The whole Hessian is costly only at first: for one output it is later updated.
            self._whole = work > self._whole_work / (1 if self._softmax else _UPDATE_SAVING)
            if self._whole or not left > target:
                break
        self._passes = work / max(columns.entries, 1) or self._passes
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
    run: Run,
    lower: Vector,
    ridge: Vector,
    g: Vector,
    x: Vector,
    l1: Vector,
    units: Vector,
    target: float,
) -> Vector:
    """Sweeps find the signs; a Newton step within them then does what sweeps crawl at."""
    H = np.tril(lower, -1)
    H += H.T
    np.fill_diagonal(H, np.abs(lower.diagonal()) + ridge)
    start, first, gained = x, g, 0.0
    x, g = x.copy(), g.copy()
    for _ in range(_MOST_ROUNDS):
        run.spend(0)
        worst, _ = descend_dense(H, g, x, l1, units, target, 10 + min(x.size // 10, 10))
        before = gained
        gained = dot(first + g, start - x) / 2 + dot(l1, np.abs(start) - np.abs(x))
        if not worst > target or (x.size > _COSTLY_ROUND and gained < _ENOUGH * before):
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
