"""The linear support vector machine."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import NDArray

from .._core.checks import check_choice
from ..objectives import BinaryHinge, MulticlassHinge, MultilabelHinge, SquaredHinge
from ..objectives._linear import LinearRisk
from ..protocols import Vector
from ._base import Classifier, invert
from ._penalty import Penalty
from ._rows import Rows
from ._targets import best_threshold, label_sets, read_classes, single_labels


@dataclass(eq=False, repr=False)
class HingeClassifier(Classifier):
    """A linear support vector machine for two classes, many classes or sets of labels.

    It minimizes ``C * sum(weight * hinge) + (1 - l1_ratio) / 2 * sum(coef**2) + l1_ratio *
    sum(abs(coef))``. The hinge is Crammer and Singer's for more than two classes, and that of
    `nonsmooth.objectives.MultilabelHinge` where ``y`` is an indicator matrix.

    Parameters
    ----------
    C : float, default 1.0
        The inverse strength of the penalty; ``inf`` for none.
    loss : {"hinge", "squared_hinge"}, default "hinge"
        The squared hinge fits more than two classes one against the rest, as ``LinearSVC`` does.
    l1_ratio : float, default 0.0
        0 is the L2 penalty, 1 the L1 penalty, and anything between an elastic net.
    class_weight : dict or "balanced", optional
        Factors of the rows' weights, by class. For an indicator matrix, a list of dicts.
    fit_intercept : bool, default True
        The intercept is not penalized.
    coef_bounds : (low, high), optional
        Limits of ``coef_``, not of the intercept. Each is None, a number or one for each feature.
        With a data frame, a dict or a series goes by the columns' names.
    groups : list of lists of int, or array_like of shape (d,), optional
        Groups of features' indices or names, which may overlap, or each feature's group label.
        A group's ``sum(abs(coef))`` becomes its Euclidean norm, taken over all the
        classes that are fitted together. Features in no group keep their L1 penalty.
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

    C: float = 1.0
    _: KW_ONLY
    loss: str = "hinge"
    l1_ratio: float = 0.0
    class_weight: Any = None
    warm_start: bool = False

    _matrix_y = True

    def _fit(self, rows: Rows, penalty: Penalty) -> None:
        inverse_C = invert(self.C)
        squared = check_choice("loss", self.loss, ("hinge", "squared_hinge")) != "hinge"
        X, y, weights = rows
        multilabel = y.ndim == 2 and y.shape[1] > 1
        indicator_dtype = y.dtype.name if multilabel else None
        if multilabel and squared:
            raise ValueError("a matrix y needs loss='hinge', or scikit-learn's OneVsRestClassifier")
        if multilabel:
            X, y, weights, classes = label_sets(X, y, weights, self.class_weight)
        else:
            y, classes = read_classes(y)
            X, y, weights = single_labels(X, y, weights, classes, self.class_weight)
        if squared:
            losses = self._each_against_the_rest(SquaredHinge, X, y, weights, classes.size)
        else:
            kind: type[LinearRisk] = BinaryHinge if classes.size == 2 else MulticlassHinge
            kind = MultilabelHinge if multilabel else kind
            losses = [kind(X, y, sample_weight=weights, fit_intercept=self.fit_intercept)]
        total = float(weights.sum())
        fit = self._solve(losses, penalty, inverse_C / total)

        self._keep(fit, classes, total, inverse_C)
        self.n_iter_, self._indicator_dtype = int(fit.nit.max()), indicator_dtype
        self.threshold_ = 0.0
        if multilabel:
            self.threshold_ = best_threshold(X @ fit.coef.T + fit.intercept, y, weights)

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
        tags.classifier_tags.multi_label = self.loss == "hinge"
        return tags
