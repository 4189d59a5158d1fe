"""scikit-learn estimators that prove their fit. They need the extra ``sklearn``.

Pickles name the classes by this module, so they stay here.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_expit, log_softmax
from typing_extensions import Self

from .._core.checks import as_floats, check_number
from .._core.extras import needs_extra
from ..objectives import BinaryHinge, Logistic, MulticlassHinge, MultilabelHinge, Pinball
from ..objectives._linear import LinearRisk
from ..protocols import Vector
from ._base import LinearModel, merge_rows, strength
from ._targets import best_threshold, label_sets, single_labels

with needs_extra("sklearn"):
    from sklearn.base import ClassifierMixin, RegressorMixin

__all__ = ["HingeClassifier", "QuantileRegressor", "SparseLogisticRegression"]


class _Classifier(ClassifierMixin, LinearModel):  # type: ignore[misc]
    classes_: NDArray[Any]

    def decision_function(self, X: Any) -> Vector:
        """Return the scores: shape (n,) for two classes, otherwise (n, K)."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the class with the highest score, shape (n,)."""
        scores = self.decision_function(X)
        codes = (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_.take(codes)


class HingeClassifier(_Classifier):
    """A linear support vector machine for two classes, many classes or sets of labels.

    It minimizes ``C * sum(weight * hinge) + (1 - l1_ratio) / 2 * sum(coef**2) + l1_ratio *
    sum(abs(coef))``. The hinge is Crammer and Singer's for more than two classes, and that of
    `nonsmooth.objectives.MultilabelHinge` where ``y`` is an indicator matrix.

    Parameters
    ----------
    C : float, default 1.0
        The inverse strength of the penalty; ``inf`` for none.
    l1_ratio : float, default 0.0
        0 is the L2 penalty, 1 the L1 penalty, and anything between an elastic net.
    class_weight : dict or "balanced", optional
        Factors of the rows' weights, by class. For an indicator matrix, a list of dicts.
    fit_intercept : bool, default True
        The intercept is not penalized.
    tol : float, default 1e-6
        The relative gap to the optimum that the fit must prove.
    max_iter : int, optional
        The most iterations; by default the limit of `nonsmooth.minimize`.
    warm_start : bool, default False
        Start from the last fit, if it has the same shape.
    solver : str, default "auto"
        The ``method`` of `nonsmooth.minimize`.
    threads : int, optional
        By default the cores that the process may use, or its share of them under joblib.
    random_state : int or RandomState, optional
        The seed. None is a fixed seed, so fits repeat.
    verbose : int, default 0
        Print progress.

    Attributes
    ----------
    coef_ : ndarray of shape (1, d) for two classes, otherwise (K, d)
    intercept_ : ndarray of shape (1,) or (K,)
    classes_ : ndarray of shape (K,)
    n_iter_ : int
    dual_gap_ : float
        The objective above is proven to be within this of its optimum; ``inf`` without a proof.
    threshold_ : float
        With sets of labels, the score above which a label is predicted: the one with the least
        Hamming loss on the training data. Otherwise 0.

    Examples
    --------
    >>> from nonsmooth.sklearn import HingeClassifier
    >>> model = HingeClassifier(C=5).fit([[99.0], [101.0]], ["low", "high"])
    >>> model.predict([[90.0], [100.5]]).tolist()
    ['low', 'high']
    """

    def __init__(
        self,
        C: float = 1.0,
        *,
        l1_ratio: float = 0.0,
        class_weight: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int | None = None,
        warm_start: bool = False,
        solver: str = "auto",
        threads: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.solver = solver
        self.threads = threads
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit X of shape (n, d) to labels of shape (n,) or an indicator matrix of shape (n, K)."""
        penalty = strength(self.C)
        X, y, weights = self._read(X, y, sample_weight, multi_output=True)
        multilabel = y.ndim == 2 and y.shape[1] > 1
        indicator_dtype = y.dtype.name if multilabel else None
        read = label_sets if multilabel else single_labels
        X, y, weights, classes = read(X, y, weights, self.class_weight)
        kind: type[LinearRisk] = BinaryHinge if classes.size == 2 else MulticlassHinge
        kind = MultilabelHinge if multilabel else kind
        loss = kind(X, y, sample_weight=weights, fit_intercept=self.fit_intercept)
        start = self._start((1 if kind is BinaryHinge else classes.size, X.shape[1]))
        total = float(weights.sum())
        result = self._solve(loss, penalty / total, start)

        coef, intercept = loss.unpack(result.x)
        self.classes_, self._indicator_dtype = classes, indicator_dtype
        self.coef_, self.intercept_ = np.atleast_2d(coef.T), np.atleast_1d(intercept)
        self.n_iter_ = int(result.nit)
        self.dual_gap_ = float(result.gap) * total / (penalty or 1.0)
        self.threshold_ = best_threshold(X @ coef + intercept, y, weights) if multilabel else 0.0
        return self

    def decision_function(self, X: Any) -> Vector:
        """Return the scores less ``threshold_``: shape (n,) for two classes, otherwise (n, K)."""
        return super().decision_function(X) - self.threshold_

    def predict(self, X: Any) -> NDArray[Any]:
        """Return labels of shape (n,), or an indicator matrix if it was fitted to one."""
        if dtype := getattr(self, "_indicator_dtype", None):
            return (self.decision_function(X) > 0).astype(dtype)
        return super().predict(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


class SparseLogisticRegression(_Classifier):
    """Logistic regression with an L1 or elastic net penalty, whose zeros are exact.

    It minimizes ``C * sum(weight * log_loss) + (1 - l1_ratio) / 2 * sum(coef**2) + l1_ratio *
    sum(abs(coef))``. More than two classes are fitted one against the rest.

    The parameters are those of `HingeClassifier`, but ``l1_ratio`` is 1 by default.

    Attributes
    ----------
    coef_ : ndarray of shape (1, d) for two classes, otherwise (K, d)
    intercept_ : ndarray of shape (1,) or (K,)
    classes_ : ndarray of shape (K,)
    n_iter_ : ndarray of shape (1,) or (K,)
    dual_gap_ : float
        The proven distance of the objective from its optimum, summed over the classes' fits.

    Examples
    --------
    >>> from nonsmooth.sklearn import SparseLogisticRegression
    >>> X, y = [[-2, 1], [-1, -1], [1, 1], [2, -1]], [0, 0, 1, 1]
    >>> (SparseLogisticRegression().fit(X, y).coef_ != 0).tolist()
    [[True, False]]
    """

    def __init__(
        self,
        C: float = 1.0,
        *,
        l1_ratio: float = 1.0,
        class_weight: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int | None = None,
        warm_start: bool = False,
        solver: str = "auto",
        threads: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.solver = solver
        self.threads = threads
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit X of shape (n, d) to labels of shape (n,)."""
        penalty = strength(self.C)
        X, y, weights = self._read(X, y, sample_weight)
        X, codes, weights, classes = single_labels(X, y, weights, self.class_weight)
        positives = [1] if classes.size == 2 else range(classes.size)
        start = self._start((len(positives), X.shape[1]))
        total = float(weights.sum())
        results, parts = [], []
        for column, k in enumerate(positives):
            loss = Logistic(X, codes == k, sample_weight=weights, fit_intercept=self.fit_intercept)
            x0 = None if start is None else start[:, column]
            results.append(self._solve(loss, penalty / total, x0))
            parts.append(loss.unpack(results[-1].x))

        self.classes_ = classes
        self.coef_ = np.array([coef for coef, _ in parts])
        self.intercept_ = np.array([intercept for _, intercept in parts])
        self.n_iter_ = np.array([result.nit for result in results])
        self.dual_gap_ = float(sum(result.gap for result in results)) * total / (penalty or 1.0)
        return self

    def predict_log_proba(self, X: Any) -> Vector:
        """Return the logarithms of the class probabilities, shape (n, K)."""
        scores = self._scores(X)
        scores = np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores
        logs: Vector = log_softmax(log_expit(scores), axis=1)
        return logs

    def predict_proba(self, X: Any) -> Vector:
        """Return the class probabilities, shape (n, K). Each row sums to one."""
        return np.exp(self.predict_log_proba(X))


class QuantileRegressor(RegressorMixin, LinearModel):  # type: ignore[misc]
    """Linear regression of a quantile, in memory that is linear in the data.

    It minimizes ``weighted_mean(pinball) + alpha * ((1 - l1_ratio) / 2 * sum(coef**2) +
    l1_ratio * sum(abs(coef)))``.

    Parameters
    ----------
    quantile : float, default 0.5
        Strictly between 0 and 1.
    alpha : float, default 1.0
        The strength of the penalty; 0 for none.
    l1_ratio : float, default 1.0
        1 is the L1 penalty, as in scikit-learn, and 0 the L2 penalty.
    fit_intercept, tol, max_iter, warm_start, solver, threads, random_state, verbose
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
    >>> from nonsmooth.sklearn import QuantileRegressor
    >>> model = QuantileRegressor(alpha=0).fit([[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9])
    >>> model.predict([[2]]).round(2)
    array([5.])
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int | None = None,
        warm_start: bool = False,
        solver: str = "auto",
        threads: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.solver = solver
        self.threads = threads
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit X of shape (n, d) to targets of shape (n,)."""
        alpha = check_number("alpha", self.alpha)
        X, y, weights = self._read(X, y, sample_weight, y_numeric=True)
        X, y, weights = merge_rows(X, as_floats("y", y), weights, classes=False)
        loss = Pinball(
            X, y, quantile=self.quantile, sample_weight=weights, fit_intercept=self.fit_intercept
        )
        result = self._solve(loss, alpha, self._start((X.shape[1],)))
        self.coef_, self.intercept_ = loss.unpack(result.x)
        self.n_iter_, self.dual_gap_ = int(result.nit), float(result.gap)
        return self

    def predict(self, X: Any) -> Vector:
        """Return the predicted quantile, shape (n,)."""
        return self._scores(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # With the default alpha, most slopes are zero.
        return tags
