"""The table of methods: what each takes, what it needs and where it starts."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._core.checks import check_choice
from .._core.options import QUASI_NEWTON
from .._core.run import Run, Solver
from .._solvers.bundle import bmrm
from .._solvers.quasi_newton import owlqn, subbfgs
from . import linear_routes as _linear_routes
from . import routes as _routes


class Method(NamedTuple):
    """A method's route, its further options, and a function that says what it lacks."""

    route: Callable[[Run], Solver]
    options: tuple[str, ...]
    lacks: Callable[[Run], str | None]
    takes_bounds: bool = False


METHODS: dict[str, Method] = {
    "auto": Method(_routes.auto, QUASI_NEWTON, subbfgs.lacks, takes_bounds=True),
    "subbfgs": Method(partial(_routes.quasi_newton, "subbfgs"), QUASI_NEWTON, subbfgs.dense_lacks),
    "sublbfgs": Method(partial(_routes.quasi_newton, "sublbfgs"), QUASI_NEWTON, subbfgs.lacks),
    "subgd": Method(partial(_routes.quasi_newton, "subgd"), QUASI_NEWTON, subbfgs.lacks),
    "bmrm": Method(partial(_routes.cutting_planes, "bmrm"), (), bmrm.lacks),
    "ls-bmrm": Method(partial(_routes.cutting_planes, "ls-bmrm"), (), bmrm.lacks),
    "bundle": Method(_routes.proximal_bundle, (), lambda run: None, takes_bounds=True),
    "owlqn": Method(_routes.orthant_wise, (*QUASI_NEWTON, "direction"), owlqn.lacks),
    "sdca": Method(_linear_routes.sdca, (), _linear_routes.sdca_lacks),
    "alm": Method(_linear_routes.alm, (), _linear_routes.alm_lacks),
}
_ALIASES: dict[str, str] = {"ocas": "ls-bmrm"}


def method_name(method: Any) -> str:
    """Return the key in `METHODS` for the user's ``method``."""
    name = "auto" if method is None else check_choice("method", method, [*METHODS, *_ALIASES])
    return _ALIASES.get(name, name)


def require_applicable(name: str, run: Run) -> None:
    """Refuse a method that cannot run on this problem, and name those that can."""
    if reason := _lacks(name, run):
        others = [repr(other) for other in METHODS if not _lacks(other, run)]
        advice = f" Methods that can run: {', '.join(others)}." if others else ""
        raise ValueError(f"method {name!r} {reason}.{advice}")


def _lacks(name: str, run: Run) -> str | None:
    if run.bounds is not None and not METHODS[name].takes_bounds:
        return "cannot honour bounds"
    return METHODS[name].lacks(run)
