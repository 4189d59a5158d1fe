"""Least squares with an L1 or elastic net penalty."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._api.path import largest_weight
from .._core.checks import as_floats, check_choice, check_number
from ..objectives import Squared
from ..protocols import Vector
from ._base import Regressor
from ._penalty import Penalty
from ._rows import Rows, merge_rows
from ._search import Fold, PathSearch, read_grid


@dataclass(eq=False, repr=False, kw_only=True)
class _LeastSquares(Regressor):
    positive: bool = False
    # scikit-learn's choices of how to compute. They change no answer, and have no effect here.
    precompute: Any = False
    copy_X: bool = True
    selection: str = "cyclic"

    @property
    def sparse_coef_(self) -> Any:
        """``coef_`` as a sparse matrix with a row for each target."""
        return sp.csr_matrix(np.atleast_2d(self.coef_))

    def _losses(self, X: Any, y: Any, weights: Vector) -> list[Squared]:
        """Return a loss for each column of y."""
        check_choice("selection", self.selection, ("cyclic", "random"))
        X, y, weights = merge_rows(X, y, weights, classes=False)
        common: Any = {"sample_weight": weights, "fit_intercept": self.fit_intercept}
        return [Squared(X, column, **common) for column in y.reshape(len(y), -1).T]


@dataclass(eq=False, repr=False)
class _GivenAlpha(_LeastSquares):
    alpha: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    _matrix_y = True

    def _fit(self, rows: Rows, penalty: Penalty) -> None:
        alpha = check_number("alpha", self.alpha)
        X, y, weights = rows
        targets = as_floats("y", y.toarray() if sp.issparse(y) else y)
        fit = self._solve(self._losses(X, targets, weights), penalty, alpha)
        self._keep_single(fit)
        if targets.ndim == 2:
            self.intercept_ = fit.intercept
        if fit.nit.size > 1:
            self.coef_, self.n_iter_, self.dual_gap_ = fit.coef, fit.nit.tolist(), fit.gap

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


@dataclass(eq=False, repr=False)
class Lasso(_GivenAlpha):
    """Least squares with an L1 penalty, whose zeros are exact.

    It minimizes ``weighted_mean((y - X @ coef - intercept)**2) / 2 + alpha * sum(abs(coef))``.

    Parameters
    ----------
    alpha : float, default 1.0
        The strength of the penalty; 0 for none.
    positive : bool, default False
        Keep ``coef_`` at or above 0, as well as within any ``coef_bounds``.
    precompute, copy_X, selection
        Taken as in scikit-learn, and of no effect. ``X`` is never modified.
    fit_intercept, coef_bounds, groups, tol, max_iter, warm_start, solver, threads, random_state
        As for `HingeClassifier`.

    Attributes
    ----------
    coef_ : ndarray of shape (d,), or (T, d) for T targets
    intercept_ : float or ndarray of shape (T,)
    n_iter_ : int or list of int
    dual_gap_ : float or ndarray of shape (T,)
        The objective above is proven to be within this of its optimum.

    Examples
    --------
    >>> from nonsmooth.sklearn import Lasso
    >>> X, y = [[1, 1], [1, -1], [-1, 1], [-1, -1]], [-4, -2, -8, -6]
    >>> Lasso(0.5, positive=True).fit(X, y).coef_.round(3)
    array([1.5, 0. ])
    """


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNet(_GivenAlpha):
    """Least squares with L1 and L2 penalties.

    It minimizes ``weighted_mean((y - X @ coef - intercept)**2) / 2 + alpha * ((1 - l1_ratio) / 2
    * sum(coef**2) + l1_ratio * sum(abs(coef)))``.

    The parameters and attributes are those of `Lasso`, and ``l1_ratio``, 0.5 by default.

    Examples
    --------
    >>> from nonsmooth.sklearn import ElasticNet
    >>> ElasticNet(1.0).fit([[-1], [1]], [-2, 2]).coef_.round(3)
    array([1.])
    """

    l1_ratio: float = 0.5


@dataclass(eq=False, repr=False, kw_only=True)
class LassoCV(_LeastSquares, PathSearch):
    """`Lasso`, with ``alpha`` chosen by cross-validation along a `nonsmooth.path`.

    Parameters
    ----------
    alphas : int or array_like, default 100
        The strengths to try, or their number. They then fall geometrically from the least one
        that zeroes all coefficients.
    eps : float, default 1e-3
        The last of those strengths over the first.
    cv : int, splitter or iterable of (train, test), optional
        As in scikit-learn; 5 folds by default.
    scoring : str or callable, optional
        As in scikit-learn; by default the least mean squared error wins.
    n_jobs : int, optional
        How many folds run at once, in threads unless joblib is told otherwise. By default, large
        data has a fold on each core, unless ``threads`` is given.
    positive, fit_intercept, coef_bounds, groups, tol, max_iter, solver, threads, random_state
        As for `Lasso`.

    Attributes
    ----------
    alpha_ : float
    alphas_ : ndarray of shape (points,)
        In falling order.
    mse_path_ : ndarray of shape (points, folds)
    scores_ : ndarray of shape (folds, points)
    coef_, intercept_, n_iter_, dual_gap_
        Those of the fit to all rows at ``alpha_``.

    Examples
    --------
    >>> from nonsmooth.sklearn import LassoCV
    >>> X, y = [[k, k % 2] for k in range(10)], [2 * k for k in range(10)]
    >>> LassoCV(alphas=10, cv=2).fit(X, y).coef_.round(1)
    array([2., 0.])
    """

    alphas: Any = 100
    eps: float = 1e-3
    precompute: Any = "auto"

    def _fit(self, rows: Rows, penalty: Penalty) -> None:
        alphas = read_grid("alphas", LassoCV.alphas if self.alphas is None else self.alphas)
        if not 0 < check_number("eps", self.eps) <= 1:
            raise ValueError(f"eps must be above 0 and at most 1, got {self.eps!r}")
        rows = rows._replace(y=as_floats("y", rows.y))
        (loss,) = self._losses(*rows)
        if isinstance(alphas, int):
            first = largest_weight(loss, penalty.term(loss, 1.0), bounds=penalty.bounds(loss))
            alphas = first * np.geomspace(1, self.eps, alphas)
        alphas = -np.sort(-alphas)
        errors, scores = self._cross_validate(rows, rows.y, partial(self._judge, penalty, alphas))
        self.alphas_, self.mse_path_, self.scores_ = alphas, errors.T, scores
        self.alpha_ = float(alphas[scores.mean(axis=0).argmax()])
        self._keep_single(self._solve([loss], penalty, self.alpha_))

    def _judge(self, penalty: Penalty, alphas: Vector, train: Rows, test: Rows) -> Fold:
        walk = self._walk(self._losses(*train), penalty, alphas)
        squares = (walk.scores(test.X)[:, :, 0] - test.y[:, None]) ** 2
        errors = np.average(squares, axis=0, weights=test.weights)
        if self.scoring in (None, "neg_mean_squared_error"):
            return [errors, -errors], walk.failures
        pairs = zip(walk.coef[:, 0], walk.intercept[:, 0], strict=True)
        models = [{"coef_": coef, "intercept_": intercept} for coef, intercept in pairs]
        return [errors, self._scored(test, models)], walk.failures
