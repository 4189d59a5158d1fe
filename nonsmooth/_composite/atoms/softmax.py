"""The multinomial logistic loss, and its curvature."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._core.tolerance import ROUNDING
from ..._kernels.matrix import Matrix
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..blocks import TINY, Evaluation, Trial

_NO_ROWS = np.empty(0, dtype=np.intp)
# The log of the least probability beside a row's largest. Subnormal numbers would slow every
# product, so that of two such probabilities stays clear of them.
_LEAST_EXPONENT = -300.0
# A probability this small beside the mean one of a miss may be on its way to 0.
_NEGLIGIBLE = 1e-8


class SoftmaxCurvature(NamedTuple):
    """Row i has the Hessian ``weight[i] * (diag(p) - outer(p, p))``, with ``p = shares[i]``."""

    weight: Vector
    shares: Vector

    def complements(self) -> Vector:
        """Return ``1 - shares``, with all its digits where a share is nearly 1."""
        shares, rest = self.shares, 1 - self.shares
        top = np.arange(len(shares)), shares.argmax(axis=1)
        others = shares.copy()
        others[top] = 0
        rest[top] = others.sum(axis=1)
        return rest

    def diagonal(self) -> Vector:
        """Return the rows' diagonals, shape (n, K)."""
        diagonal: Vector = self.complements() * self.shares * self.weight[:, None]
        return diagonal

    def centred(self, dZ: Vector) -> Vector:
        """Return each row of dZ less its mean under the shares."""
        centred: Vector = dZ - np.einsum("ik,ik->i", self.shares, dZ)[:, None]
        # Once more, for the digits of a class whose share is nearly 1.
        centred -= np.einsum("ik,ik->i", self.shares, centred)[:, None]
        return centred

    def apply(self, dZ: Vector) -> Vector:
        image = self.centred(dZ)
        image *= self.shares
        image *= self.weight[:, None]
        return image


class SoftmaxLoss:
    """``logsumexp(z) - z[label]``. Its duals are its slopes, which sum to 0 in each row."""

    def __init__(self, labels: NDArray[np.intp], weight: Vector, K: int) -> None:
        self.labels, self.weight, self.K = labels, weight, K

    def slice(self, start: int, stop: int) -> SoftmaxLoss:
        return SoftmaxLoss(self.labels[start:stop], self.weight[start:stop], self.K)

    def evaluate(self, Z: Vector) -> Evaluation:
        value, slopes, _ = self._derivatives(Z)
        return Evaluation(value, 0.0, slopes, _NO_ROWS)

    def no_duals(self) -> Vector:
        return np.zeros((0, self.K))

    def trial(self, multipliers: Vector, Z: Vector, sigma: float) -> Trial:
        """A smooth loss needs no multipliers."""
        value, slopes, shares = self._derivatives(Z)
        return Trial(slopes, slopes, SoftmaxCurvature(self.weight, shares), value, 0.0, 0.0, Z.size)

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
        change = self._derivatives(Z + step * dZ)[1] - slopes
        return dot(change.ravel(), dZ.ravel()), None

    def add_gradient(
        self, matrix: Matrix, choice: Vector, previous: Vector | None, out: Vector
    ) -> None:
        matrix.add_transposed(choice, out, previous)

    def dual_value(self, duals: Vector, scales: Vector | float) -> float:
        """Return the entropy of the probabilities that the duals stand for."""
        wrong = np.maximum(duals, 0.0)
        wrong *= (scales / np.maximum(self.weight, TINY))[:, None]
        missed = np.minimum(wrong.sum(axis=1), 1 - 2**-53)
        entropy = -np.einsum("ik,ik->i", wrong, np.log(np.maximum(wrong, TINY)))
        entropy -= (1 - missed) * np.log1p(-missed)
        return dot(self.weight, entropy - ROUNDING * missed)

    def usage(self, duals: Vector) -> Vector:
        share: Vector = -duals[self._true] / np.maximum(self.weight, TINY)
        return share

    def curvature(self, duals: Vector) -> SoftmaxCurvature:
        """Return the curvature at the scores whose slopes are ``duals``."""
        shares = duals / np.maximum(self.weight, TINY)[:, None]
        shares[self._true] = np.maximum(1 + shares[self._true], 0.0)
        return SoftmaxCurvature(self.weight, shares)

    def without_negligible(self, duals: Vector) -> Vector:
        """Return the duals without the probabilities that are negligible beside the others."""
        missed = -float(duals[self._true].sum()) / max(float(self.weight.sum()), TINY)
        return self.completed(duals * (duals > _NEGLIGIBLE * missed * self.weight[:, None]))

    def completed(self, duals: Vector) -> Vector:
        """Overwrite the true classes' duals with what cancels the others of their rows."""
        true = self._true
        duals[true] = 0
        duals[true] = -duals.sum(axis=1)
        return duals

    @property
    def _true(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        return np.arange(self.labels.size), self.labels

    def _derivatives(self, Z: Vector) -> tuple[float, Vector, Vector]:
        """Return the loss, its slopes and the probabilities."""
        top = np.arange(len(Z)), Z.argmax(axis=1)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            shares = Z - Z[top][:, None]
            behind, kept = -shares[self._true], shares > _LEAST_EXPONENT
            np.exp(np.maximum(shares, _LEAST_EXPONENT, out=shares), out=shares)
            kept[top] = False  # The others' sum keeps its digits however small it is.
            shares *= kept
            others = shares.sum(axis=1)
            shares[top] = 1
            shares /= 1 + others[:, None]
            value = dot(self.weight, behind + np.log1p(others))
            return value, self.completed(shares * self.weight[:, None]), shares
