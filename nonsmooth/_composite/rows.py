"""The linear maps of the composite form: stored rows, or an operator known by its products."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._core.meter import keep_time
from .._core.threads import call_user
from .._kernels.gram import dense_rows
from .._kernels.groups import absolute_product, add_absolute_transposed
from .._kernels.matrix import Matrix
from ..protocols import Vector
from .design import as_array, check_size

Indices: TypeAlias = NDArray[np.intp]

# An operator is written out if its columns hold no more numbers than this.
_WRITTEN_OUT = 1 << 26
# Rows with less than this share of nonzero entries are stored as sparse, unless they are few.
_SPARSE, _FEW = 0.1, 2048
# Random products from which the sizes of an operator's rows and columns are estimated.
_PROBES = 8


class Rows:
    """A checked matrix of ``n`` rows and ``d`` columns, the intercept's among them."""

    def __init__(self, matrix: Matrix, *, identity: bool = False) -> None:
        self.matrix, self.identity = matrix, identity
        self.n, self.d, self.sparse = matrix.n, matrix.width, matrix.indices is not None
        self.entries = matrix.entries + matrix.n * matrix.intercept

    @classmethod
    def of(cls, array: Any) -> Rows:
        """Wrap a finite array or sparse matrix, which may be tidied in place."""
        if not sp.issparse(array):
            return cls(Matrix(array if array.flags.forc else np.ascontiguousarray(array)))
        array = array.tocsr()
        array.sum_duplicates()
        return cls(Matrix(array.data, array.indices, array.indptr, array.shape[1]))

    @classmethod
    def picking(cls, columns: Indices, d: int) -> Rows:
        """Return the rows that pick these coordinates."""
        n = columns.size
        matrix = Matrix(np.ones(n), columns.astype(np.int64), np.arange(n + 1), d)
        return cls(matrix, identity=n == d and bool((columns == matrix.starts[:-1]).all()))

    def times(self, x: Vector) -> Vector:
        """The result may be x itself."""
        return x if self.identity else self.matrix.product(x, 1).reshape(-1)

    def affine(self, x: Vector, offset: Vector) -> Vector:
        """Return ``times(x) + offset``, rounded only once however much of it cancels."""
        return self.matrix.residuals(-x, offset)

    def add_transposed(self, u: Vector, out: Vector) -> None:
        if self.identity:
            out += u
        else:
            self.matrix.add_transposed(u.reshape(-1, 1), out)

    def terms(self, x: Vector) -> Vector:
        """Return the size of the terms that `times` adds up."""
        return absolute_product(self.matrix, x)

    def add_terms(self, u: Vector, out: Vector) -> None:
        """Add the size of the terms that `add_transposed` adds up."""
        add_absolute_transposed(self.matrix, u, out)

    def lengths(self, units: Vector) -> Vector:
        """Return the length of each row, with the columns multiplied by ``units``."""
        return np.sqrt(self.matrix.row_squares(np.square(units)))

    def add_diagonal(self, weights: Vector, out: Vector) -> None:
        """Add the diagonal of ``A.T @ diag(weights) @ A``."""
        self.matrix.add_column_squares(weights.reshape(-1, 1), out)

    @cached_property
    def counts(self) -> Indices:
        """The entries that each row stores."""
        if not self.sparse:
            return np.full(self.n, self.d)
        counts: Indices = np.diff(self.matrix.starts) + self.matrix.intercept
        return counts

    def array(self) -> Any:
        """Return an array or a CSR matrix, which is not to be changed."""
        array = as_array(self.matrix)
        if not self.matrix.intercept:
            return array
        ones = np.ones((self.n, 1))
        return sp.hstack([array, ones], "csr") if self.sparse else np.hstack([array, ones])

    def dense(self, rows: Indices) -> Vector:
        return dense_rows(self.matrix, rows)

    def take(self, rows: Indices) -> Rows:
        """``rows`` may repeat."""
        if self.identity:
            return Rows.picking(rows, self.d)
        return Rows.of(self.array()[rows] if self.sparse else self.dense(rows))

    def scaled(self, factor: float) -> Rows:
        return Rows.of(factor * self.array())


class OperatorRows:
    """An operator too large to write out. The sizes of its terms are estimates."""

    identity = sparse = False

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self.n, self.d = operator.shape
        self.entries = 20 * (self.n + self.d)  # About a fast transform's work.

    def times(self, x: Vector) -> Vector:
        return np.array(call_user(self.operator.matvec, x.copy()), dtype=float).reshape(self.n)

    def affine(self, x: Vector, offset: Vector) -> Vector:
        return self.times(x) + offset

    def add_transposed(self, u: Vector, out: Vector) -> None:
        out += np.reshape(call_user(self.operator.rmatvec, u.copy()), self.d)

    def terms(self, x: Vector) -> Vector:
        return self.lengths(x)

    def add_terms(self, u: Vector, out: Vector) -> None:
        out += np.sqrt(_mean_squares(self.operator.rmatvec, u))

    def lengths(self, units: Vector) -> Vector:
        return np.sqrt(_mean_squares(self.operator.matvec, units))

    def add_diagonal(self, weights: Vector, out: Vector) -> None:
        out += _mean_squares(self.operator.rmatvec, np.sqrt(np.abs(weights)))

    def array(self) -> Any:
        return self.operator

    def take(self, rows: Indices) -> OperatorRows:
        return OperatorRows(aslinearoperator(Rows.picking(rows, self.n).array()) @ self.operator)

    def scaled(self, factor: float) -> OperatorRows:
        return OperatorRows(factor * self.operator)


Map: TypeAlias = Rows | OperatorRows


def _mean_squares(product: Any, sizes: Vector) -> Vector:
    draws = np.random.default_rng(0).standard_normal((_PROBES, sizes.size))
    images = [np.ravel(call_user(product, sizes * draw)) for draw in draws]
    squares: Vector = np.square(images).mean(axis=0)
    return squares


def as_map(name: str, A: Any) -> Map:
    """Wrap a checked array, CSR matrix or operator, in the cheapest form that holds it."""
    if not isinstance(A, LinearOperator):
        mostly_zero = not sp.issparse(A) and A.size > _FEW and _share(A) < _SPARSE
        return Rows.of(sp.csr_matrix(A) if mostly_zero else A)
    n, d = A.shape
    if max(n, d) * d > _WRITTEN_OUT:
        return OperatorRows(A)
    array = np.empty((n, d), order="F")
    for j in range(d):  # Many a matvec is right only for vectors, which matmat would not pass.
        keep_time()
        array[:, j] = np.ravel(call_user(A.matvec, np.eye(1, d, j)[0]))
    check_size(name, array.ravel("F"))
    return as_map(name, array)


def _share(A: Vector) -> float:
    sample = A[:: max(len(A) // 64, 1)]
    return np.count_nonzero(sample) / sample.size


def chain(outer: Map, inner: Map | None) -> Map:
    """Return ``outer @ inner``. None is the identity."""
    if inner is None or inner.identity:
        return outer
    if outer.identity:
        return inner
    if isinstance(outer, OperatorRows) or isinstance(inner, OperatorRows):
        return OperatorRows(aslinearoperator(outer.array()) @ aslinearoperator(inner.array()))
    left, right = outer.array(), inner.array()
    if inner.sparse and inner.entries < _SPARSE * inner.d:  # Most columns of the product are 0.
        left = sp.csr_matrix(left)
    return Rows.of(left @ right)


def stack(maps: Sequence[Map]) -> Map:
    """Return the maps one below the other."""
    if len(maps) == 1:
        return maps[0]
    arrays = [rows.array() for rows in maps]
    if any(isinstance(rows, OperatorRows) for rows in maps):
        n, ends = sum(rows.n for rows in maps), np.cumsum([rows.n for rows in maps])
        places = (
            Rows.picking(np.arange(end - r.n, end), n) for r, end in zip(maps, ends, strict=True)
        )
        first, *rest = (
            aslinearoperator(place.array().T) @ aslinearoperator(array)
            for place, array in zip(places, arrays, strict=True)
        )
        return OperatorRows(sum(rest, first))
    if not any(rows.sparse for rows in maps):
        return Rows.of(np.concatenate(arrays))
    return Rows.of(sp.vstack([sp.csr_matrix(array) for array in arrays], "csr"))
