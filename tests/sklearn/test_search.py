"""The estimators that cross-validate, against scikit-learn's and against a plain grid search."""

import threading

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

pytest.importorskip("sklearn")

from sklearn import datasets, linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from nonsmooth._core.threads import thread_count, use_threads
from nonsmooth.sklearn import (
    Lasso,
    LassoCV,
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
    _search,
)

X, TARGETS = datasets.make_regression(45, 12, n_informative=3, noise=40, random_state=0)
NAMES = np.array(["low", "middle", "high"])[np.digitize(TARGETS, np.quantile(TARGETS, [0.3, 0.6]))]


@pytest.mark.parametrize(("container", "positive"), [(np.asarray, False), (sp.csc_matrix, True)])
def test_lasso_has_scikit_learns_grid_errors_and_choice(container, positive):
    weights, common = 1.0 + np.arange(45) % 3, {"cv": 3, "positive": positive, "tol": 1e-12}
    ours = LassoCV(alphas=8, n_jobs=2, **common).fit(container(X), TARGETS, weights)
    theirs = linear_model.LassoCV(alphas=ours.alphas_, **common).fit(X, TARGETS, weights)
    assert ours.alpha_ == theirs.alpha_ and ours.alphas_[0] > ours.alpha_ > ours.alphas_[-1]
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-4)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
    slopes = X.T @ (weights * (TARGETS - np.average(TARGETS, weights=weights))) / weights.sum()
    first = slopes.max() if positive else np.abs(slopes).max()
    assert_allclose(ours.alphas_, first * np.geomspace(1, 1e-3, 8), rtol=1e-5)


def searched(model, name, grid, y, scoring):
    search = GridSearchCV(model, {name: grid}, scoring=scoring, cv=2).fit(X, y)
    return search, [search.cv_results_[f"split{k}_test_score"] for k in range(2)]


def test_lasso_with_a_scoring_groups_and_a_frame_agrees_with_a_grid_search():
    frame = pytest.importorskip("pandas").DataFrame(X).add_prefix("c")
    common, alphas = {"groups": np.arange(12) // 3, "tol": 1e-9}, [30.0, 10.0, 1.0]
    ours = LassoCV(alphas=alphas[::-1], cv=2, scoring="r2", **common).fit(frame, TARGETS)
    search, scores = searched(Lasso(**common), "alpha", alphas, TARGETS, "r2")
    assert_allclose(ours.scores_, scores, atol=1e-3)
    assert ours.alpha_ == search.best_params_["alpha"] and len(ours.feature_names_in_) == 12


@pytest.mark.parametrize(
    ("y", "scoring", "parameters"),
    [
        (NAMES, "neg_log_loss", {"class_weight": "balanced"}),
        (NAMES, "neg_log_loss", {"multi_class": "multinomial", "l1_ratio": 0.5}),
        (NAMES, "roc_auc_ovr", {"multi_class": "multinomial"}),
        (NAMES == "low", None, {"coef_bounds": (None, 0)}),
        (NAMES == "low", "neg_log_loss", {"fit_intercept": False}),
    ],
)
def test_logistic_agrees_with_a_grid_search(y, scoring, parameters):
    Cs, common = [0.3, 1.0, 5.0], {"tol": 1e-10, **parameters}
    ours = SparseLogisticRegressionCV(Cs, cv=2, scoring=scoring, **common).fit(X, y)
    search, scores = searched(SparseLogisticRegression(**common), "C", Cs, y, scoring)
    assert_allclose(ours.scores_, scores, atol=1e-3)
    assert search.best_params_["C"] == ours.C_
    assert_allclose(ours.predict_proba(X), search.predict_proba(X), atol=1e-4)


@pytest.mark.filterwarnings("ignore:The least populated class")
@pytest.mark.parametrize("multi_class", ["ovr", "multinomial"])
def test_a_rare_class_in_cross_validation(multi_class):
    x, y = np.arange(13.0)[:, None], np.repeat([0, 1, 2], [6, 6, 1])
    model = SparseLogisticRegressionCV(4, cv=3, multi_class=multi_class, class_weight={2: 2})
    with pytest.warns(UserWarning, match="no training row of the class 2"):
        model.fit(x, y)
    assert model.scores_.shape == (3, 4) and np.isfinite(model.scores_).all()
    assert model.predict_proba(x).shape == (13, 3) and model.C_ > 1e-4
    with pytest.raises(ValueError, match="no training row of the class 2"):
        model.fit(x[6:], y[6:])


def test_a_fold_that_does_not_converge_is_reported_once():
    with pytest.warns(ConvergenceWarning) as caught:
        LassoCV(alphas=[2.0, 1.0], max_iter=0).fit(X, TARGETS)
    assert ["in a fold" in str(warning.message) for warning in caught] == [True, False]


def test_large_data_has_a_fold_on_each_core_and_the_same_answer(monkeypatch):
    seen, path = [], _search.path

    def spy(*args, **keywords):
        seen.append((threading.current_thread() is threading.main_thread(), thread_count()))
        return path(*args, **keywords)

    monkeypatch.setattr(_search, "path", spy)
    monkeypatch.setattr(_search, "_FEWEST_ENTRIES", 0)
    with use_threads(4):
        shared = LassoCV(alphas=3, cv=2).fit(X, TARGETS)
        serial = LassoCV(alphas=3, cv=2, n_jobs=1).fit(X, TARGETS)
    assert seen[:2] == [(False, 2)] * 2 and [threads for _, threads in seen[2:]] == [4, 4]
    assert np.array_equal(shared.mse_path_, serial.mse_path_)
