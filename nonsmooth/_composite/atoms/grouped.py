"""Functions of groups of consecutive rows: Euclidean norms, and sums of the largest entries."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._kernels.groups import add_multiples, capped_simplex, group_dots
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..rows import Indices
from .base import Cut, Diagonal, Projecting, Scale


class _Grouped(Projecting):
    starts: Indices

    def __init__(self, starts: Indices, weights: Vector) -> None:
        self.starts, self.weights, self.sizes = starts, weights, np.diff(starts)
        self.key = type(self)

    def sums(self, values: Vector) -> Vector:
        return np.add.reduceat(values, self.starts[:-1])

    def spread(self, values: Vector) -> Vector:
        """Give each row its group's value."""
        return np.repeat(values, self.sizes)

    def penalty(self, slopes: Vector, room: Vector) -> Vector:
        ratios = group_dots(slopes, slopes, self.starts) / group_dots(room, room, self.starts)
        return self.spread(np.sqrt(ratios))

    def recession(self) -> _Grouped:
        return self


def _joined_starts(atoms: Sequence[_Grouped]) -> Indices:
    return np.cumsum(np.concatenate([[0], *(atom.sizes for atom in atoms)]), dtype=np.intp)


class Norms(_Grouped):
    """The sum of the groups' Euclidean norms, with positive weights."""

    least, is_norm = 0.0, True

    @classmethod
    def joined(cls, atoms: Sequence[Norms]) -> Norms:
        return cls(_joined_starts(atoms), np.concatenate([atom.weights for atom in atoms]))

    def norms(self, z: Vector) -> Vector:
        return np.sqrt(group_dots(z, z, self.starts))

    def value(self, z: Vector) -> float:
        return dot(self.weights, self.norms(z))

    def gauge(self, slopes: Vector) -> float:
        return float((self.norms(slopes) / self.weights).max())

    def scale(self, z: Vector) -> Scale:
        return Scale(self.spread(self.weights / np.sqrt(self.sizes)), self.value(z))

    def steepness(self, z: Vector, cut: Cut) -> Vector:
        return self.spread(self.weights / np.sqrt(self.sizes))

    def cut(self, slopes: Vector) -> Cut:
        shares = self.weights / np.maximum(self.norms(slopes), self.weights)
        return Cut(slopes * self.spread(shares), 0.0)

    def _project(self, w: Vector, sigma: Vector) -> Cut:
        def curvature() -> Diagonal:
            norms = np.maximum(self.norms(w), self.weights)
            stiffness = sigma[self.starts[:-1]] * self.weights / norms
            bends = -stiffness * (norms > self.weights)
            return Diagonal(self.spread(stiffness), w / self.spread(norms), bends)

        cut = self.cut(w)
        cut.curvature = curvature
        return cut


class Largest(_Grouped):
    """The weighted sum of the ``counts`` largest entries of each group, at least 1 and not all.

    Its slopes lie between 0 and the group's weight, and add up to ``totals``.
    """

    def __init__(
        self, starts: Indices, weights: Vector, counts: Vector, least: float = -math.inf
    ) -> None:
        super().__init__(starts, weights)
        self.counts, self.totals, self.least = counts, weights * counts, least

    @classmethod
    def joined(cls, atoms: Sequence[Largest]) -> Largest:
        weights = np.concatenate([atom.weights for atom in atoms])
        counts = np.concatenate([atom.counts for atom in atoms])
        return cls(_joined_starts(atoms), weights, counts, sum(atom.least for atom in atoms))

    def value(self, z: Vector) -> float:
        values = np.maximum.reduceat(z, self.starts[:-1])
        for g in np.flatnonzero(self.counts > 1):
            group, whole = z[self.starts[g] : self.starts[g + 1]], int(self.counts[g])
            top = np.partition(group, -whole - 1)[-whole - 1 :]
            values[g] = top[1:].sum() + (self.counts[g] - whole) * top[0]
        return dot(self.weights, values)

    def scale(self, z: Vector) -> Scale:
        slopes = self.spread(self.totals / self.sizes)
        return Scale(slopes, dot(slopes, np.abs(z)))

    def cut(self, slopes: Vector) -> Cut:
        """The slopes with room to move make up the totals, so that zeros stay zeros."""
        caps = self.spread(self.weights)
        for _ in range(3):
            u = np.minimum(np.maximum(slopes, 0.0), caps)
            lacking = self.totals - self.sums(u)
            if (np.abs(lacking) <= 2e-15 * self.totals).all():
                return Cut(u, 0.0)
            room = np.minimum(u, caps - u)
            slopes, rooms = u.copy(), self.sums(room)
            if (np.abs(lacking) <= rooms + 2e-15 * self.totals).all():
                add_multiples(lacking / np.where(rooms > 0, rooms, 1.0), room, self.starts, slopes)
            else:
                slopes = capped_simplex(u, self.starts, self.weights, self.totals)
        return Cut(capped_simplex(u, self.starts, self.weights, self.totals), 0.0)

    def _project(self, w: Vector, sigma: Vector) -> Cut:
        u = capped_simplex(w, self.starts, self.weights, self.totals)

        def curvature() -> Diagonal:
            free = ((u > 0) & (u < self.spread(self.weights))).astype(float)
            bends = -sigma[self.starts[:-1]] / np.maximum(self.sums(free), 1.0)
            return Diagonal(sigma * free, free, bends)

        cut = self.cut(u)
        cut.curvature = curvature
        return cut
