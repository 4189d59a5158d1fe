"""Dual variables on their blocks, and how to make them feasible for unpenalized coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels.gram import add_gram, dense_rows
from .._kernels.matrix import Matrix
from .._kernels.sums import weighted_rows
from .._kernels.vectors import dot
from ..protocols import Vector
from .atoms.softmax import SoftmaxLoss
from .blocks import TINY, Block
from .contract import Sizes
from .shards import Shards
from .softmax_hessian import coordinate_hessian
from .subspaces import suits_blas

# A sum counts as zero when it is this small beside its terms. The bound is then exact for data
# that differs from the given by as much.
_CANCELLED = 1e-14
# Solves with refinement, before balancing is given up.
_ATTEMPTS = 3
# Balancing in the interior still moves a dual at its limit, by this share.
_LEAST_ROOM = 1e-12
# Numbers in the dense pieces of rows that balancing works on.
_CHUNK = 1 << 17
# A probability that balancing leaves this share of is meant to vanish.
_VANISHED = 1e-8


class BlockDuals(NamedTuple):
    """A block's duals. Each row's count ``scales`` times."""

    block: Block
    duals: Vector
    slopes: Vector
    scales: Any = 1.0
    interior: bool = False

    def value(self, scale: float) -> float:
        value: float = self.block.loss.dual_value(self.duals, scale * self.scales)
        return value

    def clipped_value(self, scale: float) -> float:
        return -scale * dot(self.duals[:, 0] * self.scales, self.block.loss.excess)

    def add_gradient(self, out: Vector) -> None:
        self.block.matrix.add_transposed(self.slopes * np.reshape(self.scales, (-1, 1)), out)

    def add_moments(self, out: Vector, free: NDArray[np.intp]) -> None:
        moments = out.reshape(free.size, free.size)
        for _, terms, sizes in self._terms(free):
            moments += (terms.T / sizes) @ terms

    def imbalance(self, free: NDArray[np.intp]) -> tuple[Vector, Vector, float]:
        """Return the gradient in the free coordinates, the size of its terms, and the usage."""
        total, size = np.zeros((2, free.size))
        scales = np.broadcast_to(self.scales, len(self.slopes))
        for rows, terms, _ in self._terms(free):
            scaled = np.multiply(terms.T, scales[rows], order="C")  # In order for pairwise sums.
            total += scaled.sum(axis=1)
            size += np.abs(scaled, out=scaled).sum(axis=1)
        return total, size, float(np.max(scales * self.block.loss.usage(self.duals), initial=0.0))

    def corrected(self, free: NDArray[np.intp], shift: Vector) -> BlockDuals:
        scales = np.ones(len(self.slopes))
        for rows, terms, sizes in self._terms(free):
            scales[rows] = np.maximum(1 - terms @ shift / sizes, 0.0)
        return self._replace(scales=scales)

    def prepared(self, free: NDArray[np.intp], interior: bool) -> BlockDuals:
        matrix, loss = self.block
        if loss.K == 1:
            plain = free.size == matrix.width or free[0] == matrix.d
            return (_PlainDuals if plain else BlockDuals)(*self[:-1], interior)
        # A trace of rounding on a class that has nothing to cancel it would cost its whole row.
        duals = loss.without_negligible(self.duals)
        if isinstance(loss, SoftmaxLoss):
            return _SoftmaxDuals(self.block, duals, duals)
        return BlockDuals(self.block, duals, loss.slopes(duals), interior=interior)

    def shrunk(self, factor: float) -> BlockDuals:
        return self._replace(scales=self.scales * factor)

    def _terms(self, free: NDArray[np.intp]) -> Iterator[tuple[NDArray[np.intp], Vector, Vector]]:
        """Yield rows, their terms of the gradient's free coordinates, and their resistance."""
        matrix, loss = self.block
        columns, classes = np.divmod(free, loss.K)
        only_intercept = columns[0] == matrix.d
        sizes = np.abs(self.slopes).sum(axis=1)
        active = np.flatnonzero(sizes > TINY)
        if self.interior:
            sizes /= np.maximum(1 - loss.usage(self.duals), _LEAST_ROOM)
        step = max(_CHUNK // (free.size if only_intercept else max(free.size, matrix.width)), 1)
        for start in range(0, active.size, step):
            rows = active[start : start + step]
            terms = self.slopes[rows] if loss.K == 1 else self.slopes[rows].take(classes, axis=1)
            if not only_intercept:
                dense = dense_rows(matrix, rows).take(columns, axis=1)
                terms = np.multiply(dense, terms, out=dense)
            yield rows, terms, sizes[rows]


class _PlainDuals(BlockDuals):
    """One output, with all its coordinates free or the intercept alone: no rows need copying."""

    def add_moments(self, out: Vector, free: NDArray[np.intp]) -> None:
        matrix, weights = self.block.matrix, self.slopes[:, 0] * self._mobility
        if free.size < matrix.width:
            out += weights.sum()
        else:
            blas = suits_blas(Sizes(max(matrix.n, 1), matrix.width, 1, matrix.entries))
            add_gram(matrix, np.flatnonzero(weights), weights[weights != 0], out, blas)

    def imbalance(self, free: NDArray[np.intp]) -> tuple[Vector, Vector, float]:
        (matrix, loss), slopes = self.block, self.slopes[:, 0] * self.scales
        usage = float((loss.usage(self.duals) * self.scales).max(initial=0.0))
        if free.size < matrix.width:
            return slopes.sum(keepdims=True), np.abs(slopes).sum(keepdims=True), usage
        return *weighted_rows(matrix, slopes), usage

    def corrected(self, free: NDArray[np.intp], shift: Vector) -> BlockDuals:
        matrix = self.block.matrix
        moves = shift if free.size < matrix.width else matrix.product(shift, 1)[:, 0]
        return self._replace(scales=np.maximum(1 - moves * self._mobility, 0.0))

    @cached_property
    def _mobility(self) -> Vector:
        """How fast each row's scale falls as its score is shifted."""
        signs: Vector = np.sign(self.slopes[:, 0])
        if self.interior:
            signs *= np.maximum(1 - self.block.loss.usage(self.duals), _LEAST_ROOM)
        return signs


class _SoftmaxDuals(BlockDuals):
    """They are balanced by a Newton step, which moves each class of a row by itself.

    One factor a row would be too few, as there may be more free coordinates than rows.
    """

    def add_moments(self, out: Vector, free: NDArray[np.intp]) -> None:
        matrix, loss = self.block
        (columns, classes), curvature = np.divmod(free, loss.K), loss.curvature(self.duals)
        distinct, chosen = np.unique(columns, return_inverse=True)
        only_intercept = columns[0] == matrix.d
        # Each piece pays for a whole matrix of moments, so it may be as large as that.
        step = max(max(_CHUNK, out.size) // (loss.K if only_intercept else matrix.width), 1)
        for start in range(0, matrix.n, step):
            rows = np.arange(start, min(start + step, matrix.n), dtype=np.intp)
            dense = (
                np.ones((rows.size, 1)) if only_intercept else dense_rows(matrix, rows)[:, distinct]
            )
            part = type(curvature)(curvature.weight[rows], curvature.shares[rows])
            lower = np.tril(coordinate_hessian(Matrix(dense.T.copy()), chosen, classes, part))
            out += (lower + np.tril(lower, -1).T).ravel()

    def corrected(self, free: NDArray[np.intp], shift: Vector) -> BlockDuals:
        matrix, loss = self.block
        p = np.zeros(matrix.width * loss.K)
        p[free] = shift
        factors = 1 - loss.curvature(self.duals).centred(matrix.product(p, loss.K))
        duals = loss.completed(np.where(factors > _VANISHED, factors * self.duals, 0.0))
        return BlockDuals(self.block, duals, duals)


def _add_moments(duals: BlockDuals, out: Vector, free: NDArray[np.intp]) -> None:
    duals.add_moments(out, free)


def _imbalance(duals: BlockDuals, free: NDArray[np.intp]) -> tuple[Vector, Vector, float]:
    return duals.imbalance(free)


def _corrected(duals: BlockDuals, free: NDArray[np.intp], shift: Vector) -> BlockDuals:
    return duals.corrected(free, shift)


class LinearDuals:
    """The `Duals` of all blocks."""

    def __init__(self, sizes: Sizes, blocks: Shards, gradient: Vector | None = None) -> None:
        self._sizes, self.blocks = sizes, blocks
        if gradient is not None:
            self.gradient = gradient

    @cached_property
    def gradient(self) -> Vector:
        sizes = self._sizes
        return self.blocks.total(BlockDuals.add_gradient, sizes.dim, work=sizes.entries)[0]

    def value(self, scale: float = 1.0) -> float:
        return sum(self.blocks.ask(BlockDuals.value, scale, work=self._sizes.row_work / 2))

    def clipped_value(self, scale: float) -> float:
        return sum(self.blocks.ask(BlockDuals.clipped_value, scale, work=0))

    def balanced(
        self, free: NDArray[np.intp], slopes: Vector, *, interior: bool
    ) -> LinearDuals | None:
        """Scale each row's duals by the factor nearest 1 that gives ``free`` these slopes.

        Dual sets hold 0 and are convex, so scaling down stays feasible whatever the loss. In
        the end all rows shrink by what the most overdrawn one needs.
        """
        count, work = free.size, self._sizes.row_work * free.size
        start = self.blocks.then(BlockDuals.prepared, free, interior)
        blocks, shift, inverse = start, np.zeros(count), None
        for _ in range(_ATTEMPTS + 1):
            totals, sizes, usages = zip(*blocks.ask(_imbalance, free, work=work), strict=True)
            total = sum(totals) - slopes
            if (np.abs(total) <= _CANCELLED * sum(sizes)).all():
                factor = 1 / max(1.0, *usages)
                shrunk = blocks.then(BlockDuals.shrunk, factor) if factor < 1 else blocks
                if count < self._sizes.dim:
                    return LinearDuals(self._sizes, shrunk)
                return LinearDuals(self._sizes, shrunk, factor * (total + slopes))
            if inverse is None:
                moments, _ = start.total(_add_moments, count * count, free, work=work)
                if not np.isfinite(moments).all():
                    return None
                inverse = _pseudo_inverse(moments.reshape(count, count))
            shift = shift + inverse @ total
            blocks = start.then(_corrected, free, shift)
        return None


def _pseudo_inverse(lower: Vector) -> Vector:
    """Invert a semidefinite matrix where it has rank, whatever the units of its coordinates."""
    units = 1 / np.sqrt(np.where(lower.diagonal() > 0, lower.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(units[:, None] * lower * units)
    kept = values > len(values) * np.finfo(float).eps * values[-1]
    vectors = units[:, None] * vectors[:, kept]
    inverse: Vector = vectors / values[kept] @ vectors.T
    return inverse
