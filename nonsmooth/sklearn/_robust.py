"""Regression that outliers do not sway."""

from __future__ import annotations

import warnings
from dataclasses import KW_ONLY, dataclass

from .._core.checks import as_floats, check_choice, check_number
from ..objectives import EpsilonInsensitive, Huber
from ._base import Regressor
from ._penalty import Penalty
from ._rows import Rows, merge_rows


@dataclass(eq=False, repr=False)
class RobustRegressor(Regressor):
    """Linear regression with Huber's loss, or with that of support vector regression.

    It minimizes ``weighted_mean(loss) + alpha * ((1 - l1_ratio) / 2 * sum(coef**2) + l1_ratio *
    sum(abs(coef)))``. Unlike scikit-learn's ``HuberRegressor``, it fits no scale.

    Parameters
    ----------
    loss : {"huber", "epsilon_insensitive"}, default "huber"
        `nonsmooth.objectives.Huber` or `nonsmooth.objectives.EpsilonInsensitive`.
    alpha : float, default 1e-4
        The strength of the penalty; 0 for none.
    l1_ratio : float, default 0.0
        0 is the L2 penalty, and 1 the L1 penalty.
    delta : float, default 1.0
        The residual at which Huber's loss turns linear, in the units of ``y``.
    epsilon : float, default 0.1
        The residual up to which the other loss is 0, in the units of ``y``.
    fit_intercept, coef_bounds, groups, tol, max_iter, warm_start, solver, threads, random_state
        As for `HingeClassifier`.

    Attributes
    ----------
    coef_ : ndarray of shape (d,)
    intercept_ : float
    n_iter_ : int
    dual_gap_ : float
        The objective above is proven to be within this of its optimum; ``inf`` without a proof.

    Examples
    --------
    >>> from nonsmooth.sklearn import RobustRegressor
    >>> model = RobustRegressor(delta=0.1).fit([[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9])
    >>> model.coef_.round(2)
    array([2.])
    """

    loss: str = "huber"
    _: KW_ONLY
    alpha: float = 1e-4
    l1_ratio: float = 0.0
    delta: float = 1.0
    epsilon: float = 0.1
    warm_start: bool = False

    def _fit(self, rows: Rows, penalty: Penalty) -> None:
        alpha = check_number("alpha", self.alpha)
        huber = check_choice("loss", self.loss, ("huber", "epsilon_insensitive")) == "huber"
        width, unused = ("delta", "epsilon") if huber else ("epsilon", "delta")
        if getattr(self, unused) != getattr(RobustRegressor, unused):
            warnings.warn(f"loss={self.loss!r} takes {width}, and ignores {unused}", stacklevel=3)
        X, y, weights = rows
        X, y, weights = merge_rows(X, as_floats("y", y), weights, classes=False)
        keywords = {width: getattr(self, width), "fit_intercept": self.fit_intercept}
        loss = (Huber if huber else EpsilonInsensitive)(X, y, sample_weight=weights, **keywords)
        self._keep_single(self._solve([loss], penalty, alpha))
