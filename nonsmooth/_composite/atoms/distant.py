"""An atom seen from so far away that only its slopes at infinity are left."""

from __future__ import annotations

import math

import numpy as np

from ...protocols import Vector
from .base import Atom, Cut, Scale

_FAR = 1e30


class Distant(Atom):
    """``atom(t * z) / t`` for a huge t. It stands in for a recession function that is not known."""

    def __init__(self, atom: Atom) -> None:
        self._atom, self.opaque, self.work = atom, atom.opaque, atom.work
        self.gram_work, self.least = atom.gram_work, 0.0 if atom.least > -math.inf else -math.inf

    def value(self, z: Vector) -> float:
        """Outside the domain, it is that of the nearest point within."""
        value = self._atom.value(_FAR * z)
        return (value if value < math.inf else self._nearest(z).height) / _FAR

    def beyond(self, z: Vector) -> Vector:
        """Return how far each row is from the domain."""
        if self._atom.value(_FAR * z) < math.inf:
            return np.zeros(z.size)
        return np.abs(self._nearest(z).slopes) / _FAR

    def _nearest(self, z: Vector) -> Cut:
        return self._atom.smoothed(_FAR * z, None, np.ones(1))

    def scale(self, z: Vector) -> Scale:
        return Scale(self._atom.scale(z).slopes, 0.0)

    def penalty(self, slopes: Vector, room: Vector) -> Vector:
        return self._atom.penalty(slopes, room)

    def smoothed(self, z: Vector, centre: Cut | None, sigma: Vector) -> Cut:
        inner = centre.inner if isinstance(centre, _DistantCut) else None
        return _DistantCut(self._atom.smoothed(_FAR * z, inner, sigma / _FAR))

    def corrected(self, cut: Cut, dz: Vector, slopes: Vector) -> Cut:
        assert isinstance(cut, _DistantCut)
        return _DistantCut(self._atom.corrected(cut.inner, _FAR * dz, slopes))


class _DistantCut(Cut):
    def __init__(self, inner: Cut) -> None:
        anchor = None if inner.anchor is None else inner.anchor / _FAR
        super().__init__(inner.slopes, inner.height / _FAR, anchor)
        self.inner, self.change = inner, inner.change / _FAR
        self.curvature = lambda: inner.curvature().scaled(_FAR)

    def widths(self) -> Vector:
        return self.inner.widths()
