"""The route for constraints on a user's function, nonlinear constraints and nonlinear fits."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._composite.constraints import LevelLimit
from .._composite.form import Terms
from .._core.jacobians import ChangedLength
from .._core.result import Outcome, Status
from .._core.run import Run, Solver
from .._solvers.constrained.blocks import has_rows
from .._solvers.constrained.metric import DenseMetric, LimitedMetric
from .._solvers.constrained.polyhedron import can_lift
from .._solvers.constrained.problem import Problem, Statement
from .._solvers.constrained.sqp import sqp
from .._solvers.constrained.start import first_centre
from ..objectives import Function, as_term
from ..objectives._nonlinear import NonlinearComposed
from ..objectives._term import Sum, Term
from . import composite_routes
from .constrained_proofs import Proofs
from .statement import _gathered, has_form

# The most variables for which each method keeps a dense metric. Only that learns many kinks.
_DENSE_SIZE = {"auto": 1000, "subbfgs": np.inf, "sublbfgs": 100}
METHODS = tuple(_DENSE_SIZE)


def applies(run: Run) -> bool:
    """Tell whether the problem has constraints or a nonlinear fit, and no composite form."""
    if run.constraints:
        return bool(run.constraints.nonlinear) or not composite_routes.applies(run)
    return any(_is_fit(term) for _, term in _terms(as_term(run.objective)))


def solve(run: Run, method: str) -> Solver:
    run.begin("sqp")
    run.finds_zeros = run.probes_itself = True
    statement = _statement(run)
    if statement.fits or (run.constraints and run.constraints.nonlinear):
        run.convex = False
    problem = Problem(run, statement)
    proofs, units = Proofs(problem), np.ones(problem.dim)
    dense = run.dim <= _DENSE_SIZE[method] and problem.dim <= max(3 * run.dim, 1000)
    metric = DenseMetric(units) if dense else LimitedMetric(units, run.options.maxcor)
    try:
        centre = first_centre(problem, proofs.nearest_feasible)
        if isinstance(centre, Outcome):
            return centre
        outcome = yield from sqp(problem, centre, metric, proofs.attempt)
        if outcome.status == Status.STALLED and run.maxcv and not proofs.infeasibility:
            proofs.nearest_feasible(run.x)  # From afar, a contradiction may have seemed slight.
    except ChangedLength as error:
        return Outcome(Status.NONFINITE, f"Stopped, as {error}. x is the best point so far.")
    finally:
        problem.relax()
    solved = run.feasible and outcome.status != Status.STALLED
    return outcome if solved else proofs.infeasibility or outcome


def _terms(objective: Term) -> list[tuple[float, Term]]:
    if isinstance(objective, Sum):
        return list(zip(objective._weights, objective._acting, strict=True))
    return [(1.0, objective)]


def _is_fit(term: Term) -> bool:
    return isinstance(term, NonlinearComposed)


def _statement(run: Run) -> Statement:
    objective = as_term(run.objective)

    def oracles(oracle: Any) -> Any:
        return oracle._oracles if isinstance(objective, Sum) else [oracle]

    opaque, fits, exact = {}, {}, []
    first = oracles(run.best().oracle)
    for index, (weight, term) in enumerate(_terms(objective)):
        if isinstance(term, NonlinearComposed) and has_form(term.term):
            terms = _gathered(weight * term.term, first[index].image.values.size)
            if has_rows(terms, curved=True):
                fits[index] = terms
                continue
        elif has_form(term) and has_rows(_gathered(term, run.dim), curved=False):
            exact.append((weight, term))
            continue
        opaque[index] = weight
    estimated: dict[int, Any] = {
        index: term._value
        for index, (_, term) in enumerate(_terms(objective))
        if isinstance(term, Function) and term.jac is False
    }
    levels = run.constraints.levels if run.constraints else ()
    polyhedral = _gathered(Sum(exact), run.dim) if exact else Terms.none(run.dim)
    return Statement(
        oracles, opaque, estimated, fits, polyhedral, [_level(c, run.dim) for c in levels]
    )


def _level(level: LevelLimit, dim: int) -> Terms | None:
    term, limit = level
    if not (has_form(term) and can_lift(terms := _gathered(term, dim))):
        return None
    terms.constant -= limit
    return terms
