"""The options of a run: their defaults and their checks."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from scipy.optimize import OptimizeWarning

from ..protocols import LineSearch, Vector
from .checks import as_floats, check_choice, check_count, check_flag, check_number

COMMON = (
    "maxiter",
    "maxfev",
    "maxtime",
    "atol",
    "ctol",
    "eps",
    "convex",
    "disp",
    "seed",
    "threads",
)
QUASI_NEWTON = (
    "maxcor",
    "line_search",
    "finish",
    "direction_tol",
    "direction_maxiter",
    "min_curvature",
)
_SCIPYS_TOLERANCES = {"ftol", "gtol", "xtol", "fatol", "xatol", "xrtol", "final_tr_radius"}


@dataclass(frozen=True)
class Options:
    """Checked options. None stands for a default that depends on the problem."""

    tol: float = 1e-6
    atol: float | None = None
    ctol: float = 1e-8
    eps: Vector | None = None
    maxiter: float = 100_000
    maxfev: float = math.inf
    maxtime: float = math.inf
    convex: bool | None = None
    disp: bool = False
    seed: int = 0
    threads: int | None = None
    maxcor: int = 15
    line_search: str | LineSearch = "auto"
    finish: bool = True
    direction_tol: float | None = None
    direction_maxiter: int | None = None
    min_curvature: float | None = None
    direction: str = "orthant"


def _check_limit(name: str, value: Any, minimum: int) -> float:
    unlimited = isinstance(value, float) and value == math.inf
    return math.inf if unlimited else check_count(name, value, minimum)


def _check_spacing(name: str, value: Any) -> Vector:
    spacing = as_floats(name, value).copy()
    if spacing.ndim > 1 or not (spacing.size and (spacing > 0).all() and spacing.max() < math.inf):
        raise ValueError(f"{name} must be a positive number, or one per coordinate, got {value!r}")
    return spacing


def _check_line_search(name: str, value: Any) -> str | LineSearch:
    if isinstance(value, str):
        return check_choice(name, value, ("auto", "exact", "wolfe"))
    if isinstance(value, type) or not callable(value):
        raise TypeError(f"{name} must be 'auto', 'exact', 'wolfe' or a LineSearch, got {value!r}")
    search: LineSearch = value
    return search


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "atol": check_number,
    "ctol": check_number,
    "eps": _check_spacing,
    "maxiter": partial(_check_limit, minimum=0),
    "maxfev": partial(_check_limit, minimum=1),
    "maxtime": partial(check_number, finite=False),
    "convex": check_flag,
    "disp": check_flag,
    "seed": partial(check_count, minimum=0),
    "threads": check_count,
    "maxcor": check_count,
    "line_search": _check_line_search,
    "finish": check_flag,
    "direction_tol": check_number,
    "direction_maxiter": check_count,
    "min_curvature": check_number,
    "direction": partial(check_choice, choices=("orthant", "bundle")),
}


def parse_options(
    options: Mapping[str, Any] | None, tol: float | None, method: str, extra: Collection[str]
) -> Options:
    """Check ``tol`` and ``options`` for a method that takes ``extra`` beside the common ones."""
    if options is None:
        options = {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, got {type(options).__name__}")
    known, options = (*COMMON, *extra), dict(options)
    if (count := options.pop("maxfun", None)) is not None:
        options.setdefault("maxfev", _CHECKS["maxfev"]("option maxfun", count))
    if (given := options.pop("tol", None)) is not None:  # As in scipy, it wins over the argument.
        tol = check_number("option tol", given)
    if unknown := [str(name) for name in options if name not in known]:
        advice = (
            " For the accuracy, pass the argument tol: the relative error of the value."
            if _SCIPYS_TOLERANCES.intersection(unknown)
            else ""
        )
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}. "
            f"Method {method!r} takes {', '.join(known)}.{advice}",
            OptimizeWarning,
            stacklevel=3,
        )
    checked = {
        name: _CHECKS[name](f"option {name}", value)
        for name, value in options.items()
        if name in known and value is not None
    }
    if tol is not None:
        checked["tol"] = check_number("tol", tol)
    return Options(**checked)
