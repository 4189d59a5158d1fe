"""Differentiable losses of one score per row."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod

import numpy as np

from ..._core.tolerance import ROUNDING
from ..._kernels.logistic import logistic_derivatives
from ..._kernels.matrix import Matrix
from ..._kernels.vectors import dot
from ...protocols import Pieces, Vector
from ..blocks import TINY, Evaluation, Trial

_NO_ROWS = np.empty(0, dtype=np.intp)
_NO_STEPS = np.empty(0)


class SmoothLoss(ABC):
    """An evaluation's ``choice`` is each row's derivative, which is also its dual variable."""

    K = 1

    def __init__(self, y: Vector, weight: Vector) -> None:
        self.y, self.weight = y, weight

    def slice(self, start: int, stop: int) -> SmoothLoss:
        """Keep a subclass's parameters. Arrays with an entry for each row are cut too."""
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and value.shape[:1] == self.weight.shape:
                setattr(part, name, value[start:stop])
        return part

    def evaluate(self, Z: Vector) -> Evaluation:
        trial = self.trial(Z, Z, 1.0)
        return Evaluation(trial.value, 0.0, trial.slopes, _NO_ROWS)

    def no_duals(self) -> Vector:
        return np.zeros((0, 1))

    def trial(self, multipliers: Vector, Z: Vector, sigma: float) -> Trial:
        """A smooth loss needs no multipliers."""
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            value, slopes, curvature = self._derivatives(Z[:, 0])
        return Trial(slopes[:, None], slopes[:, None], curvature, value, 0.0, 0.0, slopes.size)

    def add_gradient(
        self, matrix: Matrix, choice: Vector, previous: Vector | None, out: Vector
    ) -> None:
        matrix.add_transposed(choice, out, previous)

    @abstractmethod
    def _derivatives(self, z: Vector) -> tuple[float, Vector, Vector]:
        """Return the loss, and each row's first and second derivative."""

    @abstractmethod
    def dual_value(self, duals: Vector, scales: Vector | float) -> float: ...

    @abstractmethod
    def usage(self, duals: Vector) -> Vector: ...


class LogisticLoss(SmoothLoss):
    def _derivatives(self, z: Vector) -> tuple[float, Vector, Vector]:
        # numpy has the exponential and logarithm on wide vector units; the C library has not.
        small = np.copysign(z, -1.0)
        np.exp(small, out=small)  # Never overflows.
        value, slopes, curvature = logistic_derivatives(z, self.y, self.weight, small)
        return value + dot(self.weight, np.log1p(small, out=small)), slopes, curvature

    def dual_value(self, duals: Vector, scales: Vector | float) -> float:
        # The entropy is continuous at 0 and 1, so staying a rounding error inside is harmless.
        share = np.clip(self.usage(duals) * scales, 1e-100, 1 - 2**-53)
        return -dot(self.weight, share * np.log(share) + (1 - share) * np.log1p(-share))

    def usage(self, duals: Vector) -> Vector:
        share: Vector = np.abs(duals[:, 0]) / np.maximum(self.weight, TINY)
        return share


class SquaredLoss(SmoothLoss):
    @property
    def target(self) -> Vector:
        return self.y

    def about(self, target: Vector) -> SquaredLoss:
        """Return the same loss of other targets."""
        return SquaredLoss(target, self.weight)

    def _derivatives(self, z: Vector) -> tuple[float, Vector, Vector]:
        residuals = z - self.y
        slopes = self.weight * residuals
        return dot(slopes, residuals) / 2, slopes, self.weight

    def pieces(self, Z: Vector, dZ: Vector, start: float, stop: float) -> Pieces:
        rates = self.weight * dZ[:, 0]
        curvature = dot(rates, dZ[:, 0])
        slope = dot(rates, Z[:, 0] - self.y) + start * curvature
        return Pieces(slope, curvature, _NO_STEPS, _NO_STEPS)

    def dual_value(self, duals: Vector, scales: Vector | float) -> float:
        a = duals[:, 0] * scales
        costs = a * (self.y + a / np.maximum(2 * self.weight, TINY))
        return -float(costs.sum()) - 4 * ROUNDING * float(np.abs(costs, out=costs).sum())

    def usage(self, duals: Vector) -> Vector:
        return np.zeros(len(duals))
