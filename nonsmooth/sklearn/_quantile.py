"""Regression of one quantile, or of several whose lines do not cross."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint

from .._api.minimize import minimize
from .._composite.design import as_array, as_matrix
from .._core.checks import as_floats, check_number, check_vector
from .._core.extras import needs_extra
from ..objectives import Pinball, compose
from ..protocols import Vector
from ._base import Fit, Regressor
from ._penalty import Penalty
from ._rows import Rows, centre, merge_rows

with needs_extra("sklearn"):
    from sklearn.metrics import d2_pinball_score

# Rows that are constrained at first, for each pair of lines and each variable of a line. A round
# costs a whole solve, and a row little.
_WATCHED = 30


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

    def _fit(self, rows: Rows, penalty: Penalty) -> None:
        alpha, several = check_number("alpha", self.alpha), np.iterable(self.quantile)
        levels = check_vector("quantile", self.quantile).tolist() if several else [self.quantile]
        if several and not 0 < len(set(levels)) == len(levels):
            raise ValueError(f"quantile must hold distinct numbers, at least one, got {levels}")
        rows = Rows(*merge_rows(rows.X, as_floats("y", rows.y), rows.weights, classes=False))
        fit = self._solve(self._losses(rows, levels), penalty, alpha)
        if len(levels) > 1:
            # In the joint problem no solver can tell which columns an intercept absorbs.
            X, offsets = centre(rows.X) if self.fit_intercept else (rows.X, 0 * fit.coef[0])
            fit = fit._replace(intercept=fit.intercept + fit.coef @ offsets)
            fit = self._untangle(fit, rows._replace(X=X), levels, penalty, alpha)
            if self.fit_intercept:
                fit = fit._replace(intercept=fit.intercept - fit.coef @ offsets)
                fit = _Order(rows, levels).lifted(fit)
        self._keep_single(fit)
        if several:
            self.coef_, self.intercept_ = fit.coef, fit.intercept

    def _losses(self, rows: Rows, levels: list[float]) -> list[Pinball]:
        common: Any = {"sample_weight": rows.weights, "fit_intercept": self.fit_intercept}
        return [Pinball(rows.X, rows.y, quantile=level, **common) for level in levels]

    def _untangle(
        self, fit: Fit, rows: Rows, levels: list[float], penalty: Penalty, alpha: float
    ) -> Fit:
        """Constrain ever more rows until the lines cross at no other.

        Few rows bind, and a bound on the optimum with only some constraints holds with all.
        """
        losses, order = self._losses(rows, levels), _Order(rows, levels)
        first, K, nit = losses[0], len(losses), fit.nit.sum()
        picks = [sp.eye(first.dim, K * first.dim, k * first.dim, format="csr") for k in range(K)]
        terms = [loss + penalty.term(loss, alpha) if alpha else loss for loss in losses]
        while order.watch_crossings(fit):
            result = minimize(
                reduce(add, map(compose, terms, picks)),
                np.column_stack([fit.coef, fit.intercept])[:, : first.dim].ravel(),
                bounds=penalty.bounds(first, K),
                constraints=order.constraint(picks),
                **self._keywords(),
            )
            fit, nit = Fit.of(first, [result]), nit + result.nit
            if not result.success:
                self._warn_of_failure([result])
                break
        return fit._replace(nit=np.array([nit]), gap=fit.gap.sum(keepdims=True))

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return R², or for a list of quantiles the mean of their ``d2_pinball_score``."""
        if not np.iterable(self.quantile):
            return float(super().score(X, y, sample_weight))
        pairs = zip(self.predict(X).T, np.asarray(self.quantile).tolist(), strict=True)
        shares = [d2_pinball_score(y, z, sample_weight=sample_weight, alpha=q) for z, q in pairs]
        return float(np.mean(shares))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # With the default alpha, most slopes are zero.
        return tags


class _Order:
    """The order of the lines at the rows that have weight, and where it is being enforced."""

    def __init__(self, rows: Rows, levels: list[float]) -> None:
        X = as_array(as_matrix("X", rows.X))
        self._X = X if rows.weights.all() else X[rows.weights > 0]
        self._pairs = list(pairwise(np.argsort(levels)))
        self._watched = np.zeros((len(self._pairs), self._X.shape[0]), dtype=bool)

    def _rises(self, fit: Fit) -> Vector:
        """Return each line's lead over the one before, shape (pairs, n)."""
        lines = (self._X @ fit.coef.T + fit.intercept).T
        return np.array([lines[high] - lines[low] for low, high in self._pairs])

    def watch_crossings(self, fit: Fit) -> bool:
        """If lines cross at a row that is not watched, watch more: those where they are closest."""
        rises = np.where(self._watched, np.inf, self._rises(fit))
        if rises.min() >= 0:
            return False
        count = max(_WATCHED * (self._X.shape[1] + 1), int(self._watched[0].sum()))
        np.put_along_axis(self._watched, np.argsort(rises)[:, :count], True, axis=1)
        return True

    def constraint(self, picks: list[Any]) -> LinearConstraint:
        """``picks[k] @ x`` is line k's coefficients, followed by any intercept."""
        blocks = []
        for watched, (low, high) in zip(self._watched, self._pairs, strict=True):
            rows = sp.hstack([sp.csr_matrix(self._X[watched]), np.ones((watched.sum(), 1))])
            blocks.append(rows.tocsr()[:, : picks[low].shape[0]] @ (picks[high] - picks[low]))
        return LinearConstraint(sp.vstack(blocks), 0.0, np.inf)

    def lifted(self, fit: Fit) -> Fit:
        """Raise intercepts, so that lines which are in order within ctol are so exactly."""
        rounding = np.spacing(abs(self._X) @ np.abs(fit.coef.T) + np.abs(fit.intercept)).T
        lifts = np.zeros(len(rounding))
        for rise, (low, high) in zip(self._rises(fit), self._pairs, strict=True):
            lifts[high] = max(0.0, lifts[low] + np.max(rounding[low] + rounding[high] - rise))
        # No pinball loss grows by more than its lift.
        return fit._replace(intercept=fit.intercept + lifts, gap=fit.gap + lifts.sum())
