"""The rows of a subproblem, and the sums of atoms that give them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._composite.atoms.grouped import Largest
from ..._composite.atoms.kinks import Kinks
from ..._composite.form import Part, Terms
from ..._composite.rows import Indices, Rows
from ..._core.tolerance import ROUNDING
from ...protocols import Vector

# A sparse matrix of up to so many rows times columns is faster as an array.
_DENSE = 10_000
# A term with more entries is cheaper to follow by its cuts than by its rows.
_MOST_ENTRIES = 4_000_000


@dataclass
class Block:
    """``max(u @ (rows @ d + offset) - give @ u**2 / 2)`` for ``low <= u <= high``.

    Attributes
    ----------
    u
        Feasible multipliers: a start before a solve, and the solution after it.
    slack
        The rounding of each offset.
    groups
        Each row's group or -1, if there are any. The sum of u over a group is fixed.
    """

    rows: Any
    offset: Vector
    low: Vector
    high: Vector
    u: Vector
    slack: Vector
    groups: Indices | None = None
    give: Vector | None = None

    def dual_value(self) -> float:
        curved = 0.0 if self.give is None else float(self.give @ self.u**2) / 2
        return float(self.u @ self.offset) - curved


def tidy(matrix: Any) -> Any:
    """Return an array, or a CSR matrix if it is sparse and large."""
    if not sp.issparse(matrix):
        return matrix
    return matrix.toarray() if math.prod(matrix.shape) <= _DENSE else sp.csr_array(matrix)


def stacked(matrices: Sequence[Any]) -> Any:
    if len(matrices) == 1:
        return tidy(matrices[0])
    if not any(map(sp.issparse, matrices)):
        return np.concatenate(matrices)
    return tidy(sp.vstack([sp.csr_array(matrix) for matrix in matrices], "csr"))


def widened(matrix: Any, dim: int) -> Any:
    """Add columns of zeros, up to ``dim`` in all."""
    if matrix.shape[1] == dim:
        return matrix
    if not sp.issparse(matrix):
        return np.hstack([matrix, np.zeros((len(matrix), dim - matrix.shape[1]))])
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], dim))


def dense_rows(matrix: Any, rows: Any) -> Vector:
    picked: Vector = matrix[rows].toarray() if sp.issparse(matrix) else matrix[rows]
    return picked


def lengths(matrix: Any, units: Vector) -> Vector:
    squares: Vector = (matrix * matrix) @ (units * units)
    return np.sqrt(squares)


def parts_of(terms: Terms) -> list[Part]:
    """Return the sum's parts, with one for its L1 weights and one for its L2 weights."""
    parts, dim = list(terms.parts), terms.l1.size
    if (columns := np.flatnonzero(terms.l1)).size:
        parts.append(Part(Kinks(-terms.l1[columns], terms.l1[columns]), Rows.picking(columns, dim)))
    if (columns := np.flatnonzero(terms.l2)).size:
        parts.append(Part(Kinks.squares(terms.l2[columns]), Rows.picking(columns, dim)))
    return parts


def has_rows(terms: Terms, *, curved: bool) -> bool:
    """Tell whether a subproblem can hold the sum exactly. Squares count only if ``curved``."""
    parts = parts_of(terms)
    if not all(isinstance(part.rows, Rows) for part in parts):
        return False
    return sum(part.rows.entries for part in parts) <= _MOST_ENTRIES and all(
        isinstance(atom, Largest) or (isinstance(atom, Kinks) and (curved or not atom.curved))
        for atom, *_ in parts
    )


class Outer:
    """``linear @ z`` plus kinks and largest entries of ``matrix @ z + offset``."""

    def __init__(self, parts: Sequence[Part], linear: Vector) -> None:
        self.parts, self.linear = parts, linear
        self.matrix = stacked(
            [widened(part.rows.array(), linear.size) for part in parts]
            or [np.zeros((0, linear.size))]
        )
        self.sizes, self._ends = abs(self.matrix), np.cumsum([0, *(part.rows.n for part in parts)])
        self.offset, self.low, self.high, give, self.u = np.zeros((5, self._ends[-1]))
        groups, count = np.full(self._ends[-1], -1, dtype=np.intp), 0
        for part, start, stop in zip(parts, self._ends, self._ends[1:], strict=False):
            atom, own = part.atom, slice(start, stop)
            self.offset[own] = part.origin()
            if isinstance(atom, Kinks):
                self.low[own], self.high[own], give[own] = atom.low, atom.high, atom.give
            elif isinstance(atom, Largest):
                self.high[own] = atom.spread(atom.weights)
                groups[own] = count + np.repeat(np.arange(atom.sizes.size), atom.sizes)
                count += atom.weights.size
        self.give, self.groups = give if give.any() else None, groups if count else None
        self._started = False

    def value(self, z: Vector) -> float:
        """Return the atoms' value, without the linear part."""
        return self._value(self.matrix @ z + self.offset)

    def _value(self, images: Vector) -> float:
        pieces = zip(self.parts, self._ends, self._ends[1:], strict=False)
        return sum(part.atom.value(images[start:stop]) for part, start, stop in pieces)

    def steepness(self, z: Vector) -> Vector:
        """Return about the size of the sum's slope in each entry of z."""
        slopes = np.maximum(self.high, -self.low)
        if self.give is not None:
            with np.errstate(all="ignore"):
                slopes = np.fmin(slopes, np.abs(self.matrix @ z + self.offset) / self.give)
        if self.groups is not None:
            shares = 1 / np.bincount(self.groups + 1)[self.groups + 1]
            slopes = np.where(self.groups < 0, slopes, shares * slopes)
        steepness: Vector = np.abs(self.linear) + slopes @ self.sizes
        return steepness

    def block(self, z: Vector, sizes: Vector, jacobian: Any = None) -> Block:
        """Return the atoms of ``z + jacobian @ d``, for a z whose terms have these ``sizes``."""
        rows = self.matrix if jacobian is None else tidy(self.matrix @ jacobian)
        images = self.matrix @ z + self.offset
        if not self._started:
            self._start(images)
        slack = ROUNDING * (self.sizes @ sizes + np.abs(self.offset))
        return Block(rows, images, self.low, self.high, self.u, slack, self.groups, self.give)

    def _start(self, images: Vector) -> None:
        """Start from the slopes at the first point."""
        self._started, ends = True, np.where(images > 0, self.high, self.low)
        self.u[:] = np.where(np.isfinite(ends) & (images != 0), ends, 0.0)
        np.clip(self.u, self.low, self.high, out=self.u)
        for part, start in zip(self.parts, self._ends, strict=False):
            if isinstance(atom := part.atom, Largest):
                for g, first in enumerate(start + atom.starts[:-1]):
                    order = first + np.argsort(-images[first : first + atom.sizes[g]])
                    shares = np.clip(atom.counts[g] - np.arange(order.size), 0.0, 1.0)
                    self.u[order] = atom.weights[g] * shares
