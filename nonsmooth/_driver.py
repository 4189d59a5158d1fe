"""The one loop: budgets, callback, history and status, for every method."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ._display import Display
from ._result import History, Outcome, Phase, Status
from ._run import OutOfBudget, Run, Solver

# Multiples of the tolerance up to which a coordinate's L1 penalty may stand for a zero.
_ZERO_SHARES = (1e3, 1.0, 1e-3)


def drive(
    run: Run, method: str, solver: Solver, callback: Callable[..., Any] | None
) -> OptimizeResult:
    """Iterate ``solver`` until the gap closes, it ends or a budget does."""
    display = Display() if run.options.disp else None
    notify = _as_listener(callback)
    rows: list[tuple[float, float, float, int]] = []

    def record() -> None:
        run.counts.nit += 1
        rows.append((run.seconds, run.fun, run.lower_bound, run.counts.nfev))
        if display:
            display.update(run)

    with closing(solver):
        try:
            outcome = _iterate(run, solver, record, notify)
        except OutOfBudget as limit:
            outcome = Outcome(Status.LIMIT, f"{limit}; raise it, or pass x as x0 to go on.")
    if outcome is None or outcome.status in (Status.CONVERGED, Status.STALLED):
        with suppress(OutOfBudget):
            _round_to_zero(run)
    best = run.best()
    jac = np.full(run.dim, np.nan)
    if math.isfinite(run.fun):
        with suppress(OutOfBudget):  # Finite differences keep to the budget here too.
            jac = np.array(best.subgradient())
    run.lower_bound = min(run.lower_bound, run.fun) if math.isfinite(run.fun) else -math.inf
    status, message = _conclude(run, outcome)
    if display:
        display.close(run, message)

    time, fun, bound, nfev = np.array(rows, dtype=float).reshape(-1, 4).T.copy()
    if rows:  # The last entry also covers an iteration that was cut short.
        fun[-1], bound[-1], nfev[-1] = run.fun, run.lower_bound, run.counts.nfev
        # Values from cached products can be a rounding error below the final, fresh one.
        fun, bound = np.maximum(fun, run.fun), np.minimum(bound, run.lower_bound)
    result = _snapshot(run)
    result.update(
        jac=jac,
        success=status == Status.CONVERGED,
        status=status,
        message=message,
        certified=run.certified,
        history=History(time, fun, bound, nfev.astype(np.int64)),
        phases=run.phases() or [Phase(method, 0, run.seconds)],
    )
    return result


def _iterate(
    run: Run, solver: Solver, record: Callable[[], None], notify: Callable[[Run], None]
) -> Outcome | None:
    """Run the loop. None means that the gap closed."""
    if not math.isfinite(run.evaluate(run.x).value):
        return Outcome(
            Status.NONFINITE, f"The value at x0 is {run.fun}; start where the function is finite."
        )
    while run.counts.nit < run.options.maxiter:
        if outcome := _advance(solver):
            return outcome
        record()
        try:
            notify(run)
        except StopIteration:
            return Outcome(Status.CALLBACK, "The callback raised StopIteration.")
        if run.certified:
            run.best()  # The certificate must hold for the value that is returned.
            if run.certified:
                return None
        run.spend(0)
    raise OutOfBudget(f"Reached maxiter = {run.options.maxiter}")


def _advance(solver: Solver) -> Outcome | None:
    """Run one iteration, and return the outcome if the solver ends."""
    try:
        next(solver)
    except StopIteration as end:
        outcome: Outcome = end.value
        return outcome
    except RuntimeError as error:
        # Generators wrap a StopIteration from the user's function, which should pass unchanged.
        cause = error.__cause__
        if isinstance(cause, StopIteration) and str(error) == "generator raised StopIteration":
            raise cause from None
        raise
    return None


def _round_to_zero(run: Run) -> None:
    """Try exact zeros in the coordinates whose L1 penalty is lost in the tolerance."""
    l1 = run.split.l1
    if run.finds_zeros or not l1.any():
        return
    run.best()
    allowed = max(run.options.tol * abs(run.fun), run.options.atol)
    count = 0
    for share in _ZERO_SHARES:
        small = (l1 > 0) & (run.x != 0) & (l1 * np.abs(run.x) <= share * allowed)
        if run.bounds:
            small &= (run.bounds[0] <= 0) & (run.bounds[1] >= 0)
        if small.sum() not in (0, count):
            count = int(small.sum())
            run.prefer(np.where(small, 0.0, run.x))


def _conclude(run: Run, outcome: Outcome | None) -> Outcome:
    """Give the final status, and a message with the gap beside its threshold."""
    gap = f"gap {run.gap:.2e}, tolerance {run.gap_tolerance:.2e}"
    if outcome is None or (run.certified and outcome.status != Status.CALLBACK):
        if run.gap > run.gap_tolerance:
            gap = (
                f"value {run.fun:.2e} and bound {run.lower_bound:.2e} are within "
                f"atol = {run.options.atol:.2e} of 0"
            )
        return Outcome(Status.CONVERGED, f"Certified optimal: {gap}.")
    status, message = outcome
    if run.gap < math.inf:
        message += f" Proven {gap}."
    if run.refutation:
        message += (
            f" Bounds were dropped because a cut lies above the function ({run.refutation}):"
            " it is not convex, or a subgradient is wrong."
            " nonsmooth.testing.check_objective tells which."
        )
    return Outcome(status, message)


def _snapshot(run: Run) -> OptimizeResult:
    result = OptimizeResult()
    result.update(
        x=run.x.copy(), fun=run.fun, lower_bound=run.lower_bound, gap=run.gap, **vars(run.counts)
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
        return lambda run: callback(intermediate_result=_snapshot(run))
    return lambda run: callback(run.x.copy())
