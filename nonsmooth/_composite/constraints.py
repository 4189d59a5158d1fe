"""A user's constraints: how far a point violates them, and their parts of the composite form."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._core.jacobians import Image, VectorFunction
from .._core.tolerance import EPSILON, ROUNDING
from ..protocols import Objective, SubdifferentialOracle, Vector
from .atoms.kinks import Kinks
from .form import Part
from .rows import Map, stack

# The size of x is at least this share of its natural one.
_VANISHED = 1e-3
# A coordinate varies by at least this share of its size.
_FLOOR = 1e-5
# A relative violation that no tolerance is likely to allow.
_FAR = 1e-2


def magnitudes(x: Vector, units: Vector) -> Vector:
    """Return the numbers whose rounding each coordinate shares, in a solve for all of them.

    By its own size alone, only an exact 0 would satisfy ``x[0] == 0``.
    """
    sizes = np.abs(x)
    natural = units * max(float((sizes / units).max()), _VANISHED)
    shared: Vector = np.minimum(natural, max(sizes.max(), _VANISHED * units.min()))
    return np.maximum(sizes, shared, out=shared)


class Sizes(NamedTuple):
    """How far each coordinate may be off by rounding, and how far it varies."""

    rounding: Vector
    spread: Vector

    def relative(self, excess: Any, limits: Any, terms: Callable[[Vector], Any]) -> float:
        """Return the worst excess beyond rounding, as a share of how much its row varies.

        ``terms`` multiplies by the rows' absolute slopes.
        """
        varies, own = terms(self.spread), EPSILON * np.abs(limits)
        varies = np.where((varies > 0) & (varies < math.inf), varies, 1e-300 + excess)
        plain = float(np.max((excess - own) / varies))
        if _FAR * plain > (self.rounding / self.spread).max():  # That spares a pass over the rows.
            return plain
        rounding = terms(self.rounding) + own
        beyond = np.where(rounding < math.inf, excess - rounding, excess)
        return max(float(np.max(beyond / varies)), 0.0)


class LinearLimits(NamedTuple):
    """``lower <= rows @ x <= upper``."""

    rows: Map
    lower: Vector
    upper: Vector

    def violation(self, x: Vector, sizes: Sizes) -> tuple[float, float]:
        z = self.rows.times(x)
        nearest = np.minimum(np.maximum(z, self.lower), self.upper)
        excess = np.abs(z - nearest)
        if not excess.any():
            return 0.0, 0.0
        return sizes.relative(excess, nearest, self.rows.terms), float(excess.max())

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

    def violation(self, x: Vector, sizes: Sizes) -> tuple[float, float]:
        return self.violation_of(self.term.at(x), sizes)

    def violation_of(self, oracle: SubdifferentialOracle, sizes: Sizes) -> tuple[float, float]:
        excess = float(oracle.value) - self.limit
        if excess <= 0 or not excess < math.inf:
            return (0.0, 0.0) if excess <= 0 else (math.inf, math.inf)
        return sizes.relative(excess, self.limit, np.abs(oracle.subgradient()).dot), excess


class NonlinearLimits:
    """``lower <= function(x) <= upper``. It remembers its last point, to spare evaluations."""

    def __init__(self, function: VectorFunction, lower: Vector, upper: Vector, first: Image):
        self.function, self.lower, self.upper = function, lower, upper
        self._last = first
        self._differentiated: Image | None = None

    def at(self, x: Vector) -> Image:
        if x is not self._last.x:
            if self._last.differentiated:
                self._differentiated = self._last
            known = self._differentiated
            self._last = known if known and x is known.x else self.function.at(x)
        return self._last

    def violation(self, x: Vector, sizes: Sizes) -> tuple[float, float]:
        image = self.at(x)
        if not np.isfinite(image.values).all():
            return math.inf, math.inf
        nearest = np.minimum(np.maximum(image.values, self.lower), self.upper)
        excess = np.abs(image.values - nearest)
        if not excess.any():
            return 0.0, 0.0
        # An earlier Jacobian is enough to show that a point is far from feasible.
        for source in (self._differentiated, image):
            if source is image or (source and not image.differentiated):
                relative = sizes.relative(excess, nearest, abs(source.jacobian()).dot)
                if relative > _FAR:
                    break
        return relative, float(excess.max())


Limits: TypeAlias = LinearLimits | LevelLimit | NonlinearLimits


class Constraints:
    """The constraints of a run, in the order in which they were given.

    Attributes
    ----------
    linear
        The rows of all linear ones together, if there are any.
    units, reach
        The natural size of each coordinate, and the most by which it varies about the solution.
        A solver may know them better.
    """

    def __init__(self, given: Sequence[Limits], units: Vector) -> None:
        self.given, self.units = given, units
        self.reach: Vector | float = math.inf
        self.levels = [c for c in given if isinstance(c, LevelLimit) and c.limit < math.inf]
        self.nonlinear = [c for c in given if isinstance(c, NonlinearLimits) and c.lower.size]
        self._oracles: dict[int, tuple[Vector, SubdifferentialOracle]] = {}
        self.linear: LinearLimits | None = None
        if linear := [c for c in given if isinstance(c, LinearLimits) and c.rows.n]:
            maps, *sides = zip(*linear, strict=True)
            self.linear = LinearLimits(stack(maps), *map(np.concatenate, sides))

    def sizes(self, x: Vector) -> Sizes:
        """An offset adds only its last digit. A solve loses more, but of what varies."""
        own, shared = np.abs(x), magnitudes(x, self.units)
        rounding = EPSILON * own + ROUNDING * np.minimum(shared, self.reach)
        return Sizes(rounding, np.minimum(own, self.reach) + _FLOOR * shared)

    def level_at(self, index: int, x: Vector) -> SubdifferentialOracle:
        """Return a level's oracle. The last one is remembered, to spare evaluations."""
        if index not in self._oracles or not np.array_equal(self._oracles[index][0], x):
            self._oracles[index] = x.copy(), self.levels[index].term.at(x)
        return self._oracles[index][1]

    def violation(self, x: Vector) -> tuple[float, float]:
        """Return the largest violation: as `Sizes.relative` has it, and as it is."""
        sizes, each = self.sizes(x), [self.linear, *self.nonlinear]
        found = [c.violation(x, sizes) for c in each if c]
        found += [c.violation_of(self.level_at(i, x), sizes) for i, c in enumerate(self.levels)]
        relative, absolute = zip((0.0, 0.0), *found, strict=True)
        return (max(relative), max(absolute)) if sum(relative) >= 0 else (math.inf, math.inf)

    def by_constraint(
        self, rows: Vector, levels: Sequence[float], nonlinear: Vector | None = None
    ) -> list[Vector]:
        """Sort the numbers of linear rows, levels and nonlinear rows into one array each."""
        arrays, start, first, remaining = [], 0, 0, iter(levels)
        for given in self.given:
            if isinstance(given, LinearLimits):
                arrays.append(rows[start : start + given.rows.n].copy())
                start += given.rows.n
            elif isinstance(given, NonlinearLimits):
                own = slice(first, first := first + given.lower.size)
                arrays.append(np.zeros(given.lower.size) if nonlinear is None else +nonlinear[own])
            else:
                arrays.append(np.array([next(remaining) if given.limit < math.inf else 0.0]))
        return arrays

    def no_multipliers(self) -> list[Vector]:
        rows = np.zeros(self.linear.rows.n if self.linear else 0)
        return self.by_constraint(rows, [0.0] * len(self.levels))
