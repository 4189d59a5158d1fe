"""Newton's system of a composite problem, which both of its methods and its certificate solve."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._composite.atoms.base import Curvature, Diagonal, Operator
from ..._composite.form import Composite, Part
from ..._composite.rows import Indices, Map, OperatorRows, Rows, chain
from ..._core.run import Run
from ..._kernels.groups import add_multiples, combine_dense, combine_sparse, group_dots
from ..._kernels.matrix import Matrix
from ..._kernels.vectors import dot
from ...protocols import Vector
from .factors import Border
from .layouts import Dense, Layout, cheapest, steadiest
from .newton_system import conjugate_gradients
from .snapping import Mask

# A border's solve is refined while that pays, up to so many times or to this share of its energy.
_REFINEMENTS, _REFINED = 4, 1e-18


class Step(NamedTuple):
    """The changes of x, of each part's image and slopes, and of the levels' multipliers."""

    dx: Vector
    dz: list[Vector]
    du: list[Vector]
    d_lam: Vector


class _Combined:
    """The rows ``vector[g] @ rows[g]`` of each group g, for a vector that changes."""

    def __init__(self, rows: Map, starts: Indices) -> None:
        self._starts, count = starts, starts.size - 1
        if isinstance(rows, Rows) and rows.sparse:
            rows = Rows.of(rows.array().copy())
            groups = np.repeat(np.repeat(np.arange(count), np.diff(starts)), rows.counts)
            cells, places = np.unique(groups * rows.d + rows.matrix.indices, return_inverse=True)
            self._places, self._columns = places.astype(np.intp), cells % rows.d
            self._ends = np.searchsorted(cells, rows.d * np.arange(count + 1))
        self._rows = rows

    def rows(self, vector: Vector) -> Map:
        rows, count = self._rows, self._starts.size - 1
        if isinstance(rows, OperatorRows):
            sums = sp.csr_matrix((vector, np.arange(rows.n), self._starts), (count, rows.n))
            return chain(Rows.of(sums), rows)
        if not rows.sparse:
            dense = np.empty((count, rows.d))
            combine_dense(rows.matrix, vector, self._starts, dense)
            return Rows.of(dense)
        values = np.empty(self._columns.size)
        combine_sparse(rows.matrix, vector, self._places, values)
        return Rows(Matrix(values, self._columns, self._ends, rows.d))


class NewtonSystem:
    """Solves for the step at which the slopes of all parts cancel the gradient.

    A part's slopes change by its curvature times dz, plus a shift, plus its ``pulls`` times the
    change of its level's multiplier. That multiplier changes by the level's stiffness times the
    rise that the pulls predict, plus a shift.

    The matrix is a sum over blocks of rows: one for each part whose curvature is a `Diagonal`,
    one more for the groups of such a part, and one for the levels.
    """

    def __init__(self, run: Run, form: Composite, products: int, *, careful: bool = False) -> None:
        """``products`` is what conjugate gradients would need for a solve."""
        self._run, self._form = run, form
        self._blocks: list[Map] = []
        self._own: dict[int, int] = {}  # A part's block. That of its groups follows it.
        self._combined: dict[int, _Combined] = {}
        constant = []
        for index, (atom, rows, _, level, *_) in enumerate(form.parts):
            if not atom.opaque:
                self._own[index] = len(self._blocks)
                self._blocks.append(rows)
                constant.append(atom.quadratic and level < 0)
                if atom.starts is not None:
                    self._combined[index] = _Combined(rows, atom.starts)
                    self._blocks.append(self._combined[index].rows(np.ones(rows.n)))
                    constant.append(False)
        if form.levels:
            self._blocks.append(Rows.of(np.zeros((len(form.levels), form.dim))))
            constant.append(False)
        self._opaque = [part for part in form.parts if part.atom.opaque]
        self._constant = constant
        self.careful = False
        if not (careful and self.take_care()):
            self._next: Layout = cheapest(self._blocks, constant, self._opaque, form.dim, products)
        self.layout = self._next

    def take_care(self) -> bool:
        """From the next factor on, lose fewer digits, if that can be afforded."""
        if not self.careful:
            self.careful = True
            if steady := steadiest(self._blocks, self._constant, self._opaque, self._form.dim):
                self._next = steady
                return True
        return False

    def forget_constants(self) -> None:
        """Note that even the quadratic parts' curvatures have changed."""
        if isinstance(self.layout, Dense):
            self.layout.forget()

    def factor(
        self,
        curvatures: Sequence[Curvature],
        ridge: Vector,
        pulls: Sequence[Vector | None],
        stiffness: Vector,
    ) -> None:
        form, self._curvatures, self._pulls = self._form, curvatures, pulls
        self.layout = self._next
        self._given: tuple[Any, ...] = curvatures, ridge, pulls, stiffness
        self._ridge, self._weights = ridge + form.l2, []
        for index, block in self._own.items():
            curvature = curvatures[index]
            assert isinstance(curvature, Diagonal)
            self._weights.append(curvature.diagonal)
            if curvature.vector is not None and curvature.bends is not None:
                self._blocks[block + 1] = self._combined[index].rows(curvature.vector)
                self._weights.append(curvature.bends)
        if form.levels:
            rows = np.array([level.linear for level in form.levels])
            for part, pull in zip(form.parts, pulls, strict=True):
                if pull is not None:
                    part.rows.add_transposed(pull, rows[part.level])
            self._blocks[-1] = Rows.of(rows)
            self._weights.append(stiffness)
        if not self.layout.exact:
            self._curved = list(map(_curved_rows, form.parts, curvatures))
        operators = [curvature for curvature in curvatures if isinstance(curvature, Operator)]
        self._factor = self.layout.factor(self._blocks, self._weights, operators, self._ridge)

    @contextmanager
    def holding(self, rows: dict[int, Mask], *, restore: bool) -> Iterator[None]:
        """Keep the slopes of these rows of these parts as they are, for a while."""
        curvatures, *rest = given = self._given
        held = [
            Diagonal(c.diagonal * ~rows[index]) if index in rows and isinstance(c, Diagonal) else c
            for index, c in enumerate(curvatures)
        ]
        self.factor(held, *rest)
        try:
            yield
        finally:
            if restore:
                self.factor(*given)

    def solve(
        self,
        gradient: Vector,
        slopes: Sequence[Vector] | None = None,
        shifts: Sequence[Vector | None] | None = None,
        level_shifts: Vector | None = None,
        accuracy: float = 1e-8,
    ) -> Step:
        """The parts' ``slopes`` add to the gradient. ``accuracy`` is for conjugate gradients."""
        form, factor = self._form, self._factor
        by_block: list[Vector | None] = [None] * len(self._blocks)
        for index, block in self._own.items() if shifts else ():
            by_block[block] = shifts[index] if shifts else None
        borders = self.layout.borders if isinstance(factor, Border) else None
        r = np.array(gradient)
        for index, part in enumerate(form.parts) if slopes else ():
            shift = by_block[self._own[index]] if index in self._own else None
            if shift is not None and borders:
                shift = _outside(shift, borders[self._own[index]])
            assert slopes is not None
            part.rows.add_transposed(slopes[index] if shift is None else slopes[index] + shift, r)
        if level_shifts is not None:
            by_block[-1] = level_shifts
            self._blocks[-1].add_transposed(
                _outside(level_shifts, borders[-1]) if borders else level_shifts, r
            )
        np.negative(r, out=r)
        if borders and isinstance(factor, Border):
            return self._step(*self._bordered(factor, borders, r, by_block), by_block)
        if not callable(factor):
            none = np.zeros(factor.size)
            solve = factor.solve
            factor = lambda r: solve(r, none)[0]  # noqa: E731
        if self.layout.exact:
            return self._step(factor(r), {}, by_block)
        dx = conjugate_gradients(self._run, self._product, factor, r, accuracy)
        return self._step(dx, {}, by_block)

    def _product(self, dx: Vector) -> Vector:
        out = self._ridge * dx
        for rows, curvature, starts in self._curved:
            rows.add_transposed(curvature.product(rows.times(dx), starts), out)
        if self._form.levels:
            rows = self._blocks[-1]
            rows.add_transposed(self._weights[-1] * rows.times(dx), out)
        return out

    def _bordered(
        self, border: Border, rows: Sequence[Indices], r: Vector, shifts: Sequence[Vector | None]
    ) -> tuple[Vector, dict[int, tuple[Indices, Vector]]]:
        """Return dx, and by block the border's rows with their du."""
        wanted = np.concatenate(
            [np.zeros(i.size) if e is None else e[i] for i, e in zip(rows, shifts, strict=True)]
        )
        dx, du = border.solve(r, wanted)
        error, size = math.inf, border.energy(du, wanted) + abs(dot(r, dx))
        for _ in range(_REFINEMENTS):
            # The core's equations hold as well as they can: the border's take the rounding.
            residual = border.residual(dx, du, wanted)
            error, before = border.energy(residual, residual), error
            if not _REFINED * size < error < before / 10:
                break
            more, more_du = border.solve(np.zeros(dx.size), residual)
            dx, du = dx + more, du + more_du
        pieces = np.split(du, np.cumsum([i.size for i in rows[:-1]]))
        return dx, {
            k: pair for k, pair in enumerate(zip(rows, pieces, strict=True)) if pair[0].size
        }

    def _step(
        self,
        dx: Vector,
        solved: dict[int, tuple[Indices, Vector]],
        shifts: Sequence[Vector | None],
    ) -> Step:
        def change(block: int, dz: Vector) -> Vector:
            du = self._weights[block] * dz
            if (shift := shifts[block]) is not None:
                du += shift
            if block in solved:
                du[solved[block][0]] = solved[block][1]
            return du

        form, last = self._form, len(self._blocks) - 1
        d_lam = change(last, self._blocks[last].times(dx)) if form.levels else np.zeros(0)
        step = Step(dx, [part.rows.times(dx) for part in form.parts], [], d_lam)
        for index, (part, dz) in enumerate(zip(form.parts, step.dz, strict=True)):
            curvature, starts = self._curvatures[index], part.atom.starts
            if isinstance(curvature, Operator):
                # Cuts that are found afresh at the new point have no use for the prediction.
                du = curvature.product(dz) if part.atom.predicts else np.zeros(dz.size)
            else:
                du = change(self._own[index], dz)
                if starts is not None and curvature.vector is not None:
                    along = change(self._own[index] + 1, group_dots(curvature.vector, dz, starts))
                    add_multiples(along, curvature.vector, starts, du)
            if (pull := self._pulls[index]) is not None:
                du += d_lam[part.level] * pull
            step.du.append(du)
        return step


def _curved_rows(part: Part, curvature: Curvature) -> tuple[Map, Curvature, Indices | None]:
    """Leave out the flat rows, if they are many: each product would else pass over them."""
    rows, starts = part.rows, part.atom.starts
    plain = isinstance(curvature, Diagonal) and starts is None and isinstance(rows, Rows)
    if plain and rows.entries > 4 * rows.n and isinstance(curvature, Diagonal):
        curved = np.flatnonzero(curvature.diagonal)
        if 0 < 2 * curved.size < rows.n:
            return rows.take(curved), Diagonal(curvature.diagonal[curved]), None
    return rows, curvature, starts


def _outside(shift: Vector, border: Indices) -> Vector:
    """Return the shifts with 0 in the border's rows."""
    if border.size:
        shift = shift.copy()
        shift[border] = 0
    return shift
