"""Bounds, linear constraints and limits on polyhedral terms: what every step keeps to exactly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._composite.atoms.grouped import Largest
from ..._composite.atoms.kinks import Kinks
from ..._composite.constraints import Constraints
from ..._composite.form import Part, Terms
from ..._composite.rows import Rows
from ...protocols import Vector
from .blocks import Block, Outer, has_rows, lengths, parts_of, widened

# The share of a row's rounding that is left when it is summed in twice the digits.
EXACTING = 1e-6


def can_lift(terms: Terms) -> bool:
    """Tell whether the sum is one of maxima of linear functions."""
    atoms = [part.atom for part in terms.parts]
    plain = all((atom.counts == 1).all() for atom in atoms if isinstance(atom, Largest))
    return plain and has_rows(terms, curved=False)


class Polyhedron:
    """Each maximum in a level gets a variable of its own, after those of x, that lies above it."""

    def __init__(
        self,
        dim: int,
        bounds: tuple[Vector, Vector] | None,
        constraints: Constraints,
        levels: Sequence[Terms | None],
    ) -> None:
        self._bounds, self._constraints, self._lifts = bounds, constraints, {}
        self._count = constraints.linear.rows.n if constraints.linear else 0
        self.dim, self.exacting = dim, False
        for index, terms in enumerate(levels):
            if terms is not None:
                self._lifts[index] = _Lift(terms, self.dim)
                self.dim += self._lifts[index].count
        self._linear = constraints.linear.parts() if constraints.linear else []
        parts = [*self._linear, *(lift.part(self.dim) for lift in self._lifts.values())]
        self._columns, self._ends = np.zeros(0, dtype=np.intp), np.zeros(0)
        if bounds:
            parts.append(self._bounds_part(*bounds))
        self._outer = Outer(parts, np.zeros(self.dim))

    def _bounds_part(self, lower: Vector, upper: Vector) -> Part:
        below = np.flatnonzero(lower > -math.inf)
        above = np.flatnonzero((upper < math.inf) & (lower < upper))
        self._columns, self._ends = np.r_[below, above], np.r_[lower[below], upper[above]]
        low = np.r_[np.full(below.size, -math.inf), np.zeros(above.size)]
        high = np.r_[np.where(lower == upper, math.inf, 0.0)[below], np.full(above.size, math.inf)]
        return Part(Kinks(low, high), Rows.picking(self._columns, self.dim), -self._ends)

    def lifted(self, x: Vector) -> Vector:
        if not self._lifts:
            return x
        return np.concatenate([x, *(lift.maxima(x) for lift in self._lifts.values())])

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self._bounds[0]), self._bounds[1]) if self._bounds else x

    def holds(self, x: Vector, tolerance: float) -> bool:
        """Tell whether x, which is within the bounds, is in it up to a relative violation."""
        constraints = self._constraints
        if not (constraints.linear or self._lifts):
            return True
        sizes, each = constraints.sizes(x), [constraints.levels[index] for index in self._lifts]
        return all(c.violation(x, sizes)[0] <= tolerance for c in (constraints.linear, *each) if c)

    def units(self) -> Vector:
        """Return sizes of the coordinates at which they count alike in the rows."""
        rows = self._outer.sizes[: self._outer.u.size - self._columns.size]
        units = np.ones(self.dim)
        for _ in range(3):
            weights = 1 / np.maximum(lengths(rows, units), 1e-100)
            columns = lengths(rows.T, weights)
            units = 1 / np.where(columns > 0, columns, columns.max() or 1.0)
        return units

    def block(self, x: Vector, sizes: Vector) -> Block:
        """While it is `exacting`, rounding excuses no violation of an inequality."""
        outer, block = self._outer, self._outer.block(x, sizes)
        if self.exacting and outer.u.size:
            block.offset = Rows.of(outer.matrix).affine(x, outer.offset)
            block.slack[outer.low != -outer.high] *= EXACTING
        return block

    def purchase(self, x: Vector) -> float:
        """Return what the rows' residuals are worth, at the last multipliers."""
        return abs(self.block(x, np.abs(x)).dual_value())

    def restart(self) -> None:
        """Forget the multipliers."""
        self._outer.u[:] = 0

    def snap(self, y: Vector, within: float = math.inf) -> None:
        """Put y exactly on the bounds that have multipliers, if it is ``within`` reach of them."""
        if count := self._columns.size:
            held = (self._outer.u[-count:] != 0) & (np.abs(y[self._columns] - self._ends) <= within)
            y[self._columns[held]] = self._ends[held]

    def widths(self) -> Vector:
        """Return the size of the terms that the rows add to the slope, but for the bounds."""
        u = np.abs(self._outer.u)
        u[u.size - self._columns.size :] = 0
        widths: Vector = u @ self._outer.sizes
        return widths

    def multipliers(self) -> tuple[Vector, dict[int, float]]:
        """Return those of the linear constraints' rows, and of the levels by their index."""
        rows, levels, u, start = np.zeros(self._count), {}, self._outer.u, 0
        for part in self._linear:
            rows[part.sources] += u[start : start + part.rows.n]
            start += part.rows.n
        for index, lift in self._lifts.items():
            start += lift.owners.size + 1
            levels[index] = float(u[start - 1])
        return rows, levels


class _Lift:
    """A level as linear pieces, each of which is at most the variable that owns it."""

    def __init__(self, terms: Terms, first: int) -> None:
        self._terms, self._first, self.count = terms, first, 0
        matrices, offsets = [sp.csr_array((0, terms.linear.size))], [np.zeros(0)]
        owners: list[Any] = [np.zeros(0, dtype=np.intp)]
        for part in parts_of(terms):
            atom: Any = part.atom
            if isinstance(atom, Kinks):
                slopes, own = [atom.low, atom.high], np.arange(part.rows.n)
            else:
                slopes, own = [atom.spread(atom.weights)], atom.spread(np.arange(atom.sizes.size))
            for slope in slopes:
                matrices.append(sp.diags(slope) @ sp.csr_array(part.rows.array()))
                offsets.append(slope * part.origin())
                owners.append(self.count + own)
            self.count += int(own[-1]) + 1
        self._matrix = sp.csr_array(sp.vstack(matrices))
        self._offset, self.owners = np.concatenate(offsets), np.concatenate(owners)

    def maxima(self, x: Vector) -> Vector:
        maxima = np.full(self.count, -math.inf)
        np.maximum.at(maxima, self.owners, self._matrix @ x + self._offset)
        return maxima

    def part(self, dim: int) -> Part:
        """Return the pieces' rows, and last that of the limit."""
        total = np.zeros((1, dim))
        total[0, : self._terms.linear.size] = self._terms.linear
        total[0, self._first : self._first + self.count] = 1.0
        pieces = widened(self._matrix, dim)
        if self.count:
            pieces = pieces - sp.csr_array(Rows.picking(self._first + self.owners, dim).array())
        rows = Rows.of(sp.vstack([pieces, sp.csr_array(total)]))
        atom = Kinks(np.zeros(rows.n), np.full(rows.n, math.inf))
        return Part(atom, rows, np.r_[self._offset, self._terms.constant])
