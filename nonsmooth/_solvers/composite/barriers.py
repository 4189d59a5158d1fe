"""Each kind of atom's share of an interior point: its duals, and its part of Newton's system.

An atom within a level is weighted by the level's multiplier ``lam``. Its conditions are then those
of its perspective, and `Barrier.pull` and `Barrier.predicted` say how it and lam act on each other.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from ..._composite.atoms.base import Atom, Curvature, Cut, Diagonal
from ..._composite.atoms.grouped import Largest, Norms
from ..._composite.atoms.kinks import Kinks
from ..._kernels.cones import Cones
from ..._kernels.groups import add_multiples, group_dots
from ..._kernels.legs import Legs
from ..._kernels.vectors import dot
from ...protocols import Vector
from .snapping import Mask

# A step that aims at 0 halves the distance to a kink that is only just active, and leaves that to
# one that is not.
_SHRINKS = 0.4
# The inverses of the longest primal and dual steps, and the coefficients of the primal step, the
# dual step and their product in the sum of complementary products.
Limits = tuple[float, float, float, float, float]


class Barrier(ABC):
    """
    Attributes
    ----------
    count
        The number of complementary products.
    slopes, curvature
        The duals, and their derivative in z.
    """

    count = 0
    slopes: Vector
    curvature: Curvature
    _lam: float

    @abstractmethod
    def centre(self, z: Vector, lam: float, mu: float, room: Vector) -> None: ...

    @abstractmethod
    def linearize(self, z: Vector, lam: float, yielding: float) -> float:
        """Return the sum of the products. See `Legs.linearize` for ``yielding``."""

    @abstractmethod
    def shift(self, mu: float, second: float) -> Vector | None:
        """Return the step of the slopes at a fixed z and lam. See `Legs.shift`."""

    @abstractmethod
    def complete(self, dz: Vector, du: Vector, d_lam: float) -> Limits: ...

    @abstractmethod
    def move(self, primal: float, dual: float) -> None: ...

    @abstractmethod
    def cut(self) -> Cut:
        """Return the atom's cut at the present duals, for a weight of 1."""

    def active(self) -> Mask | None:
        """Return the rows that the last direction, if it aimed at 0, takes to their kinks."""
        return None

    @abstractmethod
    def pull(self) -> tuple[Vector, float]:
        """Return the value's derivatives in z and in ``-lam``. The first is the slopes' too."""

    @abstractmethod
    def predicted(self) -> float:
        """Return the value after the last `shift`, at a fixed z and lam."""


class _KinkBarrier(Barrier):
    def __init__(self, atom: Kinks, sizes: Vector) -> None:
        self._atom, self._sizes = atom, sizes
        self.legs = Legs(atom.low, atom.high, atom.give)
        self.slopes, self.curvature = self.legs.u, Diagonal(self.legs.stiffness)

    def centre(self, z: Vector, lam: float, mu: float, room: Vector) -> None:
        self.legs.centre(z, lam, mu, room)
        self.count = self.legs.count

    def linearize(self, z: Vector, lam: float, yielding: float) -> float:
        self._lam = lam
        return self.legs.linearize(z, lam, self._sizes, yielding)

    def shift(self, mu: float, second: float) -> Vector:
        self._shift = self.legs.shift(mu, second)
        return self._shift

    def complete(self, dz: Vector, du: Vector, d_lam: float) -> Limits:
        self._du = du
        return self.legs.complete(du, d_lam)

    def move(self, primal: float, dual: float) -> None:
        self.legs.move(self._du, primal, dual)

    def cut(self) -> Cut:
        return self._atom.cut(self.slopes / self._lam)

    def active(self) -> Mask | None:
        legs, atom = self.legs, self._atom
        if atom.curved:
            return None
        shrinks = legs.d_under + legs.d_over <= -_SHRINKS * (legs.under + legs.over)
        active: Mask = shrinks & (atom.low < atom.high)
        return active

    def pull(self) -> tuple[Vector, float]:
        """The first is a weighted mean of the limits and the dual, and the second its variance."""
        legs, atom, lam = self.legs, self._atom, self._lam
        self._ends = [np.where(np.isfinite(end), end, 0.0) for end in (atom.low, atom.high)]
        points = [*self._ends, legs.u / lam]
        weights = [
            legs.under / np.where(legs.above > 0, legs.above, 1.0),
            legs.over / np.where(legs.below > 0, legs.below, 1.0),
            atom.give / lam,
        ]
        self._moment = weights[0] * points[0] + weights[1] * points[1] + weights[2] * points[2]
        mean = np.where(atom.low < atom.high, self._moment * legs.stiffness, atom.low)
        return mean, sum(dot(w, (p - mean) ** 2) for w, p in zip(weights, points, strict=True))

    def predicted(self) -> float:
        legs, (low, high), unit = self.legs, self._ends, self.legs.u / self._lam
        value = dot(high, legs.over + legs.d_over) - dot(low, legs.under + legs.d_under)
        return value + dot(self._atom.give * unit, unit) / 2 + dot(self._moment, self._shift)


class _LargestBarrier(Barrier):
    """The least of ``total * t + weight * sum(max(z - t, 0))``, with t eliminated from the step."""

    def __init__(self, atom: Largest, sizes: Vector) -> None:
        self._atom = atom
        caps = atom.spread(np.where(atom.counts > 1, atom.weights, math.inf))
        self._rows = _KinkBarrier(Kinks(np.zeros(caps.size), caps), sizes)
        self.slopes, self._lean = self._rows.slopes, np.zeros(atom.counts.size)

    def centre(self, z: Vector, lam: float, mu: float, room: Vector) -> None:
        atom = self._atom
        m, k, unit = atom.sizes, atom.counts, mu / (lam * atom.weights)
        highest = np.maximum.reduceat(z, atom.starts[:-1]) + m * unit
        self._t = np.where(k > 1, atom.sums(z) / m + unit * (m / k - m / (m - k)), highest)
        self._rows.centre(z - atom.spread(self._t), lam, mu, np.zeros(z.size))
        self.count = self._rows.count

    def linearize(self, z: Vector, lam: float, yielding: float) -> float:
        self._lam, atom, stiffness = lam, self._atom, self._rows.legs.stiffness
        products = self._rows.linearize(z - atom.spread(self._t), lam, yielding)
        self._stiffness = atom.sums(stiffness)
        self._lacking = lam * atom.totals - atom.sums(self.slopes)
        self.curvature = Diagonal(stiffness, stiffness, -1 / self._stiffness)
        return products

    def shift(self, mu: float, second: float) -> Vector:
        shift = self._rows.shift(mu, second).copy()
        self._drift = (self._atom.sums(shift) - self._lacking) / self._stiffness
        add_multiples(-self._drift, self._rows.legs.stiffness, self._atom.starts, shift)
        return shift

    def complete(self, dz: Vector, du: Vector, d_lam: float) -> Limits:
        mean = group_dots(self._rows.legs.stiffness, dz, self._atom.starts) / self._stiffness
        self._dt = mean + self._drift + self._lean * d_lam
        return self._rows.complete(dz, du, d_lam)

    def move(self, primal: float, dual: float) -> None:
        self._t += primal * self._dt
        self._rows.move(primal, dual)

    def cut(self) -> Cut:
        return self._atom.cut(self.slopes / self._lam)

    def pull(self) -> tuple[Vector, float]:
        (pull, variance), atom = self._rows.pull(), self._atom
        self._lean = (atom.sums(pull) - atom.totals) / self._stiffness
        add_multiples(-self._lean, self._rows.legs.stiffness, atom.starts, pull)
        return pull, variance + dot(self._lean**2, self._stiffness)

    def predicted(self) -> float:
        value = self._rows.predicted() + dot(self._atom.totals, self._t)
        return value - dot(self._lean * self._stiffness, self._drift)


class _NormBarrier(Barrier):
    def __init__(self, atom: Norms) -> None:
        self._atom, self._cones = atom, Cones(atom.starts, atom.weights)
        cones, self.count = self._cones, self._cones.count
        self.slopes, self.curvature = cones.u, Diagonal(cones.stiffness, cones.w, cones.bend)
        self._step = cones.u, cones.u, 0.0

    def centre(self, z: Vector, lam: float, mu: float, room: Vector) -> None:
        self._cones.centre(z, lam, mu)

    def linearize(self, z: Vector, lam: float, yielding: float) -> float:
        self._lam, self._z = lam, z
        return self._cones.linearize(z, lam)

    def shift(self, mu: float, second: float) -> Vector:
        return self._cones.shift(mu, second, *self._step)

    def complete(self, dz: Vector, du: Vector, d_lam: float) -> Limits:
        self._step = dz, du, d_lam
        return self._cones.complete(dz, du, d_lam)

    def move(self, primal: float, dual: float) -> None:
        self._cones.move(self._step[1], primal, dual)

    def cut(self) -> Cut:
        return self._atom.cut(self.slopes / self._lam)

    def active(self) -> Mask:
        atom, z = self._atom, self._z
        return np.repeat(
            atom.norms(z + self._step[0]) <= (1 - _SHRINKS) * atom.norms(z), atom.sizes
        )

    def pull(self) -> tuple[Vector, float]:
        atom, cones = self._atom, self._cones
        shares = atom.weights / (2 * cones.w0**2 - 1)
        self._pull = cones.w * atom.spread(2 * cones.w0 * shares)
        return self._pull, dot(shares, atom.weights * cones.eta**2)

    def predicted(self) -> float:
        cones = self._cones
        return dot(self._atom.weights, cones.t + cones.top) - dot(self._pull, cones.rest)


class SmoothBarrier(Barrier):
    """A smooth atom needs no duals of its own: its slopes are its gradient."""

    def __init__(self, atom: Atom) -> None:
        self.atom = atom

    def centre(self, z: Vector, lam: float, mu: float, room: Vector) -> None:
        """There is nothing to start."""

    def linearize(self, z: Vector, lam: float, yielding: float) -> float:
        self._lam, self._z, self._cut = lam, z, self.atom.smoothed(z, None, z)
        self.slopes, self.curvature = lam * self._cut.slopes, self._cut.curvature().scaled(lam)
        return 0.0

    def shift(self, mu: float, second: float) -> None:
        return None

    def complete(self, dz: Vector, du: Vector, d_lam: float) -> Limits:
        self._dz = dz
        return 0.0, 0.0, 0.0, 0.0, 0.0

    def bend(self) -> float:
        """Return the second derivative along the last direction."""
        return dot(self._dz, self.curvature.product(self._dz, None))

    def rise(self, step: float) -> float:
        """Return how far the atom lies above its tangent after this step."""
        z = self._z + step * self._dz
        return self._lam * (self.atom.value(z) - self._cut.at(z))

    def move(self, primal: float, dual: float) -> None:
        """There is nothing to move."""

    def cut(self) -> Cut:
        return self._cut

    def pull(self) -> tuple[Vector, float]:
        return self._cut.slopes, 0.0

    def predicted(self) -> float:
        return self._cut.at(self._z)


def has_barrier(atom: Atom) -> bool:
    return atom.smooth or isinstance(atom, (Kinks, Largest, Norms))


def barrier_of(atom: Atom, sizes: Vector) -> Barrier:
    """``sizes`` are those of its slopes."""
    if isinstance(atom, Kinks):
        return _KinkBarrier(atom, sizes)
    if isinstance(atom, Largest):
        return _LargestBarrier(atom, sizes)
    return _NormBarrier(atom) if isinstance(atom, Norms) else SmoothBarrier(atom)
