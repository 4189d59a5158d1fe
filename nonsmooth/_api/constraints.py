"""Constraints in scipy's forms, and ``term <= number``."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

from .._composite.constraints import Constraints, LevelLimit, LinearLimits
from .._composite.design import as_matrix
from .._composite.rows import Rows, as_map
from .._core.checks import as_floats
from ..objectives._level import Level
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
    parsed: list[LinearLimits | LevelLimit] = []
    for index, given in enumerate(constraints):
        name = f"constraints[{index}]"
        if isinstance(given, LinearConstraint):
            parsed.append(_linear(name, given, x0.size))
        elif isinstance(given, Level):
            parsed.append(_level(name, given, objective, x0.size))
        else:
            raise TypeError(
                f"{name} must be a scipy.optimize.LinearConstraint or term <= number, "
                f"got {type(given).__name__}"
            )
    return Constraints(parsed, np.where(x0 != 0, np.abs(x0), 1.0))


def _linear(name: str, given: LinearConstraint, dim: int) -> LinearLimits:
    if np.any(given.keep_feasible):
        raise ValueError(
            f"{name} has keep_feasible=True, which cannot be honoured: steps may leave a "
            "constraint on the way. Only bounds hold at every point."
        )
    A = given.A if sp.issparse(given.A) else np.atleast_2d(as_floats(f"{name}.A", given.A))
    rows = Rows(as_matrix(f"{name}.A", A))
    if rows.d != dim:
        raise ValueError(f"{name}.A has {rows.d} columns, but x has length {dim}")
    lower, upper = (
        _limits(f"{name}.{side}", getattr(given, side), rows.n) for side in ("lb", "ub")
    )
    if (empty := np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))).size:
        i = empty[0]
        raise ValueError(f"{name} leaves no room in row {i}: lb is {lower[i]}, ub is {upper[i]}")
    return LinearLimits(rows if rows.sparse else as_map(name, rows.array()), lower, upper)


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
