"""The L2 and L1 penalties."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import as_floats, check_number, check_vector
from .._core.regularizer import l1_slope
from .._kernels.vectors import dot
from ..protocols import Pieces, Split, SubdifferentialOracle, Vector
from ._term import Mask, Term
from ._ties import TiedOracle, near_zero

_NONE = np.empty(0)


class _Penalty(Term):
    _shipped = True

    def __init__(self, lam: ArrayLike) -> None:
        self.lam: float | Vector
        if lam is None or as_floats("lam", lam).ndim == 0:
            self.lam = check_number("lam", lam)
            return
        self.lam = check_vector("lam", lam).copy()
        self.dim = self.lam.size
        if not self.dim or self.lam.min() < 0:
            raise ValueError("lam must hold one non-negative weight per coordinate")

    def _sparing(self, unpenalized: Mask) -> Term:
        return type(self)(self.lam * ~unpenalized) if self.dim is None else self

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.lam!r})"


class L2(_Penalty):
    """The penalty ``lam / 2 * sum(x**2)``.

    Parameters
    ----------
    lam : float or array_like of shape (dim,)
        Non-negative. A scalar takes its size from the sum it stands in, and leaves
        intercepts alone.

    Examples
    --------
    >>> from nonsmooth.objectives import L2
    >>> L2(0.5).at([2.0, 2.0]).value
    2.0
    """

    smooth = True

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return _L2Oracle(self.lam, x)

    def split(self, dim: int) -> Split:
        return Split(np.full(dim, self.lam), np.zeros(dim), None)


def _weighted_dot(lam: float | Vector, a: Vector, b: Vector) -> float:
    return lam * dot(a, b) if isinstance(lam, float) else dot(lam * a, b)


class _L2Oracle:
    def __init__(self, lam: float | Vector, x: Vector) -> None:
        self.lam, self.x = lam, x

    @cached_property
    def value(self) -> float:
        return _weighted_dot(self.lam, self.x, self.x) / 2

    def subgradient(self) -> Vector:
        return self.lam * self.x

    def argsup(self, p: Vector) -> Vector:
        return self.subgradient()

    def along(self, p: Vector) -> _L2Ray:
        return _L2Ray(self.lam, self.x, check_vector("p", p, self.x.size, finite=False))


class _L2Ray:
    def __init__(self, lam: float | Vector, x: Vector, p: Vector) -> None:
        self.lam, self.x, self.p = lam, x, p

    @cached_property
    def _derivatives(self) -> tuple[float, float]:
        return _weighted_dot(self.lam, self.x, self.p), _weighted_dot(self.lam, self.p, self.p)

    def at(self, step: float, x: Vector) -> SubdifferentialOracle:
        return _L2Oracle(self.lam, x)

    def pieces(self, start: float, stop: float) -> Pieces:
        slope, curvature = self._derivatives
        return Pieces(slope + start * curvature, curvature, _NONE, _NONE)


class L1(_Penalty):
    """The penalty ``lam * sum(abs(x))``.

    Parameters
    ----------
    lam : float or array_like of shape (dim,)
        Non-negative. A scalar takes its size from the sum it stands in, and leaves
        intercepts alone.

    Examples
    --------
    >>> from nonsmooth.objectives import L1
    >>> L1([1.0, 0.0]).at([-2.0, 5.0]).value
    2.0
    """

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return L1Oracle(self.lam, x)

    def split(self, dim: int) -> Split:
        return Split(np.zeros(dim), np.full(dim, self.lam), None)


class L1Oracle(TiedOracle[tuple[Mask, float]]):
    """Only exact zeros are kinks, unless x is an image that has been rounded."""

    def __init__(self, lam: float | Vector, x: Vector) -> None:
        self.lam, self.x, self.sizes = lam, x, None

    @cached_property
    def value(self) -> float:
        if isinstance(self.lam, float):
            return float(np.sum(self.lam * np.abs(self.x)))
        return dot(self.lam, np.abs(self.x))

    def _find_ties(self) -> tuple[Mask, float]:
        return near_zero(np.abs(self.x), self.sizes, self.lam, self.value)

    @property
    def error(self) -> float:
        return 0.0 if self.sizes is None else self._ties[1]

    def subgradient(self) -> Vector:
        return self.lam * np.sign(self.x)

    def argsup(self, p: Vector) -> Vector:
        x = self.x if self.sizes is None else np.where(self._ties[0], 0.0, self.x)
        return l1_slope(self.lam, x, self._direction(p))

    def along(self, p: Vector) -> _L1Ray:
        return _L1Ray(self.lam, self.x, self._direction(p))


class _L1Ray:
    def __init__(self, lam: float | Vector, x: Vector, p: Vector) -> None:
        self.lam, self.x, self.p = lam, x, p

    def at(self, step: float, x: Vector) -> SubdifferentialOracle:
        return L1Oracle(self.lam, x)

    def pieces(self, start: float, stop: float) -> Pieces:
        rates = self.lam * np.abs(self.p)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            steps = -self.x / self.p
        ahead = steps > start
        inside = ahead & (steps <= stop) & (rates > 0)
        return Pieces(
            float(np.where(ahead, -rates, rates).sum()), 0.0, steps[inside], 2 * rates[inside]
        )
