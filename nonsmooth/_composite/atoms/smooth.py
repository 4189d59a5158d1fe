"""Differentiable losses of one score per row."""

from __future__ import annotations

import copy
import math
import sys
from abc import ABC, abstractmethod

import numpy as np

from ..._core.tolerance import ROUNDING
from ..._kernels.logistic import binary_entropy, logistic_derivatives
from ..._kernels.matrix import Matrix
from ..._kernels.vectors import dot, sum_and_size
from ...protocols import Pieces, Vector
from ..blocks import TINY, Evaluation, Trial

_NO_ROWS = np.empty(0, dtype=np.intp)
_NO_STEPS = np.empty(0)
# The share of its distance from a limit that the estimate of a dual keeps in a step.
_KEPT = 0.1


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
            return _trial(*self._derivatives(Z[:, 0]))

    def rise(
        self,
        multipliers: Vector,
        Z: Vector,
        dZ: Vector,
        slopes: Vector,
        step: float,
        sigma: float,
        among: None,
    ) -> tuple[float, None]:
        """Return how much the slope along dZ has risen after ``step``. All rows add to it."""
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            change = self._derivatives(Z[:, 0] + step * dZ[:, 0])[1] - slopes[:, 0]
        return dot(change, dZ[:, 0]), None

    def add_gradient(
        self, matrix: Matrix, choice: Vector, previous: Vector | None, out: Vector
    ) -> None:
        matrix.add_transposed(choice, out, previous)

    def feasible(self, duals: Vector, slopes: Vector) -> Vector:
        """Return feasible duals near these, given some ``slopes`` of the loss, which are."""
        return slopes

    @abstractmethod
    def _derivatives(self, z: Vector) -> tuple[float, Vector, Vector]:
        """Return the loss, and each row's first and second derivative."""

    @abstractmethod
    def dual_value(self, duals: Vector, scales: Vector | float) -> float: ...

    @abstractmethod
    def usage(self, duals: Vector) -> Vector: ...


class LogisticLoss(SmoothLoss):
    def trial(self, multipliers: Vector, Z: Vector, sigma: float) -> Trial:
        return _trial(*self._derivatives(Z[:, 0]))  # Compiled code has no warnings to silence.

    def _derivatives(self, z: Vector) -> tuple[float, Vector, Vector]:
        return logistic_derivatives(z, self.y, self.weight)

    def dual_value(self, duals: Vector, scales: Vector | float) -> float:
        # The kernel raises a share to 1e-100, whose entropy is less than this.
        return binary_entropy(self.usage(duals) * scales, self.weight) - 3e-98

    def feasible(self, duals: Vector, slopes: Vector) -> Vector:
        inside: Vector = np.minimum(np.maximum(-self.y * duals[:, 0], 0.0), self.weight) * -self.y
        return inside[:, None]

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

    def first_estimates(self) -> Vector:
        """Return values of u well within their limits."""
        return np.zeros(self.y.size)

    def widened(self, Z: Vector, width: float, estimates: Vector) -> Trial:
        """Return the trial of the loss whose curved part is ``width`` times as wide.

        A row's curvature is its mean from the u of ``estimates`` to its own. That is the
        primal-dual Newton matrix of Chan, Golub and Mulet (SIAM Journal on Scientific Computing
        20, 1999). Estimates of 0 give Huber's reweighted least squares.
        """
        residuals, weight = Z[:, 0] - self.y, self.scale * self.weight
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            wanted, own = residuals / width, np.clip(residuals, *self.limits)
            u, secants = np.clip(wanted, *self.limits), np.ones(own.size)
            np.divide(u - estimates, wanted - estimates, out=secants, where=u != wanted)
            slopes, value = weight * u, dot(weight * own, residuals - own / 2)
            gap = dot(weight * (own - u), residuals - (own + u) / 2)
            change, curvature = (width - 1) * dot(slopes, u), secants * weight / width
        return Trial(slopes[:, None], slopes[:, None], curvature, value, gap, change, u.size)

    def next_estimates(self, trial: Trial, dZ: Vector, estimates: Vector) -> Vector:
        """Return the u that the quadratic model foresees, kept away from their limits."""
        change = trial.slopes[:, 0] + trial.curvature * dZ[:, 0]
        foreseen = change / np.maximum(self.scale * self.weight, TINY)
        low, high = ((1 - _KEPT) * limit + _KEPT * estimates for limit in self.limits)
        kept: Vector = np.clip(np.clip(foreseen, low, high), *self.limits)
        return kept

    def dual_value(self, duals: Vector, scales: Vector | float) -> float:
        a = duals[:, 0] * scales
        return _less_rounding(a * (self.y + a / np.maximum(2 * self.scale * self.weight, TINY)))


class HuberLoss(ClippedSquareLoss):
    """Half the squared residual up to ``delta``, and linear beyond."""

    # How far each target was beyond its present place, if any were moved in.
    excess: Vector | None = None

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

    @property
    def core(self) -> float:
        """The size of residual beyond which the loss is linear."""
        return self.delta

    def clipped(self, limit: float) -> HuberLoss:
        """Return the loss with its targets moved to within ``limit`` of its curved part at 0."""
        loss = self.about(np.clip(self.y, -limit - self.delta, limit + self.delta))
        loss.excess = self.y - loss.y
        return loss

    def beyond(self, residuals: Vector, limit: float) -> float:
        """Return the loss that comes from the parts of ``score - target`` beyond ``limit``."""
        return self.delta * dot(self.weight, np.maximum(np.abs(residuals) - limit, 0.0))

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

    def first_estimates(self) -> Vector:
        return -self.y

    def feasible(self, duals: Vector, slopes: Vector) -> Vector:
        inside: Vector = np.clip(duals[:, 0], self._low, self._high)
        return inside[:, None]

    def usage(self, duals: Vector) -> Vector:
        return np.zeros(len(duals))


class PoissonLoss(SmoothLoss):
    """``exp(z) - y * z``, for counts y. It is infinite where the exponential overflows."""

    def _derivatives(self, z: Vector) -> tuple[float, Vector, Vector]:
        means = np.exp(z, out=np.zeros(z.size), where=self.weight > 0)
        value = dot(self.weight, means - self.y * z)
        return value, self.weight * (means - self.y), self.weight * means

    def feasible(self, duals: Vector, slopes: Vector) -> Vector:
        return np.maximum(duals, (-self.weight * self.y)[:, None])

    def least(self) -> float:
        """Return the loss where every mean equals its count, rounded down."""
        return self.dual_value(np.zeros((self.y.size, 1)), 1.0)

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


def _trial(value: float, slopes: Vector, curvature: Vector) -> Trial:
    column = slopes[:, None]
    return Trial(column, column, curvature, value, 0.0, 0.0, slopes.size)


def _less_rounding(costs: Vector) -> float:
    """Return minus the sum of ``costs``, rounded down."""
    total, size = sum_and_size(costs)
    return -total - 4 * ROUNDING * size
