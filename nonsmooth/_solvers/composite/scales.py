"""The sizes of a composite problem's slopes, variables and value, in its own units.

Every start, ridge and penalty parameter is a multiple of these, so that none depends on the units.
They are estimates from the data at 0, and may be wrong by orders of magnitude at little cost.
"""

from __future__ import annotations

import math

import numpy as np

from ..._composite.atoms.base import Diagonal
from ..._composite.atoms.kinks import Kinks
from ..._composite.form import Composite, Part
from ..._composite.rows import Map, Rows
from ..._kernels.vectors import dot
from ...protocols import Vector

# Rounds in which constraints pass slopes on between columns: if all have one already, and if not.
_ROUNDS = (2, 8)
# A limit is far if it is this many times further away than the nearest.
_FAR = 1e6
# A cost of this share of what the curvature lets the value gain tells nothing.
_ROUNDED = 1e-12


class Scales:
    """
    Attributes
    ----------
    value
        How far the value at 0 may be from the optimum.
    slope, size
        For each coordinate, the slopes that meet in it and how far it may move.
    reach
        How far each may move by itself, before the value has changed that much.
    slopes, rooms
        The same for the rows of each part. Within a level, slopes are for a multiplier of 1.
    multipliers, level_rooms
        The same for the levels.
    force
        How many times the constraints' multipliers are taken to exceed their natural sizes.
    """

    def __init__(self, form: Composite, floor: float = 0.0, force: float = 1.0) -> None:
        """`value` is at least ``floor``, and what suggests less is taken for rounding."""
        self._form, self.force, d = form, force, form.dim
        own = [part.atom.scale(part.origin()) for part in form.parts]
        columns = np.abs([*(level.linear for level in form.levels), form.linear])
        for part, scale in zip(form.parts, own, strict=True):
            part.rows.add_terms(scale.slopes, columns[part.level])
        value = sum(s.value for p, s in zip(form.parts, own, strict=True) if p.level < 0)
        self._walls = [
            part for part, s in zip(form.parts, own, strict=True) if _is_wall(part, s.slopes)
        ]
        self._level_rows, excess = self._level_columns(columns[:-1]), form.excesses(np.zeros(d))
        self._excess = np.where(np.isfinite(excess), excess, 0.0)

        given, curvature = columns[-1], self._curvature(-1)
        if curvature.any() and (self._walls or form.levels or not given.all()):
            roots, share = np.sqrt(curvature), math.sqrt(max(value, floor) / d)
            first = self._spread(given + roots * share if given.any() else roots)
            given = given + curvature * _violation(self._distances(first), d) / (d * first)
            given = np.where(given > 0, given, roots * share)
        self.slope = self._spread(given)
        distances, curved = self._distances(self.slope), curvature > 0
        gain = dot(given[curved], given[curved] / curvature[curved])
        value += _violation(distances, d)
        if not value > max(floor, _ROUNDED * gain):
            slacks = -distances[(-distances > floor) & (-distances < (_FAR * floor or math.inf))]
            value = _slack(slacks, d, gain)
        self.value = max(value, floor) or 1.0
        self.size = self.value / (d * self.slope)
        bent = np.sqrt(2 * self.value / np.where(curved, curvature, 1.0))
        widths = form.regularizer.upper - form.regularizer.lower
        self.reach = np.minimum(np.minimum(d * self.size, np.where(curved, bent, math.inf)), widths)

        self.rooms = [_positive(part.rows.lengths(self.size), part.origin()) for part in form.parts]
        self.level_rooms = np.zeros(0)
        if self._level_rows:
            self.level_rooms = _positive(self._level_rows.lengths(self.size), self._excess)
        self.multipliers = force * self.value / (d * self.level_rooms)
        weights = [*self.multipliers, 1.0]
        self.slopes = [
            np.where(s.slopes > 0, s.slopes, force * self.value / (d * weights[part.level] * room))
            for part, s, room in zip(form.parts, own, self.rooms, strict=True)
        ]

    def _curvature(self, level: int) -> Vector:
        """Return the diagonal of the smooth parts' Hessian at 0."""
        form = self._form
        diagonal = form.l2.copy() if level < 0 else np.zeros(form.dim)
        for part in form.parts:
            atom = part.atom
            if part.level == level and isinstance(atom, Kinks) and atom.curved:
                part.rows.add_diagonal((atom.low < atom.high) / atom.give, diagonal)
            elif part.level == level and atom.smooth:
                curvature = atom.smoothed(part.origin(), None, np.ones(1)).curvature()
                if isinstance(curvature, Diagonal):
                    part.rows.add_diagonal(curvature.diagonal, diagonal)
                else:
                    part.rows.add_diagonal(curvature.factor * curvature.diagonal(), diagonal)
        return diagonal

    def _level_columns(self, columns: Vector) -> Rows | None:
        """Return each level's slopes as a row. A curved one has them where it meets its limit."""
        for index, level in enumerate(self._form.levels):
            columns[index] += np.sqrt(self._curvature(index) * abs(level.constant))
        return Rows.of(columns) if len(columns) else None

    def _spread(self, given: Vector) -> Vector:
        """Equilibrate the constraints' rows and columns, held by the objective's slopes."""
        known = given > 0
        slope = np.where(known, given, math.exp(np.log(given[known]).mean()) if known.any() else 1)
        maps: list[Map] = [part.rows for part in self._walls if not part.exact]
        maps += [self._level_rows] if self._level_rows else []
        for _ in range(_ROUNDS[not known.all()] if maps else 0):
            squares = np.zeros(given.size)
            for rows in maps:
                rows.add_diagonal(np.square(_inverse(rows.lengths(1 / slope))), squares)
            if not (met := squares > 0).any():
                break
            squares *= met.sum() / (squares / slope**2).sum()
            slope = np.where(met, np.sqrt((given**2 + squares) / (1 + known)), slope)
        return slope

    def _distances(self, slope: Vector) -> Vector:
        """Return what each row's violation at 0 may cost. A slack's gain counts below 0."""
        priced = [np.zeros(0)]
        for part in self._walls:
            z, atom = part.origin(), part.atom
            beyond = atom.beyond(z) if isinstance(atom, Kinks) else _outside(part)
            beyond = np.where(beyond > -math.inf, beyond, 0.0)
            priced.append(beyond * _inverse(part.rows.lengths(1 / slope)))
        if self._level_rows:
            priced.append(self._excess * _inverse(self._level_rows.lengths(1 / slope)))
        return np.concatenate(priced)


def _violation(distances: Vector, d: int) -> float:
    violated = distances[distances > 0]
    return float(violated.sum()) * min(d / max(violated.size, 1), 1.0)


def _slack(slacks: Vector, d: int, gain: float) -> float:
    """Return what can be gained before the limits stop it, or the curvature does at ``gain``."""
    near = slacks[slacks <= (gain or _FAR * slacks.min(initial=math.inf))]
    slack = float(near.mean()) * min(near.size, d) if near.size else 0.0
    return min(slack or gain, gain or slack)


def _is_wall(part: Part, slopes: Vector) -> bool:
    """Tell whether the part has rows whose slopes only the rest of the problem limits."""
    atom = part.atom
    if isinstance(atom, Kinks):
        return not atom.curved and part.level < 0 and bool(np.isinf(atom.high - atom.low).any())
    return not atom.smooth and part.level < 0 and not slopes.any()


def _outside(part: Part) -> Vector:
    """Return each row's distance from the set that the atom indicates."""
    return np.abs(part.atom.smoothed(part.origin(), None, np.ones(1)).slopes)


def _inverse(lengths: Vector) -> Vector:
    inverse: Vector = np.divide(1.0, lengths, out=np.zeros(lengths.size), where=lengths > 0)
    return inverse


def _positive(lengths: Vector, offsets: Vector) -> Vector:
    """Give an empty row a size too."""
    if lengths.all():
        return lengths
    return np.where(lengths > 0, lengths, np.where(offsets != 0, np.abs(offsets), 1.0))
