"""Which method solves a composite problem, and what is tried when it does not end in a proof."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._composite.form import Composite
from ..._core.endings import CERTIFIED
from ..._core.run import Run, Solver
from .barriers import has_barrier
from .diagnosis import diagnose
from .general import CompositeProblem
from .ipm import ipm
from .multipliers import multipliers
from .scales import Scales
from .system import NewtonSystem

# What conjugate gradients need for a solve: an interior point's systems are ill-conditioned.
_PRODUCTS = {"ipm": 3000, "alm": 150}
# The augmented Lagrangian needs about this many times an interior point's steps.
_MORE_STEPS = 5
# An interior point recovers from a start that is too large, but not from one that is too small.
_STRETCHES = (1.0, 1e6)


def solve_composite(run: Run, form: Composite, method: str | None) -> Solver:
    problem = CompositeProblem(run, form)
    try:
        for count, attempt in enumerate(_attempts(problem, method)):
            outcome = yield from attempt
            if run.certified:
                return CERTIFIED
            if count == 0 and (found := (yield from diagnose(problem, _settle))):
                return found
        return problem.last_word(outcome)
    finally:
        if run.constraints and problem.duals and np.isfinite(run.fun):
            run.multipliers = run.constraints.by_constraint(*problem.multipliers())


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
        run.begin("ipm")
        yield ipm(problem, system)
        for stretch in _STRETCHES:
            run.begin("ipm")
            problem.scales = Scales(form, stretch)
            yield ipm(problem, NewtonSystem(run, form, _PRODUCTS["ipm"], careful=True))
        problem.scales = Scales(form)
    for careful in (False, True) if method != "ipm" else ():
        run.begin("alm")
        yield multipliers(problem, NewtonSystem(run, form, _PRODUCTS["alm"], careful=careful))
