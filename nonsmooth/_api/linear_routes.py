"""Routes for linear models, which have a dual form."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator

from .._composite.contract import BLAS_SPEEDUP, DualForm
from .._composite.merging import tall_rows
from .._core.endings import CERTIFIED
from .._core.result import Outcome, Status
from .._core.run import Run, Solver
from .._solvers.composite.linear import alm as augmented
from .._solvers.composite.linear import sdca as coordinate
from .._solvers.composite.linear.newton import proximal_newton
from .._solvers.composite.linear.preprocessing import fits, preprocessed, sample_and_band
from .._solvers.composite.linear.problem import LinearProblem
from .._solvers.composite.linear.restated import solve_restated
from .._solvers.composite.linear.warm import dual_form
from .._solvers.composite.newton_system import DENSE_CAP, costs
from .._solvers.quasi_newton.owlqn import owlqn

# Typical counts, from which the work of either method is foreseen in multiplications.
_NEWTON_STEPS = 50
_NEWTON_CALLS = 600_000
_INTERIOR_STEPS, _INTERIOR_ROW = 15, 40
_SWEEPS, _SWEEPS_PER_ROOT = 20, 5
_SMOOTH_STEPS = 20
# Quasi-Newton steps before the finish get this share of its work, and are at least so many.
_OPENING, _FEWEST_STEPS = 0.15, 2
# Stand-ins for the condition number without an L2 weight, and its cap on wide data.
_NO_L2_CONDITION = 1e6
_WIDE_CONDITION = 100


def applies(run: Run) -> bool:
    """Tell whether the objective is a linear model, with no bounds that are known to matter."""
    inside = run.bounds is None or ((run.bounds[0] < run.x) & (run.x < run.bounds[1])).all()
    return bool(inside) and not run.constraints and dual_form(run) is not None


def prepare(run: Run) -> int:
    """Give a method that sees only the oracle the bound and the zero that the loss declares.

    Return the quasi-Newton steps that cost a small share of the finish, which they do not shorten.
    """
    problem = LinearProblem(run, _form(run))
    problem.set_zeros(run.tolerance, problem.values_at_starts()[1])
    sizes = problem.sizes
    step = 2 * sizes.product_work + 10 * sizes.row_work + 100 * sizes.dim + _NEWTON_CALLS
    work = min(_alm_work(problem), _preprocessing_work(problem))
    if problem.form.smooth:
        work = _SMOOTH_STEPS * step
    elif problem.form.local:
        work = min(work, _sdca_work(problem))
    return max(int(_OPENING * work / step), _FEWEST_STEPS)


def _form(run: Run) -> DualForm:
    form = dual_form(run)
    assert form is not None
    return form


def finish(run: Run) -> Generator[None, None, Outcome | None]:
    """The outcome is None if the bounds turn out to matter."""
    form = _form(run)
    if form.smooth and newton_lacks(run):
        return None if run.bounds else (yield from owlqn(run))
    return (yield from solve_restated(run, form, _cheapest))


def _solve(run: Run, method: Callable[[LinearProblem], Solver]) -> Solver:
    outcome = yield from solve_restated(run, _form(run), method)
    assert outcome is not None
    return outcome


def _cheapest(problem: LinearProblem) -> Solver:
    """Take the route that should need least work, and leave it if it turns out slow."""
    run, form = problem.run, problem.form
    if form.smooth:
        run.begin("newton")
        return (yield from proximal_newton(problem))
    ascent, alternative = None, _alm_work(problem)
    if _preprocessing_work(problem) <= alternative and (rows := tall_rows(form)):
        run.begin("ipm")
        if (yield from preprocessed(problem, rows)) is CERTIFIED:
            return CERTIFIED
    if form.local and _sdca_work(problem) <= alternative:
        run.begin("sdca")
        ascent, kappa = coordinate.start_ascent(problem)
        outcome = yield from coordinate.sdca(problem, ascent, kappa, alternative)
        if outcome.status == Status.CONVERGED:
            return outcome
    run.begin("alm")
    return (yield from augmented.alm(problem, ascent))


def _alm_work(problem: LinearProblem) -> float:
    sizes = problem.sizes
    # At the end about as many rows are curved as there are coordinates, but far from all.
    rank = min(sizes.dim, sizes.n / 2)
    solve = min(costs(problem.form, max(rank, sizes.n / 20), rank))
    return _NEWTON_STEPS * (sizes.product_work / 2 + 2 * sizes.row_work + solve + _NEWTON_CALLS)


def _preprocessing_work(problem: LinearProblem) -> float:
    sizes = problem.sizes
    sample, band = sample_and_band(sizes)
    if problem.free.size < sizes.dim or sizes.n <= 2 * sizes.dim or not fits(sizes, band):
        return math.inf
    row = sizes.width**2 / BLAS_SPEEDUP + 2 * sizes.width + _INTERIOR_ROW
    return _INTERIOR_STEPS * (sample / 2 + band) * row + sizes.entries * (4 + sizes.width / 10)


def _sdca_work(problem: LinearProblem) -> float:
    """Accelerated sweeps grow in number with the root of the condition number."""
    sizes, l2 = problem.sizes, problem.l2
    weight = float(l2[: max(l2.size - sizes.K, 1)].min())  # Intercepts aside.
    condition = problem.form.row_curvature / weight if weight else _NO_L2_CONDITION
    if sizes.n <= sizes.width and weight:
        condition = min(condition, _WIDE_CONDITION)
    return (_SWEEPS + _SWEEPS_PER_ROOT * math.sqrt(condition)) * coordinate.pass_work(sizes)


def sdca(run: Run) -> Solver:
    run.begin("sdca")
    return _solve(run, lambda problem: coordinate.sdca(problem, *coordinate.start_ascent(problem)))


def alm(run: Run) -> Solver:
    run.begin("alm")
    return _solve(run, augmented.alm)


def newton(run: Run) -> Solver:
    run.begin("newton")
    return _solve(run, proximal_newton)


def newton_lacks(run: Run) -> str | None:
    form = dual_form(run)
    if form is None or not form.smooth:
        return "needs one smooth loss of a linear model, with L1 and L2 terms"
    if run.split.l1.any() and not form.local and run.dim > DENSE_CAP:
        return f"needs all rows in this process for an L1 term on more than {DENSE_CAP} variables"
    return None


def alm_lacks(run: Run) -> str | None:
    form = dual_form(run)
    if form is None or form.smooth:
        return "needs a dual form: one hinge-type loss of a linear model, with L1 and L2 terms"
    return None


def sdca_lacks(run: Run) -> str | None:
    form = dual_form(run)
    if form is not None and not form.smooth and not form.local:
        return "needs all rows in this process, as it visits them one at a time"
    return alm_lacks(run)
