"""The table of methods: what each takes, what it needs and where it starts."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from scipy.optimize import OptimizeWarning

from .._core.checks import check_choice
from .._core.options import QUASI_NEWTON
from .._core.run import Run, Solver
from . import composite_routes, constrained_routes, linear_routes, routes


class Method(NamedTuple):
    """A method's route, its further options, and a function that says what it lacks."""

    route: Callable[[Run], Solver]
    options: tuple[str, ...]
    lacks: Callable[[Run], str | None] = lambda run: None
    takes_bounds: bool = False
    takes_constraints: bool = False


_ANY: dict[str, Any] = {"takes_bounds": True, "takes_constraints": True}
METHODS: dict[str, Method] = {
    "auto": Method(routes.auto, QUASI_NEWTON, **_ANY),
    "subbfgs": Method(
        partial(routes.quasi_newton, "subbfgs"), QUASI_NEWTON, routes.dense_lacks, **_ANY
    ),
    "sublbfgs": Method(partial(routes.quasi_newton, "sublbfgs"), QUASI_NEWTON, **_ANY),
    "subgd": Method(partial(routes.quasi_newton, "subgd"), QUASI_NEWTON),
    "bmrm": Method(partial(routes.cutting_planes, "bmrm"), (), routes.bmrm_lacks),
    "ls-bmrm": Method(partial(routes.cutting_planes, "ls-bmrm"), (), routes.bmrm_lacks),
    "bundle": Method(routes.proximal_bundle, (), takes_bounds=True),
    "owlqn": Method(routes.orthant_wise, (*QUASI_NEWTON, "direction"), routes.owlqn_lacks),
    "sdca": Method(linear_routes.sdca, (), linear_routes.sdca_lacks),
    "alm": Method(routes.alm, (), routes.alm_lacks, **_ANY),
    "ipm": Method(
        partial(composite_routes.solve, method="ipm"), (), composite_routes.ipm_lacks, **_ANY
    ),
    "newton": Method(linear_routes.newton, (), linear_routes.newton_lacks),
}
ALIASES: dict[str, str] = {"ocas": "ls-bmrm"}
# scipy's methods, and ours that take the same problems.
_SCIPYS = {
    "bfgs": "subbfgs",
    **dict.fromkeys(("l-bfgs-b", "cg", "tnc"), "sublbfgs"),
    **dict.fromkeys(("slsqp", "trust-constr", "cobyla", "cobyqa", "nelder-mead", "powell"), "auto"),
    **dict.fromkeys(("newton-cg", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"), "auto"),
}


def method_name(method: Any) -> str:
    """Return the key in `METHODS` for the user's ``method``."""
    if isinstance(method, str) and (ours := _SCIPYS.get(method.lower())):
        raise ValueError(
            f"method {method!r} is one of scipy's. Leave method out, or write method={ours!r}, "
            "which takes its place here."
        )
    name = "auto" if method is None else check_choice("method", method, [*METHODS, *ALIASES])
    return ALIASES.get(name, name)


def route_of(name: str, run: Run) -> Callable[[Run], Solver]:
    if name in constrained_routes.METHODS and constrained_routes.applies(run):
        run.starts_anywhere = True
        return partial(constrained_routes.solve, method=name)
    return METHODS[name].route


def require_applicable(name: str, run: Run) -> None:
    """Refuse a method that cannot run on this problem, and name those that can.

    Warn of an option that its route will not reach.
    """
    if reason := _lacks(name, run):
        others = [repr(other) for other in METHODS if not _lacks(other, run)]
        advice = f" Methods that can run: {', '.join(others)}." if others else ""
        raise ValueError(f"method {name!r} {reason}.{advice}")
    finishes = METHODS[name].takes_constraints and run.options.finish
    run.starts_anywhere = (
        finishes and not linear_routes.applies(run) and composite_routes.applies(run)
    )
    unused = name == "auto" and run.options.line_search != "auto" and run.options.finish
    if unused and (linear_routes.applies(run) or composite_routes.applies(run)):
        warnings.warn(
            "On a linear model or any other sum of shipped terms, method 'auto' takes dual or "
            "Newton steps, which have no use for the option line_search. Pass method='sublbfgs' "
            "to use it.",
            OptimizeWarning,
            stacklevel=3,
        )


def _lacks(name: str, run: Run) -> str | None:
    if run.bounds is not None and not METHODS[name].takes_bounds:
        return "cannot honour bounds"
    if run.constraints and not METHODS[name].takes_constraints:
        return "cannot honour constraints"
    if run.constraints and run.constraints.nonlinear and name not in constrained_routes.METHODS:
        return "cannot honour nonlinear constraints"
    return METHODS[name].lacks(run)
