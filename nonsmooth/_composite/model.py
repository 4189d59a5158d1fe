"""The rows of a linear model in one run, with what is derived from them."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import Self

from .._core.threads import parallel_map
from .._kernels.gram import dense_rows, transpose
from .._kernels.matrix import Matrix
from ..protocols import Vector
from .blocks import Block
from .oracle import Layout, LinearOracle
from .subspaces import row_gram

# From this share of stored entries on, a dense copy is no larger than the sparse matrix.
_NEARLY_DENSE = 2 / 3


def _residual_size(block: Block, x: Vector, limit: float) -> tuple[float, float]:
    return block.loss.residual_size(block.scores(x), limit), float(block.loss.weight.sum())


def _far_loss(block: Block, x: Vector, limit: float) -> float:
    loss = block.loss
    return float(loss.beyond(block.scores(x)[:, 0] - loss.target, limit + loss.core))


def _clipped_loss(block: Block) -> float:
    return float(block.loss.beyond(-block.loss.excess, 0.0))


def _clipping_holds(block: Block, x: Vector) -> bool:
    loss = block.loss
    room = np.sign(loss.excess) * (loss.target - block.scores(x)[:, 0]) - loss.core
    return bool((room > np.abs(loss.target) / 100)[(loss.excess != 0) & (loss.weight > 0)].all())


def _add_column_squares(block: Block, out: Vector) -> None:
    block.matrix.add_column_squares(block.loss.weight[:, None], out)


class LinearModel:
    """It belongs to one run, and may keep what it derives from the data for that long."""

    def __init__(self, layout: Layout, factor: float, typical: float = math.inf) -> None:
        self.layout, self.factor = layout, factor
        self._typical = typical  # The residual beyond which a row is an outlier.
        self.sizes, self.smooth, self.local = (
            layout.sizes,
            layout.traits.smooth,
            layout.whole is not None,
        )
        self.piecewise, self.regression, self.least, self.bends, self.delta = layout.traits[1:6]

    @property
    def whole(self) -> Block:
        assert self.layout.whole is not None
        return self.layout.whole

    def derived(self, step: tuple[Any, ...] | None, typical: float) -> Self:
        """Return the form of the blocks ``step[0](block, *step[1:])``."""
        layout = self.layout
        if step and layout.whole is not None:
            layout = layout.of_whole(step[0](layout.whole, *step[1:]))
        elif step:
            layout = layout._replace(blocks=layout.blocks.then(*step))
        return type(self)(layout, self.factor, typical)

    def far_loss(self, x: Vector) -> float:
        if self._typical == math.inf:
            return 0.0
        return sum(self.layout.blocks.ask(_far_loss, x, self._typical, work=self.sizes.entries))

    def clipped_loss(self) -> float:
        return sum(self.layout.blocks.ask(_clipped_loss, work=0))

    def clipping_holds(self, x: Vector) -> bool:
        return all(self.layout.blocks.ask(_clipping_holds, x, work=self.sizes.entries))

    @cached_property
    def by_rows(self) -> Matrix:
        """The matrix in the form that is fastest row by row: a copy, if that is no larger."""
        matrix = self.whole.matrix
        if matrix.indices is None:
            rows = Matrix(np.ascontiguousarray(matrix.values), intercept=matrix.intercept)
            return rows.centred(matrix.centre)
        if matrix.entries < _NEARLY_DENSE * matrix.n * matrix.d:
            return matrix
        return Matrix(
            dense_rows(matrix, np.arange(matrix.n, dtype=np.intp), False),
            intercept=matrix.intercept,
        )

    @cached_property
    def row_squares(self) -> Vector:
        """The squared length of each row, without the intercept."""
        return np.concatenate(
            self.layout.blocks.ask(lambda b: b.matrix.row_squares(), work=self.sizes.entries)
        )

    @cached_property
    def row_products(self) -> Vector:
        """The lower triangle of the rows' Gram matrix, without the intercept."""
        matrix = self.whole.matrix
        if matrix.indices is None and matrix.centre is None:
            return np.tril(matrix.values @ matrix.values.T)
        scales = (np.arange(matrix.width) < matrix.d).astype(np.float64)
        return row_gram(matrix, np.arange(matrix.n, dtype=np.intp), scales)

    @cached_property
    def _transposed(self) -> Matrix:
        return transpose(self.layout.blocks.ask(lambda b: b.matrix, work=0), parallel_map)

    def drop_columns(self) -> None:
        self.__dict__.pop("_transposed", None)

    def transposed(self, columns: NDArray[np.intp]) -> tuple[Matrix, NDArray[np.intp]]:
        """Return a matrix with the given columns among its rows, and where they are."""
        matrix = self.whole.matrix
        if matrix.indices is not None:
            return self._transposed, columns
        values = np.ascontiguousarray(matrix.values.T[np.minimum(columns, matrix.d - 1)])
        if matrix.centre is not None:
            values -= matrix.centre[np.minimum(columns, matrix.d - 1), None]
        values[columns == matrix.d] = 1
        return Matrix(values), np.arange(columns.size, dtype=np.intp)

    def risk(self, x: Vector) -> float:
        return LinearOracle.at(self.layout, x).value

    def residuals(self, x: Vector) -> tuple[float, float]:
        work = self.sizes.product_work
        parts = self.layout.blocks.ask(_residual_size, x, self._typical, work=work)
        return sum(size for size, _ in parts), sum(weight for _, weight in parts)

    def column_squares(self) -> Vector:
        return self._column_squares.copy()

    @cached_property
    def _column_squares(self) -> Vector:
        sizes = self.sizes
        return self.layout.blocks.total(_add_column_squares, sizes.width, work=sizes.entries)[0]
