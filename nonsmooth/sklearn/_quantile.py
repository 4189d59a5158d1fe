"""Regression of one quantile, or of several whose lines do not cross."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint
from typing_extensions import Self

from .._api.minimize import minimize
from .._core.checks import as_floats, check_number, check_vector
from .._core.extras import needs_extra
from .._core.tolerance import ROUNDING
from ..objectives import Pinball, compose
from ..objectives._term import Sum
from ..protocols import Vector
from ._base import Fit, Regressor
from ._penalty import Penalty
from ._rows import merge_rows

with needs_extra("sklearn"):
    from sklearn.metrics import d2_pinball_score


@dataclass(eq=False, repr=False, kw_only=True)
class QuantileRegressor(Regressor):
    """Linear regression of quantiles, in memory that is linear in the data.

    It minimizes ``weighted_mean(pinball) + alpha * ((1 - l1_ratio) / 2 * sum(coef**2) +
    l1_ratio * sum(abs(coef)))``. For several quantiles it minimizes the sum of their objectives,
    with their lines kept in order at every training row that has weight.

    Parameters
    ----------
    quantile : float or array_like of shape (K,), default 0.5
        Strictly between 0 and 1.
    alpha : float, default 1.0
        The strength of the penalty; 0 for none.
    l1_ratio : float, default 1.0
        1 is the L1 penalty, as in scikit-learn, and 0 the L2 penalty.
    fit_intercept, coef_bounds, groups, tol, max_iter, warm_start, solver, threads, random_state
        As for `HingeClassifier`. Each quantile has its own groups.

    Attributes
    ----------
    coef_ : ndarray of shape (d,), or (K, d) for a list of quantiles
    intercept_ : float or ndarray of shape (K,)
    n_iter_ : int
    dual_gap_ : float
        The objective above is proven to be within this of its optimum; ``inf`` without a proof.

    Examples
    --------
    >>> from nonsmooth.sklearn import QuantileRegressor
    >>> model = QuantileRegressor(alpha=0).fit([[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9])
    >>> model.predict([[2]]).round(2)
    array([5.])
    """

    quantile: Any = 0.5
    alpha: float = 1.0
    l1_ratio: float = 1.0
    warm_start: bool = False

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit X of shape (n, d) to targets of shape (n,)."""
        alpha, several = check_number("alpha", self.alpha), np.ndim(self.quantile) > 0
        levels = check_vector("quantile", self.quantile).tolist() if several else [self.quantile]
        if several and not 0 < len(set(levels)) == len(levels):
            raise ValueError(f"quantile must hold distinct numbers, at least one, got {levels}")
        X, y, weights, penalty = self._read(X, y, sample_weight, y_numeric=True)
        X, y, weights = merge_rows(X, as_floats("y", y), weights, classes=False)
        common: Any = {"sample_weight": weights, "fit_intercept": self.fit_intercept}
        losses = [Pinball(X, y, quantile=level, **common) for level in levels]
        if len(losses) == 1:
            fit = self._solve(losses, penalty, alpha)
        else:
            rows = X if weights.all() else sp.csr_matrix(X)[weights > 0]
            fit = self._solve_in_order(losses, penalty, alpha, rows, np.argsort(levels))
        self._keep_single(fit)
        if several:
            self.coef_, self.intercept_ = fit.coef, fit.intercept
        return self

    def _solve_in_order(
        self, losses: list[Pinball], penalty: Penalty, alpha: float, X: Any, order: Any
    ) -> Fit:
        """x is the losses' own in a row, and each line is at most the next in ``order``."""
        first, K = losses[0], len(losses)
        picks = [sp.eye(first.dim, K * first.dim, k * first.dim, format="csr") for k in range(K)]
        terms = [loss + penalty.term(loss, alpha) if alpha else loss for loss in losses]
        design = sp.hstack([sp.csr_matrix(X), np.ones((X.shape[0], int(self.fit_intercept)))])
        rises = sp.vstack([design @ (picks[high] - picks[low]) for low, high in pairwise(order)])
        starts = self._starts(first, K)
        result = minimize(
            Sum([(1.0, compose(term, pick)) for term, pick in zip(terms, picks, strict=True)]),
            None if starts is None else starts.ravel(),
            bounds=penalty.bounds(first, K),
            constraints=LinearConstraint(rises, 0.0, np.inf),
            **self._keywords(),
        )
        self._warn_of_failure([result])
        fit = Fit.of(first, [result])
        if not self.fit_intercept:
            return fit
        lifts = _lifts(X, fit, order)  # No pinball loss grows by more than its lift.
        return fit._replace(intercept=fit.intercept + lifts, gap=fit.gap + lifts.sum())

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return R², or for a list of quantiles the mean of their ``d2_pinball_score``."""
        if not np.ndim(self.quantile):
            return float(super().score(X, y, sample_weight))
        pairs = zip(self.predict(X).T, np.asarray(self.quantile).tolist(), strict=True)
        shares = [d2_pinball_score(y, z, sample_weight=sample_weight, alpha=q) for z, q in pairs]
        return float(np.mean(shares))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # With the default alpha, most slopes are zero.
        return tags


def _lifts(X: Any, fit: Fit, order: Any) -> Vector:
    """Return what to add to the intercepts, so that lines in order within ctol are so exactly."""
    lines, lifts = X @ fit.coef.T + fit.intercept, np.zeros(len(order))
    rounding = ROUNDING * (abs(X) @ np.abs(fit.coef.T) + np.abs(fit.intercept))
    for low, high in pairwise(order):
        overlap = lines[:, low] + rounding[:, low] - lines[:, high] + rounding[:, high]
        lifts[high] = max(0.0, lifts[low] + overlap.max())
    return lifts
