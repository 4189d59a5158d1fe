"""Differentiable losses of one score per row."""

from __future__ import annotations

import copy
import math
import sys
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
        return _less_rounding(a * (self.y + a / np.maximum(2 * self.weight, TINY)))

    def usage(self, duals: Vector) -> Vector:
        return np.zeros(len(duals))


class ClippedSquareLoss(SmoothLoss):
    """``max(u * r - u**2 / 2)`` over ``low <= u <= high``, with ``r = z - y``, times ``scale``."""

    scale = 1.0

    @property
    @abstractmethod
    def limits(self) -> tuple[Vector | float, Vector | float]:
        """The residuals ``low`` and ``high`` between which a row is curved."""

    def _derivatives(self, z: Vector) -> tuple[float, Vector, Vector]:
        residuals, weight = z - self.y, self.scale * self.weight
        u = np.clip(residuals, *self.limits)
        slopes = weight * u
        return dot(slopes, residuals - u / 2), slopes, weight * (u == residuals)

    def pieces(self, Z: Vector, dZ: Vector, start: float, stop: float) -> Pieces:
        (low, high), residuals, rates = self.limits, Z[:, 0] - self.y, dZ[:, 0]
        with np.errstate(all="ignore"):  # A row that does not move has no bend, and drops out.
            ends = (low - residuals) / rates, (high - residuals) / rates
            enters, leaves = np.minimum(*ends), np.maximum(*ends)
            pull = self.scale * self.weight * rates
            slope, bends = dot(pull, np.clip(residuals + start * rates, low, high)), pull * rates
        curvature = float(bends[(enters <= start) & (start < leaves)].sum())
        last, bent = min(stop, sys.float_info.max), bends > 0
        ins, outs = (bent & (start < end) & (end <= last) for end in (enters, leaves))
        steps = np.concatenate([enters[ins], leaves[outs]])
        bends = np.concatenate([bends[ins], -bends[outs]])
        return Pieces(slope, curvature, steps, np.zeros(steps.size), bends)

    def dual_value(self, duals: Vector, scales: Vector | float) -> float:
        a = duals[:, 0] * scales
        return _less_rounding(a * (self.y + a / np.maximum(2 * self.scale * self.weight, TINY)))


class HuberLoss(ClippedSquareLoss):
    """Half the squared residual up to ``delta``, and linear beyond."""

    def __init__(self, y: Vector, weight: Vector, delta: float) -> None:
        super().__init__(y, weight)
        self.delta = delta

    @property
    def limits(self) -> tuple[float, float]:
        return -self.delta, self.delta

    @property
    def target(self) -> Vector:
        return self.y

    def about(self, target: Vector) -> HuberLoss:
        """Return the same loss of other targets."""
        return HuberLoss(target, self.weight, self.delta)

    def usage(self, duals: Vector) -> Vector:
        share: Vector = np.abs(duals[:, 0]) / np.maximum(self.delta * self.weight, TINY)
        return share


class SquaredHingeLoss(ClippedSquareLoss):
    """``max(0, 1 - y * z)**2``, for signs y."""

    scale = 2.0

    def __init__(self, y: Vector, weight: Vector) -> None:
        super().__init__(y, weight)
        self._low, self._high = np.where(y > 0, -np.inf, 0.0), np.where(y > 0, 0.0, np.inf)

    @property
    def limits(self) -> tuple[Vector, Vector]:
        return self._low, self._high

    def usage(self, duals: Vector) -> Vector:
        return np.zeros(len(duals))


class PoissonLoss(SmoothLoss):
    """``exp(z) - y * z``, for counts y. It is infinite where the exponential overflows."""

    def _derivatives(self, z: Vector) -> tuple[float, Vector, Vector]:
        means = np.exp(z, out=np.zeros(z.size), where=self.weight > 0)
        value = dot(self.weight, means - self.y * z)
        return value, self.weight * (means - self.y), self.weight * means

    def dual_value(self, duals: Vector, scales: Vector | float) -> float:
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            means = np.maximum(self.y + duals[:, 0] * scales / np.maximum(self.weight, TINY), TINY)
            logs = np.log(means)
            # A mean has the rounding of its count, however much smaller it is.
            terms = dot(self.weight, (means + self.y) * (1 + np.abs(logs)))
            value = dot(self.weight, means * (1 - logs)) - ROUNDING * terms
        return value if math.isfinite(value) else -math.inf

    def usage(self, duals: Vector) -> Vector:
        share: Vector = np.maximum(-duals[:, 0], 0.0) / np.maximum(self.weight * self.y, TINY)
        return share


def _less_rounding(costs: Vector) -> float:
    """Return minus the sum of ``costs``, rounded down. They are overwritten."""
    return -float(costs.sum()) - 4 * ROUNDING * float(np.abs(costs, out=costs).sum())
