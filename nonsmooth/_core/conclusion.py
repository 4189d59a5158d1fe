"""The end of a run: exact zeros, an optimum of 0, and the status with its message."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .endings import CERTIFIED
from .probes import CLEAR, is_users_code, noise_at_best
from .result import Outcome, Status
from .run import Run
from .stationarity import NO_PROOF
from .tolerance import NEAR_ZERO

# Multiples of the tolerance up to which a coordinate's L1 penalty may stand for a zero.
_ZERO_SHARES = (1e3, 1.0, 1e-3)
# x has vanished when it is this share of the start, and the value the square of that.
_VANISHED = 1e-4
# A bound above the value by this share may be the rounding of data with offsets. The gap shows it.
_SLIGHT = 1e-6
# A function that was infinite within so many iterations of the end has an edge nearby.
_RECENT = 100
# A relative gap from which a looser tolerance is no remedy.
_SOME_DIGITS = 1e-2
_CHECKS = "nonsmooth.testing.check_objective or check_atom"


def round_to_zero(run: Run) -> None:
    """Try exact zeros in the coordinates whose L1 penalty is lost in the tolerance."""
    l1 = run.split.l1
    if run.finds_zeros or not l1.any():
        return
    allowed, count = run.tolerance.allowed(run.best().value), 0
    for share in _ZERO_SHARES:
        small = (l1 > 0) & (run.x != 0) & (l1 * np.abs(run.x) <= share * allowed)
        if run.bounds:
            small &= (run.bounds[0] <= 0) & (run.bounds[1] >= 0)
        if small.sum() not in (0, count):
            count = int(small.sum())
            run.prefer(np.where(small, 0.0, run.x))


def try_origin(run: Run) -> Outcome | None:
    """Evaluate at 0, once, if both x and the value have all but vanished.

    Either the start was far away, and the value at 0 shows what a natural one is. Or the optimum
    is 0 at 0, which steps only approach.
    """
    tolerance, descent = run.tolerance, run.start_value - run.fun
    if tolerance.natural < math.inf or not abs(run.fun) < _VANISHED**2 * descent:
        return None
    if not run.options.finish or run.refutation or run.constraints:
        return None
    outside = run.bounds and ((run.bounds[0] > 0) | (run.bounds[1] < 0)).any()
    if outside or np.abs(run.x).max() > _VANISHED * np.abs(run.start).max():
        return None
    origin = run.evaluate(np.zeros(run.dim))
    tolerance.natural = abs(origin.value) if 0 < abs(origin.value) < math.inf else descent
    if origin.value != run.fun or run.estimated or origin.error or origin.subgradient().any():
        return None
    run.adopt(origin)
    if run.gap < math.inf:
        run.prove(origin.value)
    return Outcome(Status.CONVERGED, f"Stationary: 0 is a subgradient. {NO_PROOF}")


def owes_zero_to_start(run: Run) -> bool:
    """Tell whether the value is small only beside a poor start, and then forget that start.

    Rounding never stops a coordinate on its way to 0, so that way sets a limit to its digits. But
    then the value must vanish with it.
    """
    tolerance, x, value = run.tolerance, run.x, abs(run.fun)
    small = 0 < value < _VANISHED**2 * (run.start_value - run.fun)
    vanished = np.abs(x) < _VANISHED * np.abs(run.start)
    if not (small and vanished.any()) or tolerance.natural < math.inf or run.certified:
        return False
    terms = np.abs(run.best().subgradient() * np.where(vanished, run.start, x))
    rest = float(terms[~vanished].sum())
    if value <= NEAR_ZERO * rest or not rest < _VANISHED * terms.sum():
        return False
    there = abs(run.peek(np.where(vanished, 0.0, x)))
    if value / 2 < there < math.inf:
        tolerance.natural, run.start = max(there, rest), x
    return tolerance.natural < math.inf


def review_stall(run: Run, outcome: Outcome) -> Outcome:
    """Accept a value that cannot be told from 0, or else add the likely cause to the message."""
    tolerance, value = run.tolerance, run.best().value
    if not (run.feasible and math.isfinite(value)):
        return outcome
    tolerance.widen(value, run.lower_bound)
    if run.certified:
        return CERTIFIED
    if run.outside is not None and run.counts.nit - run.outside <= _RECENT:
        cause = (
            "The function is infinite or NaN close to x, and steps cannot follow such an edge: "
            "state it as a constraint or by bounds."
        )
        return outcome._replace(message=f"{outcome.message} {cause}", advised=True)
    noise = noise_at_best(run)
    level = max(CLEAR * noise, tolerance.sweep) < tolerance.tol * tolerance.span(value)
    if abs(value) <= CLEAR * noise and level and run.gap == math.inf and not run.constraints:
        message = f"The value {value:.2e} is 0 as far as its precision of {noise:.1e} can tell."
        return Outcome(Status.CONVERGED, f"{message} {NO_PROOF}")
    if 100 * noise > tolerance.allowed(value):
        remedy = "compute it in float64, " * is_users_code(run)
        cause = (
            f"The precision of the value is only about {noise:.1e}, against a tolerance of "
            f"{tolerance.allowed(value):.1e}: {remedy}centre x and the data, or loosen tol."
        )
        return outcome._replace(message=f"{outcome.message} {cause}", advised=True)
    return outcome


def check_last(run: Run) -> None:
    """Evaluate the user's own terms at x, and drop a bound that they contradict."""
    run.best()
    slight = min(run.gap_tolerance, _SLIGHT * abs(run.fun))
    if run.feasible and run.contradicted(slight) and run.contradicted(CLEAR * noise_at_best(run)):
        run.refute(f"the bound {run.lower_bound:.6g} passed the value {run.fun:.6g}")


def conclude(run: Run, outcome: Outcome) -> tuple[Status, str, bool]:
    """Return the status, a message with the gap beside its threshold, and whether it is closed."""
    status, message, certified = outcome.status, outcome.message, run.certified
    gap = f"gap {run.gap:.2e}, tolerance {run.gap_tolerance:.2e}" if run.gap < math.inf else ""
    if certified and status != Status.CALLBACK:
        if run.gap > run.gap_tolerance:
            gap = (
                f"value {run.fun:.2e} and bound {run.stated_bound:.2e} are within "
                f"atol = {run.tolerance.zero(run.fun):.2e} of 0"
            )
        return Status.CONVERGED, f"Certified optimal: {gap}.", True
    if outcome is CERTIFIED:
        status, message = Status.STALLED, "Stalled: rounding has reopened the gap."
    if not run.feasible and status != Status.INFEASIBLE:
        status = Status.STALLED if status == Status.CONVERGED else status
        message += (
            f" No feasible point was found: x violates a constraint by {run.maxcv:.2e}, which is"
            f" {run.violation:.1e} of how much it varies, against ctol = {run.options.ctol:g}."
        )
    if gap:
        message += f" Proven {gap}."
    if run.refutation:
        message += f" Bounds were dropped, as {run.refutation}."
    return status, " ".join([message, *_advice(run, status, outcome.advised)]), certified


def _advice(run: Run, status: Status, advised: bool) -> Iterator[str]:
    """Yield what can help in this run."""
    stalled = status == Status.STALLED
    if stalled and run.gap < _SOME_DIGITS * (scale := run.tolerance.scale(run.fun)):
        yield f"A tol of {2 * run.gap / scale:.0e} would accept this point."
    if run.refutation and is_users_code(run):
        yield "Either your code is not convex or a slope is wrong: " + _CHECKS + " tells which."
    elif not stalled or advised:
        return
    elif run.estimated:
        yield "The slopes come from differences: give jac."
    elif is_users_code(run) and run.gap == math.inf and run.feasible:
        yield "Test your slopes with " + _CHECKS + "."
