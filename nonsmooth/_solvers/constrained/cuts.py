"""The cuts of the functions that have shown a kink.

A function without kinks is modelled by its tangent alone, so that steps converge as Newton's do.
"""

from __future__ import annotations

import numpy as np

from ..._composite.rows import Indices
from ...protocols import Vector
from .blocks import dense_rows
from .problem import Sample

# Over a step, the tangents of a parabola err equally at the other end. Errors that differ by more
# than this share of their sum show a kink, and so does a turn this many times as large as both.
_LOPSIDED, _TURN = 0.5, 1e3
# A function is taken for smooth again after so many steps without a kink.
_QUIET = 5
# A cut that lies above the function by this share of its turn is from beyond a concave kink.
_CONCAVE = 0.1
# The most numbers that the cuts of all functions hold, and the fewest cuts of each.
_NUMBERS, _FEWEST = 8_000_000, 10
# The most functions with cuts, times the number of variables.
_FUNCTIONS = 50_000


class Cuts:
    """One function's values and subgradients at past points, oldest first.

    Attributes
    ----------
    weights
        Each cut's multiplier in the last subproblem.
    quiet
        The steps since the last kink.
    """

    def __init__(self, dim: int) -> None:
        self.points, self.G = np.zeros((2, 0, dim))
        self.values, self.weights, self.noise = np.zeros((3, 0))
        self.quiet = 0

    def add(self, x: Vector, value: float, g: Vector, noise: float, capacity: int) -> None:
        if self.values.size >= capacity:  # Make room for several, as every removal copies all.
            count = self.values.size - capacity + 1 + capacity // 8
            self.keep(np.sort(np.argsort(self.weights > 0, kind="stable")[count:]))
        self.points, self.G = np.vstack([self.points, x]), np.vstack([self.G, g])
        self.values, self.noise = np.append(self.values, value), np.append(self.noise, noise)
        self.weights = np.append(self.weights, 0.0)

    def keep(self, rows: Indices) -> None:
        self.points, self.G, self.noise = self.points[rows], self.G[rows], self.noise[rows]
        self.values, self.weights = self.values[rows], self.weights[rows]

    def seen_from(
        self, x: Vector, value: float, g: Vector, sign: float, radius: Vector, recent: int
    ) -> tuple[Indices, Vector, Vector]:
        """Return the cuts of ``sign`` times the function that count, their errors and distances.

        Only the ``recent`` ones and those with a weight are looked at.
        """
        rows = np.flatnonzero((self.weights > 0) | (np.arange(self.values.size)[::-1] < recent))
        way, G = x - self.points[rows], self.G[rows]
        errors = sign * (value - self.values[rows] - np.einsum("ij,ij->i", G, way))
        turns = np.einsum("ij,ij->i", np.abs(G - g), np.abs(way))
        counted = (errors >= -_CONCAVE * turns - self.noise[rows]) & (turns > 0)
        way /= radius
        return rows[counted], errors[counted], np.sqrt(np.einsum("ij,ij->i", way, way))[counted]


class Bundle:
    """The cuts of each function, by its row in a sample's values."""

    def __init__(self, dim: int) -> None:
        self.cuts: dict[int, Cuts] = {}
        self._dim = dim

    @property
    def kinked(self) -> bool:
        return any(cuts.quiet < _QUIET for cuts in self.cuts.values())

    def live(self, *, every: bool) -> dict[int, Cuts]:
        """Return the cuts of the functions with a recent kink, or of ``every`` one that had any."""
        return {row: cuts for row, cuts in self.cuts.items() if every or cuts.quiet < _QUIET}

    def add(
        self, centre: Sample, trial: Sample, wanted: Vector, *, always: bool, rough: bool
    ) -> None:
        """Look for kinks between two points in the ``wanted`` rows, and keep the trial's cuts."""
        s, rise = trial.x - centre.x, trial.values - centre.values
        ahead, behind = rise - centre.slopes @ s, trial.slopes @ s - rise
        errors = np.abs(ahead) + np.abs(behind)
        noise = 10 * (centre.noise + trial.noise) + 1e-5 * np.abs(rise)
        turns = abs(trial.slopes - centre.slopes) @ np.abs(s)
        kinks = np.abs(ahead - behind) > _LOPSIDED * errors + noise
        kinks |= turns > _TURN * (errors + 10 * trial.noise) + noise
        if rough:
            costs = wanted * errors * (errors > noise)
            kinks |= costs > 0.3 * costs.max()
        for cuts in self.cuts.values():
            cuts.quiet += not cuts.weights.any()
        always = always and int(np.count_nonzero(wanted)) <= _FEWEST
        rows = np.flatnonzero((kinks | always) & (wanted > 0))
        for row in rows[np.argsort(-(wanted * errors)[rows])].tolist():
            if row not in self.cuts:
                if not self._make_room():
                    continue
                self.cuts[row] = Cuts(self._dim)
                self.cuts[row].quiet = _QUIET
                self._store(row, centre)
            if kinks[row]:
                self.cuts[row].quiet = 0
        for row in self.cuts:
            self._store(row, trial)

    def _make_room(self) -> bool:
        """Tell whether another function can have cuts, if need be in place of a quiet one."""
        if len(self.cuts) < max(_FUNCTIONS // self._dim, _FEWEST):
            return True
        row = max(self.cuts, key=lambda row: self.cuts[row].quiet)
        return self.cuts[row].quiet > _QUIET and bool(self.cuts.pop(row))

    def _store(self, row: int, sample: Sample) -> None:
        room = _NUMBERS // (2 * self._dim * len(self.cuts))
        capacity = max(min(3 * self._dim + 20, room), _FEWEST)
        g, value = dense_rows(sample.slopes, [row])[0], sample.values[row]
        if row == sample.values.size - 1:
            value -= sample.error
        self.cuts[row].add(sample.x, value, g, sample.noise[row], capacity)
