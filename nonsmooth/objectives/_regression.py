"""Regression losses."""

from __future__ import annotations

from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from .._composite.atoms.interval import IntervalLoss
from .._composite.atoms.smooth import HuberLoss, PoissonLoss, SquaredLoss
from .._composite.blocks import Block, Traits
from .._composite.shards import Shards
from .._core.checks import check_number
from ..protocols import Vector
from ._labels import read_targets
from ._linear import LinearRisk


class _Regression(LinearRisk):
    def _read_y(self, y: Any, n: int) -> Vector:
        return read_targets(y, n)


class Pinball(_Regression):
    """The mean of ``max(quantile * r, (quantile - 1) * r)``, with ``r = y - X @ w - b``.

    Parameters
    ----------
    X : array_like, data frame or sparse matrix of shape (n, d)
    y : array_like of shape (n,)
    quantile : float, default 0.5
        Strictly between 0 and 1.
    sample_weight, fit_intercept
        As for `BinaryHinge`.

    Examples
    --------
    >>> from nonsmooth.objectives import Pinball
    >>> Pinball([[1.0]], [4.0], quantile=0.75).at([0.0]).value
    3.0
    """

    _traits = Traits(piecewise=True, regression=True, least=0.0)

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        *,
        quantile: float = 0.5,
        sample_weight: ArrayLike | None = None,
        fit_intercept: bool = False,
    ) -> None:
        if isinstance(quantile, Real) and not 0 < quantile < 1:
            raise ValueError(f"quantile must be strictly between 0 and 1, got {quantile!r}")
        self.quantile = check_number("quantile", quantile)
        super().__init__(X, y, sample_weight=sample_weight, fit_intercept=fit_intercept)

    def _row_loss(self, y: Vector, weights: Vector) -> IntervalLoss:
        return IntervalLoss(y, -self.quantile * weights, (1 - self.quantile) * weights)


class EpsilonInsensitive(_Regression):
    """The mean of ``max(0, abs(y - X @ w - b) - epsilon)``: support vector regression.

    Parameters
    ----------
    X : array_like, data frame or sparse matrix of shape (n, d)
    y : array_like of shape (n,)
    epsilon : float
        Non-negative: residuals up to this size cost nothing.
    sample_weight, fit_intercept
        As for `BinaryHinge`.

    Examples
    --------
    >>> from nonsmooth.objectives import EpsilonInsensitive
    >>> EpsilonInsensitive([[1.0]], [4.0], epsilon=1.0).at([0.0]).value
    3.0
    """

    _traits = Traits(piecewise=True, regression=True, least=0.0)

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        *,
        epsilon: float,
        sample_weight: ArrayLike | None = None,
        fit_intercept: bool = False,
    ) -> None:
        self.epsilon = check_number("epsilon", epsilon)
        super().__init__(X, y, sample_weight=sample_weight, fit_intercept=fit_intercept)

    def _row_loss(self, y: Vector, weights: Vector) -> IntervalLoss:
        return IntervalLoss(y, -weights, weights, self.epsilon)


class Squared(_Regression):
    """The mean of ``(y - X @ w - b)**2 / 2``: with `L1`, the lasso.

    Parameters
    ----------
    X : array_like, data frame or sparse matrix of shape (n, d)
    y : array_like of shape (n,)
    sample_weight, fit_intercept
        As for `BinaryHinge`.

    Examples
    --------
    >>> from nonsmooth.objectives import Squared
    >>> Squared([[1.0]], [4.0]).at([0.0]).value
    8.0
    """

    _traits = Traits(smooth=True, piecewise=True, regression=True, least=0.0)

    def _row_loss(self, y: Vector, weights: Vector) -> SquaredLoss:
        return SquaredLoss(y, weights)


class Huber(_Regression):
    """The mean of ``r**2 / 2`` up to ``abs(r) = delta``, then ``delta * (abs(r) - delta / 2)``.

    Here ``r = y - X @ w - b``.

    Parameters
    ----------
    X : array_like, data frame or sparse matrix of shape (n, d)
    y : array_like of shape (n,)
    delta : float, default 1
        Positive, in the units of ``y``.
    sample_weight, fit_intercept
        As for `BinaryHinge`.

    Examples
    --------
    >>> from nonsmooth.objectives import Huber
    >>> Huber([[1.0]], [4.0], delta=2.0).at([0.0]).value
    6.0
    """

    _traits = Traits(smooth=True, piecewise=True, regression=True, least=0.0, bends=True)

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        delta: float = 1.0,
        *,
        sample_weight: ArrayLike | None = None,
        fit_intercept: bool = False,
    ) -> None:
        if isinstance(delta, Real) and delta <= 0:
            raise ValueError(f"delta must be positive, got {delta!r}")
        self.delta = check_number("delta", delta)
        super().__init__(X, y, sample_weight=sample_weight, fit_intercept=fit_intercept)

    def _declared(self, blocks: Shards) -> Traits:
        return self._traits._replace(delta=self.delta)

    def _row_loss(self, y: Vector, weights: Vector) -> HuberLoss:
        return HuberLoss(y, weights, self.delta)


class Poisson(LinearRisk):
    """The mean of ``exp(z) - y * z``, with ``z = X @ w + b``: regression on counts.

    It is the negative log-likelihood without ``log(y!)``, so it can be negative.

    Parameters
    ----------
    X : array_like, data frame or sparse matrix of shape (n, d)
    y : array_like of shape (n,)
        Non-negative counts or rates.
    sample_weight, fit_intercept
        As for `BinaryHinge`.

    Examples
    --------
    >>> from nonsmooth.objectives import Poisson
    >>> Poisson([[1.0]], [4.0]).at([0.0]).value
    1.0
    """

    _tails = True
    _traits = Traits(smooth=True)

    def _read_y(self, y: Any, n: int) -> Vector:
        counts = read_targets(y, n)
        if (counts < 0).any():
            raise ValueError(f"y must not hold a negative count, got {counts.min():g}")
        return counts

    def _declared(self, blocks: Shards) -> Traits:
        return self._traits._replace(least=sum(blocks.ask(_least, work=0)))

    def _row_loss(self, y: Vector, weights: Vector) -> PoissonLoss:
        return PoissonLoss(y, weights)


def _least(block: Block) -> float:
    least: float = block.loss.least()
    return least
