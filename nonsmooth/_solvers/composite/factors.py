"""Factors of ``diag(ridge) + matrices + sum(A.T @ diag(weights) @ A)``, one class per structure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, qr, solve_triangular
from scipy.sparse.linalg import splu

from ..._composite.contract import BLAS_SPEEDUP
from ..._composite.rows import Indices, Rows
from ..._core.memory import check_room
from ..._core.meter import keep_time
from ..._core.threads import parallel_map
from ..._kernels.gram import add_gram
from ..._kernels.ordering import minimum_degree
from ..._kernels.supernodal import Supernodal, add_outer
from ...protocols import Vector
from .newton_system import Operator, cholesky

# The most numbers in a factor: 2 GB.
MOST_NUMBERS = 1 << 28
# The natural order is kept if its factor has at most this many times the matrix's entries.
_LITTLE_FILL = 1.5
# A diagonal is raised by this share, so that rounding cannot make the matrix indefinite.
_JITTER = 1e-15
# From this work on, two threads share the outer products.
_SHARED_WORK = 1e6
# Rows that are made dense at a time for an orthogonal factor.
_CHUNK = 4096
# Rounds of Ruiz's equilibration before pivots are chosen.
_BALANCINGS = 5


def gram_work(rows: Rows) -> tuple[float, bool]:
    """Return the cost of the rows' outer products, and whether BLAS is the cheaper way."""
    counts = rows.counts.astype(float)
    by_loops, by_blas = counts @ (counts / 2 + 4), rows.n * rows.d * (rows.d / BLAS_SPEEDUP + 2)
    return min(by_loops, by_blas), by_blas < by_loops


def cholesky_work(size: float) -> float:
    return size**3 / (3 * BLAS_SPEEDUP) + 4 * size**2


class DenseFactor:
    """Cholesky's factor of the whole matrix. The sums of ``constant`` blocks are kept."""

    def __init__(self, blocks: Sequence[Rows], constant: Sequence[bool]) -> None:
        works = [gram_work(rows) for rows in blocks]
        self._work, self._blas = [work[0] for work in works], [work[1] for work in works]
        self._every = [np.arange(rows.n) for rows in blocks]
        self._constant, self._kept = constant, np.zeros(0)

    def factor(
        self, blocks: Sequence[Rows], weights: Sequence[Vector], ridge: Vector, rest: Vector | None
    ) -> Operator:
        d = ridge.size
        check_room("Newton's matrix", 2 * d * d)
        if not self._kept.size and any(self._constant):
            self._kept = self._add(blocks, weights, np.zeros(d * d), constant=True)
        start = self._kept.copy() if self._kept.size else np.zeros(d * d)
        lower = self._add(blocks, weights, start, constant=False).reshape(d, d)
        return cholesky(lower if rest is None else lower + rest, ridge)

    def forget(self) -> None:
        self._kept = np.zeros(0)

    def _add(
        self, blocks: Sequence[Rows], weights: Sequence[Vector], out: Vector, *, constant: bool
    ) -> Vector:
        for k, rows in enumerate(blocks):
            if self._constant[k] == constant:
                used = self._every[k] if weights[k].all() else np.flatnonzero(weights[k])
                amounts = weights[k] if used.size == rows.n else weights[k][used]
                if self._work[k] * used.size / rows.n < _SHARED_WORK * (1 + out.size / 1e5):
                    add_gram(rows.matrix, used, amounts, out, self._blas[k])
                    continue
                halves = np.array_split(used, 2), np.array_split(amounts, 2), (out, 0 * out)
                add = partial(_add_half, rows, self._blas[k])
                out += parallel_map(add, list(zip(*halves, strict=True)))[1]
        return out


def _add_half(rows: Rows, blas: bool, half: tuple[Indices, Vector, Vector]) -> Vector:
    add_gram(rows.matrix, *half, blas)
    return half[2]


class OrthogonalFactor:
    """Cholesky's factor in the basis of a QR factor of the rows, which squares no condition."""

    def factor(
        self, blocks: Sequence[Rows], weights: Sequence[Vector], ridge: Vector, rest: Vector | None
    ) -> Operator:
        d, negative = ridge.size, []
        R = np.diag(np.sqrt(ridge))
        if rest is not None:
            units = np.sqrt(np.abs(rest.diagonal()) + ridge)
            values, vectors = np.linalg.eigh(rest / units / units[:, None])
            R = np.vstack([R, np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * units])
        for rows, amounts in zip(blocks, weights, strict=True):
            for start in range(0, rows.n, _CHUNK):
                part = np.arange(start, min(start + _CHUNK, rows.n))
                scaled = rows.dense(part) * np.sqrt(np.abs(amounts[part]))[:, None]
                negative.append(scaled[amounts[part] < 0])
                R = _triangle(np.vstack([R, scaled[amounts[part] > 0]]))
        R = _triangle(np.vstack([R, np.diag(_JITTER * np.linalg.norm(R, axis=0))]))
        back = partial(solve_triangular, R, check_finite=False)
        less = back(np.vstack([np.zeros((1, d)), *negative]).T, trans="T")
        middle = cholesky(np.eye(d) - less @ less.T, np.full(d, _JITTER))
        return lambda r: back(middle(back(r, trans="T")))


def _triangle(rows: Vector) -> Vector:
    triangle: Vector = qr(rows, mode="r", overwrite_a=True, check_finite=False)[0][: rows.shape[1]]
    return triangle


class SparseFactor:
    """A supernodal factor, in the natural order if that is banded, and else by minimum degree.

    Attributes
    ----------
    work, size
        Its multiplications and its numbers, both infinite if it would be too large.
    """

    def __init__(
        self, blocks: Sequence[Rows], matrices: Sequence[Any], d: int, most: float
    ) -> None:
        pattern = sp.identity(d, dtype=bool, format="csr")
        for rows in blocks:
            entries = _entries(rows.array())
            pattern = pattern + entries.T.tocsr() @ entries
        for matrix in matrices:
            pattern = pattern + _entries(matrix)
        arrays = pattern.indptr.astype(np.intp), pattern.indices.astype(np.intp)
        self._tree = Supernodal(*arrays, np.arange(d), _LITTLE_FILL * (pattern.nnz + d) / 2)
        if self._tree.size == math.inf:
            self._tree = Supernodal(*arrays, _minimum_degree(pattern), min(most, MOST_NUMBERS))
        self.work, self.size = self._tree.work, self._tree.size
        self._matrices, self._d = [sp.tril(matrix).tocoo() for matrix in matrices], d
        self._places: list[Indices] = []

    def factor(
        self,
        blocks: Sequence[Rows],
        weights: Sequence[Vector],
        ridge: Vector,
        factors: Sequence[float],
    ) -> Operator:
        tree = self._tree
        if not self._places:
            self._places = [tree.pair_positions(rows.matrix) for rows in blocks]
            for matrix in self._matrices:
                self._places += [tree.positions(*np.array([matrix.row, matrix.col], np.intp))]
            self._places += [tree.positions(np.arange(self._d), np.arange(self._d))]
            check_room("The factor of Newton's matrix", int(tree.size))
            self._values = np.empty(int(tree.size))
        values, (*places, diagonal) = self._values, self._places
        values.fill(0.0)
        for rows, amounts, place in zip(blocks, weights, places, strict=False):
            add_outer(rows.matrix, amounts, place, values)
        for matrix, factor, place in zip(
            self._matrices, factors, places[len(blocks) :], strict=True
        ):
            values[place] += factor * matrix.data
        values[diagonal] = np.abs(values[diagonal]) * (1 + _JITTER) + ridge
        tree.factor(values, keep_time)
        return tree.solve


def _entries(matrix: Any) -> Any:
    parts = np.ones(matrix.nnz, dtype=bool), matrix.indices, matrix.indptr
    return sp.csr_matrix(parts, matrix.shape)


def _minimum_degree(pattern: Any) -> Indices:
    """Dense rows go last."""
    degrees = np.diff(pattern.indptr)
    dense = degrees > 16 + 10 * math.sqrt(degrees.size)
    rest = np.flatnonzero(~dense)
    if rest.size < 2:
        return np.arange(degrees.size)
    pattern = pattern[rest][:, rest] if dense.any() else pattern
    pattern = pattern + pattern.T
    order = minimum_degree(
        pattern.indptr.astype(np.intp), pattern.indices.astype(np.intp), keep_time
    )
    return np.concatenate([rest[order], np.flatnonzero(dense)])


class Border:
    """Long rows beside a core that is cheap to solve with, by their Schur complement.

    It solves ``core @ dx + B.T @ du == r`` with ``du == weights * (B @ dx) + shifts``.
    """

    def __init__(self, core: Operator | Vector, B: Any, weights: Vector) -> None:
        self._roots, self._signs = np.sqrt(np.abs(weights)), np.where(weights < 0, -1.0, 1.0)
        self._B, self._weights, self.size = B, weights, weights.size
        if callable(core):
            self._core = core
            product = B @ np.array([core(row) for row in (B.toarray() if sp.issparse(B) else B)]).T
        else:
            self._core = lambda r: r / core
            scaled = B @ sp.diags(core**-0.5) if sp.issparse(B) else B / np.sqrt(core)
            product = scaled @ scaled.T
        schur = product.toarray() if sp.issparse(product) else product
        schur *= self._roots * self._roots[:, None]
        self._schur = (_indefinite if weights.min() < 0 else cholesky)(schur, self._signs)

    def solve(self, r: Vector, shifts: Vector) -> tuple[Vector, Vector]:
        roots = self._roots
        scaled = np.divide(shifts, roots, out=np.zeros(roots.size), where=roots > 0)
        du = roots * self._schur(roots * (self._B @ self._core(r)) + self._signs * scaled)
        return self._core(r - self._B.T @ du), du

    def residual(self, dx: Vector, du: Vector, shifts: Vector) -> Vector:
        residual: Vector = self._weights * (self._B @ dx) + shifts - du
        return residual

    def energy(self, a: Vector, b: Vector) -> float:
        """Return the size of two changes of the border's slopes, in the units of the value."""
        return float(((a * a + b * b) / np.where(self._roots > 0, self._roots, 1.0) ** 2).sum())


class PivotedBorder(Border):
    """The same system by one sparse LU factor, which pivots on the core or the border at need."""

    def __init__(self, core: Any, B: Any, weights: Vector) -> None:
        self._roots, self._signs = np.sqrt(np.abs(weights)), np.where(weights < 0, -1.0, 1.0)
        self._B, self._weights, self.size = B, weights, weights.size
        rows = sp.diags(self._roots) @ B
        matrix = sp.bmat([[core, rows.T], [rows, sp.diags(-self._signs)]], "csc")
        columns = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self._units = np.ones(matrix.shape[0])
        for _ in range(_BALANCINGS):
            scales = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1]) ** -0.5
            matrix.data *= scales[matrix.indices] * scales[columns]
            self._units *= scales
        jitter = _JITTER * np.append(np.ones(B.shape[1]), -self._signs)
        self._matrix = matrix
        try:
            self._solve = splu(matrix + sp.diags(jitter, format="csc"), "MMD_AT_PLUS_A", 0.01).solve
        except RuntimeError:  # It is singular, or not finite. The method sees that and ends.
            self._solve = lambda r: np.full(r.size, math.nan)

    def solve(self, r: Vector, shifts: Vector) -> tuple[Vector, Vector]:
        roots = self._roots
        scaled = np.divide(shifts, roots, out=np.zeros(roots.size), where=roots > 0)
        right = self._units * np.concatenate([r, -self._signs * scaled])
        both = self._solve(right)
        both = self._units * (both + self._solve(right - self._matrix @ both))
        return both[: r.size], roots * both[r.size :]


def _indefinite(matrix: Vector, signs: Vector) -> Operator:
    units = 1 / np.sqrt(np.abs(matrix.diagonal()) + 1)
    np.fill_diagonal(matrix, matrix.diagonal() * (1 + _JITTER) + signs)
    factors, pivots, _ = lapack.dgetrf(matrix * units * units[:, None], overwrite_a=True)
    np.fill_diagonal(factors, np.where(factors.diagonal() == 0, _JITTER, factors.diagonal()))
    return lambda r: units * lapack.dgetrs(factors, pivots, units * r)[0]
