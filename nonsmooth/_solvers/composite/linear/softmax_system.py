"""Newton's system for the multinomial loss without an L1 term.

Its Hessian costs a Gram matrix for each pair of classes, and a product with it only two passes
over the data. So conjugate gradients come first, until they have once cost more than a factor.
"""

from __future__ import annotations

import math

import numpy as np

from ...._composite.contract import BLAS_SPEEDUP, NewtonPoint
from ...._kernels.vectors import dot
from ....protocols import Vector
from ..newton_system import DENSE_CAP, cholesky, costs, newton_direction
from .problem import LinearProblem

# Conjugate gradients stop at this relative residual or count. Fewer than the last are no use.
_FORCING, _MOST, _FEWEST = 0.05, 1000, 20
# The cost of a product's calls, in multiplications.
_CALLS = 100_000


class SoftmaxSystem:
    def __init__(self, problem: LinearProblem) -> None:
        self._problem, sizes = problem, problem.sizes
        whole = math.inf
        if sizes.dim <= DENSE_CAP:
            whole = sizes.hessian_work() + sizes.dim**3 / (3 * BLAS_SPEEDUP)
        rank = sizes.n * sizes.K
        direct = min(whole, costs(problem.form, rank, rank).dual)
        # Dense rows go through BLAS, and sparse ones serve all classes with each load.
        entry = 1 + sizes.K / (BLAS_SPEEDUP / 2 if sizes.row_length > sizes.width else 4)
        self._affordable = direct / (2 * entry * sizes.entries + sizes.row_work + _CALLS)
        self._whole = whole == direct

    def direction(self, point: NewtonPoint, ridge: Vector, g: Vector) -> Vector:
        problem = self._problem
        if self._affordable >= _FEWEST:
            p, solved = self._iterate(point, ridge, -g)
            if solved or self._affordable > _MOST:
                return p
            self._affordable = 0
        if self._whole:
            return -cholesky(point.hessian(), ridge)(g)
        return newton_direction(problem.run, problem.form, point, 1.0, ridge, g)

    def _iterate(self, point: NewtonPoint, ridge: Vector, b: Vector) -> tuple[Vector, bool]:
        """Return the iterate of conjugate gradients, and whether it is near enough."""
        K = self._problem.sizes.K
        diagonal = (point.hessian_diagonal() + ridge).reshape(-1, K)
        level = ridge.reshape(-1, K).mean(axis=1, keepdims=True)

        def precondition(r: Vector) -> Vector:
            # The loss ignores a column's mean over the classes, so only the ridge resists that.
            mean = r.reshape(-1, K).mean(axis=1, keepdims=True)
            scaled = (r.reshape(-1, K) - mean) / diagonal
            scaled += mean / level - scaled.mean(axis=1, keepdims=True)
            flat: Vector = scaled.ravel()
            return flat

        p, residual, direction = np.zeros_like(b), b.copy(), precondition(b)
        size = first = dot(residual, direction)
        for _ in range(int(min(self._affordable, _MOST))):
            self._problem.run.spend(0)
            image = point.hessian_product(direction) + ridge * direction
            curvature = dot(direction, image)
            if not (curvature > 0 and size > 0):
                return p, not size
            p += size / curvature * direction
            residual -= size / curvature * image
            scaled = precondition(residual)
            size, before = dot(residual, scaled), size
            if size <= _FORCING**2 * first:
                return p, True
            direction = scaled + size / before * direction
        return p, False
