"""Differentiable losses of one score per row."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from .._kernels.matrix import Matrix
from .._kernels.vectors import dot
from ..protocols import Pieces, Vector
from ._rows import Evaluation

_NO_ROWS = np.empty(0, dtype=np.intp)
_NO_STEPS = np.empty(0)


class SmoothLoss(ABC):
    """An evaluation's ``choice`` is each row's derivative, which is also its dual variable."""

    K = 1

    def __init__(self, y: Vector, weight: Vector) -> None:
        self.y, self.weight = y, weight

    def slice(self, start: int, stop: int) -> SmoothLoss:
        return type(self)(self.y[start:stop], self.weight[start:stop])

    def evaluate(self, Z: Vector) -> Evaluation:
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            losses, slopes = self._losses(Z[:, 0])
            slopes *= self.weight
        return Evaluation(dot(self.weight, losses), 0.0, slopes[:, None], _NO_ROWS)

    def add_gradient(
        self, matrix: Matrix, choice: Vector, previous: Vector | None, out: Vector
    ) -> None:
        matrix.add_transposed(choice, out, previous)

    @abstractmethod
    def _losses(self, z: Vector) -> tuple[Vector, Vector]:
        """Return each row's loss and derivative, without its weight."""

    @abstractmethod
    def curvatures(self, Z: Vector) -> Vector:
        """Return each row's second derivative, shape (n,)."""

    @abstractmethod
    def dual_value(self, duals: Vector) -> float:
        """Return minus the sum of the rows' conjugates."""

    @abstractmethod
    def usage(self, duals: Vector) -> Vector:
        """Return how much of its feasible range each row's dual takes up."""


class LogisticLoss(SmoothLoss):
    def _losses(self, z: Vector) -> tuple[Vector, Vector]:
        wrong = np.maximum(-self.y * z, 0.0)
        small = np.exp(-np.abs(z))  # Never overflows.
        slopes = np.maximum(small, wrong > 0)
        slopes /= -1 - small
        slopes *= self.y
        wrong += np.log1p(small)
        return wrong, slopes

    def curvatures(self, Z: Vector) -> Vector:
        with np.errstate(under="ignore"):
            small = np.exp(-np.abs(Z[:, 0]))
            curvatures: Vector = self.weight * small / (1 + small) ** 2
        return curvatures

    def dual_value(self, duals: Vector) -> float:
        # The entropy is continuous at 0 and 1, so staying a rounding error inside is harmless.
        share = np.clip(self.usage(duals), 1e-300, 1 - 2**-53)
        with np.errstate(under="ignore"):
            return -dot(self.weight, share * np.log(share) + (1 - share) * np.log1p(-share))

    def usage(self, duals: Vector) -> Vector:
        share: Vector = np.abs(duals[:, 0]) / np.maximum(self.weight, 1e-300)
        return share


class SquaredLoss(SmoothLoss):
    def _losses(self, z: Vector) -> tuple[Vector, Vector]:
        residuals = z - self.y
        return residuals**2 / 2, residuals

    def pieces(self, Z: Vector, dZ: Vector, start: float, stop: float) -> Pieces:
        rates = self.weight * dZ[:, 0]
        curvature = dot(rates, dZ[:, 0])
        slope = dot(rates, Z[:, 0] - self.y) + start * curvature
        return Pieces(slope, curvature, _NO_STEPS, _NO_STEPS)

    def curvatures(self, Z: Vector) -> Vector:
        return self.weight

    def dual_value(self, duals: Vector) -> float:
        a = duals[:, 0]
        return -dot(a, self.y + a / np.maximum(2 * self.weight, 1e-300))

    def usage(self, duals: Vector) -> Vector:
        return np.zeros(len(duals))
