"""Proximal Newton steps on a working set, for a smooth loss with L1 and L2 terms.

Yuan, Ho and Lin, "An improved GLMNET for L1-regularized logistic regression" (JMLR 13, 2012).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...._composite.contract import BLAS_SPEEDUP, NewtonPoint
from ...._composite.dual_form import LinearDualForm
from ...._composite.model import LinearModel
from ...._core.endings import gap_stays
from ...._core.result import Outcome
from ...._core.run import Run, Solver
from ...._core.stall import Stall
from ...._kernels.descent import find_violations
from ...._kernels.quadratic import DenseModel
from ...._kernels.vectors import dot
from ...._kernels.working import whole_slope
from ....protocols import Vector
from ..newton_system import DENSE_CAP, newton_direction
from .backtracking import backtrack
from .continuation import STAGE, WEAK, Continuation, weakness
from .problem import LinearProblem
from .quadratics import REACH
from .restated import offer
from .softmax_system import SoftmaxSystem
from .warm import dual_form
from .working_set import SMALL, WorkingSet, penalty_table, suits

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
# Steps without any gain, before the duals are balanced on the support and before a stall.
_SUPPORT_PROOF, _PATIENCE = 2, 20
# Balancing on the support waits for the stall if it takes more multiplications than this.
_CHEAP_PROOF = 1e10


def proximal_newton(problem: LinearProblem) -> Solver:
    if problem.regularizer.has_l1 and isinstance(form := problem.form, LinearModel) and suits(form):
        yield from _on_working_set(problem, form)
    return (yield from _on_all_columns(problem))


def _on_working_set(problem: LinearProblem, form: LinearModel) -> Iterator[None]:
    """It ends only if it can get no further, or cannot prove what it has found."""
    run = problem.run
    run.spend()
    run.finds_zeros = problem.sizes.entries > SMALL
    solver = WorkingSet(form, run.x, problem.free, run.options.seed)
    if weakness(problem, solver.fit.look()) > WEAK:
        return
    penalties = penalty_table(problem.l1, problem.l2, None)
    for value, bound in solver.solve(penalties, lambda _: problem.tolerance, run.spend):
        x = solver.fit.whole()
        run.record(x, form.factor * value)
        run.prove(form.factor * bound)
        problem.unclipped_bound = max(problem.unclipped_bound, form.factor * bound)
        if value - bound <= problem.tolerance:
            g = whole_slope(solver.fit.look(), x, penalties, form.factor)
            offer(run, x, form.factor * value, g)
        yield


def within_bounds(run: Run) -> Iterator[None]:
    """Take such steps if bounds limit only penalized coordinates. Another method must follow."""
    form, (l2, l1, _) = dual_form(run), run.split
    if run.bounds is None or not (isinstance(form, LinearDualForm) and suits(form) and l1.any()):
        return
    free = (l1 == 0) & (l2 == 0)
    if run.constraints or np.isfinite(np.array(run.bounds)[:, free]).any():
        return
    run.begin("newton")
    restatement = form.restated(free)
    problem = LinearProblem(run, restatement.form)
    problem.inform(run.tolerance, form.factor * form.risk(np.zeros(run.dim)))
    solver = WorkingSet(restatement.form, restatement.inner(run.x), problem.free, run.options.seed)
    penalties = penalty_table(problem.l1, problem.l2, run.bounds)
    for value, bound in solver.solve(penalties, lambda _: problem.tolerance, run.spend):
        run.record(restatement.outer(solver.fit.whole()), form.factor * value)
        run.prove(form.factor * bound)
        yield


def _on_all_columns(problem: LinearProblem) -> Solver:
    run, x = problem.run, problem.run.x
    run.spend()
    point = problem.form.point(x)
    problem.record(x, point.sums.value)
    width = _first_width(problem, point, x)
    point = point.widened(width) if problem.form.bends else point
    models, path, stall = _Models(problem), Continuation(problem, point.duals.gradient), Stall()
    run.finds_zeros = problem.sizes.entries > SMALL
    promised = 0.0 if x.any() else -math.inf
    spare_step = problem.sizes.entries <= SMALL  # A closed gap leaves x with half its digits.

    while True:
        g = point.duals.gradient + problem.l2 * x
        stage = path.stage(g, x)
        value = point.sums.smoothed + stage.value(x)
        violations = find_violations(g, x, stage.l1, models.units)
        worst = float(violations.max())
        estimate = problem.prove(point.duals, x, last_gain=-promised if worst > 0 else 0.0)
        if spare_step and worst > 0 and problem.gap <= 4 * problem.tolerance:
            spare_step = False
        else:
            yield
            waited = stall.update(worst, value - problem.floor, problem.gap)
            if not worst > 0 and stage is problem.regularizer and width == 1:
                waited = _PATIENCE
            stationary = problem.stationary(point.duals, x, estimate)
            if outcome := stationary or _ending(problem, point, waited):
                return outcome
        p = models.step(point, x, g, value, stage.l1, violations)
        promised = dot(g, p) + dot(stage.l1, np.abs(x + p) - np.abs(x))
        if not (found := backtrack(problem, stage, point, x, p, value, promised)):
            problem.prove(point.duals, x)
            return gap_stays("Newton's method")
        narrow = width > 1 and -promised <= point.sums.gap
        x, point = found
        if narrow:  # The widening now costs more than is left to gain with it.
            width = max(width * STAGE, 1.0)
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
    return shortfall if 1 / STAGE < shortfall < math.inf else 1.0


def _ending(problem: LinearProblem, point: NewtonPoint, waited: int) -> Outcome | None:
    cheap = problem.sizes.n * np.count_nonzero(problem.run.x) ** 2 < _CHEAP_PROOF
    if waited == _PATIENCE or (waited == _SUPPORT_PROOF and cheap):
        problem.prove_on_support(point.duals)
    return gap_stays("Newton's method") if problem.run.certified or waited >= _PATIENCE else None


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
        reach = math.inf if problem.form.piecewise else REACH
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
    model = DenseModel(False)
    model.extend(0, np.ascontiguousarray(lower))
    penalties = penalty_table(l1, ridge, None)
    places, pause = np.arange(x.size, dtype=np.intp), partial(run.spend, 0)
    return model.minimize(places, x, g - ridge * x, penalties, units, target, pause)[0]
