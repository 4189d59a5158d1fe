"""A change of units, offsets, starts or outliers changes no verdict."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from nonsmooth import Status, minimize
from nonsmooth.objectives import (
    L1,
    L2,
    AbsAffine,
    BinaryHinge,
    Function,
    MaxAffine,
    Pinball,
    Squared,
)
from tests.reference import LOSSES, SMOOTH, random_model

methods = pytest.mark.parametrize("method", ["auto", "sublbfgs"])


def assert_solved(result, optimum, *, certified=None):
    assert result.success, result.message
    assert result.fun == pytest.approx(optimum, rel=2e-6, abs=1e-9 * (optimum == 0))
    assert result.lower_bound <= optimum + 1e-12 * abs(optimum)
    assert certified is None or result.certified == certified
    assert result.certified == np.isfinite(result.lower_bound)
    return result


def minimax(A, y):
    return MaxAffine(np.vstack([A, -A]), np.concatenate([-y, y]))


def least_absolute(A, y):
    return lambda x: (np.abs(A @ x - y).sum(), np.sign(A @ x - y) @ A)


def with_ones(*columns):
    return np.column_stack([*columns, np.ones(len(columns[0]))])


@methods
def test_timestamps(method):
    A, y = with_ones(1.6e9 + np.array([0, 60, 120])), np.array([0.0, 2, 2])
    assert_solved(minimize(minimax(A, y), method=method), 0.5)
    assert_solved(minimize(least_absolute(A, y), [0, 0], jac=True, method=method), 1)


@pytest.mark.parametrize("solver", ["auto", "sublbfgs"])
@pytest.mark.parametrize("outlier", [1e3, 1e8, -1e15])
def test_one_huge_outlier(outlier, solver):
    estimators = pytest.importorskip("nonsmooth.sklearn", exc_type=ImportError)
    model = estimators.QuantileRegressor(alpha=0, solver=solver)
    model.fit(np.arange(5.0)[:, None], [1, 3, outlier, 7, 9])
    assert_allclose([*model.coef_, model.intercept_], [2, 1], atol=1e-4)


def test_the_bound_describes_the_whole_objective():
    loss = Pinball(np.arange(5.0)[:, None], [1, 3, 1e8, 7, 9], fit_intercept=True)
    assert_solved(minimize(loss), (1e8 - 5) / 10, certified=True)


def test_far_targets_that_the_fit_reaches_are_no_outliers():
    x = np.array([0, 1, 2, 3, 4, 1e7, 2e7])
    y = 2 * x + [0, 1, 0, -1, 0, 0, 0]
    assert_solved(minimize(Pinball(x[:, None], y, fit_intercept=True)), 1 / 7, certified=True)


@methods
def test_tiny_values(method):
    result = minimize(Squared([[1]], [3e-5]) + L1(1e-5), method=method)
    assert_solved(result, 2.5e-10, certified=True)
    assert result.x == pytest.approx([2e-5], rel=1e-3)


@pytest.mark.parametrize("lam", [1e-8, 1e-11])
def test_weak_penalty_on_wide_data(lam):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 200))
    result = minimize(Squared(X, X[:, :3].sum(1) + rng.normal(size=40)) + L1(lam))
    assert result.certified, result.message
    assert np.count_nonzero(result.x) <= 40
    assert np.abs(result.x).sum() == pytest.approx(5.5049, abs=1e-4)


@methods
def test_a_column_with_an_offset(method):
    loss = Squared(1e8 + np.arange(5.0)[:, None], [1, 3, 5, 7, 9], fit_intercept=True)
    assert_solved(minimize(loss + L1(0.1), method=method), 0.1975, certified=True)


@pytest.mark.parametrize("start", [1e11, 1e14])
def test_far_start_the_bound(start):
    objective = AbsAffine([[0.3], [0.7]], [1, -2]) + L2(0.1)
    result = assert_solved(minimize(objective, start, method="sublbfgs"), 111 / 49, certified=True)
    assert result.history.lower_bound.max() <= 111 / 49


@methods
def test_far_start_success_means_a_closed_gap(method):
    objective = MaxAffine([[1, 2], [-3, 1], [1, -5]], [1, 0, 2]) + L2(0.1)
    result = assert_solved(minimize(objective, [1e13, 1e13], method=method), 197 / 196)
    assert result.certified and result.gap <= 1e-6 * result.fun


@methods
def test_far_start_a_shipped_loss_stays_convex(method):
    result = minimize(Squared([[0.3], [0.7]], [1, 2]) + L2(0.1), 1e9, method=method)
    assert_solved(result, 101 / 312, certified=True)


@methods
def test_far_start_does_not_size_the_smoothing(method):
    loss = Pinball([[1], [2], [3]], [1, 3, 2], fit_intercept=True)
    assert_solved(minimize(loss, [1e12, 1e12], method=method), 0.25, certified=True)


@methods
def test_variables_of_unlike_size(method):
    def fun(x):
        r = x * [1e6, 1e-6] - 1
        return 1 + np.abs(r).sum(), np.sign(r) * [1e6, 1e-6]

    result = assert_solved(minimize(fun, [0, 0], jac=True, method=method), 1)
    assert_allclose(result.x, [1e-6, 1e6], rtol=2e-6)


def test_no_jac_a_kink_is_not_taken_for_a_curve():
    def fun(x):
        return 1 + abs(x[0] + x[1] / 10) - 0.8 * x[0] + abs(x[1] - 10) / 10

    assert_allclose(assert_solved(minimize(fun, [2e-7, 0]), 1.8).x, [-1, 10], rtol=1e-4)


def test_no_jac_a_large_parameter():
    result = assert_solved(minimize(lambda x: 1 + abs(x[0] / 1e10 - 1), [0]), 1)
    assert result.x == pytest.approx([1e10], rel=2e-6)


def test_no_jac_a_parameter_with_an_offset():
    t, y = np.arange(3), 1e7 + np.array([0, 1, 3])
    result = minimize(lambda x: np.abs(x[0] * t + x[1] - y).sum(), [0, 0])
    assert result.fun == pytest.approx(0.5, rel=1e-6 if result.success else 1e-3)
    assert result.success or "precision" in result.message


def test_a_bounded_function_is_not_called_unbounded():
    A = with_ones(1.7e9 + 60000 * np.arange(4), [1, 3, 1, 1])
    fun = least_absolute(A, np.array([4, 4, 3, 3]))
    assert_solved(minimize(fun, np.zeros(3), jac=True, method="sublbfgs"), 1 / 3)


@methods
def test_ties_are_not_wider_than_the_tolerance(method):
    objective = minimax(with_ones(np.arange(5.0)), 1e7 + np.array([4, 4, 1, 2, 6]))
    assert_solved(minimize(objective, method=method), 2)


@pytest.mark.parametrize("limit", [1e12, 1e20])
@pytest.mark.parametrize("method", ["auto", "bundle"])
def test_huge_finite_bounds(limit, method):
    loss = Pinball([[1], [2], [4], [7]], [1, 3, 2, 5], quantile=0.7, fit_intercept=True)
    result = minimize(loss, bounds=[(-limit, limit)], method=method)
    assert_solved(result, 0.255, certified=method == "auto")


@methods
@pytest.mark.parametrize("far", [10, 1e10, 1e20])
def test_one_far_row_that_costs_nothing(far, method):
    loss = BinaryHinge(np.c_[[-2, -1, 0.5, -0.5, 1, far]], [-1, -1, -1, 1, 1, 1])
    result = assert_solved(minimize(loss + L2(0.1), method=method), 0.55, certified=True)
    assert result.x == pytest.approx([1], rel=1e-4)


def test_an_estimator_on_a_shifted_column():
    estimators = pytest.importorskip("nonsmooth.sklearn", exc_type=ImportError)
    x, y = np.arange(6.0)[:, None], [0, 0, 1, 0, 1, 1]
    plain, shifted = (estimators.SparseLogisticRegression().fit(x + c, y) for c in (0, 1.7e9))
    assert shifted.coef_ == pytest.approx(plain.coef_, rel=1e-3)
    assert shifted.coef_[0] == pytest.approx([0.674], abs=1e-3)


def test_no_jac_a_tiny_parameter():
    t = 1e7 * np.arange(5)

    def fun(x):
        return np.abs(x[0] * np.exp(np.minimum(-x[1] * t, 300)) - 2 * np.exp(-1e-7 * t)).sum()

    result = assert_solved(minimize(fun, [1, 2e-7]), 0)
    assert_allclose(result.x, [2, 1e-7], rtol=1e-6)


@pytest.mark.parametrize(
    ("fun", "x0", "digits"),
    [
        (lambda x: np.float32(abs(x[0] - 1) + 100), [5], 1e-4),
        (lambda x: round(abs(x[0] - 1), 4), [5], 1e-4),
        (lambda x: abs(x.astype("f4") - 1).sum(), [100, 50], 1e-5),
    ],
)
def test_no_jac_few_digits(fun, x0, digits):
    result = minimize(fun, x0)
    assert_allclose(result.x, 1, atol=digits)
    assert result.success or "precision" in result.message


def test_the_option_eps_sets_the_spacing():
    calls = []
    minimize(lambda x: calls.append(x) or x @ x, [1, 2], options={"eps": [0.25, 0.5], "maxfev": 5})
    assert np.array_equal(calls, [[1, 2], [1.25, 2], [0.75, 2], [1, 2.5], [1, 1.5]])


@methods
def test_a_start_on_a_maximum(method):
    def fun(x):
        return abs(x @ x - 4), 2 * x * np.sign(x @ x - 4)

    assert_solved(minimize(fun, [0, 0], jac=True, method=method), 0)


@pytest.mark.parametrize("convex", [True, False])
def test_a_subgradient_that_misses_a_part(convex):
    risk = Function(lambda x: abs(x[0] - 3) + x @ x / 10, lambda x: x / 5, dim=1, convex=convex)
    result = minimize(risk + L2(0.01))
    assert not result.success and not result.certified
    assert "subgradient" in result.message


@methods
def test_nan_subgradient_at_the_start(method):
    corners = np.array([[0, 0], [0, 2], [2, 0], [2, 2]])

    def fun(x):
        lengths = np.linalg.norm(x - corners, axis=1)
        with np.errstate(invalid="ignore"):
            return lengths.sum(), ((x - corners) / lengths[:, None]).sum(axis=0)

    assert_solved(minimize(fun, [0, 0], jac=True, method=method), 4 * np.sqrt(2))


@pytest.mark.parametrize("jac", [True, None])
def test_infinite_beyond_a_plane(jac):
    def fun(x):
        value = np.inf if x[1] < x[0] - 2 else np.abs(x - [3, 2]) @ [5, 1] + 1
        return (value, np.sign(x - [3, 2]) * [5, 1]) if jac else value

    result = minimize(fun, [0, 0], jac=jac)
    assert result.success == (result.fun <= 1 + 1e-6)
    assert result.success or (result.status == Status.STALLED and "constraint" in result.message)


def test_estimators_refuse_masked_and_missing_values():
    estimators = pytest.importorskip("nonsmooth.sklearn", exc_type=ImportError)
    X, masked = np.arange(5.0)[:, None], np.ma.masked_equal([1, 1, -999, -999, -999], -999)
    with pytest.raises(ValueError, match="y contains masked"):
        estimators.QuantileRegressor().fit(X, masked)
    with pytest.raises(ValueError, match="X contains masked"):
        estimators.QuantileRegressor().fit(masked[:, None], X[:, 0])
    with pytest.raises(ValueError, match="X contains masked"):
        estimators.QuantileRegressor().fit(X, X[:, 0]).predict(masked[:, None])
    for labels in (["a", "b", np.nan, "a", "b"], np.array(["a", "b", None, "a", "b"])):
        with pytest.raises(ValueError, match="y contains NaN"):
            estimators.HingeClassifier().fit(X, labels)


FORMS = {"rows": np.ascontiguousarray, "columns": np.asfortranarray, "sparse": sp.csr_matrix}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("n", "d"), [(60, 5), (8, 30)], ids=["tall", "wide"])
@pytest.mark.parametrize("name", LOSSES)
def test_columns_are_centred_in_every_layout(name, n, d, form):
    model = random_model(name, 3, n, d).given(fit_intercept=True)
    model = model.but(X=np.round(64 * model.X) / 64, l2=0.02, l1=0.01 * (n > d))
    shifted = model.but(X=FORMS[form](model.X + 1e7 * (np.arange(d) % 2)))
    for method in ("auto",) if name in SMOOTH else ("sdca", "alm"):
        result = minimize(shifted.objective(), method=method)
        assert result.certified, result.message
        assert result.fun == pytest.approx(model.optimum, rel=2e-6)
        assert result.lower_bound <= model.optimum * (1 + 1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_centring_copies_no_data(form):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 120))
    loss = Squared(FORMS[form](X + 1e8), X[:, 0] + rng.normal(size=4000), fit_intercept=True)
    tracemalloc.start()
    result = minimize(loss + L2(0.1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.certified and peak < X.nbytes / 2


def test_hundreds_of_variables_of_unlike_size():
    scales = 10 ** np.random.default_rng(0).uniform(-6, 6, 250)

    def fun(x):
        return 1 + np.abs(x * scales - 1).sum(), np.sign(x * scales - 1) * scales

    assert assert_solved(minimize(fun, np.zeros(250), jac=True), 1).nfev < 20_000


@pytest.mark.parametrize("method", ["bmrm", "ls-bmrm"])
@pytest.mark.parametrize("seed", range(4))
def test_bounds_from_cuts_allow_for_an_offset_that_the_intercept_cancels(seed, method):
    model = random_model("Pinball", seed, 40, 3, plain=True).given(fit_intercept=True)
    model = model.but(X=np.round(256 * model.X) / 256, l2=0.01)
    result = minimize(model.but(X=model.X + np.array([1e9, 0, 0])).objective(), method=method)
    assert result.fun == pytest.approx(model.optimum, rel=2e-6)
    assert -np.inf < result.lower_bound <= model.optimum


def test_a_fit_that_follows_some_far_targets_still_ignores_the_farthest():
    x = np.array([0, 1, 2, 3, 4, 5, 6, 1e6, 2e6, 3e6])
    y = np.array([0, 1, 0, 1, 1e18, 1, 0, 1e6, 2e6, 3e6])
    result = minimize(Pinball(x[:, None], y, fit_intercept=True))
    assert result.certified and result.x[0] == pytest.approx(1, abs=1e-3)
