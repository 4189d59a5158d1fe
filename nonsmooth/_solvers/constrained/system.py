"""The Newton system of the subproblem's interior point.

    B @ dz + A.T @ du = a,   A @ dz - softness * du - E @ d_levels = b,   E.T @ du = c

E marks the groups. With a dense metric the system is dense in the columns. Otherwise B is the
identity plus a few outer products, and A has sparse rows and a few dense ones: what is sparse is
factored, and the rest joins it in one small Schur complement.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..._composite.rows import Indices
from ...protocols import Vector
from .blocks import dense_rows, lengths, tidy
from .metric import DenseMetric, Metric

# A row is never stiffer than this beside the metric, so that repeated equalities can be factored.
_STIFFEST = 1e13
# A sparse row counts as dense if it has more entries than this, and than the root of the columns.
_LONG = 100
_REFINEMENTS = 2


class System:
    """
    Attributes
    ----------
    norms
        The length of each row.
    """

    def __init__(self, matrices: Sequence[Any], metric: Metric, groups: Indices) -> None:
        self._metric, self._groups, self._count = metric, groups + 1, int(groups.max()) + 1
        self._members: Any = np.zeros((groups.size, 0))
        if self._count:
            ones = np.ones(groups.size), self._groups, np.arange(groups.size + 1)
            self._members = tidy(sp.csr_array(ones, (groups.size, self._count + 1))[:, 1:])
        n = metric.units.size
        dense = sum(matrix.shape[0] for matrix in matrices if not sp.issparse(matrix))
        self._whitened = isinstance(metric, DenseMetric) or dense > n
        self._basis, self._bends = np.zeros((n, 0)), np.zeros(0)
        if self._whitened:
            self._few = np.concatenate([metric.whiten(matrix) for matrix in matrices])
            self._is_few = np.ones(groups.size, dtype=bool)
            self._many: Any = np.zeros((0, n))
        else:
            bent = np.abs(metric.roots - 1) > 1e-6
            self._basis, self._bends = metric.basis[:, bent], metric.roots[bent] ** -2.0 - 1
            self._split(matrices, metric.units)
        self.norms = self._joined(*(lengths(rows, np.ones(n)) for rows in (self._few, self._many)))

    def _split(self, matrices: Sequence[Any], units: Vector) -> None:
        few, many, is_few = [], [sp.csr_array((0, units.size))], []
        for matrix in matrices:
            if sp.issparse(matrix):
                long = np.diff(matrix.indptr) > max(_LONG, units.size**0.5)
                long &= long.sum() < units.size**0.5
                few.append(matrix[np.flatnonzero(long)].toarray())
                many.append(matrix[np.flatnonzero(~long)])
            else:
                long = np.ones(len(matrix), dtype=bool)
                few.append(matrix)
            is_few.append(long)
        self._few, self._is_few = np.concatenate(few) * units, np.concatenate(is_few)
        self._many = sp.csr_array(sp.vstack(many) @ sp.diags(units))
        self._many_t = sp.csr_array(self._many.T)
        self._squares_t = self._many_t * self._many_t
        self._members_of = [
            dense_rows(self._members, np.flatnonzero(rows))
            for rows in (self._is_few, ~self._is_few)
        ]
        self._separable = bool((np.diff(self._many.indptr) <= 1).all())

    def _joined(self, few: Vector, many: Vector) -> Vector:
        rows = np.empty(self._is_few.size)
        rows[self._is_few], rows[~self._is_few] = few, many
        return rows

    def whiten(self, q: Vector) -> Vector:
        return self._metric.whiten(q[None])[0] if self._whitened else q * self._metric.units

    def coordinates(self, z: Vector) -> Vector:
        """Return the metric's own coordinates of the step."""
        return z if self._whitened else self._metric.coordinates(z * self._metric.units)

    def times(self, z: Vector) -> Vector:
        return self._few @ z if self._whitened else self._joined(self._few @ z, self._many @ z)

    def transposed(self, u: Vector) -> Vector:
        if self._whitened:
            return u @ self._few
        total: Vector = u[self._is_few] @ self._few + self._many_t @ u[~self._is_few]
        return total

    def curvature(self, z: Vector) -> Vector:
        return z + self._basis @ (self._bends * (z @ self._basis))

    def sums(self, u: Vector) -> Vector:
        return np.bincount(self._groups, u, self._count + 1)[1:].astype(float)

    def spread(self, levels: Any) -> Vector:
        return np.concatenate([[0.0], levels])[self._groups]

    def maxima(self, b: Vector) -> Vector:
        maxima = np.full(self._count + 1, -np.inf)
        np.maximum.at(maxima, self._groups, b)
        return maxima[1:]

    def factor(self, softness: Vector) -> bool:
        """Tell whether it went well."""
        self._softness = np.minimum(softness, 1e300)
        floor = np.where(self.norms > 0, self.norms, self.norms.max() or 1.0) ** 2 / _STIFFEST
        self._stiffness = 1 / np.maximum(self._softness, floor)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
                self._solve = self._by_columns() if self._whitened else self._by_schur()
        except (np.linalg.LinAlgError, RuntimeError):
            return False
        return True

    def _by_columns(self) -> Callable[[Vector, Vector, Vector], tuple[Vector, Vector, Vector]]:
        """Eliminate the levels by taking each group's weighted mean out of its rows."""
        D, A = self._stiffness, self._few
        totals = self.sums(D)
        means = self._members.T @ (D[:, None] * A) / totals[:, None]
        centred = A - self._members @ means if self._count else A
        root = np.sqrt(D)[:, None] * centred
        matrix = root.T @ root
        matrix[np.diag_indices_from(matrix)] += 1 + 1e-15 * matrix.diagonal()
        factor = scipy.linalg.cho_factor(matrix, check_finite=False)

        def solve(a: Vector, b: Vector, c: Vector) -> tuple[Vector, Vector, Vector]:
            right = a + (D * b) @ centred - c @ means
            dz = scipy.linalg.cho_solve(factor, right, check_finite=False)
            excess = A @ dz - b
            d_levels = (self.sums(D * excess) - c) / totals
            return dz, D * (excess - self.spread(d_levels)), d_levels

        return solve

    def _by_schur(self) -> Callable[[Vector, Vector, Vector], tuple[Vector, Vector, Vector]]:
        is_few, n = self._is_few, len(self._basis)
        D, members = self._stiffness[~is_few], self._members_of[1]
        if self._separable:
            diagonal = 1 + self._squares_t @ D
            inverse: Callable[[Vector], Vector] = lambda v: (v.T / diagonal).T  # noqa: E731
        else:
            matrix = sp.csc_matrix(self._many_t @ sp.diags(D) @ self._many + sp.identity(n))
            inverse = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        # The border's unknowns: the dense rows' multipliers, the bends' and the levels.
        border = np.hstack([self._few.T, self._basis, self._many_t @ (-D[:, None] * members)])
        few, count = len(self._few), self._count
        corner = np.diag(np.r_[-1 / self._stiffness[is_few], -1 / self._bends, members.T @ D])
        own = self._members_of[0]
        corner[:few, len(corner) - count :], corner[len(corner) - count :, :few] = -own, -own.T
        solved = inverse(border) if border.size else border
        schur = corner - border.T @ solved
        units = np.abs(schur.diagonal())
        units[len(units) - count :] += (1 / units[:few]) @ own
        units = units**-0.5
        factor = (
            scipy.linalg.lu_factor(units[:, None] * schur * units, check_finite=False)
            if units.size
            else None
        )

        def solve(a: Vector, b: Vector, c: Vector) -> tuple[Vector, Vector, Vector]:
            rest = b[~is_few]
            first = inverse(a + self._many_t @ (D * rest))
            right = np.r_[b[is_few], 0 * self._bends, -c - members.T @ (D * rest)] - first @ border
            if factor:
                right = units * scipy.linalg.lu_solve(factor, units * right, check_finite=False)
            dz, d_levels = first - solved @ right, right[len(right) - count :]
            du = D * (self._many @ dz - members @ d_levels - rest)
            return dz, self._joined(right[:few], du), d_levels

        return solve

    def solve(
        self, a: Vector, b: Vector, c: Vector, *, rough: bool
    ) -> tuple[Vector, Vector, Vector]:
        dz, du, d_levels = self._solve(a, b, c)
        for _ in range(0 if rough else _REFINEMENTS):
            left = a - self.curvature(dz) - self.transposed(du)
            missed = b - self.times(dz) + self._softness * du + self.spread(d_levels)
            more = self._solve(
                left, np.where(self._softness < 1e300, missed, 0.0), c - self.sums(du)
            )
            dz, du, d_levels = dz + more[0], du + more[1], d_levels + more[2]
            if np.abs(more[0]).max() <= 1e-8 * np.abs(dz).max():
                break
        return dz, du, d_levels
