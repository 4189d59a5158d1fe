"""Some columns of a local design matrix, in blocks of rows that threads share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.threads import parallel_map
from .._kernels.columns import (
    add_both_dense,
    add_both_sparse,
    add_gram_rows,
    column_counts,
    take_columns,
)
from .._kernels.gram import transpose
from .._kernels.matrix import Matrix
from ..protocols import Vector
from .shards import LocalShards

Indices = NDArray[np.intp]
_Part = tuple[Matrix, slice]

# The entries from which the lengths of columns are estimated.
_SAMPLED = 100_000
# Dense numbers that are multiplied in the time of one sparse one.
_DENSE_SPEEDUP = 3


def _scores(part: _Part, x: Vector) -> Vector:
    return part[0].product(x, 1)


def _add_gradient(part: _Part, out: Vector, slopes: Vector) -> None:
    matrix, own = part[0], slopes[part[1]]
    if matrix.indices is not None or matrix.centre is not None or not matrix.values.flags.forc:
        matrix.add_transposed(own, out)
        return
    out[: matrix.d] += own[:, 0] @ matrix.values  # BLAS takes several rows at a time.
    if matrix.intercept:
        out[-1] += own.sum()


def _add_gradients(part: _Part, out: Vector, first: Vector, second: Vector) -> None:
    if part[0].indices is None:
        add_both_dense(part[0], first[part[1]], second[part[1]], out.reshape(2, -1))
    else:
        add_both_sparse(part[0], first[part[1]], second[part[1]], out)


def _add_gram(part: _Part, out: Vector, weights: Vector, chosen: Indices, blas: bool) -> None:
    add_gram_rows(part[0], weights[part[1]], chosen, out.reshape(-1, chosen.size), blas)


def _take(part: _Part, columns: Indices) -> Matrix:
    return take_columns(part[0], columns)


class Restricted:
    """The ``columns`` of a matrix, which rise. An intercept's is always among them, and the last.

    Attributes
    ----------
    work, entry_work
        The cost of a product, and of each of its entries, in sparse multiplications.
    """

    def __init__(self, blocks: Sequence[Matrix], columns: Indices) -> None:
        ends = list(accumulate(block.n for block in blocks))
        self._parts = [(b, slice(end - b.n, end)) for b, end in zip(blocks, ends, strict=True)]
        self._shards, self.columns, self.n = LocalShards(self._parts), columns, ends[-1]
        self.sparse, self._stored = blocks[0].indices is not None, blocks[0].d
        self._entries = sum(block.entries for block in blocks)
        self.entry_work = 1.0 if self.sparse else 1 / _DENSE_SPEEDUP
        self.work = self._entries * self.entry_work + 2 * self.n

    def scores(self, x: Vector) -> Vector:
        """Return shape (n, 1)."""
        if len(self._parts) == 1:
            return _scores(self._parts[0], x)
        return np.concatenate(self._shards.ask(_scores, x, work=self._entries))

    def gradient(self, slopes: Vector) -> Vector:
        return self._total(_add_gradient, self.columns.size, slopes, work=self._entries)

    def gradients(self, first: Vector, second: Vector) -> tuple[Vector, Vector]:
        """Return those of two sets of slopes."""
        if self._parts[0][0].centre is not None:
            return self.gradient(first), self.gradient(second)
        both = self._total(_add_gradients, 2 * self.columns.size, first, second, work=self._entries)
        both = both.reshape(-1, 2).T.copy() if self.sparse else both.reshape(2, -1)
        return both[0], both[1]

    def gram_rows(
        self, weights: Vector, chosen: Indices, count: int, blas: bool, work: float
    ) -> Vector:
        """Return the last ``count`` rows of the Gram matrix of ``chosen``, up to its diagonal.

        Rows of the data count only if their weight is positive.
        """
        flat = self._total(_add_gram, count * chosen.size, weights, chosen, blas, work=work)
        return flat.reshape(count, chosen.size)

    def _total(self, function: Callable[..., None], size: int, *args: Any, work: float) -> Vector:
        if len(self._parts) > 1:
            return self._shards.total(function, size, *args, work=work)[0]
        function(self._parts[0], out := np.zeros(size), *args)
        return out

    def holds(self, columns: Indices) -> bool:
        return self._column_set.issuperset(columns.tolist())

    @cached_property
    def _column_set(self) -> set[int]:
        return set(self.columns.tolist())

    def completed(self, chosen: Indices) -> Indices:
        """Return the distinct ones in order, with the intercept."""
        kept = np.zeros(self.columns.size, dtype=bool)
        kept[chosen] = kept[self._stored :] = True
        return np.flatnonzero(kept)

    def take(self, chosen: Indices) -> Restricted:
        stored = chosen[chosen < self._stored]
        work = self._entries if self.sparse else self.n * chosen.size
        return Restricted(self._shards.ask(_take, stored, work=work), self.columns[chosen])

    def work_of(self, chosen: Indices) -> float:
        """Return about the cost of a product with these columns."""
        if not self.sparse:
            return self.n * chosen.size * self.entry_work
        return float(self._lengths[chosen].sum()) + chosen.size

    @cached_property
    def _lengths(self) -> Vector:
        stride = self._entries // _SAMPLED + 1
        counts = [column_counts(part[0], stride) for part in self._parts]
        lengths: Vector = stride * np.sum(counts, axis=0)
        return lengths

    @property
    def is_transposed(self) -> bool:
        """Whether `transposed` has nothing costly left to do."""
        return not self.sparse or "_transposed" in vars(self)

    @cached_property
    def _transposed(self) -> Matrix:
        return transpose([part[0] for part in self._parts], parallel_map)

    def transposed(self, chosen: Indices) -> tuple[Matrix, Indices]:
        """Return a matrix with the ``chosen`` columns, which rise, among its rows, and where."""
        if self.sparse:
            return self._transposed, chosen
        values, stored = np.ones((chosen.size, self.n)), chosen[chosen < self._stored]
        for matrix, rows in self._parts:
            values[: stored.size, rows] = take_columns(matrix, stored).values.T
        return Matrix(values), np.arange(chosen.size, dtype=np.intp)
