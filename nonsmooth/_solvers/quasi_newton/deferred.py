"""Dense BFGS for sizes at which the matrix does not fit in a cache."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy.linalg.blas import dsyr2k

from ..._kernels.vectors import dot
from ...protocols import Vector
from .metric import DenseBFGS

_BATCH = 24


class DeferredBFGS(DenseBFGS):
    """The same matrix, rewritten once for a batch of steps rather than once for each."""

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self._left, self._right = np.empty((2, _BATCH, dim))
        self._pending = 0
        # The last two vectors that met the stored matrix, with their products.
        self._seen: deque[tuple[Vector, Vector]] = deque(maxlen=2)

    def apply(self, g: Vector) -> Vector:
        left, right = self._left[: self._pending], self._right[: self._pending]
        product: Vector = self._stored_times(g) + (right @ g) @ left + (left @ g) @ right
        return product

    def _stored_times(self, g: Vector) -> Vector:
        # The new subgradient is the old one plus y, which saves one of two passes a step.
        if len(self._seen) == 2 and np.array_equal(g - self._seen[0][0], self._seen[1][0]):
            product = self._seen[0][1] + self._seen[1][1]
        else:
            product = super().apply(g)
        self._seen.append((g, product))
        return product

    def update(self, s: Vector, y: Vector) -> None:
        rho, By = 1 / dot(s, y), self.apply(y)
        self._left[self._pending] = rho * s
        self._right[self._pending] = (1 + rho * dot(y, By)) / 2 * s - By
        self._pending += 1
        if self._pending == _BATCH:
            self._B = dsyr2k(1.0, self._left.T, self._right.T, 1.0, self._B, overwrite_c=True)
            self._seen.clear()
            self._pending = 0

    def reset(self, scale: float = 1.0) -> None:
        super().reset(scale)
        self._seen.clear()
        self._pending = 0
