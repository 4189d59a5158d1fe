"""Routes for sums of atoms, with any bounds, linear constraints and limits on such sums."""

from __future__ import annotations

from .._composite.form import Composite
from .._core.run import Run, Solver
from .._solvers.composite.barriers import has_barrier
from .._solvers.composite.solve import solve_composite
from ..objectives import as_term
from .statement import composite_form, has_form


def applies(run: Run) -> bool:
    """Tell whether the problem has a composite form, and may be taken for convex."""
    if "has form" not in run.memory:
        levels = run.constraints.levels if run.constraints else ()
        terms = [run.objective, *(level.term for level in levels)]
        run.memory["has form"] = all(map(has_form, terms))
    return run.convex and bool(run.memory["has form"])


def form_of(run: Run) -> Composite:
    if "form" not in run.memory:
        objective = as_term(run.objective)
        run.memory["form"] = composite_form(objective, run.dim, run.bounds, run.constraints)
    form: Composite = run.memory["form"]
    return form


def solve(run: Run, method: str | None = None) -> Solver:
    """Solve by ``"ipm"`` or ``"alm"``, or by whichever suits the structure."""
    return solve_composite(run, form_of(run), method)


def alm_lacks(run: Run) -> str | None:
    if applies(run):
        return None
    if not run.convex and run.memory["has form"]:
        return "needs a convex problem, but the option convex is False"
    return "needs a sum of shipped terms and atoms, and cannot see inside a function or an oracle"


def ipm_lacks(run: Run) -> str | None:
    if not applies(run) or all(has_barrier(part.atom) for part in form_of(run).parts):
        return alm_lacks(run)
    return (
        "needs terms that are smooth, polyhedral or Euclidean norms. It does not take those of a "
        "matrix's spectrum, a proximal map, or a hinge-type loss with classes or on a cluster"
    )
