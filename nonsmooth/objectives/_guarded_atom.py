"""A user's atom behind a guard, and the oracle that its proximal map or derivatives give."""

from __future__ import annotations

import math
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .._core.checks import check_vector
from .._core.threads import call_user
from .._core.tolerance import ROUNDING
from .._kernels.vectors import dot
from ..protocols import SubdifferentialOracle, Vector
from ._guard import checked_value

# A subgradient comes from a proximal step of about this share of the point's size. For `argsup`
# the point is first pushed along the direction, by the next share.
_NEAR, _PUSHED = 1e-9, 1e-6
_TRIALS = 40
_ENDLESS = 1e100


def is_atom(obj: Any) -> bool:
    has = [callable(getattr(obj, name, None)) for name in ("value", "prox", "derivatives")]
    return has[0] and any(has[1:]) and not isinstance(obj, type)


class GuardedAtom:
    """Copies and checks what crosses to a user's atom."""

    def __init__(self, atom: Any) -> None:
        self._atom, least = atom, getattr(atom, "least", -math.inf)
        if isinstance(least, bool) or not isinstance(least, Real) or not float(least) < math.inf:
            raise ValueError(f"the atom's least must be a number below infinity, got {least!r}")
        self.least = float(least)
        self.smooth = callable(getattr(atom, "derivatives", None))

    def at(self, x: Vector) -> SubdifferentialOracle:
        return (_SmoothOracle if self.smooth else _ProxOracle)(self, x)

    def value(self, z: Vector) -> float:
        return checked_value(call_user(self._atom.value, z.copy()))

    def prox(self, z: Vector, step: float) -> Vector:
        point = call_user(self._atom.prox, z.copy(), step)
        return check_vector("the result of prox", point, z.size, finite=False).copy()

    def derivatives(self, z: Vector) -> tuple[Vector, Vector]:
        answer = call_user(self._atom.derivatives, z.copy())
        if not isinstance(answer, (tuple, list)) or len(answer) != 2:
            raise TypeError("derivatives must return a pair: the first ones and the second ones")
        first, second = (
            check_vector(f"the {name} derivatives", part, z.size, finite=False).copy()
            for name, part in zip(("first", "second"), answer, strict=True)
        )
        if second.min() < 0:
            raise ValueError("an atom must be convex, but a second derivative is negative")
        return first, second


class _SmoothOracle:
    def __init__(self, guard: GuardedAtom, x: Vector) -> None:
        self._guard, self._x, self.value = guard, x, guard.value(x)

    @cached_property
    def _slopes(self) -> Vector:
        inside = math.isfinite(self.value)
        return self._guard.derivatives(self._x)[0] if inside else np.full(self._x.size, math.nan)

    def subgradient(self) -> Vector:
        return self._slopes.copy()

    def argsup(self, p: Vector) -> Vector:
        return self.subgradient()


class _ProxOracle:
    """Its subgradients are those at proximal points very near x."""

    def __init__(self, guard: GuardedAtom, x: Vector) -> None:
        self._guard, self._x, self.value = guard, x, guard.value(x)

    @cached_property
    def _size(self) -> float:
        """That of x, or of the function's minimizer: the proximal map rounds as the larger does."""
        with np.errstate(all="ignore"):
            centre = float(np.abs(self._guard.prox(self._x, _ENDLESS)).max())
        return max(float(np.abs(self._x).max()), centre if centre < _ENDLESS**0.5 else 0.0) or 1.0

    @cached_property
    def _step(self) -> float:
        """The step that moves a point beside x by the share `_NEAR`, or a long one if none does."""
        beside = self._x + _PUSHED * self._size * np.cos(np.arange(self._x.size) + 1.0)
        wanted, step = _NEAR * self._size, _NEAR
        for _ in range(_TRIALS):
            moved = float(np.abs(self._guard.prox(beside, step) - beside).max())
            if wanted / 3 < moved < 3 * wanted or not 1e-40 < step < 1e40:
                break
            step *= min(max(wanted / moved, 1e-4), 1e4) if moved else 1e4
        return step

    def _slope_at(self, w: Vector) -> Vector:
        return (w - self._guard.prox(w, self._step)) / self._step

    def subgradient(self) -> Vector:
        return self._slope_at(self._x)

    def argsup(self, p: Vector) -> Vector:
        p = check_vector("p", p, self._x.size, finite=False)
        return self._slope_at(self._x + _PUSHED * self._size * p / (np.abs(p).max() or 1.0))

    @cached_property
    def error(self) -> float:
        """Kinks within the push count as active."""
        slopes = np.abs(self.argsup(np.cos(np.arange(self._x.size) + 1.0)))
        return (4 * _PUSHED * self._size * float(slopes.sum())) + ROUNDING * dot(
            slopes, np.abs(self._x)
        )
