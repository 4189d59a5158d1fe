"""Constraints in scipy's forms, and ``term <= number``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .._composite.constraints import Constraints, LevelLimit, Limits, LinearLimits, NonlinearLimits
from .._composite.design import as_matrix
from .._composite.rows import Rows, as_map
from .._core.checks import as_floats, check_choice
from .._core.jacobians import VectorFunction, check_jacobian
from ..objectives._level import Level
from ..objectives._nonlinear import differentiated
from ..objectives._term import Sum, Term
from ..protocols import Vector


def as_list(constraints: Any) -> list[Any]:
    if constraints is None or (isinstance(constraints, dict) and not constraints):
        return []
    return list(constraints) if isinstance(constraints, (list, tuple)) else [constraints]


def dim_of(constraints: list[Any]) -> int | None:
    """Return the length of x, if a constraint knows it."""
    for given in constraints:
        if isinstance(given, LinearConstraint) and np.ndim(given.A) == 2:
            return int(given.A.shape[1])
        if isinstance(given, Level) and given.term.dim is not None:
            return int(given.term.dim)
    return None


def parse_constraints(constraints: list[Any], objective: Term, x0: Vector) -> Constraints | None:
    if not constraints:
        return None
    parsed: list[Limits] = []
    for index, given in enumerate(constraints):
        name = f"constraints[{index}]"
        if isinstance(given, LinearConstraint):
            parsed.append(_linear(name, given, x0.size))
        elif isinstance(given, Level):
            parsed.append(_level(name, given, objective, x0.size))
        elif isinstance(given, NonlinearConstraint):
            _refuse_keep_feasible(name, given)
            parsed.append(_nonlinear(name, given.fun, given.jac, given.lb, given.ub, x0))
        elif isinstance(given, Mapping):
            parsed.append(_from_dict(name, given, x0))
        else:
            raise TypeError(
                f"{name} must be scipy's LinearConstraint, NonlinearConstraint or dict, or "
                f"term <= number, got {type(given).__name__}"
            )
    return Constraints(parsed, np.where(x0 != 0, np.abs(x0), 1.0))


def with_args(fun: Callable[..., Any], args: tuple[Any, ...]) -> Callable[..., Any]:
    return (lambda x: fun(x, *args)) if args else fun


def _refuse_keep_feasible(name: str, given: Any) -> None:
    if np.any(given.keep_feasible):
        raise ValueError(
            f"{name} has keep_feasible=True, which cannot be honoured: steps may leave a "
            "constraint on the way. Only bounds hold at every point."
        )


def _linear(name: str, given: LinearConstraint, dim: int) -> LinearLimits:
    _refuse_keep_feasible(name, given)
    A = given.A if sp.issparse(given.A) else np.atleast_2d(as_floats(f"{name}.A", given.A))
    rows = Rows(as_matrix(f"{name}.A", A))
    if rows.d != dim:
        raise ValueError(f"{name}.A has {rows.d} columns, but x has length {dim}")
    rows_map = rows if rows.sparse else as_map(name, rows.array())
    return LinearLimits(rows_map, *_sides(name, given.lb, given.ub, rows.n))


def _from_dict(name: str, given: Mapping[str, Any], x0: Vector) -> NonlinearLimits:
    if unknown := [key for key in given if key not in ("type", "fun", "jac", "args")]:
        raise ValueError(f"{name} has the key {unknown[0]!r}; it takes type, fun, jac and args")
    if missing := [key for key in ("type", "fun") if key not in given]:
        raise ValueError(f"{name} lacks the key {missing[0]!r}")
    kind = check_choice(f"{name}['type']", given["type"], ("eq", "ineq"))
    args, fun, jac = given.get("args", ()), given["fun"], given.get("jac")
    args = tuple(args) if isinstance(args, (tuple, list)) else (args,)
    fun, jac = (with_args(each, args) if callable(each) else each for each in (fun, jac))
    return _nonlinear(name, fun, jac, 0.0, 0.0 if kind == "eq" else np.inf, x0)


def _nonlinear(name: str, fun: Any, jac: Any, lb: Any, ub: Any, x0: Vector) -> NonlinearLimits:
    """The value at x0 tells how many rows there are."""
    jac = check_jacobian(f"the jac of {name}", jac)
    function = VectorFunction(name, *differentiated(f"the fun of {name}", fun, jac))
    first = function.at(x0)
    return NonlinearLimits(function, *_sides(name, lb, ub, first.values.size), first)


def _sides(name: str, lb: Any, ub: Any, n: int) -> tuple[Vector, Vector]:
    lower, upper = _limits(f"{name}.lb", lb, n), _limits(f"{name}.ub", ub, n)
    if (empty := np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))).size:
        i = empty[0]
        raise ValueError(f"{name} leaves no room in row {i}: lb is {lower[i]}, ub is {upper[i]}")
    return lower, upper


def _limits(name: str, value: Any, n: int) -> Vector:
    limits = as_floats(name, value)
    if limits.ndim > 1 or limits.size not in (1, n):
        raise ValueError(f"{name} must be a number or have length {n}, got shape {limits.shape}")
    if np.isnan(limits).any():
        raise ValueError(f"{name} contains NaN; use infinity for no limit")
    return np.full(n, limits)


def _level(name: str, given: Level, objective: Term, dim: int) -> LevelLimit:
    """A scalar penalty leaves the objective's intercepts alone here too."""
    term, mask = given.term, objective.unpenalized
    if term.dim not in (None, dim):
        raise ValueError(f"{name} is a term of {term.dim} variables, but x has length {dim}")
    term._check_dim(dim)
    if mask is not None and mask.any() and term.unpenalized is None:
        parts = term.parts if isinstance(term, Sum) else [(1.0, term)]
        term = Sum([(weight, part._sparing(mask)) for weight, part in parts])
    return LevelLimit(term, given.limit)
