"""Which method solves a composite problem, and what is tried when it does not end in a proof."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._composite.centring import centred
from ..._composite.form import Composite
from ..._core.endings import CERTIFIED, gap_stays
from ..._core.result import Outcome, Status
from ..._core.run import Run, Solver, advance
from .barriers import has_barrier
from .diagnosis import Diagnosis
from .frame import Frame
from .general import CompositeProblem
from .ipm import ipm
from .linear.own_loss import on_working_sets
from .multipliers import multipliers
from .system import NewtonSystem

# What conjugate gradients need for a solve: an interior point's systems are ill-conditioned.
_PRODUCTS = {"ipm": 3000, "alm": 150}
# After so many steps with no feasible point or no bound, a problem may have no solution.
_DOUBTFUL = 60
# Multipliers that start near the solution end within so many steps, if they do at all.
_FINISHING = 15


class _Attempt(NamedTuple):
    """``stretch`` and ``force`` are factors on the natural sizes of x and of the multipliers."""

    method: str
    careful: bool = False
    stretch: float = 1.0
    force: float = 1.0


_ATTEMPTS = (
    _Attempt("ipm"),
    _Attempt("ipm", careful=True),
    _Attempt("ipm", careful=True, stretch=1e2, force=1e5),
    _Attempt("alm"),
    _Attempt("alm", careful=True, force=1e4),
    _Attempt("alm", careful=True, force=1e8),
)
_OUTSIDE = Outcome(
    Status.NONFINITE, "An atom is not finite around x0. Start strictly inside its domain."
)


def solve_composite(run: Run, form: Composite, method: str | None) -> Solver:
    form, shear = centred(form)
    starts = np.zeros(form.dim), shear.moved(run.start, 1.0) if shear else run.start
    with np.errstate(all="ignore"):
        origin = next(filter(form.is_inside, (*starts, form.clip(np.ones(form.dim)))), None)
    if origin is None:
        return _OUTSIDE
    problem = CompositeProblem(run, Frame(form, shear, origin if origin.any() else None))
    outcome = None
    try:
        solver = _watched(problem, method)
        while True:
            with np.errstate(all="ignore"):  # Steps may overflow where there is no solution.
                if outcome := advance(solver):
                    return outcome
            yield
    finally:
        if not (run.certified or (outcome and outcome.status == Status.CONVERGED)):
            problem.relax()
        if run.constraints and problem.duals and np.isfinite(run.fun):
            run.multipliers = run.constraints.by_constraint(*problem.multipliers())


def _watched(problem: CompositeProblem, method: str | None) -> Solver:
    """Make the attempts. When there is cause for doubt, see whether there is a solution at all."""
    run, diagnosis, steps = problem.run, Diagnosis(problem, _settle), 0
    if method is None:
        yield from on_working_sets(problem)  # The driver stops here if that closes the gap.
    for count, begin in enumerate(_attempts(problem, method)):
        if count and (found := (yield from diagnosis())):
            return found
        form, attempt, outcome = problem.form, begin(), None
        while problem.form is form and (outcome := advance(attempt)) is None:
            yield
            steps += 1
            if (problem.suspect or steps >= _DOUBTFUL) and (found := (yield from diagnosis())):
                return found
    if run.certified:
        return CERTIFIED
    return (yield from diagnosis()) or problem.last_word(outcome or gap_stays("the solver"))


def _settle(problem: CompositeProblem) -> Solver:
    """Solve a problem that is known to have a solution."""
    for begin in _attempts(problem, None):
        outcome = yield from begin()
    return outcome


def _attempts(problem: CompositeProblem, method: str | None) -> Iterator[Callable[[], Solver]]:
    """Yield attempts until the gap is closed. Each starts about the point where the last ended."""
    run, form = problem.run, problem.form
    interior = method != "alm" and all(has_barrier(part.atom) for part in form.parts)
    system = NewtonSystem(run, form, _PRODUCTS["ipm"]) if interior else None
    if system and not (method or system.layout.whole_rows):
        interior, system = False, None
    usable = {"ipm": interior, "alm": method != "ipm"}
    for count, attempt in enumerate(a for a in _ATTEMPTS if usable[a.method]):
        if count:
            problem.recentre()
            if problem.lacks_only_digits:
                problem.relax()
            if count > 1 and run.feasible:
                run.tolerance.widen(run.fun, run.lower_bound)
            if run.certified:
                return
        yield partial(_attempt, problem, attempt, None if count else system)
        if run.certified or problem.has_fallen:
            return


def _attempt(problem: CompositeProblem, attempt: _Attempt, system: NewtonSystem | None) -> Solver:
    run, (method, careful, stretch, force) = problem.run, attempt
    if careful:
        problem.rescale(stretch * max(problem.scales.value, problem.seen), force)
    system = system or NewtonSystem(run, problem.form, _PRODUCTS[method], careful=careful)
    run.begin(method)
    if method == "alm":
        return (yield from multipliers(problem, system))
    outcome = yield from ipm(problem, system, None if careful else 2)
    if not problem.near:
        return outcome
    # An interior point cannot put duals on their limits, as some proofs need. Multipliers can.
    run.begin("alm")
    return (yield from _briefly(multipliers(problem, system, problem.near)))


def _briefly(solver: Solver) -> Solver:
    for _ in range(_FINISHING):
        if outcome := advance(solver):
            return outcome
        yield
    return gap_stays("the interior-point method")
