"""The composite form: a sum of atoms of affine images of x, with limits on other such sums."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.regularizer import Regularizer
from .._kernels.vectors import dot
from ..protocols import Vector
from .atoms.base import Atom
from .atoms.kinks import Kinks
from .rows import Indices, Map, Rows, stack

# Parts up to so many entries are stacked with their like. Larger ones are not worth a copy.
_SMALL = 20_000


class Part(NamedTuple):
    """``atom(rows @ x + offset)``.

    Attributes
    ----------
    level
        The limited sum that it belongs to, or -1 for the objective.
    sources
        For linear constraints, each row's place among the user's.
    exact
        Whether it restates some of the regularizer, which a bound treats exactly.
    """

    atom: Atom
    rows: Map
    offset: Vector | None = None
    level: int = -1
    sources: Indices | None = None
    exact: bool = False

    def image(self, x: Vector) -> Vector:
        z = self.rows.times(x)
        return z if self.offset is None else z + self.offset

    def origin(self) -> Vector:
        return np.zeros(self.rows.n) if self.offset is None else self.offset

    def moved(self, origin: Vector) -> Part:
        return self._replace(offset=self.rows.affine(origin, self.origin()))


@dataclass
class Terms:
    """A sum as it is gathered: ``linear @ x + constant``, L2 and L1 weights, and parts."""

    linear: Vector
    l2: Vector
    l1: Vector
    constant: float = 0.0
    parts: list[Part] = field(default_factory=list)

    @classmethod
    def none(cls, dim: int) -> Terms:
        return cls(np.zeros(dim), np.zeros(dim), np.zeros(dim))

    def moved(self, origin: Vector) -> Terms:
        """Return the sum as a function of ``x - origin``. L1 weights that move become a part."""
        none, stays = np.zeros(origin.size), origin == 0
        parts = [*self.parts, *_penalty_parts(Terms(none, none, self.l1 * ~stays))]
        pull = self.l2 * origin
        heights = Rows.of(np.append(self.linear, pull / 2)[None])
        constant = heights.affine(np.tile(origin, 2), np.array([self.constant]))[0]
        parts = [part.moved(origin) for part in parts]
        return Terms(self.linear + pull, self.l2, self.l1 * stays, float(constant), parts)


class Level(NamedTuple):
    """``linear @ x + constant`` plus its parts is at most 0, or else costs ``price`` a unit."""

    linear: Vector
    constant: float
    price: float = math.inf


class Composite:
    """Minimize ``linear @ x + constant``, the regularizer and the parts, subject to the levels.

    The regularizer's L1 weights and bounds are among the parts too. Its L2 weights are not.
    """

    def __init__(
        self,
        objective: Terms,
        bounds: tuple[Vector, Vector] | None = None,
        constraints: Sequence[Part] = (),
        levels: Sequence[Terms] = (),
        prices: Sequence[float] | None = None,
    ) -> None:
        self.objective, self.bounds = objective, bounds
        self.constraints, self.limited, self._prices = constraints, levels, prices
        self.dim, self.linear, self.l2 = objective.linear.size, objective.linear, objective.l2
        self.constant = objective.constant
        self.regularizer = Regularizer(objective.l2, objective.l1, bounds)
        self.parts = [*_joined(objective.parts), *constraints, *self._exact_parts()]
        self.levels = []
        for index, terms in enumerate(levels):
            parts = _joined([*terms.parts, *_penalty_parts(terms)])
            self.parts += [part._replace(level=index) for part in parts]
            self.levels.append(Level(terms.linear, terms.constant, *(prices or ())[index:][:1]))

    def moved(self, origin: Vector) -> Composite:
        """Return the problem in ``x - origin``. Its offsets cancel here, once and exactly."""
        bounds = self.bounds and (self.bounds[0] - origin, self.bounds[1] - origin)
        constraints = [part.moved(origin) for part in self.constraints]
        levels = [terms.moved(origin) for terms in self.limited]
        return Composite(self.objective.moved(origin), bounds, constraints, levels, self._prices)

    def widened(self, x: Vector) -> Composite:
        """Return the problem with its limits moved just so far that x meets them."""
        constraints = []
        for part in self.constraints:
            assert isinstance(part.atom, Kinks)
            z = part.image(x)
            constraints.append(part._replace(offset=part.origin() - z * (part.atom.beyond(z) > 0)))
        pairs = zip(self.limited, np.maximum(self.excesses(x), 0.0), strict=True)
        levels = [replace(terms, constant=terms.constant - excess) for terms, excess in pairs]
        return Composite(self.objective, self.bounds, constraints, levels, self._prices)

    def _exact_parts(self) -> list[Part]:
        """Return the L1 weights and the bounds as one part, with a row for each."""
        l1, inf = self.objective.l1, math.inf
        columns = np.flatnonzero(l1)
        rows: list[tuple[Any, ...]] = [(columns, -l1[columns], l1[columns], 0.0)]
        if self.bounds:
            lower, upper = self.bounds
            low, high = (
                np.flatnonzero(lower > -inf),
                np.flatnonzero((upper < inf) & (lower < upper)),
            )
            rows += [(low, -inf, np.where(lower[low] == upper[low], inf, 0.0), -lower[low])]
            rows += [(high, 0.0, inf, -upper[high])]
        if not sum(row[0].size for row in rows):
            return []
        columns, least, most, offset = (
            np.concatenate([np.broadcast_to(row[k], row[0].size) for row in rows]) for k in range(4)
        )
        picks = Rows.picking(columns, self.dim)
        return [Part(Kinks(least, most), picks, offset if self.bounds else None, exact=True)]

    @property
    def least(self) -> float:
        """A value that the objective is never below."""
        if self.linear.any():
            return -math.inf
        return self.constant + sum(part.atom.least for part in self.parts if part.level < 0)

    def images(self, x: Vector) -> list[Vector]:
        return [part.image(x) for part in self.parts]

    def value(self, x: Vector, images: Sequence[Vector] | None = None) -> float:
        """Return the objective's value, in which constraints count 0."""
        values = [0.0] * (len(self.levels) + 1)
        for index, part in enumerate(self.parts):
            priced = part.level < 0 or self.levels[part.level].price < math.inf
            if priced and not part.exact:
                values[part.level] += part.atom.value(images[index] if images else part.image(x))
        total = values[-1] + dot(self.linear, x) + self.constant + self.regularizer.value(x)
        for level, value in zip(self.levels, values, strict=False):
            if level.price < math.inf:
                total += level.price * max(value + dot(level.linear, x) + level.constant, 0.0)
        return total

    def is_inside(self, x: Vector) -> bool:
        """Tell whether the smooth atoms are finite around x."""
        return all(p.atom.is_inside(p.image(x)) for p in self.parts if p.atom.smooth)

    def purchase(self, x: Vector, rows: Sequence[Vector], levels: Vector) -> float:
        """Return the violations at x times these multipliers of the constraints and the levels."""
        total = dot(levels, np.maximum(self.excesses(x), 0.0)) if self.levels else 0.0
        for part, slopes in zip(self.constraints, rows, strict=True):
            assert isinstance(part.atom, Kinks)
            total += dot(np.abs(slopes), np.maximum(part.atom.beyond(part.image(x)), 0.0))
        return total

    def excesses(self, x: Vector) -> Vector:
        """Return how far each level's sum is above 0."""
        sums = np.array([dot(level.linear, x) + level.constant for level in self.levels])
        for part in self.parts:
            if part.level >= 0:
                sums[part.level] += part.atom.value(part.image(x))
        return sums

    def clip(self, x: Vector) -> Vector:
        """Return x itself if it is within the bounds."""
        if self.bounds is None:
            return x
        inside = np.minimum(np.maximum(x, self.bounds[0]), self.bounds[1])
        return x if (inside == x).all() else inside


def _penalty_parts(terms: Terms) -> Iterable[Part]:
    if (columns := np.flatnonzero(terms.l1)).size:
        weights = terms.l1[columns]
        yield Part(Kinks(-weights, weights), Rows.picking(columns, terms.l1.size))
    if (columns := np.flatnonzero(terms.l2)).size:
        yield Part(Kinks.squares(terms.l2[columns]), Rows.picking(columns, terms.l2.size))


def _joined(parts: Sequence[Part]) -> list[Part]:
    """Stack the small parts of each kind, so that many terms cost what one large one does."""
    kinds: dict[Hashable, list[Part]] = defaultdict(list)
    for index, part in enumerate(parts):
        small = part.atom.key and part.rows.entries <= _SMALL and isinstance(part.rows, Rows)
        kinds[(part.atom.key, part.rows.sparse) if small else index].append(part)
    return [alike[0] if len(alike) == 1 else _stacked(alike) for alike in kinds.values()]


def _stacked(parts: Sequence[Part]) -> Part:
    atom = type(parts[0].atom).joined([part.atom for part in parts])
    offset = np.concatenate([part.origin() for part in parts])
    return Part(atom, stack([part.rows for part in parts]), offset)
