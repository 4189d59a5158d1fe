"""Functions of the singular values or eigenvalues of a matrix.

Their subdifferentials are those of Watson (1992) and of Overton (1992).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._core.checks import check_count, check_number
from .._core.memory import check_room
from ..protocols import SubdifferentialOracle, Vector
from ._sizes import read_shape
from ._term import Term
from ._ties import TiedOracle, tie_width

# A decomposition holds the matrix, its factors and LAPACK's workspace.
_COPIES = 6
_EPSILON = float(np.finfo(float).eps)


class NuclearNorm(Term):
    """``lam`` times the sum of the singular values of a row-major matrix: it favours low rank.

    Parameters
    ----------
    lam : float
        Non-negative.
    shape : tuple of two int
        The shape of the matrix that ``x`` holds.

    Examples
    --------
    >>> from nonsmooth.objectives import NuclearNorm
    >>> NuclearNorm(0.5, (2, 2)).at([3.0, 0.0, 0.0, -1.0]).value
    2.0
    """

    dim: int
    _shipped = True

    def __init__(self, lam: float, shape: Sequence[int]) -> None:
        self.lam, self.shape = check_number("lam", lam), read_shape(shape)
        if len(self.shape) != 2:
            raise ValueError(f"shape must be (rows, columns), got {shape!r}")
        self.dim = math.prod(self.shape)
        check_room("shape", _COPIES * self.dim)

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return _NuclearOracle(self.lam, self.shape, x) if _finite(x) else _Undefined(x.size)

    def __repr__(self) -> str:
        return f"NuclearNorm({self.lam!r}, {self.shape})"


class MaxEigenvalue(Term):
    """The largest eigenvalue of the symmetric part of a row-major square matrix.

    Parameters
    ----------
    n : int
        The matrix has the shape (n, n), so ``x`` has ``n**2`` entries.

    Examples
    --------
    >>> from nonsmooth.objectives import MaxEigenvalue
    >>> round(MaxEigenvalue(2).at([1.0, 4.0, 0.0, 1.0]).value, 12)
    3.0
    """

    dim: int
    _shipped = True

    def __init__(self, n: int) -> None:
        self.n = check_count("n", n)
        self.dim = self.n**2
        check_room("n", _COPIES * self.dim)

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return _EigenvalueOracle(self.n, x) if _finite(x) else _Undefined(x.size)

    def __repr__(self) -> str:
        return f"MaxEigenvalue({self.n})"


def _finite(v: Vector) -> bool:
    return bool(np.isfinite(v).all())


class _Undefined:
    """The oracle at a point that is not finite, which LAPACK must not see."""

    value = math.nan

    def __init__(self, dim: int) -> None:
        self._dim = dim

    def subgradient(self) -> Vector:
        return np.full(self._dim, np.nan)

    def argsup(self, p: Vector) -> Vector:
        return self.subgradient()


def _width(spectrum: Vector, sizes: Vector | None, value: float) -> float:
    """Return the width of a tie, which is at least the rounding of the decomposition."""
    norm = float(np.abs(spectrum).max())
    size = norm if sizes is None else norm + float(sizes.max())
    return max(float(tie_width(size, value)), spectrum.size * _EPSILON * norm)


class _NuclearOracle(TiedOracle[int]):
    """Its ties are the rank. It works on the transpose of a wide matrix, so that V is square."""

    def __init__(self, lam: float, shape: tuple[int, ...], x: Vector) -> None:
        super().__init__(x)
        self.lam, self._shape, self._wide = lam, shape, shape[0] < shape[1]

    def _tall(self, v: Vector) -> Vector:
        return v.reshape(self._shape).T if self._wide else v.reshape(self._shape)

    def _flat(self, G: Vector) -> Vector:
        return self.lam * (G.T if self._wide else G).ravel()

    @cached_property
    def value(self) -> float:
        return self.lam * sum(np.linalg.svd(self._tall(self.x), compute_uv=False).tolist(), 0.0)

    @cached_property
    def _svd(self) -> tuple[Vector, Vector, Vector]:
        U, s, Vt = np.linalg.svd(self._tall(self.x), full_matrices=False)
        return U, s, Vt

    def _find_ties(self) -> int:
        s = self._svd[1]
        return int(np.count_nonzero(s > _width(s, self.sizes, float(s[0]))))

    @property
    def error(self) -> float:
        return 2 * self.lam * float(self._svd[1][self._ties :].sum())

    def subgradient(self) -> Vector:
        (U, _, Vt), rank = self._svd, self._ties
        return self._flat(U[:, :rank] @ Vt[:rank])

    def argsup(self, p: Vector) -> Vector:
        p, (U, s, Vt), rank = self._direction(p), self._svd, self._ties
        if rank == s.size or not _finite(p):
            return self.subgradient()
        U, null = U[:, :rank], Vt[rank:]
        free = self._tall(p) @ null.T
        left, _, right = np.linalg.svd(free - U @ (U.T @ free), full_matrices=False)
        W = left @ right
        # Where the free part of p lacks rank, its singular vectors may point into U.
        W -= U @ (U.T @ W)
        return self._flat(U @ Vt[:rank] + W @ null)


class _EigenvalueOracle(TiedOracle[int]):
    """Its ties are the multiplicity of the largest eigenvalue."""

    def __init__(self, n: int, x: Vector) -> None:
        super().__init__(x)
        self._n = n

    def _symmetric(self, v: Vector) -> Vector:
        half = v.reshape(self._n, self._n) / 2
        return half + half.T

    @cached_property
    def value(self) -> float:
        return float(np.linalg.eigvalsh(self._symmetric(self.x))[-1])

    @cached_property
    def _eigen(self) -> tuple[Vector, Vector]:
        values, vectors = np.linalg.eigh(self._symmetric(self.x))
        return values, vectors

    def _find_ties(self) -> int:
        values = self._eigen[0]
        top = float(values[-1])
        return max(int(np.count_nonzero(values >= top - _width(values, self.sizes, top))), 1)

    @property
    def error(self) -> float:
        values = self._eigen[0]
        return float(values[-1]) - float(values[-self._ties])

    def subgradient(self) -> Vector:
        v = self._eigen[1][:, -1]
        return np.outer(v, v).ravel()

    def argsup(self, p: Vector) -> Vector:
        p = self._direction(p)
        if self._ties == 1 or not _finite(p):
            return self.subgradient()
        Q = self._eigen[1][:, -self._ties :]
        v = Q @ np.linalg.eigh(Q.T @ self._symmetric(p) @ Q)[1][:, -1]
        return np.outer(v, v).ravel()
