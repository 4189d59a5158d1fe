"""A local model's curvature seen from few rows, or from few columns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dsyrk

from .._kernels.descent import ColumnDescent
from .._kernels.gram import add_scaled_block, dense_rows, gather, sparse_row_gram
from .._kernels.matrix import Matrix
from ..protocols import Vector
from .blocks import Factors
from .contract import Sizes

# From this share of stored entries on, BLAS on dense copies beats loops over sparse rows.
_DENSE_ENOUGH = 0.25
# Numbers in a dense copy of rows that is made for BLAS.
_DENSE_COPY = 1 << 22


def suits_blas(sizes: Sizes) -> bool:
    """Tell whether the outer products of rows are cheaper by BLAS."""
    return sizes.row_length > _DENSE_ENOUGH * sizes.width + 4


def row_gram(matrix: Matrix, rows: NDArray[np.intp], scales: Vector) -> Vector:
    """Return the lower triangle of ``X[rows] @ diag(scales) @ X[rows].T``."""
    if matrix.indices is None:
        values, roots = matrix.values, np.sqrt(scales)
        gram = np.full((rows.size, rows.size), scales[-1] if matrix.intercept else 0.0).T
        step = max(_DENSE_COPY // rows.size, 1)
        for start in range(0, matrix.d, step):
            part = slice(start, min(start + step, matrix.d))
            piece = values[rows, part]
            if matrix.centre is not None:
                piece -= matrix.centre[part]
            piece *= roots[part]
            gram = dsyrk(1.0, piece.T, 1.0, gram, trans=True, overwrite_c=True)
        return np.tril(gram.T)
    # Every pair of rows is visited, so BLAS wins at a far lower density than for outer products.
    dense_enough = 6 * matrix.entries > _DENSE_ENOUGH * matrix.n * matrix.width
    if not dense_enough or rows.size * matrix.width > max(_DENSE_COPY, matrix.entries):
        return sparse_row_gram(matrix, rows, scales)
    dense = dense_rows(matrix, rows)
    dense *= np.sqrt(scales)
    lower: Vector = dsyrk(1.0, dense.T, trans=True).T
    return lower


class LocalRowSpace:
    """A `RowSpace` from the blocks' factors and their numbers of cells."""

    def __init__(self, matrix: Matrix, sizes: Sizes, parts: Sequence[tuple[Factors, int]]) -> None:
        self._matrix, self._K = matrix, sizes.K
        rows, cells, self._rank, before = [], [], 0, 0
        for factors, size in parts:
            rows.append(factors.rows + self._rank)
            cells.append(factors.cells + before)
            self._rank, before = self._rank + factors.rank, before + size
        self._rows, self._cells = np.concatenate(rows), np.concatenate(cells)
        self._amounts = np.concatenate([factors.amounts for factors, _ in parts])

    def gram(self, scales: Vector) -> Vector:
        owners, classes = np.divmod(self._cells, self._K)
        gram = np.zeros((self._rank, self._rank))
        for k in np.unique(classes):
            mine = classes == k
            part = row_gram(self._matrix, owners[mine], scales[k :: self._K].copy())
            add_scaled_block(part, self._rows[mine], self._amounts[mine], gram)
        return gram

    def apply(self, p: Vector) -> Vector:
        scores = gather(self._matrix, self._cells, p, self._K)
        return np.bincount(self._rows, self._amounts * scores, self._rank).astype(float, copy=False)

    def apply_transposed(self, u: Vector) -> Vector:
        out = np.zeros(self._matrix.width * self._K)
        self._matrix.scatter(self._cells, self._amounts * u[self._rows], self._K, out)
        return out


class LocalColumns:
    """`Columns`: the ``chosen`` rows of ``transposed``, with the data's slopes and curvature."""

    def __init__(
        self, transposed: Matrix, chosen: NDArray[np.intp], slopes: Vector, curvature: Vector
    ) -> None:
        self._transposed, self._chosen = transposed, chosen
        self._slopes, self._curvature = slopes, curvature
        self.entries = transposed.entries
        if transposed.indices is not None:
            self.entries = int(np.sum(transposed.starts[chosen + 1] - transposed.starts[chosen]))

    def hessian(self) -> Vector:
        return row_gram(self._transposed, self._chosen, self._curvature)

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
        return ColumnDescent(
            self._transposed,
            self._chosen,
            self._curvature,
            self._slopes,
            x,
            ridge,
            linear,
            l1,
            units,
            reach,
            seed,
        )
