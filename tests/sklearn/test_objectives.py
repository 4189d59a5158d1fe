"""Each estimator reaches the optimum of its stated objective, and proves no more than is true."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

pytest.importorskip("sklearn")

from sklearn import datasets, linear_model, metrics, svm
from sklearn.base import clone, is_classifier

from nonsmooth.sklearn import (
    ElasticNet,
    HingeClassifier,
    Lasso,
    QuantileRegressor,
    RobustRegressor,
    SparseLogisticRegression,
)

rng = np.random.default_rng(0)
X = rng.normal(size=(40, 6)) + 1
TARGETS = X @ [2, -1, 0, 0, 1, -0.5] - 6 + rng.standard_t(3, 40)
CLASSES = np.digitize(TARGETS, np.quantile(TARGETS, [0.3, 0.7]))
WEIGHTS = rng.integers(0, 4, 40).astype(float)
LOW, HIGH = np.array([-np.inf, 0, -1, -1, 0.1, -np.inf]), 0.8
GROUPS = [[0, 1], [2, 3], [3, 4]]


def cvxpy_objective(cp, model, y, W, b):
    """Return the objective of ``model`` at W of shape (d, outputs) and b of shape (1, outputs)."""
    Z, kind = X @ W + np.ones((40, 1)) @ b, getattr(model, "loss", type(model))
    R, true = y[:, None] - Z, y[:, None] == np.arange(W.shape[1])
    if W.shape[1] == 3 and is_classifier(model):
        joint = cp.max(Z + ~true, axis=1) if kind == "hinge" else cp.log_sum_exp(Z, axis=1)
        losses = joint - cp.sum(cp.multiply(true, Z), axis=1)
    elif is_classifier(model):
        M = cp.multiply(2 * y - 1, Z[:, 0])
        hinges = {"hinge": cp.pos(1 - M), "squared_hinge": cp.square(cp.pos(1 - M))}
        losses = hinges.get(kind, cp.logistic(-M))
    elif kind is QuantileRegressor:
        losses = cp.sum(cp.pos(R), axis=1) + R @ (np.atleast_1d(model.quantile) - 1)
    else:
        robust = {"huber": cp.huber(R, 1.0) / 2, "epsilon_insensitive": cp.pos(cp.abs(R) - 0.1)}
        losses = robust.get(kind, cp.square(R) / 2)[:, 0]
    sparse = cp.sum(cp.abs(W))
    if model.groups:
        parts = [W] if is_classifier(model) else [W[:, [k]] for k in range(W.shape[1])]
        norms = [cp.norm(part[group], "fro") for part in parts for group in GROUPS]
        sparse = sum(norms) + cp.sum(cp.abs(W[5]))
    penalty = (1 - model.l1_ratio) / 2 * cp.sum_squares(W) + model.l1_ratio * sparse
    if is_classifier(model):
        return model.C * WEIGHTS @ losses + penalty
    return WEIGHTS @ losses / WEIGHTS.sum() + model.alpha * penalty


@pytest.mark.parametrize("extras", ["", "bounds", "groups", "bounds and groups"])
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (Lasso(0.2), TARGETS),
        (ElasticNet(0.2), TARGETS),
        (RobustRegressor(alpha=0.1, l1_ratio=0.5), TARGETS),
        (RobustRegressor("epsilon_insensitive", alpha=0.1, l1_ratio=1), TARGETS),
        (QuantileRegressor(quantile=0.8, alpha=0.02), TARGETS),
        (QuantileRegressor(quantile=[0.6, 0.4, 0.5], alpha=0.02), TARGETS),
        (HingeClassifier(0.2, l1_ratio=0.5), CLASSES > 0),
        (HingeClassifier(0.2, l1_ratio=0.5), CLASSES),
        (HingeClassifier(0.2, l1_ratio=1, loss="squared_hinge"), CLASSES > 0),
        (SparseLogisticRegression(0.5), CLASSES > 0),
        (SparseLogisticRegression(0.5, multi_class="multinomial"), CLASSES),
    ],
    ids=lambda value: type(value).__name__,
)
def test_agrees_with_clarabel(model, y, extras):
    cp = pytest.importorskip("cvxpy")
    limits = (LOW, HIGH) if "bounds" in extras else None
    model = clone(model).set_params(
        coef_bounds=limits, groups=GROUPS * ("groups" in extras) or None
    )
    model.fit(sp.csr_array(X) if extras == "groups" else X, y, WEIGHTS)
    coef = np.atleast_2d(model.coef_)
    W, b = cp.Variable(coef.T.shape), cp.Variable((1, len(coef)))
    objective, constraints = cvxpy_objective(cp, model, y.astype(float), W, b), []
    if limits:
        assert (coef >= LOW).all() and coef.max() <= HIGH
        constraints += [np.maximum(LOW, -100)[:, None] <= W, W <= HIGH]
    if np.ndim(getattr(model, "quantile", 0)):
        rows, order = X[WEIGHTS > 0], np.argsort(model.quantile)
        assert np.diff(model.predict(rows)[:, order]).min() >= 0
        lines = (rows @ W + np.ones((len(rows), 1)) @ b)[:, order]
        constraints.append(cp.diff(lines, axis=1) >= 0)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    best = problem.solve("CLARABEL", canon_backend="SCIPY")
    W.value, b.value = coef.T, np.reshape(model.intercept_, (1, -1))
    assert objective.value == pytest.approx(best, rel=2e-6)
    assert objective.value - model.dual_gap_ <= best * (1 + 1e-7)
    assert model.dual_gap_ <= 1.1e-6 * best


@pytest.mark.parametrize("y", [TARGETS, TARGETS[:, None], np.column_stack([TARGETS, X[:, 2]])])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("kind", [Lasso, ElasticNet])
def test_lasso_has_scikit_learns_answer_and_attributes(kind, positive, y):
    common = {"alpha": 0.3, "positive": positive, "tol": 1e-12, "selection": "random"}
    ours = kind(**common).fit(X, y, WEIGHTS)
    theirs = getattr(linear_model, kind.__name__)(**common).fit(X, y, WEIGHTS)
    assert ours.get_params().keys() >= theirs.get_params().keys()
    for name in ("coef_", "intercept_", "n_iter_", "dual_gap_", "sparse_coef_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)


def test_squared_hinge_agrees_with_linear_svc_on_three_classes():
    common = {"C": 0.3, "fit_intercept": False, "tol": 1e-12}
    ours = HingeClassifier(loss="squared_hinge", **common).fit(X, CLASSES)
    assert_allclose(ours.coef_, svm.LinearSVC(**common).fit(X, CLASSES).coef_, atol=1e-5)


def test_multinomial_probabilities_agree_with_scikit_learn():
    X, y = datasets.load_iris(return_X_y=True)
    ours = SparseLogisticRegression(l1_ratio=0, multi_class="multinomial", tol=1e-12).fit(X, y)
    theirs = linear_model.LogisticRegression(solver="newton-cg", tol=1e-10).fit(X, y)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-3)
    ours.set_params(multi_class="ovr")
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize("limits", [{"positive": True}, {"coef_bounds": (0, [None, np.inf])}])
def test_signs_with_a_free_intercept(limits):
    X = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    model = Lasso(0.5, **limits).fit(X, X @ [2, -1] - 5)
    assert model.coef_[1] == 0 and model.dual_gap_ <= 1.375e-6
    assert (model.coef_[0], model.intercept_) == pytest.approx((1.5, -5), abs=1e-5)


def test_whole_groups_are_exactly_zero_and_may_be_given_by_labels():
    by_index = Lasso(0.5, groups=[[0, 1], [2, 3], [4, 5]]).fit(X, TARGETS)
    assert (by_index.coef_ != 0).tolist() == [True, True, False, False, True, True]
    by_label = Lasso(0.5, groups=list("aabbcc")).fit(X, TARGETS)
    assert_allclose(by_label.coef_, by_index.coef_, atol=1e-6)


def test_crossing_quantiles():
    x, y, levels = np.arange(6.0)[:, None], [5, 3, 2, 1, 3, 4], [0.3, 0.6]

    def loss(lines):
        return sum(metrics.mean_pinball_loss(y, lines[k], alpha=levels[k]) for k in (0, 1))

    apart = [QuantileRegressor(quantile=q, alpha=0).fit(x, y).predict(x) for q in levels]
    assert (apart[0] > apart[1] + 0.1).any() and loss(apart) == pytest.approx(0.95)
    model = QuantileRegressor(quantile=levels, alpha=0).fit(x, y)
    lines = model.predict(x).T
    assert (lines[0] <= lines[1]).all() and loss(lines) == pytest.approx(23 / 24)
    assert model.dual_gap_ <= 1e-6 and 0 < model.score(x, y) < 1
    assert QuantileRegressor(quantile=[0.3]).fit(x, y).predict(x).shape == (6, 1)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (QuantileRegressor(quantile=[0.2, 0.5], alpha=0.01), TARGETS),
        (SparseLogisticRegression(multi_class="multinomial"), CLASSES),
        (Lasso(0.1), X[:, :2] ** 2),
    ],
)
def test_a_warm_start_is_the_last_fit(model, y):
    before = model.set_params(warm_start=True).fit(X, y).coef_
    with pytest.warns(UserWarning, match="max_iter=0"):
        assert_allclose(model.set_params(max_iter=0).fit(X, y).coef_, before, atol=1e-9)


def test_bounds_and_groups_go_by_the_names_of_a_frames_columns():
    pd = pytest.importorskip("pandas")
    frame, low = pd.DataFrame(X, columns=list("abcdef")), [None, 0, None, None, None, -0.1]
    expected = Lasso(0.2, groups=[[0, 2], [1, 5]], coef_bounds=(low, 1)).fit(X, TARGETS).coef_
    labels = pd.Series([2, 0, 1, 1, 0, 3], index=list("ecfbad"))
    for groups, low in [
        ([["a", "c"], frame.columns[[1, 5]]], {"f": -0.1, "b": 0}),
        (labels, pd.Series({"f": -0.1, "b": 0})),
    ]:
        model = Lasso(0.2, groups=groups, coef_bounds=(low, 1)).fit(frame, TARGETS)
        assert_allclose(model.coef_, expected, atol=1e-3)
    with pytest.raises(ValueError, match="column 'town'"):
        Lasso().fit(frame.assign(town="x"), TARGETS)


@pytest.mark.parametrize("container", [np.asarray, sp.csc_matrix])
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (Lasso(0.1, groups=GROUPS, warm_start=True), TARGETS),
        (QuantileRegressor(quantile=[0.4, 0.45, 0.5], alpha=0), TARGETS),
        (SparseLogisticRegression(coef_bounds=(0, None)), CLASSES),
    ],
)
def test_shifted_columns_change_only_the_intercept(model, y, container):
    shifted = X + 1.7e9 * (np.arange(6) < 2)
    plain, moved = clone(model).fit(X, y), clone(model).fit(container(shifted), y)
    assert_allclose(moved.coef_, plain.coef_, atol=5e-3)
    assert_allclose(moved.fit(shifted, y).predict(shifted), plain.predict(X), atol=2e-2)
    assert moved.dual_gap_ < 1e-4
    assert np.diff(moved.predict(shifted).reshape(40, -1)).min(initial=0) >= 0
