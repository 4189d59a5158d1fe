"""Makes a route's verdict independent of the basis of x."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from contextlib import closing
from typing import TypeAlias

from .._core.endings import stalled
from .._core.rebased import RebasedRun
from .._core.result import Outcome, Status
from .._core.run import Run, Solver, advance
from .._core.whitening import FULL, Whitening
from .._solvers.bundle.certificate import provable

Route: TypeAlias = Callable[[Run], Solver]

# Each change of basis resolves about as many digits as a run does, so a few are enough.
_CHANGES = 8
_FIRST_STEPS = 200


def in_any_basis(route: Route, run: Run, *, after_stall: bool = True) -> Solver:
    """Follow ``route``. Unless it ends stationary in whitened coordinates too, go on in those.

    A stall is often the fault of the basis, so ``after_stall`` it goes on there too.
    """
    if run.dim > FULL and provable(run):
        return (yield from route(run))
    current, before = run, math.inf
    for _ in range(_CHANGES):
        whitening = Whitening(current)
        current.log.listener = whitening.add
        solver = route(current)
        outcome = yield from _while_even(solver, run, whitening) if after_stall else solver
        idle = before - run.fun <= run.tolerance.allowed(run.fun)
        before = run.fun
        if outcome and (idle or run.certified or _stands(outcome, run, whitening, after_stall)):
            return outcome
        current.log.listener = None
        current = RebasedRun(current, whitening.basis())
    return stalled("each change of coordinates shows more to gain", None)


def _while_even(
    solver: Solver, run: Run, whitening: Whitening
) -> Generator[None, None, Outcome | None]:
    """Leave the solver if, after a step for each coordinate and a few more, they prove uneven."""
    with closing(solver):
        for _ in range(run.dim + _FIRST_STEPS):
            if outcome := advance(solver):
                return outcome
            yield
        return None if whitening.uneven else (yield from solver)


def _stands(outcome: Outcome, run: Run, whitening: Whitening, after_stall: bool) -> bool:
    if outcome.status == Status.STALLED and after_stall:
        whitening.explore_weak_directions()
        return False
    if outcome.status != Status.CONVERGED:
        return True
    # A long descent does not end this close to 0 by chance, in whatever basis.
    descent = run.options.tol * (run.start_value - run.fun)
    if abs(run.fun) <= min(run.tolerance.near_zero(run.fun), descent):
        return True
    return outcome.slope is not None and whitening.accepts(outcome.slope)
