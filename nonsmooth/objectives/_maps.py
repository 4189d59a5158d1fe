"""Linear maps, given as matrices or as users' operators, and their images along a ray."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._composite.blocks import WORN
from .._core.checks import check_vector
from .._core.memory import check_room
from .._core.threads import call_user
from .._kernels.matrix import Matrix
from .._kernels.vectors import dot, shifted
from ..protocols import Vector
from ._sizes import as_operand

# A sum of this share of its offset has lost digits that a tolerance may need.
_CANCELLED = 1e-5


class MatrixMap:
    """A checked matrix, dense or sparse."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape = matrix, (matrix.n, matrix.d)

    @cached_property
    def operand(self) -> Any:
        return as_operand(self.matrix)

    def apply(self, x: Vector) -> Vector:
        return self.matrix.product(x, 1).ravel()

    def affine(self, x: Vector, b: Vector) -> Vector:
        """Return ``A @ x + b``. Where most of b cancels, it is found again in more digits."""
        z = self.apply(x)
        z += b
        return self.matrix.residuals(-x, b) if dot(z, z) < _CANCELLED**2 * dot(b, b) else z

    def transposed(self, u: Vector) -> Vector:
        out = np.zeros(self.matrix.d)
        self.matrix.add_transposed(u.reshape(-1, 1), out)
        return out

    def sizes(self, x: Vector) -> Vector:
        """Return ``abs(A) @ abs(x)``, or for a dense A a bound on it that needs no copy of A."""
        if self.matrix.indices is not None:
            return self._absolute.product(np.abs(x), 1).ravel()
        rows, columns = self._scales
        with np.errstate(over="ignore", invalid="ignore"):
            return rows * dot(columns, np.abs(x))

    @cached_property
    def _absolute(self) -> Matrix:
        matrix = self.matrix
        return Matrix(np.abs(matrix.values), matrix.indices, matrix.starts, matrix.d)

    @cached_property
    def _scales(self) -> tuple[Vector, Vector]:
        """Return r and c with ``abs(A) <= outer(r, c)``, whatever the units of the columns."""
        A = self.matrix.values
        columns = np.maximum(A.max(axis=0), -A.min(axis=0))
        divisors = np.where(columns > 0, columns, 1.0)
        blocks = np.array_split(A, min(len(A), A.size // 2**18 + 1))
        return np.concatenate([np.abs(rows / divisors).max(axis=1) for rows in blocks]), columns


class OperatorMap:
    """A user's ``LinearOperator``. Arrays are copied in both directions."""

    def __init__(self, operator: Any) -> None:
        self.operand, self.shape = operator, (int(operator.shape[0]), int(operator.shape[1]))
        if not min(self.shape):
            raise ValueError(f"A has no rows or no columns: its shape is {self.shape}")
        if operator.dtype is not None and np.dtype(operator.dtype).kind not in "biuf":
            raise TypeError(f"A must be a real operator, got dtype {operator.dtype}")
        check_room("A", sum(self.shape))
        try:
            self.transposed(np.zeros(self.shape[0]))
        except NotImplementedError as error:
            raise TypeError("A, a LinearOperator, needs rmatvec for the subgradient") from error

    def apply(self, x: Vector) -> Vector:
        z = call_user(self.operand.matvec, x.copy())
        return check_vector("A.matvec(x)", z, self.shape[0], finite=False).copy()

    def affine(self, x: Vector, b: Vector) -> Vector:
        return self.apply(x) + b

    def transposed(self, u: Vector) -> Vector:
        g = call_user(self.operand.rmatvec, u.copy())
        return check_vector("A.rmatvec(u)", g, self.shape[1], finite=False).copy()

    def sizes(self, x: Vector) -> Vector:
        """Estimate ``abs(A) @ abs(x)`` from the gain of A on a vector without a pattern."""
        return np.full(self.shape[0], self._gain * float(np.abs(x).max()))

    @cached_property
    def _gain(self) -> float:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.shape[1])
        return float(np.abs(self.apply(signs)).max())


def advance(z: Vector, dz: Vector, step: float, gathered: float) -> tuple[Vector, float] | None:
    """Return an image further along a ray and the sizes it has ``gathered``, or None if worn."""
    gathered += float(np.abs(z).max())
    z = shifted(z.reshape(-1, 1), dz.reshape(-1, 1), step).ravel()
    return (z, gathered) if gathered <= WORN * float(np.abs(z).max()) < np.inf else None
