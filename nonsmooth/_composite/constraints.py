"""A user's constraints: how far a point violates them, and their parts of the composite form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.vectors import dot
from ..protocols import Objective, Vector
from .atoms.kinks import Kinks
from .form import Part
from .rows import Map, stack

# A coordinate counts in a row's terms with at least this share of the size of x, which in turn is
# at least the next share of its natural one. Otherwise only an exact 0 would satisfy x[0] == 0.
_FLOOR, _VANISHED = 1e-5, 1e-3


class LinearLimits(NamedTuple):
    """``lower <= rows @ x <= upper``."""

    rows: Map
    lower: Vector
    upper: Vector

    def violation(self, x: Vector, sizes: Vector) -> tuple[float, float]:
        z = self.rows.times(x)
        nearest = np.minimum(np.maximum(z, self.lower), self.upper)
        excess = np.abs(z - nearest)
        if not excess.any():
            return 0.0, 0.0
        terms = self.rows.terms(sizes) + np.abs(nearest)
        return float((excess / np.where(terms > 0, terms, 1.0)).max()), float(excess.max())

    def parts(self) -> list[Part]:
        """A row with two limits is there twice. One that every x satisfies has no duals."""
        lower, upper, rows = self.lower, self.upper, self.rows
        idle = (rows.lengths(np.ones(rows.d)) == 0) & (lower <= 0) & (upper >= 0)
        above, below = (upper < math.inf) & ~idle, (lower > -math.inf) & ~idle
        twice = above & below & (lower < upper)
        atom = Kinks(np.where(below & ~twice, -math.inf, 0.0), np.where(above, math.inf, 0.0))
        offset = -np.where(above, upper, np.where(below, lower, 0.0))
        parts = [Part(atom, rows, offset, sources=np.arange(rows.n))]
        if (again := np.flatnonzero(twice)).size:
            atom = Kinks(np.full(again.size, -math.inf), np.zeros(again.size))
            same = rows if again.size == rows.n else rows.take(again)
            parts.append(Part(atom, same, -lower[again], sources=again))
        return parts


class LevelLimit(NamedTuple):
    """``term <= limit``, for a convex term."""

    term: Objective
    limit: float

    def violation(self, x: Vector, sizes: Vector) -> tuple[float, float]:
        oracle = self.term.at(x)
        excess = float(oracle.value) - self.limit
        if excess <= 0 or not excess < math.inf:
            return (0.0, 0.0) if excess <= 0 else (math.inf, math.inf)
        return excess / (
            abs(self.limit) + dot(np.abs(oracle.subgradient()), sizes) or excess
        ), excess


class Constraints:
    """The constraints of a run, in the order in which they were given.

    Attributes
    ----------
    linear
        The rows of all linear ones together, if there are any.
    units
        The natural size of each coordinate, which a solver may know better.
    """

    def __init__(self, given: Sequence[LinearLimits | LevelLimit], units: Vector) -> None:
        self.given, self.units = given, units
        self.levels = [c for c in given if isinstance(c, LevelLimit) and c.limit < math.inf]
        self.linear: LinearLimits | None = None
        if linear := [c for c in given if isinstance(c, LinearLimits) and c.rows.n]:
            maps, *sides = zip(*linear, strict=True)
            self.linear = LinearLimits(stack(maps), *map(np.concatenate, sides))

    def sizes(self, x: Vector) -> Vector:
        """Return the size with which each coordinate counts in a row's terms."""
        sizes, units = np.abs(x), self.units
        natural = units * max(float((sizes / units).max()), _VANISHED)
        sizes += _FLOOR * np.minimum(natural, max(sizes.max(), _VANISHED * units.min()))
        return sizes

    def violation(self, x: Vector) -> tuple[float, float]:
        """Return the largest violation, relative to its row's terms and as it is."""
        sizes, each = self.sizes(x), [self.linear, *self.levels]
        relative, absolute = zip(
            (0.0, 0.0), *(c.violation(x, sizes) for c in each if c), strict=True
        )
        return (max(relative), max(absolute)) if sum(relative) >= 0 else (math.inf, math.inf)

    def by_constraint(self, rows: Vector, levels: Sequence[float]) -> list[Vector]:
        """Sort one number for each linear row and each level into one array per constraint."""
        arrays, start, remaining = [], 0, iter(levels)
        for given in self.given:
            if isinstance(given, LinearLimits):
                arrays.append(rows[start : start + given.rows.n].copy())
                start += given.rows.n
            else:
                arrays.append(np.array([next(remaining) if given.limit < math.inf else 0.0]))
        return arrays

    def no_multipliers(self) -> list[Vector]:
        rows = np.zeros(self.linear.rows.n if self.linear else 0)
        return self.by_constraint(rows, [0.0] * len(self.levels))
