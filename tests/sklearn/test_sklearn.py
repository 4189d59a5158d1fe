import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

pytest.importorskip("sklearn")

from sklearn import datasets, linear_model, metrics, svm
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

from benchmarks._rivals import l1_logistic_regression
from nonsmooth.sklearn import HingeClassifier, QuantileRegressor, SparseLogisticRegression, _base

KINDS = [HingeClassifier, SparseLogisticRegression, QuantileRegressor]
STORED = sorted(Path(__file__).parents[1].glob("fixtures/estimators-*.pickle"))


@pytest.fixture(scope="module")
def cancer():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    return scale(X)[:, :12], y


@pytest.fixture
def calls(monkeypatch):
    """The keywords and results of the estimators' calls to minimize."""
    seen, minimize = [], _base.minimize

    def spy(objective, x0, **keywords):
        seen.append({"x0": x0, "result": minimize(objective, x0, **keywords), **keywords})
        return seen[-1]["result"]

    monkeypatch.setattr(_base, "minimize", spy)
    return seen


def penalty(model, l1_ratio):
    return (1 - l1_ratio) / 2 * np.sum(model.coef_**2) + l1_ratio * np.abs(model.coef_).sum()


def hinge_objective(model, X, y, l1_ratio=0.0, weights=1.0):
    Z = model.decision_function(X)
    if Z.ndim == 1:
        losses = np.maximum(0, 1 - (2 * y - 1) * Z)
    else:
        losses = (Z + (y[:, None] != np.arange(Z.shape[1]))).max(axis=1) - Z[np.arange(len(y)), y]
    return model.C * np.sum(weights * losses) + penalty(model, l1_ratio)


@pytest.mark.parametrize("classes", [2, 3])
def test_hinge_agrees_with_liblinear(classes):
    X, y = datasets.make_classification(150, 8, n_informative=4, n_classes=classes, random_state=0)
    common = {"C": 0.3, "fit_intercept": False}
    multi_class = "ovr" if classes == 2 else "crammer_singer"
    theirs = svm.LinearSVC(
        loss="hinge", multi_class=multi_class, tol=1e-7, max_iter=10**6, **common
    )
    ours, best = HingeClassifier(**common).fit(X, y), hinge_objective(theirs.fit(X, y), X, y)
    value = hinge_objective(ours, X, y)
    assert ours.coef_.shape == theirs.coef_.shape
    assert value == pytest.approx(best, rel=2e-6)
    assert value - ours.dual_gap_ <= best * (1 + 1e-12)
    assert ours.dual_gap_ <= 1e-6 * value


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3.0}])
def test_free_intercept_and_weights_agree_with_libsvm(cancer, class_weight):
    X, y = cancer
    weights = 1.0 + np.arange(y.size) % 3
    factors = {0: 3.0, 1: 1.0} if class_weight else {0: 1.0, 1: 1.0}
    if class_weight == "balanced":
        factors = {k: weights.sum() / 2 / weights[y == k].sum() for k in (0, 1)}
    theirs = svm.SVC(kernel="linear", C=0.1, class_weight=factors, tol=1e-9).fit(X, y, weights)
    ours = HingeClassifier(0.1, class_weight=class_weight).fit(X, y, weights)
    total = weights * np.where(y, factors[1], factors[0])
    best = hinge_objective(theirs, X, y, weights=total)
    assert hinge_objective(ours, X, y, weights=total) == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("l1_ratio", [0.4, 1.0])
def test_hinge_with_l1_agrees_with_clarabel(cancer, l1_ratio):
    cp = pytest.importorskip("cvxpy")
    X, y = cancer
    w, b = cp.Variable(X.shape[1]), cp.Variable()
    loss = 0.05 * cp.sum(cp.pos(1 - cp.multiply(2 * y - 1, X @ w + b)))
    total = loss + (1 - l1_ratio) / 2 * cp.sum_squares(w) + l1_ratio * cp.norm1(w)
    best = cp.Problem(cp.Minimize(total)).solve("CLARABEL")
    ours = HingeClassifier(0.05, l1_ratio=l1_ratio).fit(X, y)
    assert hinge_objective(ours, X, y, l1_ratio) == pytest.approx(best, rel=2e-6)


def test_logistic_agrees_with_liblinear_and_has_its_zeros(cancer):
    X, y = cancer
    common = {"C": 0.05, "fit_intercept": False, "tol": 1e-10}
    theirs = l1_logistic_regression(solver="liblinear", **common).fit(X, y)
    ours = SparseLogisticRegression(**common).fit(X, y)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0) and (ours.coef_ == 0).any()
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)


def test_logistic_fits_each_class_against_the_rest():
    X, y = datasets.load_iris(return_X_y=True)
    model = SparseLogisticRegression(0.2, l1_ratio=0.5, tol=1e-10).fit(X, y)
    for k in range(3):
        single = SparseLogisticRegression(0.2, l1_ratio=0.5, tol=1e-10).fit(X, y == k)
        np.testing.assert_allclose(model.coef_[k], single.coef_[0], atol=1e-3)
    np.testing.assert_allclose(model.predict_proba(1e6 * X).sum(axis=1), 1)


@pytest.mark.parametrize(("quantile", "alpha"), [(0.5, 0.0), (0.9, 0.02), (0.2, 1.0)])
def test_quantile_agrees_with_highs(quantile, alpha):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    weights = 1.0 + np.arange(y.size) % 4

    def objective(kind):
        model = kind(quantile=quantile, alpha=alpha).fit(X, y, weights)
        loss = metrics.mean_pinball_loss(y, model.predict(X), sample_weight=weights, alpha=quantile)
        return loss + alpha * np.abs(model.coef_).sum()

    best = objective(linear_model.QuantileRegressor)
    assert objective(QuantileRegressor) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_matrix])
def test_multilabel_threshold_has_the_least_hamming_loss(container):
    X, Y = datasets.make_multilabel_classification(80, 10, n_classes=4, random_state=0)
    model = HingeClassifier(0.1).fit(X, container(Y))
    scores = model.decision_function(X)
    least = min(np.sum((scores > threshold) != Y) for threshold in scores.ravel())
    assert np.sum(model.predict(X) != Y) <= least + 1  # The grid may join two near scores.
    assert model.fit(X, Y[:, 0]).predict(X).shape == (80,)


def test_data_frames_and_string_labels(cancer):
    pd = pytest.importorskip("pandas")
    X, y = cancer
    frame = pd.DataFrame(X).add_prefix("c")
    labels = pd.Series(np.where(y, "benign", "malignant"), dtype="category")
    model = HingeClassifier(0.1).fit(frame, labels)
    assert list(model.feature_names_in_) == list(frame.columns)
    assert model.score(frame, labels) > 0.9


@pytest.mark.parametrize("kind", [HingeClassifier, SparseLogisticRegression])
def test_a_class_without_weight_is_kept_and_not_predicted(kind):
    X, y = datasets.load_iris(return_X_y=True)
    model = kind(0.1).fit(X, y, sample_weight=y != 1)
    assert model.classes_.tolist() == [0, 1, 2] and set(model.predict(X)) == {0, 2}


@pytest.mark.parametrize("kind", KINDS)
def test_warns_when_the_run_does_not_succeed(kind, cancer):
    model = kind(max_iter=1, tol=1e-12, **({"alpha": 0.01} if kind is QuantileRegressor else {}))
    with pytest.warns(ConvergenceWarning, match="max_iter=1.*warm_start") as caught:
        model.fit(*cancer)
    assert "x0" not in str(caught[0].message) and "tolerance" not in str(caught[0].message)
    assert np.max(model.n_iter_) == 1 and model.dual_gap_ > 0


@pytest.mark.parametrize("kind", KINDS)
def test_warm_start_begins_at_the_last_fit(kind, calls):
    X, y = datasets.load_iris(return_X_y=True)
    model = kind(warm_start=True, tol=1e-3).fit(X, y)
    first = calls.copy()
    model.fit(X, y)
    for cold, warm in zip(first, calls[len(first) :], strict=True):
        assert cold["x0"] is None and np.array_equal(warm["x0"], cold["result"].x)
    model.fit(X[:, :2], y)
    assert calls[-1]["x0"] is None


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (HingeClassifier(C=0), "C"),
        (HingeClassifier(C="1"), "C"),
        (HingeClassifier(l1_ratio=1.5), "l1_ratio"),
        (HingeClassifier(class_weight={0: -1}), "class_weight"),
        (HingeClassifier(class_weight="even"), "class_weight"),
        (SparseLogisticRegression(max_iter=-1), "max_iter"),
        (SparseLogisticRegression(solver="saga"), "solver"),
        (SparseLogisticRegression(tol=np.nan), "tol"),
        (QuantileRegressor(alpha=-1), "alpha"),
        (QuantileRegressor(quantile=1), "quantile"),
    ],
)
def test_bad_parameters_are_refused_by_name(model, name, cancer):
    with pytest.raises((TypeError, ValueError), match=name):
        model.fit(*cancer)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("container", [np.asarray, np.asfortranarray, sp.csr_array])
def test_fit_does_not_copy_large_data(kind, container, monkeypatch):
    class Reached(Exception):
        pass

    def stop(*args, **keywords):
        raise Reached

    monkeypatch.setattr(_base, "minimize", stop)
    X, y = container(np.random.default_rng(0).random((1000, 500))), np.arange(1000) % 2
    tracemalloc.start()
    with pytest.raises(Reached):
        kind().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 500  # Less than a byte for each entry.


def test_grid_search_over_a_pipeline_in_two_processes(cancer):
    pipeline = make_pipeline(StandardScaler(), HingeClassifier())
    search = GridSearchCV(pipeline, {"hingeclassifier__C": [1e-5, 0.1]}, cv=2, n_jobs=2)
    assert search.fit(*cancer).best_params_ == {"hingeclassifier__C": 0.1}


def test_threads_reach_the_run(calls):
    for threads in (None, 3):
        HingeClassifier(threads=threads).fit([[0], [1]], [0, 1])
    assert [call["options"]["threads"] for call in calls] == [None, 3]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_pickles_of_every_release_still_open(path):
    for model, X, y, predictions in pickle.loads(path.read_bytes()):
        np.testing.assert_allclose(model.predict(X), predictions)
        np.testing.assert_allclose(model.fit(X, y).predict(X), predictions, atol=1e-2)


def test_a_parameter_missing_from_a_pickle_gets_its_default():
    model = HingeClassifier(C=2.0)
    del model.threads
    assert pickle.loads(pickle.dumps(model)).get_params() == HingeClassifier(C=2.0).get_params()
