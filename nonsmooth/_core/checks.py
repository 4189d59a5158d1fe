"""Checks of scalar and vector arguments. Each error names the argument and the cause."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..protocols import Vector


def _plain(value: Any) -> Any:
    """Return the content of a 0-d array of any library, and anything else as it is."""
    wrapped = getattr(value, "ndim", None) == 0 and hasattr(value, "item")
    return value.item() if wrapped and not np.ma.is_masked(value) else value


def check_number(name: str, value: Any, *, finite: bool = True) -> float:
    """Return ``value`` as a non-negative float."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not number >= 0 or (finite and math.isinf(number)):
        kind = "finite and non-negative" if finite else "non-negative"
        raise ValueError(f"{name} must be {kind}, got {value!r}")
    return number


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return ``value`` as an int. Whole floats such as ``1e4`` pass, as in scipy."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not float(value).is_integer() or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(value) if isinstance(value, Integral) else int(float(value))


def check_flag(name: str, value: Any) -> bool:
    """Return ``value`` as a bool."""
    if not isinstance(value, (Integral, np.bool_)):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return ``value``, in lower case, if it is one of ``choices``."""
    if not isinstance(value, str) or value.lower() not in choices:
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value.lower()


def as_floats(name: str, value: Any) -> Vector:
    """Return ``value`` as a float64 array, without a copy where it is one."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if np.ma.is_masked(value):
        raise ValueError(f"{name} contains masked values")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from error
    if array.dtype.kind not in "biufO":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    try:
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        cause = bad_column(value) or error
        raise TypeError(f"{name} must hold real numbers, none missing: {cause}") from error


def bad_column(frame: Any) -> str | None:
    """Describe the first column of a data frame that does not convert to floats."""
    if not hasattr(frame, "columns"):
        return None
    for label, column in zip(frame.columns, np.asarray(frame).T, strict=False):
        try:
            column.astype(np.float64)
        except (TypeError, ValueError) as error:
            return f"see its column {label!r} ({error})"
    return None


def check_finite(name: str, array: Vector) -> None:
    """Refuse NaN and infinities."""
    if not np.isfinite(array).all():
        cause = "NaN" if np.isnan(array).any() else "infinity"
        raise ValueError(f"{name} contains {cause}; all its values must be finite")


def check_vector(name: str, value: Any, size: int | None = None, *, finite: bool = True) -> Vector:
    """Return ``value`` as a contiguous float64 vector. It may be the caller's own array."""
    vector = np.ascontiguousarray(as_floats(name, value))
    if vector.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {vector.shape}")
    if size is not None and vector.size != size:
        raise ValueError(f"{name} must have length {size}, got {vector.size}")
    if finite:
        check_finite(name, vector)
    return vector
