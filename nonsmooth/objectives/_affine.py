"""The maximum, and the sum of absolute values, of affine functions."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._composite.atoms.interval import IntervalLoss
from .._composite.blocks import NARROW_TIE, TIE, TIE_COST, WORN, Traits
from .._composite.design import as_array, as_matrix
from .._core.checks import as_floats, check_vector
from .._kernels.matrix import Matrix
from .._kernels.select import envelope
from .._kernels.vectors import shifted
from ..protocols import Pieces, SubdifferentialOracle, Vector
from ._labels import read_targets
from ._linear import LinearRisk
from ._term import Term


def _read_offsets(b: ArrayLike, n: int) -> Vector:
    return read_targets(np.full(n, b) if as_floats("b", b).ndim == 0 else b, n, "b")


class AbsAffine(LinearRisk):
    """The sum ``sum(abs(A @ x + b))``: least absolute deviations, total variation.

    Parameters
    ----------
    A : array_like, data frame or sparse matrix of shape (m, dim)
    b : float or array_like of shape (m,), default 0

    Examples
    --------
    >>> from nonsmooth.objectives import AbsAffine
    >>> AbsAffine([[1.0, -1.0], [0.0, 1.0]], [0.0, -5.0]).at([1.0, 3.0]).value
    4.0
    """

    _averaged = False
    _traits = Traits(piecewise=True, regression=True, least=0.0)
    _matrix_name = "A"

    def __init__(self, A: Any, b: ArrayLike = 0.0) -> None:
        super().__init__(A, b)
        self.unpenalized = None  # It has no say on intercepts, so it joins any sum.

    def _read_y(self, y: Any, n: int) -> Vector:
        return _read_offsets(y, n)

    def _data(self) -> dict[str, Any] | None:
        data = super()._data()
        return data and {"A": data["X"], "b": data["y"]}

    def _row_loss(self, y: Vector, weights: Vector) -> IntervalLoss:
        return IntervalLoss(-y, -weights, weights)


class MaxAffine(Term):
    """The maximum ``max(A @ x + b)``: minimax fits, and any polyhedral function.

    Parameters
    ----------
    A : array_like, data frame or sparse matrix of shape (m, dim)
    b : float or array_like of shape (m,), default 0

    Examples
    --------
    >>> from nonsmooth.objectives import MaxAffine
    >>> oracle = MaxAffine([[1.0], [-2.0]], [0.0, 0.0]).at([0.0])
    >>> oracle.argsup([1.0]), oracle.argsup([-1.0])
    (array([1.]), array([-2.]))
    """

    _shipped = True

    def __init__(self, A: Any, b: ArrayLike = 0.0) -> None:
        self._matrix = as_matrix("A", A)
        if self._matrix.n == 0:
            raise ValueError("A has no rows")
        self._b = _read_offsets(b, self._matrix.n)
        self.dim = self._matrix.d

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return _MaxOracle(self._matrix, self._b, self._matrix.product(x, 1))

    def _data(self) -> dict[str, Any]:
        return {"A": as_array(self._matrix), "b": self._b}

    def __repr__(self) -> str:
        return f"MaxAffine({self._matrix.n} rows, {self.dim} columns)"


class _MaxOracle:
    """``size`` is that of the terms that were summed to give the highest of the scores Z.

    ``gathered`` adds up the sizes of the scores since they were found afresh.
    """

    def __init__(
        self, matrix: Matrix, b: Vector, Z: Vector, gathered: float = 0.0, size: float = 0.0
    ) -> None:
        self.matrix, self.b, self.Z, self.gathered = matrix, b, Z, gathered
        self.heights = Z[:, 0] + b
        self.top = int(self.heights.argmax())
        self.value = float(self.heights[self.top])
        self._size = size + abs(float(Z[self.top, 0])) + abs(float(b[self.top]))

    @cached_property
    def _tied(self) -> Any:
        width = min(TIE * self._size, max(TIE_COST * abs(self.value), NARROW_TIE * self._size))
        tied = np.flatnonzero(self.heights >= self.value - width)
        return tied if tied.size else np.array([self.top], dtype=np.intp)

    @property
    def error(self) -> float:
        return self.value - float(self.heights[self._tied].min())

    def subgradient(self) -> Vector:
        return self._row(self.top)

    def argsup(self, p: Vector) -> Vector:
        p = check_vector("p", p, self.matrix.d, finite=False)
        return self._row(self._tied[self.matrix.product(p, 1, self._tied).argmax()])

    def along(self, p: Vector) -> _MaxRay:
        return _MaxRay(self, check_vector("p", p, self.matrix.d, finite=False))

    def _row(self, index: int) -> Vector:
        row = np.zeros(self.matrix.d)
        self.matrix.scatter(np.array([index], dtype=np.intp), np.ones(1), 1, row)
        return row


class _MaxRay:
    def __init__(self, origin: _MaxOracle, p: Vector) -> None:
        self._origin, self._p = origin, p

    @cached_property
    def _dZ(self) -> Vector:
        return self._origin.matrix.product(self._p, 1)

    def at(self, step: float, x: Vector) -> SubdifferentialOracle:
        origin = self._origin
        Z, before = shifted(origin.Z, self._dZ, step), abs(float(origin.Z[origin.top, 0]))
        gathered = origin.gathered + float(np.abs(origin.Z).max())
        if gathered > WORN * float(np.abs(Z).max()):
            Z, gathered = origin.matrix.product(x, 1), 0.0
        return _MaxOracle(origin.matrix, origin.b, Z, gathered, before)

    def pieces(self, start: float, stop: float) -> Pieces:
        slope, steps, jumps = envelope(self._origin.heights, self._dZ[:, 0], start, stop)
        return Pieces(slope, 0.0, steps, jumps)
