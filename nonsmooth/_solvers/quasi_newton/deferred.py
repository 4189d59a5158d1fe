"""Dense BFGS for sizes at which the matrix does not fit in a cache."""

from __future__ import annotations

import math
from collections import deque
from itertools import pairwise

import numpy as np

from ..._core.threads import parallel_map
from ..._kernels.symmetric import add_symmetrized
from ..._kernels.vectors import dot
from ...protocols import Vector
from .metric import DenseBFGS

_BATCH = 24
# The matrix is rewritten in strips of equal area, about one for so many rows.
_STRIP = 250
# A maximum of simple pieces has sparse subgradients. Reading a row of the matrix is slow, so that
# pays only if one in so many entries is not 0.
_SPARSE = 50


class DeferredBFGS(DenseBFGS):
    """The same matrix, rewritten once for a batch of steps rather than once for each."""

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self._left, self._right = np.empty((2, _BATCH, dim))
        count = max(dim // _STRIP, 1)
        self._strips = [*pairwise(round(dim * math.sqrt(k / count)) for k in range(count + 1))]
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
        elif (used := np.flatnonzero(g != 0)).size * _SPARSE < g.size:
            B, entries = self._B, g[used]  # Below its diagonal are zeros.
            product = B[:, used] @ entries + entries @ B[used]
            product[used] -= B[used, used] * entries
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
            arrays = self._B.T, self._left, self._right
            parallel_map(lambda strip: add_symmetrized(*arrays, *strip), self._strips)
            self._seen.clear()
            self._pending = 0

    def reset(self, scale: float = 1.0) -> None:
        super().reset(scale)
        self._seen.clear()
        self._pending = 0
