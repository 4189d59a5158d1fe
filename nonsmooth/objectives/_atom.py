"""A user's atom as a term."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np

from .._core.checks import check_count, check_vector
from .._core.tolerance import ROUNDING
from .._kernels.vectors import dot
from ..protocols import SubdifferentialOracle, Vector
from ._guard import checked_value
from ._term import Term, as_term

# A subgradient comes from a proximal step of about this share of the point's size. For `argsup`
# the point is first pushed along the direction, by the next share.
_NEAR, _PUSHED = 1e-9, 1e-6
_TRIALS = 40


def from_prox(
    value: Callable[[Vector], float],
    prox: Callable[[Vector, float], Vector],
    *,
    dim: int | None = None,
) -> Term:
    """Return a convex function as a term, given its value and its proximal map.

    Parameters
    ----------
    value : callable
        ``value(z)`` returns a number. It may be infinite outside a set, which ``prox`` must
        then return points of: allow for rounding there.
    prox : callable
        ``prox(z, step)`` returns the p that minimizes ``value(p) + sum((p - z)**2) / (2 * step)``.
    dim : int, optional
        The length of z. Without it the term takes its size from its sum, and acts on all of x.

    Returns
    -------
    Term
        It is solved and proven like a shipped one. `nonsmooth.testing.check_atom` tests it.

    Examples
    --------
    >>> import numpy as np
    >>> from nonsmooth import minimize
    >>> from nonsmooth.objectives import Linear, from_prox
    >>> ball = from_prox(
    ...     lambda z: 0.0 if z @ z <= 1 + 1e-12 else np.inf,
    ...     lambda z, step: z / max(1.0, np.linalg.norm(z)),
    ... )
    >>> result = minimize(Linear([3.0, 4.0]) + ball)
    >>> result.certified, round(result.fun, 4)
    (True, -5.0)
    """
    for name, function in (("value", value), ("prox", prox)):
        if not callable(function):
            raise TypeError(f"{name} must be callable, got {type(function).__name__}")
    return AtomTerm(_Functions(value, prox, None if dim is None else check_count("dim", dim)))


class _Functions:
    def __init__(self, value: Any, prox: Any, dim: int | None) -> None:
        self.value, self.prox, self.dim = value, prox, dim


class _Guard:
    """Copies and checks what crosses to a user's atom."""

    def __init__(self, atom: Any) -> None:
        self._atom, least = atom, getattr(atom, "least", -math.inf)
        if isinstance(least, bool) or not isinstance(least, Real) or not float(least) < math.inf:
            raise ValueError(f"the atom's least must be a number below infinity, got {least!r}")
        self.least = float(least)

    def value(self, z: Vector) -> float:
        return checked_value(self._atom.value(z.copy()))

    def prox(self, z: Vector, step: float) -> Vector:
        point = self._atom.prox(z.copy(), step)
        return check_vector("the result of prox", point, z.size, finite=False).copy()

    def derivatives(self, z: Vector) -> tuple[Vector, Vector]:
        answer = self._atom.derivatives(z.copy())
        if not isinstance(answer, (tuple, list)) or len(answer) != 2:
            raise TypeError("derivatives must return a pair: the first ones and the second ones")
        first, second = (
            check_vector(f"the {name} derivatives", part, z.size, finite=False).copy()
            for name, part in zip(("first", "second"), answer, strict=True)
        )
        if second.min() < 0:
            raise ValueError("an atom must be convex, but a second derivative is negative")
        return first, second


class AtomTerm(Term):
    """The function of an `Atom`."""

    def __init__(self, atom: Any) -> None:
        self.atom, self.guard = atom, _Guard(atom)
        if (dim := getattr(atom, "dim", None)) is not None:
            self.dim = check_count("the atom's dim", dim)
        self.smooth = callable(getattr(atom, "derivatives", None))

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return (_SmoothOracle if self.smooth else _ProxOracle)(self.guard, x)

    def __reduce__(self) -> tuple[Any, ...]:
        atom = self.atom
        if isinstance(atom, _Functions):
            return partial(from_prox, dim=atom.dim), (atom.value, atom.prox)
        return as_term, (atom,)

    def __repr__(self) -> str:
        if isinstance(self.atom, _Functions):
            return f"from_prox({getattr(self.atom.value, '__name__', self.atom.value)})"
        return f"as_term({self.atom!r})"


class _SmoothOracle:
    def __init__(self, guard: _Guard, x: Vector) -> None:
        self._guard, self._x, self.value = guard, x, guard.value(x)

    def subgradient(self) -> Vector:
        return self._guard.derivatives(self._x)[0]

    def argsup(self, p: Vector) -> Vector:
        return self.subgradient()


class _ProxOracle:
    """Its subgradients are those at proximal points very near x."""

    def __init__(self, guard: _Guard, x: Vector) -> None:
        self._guard, self._x, self.value = guard, x, guard.value(x)
        self._size = float(np.abs(x).max()) or 1.0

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
