"""The border with users' code: arrays are copied in both directions, and shapes checked."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._core.checks import as_floats, check_vector
from .._core.threads import call_user
from ..protocols import Pieces, Ray, SubdifferentialOracle, Vector


def checked_value(value: Any) -> float:
    """Return a user's function value as a float."""
    if isinstance(value, float):
        return float(value)
    if value is None:
        raise TypeError("the function's value must be a real number, got None")
    array = as_floats("the function's value", value)
    if array.size != 1:
        raise ValueError(f"the function's value must be a scalar, got shape {array.shape}")
    return float(array.item())


def checked_subgradient(g: Any, dim: int) -> Vector:
    """Return a copy of a user's subgradient, whose buffer the user may reuse."""
    if g is None:
        raise TypeError("the subgradient must be an array, got None")
    array = as_floats("the subgradient", g)
    if array.shape in ((dim, 1), (1, dim)):  # As from np.matrix or a sparse matrix's mean.
        array = array.ravel()
    return check_vector("the subgradient", array, dim, finite=False).copy()


class GuardedOracle:
    """A user's oracle."""

    def __init__(self, oracle: SubdifferentialOracle, dim: int) -> None:
        names = ("value", "subgradient", "argsup")
        # Looking at the class first spares a property its work.
        if missing := [n for n in names if not (hasattr(type(oracle), n) or hasattr(oracle, n))]:
            raise TypeError(
                f"at(x) must return an oracle with value, subgradient() and argsup(p); "
                f"{type(oracle).__name__} lacks {', '.join(missing)}"
            )
        self._oracle, self._dim = oracle, dim
        if along := getattr(oracle, "along", None):
            self.along = lambda p: _guard_ray(call_user(along, p.copy()))

    @cached_property
    def value(self) -> float:
        return checked_value(call_user(getattr, self._oracle, "value"))

    @property
    def error(self) -> float:
        return float(getattr(self._oracle, "error", 0.0))

    def subgradient(self) -> Vector:
        return checked_subgradient(call_user(self._oracle.subgradient), self._dim)

    def argsup(self, p: Vector) -> Vector:
        g = call_user(self._oracle.argsup, np.array(p, dtype=float))
        return checked_subgradient(g, self._dim)


class _GuardedRay:
    def __init__(self, ray: Any) -> None:
        self._ray = ray

    def at(self, step: float, x: Vector) -> SubdifferentialOracle:
        return GuardedOracle(call_user(self._ray.at, step, x.copy()), x.size)


class _GuardedPiecewiseRay(_GuardedRay):
    def pieces(self, start: float, stop: float) -> Pieces:
        found = call_user(self._ray.pieces, start, stop)
        slope, curvature, steps, jumps, bends, resolution = Pieces(*found)
        steps = check_vector("the steps of pieces()", steps)
        jumps = check_vector("the jumps of pieces()", jumps, steps.size)
        if bends is not None:
            bends = check_vector("the bends of pieces()", bends, steps.size)
        return Pieces(float(slope), float(curvature), steps, jumps, bends, float(resolution))


def _guard_ray(ray: Ray) -> Ray:
    return _GuardedPiecewiseRay(ray) if hasattr(ray, "pieces") else _GuardedRay(ray)
