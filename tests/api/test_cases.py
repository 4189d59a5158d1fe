"""Inputs that break other solvers, each on every method that can run it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from nonsmooth import Status, minimize
from nonsmooth.objectives import (
    L1,
    L2,
    BinaryHinge,
    Function,
    Logistic,
    MaxAffine,
    MulticlassHinge,
    Pinball,
    Squared,
)
from nonsmooth.testing import classic_problems
from tests.reference import FOR_SMOOTH, METHODS, TERMS, attempt, random_model

GENERAL = ["auto", "subbfgs", "sublbfgs", "subgd", "bundle"]
CUTTING = ["bmrm", "ls-bmrm"]
DUAL = ["sdca", "alm"]
ON_HINGES = GENERAL + CUTTING + DUAL


def methods(names):
    return pytest.mark.parametrize("method", names)


def solve(objective, x0=None, *, method, value, x=None, atol=2e-3, **arguments):
    """Assert success at the known optimum, and a bound that does not pass it."""
    result = minimize(objective, x0, method=method, **arguments)
    assert result.success, result.message
    assert result.fun == pytest.approx(value, rel=2e-6, abs=1e-9)
    assert result.lower_bound <= value * (1 + 1e-7) + 1e-15
    if x is not None:
        assert_allclose(result.x, x, atol=atol)
    return result


def assert_creeps_honestly(objective, value, share):
    """Steepest descent has no hand-over, so it is asked only for this ``share`` of the descent."""
    result, start = minimize(objective, method="subgd"), objective.at(np.zeros(objective.dim)).value
    assert result.lower_bound <= value * (1 + 1e-7)
    assert start - result.fun >= share * (start - value) - 1e-7 * abs(value)
    assert result.fun == pytest.approx(value, rel=1e-5) or result.status == Status.STALLED


def distance_to(point):
    """Half the squared distance, as a linear model."""
    return len(point) * Squared(np.eye(len(point)), point)


@methods(GENERAL)
def test_scalar_problem(method):
    def fun(x):
        (t,) = x
        value = abs(t - 1) + abs(2 * t - 6) + abs(4 * t - 8)
        return float(value), float(np.sign(t - 1) + 2 * np.sign(t - 3) + 4 * np.sign(t - 2))

    solve(fun, 0.0, jac=True, method=method, value=3, x=[2], atol=1e-5)


@methods([*GENERAL, *CUTTING, "owlqn"])
@pytest.mark.parametrize("answer", [(np.nan, 1.0), (np.inf, 1.0), (-np.inf, 1.0), (1.0, np.nan)])
def test_not_a_number(method, answer):
    objective = Function(lambda x: answer, jac=True)
    if method not in GENERAL:
        objective += L1(1.0) if method == "owlqn" else L2(1.0)
    result = minimize(objective, [1.0], method=method)
    assert result.status == Status.NONFINITE
    assert not result.success
    assert not result.certified


@methods(GENERAL + CUTTING)
def test_edge_of_the_domain(method):
    def fun(x):
        return (abs(x[0] - 1), np.sign(x - 1)) if x[0] < 2 else (np.nan, np.nan)

    objective, value = Function(fun, jac=True), 0
    if method in CUTTING:
        objective, value = objective + L2(0.01), 0.005
    solve(objective, -10, method=method, value=value, x=[1], atol=1e-6)


@methods(GENERAL + CUTTING)
def test_budget_ends_in_mid_search(method):
    maxquad = classic_problems("small")["Maxquad"]
    lam = 1.0 if method in CUTTING else 0.0

    def value(x):
        return maxquad.fun(x)[0] + lam * x @ x / 2

    for maxfev in range(1, 31):
        calls = []

        def fun(x, calls=calls):
            calls.append(x)
            return maxquad.fun(x)

        objective = Function(fun, jac=True) + L2(lam) if lam else Function(fun, jac=True)
        result = minimize(objective, maxquad.x0, method=method, options={"maxfev": maxfev})
        assert len(calls) == result.nfev <= maxfev
        assert result.status == Status.LIMIT
        assert result.fun == pytest.approx(value(result.x), rel=1e-14)
        assert result.fun == pytest.approx(min(map(value, calls)), rel=1e-14)


@methods([*GENERAL, *CUTTING, "owlqn"])
def test_wrong_subgradient(method):
    objective = Function(lambda x: (x @ x, -2 * x), jac=True)
    if method not in GENERAL:
        objective += L1(0.01) if method == "owlqn" else L2(0.01)
    result = minimize(objective, [1.0, 1.0], method=method)
    assert not result.success
    assert "check_objective" in result.message


@methods(ON_HINGES)
def test_unscaled_features(method):
    X, y = pytest.importorskip("sklearn.datasets").load_breast_cancer(return_X_y=True)
    objective = BinaryHinge(X, y) + L2(1 / 569)
    if method == "subgd":
        assert_creeps_honestly(objective, 0.08791352, 0.9)
    else:
        solve(objective, method=method, value=0.08791352)


@methods(ON_HINGES)
def test_free_intercept(method):
    loss = BinaryHinge([[99], [101]], [-1, 1], fit_intercept=True)
    result = solve(loss + L2(0.1), method=method, value=0.05)
    assert_allclose(result.x, [1, -100], rtol=1e-5)


@methods(ON_HINGES)
def test_crammer_singer(method):
    objective = MulticlassHinge(np.eye(3), [0, 1, 2]) + L2(0.1)
    solve(objective, method=method, value=0.1, x=(np.eye(3) - 1 / 3).ravel())
    assert minimize(objective, method=method, options={"maxiter": 1}).nit == 1


@methods(GENERAL + DUAL)
def test_l1_with_hinge(method):
    objective = BinaryHinge([[1, 0.5], [-1, -0.5]], [1, -1]) + L1(0.1)
    solve(objective, method=method, value=0.1, x=[1, 0], atol=1e-5)


@pytest.mark.parametrize("x0", [[1 + 1e-15, 0], [0.9, 0.2 + 1e-15]])
def test_alm_from_a_start_with_every_row_on_its_kink(x0):
    objective = BinaryHinge([[1, 0.5], [-1, -0.5]], [1, -1]) + L1(0.1)
    result = minimize(objective, x0, method="alm")
    assert result.certified and result.fun == pytest.approx(0.1)


@methods(ON_HINGES)
def test_sample_weights(method):
    for loss in (
        BinaryHinge([[1], [1]], [1, -1], sample_weight=[3, 1]),
        BinaryHinge([[1]] * 4, [1, 1, 1, -1]),
        BinaryHinge([[1], [1], [50]], [1, -1, -1], sample_weight=[3, 1, 0]),
    ):
        solve(loss + L2(1), method=method, value=0.875, x=[0.5])


THREE_POINTS = np.array([[1, 0], [0, 1], [-1, -1]]), [1, 1, -1]


@methods(ON_HINGES)
def test_64_bit_indices(method):
    for form in ("csr", "csc", "coo", "bsr", "lil", "dok", "dia"):
        for width in (np.int32, np.int64):
            X = sp.csr_array(THREE_POINTS[0]).asformat(form)
            for name in {"coo": ("row", "col")}.get(form, ("indices", "indptr", "offsets")):
                if hasattr(X, name):
                    setattr(X, name, getattr(X, name).astype(width))
            solve(BinaryHinge(X, THREE_POINTS[1]) + L2(0.1), method=method, value=0.1, x=[1, 1])


@methods(ON_HINGES)
@pytest.mark.parametrize("size", [1e30, 1e99, 1e120])
def test_huge_features(method, size):
    try:
        objective = BinaryHinge([[size], [-size]], [1, -1]) + L2(1.0)
    except ValueError as error:
        assert "X has values too large" in str(error)
        return
    result = minimize(objective, method=method)
    assert result.nit < 1000
    assert result.x[0] > 0
    assert result.fun <= 1e-15
    assert result.success == (method != "bmrm")  # Its bound never gets near a value this small.


TWO_POINTS = [[1.0], [-1.0]], [1, -1]
ON_L1_LOGISTIC = [*GENERAL, "owlqn", "newton", *DUAL]


def can_run(objective, method):
    return attempt(objective, method=method, options={"maxiter": 0}) is not None


@methods([m for m in ON_L1_LOGISTIC if can_run(Logistic(*TWO_POINTS) + L1(1), m)])
def test_weak_l1_penalty(method):
    w = np.log(1e6 - 1)
    value = np.log1p(np.exp(-w)) + 1e-6 * w
    objective = Logistic(*TWO_POINTS) + L1(1e-6)
    solve(objective, method=method, value=value, x=[w], atol=1e-2)


@methods([m for m in ON_L1_LOGISTIC if can_run(Logistic(*TWO_POINTS) + L1(1), m)])
@pytest.mark.parametrize("lam", [0.5, 0.6])
@pytest.mark.parametrize("start", [0, 3])
def test_zero_is_optimal(method, lam, start):
    result = solve(Logistic(*TWO_POINTS) + L1(lam), start, method=method, value=np.log(2))
    assert result.x[0] == 0


@methods([m for m in ON_L1_LOGISTIC if can_run(distance_to([1]) + L1(1), m)])
def test_exact_zeros(method):
    objective = distance_to([3, -0.5, -2]) + L1(1)
    result = solve(objective, [-1, 1, 0], method=method, value=4.125, x=[2, 0, -1], atol=5e-3)
    assert result.x[1] == 0


@methods(["auto", "owlqn"])
def test_exact_zeros_with_a_callable(method):
    c = np.array([3, -0.5, -2])
    objective = Function(lambda x: ((x - c) @ (x - c) / 2, x - c), jac=True) + L1(1)
    result = solve(objective, [-1, 1, 0], method=method, value=4.125, x=[2, 0, -1], atol=5e-3)
    assert result.x[1] == 0


@methods(GENERAL + DUAL)
def test_many_rows(method):
    y = np.arange(1.0, 200_002)
    value = np.maximum(0.8 * (y - 160_001), 0.2 * (160_001 - y)).mean()
    # At this tolerance the value tells 160001 from its neighbours.
    objective = Pinball(np.ones((y.size, 1)), y, quantile=0.8)
    solve(objective, method=method, value=value, x=[160_001], atol=1, tol=1e-11)


@methods(GENERAL + CUTTING)
@pytest.mark.parametrize("offset", [0, 1e-14])
def test_degenerate_cuts(method, offset):
    slopes = np.outer([1, -1], 1 + offset * np.arange(5)).reshape(-1, 1)
    result = solve(MaxAffine(slopes, np.zeros(10)) + L2(1), 3, method=method, value=0, x=[0])
    assert result.nit + result.ndir < 100


@methods(CUTTING)
def test_the_bound_does_not_pass_the_optimum(method):
    result = minimize(BinaryHinge(*THREE_POINTS) + L2(0.1), method=method, tol=1e-14)
    assert result.history.lower_bound.max() <= 0.1 + 1e-15
    assert result.lower_bound == pytest.approx(0.1, rel=1e-9)


@methods(CUTTING)
def test_a_concave_risk_is_flagged(method):
    risk = Function(lambda x: (-x @ x / 4, -x / 2), jac=True)
    result = minimize(risk + L2(1), 1, method=method)
    assert not result.certified
    assert result.lower_bound == -np.inf
    assert "not convex" in result.message


@methods(GENERAL + DUAL)
def test_collinear_columns(method):
    X = np.repeat(np.eye(2), 3, axis=0)
    loss = Pinball(X, [1, 2, 9, 4, 5, 6], fit_intercept=True)
    coef, intercept = loss.unpack(solve(loss, method=method, value=5 / 6).x)
    assert_allclose(coef + intercept, [2, 5], atol=1e-4)


@pytest.mark.parametrize("quantile", [0, 1, 1.5, np.nan])
def test_extreme_quantile(quantile):
    with pytest.raises(ValueError, match="quantile"):
        Pinball([[1.0]], [1.0], quantile=quantile)


@methods([m for m in ON_L1_LOGISTIC if can_run(distance_to([1]) + L1(1), m)])
def test_zero_penalty_weights(method):
    solve(distance_to([3, -0.5]) + L1([0, 0]), method=method, value=0, x=[3, -0.5])
    solve(distance_to([3, -0.5]) + L1([1, 0]), method=method, value=2.5, x=[2, -0.5], atol=5e-3)


@methods(METHODS)
def test_threads(method):
    model = random_model("Logistic" if method in FOR_SMOOTH else "BinaryHinge", n=12_000, d=16)
    objective = model.but(l2=1e-3, l1=1e-3 if method in FOR_SMOOTH else None).objective()

    def run(start):
        x0 = np.full(model.dim, start / 4)
        return minimize(objective, x0, method=method, options={"maxiter": 6})

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, range(4)))
    for start, result in enumerate(together):
        alone = run(start)
        assert_array_equal(result.x, alone.x)
        assert (result.fun, result.lower_bound) == (alone.fun, alone.lower_bound)


@pytest.mark.parametrize("penalty", [(None, None), (0.1, None), (None, 0.1), (0.1, 0.1)], ids=str)
@pytest.mark.parametrize("name", [*TERMS, "Function"])
def test_mismatch(name, penalty):
    model = random_model(name.replace("Function", "AbsAffine"), 11, n=24, d=2, plain=True)
    model = model.but(l2=penalty[0], l1=penalty[1])
    objective = model.objective()
    if name == "Function":
        loss = model.loss()
        objective = Function(lambda x: loss.at(x).value, lambda x: loss.at(x).subgradient(), dim=2)
        objective += L2(model.l2 or 0) + L1(model.l1 or 0)
    failures = {}
    for method in METHODS:
        result = attempt(objective, method=method)
        if method == "subgd":
            assert_creeps_honestly(objective, model.optimum, 0.99)
        elif result and not (
            result.success and result.fun == pytest.approx(model.optimum, rel=1e-5)
        ):
            failures[method] = result.fun - model.optimum, result.message
    assert not failures
