"""The ways to hold Newton's matrix, and the choice among them by its structure.

The matrix is ``diag(ridge)`` plus weighted outer products of the rows of some blocks, plus some
operators. It is held dense, or as a sparse or diagonal core with a border of long rows. What
neither can hold is left to conjugate gradients, which the rest preconditions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._composite.atoms.base import Operator
from ..._composite.atoms.tangents import QuadraticForm
from ..._composite.contract import BLAS_SPEEDUP
from ..._composite.form import Part
from ..._composite.rows import Indices, Map, Rows
from ...protocols import Vector
from .factors import (
    MOST_NUMBERS,
    Border,
    DenseFactor,
    OrthogonalFactor,
    PivotedBorder,
    SparseFactor,
    cholesky_work,
    gram_work,
)

# Below this work a dense factor costs less than a look at the structure.
_SLIGHT_WORK = 300_000
# A row is long if it has more than so many entries, and more than the root of the columns.
_LONG = 16
# A dense matrix exists up to three times while it is factored.
_MOST_DENSE = math.sqrt(MOST_NUMBERS / 3)
# Products that conjugate gradients may need, if only operators are left to them.
_PRODUCTS = 100
# The most work that an orthogonal factor may take.
_ORTHOGONAL_WORK = 1e10
# A sparse factor takes at least this many times the work that it would without fill. The columns'
# degree, from which that is known, comes from a sample of this size.
_FILL, _SAMPLED = 4, 64
# A diagonal is even if no entry is over this many times the mean.
_EVEN = 30.0
# The most rows of a system with pivoting, whose factor may fill.
_MOST_PIVOTED = 8000


class Layout:
    """
    Attributes
    ----------
    work
        The multiplications for a factor and its solves.
    exact
        Whether the factor holds the whole matrix, and needs no conjugate gradients.
    whole_rows
        Whether it holds all blocks of rows at least.
    divides
        Whether it inverts a part of the matrix that may be little more than the ridge.
    borders
        For each block, its rows in the border, if there is one and it is exact.
    """

    work: float
    exact = whole_rows = True
    divides = False
    borders: list[Indices] | None = None

    def factor(
        self,
        blocks: Sequence[Map],
        weights: Sequence[Vector],
        operators: Sequence[Operator],
        ridge: Vector,
    ) -> Callable[[Vector], Vector] | Border:
        raise NotImplementedError


class Dense(Layout):
    def __init__(
        self, blocks: Sequence[Map], constant: Sequence[bool], opaque: Sequence[Part], d: int
    ) -> None:
        self._opaque, self._blocks, self.work = opaque, _stored(blocks), math.inf
        maps = [*blocks, *(part.rows for part in opaque)]
        if d <= _MOST_DENSE and all(isinstance(rows, Rows) for rows in maps):
            varying = (rows for rows, c in zip(self._blocks, constant, strict=True) if not c)
            self.work = cholesky_work(d) + sum(gram_work(rows)[0] for rows in varying)
            self.work += sum(min(p.atom.gram_work, d * _product_work(p)) for p in opaque)
            self._factor: DenseFactor | OrthogonalFactor = DenseFactor(self._blocks, constant)

    def forget(self) -> None:
        if isinstance(self._factor, DenseFactor):
            self._factor.forget()

    def take_care(self, d: int) -> bool:
        """Change to an orthogonal factor, if that can be afforded."""
        rows = 2 * d + sum(block.n for block in self._blocks)
        if not (self.work < math.inf and rows * d**2 <= _ORTHOGONAL_WORK):
            return False
        self._factor = OrthogonalFactor()
        return True

    def factor(
        self,
        blocks: Sequence[Map],
        weights: Sequence[Vector],
        operators: Sequence[Operator],
        ridge: Vector,
    ) -> Callable[[Vector], Vector]:
        grams = [_gram(part.rows, op) for part, op in zip(self._opaque, operators, strict=True)]
        rest = sum(grams[1:], grams[0]) if grams else None
        return self._factor.factor(_stored(blocks), weights, ridge, rest)


def _stored(blocks: Sequence[Map]) -> list[Rows]:
    return [rows for rows in blocks if isinstance(rows, Rows)]


def _product_work(part: Part) -> float:
    return part.atom.work + 2 * part.rows.entries


def _gram(rows: Map, operator: Operator) -> Vector:
    if operator.gram:
        return operator.factor * operator.gram(rows)
    gram = np.zeros((rows.d, rows.d))
    for unit, column in zip(np.eye(rows.d), gram, strict=True):
        rows.add_transposed(operator.product(rows.times(unit)), column)
    symmetric: Vector = (gram + gram.T) / 2
    return symmetric


class Bordered(Layout):
    """Rows of more than ``longest`` entries are the border. ``most`` limits the work."""

    def __init__(
        self, blocks: Sequence[Map], opaque: Sequence[Part], d: int, longest: float, most: float
    ) -> None:
        self._opaque = opaque
        self._sparse: SparseFactor | None = None
        self._diagonal = Iterative(blocks, opaque, d, 0)
        self._held = [_is_sparse_quadratic(part) for part in opaque]
        stored = _stored(blocks)
        self.whole_rows = len(stored) == len(blocks)
        self.exact = self.whole_rows and all(self._held)
        self._long = [np.flatnonzero(rows.counts > longest) for rows in stored]
        self._short = [np.flatnonzero(rows.counts <= longest) for rows in stored]
        self.borders = self._long if self.exact else None
        self._copies: dict[tuple[int, bool], tuple[Rows, Any]] = {}
        k = sum(long.size for long in self._long)
        entries = sum(int(r.counts[long].sum()) for r, long in zip(stored, self._long, strict=True))
        self.divides = k > 0
        self._dense = k * d <= min(20 * entries + 10_000, MOST_NUMBERS / 3)
        self.work = cholesky_work(k) + 6 * entries + 20 * d
        self.work += k * d * (k / BLAS_SPEEDUP + 2) if self._dense else 5 * entries**2 / d
        if k > _MOST_DENSE:
            self.work = math.inf
        counts = [rows.counts[short] for rows, short in zip(stored, self._short, strict=True)]
        if any(self._held) or any((count > 1).any() for count in counts):
            self.work += 3 * sum(float(c.astype(float) @ c) for c in counts)
            self._analyse(stored, k, d, most)
        if not self.exact:
            products = sum(map(_product_work, opaque)) + sum(2 * rows.entries for rows in blocks)
            self.work += _PRODUCTS * (products + 20 * d + 50_000)

    def _analyse(self, stored: Sequence[Rows], k: int, d: int, most: float) -> None:
        if self.work >= min(most, 10 * MOST_NUMBERS) or k * d > MOST_NUMBERS / 3:
            self.work = math.inf
            return
        quadratics = (
            part.atom for part, held in zip(self._opaque, self._held, strict=True) if held
        )
        matrices = [atom.matrix for atom in quadratics if isinstance(atom, QuadraticForm)]
        cores = self._cores(stored)[0]
        if _FILL * d * _degree(cores, d) ** 2 >= most:
            self.work = math.inf
            return
        self._sparse = SparseFactor(cores, matrices, d, most)
        self.work += self._sparse.work + (k + 2) * (2 * self._sparse.size + 10 * d + 5000)
        self.work += k * k * d / BLAS_SPEEDUP

    def _part(self, index: int, rows: Rows, *, long: bool) -> Any:
        """Return a block's short rows as sparse `Rows`, or its long ones as a matrix."""
        kept = self._copies.get((index, long))
        if kept is None or kept[0] is not rows:
            chosen = (self._long if long else self._short)[index]
            part: Any = rows if chosen.size == rows.n else rows.take(chosen)
            if long:
                part = rows.dense(chosen) if self._dense else sp.csr_matrix(part.array())
            elif not part.sparse:
                parts = part.array().ravel(), np.tile(np.arange(part.d), part.n)
                starts = part.d * np.arange(part.n + 1)
                part = Rows.of(sp.csr_matrix((*parts, starts), (part.n, part.d)))
            elif part.matrix.intercept:
                part = Rows.of(part.array())
            kept = self._copies[index, long] = rows, part
        return kept[1]

    def _cores(self, stored: Sequence[Rows]) -> tuple[list[Rows], list[int]]:
        used = [index for index, short in enumerate(self._short) if short.size]
        return [self._part(index, stored[index], long=False) for index in used], used

    def factor(
        self,
        blocks: Sequence[Map],
        weights: Sequence[Vector],
        operators: Sequence[Operator],
        ridge: Vector,
    ) -> Callable[[Vector], Vector] | Border:
        ridge, stored, factors = ridge.copy(), _stored(blocks), []
        if not (self.exact or self.divides or self._sparse):
            return self._diagonal.factor(blocks, weights, operators, ridge)
        for part, operator, held in zip(self._opaque, operators, self._held, strict=True):
            if held:
                factors.append(operator.factor)
            else:
                part.rows.add_diagonal(operator.factor * operator.diagonal(), ridge)
        for rows, amounts in zip(blocks, weights, strict=True):
            if not isinstance(rows, Rows):
                rows.add_diagonal(np.maximum(amounts, 0.0), ridge)
        weights = [w for rows, w in zip(blocks, weights, strict=True) if isinstance(rows, Rows)]
        cores, used = self._cores(stored)
        amounts_of = [_picked(weights[index], self._short[index]) for index in used]
        core: Any
        if self._sparse:
            core = self._sparse.factor(cores, amounts_of, ridge, factors)
        else:
            diagonal = np.zeros(ridge.size)
            for rows, amounts in zip(cores, amounts_of, strict=True):
                rows.add_diagonal(amounts, diagonal)
            core = ridge + np.abs(diagonal)
        long = [index for index, rows in enumerate(self._long) if rows.size]
        if not long:
            return core if callable(core) else lambda r: r / core
        parts = [self._part(index, stored[index], long=True) for index in long]
        B = parts[0] if len(parts) == 1 else (np.vstack if self._dense else sp.vstack)(parts)
        return Border(core, B, np.concatenate([weights[k][self._long[k]] for k in long]))


def _degree(blocks: Sequence[Rows], d: int) -> float:
    """Estimate how many columns a column shares a row with, if that may be many."""
    total, sample = 0.0, np.arange(0, d, max(d // _SAMPLED, 1))
    for rows in blocks:
        if rows.counts.max() > _LONG / 2:
            array = abs(rows.array())
            total += (array[:, sample].T @ array).nnz / sample.size
    return total


def _picked(values: Vector, rows: Indices) -> Vector:
    return values if rows.size == values.size else values[rows]


def _is_sparse_quadratic(part: Part) -> bool:
    return isinstance(part.atom, QuadraticForm) and part.atom.sparse and part.rows.identity


class Pivoted(Layout):
    """Every row of several entries is in the border, and no part is eliminated before another."""

    def __init__(self, blocks: Sequence[Map], opaque: Sequence[Part], d: int) -> None:
        stored = _stored(blocks)
        self.borders = [np.flatnonzero(rows.counts > 1) for rows in stored]
        size = d + sum(border.size for border in self.borders)
        self._matrices = [p.atom.matrix for p in opaque if _is_sparse_quadratic(p)]  # type: ignore[attr-defined]
        entries = sum(rows.entries for rows in stored) + sum(P.nnz for P in self._matrices)
        fits = size <= _MOST_PIVOTED and entries <= _LONG * _MOST_PIVOTED
        held = len(stored) == len(blocks) and len(self._matrices) == len(opaque)
        self.work = size * entries if fits and held else math.inf

    def factor(
        self,
        blocks: Sequence[Map],
        weights: Sequence[Vector],
        operators: Sequence[Operator],
        ridge: Vector,
    ) -> Border:
        assert self.borders is not None
        core, long, stiff = ridge.copy(), [], []
        for rows, amounts, border in zip(_stored(blocks), weights, self.borders, strict=True):
            rows.add_diagonal(amounts * (rows.counts == 1), core)
            long.append(sp.csr_matrix(rows.array())[border])
            stiff.append(amounts[border])
        matrices = (op.factor * P for op, P in zip(operators, self._matrices, strict=True))
        return PivotedBorder(
            sum(matrices, sp.diags(core)), sp.vstack(long, "csr"), np.concatenate(stiff)
        )


class Iterative(Layout):
    """Only the diagonal is held."""

    exact = whole_rows = False

    def __init__(self, blocks: Sequence[Map], opaque: Sequence[Part], d: int, count: int) -> None:
        self._opaque = opaque
        products = sum(map(_product_work, opaque)) + sum(2 * rows.entries for rows in blocks)
        self.work = count * (products + 20 * d + 50_000)

    def factor(
        self,
        blocks: Sequence[Map],
        weights: Sequence[Vector],
        operators: Sequence[Operator],
        ridge: Vector,
    ) -> Callable[[Vector], Vector]:
        diagonal = np.zeros(ridge.size)
        for rows, amounts in zip(blocks, weights, strict=True):
            rows.add_diagonal(amounts, diagonal)
        return _preconditioner(np.abs(diagonal) + ridge, self._opaque, operators)


def _preconditioner(
    diagonal: Vector, parts: Sequence[Part], operators: Sequence[Operator]
) -> Callable[[Vector], Vector]:
    """Add the operators' diagonals. One that can be inverted stays whole, beside an even rest."""
    whole = None
    for part, operator in zip(parts, operators, strict=True):
        if whole is None and operator.inverse and operator.factor and part.rows.identity:
            whole = operator
        else:
            part.rows.add_diagonal(operator.factor * operator.diagonal(), diagonal)
    if whole and whole.inverse and diagonal.max() <= _EVEN * (mean := float(diagonal.mean())):
        solve, factor = whole.inverse(max(mean / whole.factor, 1e-12)), whole.factor
        return lambda r: solve(r) / factor
    if whole:
        diagonal += whole.factor * whole.diagonal()
    return lambda r: r / diagonal


def cheapest(
    blocks: Sequence[Map], constant: Sequence[bool], opaque: Sequence[Part], d: int, count: int
) -> Layout:
    """``count`` is how many products conjugate gradients would need with only the diagonal."""
    best: Layout = Dense(blocks, constant, opaque, d)
    if best.work <= _SLIGHT_WORK:
        return best
    best = min(best, Iterative(blocks, opaque, d, count), key=lambda layout: layout.work)
    longest = max(_LONG, math.sqrt(d))
    limits = [longest]
    if any(((rows.counts > 1) & (rows.counts <= longest)).any() for rows in _stored(blocks)):
        limits.insert(0, 1)
    for limit in limits:
        bordered = Bordered(blocks, opaque, d, limit, best.work)
        best = bordered if bordered.work < best.work else best
    return best


def steadiest(
    blocks: Sequence[Map], constant: Sequence[bool], opaque: Sequence[Part], d: int
) -> Layout | None:
    """Return a layout that loses fewer digits than the cheapest, if one can be afforded."""
    dense, pivoted = Dense(blocks, constant, opaque, d), Pivoted(blocks, opaque, d)
    tall = sum(rows.n for rows in blocks) > 4 * d and not all(rows.sparse for rows in blocks)
    if (tall or pivoted.work == math.inf) and dense.take_care(d):
        return dense
    return pivoted if pivoted.work < math.inf else None
