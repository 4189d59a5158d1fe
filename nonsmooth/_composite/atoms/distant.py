"""An atom seen from so far away that only its slopes at infinity are left."""

from __future__ import annotations

import math

import numpy as np

from ...protocols import Vector
from .base import Atom, Cut, Scale

_FAR = 1e30
# A point is in the atom's domain if it is within this share of its length of a point that is.
_NEAR = 1e-12


class Distant(Atom):
    """``atom(t * z) / t`` for a huge t. It stands in for a recession function that is not known."""

    def __init__(self, atom: Atom) -> None:
        self._atom, self.opaque, self.work = atom, atom.opaque, atom.work
        self.gram_work = atom.gram_work

    def value(self, z: Vector) -> float:
        far = _FAR * z
        if (value := self._atom.value(far)) == math.inf:
            cut = self._atom.smoothed(far, None, np.ones(1))
            if np.abs(cut.slopes).max() <= _NEAR * np.abs(far).max() or not z.any():
                value = cut.height
        return value / _FAR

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
