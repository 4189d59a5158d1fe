"""Estimates ``H = L @ L.T`` of the inverse Hessian of the Lagrangian, kept as the factor L.

The product form of BFGS is that of Brodlie, Gourlay and Greenstadt (1973). It stays positive
definite where kinks drive the condition of H beyond what float64 can hold.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.blas import dger

from ...protocols import Vector

# Powell's damping.
_DAMPING = 0.2


class Metric:
    """``L = diag(units)``, which learns nothing.

    Attributes
    ----------
    basis, roots
        With them, ``L = diag(units) @ (I + basis @ diag(roots - 1) @ basis.T)``.
    """

    def __init__(self, units: Vector) -> None:
        self.reset(units)

    def reset(self, units: Vector) -> None:
        self.units = units
        self.basis, self.roots = np.zeros((units.size, 0)), np.zeros(0)

    def whiten(self, rows: Any) -> Vector:
        """Return ``rows @ L``."""
        scaled: Vector = (rows.toarray() if sp.issparse(rows) else rows) * self.units
        if self.roots.size:
            scaled += (scaled @ self.basis * (self.roots - 1)) @ self.basis.T
        return scaled

    def step(self, z: Vector) -> Vector:
        """Return ``L @ z``."""
        d: Vector = self.units * (z + self.basis @ ((self.roots - 1) * (z @ self.basis)))
        return d

    def coordinates(self, d: Vector) -> Vector:
        """Return the z whose `step` is d."""
        z: Vector = d / self.units
        return z + self.basis @ ((1 / self.roots - 1) * (z @ self.basis))

    def scale(self, factor: float) -> None:
        """Multiply H by ``factor``."""
        self.units = math.sqrt(factor) * self.units

    def update(self, z: Vector, w: Vector) -> None:
        """Learn that the whitened slope changes by w over the `step` z, with ``z @ w > 0``."""


class DenseMetric(Metric):
    def reset(self, units: Vector) -> None:
        super().reset(units)
        self.L = np.diag(units)

    def whiten(self, rows: Any) -> Vector:
        product: Vector = rows @ self.L
        return product

    def step(self, z: Vector) -> Vector:
        return self.L @ z

    def scale(self, factor: float) -> None:
        self.L *= math.sqrt(factor)

    def update(self, z: Vector, w: Vector) -> None:
        self.L = _updated(self.L, z, w)


class LimitedMetric(Metric):
    """The last ``memory`` steps, as a dense metric on the space that they and their slopes span."""

    def __init__(self, units: Vector, memory: int) -> None:
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=memory)
        super().__init__(units)

    def reset(self, units: Vector) -> None:
        super().reset(units)
        self._pairs.clear()

    def scale(self, factor: float) -> None:
        super().scale(factor)
        self._pairs = deque(((s, y / factor) for s, y in self._pairs), self._pairs.maxlen)

    def update(self, z: Vector, w: Vector) -> None:
        s, y = self.step(z), self.coordinates(self.units * w) / self.units
        self._pairs.append((s, y))
        self.units = self.units * math.sqrt((s @ y) / np.sum((self.units * y) ** 2))
        vectors = [v for s, y in self._pairs for v in (s / self.units, y * self.units)]
        Q, R = scipy.linalg.qr(np.array(vectors).T, mode="economic", check_finite=False)
        L = np.eye(len(R))
        for s, y in zip(R.T[::2], R.T[1::2], strict=True):
            z = np.linalg.solve(L, s)
            L = _updated(L, z, damped(z, y @ L, 1e-12))
        turn, self.roots, _ = np.linalg.svd(L)
        self.basis, self.roots = Q @ turn, np.maximum(self.roots, 1e-8)


def damped(z: Vector, w: Vector, least: float = _DAMPING) -> Vector:
    """Change w so that the curvature along z falls to no less than this share of what it was."""
    expected, found = float(z @ z), float(z @ w)
    if found >= least * expected:
        return w
    share = (1 - least) * expected / (expected - found)
    return share * w + (1 - share) * z


def _updated(L: Vector, z: Vector, w: Vector) -> Vector:
    """Overwrite L for the step ``L @ z``, over which ``slope @ L`` changes by w."""
    curvature = float(z @ w)
    if not curvature > 1e-15 * float(np.abs(z) @ np.abs(w)):  # Lost to rounding.
        return L
    change = z / (math.sqrt(curvature) * math.sqrt(z @ z)) - w / curvature
    updated: Vector = dger(1.0, change, L @ z, a=L.T, overwrite_a=True).T
    return updated
