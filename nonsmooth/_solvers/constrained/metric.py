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
DAMPING = 0.2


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
        self.units, self.steps = units, 0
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

    def update(self, z: Vector, y: Vector, least: float = DAMPING) -> None:
        """Learn that the slope changes by y over the `step` z.

        The curvature along the step falls to no less than the share ``least`` of what it was.
        """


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

    def update(self, z: Vector, y: Vector, least: float = DAMPING) -> None:
        self.L = _updated(self.L, z, y @ self.L, least)
        self.steps += 1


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

    def update(self, z: Vector, y: Vector, least: float = DAMPING) -> None:
        w = _damped(z, self.whiten(y[None])[0], least)
        s, y = self.step(z), self.coordinates(self.units * w) / self.units
        self._pairs.append((s, y))
        self.units = self.units * math.sqrt((s @ y) / np.sum((self.units * y) ** 2))
        vectors = [v for s, y in self._pairs for v in (s / self.units, y * self.units)]
        Q, R = scipy.linalg.qr(np.array(vectors).T, mode="economic", check_finite=False)
        L = np.eye(len(R))
        for s, y in zip(R.T[::2], R.T[1::2], strict=True):
            L = _updated(L, np.linalg.solve(L, s), y @ L, DAMPING)
        turn, self.roots, _ = np.linalg.svd(L)
        self.basis, self.roots = Q @ turn, np.maximum(self.roots, 1e-8)
        self.steps += 1


def _damped(z: Vector, w: Vector, least: float) -> Vector:
    expected, found = float(z @ z), float(z @ w)
    if found >= least * expected:
        return w
    share = (1 - least) * expected / (expected - found)
    return share * w + (1 - share) * z


def _updated(L: Vector, z: Vector, w: Vector, least: float) -> Vector:
    """Overwrite L for the step ``L @ z``, over which the slope changes by y, with ``w = y @ L``."""
    w = _damped(z, w, least)
    curvature = max(float(z @ w), least * float(z @ z))  # Rounding may have undone that.
    change = z / (math.sqrt(curvature) * math.sqrt(z @ z)) - w / curvature
    updated: Vector = dger(1.0, change, L @ z, a=L.T, overwrite_a=True).T
    return updated
