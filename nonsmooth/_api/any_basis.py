"""Makes a route's verdict independent of the basis of x."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from .._core.endings import stalled
from .._core.rebased import RebasedRun
from .._core.result import Outcome, Status
from .._core.run import Run, Solver
from .._core.whitening import FULL, Whitening
from .._solvers.bundle.certificate import provable

Route: TypeAlias = Callable[[Run], Solver]

# Each change of basis resolves about as many digits as a run does, so a few are enough.
_CHANGES = 8


def in_any_basis(route: Route, run: Run, *, after_stall: bool = True) -> Solver:
    """Follow ``route``. Unless it ends stationary in whitened coordinates too, go on in those.

    A stall is often the fault of the basis, so ``after_stall`` it goes on there too.
    """
    if run.dim > FULL and provable(run):
        return (yield from route(run))
    current, tolerance, before = run, run.tolerance, None
    for _ in range(_CHANGES):
        whitening = Whitening(current)
        current.log.listener = whitening.add
        outcome = yield from route(current)
        if run.certified or outcome.status not in (Status.CONVERGED, Status.STALLED):
            return outcome
        if before is not None and before - run.fun <= tolerance.allowed(run.fun):
            return outcome
        before = run.fun
        if outcome.status == Status.STALLED and after_stall:
            whitening.explore_weak_directions()
        elif outcome.status == Status.STALLED or _stands(outcome, run, whitening):
            return outcome
        current.log.listener = None
        current = RebasedRun(current, whitening.basis())
    return stalled("each change of coordinates shows more to gain", None)


def _stands(outcome: Outcome, run: Run, whitening: Whitening) -> bool:
    # A long descent does not end this close to 0 by chance, in whatever basis.
    descent = run.options.tol * (run.start_value - run.fun)
    if abs(run.fun) <= min(run.tolerance.near_zero(run.fun), descent):
        return True
    return outcome.slope is not None and whitening.accepts(outcome.slope)
