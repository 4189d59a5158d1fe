"""Which method solves a composite problem, and what is tried when it does not end in a proof."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._composite.centring import centred
from ..._composite.form import Composite
from ..._core.endings import CERTIFIED, gap_stays
from ..._core.run import Run, Solver, advance
from .barriers import has_barrier
from .diagnosis import Diagnosis
from .general import CompositeProblem
from .ipm import ipm
from .linear.own_loss import on_working_sets
from .multipliers import multipliers
from .scales import Scales
from .system import NewtonSystem

# What conjugate gradients need for a solve: an interior point's systems are ill-conditioned.
_PRODUCTS = {"ipm": 3000, "alm": 150}
# After so many steps with no feasible point or no bound, a problem may have no solution.
_DOUBTFUL = 60
# Multipliers that start near the solution end within so many steps, if they do at all.
_FINISHING = 15
# An interior point recovers from a start that is too large, but not from one that is too small.
_STRETCHES = (1.0, 1e6)


def solve_composite(run: Run, form: Composite, method: str | None) -> Solver:
    form, shear = centred(form)
    problem = CompositeProblem(run, form, shear=shear)
    try:
        solver = _watched(problem, method)
        while True:
            with np.errstate(all="ignore"):  # Steps may overflow where there is no solution.
                if outcome := advance(solver):
                    return outcome
            yield
    finally:
        if run.constraints and problem.duals and np.isfinite(run.fun):
            run.multipliers = run.constraints.by_constraint(*problem.multipliers())


def _watched(problem: CompositeProblem, method: str | None) -> Solver:
    """Make the attempts. When there is cause for doubt, see whether there is a solution at all."""
    run, diagnosis, steps = problem.run, Diagnosis(problem, _settle), 0
    if method is None:
        yield from on_working_sets(problem)  # The driver stops here if that closes the gap.
    for attempt in _attempts(problem, method):
        while (outcome := advance(attempt)) is None:
            yield
            steps += 1
            if (problem.suspect or steps >= _DOUBTFUL) and (found := (yield from diagnosis())):
                return found
        if run.certified and not problem.near:
            return CERTIFIED
        if not problem.near and (found := (yield from diagnosis())):
            return found
    return (yield from diagnosis()) or problem.last_word(outcome or gap_stays("the solver"))


def _settle(problem: CompositeProblem) -> Solver:
    """Solve a problem that is known to have a solution."""
    for attempt in _attempts(problem, None):
        outcome = yield from attempt
        if problem.run.certified:
            break
    return outcome


def _attempts(problem: CompositeProblem, method: str | None) -> Iterator[Solver]:
    run, form = problem.run, problem.form
    interior = method != "alm" and all(has_barrier(part.atom) for part in form.parts)
    if interior:
        system = NewtonSystem(run, form, _PRODUCTS["ipm"])
        if not (method or system.layout.whole_rows):
            interior = False
    if interior:
        yield from _interior(problem, system)
        natural = problem.scales
        for stretch in _STRETCHES:
            problem.scales = Scales(form, stretch * natural.value)
            yield from _interior(problem, NewtonSystem(run, form, _PRODUCTS["ipm"], careful=True))
        problem.scales = natural
    for careful in (False, True) if method != "ipm" else ():
        run.begin("alm")
        yield multipliers(problem, NewtonSystem(run, form, _PRODUCTS["alm"], careful=careful))


def _interior(problem: CompositeProblem, system: NewtonSystem) -> Iterator[Solver]:
    """An interior point cannot put duals on their limits, as some proofs need. Multipliers can."""
    problem.run.begin("ipm")
    problem.near = None
    yield ipm(problem, system)
    if problem.near:
        start, problem.near = problem.near, None
        problem.run.begin("alm")
        yield _briefly(multipliers(problem, system, start))


def _briefly(solver: Solver) -> Solver:
    for _ in range(_FINISHING):
        if outcome := advance(solver):
            return outcome
        yield
    return gap_stays("the interior-point method")
