"""Logistic regression with an L1 or elastic net penalty."""

from __future__ import annotations

import warnings
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_expit, log_softmax

from .._core.checks import check_choice
from ..objectives import Logistic, Multinomial
from ..objectives._linear import LinearRisk
from ..protocols import Vector
from ._base import Classifier, best_class, invert
from ._penalty import Penalty
from ._rows import Rows
from ._search import Fold, PathSearch, read_grid
from ._targets import read_classes, single_labels


@dataclass(eq=False, repr=False, kw_only=True)
class _Logistic(Classifier):
    l1_ratio: float = 1.0
    multi_class: str = "ovr"
    class_weight: Any = None

    # Whether the fit was multinomial, whatever has been set since.
    _joint = False

    def predict_log_proba(self, X: Any) -> Vector:
        """Return the logarithms of the class probabilities, shape (n, K)."""
        return _log_probabilities(self._scores(X), self._joint)

    def predict_proba(self, X: Any) -> Vector:
        """Return the class probabilities, shape (n, K). Each row sums to one."""
        return np.exp(self.predict_log_proba(X))

    def _losses(
        self, rows: Rows, classes: Any, class_weight: Any
    ) -> tuple[list[LinearRisk], float]:
        """Return the losses of rows whose y is their position in ``classes``, and their weight."""
        joint = check_choice("multi_class", self.multi_class, ("ovr", "multinomial")) != "ovr"
        X, codes, weights = single_labels(*rows, classes, class_weight)
        total = float(weights.sum())
        if joint and classes.size > 2:
            loss = Multinomial(X, codes, sample_weight=weights, fit_intercept=self.fit_intercept)
            return [loss], total
        return self._each_against_the_rest(Logistic, X, codes, weights, classes.size), total

    def _fit_at(self, inverse_C: float, rows: Rows, classes: Any, penalty: Penalty) -> None:
        losses, total = self._losses(rows, classes, self.class_weight)
        self._keep(self._solve(losses, penalty, inverse_C / total), classes, total, inverse_C)
        self._joint = isinstance(losses[0], Multinomial)
        if self._joint:  # A shift of all intercepts changes nothing.
            self.intercept_ -= self.intercept_.mean()


def _log_probabilities(scores: Vector, joint: bool) -> Vector:
    scores = np.concatenate([-scores, scores], axis=-1) if scores.shape[-1] == 1 else scores
    logs: Vector = log_softmax(scores if joint else log_expit(scores), axis=-1)
    return logs


@dataclass(eq=False, repr=False)
class SparseLogisticRegression(_Logistic):
    """Logistic regression with an L1 or elastic net penalty, whose zeros are exact.

    It minimizes ``C * sum(weight * log_loss) + (1 - l1_ratio) / 2 * sum(coef**2) + l1_ratio *
    sum(abs(coef))``.

    Parameters
    ----------
    multi_class : {"ovr", "multinomial"}, default "ovr"
        Fit more than two classes one against the rest, or together.
    l1_ratio : float, default 1.0
        1 is the L1 penalty, and 0 the L2 penalty.
    C, class_weight, fit_intercept, coef_bounds, groups, tol, max_iter, warm_start, solver, threads
        As for `HingeClassifier`.

    Attributes
    ----------
    coef_ : ndarray of shape (1, d) for two classes, otherwise (K, d)
    intercept_ : ndarray of shape (1,) or (K,)
    classes_ : ndarray of shape (K,)
    n_iter_ : ndarray of shape (1,), or (K,) for one against the rest
    dual_gap_ : float
        The proven distance of the objective from its optimum, summed over the classes' fits.

    Examples
    --------
    >>> from nonsmooth.sklearn import SparseLogisticRegression
    >>> X, y = [[-2, 1], [-1, -1], [1, 1], [2, -1]], [0, 0, 1, 1]
    >>> (SparseLogisticRegression().fit(X, y).coef_ != 0).tolist()
    [[True, False]]
    """

    C: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    def _fit(self, rows: Rows, penalty: Penalty) -> None:
        inverse_C = invert(self.C)
        codes, classes = read_classes(rows.y)
        self._fit_at(inverse_C, rows._replace(y=codes), classes, penalty)


@dataclass(eq=False, repr=False)
class SparseLogisticRegressionCV(_Logistic, PathSearch):
    """`SparseLogisticRegression`, with ``C`` chosen by cross-validation along a `nonsmooth.path`.

    A fold is not tested on a class that it had no training row of.

    Parameters
    ----------
    Cs : int or array_like, default 10
        The values to try, or their number. They then rise geometrically from 1e-4 to 1e4.
    cv : int, splitter or iterable of (train, test), optional
        As in scikit-learn; 5 stratified folds by default.
    scoring : str or callable, default "neg_log_loss"
        As in scikit-learn; None is the accuracy, which `score` always returns.
    n_jobs : int, optional
        How many folds run at once, in threads unless joblib is told otherwise. By default, large
        data has a fold on each core, unless ``threads`` is given.
    l1_ratio, multi_class, class_weight, fit_intercept, coef_bounds, groups, tol, max_iter, solver
        As for `SparseLogisticRegression`.

    Attributes
    ----------
    C_ : float
        One for all classes. Among equal scores, the least.
    Cs_ : ndarray of shape (points,)
    scores_ : ndarray of shape (folds, points)
    coef_, intercept_, classes_, n_iter_, dual_gap_
        Those of the fit to all rows at ``C_``.

    Examples
    --------
    >>> from nonsmooth.sklearn import SparseLogisticRegressionCV
    >>> X, y = [[k % 4] for k in range(12)], [k % 4 > 1 for k in range(12)]
    >>> SparseLogisticRegressionCV([0.01, 10], cv=3).fit(X, y).C_
    10.0
    """

    Cs: Any = 10
    _: KW_ONLY
    scoring: Any = "neg_log_loss"

    def _fit(self, rows: Rows, penalty: Penalty) -> None:
        Cs = read_grid("Cs", self.Cs)
        Cs = np.logspace(-4, 4, Cs) if isinstance(Cs, int) else Cs
        if not Cs.all():
            raise ValueError("Cs must be positive, got 0")
        codes, classes = read_classes(rows.y)
        if classes.size < 2:
            raise ValueError("y has only one class; at least two are needed")
        labels, rows = rows.y, rows._replace(y=codes)
        (scores,) = self._cross_validate(rows, labels, partial(self._judge, penalty, classes, Cs))
        means = scores.mean(axis=0)
        self.Cs_, self.scores_, self.C_ = Cs, scores, float(Cs[means == means.max()].min())
        self._fit_at(1 / self.C_, rows, classes, penalty)

    def _judge(
        self, penalty: Penalty, classes: Any, Cs: Vector, train: Rows, test: Rows
    ) -> Fold | None:
        known = np.bincount(train.y, train.weights, classes.size) > 0
        unseen = classes[~known & (np.bincount(test.y, test.weights, classes.size) > 0)].tolist()
        lack = f"a fold of cv has no training row of the class {', '.join(map(repr, unseen))}"
        if known.sum() < 2:
            only = f"only the class {classes[known].tolist()[0]!r}"
            raise ValueError(f"{lack}, and so {only}" if unseen else f"a fold of cv has {only}")
        if unseen:
            warnings.warn(f"In choosing C, {lack}; it is tested on the others", stacklevel=3)
        train, test, classes = _of_classes(train, known), _of_classes(test, known), classes[known]
        if not test.weights.any():
            return None
        factors = self.class_weight
        if isinstance(factors, dict):  # It may name classes that this fold lacks.
            factors = {label: factors.get(label, 1.0) for label in classes.tolist()}
        losses, total = self._losses(train, classes, factors)
        walk, joint = self._walk(losses, penalty, 1 / (Cs * total)), losses[0]._outputs > 1
        if self.scoring in (None, "accuracy"):
            each = best_class(walk.scores(test.X)) == test.y[:, None]
        elif self.scoring == "neg_log_loss":
            logs = _log_probabilities(walk.scores(test.X), joint)
            each = logs[np.arange(test.y.size), :, test.y]
        else:
            common = {"classes_": classes, "_joint": joint}
            pairs = zip(walk.coef, walk.intercept, strict=True)
            models = [{"coef_": coef, "intercept_": shift, **common} for coef, shift in pairs]
            return [self._scored(test._replace(y=classes[test.y]), models)], walk.failures
        return [np.average(each, axis=0, weights=test.weights)], walk.failures


def _of_classes(rows: Rows, kept: Any) -> Rows:
    """Return the rows of the classes marked ``kept``, which are numbered anew."""
    if kept.all():
        return rows
    rows = rows.take(kept[rows.y])
    return rows._replace(y=np.cumsum(kept)[rows.y] - 1)
