"""Bounds in scipy's forms."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._core.checks import as_floats
from ..protocols import Vector

_FORMS = "bounds must be a scipy.optimize.Bounds or a sequence of (min, max) pairs"


def parse_bounds(bounds: Any, dim: int) -> tuple[Vector, Vector] | None:
    """Return the lower and upper limits, each of shape (dim,), or None if nothing is limited."""
    if bounds is None:
        return None
    sides = _limits(bounds) if isinstance(bounds, Bounds) else _sides(bounds)
    lower, upper = (as_floats("bounds", side).ravel() for side in sides)
    if {lower.size, upper.size} - {1, dim}:
        raise ValueError(f"bounds must hold one pair or {dim}, as x does, got {lower.size}")
    lower, upper = np.broadcast_to(lower, dim).copy(), np.broadcast_to(upper, dim).copy()
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise ValueError("bounds contains NaN; use None or infinity for no limit")
    if (empty := np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))).size:
        j = empty[0]
        raise ValueError(f"bounds leave no room for x[{j}]: min is {lower[j]}, max is {upper[j]}")
    return (lower, upper) if np.isfinite(lower).any() or np.isfinite(upper).any() else None


def _limits(bounds: Bounds) -> tuple[Any, Any]:
    lower, upper = (
        [end if limit is None else limit for limit in side.ravel()]
        if side.dtype == object
        else side
        for side, end in ((np.asanyarray(bounds.lb), -np.inf), (np.asanyarray(bounds.ub), np.inf))
    )
    return lower, upper


def _sides(bounds: Any) -> tuple[list[Any], list[Any]]:
    try:
        pairs = [(low, high) for low, high in bounds]
    except TypeError as error:
        raise TypeError(f"{_FORMS}: {error}") from error
    except ValueError as error:
        raise ValueError(f"{_FORMS}: {error}") from error
    return (
        [-np.inf if low is None else np.squeeze(low) for low, _ in pairs],
        [np.inf if high is None else np.squeeze(high) for _, high in pairs],
    )
