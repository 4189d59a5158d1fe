"""Makes a route's verdict independent of the basis of x."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from contextlib import closing
from typing import TypeAlias

from .._core.endings import stalled
from .._core.probes import perturbed
from .._core.rebased import RebasedRun
from .._core.result import Outcome, Status
from .._core.run import Run, Solver, advance
from .._core.whitening import FULL, Basis, Whitening
from .._solvers.bundle.certificate import provable

Route: TypeAlias = Callable[[Run], Solver]

# Each change of basis resolves about as many digits as a run does, so a few are enough.
_CHANGES = 8
_FIRST_STEPS = 200
# The steps that a descent from a perturbed point gets to pass the best value.
_BRIEFLY = 50
# A weak direction that shows no gain when stretched by this factor is level.
_STRETCHED = 1e6


def in_any_basis(route: Route, run: Run, *, after_stall: bool = True) -> Solver:
    """Follow ``route``. Unless it ends stationary in whitened coordinates too, go on in those.

    A stall is often the fault of the basis, so ``after_stall`` it goes on there too.
    """
    if run.dim > FULL and provable(run):
        return (yield from route(run))
    current, rounds = run, _Rounds(run, after_stall)
    for _ in range(_CHANGES):
        whitening = Whitening(current)
        current.log.listener = whitening.add
        solver = route(current)
        outcome = yield from _while_even(solver, run, whitening) if after_stall else solver
        final = rounds.review(outcome, whitening)
        current.log.listener = None
        if current is run:
            in_x = whitening  # Symmetries show only in the user's own coordinates.
        if final and not (yield from _leaves_saddle(route, run, final, in_x)):
            return final
        current = run if final else RebasedRun(current, whitening.basis(), current.best())
    return stalled("each change of coordinates shows more to gain", None)


def _leaves_saddle(
    route: Route, run: Run, outcome: Outcome, in_x: Whitening
) -> Generator[None, None, bool]:
    """Descend briefly from a point nearby: subgradients keep to any symmetry that x has."""
    if outcome.status != Status.CONVERGED or run.convex or run.tolerance.at_zero(run.fun):
        return False
    target = run.fun - run.tolerance.allowed(run.fun) - run.tolerance.noise(run.fun)
    if start := perturbed(run, in_x.slopes):
        with closing(route(RebasedRun(run, Basis.identity(run.dim), start))) as solver:
            for _ in range(_BRIEFLY):
                if run.fun < target or advance(solver):
                    break
                yield
    return run.fun < target


def _while_even(
    solver: Solver, run: Run, whitening: Whitening
) -> Generator[None, None, Outcome | None]:
    """Leave the solver if the scales prove bad after a step for each coordinate and a few more."""
    with closing(solver):
        for _ in range(run.dim + _FIRST_STEPS):
            if outcome := advance(solver):
                return outcome
            yield
        return None if whitening.badly_scaled else (yield from solver)


class _Rounds:
    """Decides whether a round's outcome is final, given what the rounds before it found."""

    def __init__(self, run: Run, after_stall: bool) -> None:
        self._run, self._after_stall = run, after_stall
        self._value, self._stretch = math.inf, 1.0
        self._stationary: Outcome | None = None  # The last verdict, while nothing is gained.

    def review(self, outcome: Outcome | None, whitening: Whitening) -> Outcome | None:
        run = self._run
        idle, self._value = self._value - run.fun <= run.tolerance.allowed(run.fun), run.fun
        if not idle:
            self._stationary, self._stretch = None, 1.0
        if outcome is None or run.certified:
            return outcome
        if outcome.status == Status.STALLED:
            return self._after(outcome, whitening, idle)
        if outcome.status != Status.CONVERGED or self._confirmed(outcome, whitening, idle):
            return outcome
        self._stationary, self._stretch = outcome, self._stretch * whitening.unevenness
        return None

    def _after(self, stall: Outcome, whitening: Whitening, idle: bool) -> Outcome | None:
        if self._stationary and self._stretch >= _STRETCHED:
            return self._stationary  # A level direction, stretched this far, is mostly noise.
        if idle or not self._after_stall:
            return stall
        whitening.explore_weak_directions()
        return None

    def _confirmed(self, outcome: Outcome, whitening: Whitening, idle: bool) -> bool:
        run = self._run
        # A long descent does not end this close to 0 by chance, in whatever basis.
        descent = run.options.tol * (run.start_value - run.fun)
        if abs(run.fun) <= min(run.tolerance.near_zero(run.fun), descent):
            return True
        if idle:  # The errors of differences can make a direction look less weak than it is.
            return not (run.estimated and whitening.has_weak) or self._stretch >= _STRETCHED
        if outcome.slope is None or not whitening.accepts(outcome.slope):
            return False
        if too_wide := not run.convex and whitening.too_wide:
            self._stretch = _STRETCHED  # Only a gain in the next round can refute the verdict.
        return not too_wide
