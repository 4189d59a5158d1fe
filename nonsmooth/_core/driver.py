"""The one loop: budgets, callback, history and status, for every method."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .conclusion import (
    check_last,
    conclude,
    owes_zero_to_start,
    review_stall,
    round_to_zero,
    try_origin,
)
from .display import Display
from .endings import CERTIFIED, DROWNED, NO_SUBGRADIENT, stalled, unbounded
from .probes import leave_singular_start, refutes_success
from .result import History, Outcome, Phase, Status
from .run import OutOfBudget, Run, Solver, advance
from .threads import call_user, raised_by_user
from .trail import Trail

# Times that a route may start again from a better point than the one it ended on.
_RESTARTS = 5


def drive(
    run: Run, method: str, route: Callable[[Run], Solver], callback: Callable[..., Any] | None
) -> OptimizeResult:
    """Follow ``route`` until the gap closes, it ends or a budget does."""
    display = Display(constrained=bool(run.constraints)) if run.options.disp else None
    listener = _as_listener(callback)
    rows: list[tuple[float, ...]] = []
    trail = Trail(run)

    def report() -> None:
        run.counts.nit += 1
        trail.note()
        rows.append((run.seconds, run.fun, run.stated_bound, run.counts.nfev, run.maxcv))
        if display:
            display.update(run)
        listener(run)

    try:
        outcome = _solve(run, route, report, trail)
    except OutOfBudget as limit:
        outcome = Outcome(Status.LIMIT, f"{limit}; raise it, or pass x as x0 to go on.")
    if outcome.status in (Status.CONVERGED, Status.STALLED):
        with suppress(OutOfBudget):
            round_to_zero(run)
    with suppress(OutOfBudget):  # A cluster that has no workers keeps to maxtime here too.
        check_last(run)
    jac = np.full(run.dim, np.nan)
    status, message, certified = conclude(run, outcome)
    with suppress(OutOfBudget):
        if certified and getattr(run.objective, "_tails", False) and trail.leads_on():
            message += " No point seems to attain it: the value goes on falling as x grows."
    if math.isfinite(run.fun):
        with suppress(OutOfBudget):  # Finite differences keep to the budget here too.
            jac = np.array(run.best().subgradient())
    if display:
        display.close(run, message)
    result = _snapshot(run)
    result.update(
        jac=jac,
        success=status == Status.CONVERGED,
        status=status,
        message=message,
        certified=certified,
        multipliers=run.multipliers
        or (run.constraints.no_multipliers() if run.constraints else []),
        history=_history(run, rows),
        phases=run.phases() or [Phase(method, 0, run.seconds)],
    )
    return result


def _solve(
    run: Run, route: Callable[[Run], Solver], report: Callable[[], None], trail: Trail
) -> Outcome:
    """Take the route, and again for as long as its ending does not stand."""
    if not (math.isfinite(run.evaluate(run.x).value) or run.starts_anywhere):
        return Outcome(
            Status.NONFINITE, f"The value at x0 is {run.fun}; start where the function is finite."
        )
    for attempt in range(_RESTARTS):
        with closing(route(run)) as solver:
            outcome = _iterate(run, solver, report, trail)
        if outcome is NO_SUBGRADIENT and not attempt and leave_singular_start(run):
            continue
        if outcome.status in (Status.CONVERGED, Status.STALLED) and trail.has_run_away(ended=True):
            return unbounded(proven=False)
        if outcome.status in (Status.CONVERGED, Status.STALLED) and owes_zero_to_start(run):
            continue
        if outcome.status == Status.CONVERGED and run.tolerance.drowns(run.fun):
            outcome = CERTIFIED if run.certified else DROWNED
        if outcome.status == Status.STALLED:
            outcome = review_stall(run, outcome)
        if outcome.status != Status.CONVERGED or run.probes_itself or not refutes_success(run):
            return outcome
    return stalled("values nearby keep being lower where the subgradients show no descent", None)


def _iterate(run: Run, solver: Solver, report: Callable[[], None], trail: Trail) -> Outcome:
    while run.counts.nit < run.options.maxiter:
        if outcome := _advance(solver):
            return outcome
        try:
            report()
        except StopIteration:
            return Outcome(Status.CALLBACK, "The callback raised StopIteration.")
        if outcome := CERTIFIED if run.certified else try_origin(run):
            return outcome
        if trail.has_run_away(ended=False):
            return unbounded(proven=False)
        run.spend(0)
    raise OutOfBudget(f"Reached maxiter = {run.options.maxiter}")


def _advance(solver: Solver) -> Outcome | None:
    try:
        return advance(solver)
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        if raised_by_user(error):
            raise
        return stalled(f"the arithmetic broke down ({error})", None, "Scale x and the data")
    except RuntimeError as error:
        # Generators wrap a StopIteration from the user's function, which should pass unchanged.
        cause = error.__cause__
        if isinstance(cause, StopIteration) and str(error) == "generator raised StopIteration":
            raise cause from None
        raise


def _history(run: Run, rows: list[tuple[float, ...]]) -> History:
    time, fun, bound, nfev, maxcv = np.array(rows, dtype=float).reshape(-1, 5).T.copy()
    if rows:  # The last entry also covers an iteration that was cut short.
        fun[-1], bound[-1], nfev[-1] = run.fun, run.stated_bound, run.counts.nfev
        maxcv[-1] = run.maxcv
    if not run.constraints:  # With them, the first feasible point may be worse than those before.
        # Values from cached products can be a rounding error below the final, fresh one.
        fun = np.minimum.accumulate(np.maximum(fun, run.fun))
    history = History(time, fun, np.minimum(bound, run.stated_bound), nfev.astype(np.int64))
    history.maxcv = maxcv
    return history


def _snapshot(run: Run) -> OptimizeResult:
    result = OptimizeResult()
    result.update(
        x=run.x.copy(),
        fun=run.fun,
        lower_bound=run.stated_bound,
        gap=run.gap,
        maxcv=run.maxcv,
        **vars(run.counts),
    )
    return result


def _as_listener(callback: Callable[..., Any] | None) -> Callable[[Run], None]:
    """Adapt scipy's two kinds of callback."""
    if callback is None:
        return lambda run: None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # Some built-ins have no signature.
        wants_result = False
    if wants_result:
        return lambda run: call_user(callback, intermediate_result=_snapshot(run))
    return lambda run: call_user(callback, run.x.copy())
