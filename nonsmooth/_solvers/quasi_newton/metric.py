"""Estimates B of the inverse Hessian: dense BFGS, limited-memory BFGS and the identity.

The updates are those of Nocedal and Wright, Numerical Optimization, chapters 6 and 7.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2

from ..._kernels.vectors import dot
from ...protocols import Vector
from .stack import Stack

# The largest dense B: 800 MB.
DENSE_LIMIT = 10_000


class Metric(Protocol):
    """A positive definite matrix that learns from steps."""

    def apply(self, g: Vector) -> Vector:
        """Return ``B @ g`` as a new array."""

    def update(self, s: Vector, y: Vector) -> None:
        """Make ``B @ y == s``, given ``s @ y > 0``."""

    def reset(self, scale: float = 1.0) -> None:
        """Forget all steps: ``B = scale * I``."""


class Identity:
    """B = I, for subgradient descent."""

    def apply(self, g: Vector) -> Vector:
        return g.copy()

    def update(self, s: Vector, y: Vector) -> None:
        pass

    def reset(self, scale: float = 1.0) -> None:
        pass


class Ridge(Identity):
    """The inverse Hessian of an L2 term."""

    def __init__(self, l2: Vector) -> None:
        self._inverse = 1 / l2

    def apply(self, g: Vector) -> Vector:
        return g * self._inverse


class DenseBFGS:
    """The full matrix, of which only the upper triangle is kept."""

    def __init__(self, dim: int) -> None:
        self._B = np.eye(dim, order="F")

    def apply(self, g: Vector) -> Vector:
        product: Vector = dsymv(1.0, self._B, g)
        return product

    def update(self, s: Vector, y: Vector) -> None:
        rho, By = 1 / dot(s, y), self.apply(y)
        half = (1 + rho * dot(y, By)) / 2 * s - By
        self._B = dsyr2(rho, s, half, a=self._B, overwrite_a=True)

    def reset(self, scale: float = 1.0) -> None:
        self._B[:] = 0
        np.fill_diagonal(self._B, scale)


class LimitedBFGS:
    """The last ``memory`` steps, in the compact form of Byrd, Nocedal and Schnabel (1994).

    Unlike the two-loop recursion it reads the steps in whole passes, which run on threads.
    With ``rescale``, B0 is ``s @ y / y @ y`` of the newest step; otherwise it stays fixed.
    ``bold`` makes it the larger ``s @ s / s @ y``, which saves a quarter of the iterations where an
    exact search sees to the length of the steps.
    """

    def __init__(self, dim: int, memory: int, *, rescale: bool = True, bold: bool = False) -> None:
        self._memory, self._rescale, self._bold = memory, rescale, bold
        self._pairs = Stack(dim, 2 * memory)  # Rows 2i and 2i + 1 are one step's s and y.
        self.reset()

    def reset(self, scale: float = 1.0) -> None:
        self._gamma = scale
        self._rows = np.empty(0, dtype=np.intp)  # The rows of s, oldest first.
        self._YY = self._R_inverse = np.empty((0, 0))

    def apply(self, g: Vector) -> Vector:
        rows, gamma = self._rows, self._gamma
        if not rows.size:
            return gamma * g
        products = self._pairs.products(g, 2 * rows.size)
        u = self._R_inverse @ products[rows]
        weights = np.empty_like(products)
        inner = u / self._R_inverse.diagonal() + gamma * (self._YY @ u - products[rows + 1])
        weights[rows] = inner @ self._R_inverse
        weights[rows + 1] = -gamma * u
        return self._pairs.combine(weights, gamma, g)

    def update(self, s: Vector, y: Vector) -> None:
        dropped = int(self._rows.size == self._memory)
        row = self._rows[0] if dropped else 2 * self._rows.size
        self._rows = rows = np.append(self._rows[dropped:], row)
        # Scaling both leaves the update as it is, and keeps R's diagonal at 1.
        scale = 1 / math.sqrt(dot(s, y))
        self._pairs.store(row, s, scale)
        self._pairs.store(row + 1, y, scale)
        products = self._pairs.row_products(row + 1, 2 * rows.size)
        sy, yy = products[rows], products[rows + 1]
        if not (sy[-1] > 0 and np.isfinite(products).all()):  # Lost to rounding.
            self.reset(self._gamma)
            return
        # R is the upper triangle of S.T @ Y, so its inverse loses and gains a step as R does.
        inverse, YY = np.zeros((2, rows.size, rows.size))
        inverse[:-1, :-1] = self._R_inverse[dropped:, dropped:]
        inverse[:, -1] = np.append(-inverse[:-1, :-1] @ sy[:-1], 1.0) / sy[-1]
        YY[:-1, :-1] = self._YY[dropped:, dropped:]
        YY[:, -1] = YY[-1] = yy
        self._R_inverse, self._YY = inverse, YY
        if self._rescale:
            self._gamma = dot(s, s) * scale**2 if self._bold else sy[-1] / yy[-1]
