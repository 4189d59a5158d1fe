"""The Hessian of the multinomial loss: whole, in some coordinates, or seen from its rows."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._kernels.descent import ColumnDescent
from .._kernels.gram import add_gram, dense_rows
from .._kernels.matrix import Matrix
from ..protocols import Vector
from .atoms.softmax import SoftmaxCurvature
from .subspaces import LocalColumns, row_gram

Indices = NDArray[np.intp]

# Numbers in a temporary array that should stay in the cache, and in one that is made for BLAS.
_CACHED, _DENSE_COPY = 1 << 16, 1 << 22
# Rows that a matrix product needs to reach its speed.
_FEWEST_ROWS = 64


def add_class_pairs(matrix: Matrix, curvature: SoftmaxCurvature, out: Vector, blas: bool) -> None:
    """Add the lower triangles of the Hessian's blocks for the classes k > l, in that order."""
    weight, shares = curvature
    later, earlier = np.tril_indices(shares.shape[1], -1)
    blocks = out.reshape(later.size, -1)
    if later.size < matrix.width or (matrix.width > _FEWEST_ROWS and not blas):
        rows, by_class = np.arange(matrix.n), np.ascontiguousarray(shares.T)
        for block, one, other in zip(blocks, later, earlier, strict=True):
            add_gram(matrix, rows, -weight * by_class[one] * by_class[other], block, blas)
        return
    # With many classes, one product of pairs of classes and pairs of columns gives all blocks.
    first, second = np.tril_indices(matrix.width)
    total = np.zeros((later.size, first.size))
    step = max(_CACHED // max(total.shape), _FEWEST_ROWS)
    for start in range(0, matrix.n, step):
        rows = np.arange(start, min(start + step, matrix.n))
        columns, by_class = dense_rows(matrix, rows).T.copy(), shares[rows].T.copy()
        pairs = (weight[rows] * by_class)[later] * by_class[earlier]
        total += pairs @ (columns[first] * columns[second]).T
    blocks[:, first * matrix.width + second] -= total


def coordinate_hessian(
    transposed: Matrix, chosen: Indices, classes: Indices, curvature: SoftmaxCurvature
) -> Vector:
    """Return the lower triangle for the pairs of a row of ``transposed`` and a class."""
    weight, shares = curvature
    everything = np.arange(chosen.size)
    if transposed.indices is None:
        hessian, step = np.zeros((chosen.size, chosen.size)), max(_DENSE_COPY // chosen.size, 1)
        for start in range(0, weight.size, step):
            part = slice(start, start + step)
            scaled = np.multiply(transposed.values[chosen, part], shares[part].T[classes])
            hessian -= row_gram(Matrix(scaled), everything, weight[part])
    else:
        stored = transposed.values, transposed.indices, transposed.starts
        rows = sp.csr_matrix(stored, (transposed.n, transposed.d))[chosen]
        values = rows.data * shares[rows.indices, np.repeat(classes, np.diff(rows.indptr))]
        hessian = -row_gram(
            Matrix(values, rows.indices, rows.indptr, weight.size), everything, weight
        )
    diagonal = curvature.diagonal()
    for k in np.unique(classes):
        mine = np.flatnonzero(classes == k)
        hessian[np.ix_(mine, mine)] = row_gram(transposed, chosen[mine], diagonal[:, k].copy())
    return hessian


class SoftmaxColumns(LocalColumns):
    """`Columns`: pairs of a ``chosen`` row of ``transposed`` and one of ``classes``."""

    def __init__(
        self,
        transposed: Matrix,
        chosen: Indices,
        classes: Indices,
        slopes: Vector,
        curvature: SoftmaxCurvature,
    ) -> None:
        weight, shares = curvature
        self._classes, self._softmax = classes, curvature
        self._shares = np.ascontiguousarray(shares.T)
        super().__init__(transposed, chosen, slopes.T.ravel(), (weight * self._shares).ravel())
        if transposed.indices is None:
            self.entries = chosen.size * transposed.d

    def hessian(self) -> Vector:
        return coordinate_hessian(self._transposed, self._chosen, self._classes, self._softmax)

    def descent(
        self,
        x: Vector,
        ridge: Vector,
        linear: Vector,
        l1: Vector,
        units: Vector,
        reach: float,
        seed: int,
    ) -> ColumnDescent:
        model = self._transposed, self._chosen, self._curvature, self._slopes
        coupling = self._classes, self._shares.ravel()
        return ColumnDescent(*model, x, ridge, linear, l1, units, reach, seed, *coupling)


class SoftmaxRowSpace:
    """A `RowSpace` with K rows for each row of data: its centred scores, times ``sqrt(w * p)``."""

    def __init__(self, matrix: Matrix, curvature: SoftmaxCurvature) -> None:
        weight, shares = curvature
        self._matrix, classes = matrix, np.arange(shares.shape[1])
        self._roots = np.repeat(-shares[:, None, :], classes.size, axis=1)
        self._roots[:, classes, classes] = curvature.complements()
        self._roots *= np.sqrt(weight[:, None] * shares)[:, :, None]

    def gram(self, scales: Vector) -> Vector:
        n, K, _ = self._roots.shape
        kernels = np.empty((n, n, K))
        for k, own in enumerate(scales.reshape(-1, K).T):
            if k and np.array_equal(own, scales[::K]):
                kernels[:, :, k] = kernels[:, :, 0]
            else:
                kernels[:, :, k] = row_gram(self._matrix, np.arange(n), own.copy())
        gram = np.zeros((n, K, n * K))
        for i, roots in enumerate(self._roots):
            scaled = self._roots[: i + 1] * kernels[i, : i + 1, None]
            gram[i, :, : (i + 1) * K] = roots @ scaled.reshape(-1, K).T
        return gram.reshape(n * K, n * K)

    def apply(self, p: Vector) -> Vector:
        scores = self._matrix.product(p, self._roots.shape[1])
        image: Vector = np.einsum("ikl,il->ik", self._roots, scores).ravel()
        return image

    def apply_transposed(self, u: Vector) -> Vector:
        n, K, _ = self._roots.shape
        out = np.zeros(self._matrix.width * K)
        amounts = np.einsum("ikl,ik->il", self._roots, u.reshape(n, K), order="C")
        self._matrix.add_transposed(amounts, out)
        return out
