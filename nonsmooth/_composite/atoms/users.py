"""A user's atom in the composite form. What it does not supply comes from differences."""

from __future__ import annotations

import math
from typing import Protocol, cast

import numpy as np

from ..._kernels.vectors import dot
from ...protocols import Vector
from .base import Atom, Curvature, Cut, Diagonal, Operator, Scale
from .tangents import NOISE, Separable

# A difference of the proximal map is taken over this share of its argument.
_SPACING = 1e-7
# The sizes of the points at which the proximal map is probed for rows that act on each other.
_PROBED = (1e-6, 1e-2, 1.0, 1e2, 1e6)
# With this step, a proximal map only projects on the function's domain.
_NO_STEP = 1e-100


class Guarded(Protocol):
    """A user's functions, behind a guard that copies and checks what crosses it."""

    least: float

    def value(self, z: Vector) -> float: ...

    def prox(self, z: Vector, step: float) -> Vector: ...

    def derivatives(self, z: Vector) -> tuple[Vector, Vector]: ...


class _Domain:
    """The indicator of the set where an atom is finite."""

    least = 0.0

    def __init__(self, user: Guarded) -> None:
        self._user = user

    def value(self, z: Vector) -> float:
        return 0.0 if self._user.value(z) < math.inf else math.inf

    def prox(self, z: Vector, step: float) -> Vector:
        return self._user.prox(z, _NO_STEP)


class UsersLoss(Separable):
    def __init__(self, user: Guarded, factor: float) -> None:
        self._user, self._factor, self.least = user, factor, factor * user.least

    def _value(self, z: Vector) -> float:
        return self._factor * self._user.value(z)

    def _derivatives(self, z: Vector) -> tuple[float, Vector, Vector]:
        if not math.isfinite(value := self._value(z)):
            return math.nan, np.full(z.size, math.nan), np.full(z.size, math.nan)
        slopes, curvatures = self._user.derivatives(z)
        return value, self._factor * slopes, self._factor * curvatures

    def is_inside(self, z: Vector) -> bool:
        """Each row's domain is an interval."""
        margin = _SPACING * np.abs(z) + _NO_STEP
        return math.isfinite(self._value(z - margin) + self._value(z + margin))


class UsersProx(Atom):
    """At ``p = prox(w, step)``, ``(w - p) / step`` is a subgradient, which gives a cut."""

    def __init__(self, user: Guarded, factor: float, n: int) -> None:
        self._user, self._factor, self.least = user, factor, factor * user.least
        self.work = 20 * n + 50_000
        self.opaque = not self._acts_by_rows(n)

    def _acts_by_rows(self, n: int) -> bool:
        """The answer shapes only Newton's matrix, and never a bound."""
        rng = np.random.default_rng(0)
        for size in _PROBED:
            z, changed = size * rng.standard_normal(n), rng.permutation(n) < n // 2
            for step in (size, 1.0):
                moved = self.prox(z * (1 + changed * rng.random(n)), step) - self.prox(z, step)
                if moved[~changed].any():
                    return False
        return True

    def value(self, z: Vector) -> float:
        return self._factor * self._user.value(z)

    def prox(self, z: Vector, step: float) -> Vector:
        return self._user.prox(z, self._factor * step)

    def domain(self, n: int) -> UsersProx:
        return UsersProx(cast(Guarded, _Domain(self._user)), 1.0, n)

    def scale(self, z: Vector) -> Scale:
        """Find the step that moves a point by a tenth of its size. No step does so for a set."""
        probe = z if z.any() else np.random.default_rng(0).standard_normal(z.size)
        origin, step = self.prox(z, 1e100), 1.0
        reach = float(np.linalg.norm(probe) + np.linalg.norm(origin)) / 10
        for _ in range(30):
            moved = float(np.linalg.norm(probe - self.prox(probe, step)))
            if reach / 10 < moved < 3 * reach:
                further = float(np.linalg.norm(probe - self.prox(probe, step / 2)))
                slope = moved / step if further < 0.9 * moved else 0.0
                distance = float(np.linalg.norm(z - origin))
                return Scale(np.full(z.size, slope / math.sqrt(z.size)), slope * distance)
            step *= min(reach / moved, 1e3) if moved else 1e3
        return Scale(np.zeros(z.size), 0.0)

    def smoothed(self, z: Vector, centre: Cut | None, sigma: Vector) -> Cut:
        size = float(sigma[0])
        cut = ProxCut(self, z if centre is None else z + centre.slopes / size, size)
        moved = cut.slopes if centre is None else cut.slopes - centre.slopes
        cut.change = dot(moved, moved) / size
        return cut

    def corrected(self, cut: Cut, dz: Vector, slopes: Vector) -> Cut:
        assert isinstance(cut, ProxCut)
        return ProxCut(self, cut.w + dz, cut.sigma)


class ProxCut(Cut):
    anchor: Vector

    def __init__(self, atom: UsersProx, w: Vector, sigma: float) -> None:
        self.w, self.sigma, p = w, sigma, atom.prox(w, 1 / sigma)
        value = atom.value(p)
        # A projection may end a rounding error outside its set. Then the cut proves nothing.
        super().__init__(sigma * (w - p), value if value < math.inf else -math.inf, p)
        self.curvature = lambda: _curvature(atom, w, p, sigma)

    def widths(self) -> Vector:
        noise: Vector = NOISE * self.sigma * np.abs(self.w) * (self.slopes != 0)
        return np.abs(self.slopes) + noise


def _curvature(atom: UsersProx, w: Vector, p: Vector, sigma: float) -> Curvature:
    sizes = np.abs(w) + np.abs(p)
    spacing = _SPACING * (float(sizes.max()) or 1.0)
    if not atom.opaque:
        ahead = w + np.where(sizes > 0, _SPACING * sizes, _SPACING * spacing)
        shares = 1 - (atom.prox(ahead, 1 / sigma) - p) / (ahead - w)
        return Diagonal(sigma * np.where(shares > _SPACING, np.minimum(shares, 1.0), 0.0))

    def apply(dz: Vector) -> Vector:
        length = spacing / (float(np.abs(dz).max()) or 1.0)
        moved = dz - (atom.prox(w + length * dz, 1 / sigma) - p) / length
        return moved + _SPACING * dz  # That covers the differences' error.

    def diagonal() -> Vector:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], w.size)
        return np.full(w.size, max(dot(signs, apply(signs)) / w.size, _SPACING))

    return Operator(apply, diagonal, factor=sigma)
