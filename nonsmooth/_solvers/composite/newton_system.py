"""Solving ``(diag(ridge) + sigma * Hessian) p = -g`` in the cheapest of three ways.

They are Cholesky, Woodbury's formula in the curved rows, and conjugate gradients, as in Li, Sun and
Toh (SIAM Journal on Optimization 28, 2018).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._composite.contract import BLAS_SPEEDUP, DualForm, NewtonPoint, Sizes
from ..._core.run import Run
from ..._core.threads import parallel_map
from ..._kernels.cholesky import factor_in_place, solve_factored
from ..._kernels.vectors import dot
from ...protocols import Vector

# The largest dense Newton matrix: 128 MB.
DENSE_CAP = 4096
# Conjugate gradients stop at this relative residual or count, and typically take so many.
_CG_TOL = 0.02
_CG_MOST = 1000
_CG_TYPICAL = 200
# A diagonal is raised by this share, and by more if need be, so that rounding cannot make a
# semidefinite matrix indefinite.
_JITTER = 1e-14

Operator = Callable[[Vector], Vector]


class Costs(NamedTuple):
    """Multiplications for a solve in the coordinates, in the curved rows, or by iteration."""

    primal: float
    dual: float
    iterative: float


def costs(form: DualForm, rank: float, stale: float) -> Costs:
    sizes: Sizes = form.sizes
    dim, cells = sizes.dim, rank * min(sizes.K, 2)
    hessian = sizes.gram_work(min(rank, stale))
    if sizes.K > 1:  # The more classes a row has in play, the more pairs each factor touches.
        hessian = rank * sizes.row_length**2 * (1 + rank / sizes.n)
    pair = min(sizes.row_length, sizes.width / BLAS_SPEEDUP * 2) + 2
    rows = cells**2 / sizes.K * pair / 2 + 10 * cells * sizes.row_length + _factor_work(rank)
    return Costs(
        hessian + _factor_work(dim) if dim <= DENSE_CAP else np.inf,
        rows + 20 * dim if form.local and rank <= min(DENSE_CAP, dim) else np.inf,
        _CG_TYPICAL * (3 * cells * sizes.row_length + 6 * dim + 30_000),
    )


def _factor_work(size: float) -> float:
    return size**3 / (3 * BLAS_SPEEDUP) + 4 * size**2


def newton_direction(
    run: Run, form: DualForm, point: NewtonPoint, sigma: float, ridge: Vector, g: Vector
) -> Vector:
    rank = point.sums.rank
    if rank == 0:
        return -g / ridge
    cost = costs(form, rank, point.sums.stale)
    ridge, g = ridge / sigma, g / sigma
    if cost.primal == min(cost):
        return -cholesky(point.hessian(), ridge)(g)
    if cost.dual == min(cost):
        space = point.row_space()
        solve = cholesky(space.gram(1 / ridge), np.ones(rank))

        def woodbury(r: Vector) -> Vector:
            return (r - space.apply_transposed(solve(space.apply(r / ridge)))) / ridge

        # Woodbury's formula cancels badly where the ridge is small, so it only preconditions.
        return -conjugate_gradients(
            run, lambda p: space.apply_transposed(space.apply(p)) + ridge * p, woodbury, g
        )
    diagonal = point.hessian_diagonal() + ridge
    return -conjugate_gradients(
        run, lambda p: point.hessian_product(p) + ridge * p, lambda r: r / diagonal, g
    )


def cholesky(lower: Vector, ridge: Vector) -> Operator:
    """Factor a semidefinite matrix, given by its lower triangle, plus a positive diagonal."""
    diagonal = np.abs(lower.diagonal()) + ridge
    jitter = _JITTER
    while jitter < 1:
        matrix = np.array(lower, order="C")
        np.fill_diagonal(matrix, diagonal * (1 + jitter))
        if factor_in_place(matrix, parallel_map):
            return partial(solve_factored, matrix)
        jitter *= 1000
    return lambda r: r / diagonal


def conjugate_gradients(
    run: Run, multiply: Operator, precondition: Operator, b: Vector, accuracy: float = _CG_TOL
) -> Vector:
    """Unlike scipy's, it stops in the preconditioner's norm, which does not depend on scaling."""
    x, residual = np.zeros_like(b), b.copy()
    direction = precondition(residual)
    size = first = dot(residual, direction)
    for _ in range(_CG_MOST):
        image = multiply(direction)
        curvature = dot(direction, image)
        if not (curvature > 0 and size > 0):
            break
        x += size / curvature * direction
        residual -= size / curvature * image
        scaled = precondition(residual)
        size, before = dot(residual, scaled), size
        if size <= accuracy**2 * first:
            break
        direction = scaled + size / before * direction
        run.spend(0)
    return x
