"""Functions of a matrix's singular values or eigenvalues.

The derivatives of their projections are divided differences in the singular or eigenvectors' basis
(Daleckii and Krein; for singular values, Candès, Sing-Long and Trzasko, 2013).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._kernels.groups import capped_simplex
from ...protocols import Vector
from ..rows import Map, Rows
from .base import Cut, Operator, Projecting, Scale

# The most numbers in the matrices that are rotated at once.
_AT_A_TIME = 1 << 20


def _divided(values: Vector, others: Vector, at: Vector, at_others: Vector, tie: Vector) -> Vector:
    """Return the slopes of the chords between all pairs, and ``tie`` where the two coincide."""
    runs = at[:, None] - at_others
    apart = np.abs(runs) > 1e-13 * np.abs(at)[:, None]
    chords = (values[:, None] - others) / np.where(apart, runs, 1.0)
    return np.clip(np.where(apart, chords, tie[:, None]), 0.0, 1.0)


class SingularValues(Projecting):
    """``weight`` times the sum of the singular values of the row-major matrix."""

    opaque, is_norm, least = True, True, 0.0

    def __init__(self, weight: float, shape: tuple[int, ...]) -> None:
        self.weight, self.shape = weight, shape
        self.work = shape[0] * shape[1] * (min(shape) / 5 + 10) + 20_000

    def value(self, z: Vector) -> float:
        return self.weight * float(np.linalg.svd(z.reshape(self.shape), compute_uv=False).sum())

    def scale(self, z: Vector) -> Scale:
        return Scale(self.steepness(z, Cut(z, 0.0)), self.value(z) if z.any() else 0.0)

    def steepness(self, z: Vector, cut: Cut) -> Vector:
        return np.full(z.size, self.weight / math.sqrt(max(self.shape)))

    def gauge(self, slopes: Vector) -> float:
        return float(np.linalg.norm(slopes.reshape(self.shape), 2)) / self.weight

    def recession(self) -> SingularValues:
        return self

    def cut(self, slopes: Vector) -> Cut:
        return self._project(slopes, np.ones(1))

    def _project(self, w: Vector, sigma: Vector) -> Cut:
        spectrum = _Spectrum(w.reshape(self.shape), self.weight)
        cut = _WholeCut(spectrum.projection(), 0.0)
        cut.curvature = lambda: Operator(
            spectrum.function(lambda value: value),
            spectrum.diagonal,
            factor=float(sigma[0]),
            inverse=lambda shift: spectrum.function(lambda value: 1 / (shift + value)),
        )
        return cut


class _Spectrum:
    """A matrix whose singular values are clipped at ``weight``, and the derivative of that.

    The derivative is the identity but in the rows and columns of the r clipped values.
    """

    def __init__(self, W: Vector, weight: float) -> None:
        self._shape, self._tall = W.shape, W.shape[0] > W.shape[1]
        self._U, self._s, self._Vt = np.linalg.svd(W.T if self._tall else W, full_matrices=False)
        self._kept, self._r = np.minimum(self._s, weight), np.count_nonzero(self._s > weight)

    def _flat(self, wide: Vector) -> Vector:
        return (wide.T if self._tall else wide).ravel()

    def projection(self) -> Vector:
        return self._flat((self._U * self._kept) @ self._Vt)

    @cached_property
    def _eigenvalues(self) -> tuple[Vector, Vector, Vector]:
        """Those of symmetric pairs of entries, of skew pairs, and of the space beyond V."""
        s, kept, r, none = self._s, self._kept, self._r, np.zeros(self._r)
        even, odd = (_divided(kept[:r], k * kept, s[:r], k * s, none) for k in (1, -1))
        return even, odd, (kept[:r] / s[:r])[:, None]

    def _shortfalls(self, f: Callable[[Any], Any]) -> tuple[Vector, Vector, Vector]:
        even, odd, outside = (f(1.0) - f(values) for values in self._eigenvalues)
        same, swapped = (even + odd) / 2, (even - odd) / 2
        # The block of two clipped values is met twice, as a row and as a column.
        same[:, : self._r] /= 2
        swapped[:, : self._r] /= 2
        return same, swapped, outside

    def function(self, f: Callable[[Any], Any]) -> Callable[[Vector], Vector]:
        """Return the product with the operator that has f of the derivative's eigenvalues."""
        U, Vt, (same, swapped, outside) = self._U, self._Vt, self._shortfalls(f)
        top, top_t, inside = U[:, : self._r].T.copy(), Vt[: self._r], same - outside

        def apply(dz: Vector) -> Vector:
            dZ = dz.reshape(self._shape).T if self._tall else dz.reshape(self._shape)
            left = top @ dZ
            rows, columns = left @ Vt.T, top_t @ dZ.T @ U
            less = top.T @ ((inside * rows + swapped * columns) @ Vt + outside * left)
            less += (U @ (same * columns + swapped * rows).T) @ top_t
            product: Vector = f(1.0) * dz - self._flat(less)
            return product

        return apply

    def diagonal(self) -> Vector:
        (same, _, outside), r = self._shortfalls(lambda value: value), self._r
        left, right = self._U**2, self._Vt**2
        less = left[:, :r] @ (outside + (same - outside) @ right) + left @ same.T @ right[:r]
        return np.maximum(1 - self._flat(less), 0.0)


class TopEigenvalue(Projecting):
    """``weight`` times the largest eigenvalue of the symmetric part of the row-major matrix."""

    opaque = True

    def __init__(self, weight: float, n: int) -> None:
        self.weight, self.n = weight, n
        self.work = n * n * (n / 10 + 10) + 20_000

    def _symmetric(self, z: Vector) -> Vector:
        Z = z.reshape(self.n, self.n)
        return (Z + Z.T) / 2

    def value(self, z: Vector) -> float:
        return self.weight * float(np.linalg.eigvalsh(self._symmetric(z))[-1])

    def scale(self, z: Vector) -> Scale:
        value = self.weight * float(np.linalg.norm(z)) / math.sqrt(self.n)
        return Scale(np.full(z.size, self.weight / self.n), value)

    def penalty(self, slopes: Vector, room: Vector) -> Vector:
        return super().penalty(slopes, room) / math.sqrt(self.n)

    def recession(self) -> TopEigenvalue:
        return self

    def cut(self, slopes: Vector) -> Cut:
        return self._project(slopes, np.ones(1))

    def _project(self, w: Vector, sigma: Vector) -> Cut:
        n, weight = self.n, np.array([self.weight])
        values, Q = np.linalg.eigh(self._symmetric(w))
        kept = capped_simplex(values - values[-1], np.array([0, n], dtype=np.intp), weight, weight)
        kept *= self.weight / kept.sum()
        rank = np.count_nonzero(kept)
        top, own = Q[:, -rank:], (np.arange(rank), np.arange(n - rank, n))

        def curvature() -> Operator:
            # Only the rows of the top eigenvectors count. Those of the others mirror them.
            chords = 2 * _divided(kept[-rank:], kept, values[-rank:], values, np.ones(rank))
            chords[:, -rank:] = 1.0

            def rotated(dz: Vector) -> Vector:
                dZ = dz.reshape(-1, n, n)
                rows: Vector = top.T @ (dZ + dZ.transpose(0, 2, 1)) @ (Q / 2)
                rows[:, own[0], own[1]] -= rows[:, own[0], own[1]].mean(1, keepdims=True)
                return rows

            def apply(dz: Vector) -> Vector:
                return np.ravel(self._symmetric(top @ (chords * rotated(dz)[0]) @ Q.T))

            def gram(rows: Map) -> Vector:
                assert isinstance(rows, Rows)
                columns, step = rows.array().T, max(_AT_A_TIME // n**2, 1)
                parts = (columns[j : j + step] for j in range(0, rows.d, step))
                images = [rotated(part.toarray() if rows.sparse else part) for part in parts]
                flat = (np.concatenate(images) * np.sqrt(chords)).reshape(rows.d, -1)
                product: Vector = flat @ flat.T
                return product

            def diagonal() -> Vector:
                return np.ravel(self._symmetric(top**2 @ chords @ Q.T**2))

            return Operator(apply, diagonal, gram, float(sigma[0]))

        cut = _WholeCut(np.ravel((top * kept[-rank:]) @ top.T), 0.0)
        cut.curvature = curvature
        return cut


class _WholeCut(Cut):
    """A decomposition rounds every entry as it does the largest."""

    def widths(self) -> Vector:
        return np.full(self.slopes.size, np.abs(self.slopes).max())
