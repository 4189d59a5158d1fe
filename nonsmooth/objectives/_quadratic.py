"""Linear and convex quadratic functions."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._composite.design import as_matrix, check_size
from .._core.checks import as_floats, check_vector
from .._core.memory import check_room
from .._kernels.vectors import dot
from ..protocols import Pieces, Split, SubdifferentialOracle, Vector
from ._maps import MatrixMap, advance
from ._semidefinite import symmetric_semidefinite
from ._sizes import as_operand, read_matrix
from ._term import Term

_NONE = np.empty(0)


def _read_slopes(name: str, value: ArrayLike, size: int | None = None) -> Vector:
    if isinstance(value, np.ndarray):
        check_room(name, value.size)
    slopes = as_floats(name, value)
    if slopes.ndim == 0:
        raise ValueError(f"{name} must be a vector with one entry per coordinate, got a scalar")
    slopes = check_vector(name, slopes, size, finite=False).copy()
    if not slopes.size:
        raise ValueError(f"{name} is empty")
    check_size(name, slopes)
    return slopes


class Linear(Term):
    """The function ``c @ x``. With bounds and linear constraints it makes a linear program.

    Parameters
    ----------
    c : array_like of shape (dim,)

    Examples
    --------
    >>> from nonsmooth.objectives import Linear
    >>> Linear([1.0, -2.0]).at([3.0, 1.0]).value
    1.0
    """

    dim: int
    smooth = True
    _shipped = True

    def __init__(self, c: ArrayLike) -> None:
        self.c = _read_slopes("c", c)
        self.dim = self.c.size

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return _LinearOracle(self.c, x)

    def __repr__(self) -> str:
        return f"Linear({self.dim} coefficients)"


class _LinearOracle:
    def __init__(self, c: Vector, x: Vector) -> None:
        self.c, self.value = c, dot(c, x)

    def subgradient(self) -> Vector:
        return self.c.copy()

    def argsup(self, p: Vector) -> Vector:
        return self.subgradient()

    def along(self, p: Vector) -> _LinearRay:
        return _LinearRay(self.c, check_vector("p", p, self.c.size, finite=False))


class _LinearRay:
    def __init__(self, c: Vector, p: Vector) -> None:
        self._c, self._p = c, p

    def at(self, step: float, x: Vector) -> SubdifferentialOracle:
        return _LinearOracle(self._c, x)

    def pieces(self, start: float, stop: float) -> Pieces:
        return Pieces(dot(self._c, self._p), 0.0, _NONE, _NONE)


class Quadratic(Term):
    """The function ``x @ P @ x / 2 + q @ x``.

    Parameters
    ----------
    P : array_like, data frame or sparse matrix of shape (dim, dim)
        Symmetric and positive semidefinite, up to six digits. Both are checked, and the diagonal
        is raised by as much as rounding has taken from the least eigenvalue. A sparse matrix
        that is too costly to factor gets a search for negative curvature, which can miss an
        eigenvalue above about -1e-4 times the largest, at a unit diagonal.
    q : array_like of shape (dim,), default 0

    Examples
    --------
    >>> from nonsmooth.objectives import Quadratic
    >>> Quadratic([[2.0, 1.0], [1.0, 2.0]], [0.0, -1.0]).at([1.0, 1.0]).value
    2.0
    """

    dim: int
    smooth = True
    _shipped = True
    _derived = frozenset({"_map"})

    def __init__(self, P: Any, q: ArrayLike | None = None) -> None:
        matrix = read_matrix("P", P)
        if matrix.n != matrix.d:
            raise ValueError(f"P must be a square matrix, got shape {np.shape(P)}")
        self.dim = matrix.n
        self.q = np.zeros(self.dim) if q is None else _read_slopes("q", q, self.dim)
        self.P = symmetric_semidefinite(as_operand(matrix))

    @cached_property
    def _map(self) -> MatrixMap:
        return MatrixMap(as_matrix("P", self.P))

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return _QuadraticOracle(self, x, self._map.apply(x))

    def split(self, dim: int) -> Split:
        """A diagonal P is an L2 penalty."""
        diagonal = np.array(self.P.diagonal())
        stored = self.P if isinstance(self.P, np.ndarray) else self.P.data
        if np.count_nonzero(stored) > np.count_nonzero(diagonal):
            return super().split(dim)
        return Split(diagonal, np.zeros(dim), Linear(self.q) if self.q.any() else None)

    def __repr__(self) -> str:
        return f"Quadratic({self.dim} rows, {self.dim} columns)"


class _QuadraticOracle:
    def __init__(self, term: Quadratic, x: Vector, Px: Vector, gathered: float = 0.0) -> None:
        self.term, self.x, self.Px, self.gathered = term, x, Px, gathered

    @cached_property
    def value(self) -> float:
        return dot(self.x, self.Px) / 2 + dot(self.x, self.term.q)

    def subgradient(self) -> Vector:
        return self.Px + self.term.q

    def argsup(self, p: Vector) -> Vector:
        return self.subgradient()

    def along(self, p: Vector) -> _QuadraticRay:
        return _QuadraticRay(self, check_vector("p", p, self.x.size, finite=False))


class _QuadraticRay:
    def __init__(self, origin: _QuadraticOracle, p: Vector) -> None:
        self._origin, self._p = origin, p

    @cached_property
    def _Pp(self) -> Vector:
        return self._origin.term._map.apply(self._p)

    def at(self, step: float, x: Vector) -> SubdifferentialOracle:
        origin = self._origin
        moved = advance(origin.Px, self._Pp, step, origin.gathered)
        return origin.term._at(x) if moved is None else _QuadraticOracle(origin.term, x, *moved)

    def pieces(self, start: float, stop: float) -> Pieces:
        slope = dot(self._origin.subgradient(), self._p)
        curvature = max(dot(self._p, self._Pp), 0.0)
        return Pieces(slope + start * curvature, curvature, _NONE, _NONE)
