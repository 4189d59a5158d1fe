"""Sums of terms with bounds and constraints, whose answers are known by hand."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import aslinearoperator

from nonsmooth import Status, minimize
from nonsmooth._composite import rows
from nonsmooth.objectives import (
    L1,
    L2,
    AbsAffine,
    BinaryHinge,
    GroupL2,
    Huber,
    Linear,
    Logistic,
    NuclearNorm,
    Pinball,
    Quadratic,
    Squared,
    SquaredHinge,
    SumLargest,
    TotalVariation,
    compose,
    from_prox,
)

METHODS = ["auto", "sublbfgs", "ipm", "alm"]
every_method = pytest.mark.parametrize("method", METHODS)


def distance(y):
    y = np.asarray(y, float)
    return compose(L2(1.0), sp.identity(y.size), -y)


def assert_proven(result, value, x=None, atol=1e-4):
    assert result.certified and result.success
    assert result.fun == pytest.approx(value, rel=1e-6)
    assert result.lower_bound <= value + 1e-12 * abs(value)
    if x is not None:
        assert_allclose(result.x, x, atol=atol)


@every_method
def test_repeated_and_empty_equalities_change_nothing(method):
    A, b = np.outer([1, 1, 2, 0], [1, 1, 1]), [1, 1, 2, 0]
    term = compose(L1([1, 2, 3]), np.eye(3), [-3, -1, 1])
    result = minimize(term, method=method, constraints=LinearConstraint(A, b, b))
    assert_proven(result, 2, [1, 1, -1])
    assert result.multipliers[0] @ b == pytest.approx(1, abs=1e-4)


@every_method
def test_a_conflict_is_proven_and_named_and_a_single_point_is_found(method):
    def solve(limit):
        given = [LinearConstraint([1, 1], 1, 1), L2(1.0) <= 50, LinearConstraint([1, -1], limit)]
        term = AbsAffine(np.eye(2), [0, -2])
        return minimize(term, method=method, bounds=Bounds(0, np.inf), constraints=given)

    result = solve(1.001)
    assert result.status == Status.INFEASIBLE and not result.success and result.maxcv > 0
    assert "constraints[0] and constraints[2] and the bounds" in result.message
    assert_proven(solve(1), 3, [1, 0])


@every_method
def test_a_turnover_limit_from_a_start_on_every_kink(method):
    now = np.array([0.5, 0.3, 0.2])
    given = [LinearConstraint(np.ones(3), 1, 1), AbsAffine(np.eye(3), -now) <= 0.4]
    costs = Linear([-0.01, -0.02, -0.05])
    result = minimize(costs, now, method=method, bounds=Bounds(0, np.inf), constraints=given)
    assert_proven(result, -0.029, [0.3, 0.3, 0.4])
    assert result.multipliers[1] == pytest.approx([0.02], rel=1e-3)


@every_method
def test_tail_risk_keeps_to_its_limits_exactly(method):
    losses = [[6, -1, 0], [-2, 4, 1], [1, 2, 0], [-3, -4, 0]]
    term, budget = 0.5 * compose(SumLargest(2), losses), LinearConstraint(np.ones(3), 1, 1)
    result = minimize(term, method=method, bounds=Bounds(0.1, 0.5), constraints=budget)
    assert_proven(result, 35 / 32, [3 / 16, 5 / 16, 1 / 2])
    assert result.x[2] == 0.5


@every_method
def test_signs_leave_an_intercept_free(method):
    X = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    term = Squared(X, X @ [2, -1] - 5, fit_intercept=True) + L1(0.5)
    result = minimize(term, method=method, bounds=Bounds([0, 0, -np.inf], np.inf))
    assert_proven(result, 1.375, [1.5, 0, -5], atol=2e-3)
    assert result.x[1] == 0


@every_method
def test_whole_groups_are_exactly_zero(method):
    result = minimize(distance([3, 0.3, 4, -0.4]) + GroupL2(1, [[0, 2], [1, 3]]), method=method)
    assert_proven(result, 4.625, [2.4, 0, 3.2, 0], atol=3e-3)
    assert not result.x[1::2].any()


def test_quantile_lines_are_kept_from_crossing():
    X, y = np.column_stack([np.arange(6), np.ones(6)]), [5, 3, 2, 1, 3, 4]
    low, high = np.eye(2, 4), np.eye(2, 4, 2)
    both = compose(Pinball(X, y, quantile=0.3), low) + compose(Pinball(X, y, quantile=0.6), high)
    assert_proven(minimize(both), 0.95)
    ordered = minimize(both, constraints=LinearConstraint(X @ (high - low), 0))
    assert_proven(ordered, 23 / 24, [-0.5, 3, 0, 3])


def test_total_variation_ends_on_exact_ties():
    y = np.repeat([0.0, 3.0, 1.0], 300)
    steps = sp.diags([-1.0, 1.0], [0, 1], shape=(899, 900))
    result = minimize(900 * Squared(sp.identity(900), y) + 30 * AbsAffine(steps, np.zeros(899)))
    assert_proven(result, 141, np.repeat([0.1, 2.8, 1.1], 300))
    assert np.unique(result.x).size == 3 and result.nit < 25
    assert_proven(minimize(distance([1, 5, 2, 8]) + TotalVariation(1e12, 4)), 15, [4] * 4)


def test_a_matrix_is_completed():
    held = Bounds([4, 2, 2, -np.inf], [4, 2, 2, np.inf])
    assert_proven(minimize(NuclearNorm(1, (2, 2)), bounds=held), 5, [4, 2, 2, 1], atol=1e-3)


@every_method
def test_a_ray_is_reported_unless_a_huge_limit_ends_it(method):
    term, row = Linear([-1.0, 0.0]) + L1([0.0, 0.5]), LinearConstraint([1, -1], ub=1)
    assert minimize(term, method=method, constraints=row).status == Status.UNBOUNDED
    if method != "alm":
        result = minimize(term, method=method, constraints=row, bounds=Bounds(-1e12, 1e12))
        assert_proven(result, -5e11 - 0.5)


@pytest.mark.parametrize("loss", [Pinball, Huber, Squared])
@pytest.mark.parametrize("factor", [1e-10, 1e10])
def test_timestamps_and_scaled_rows_change_nothing(loss, factor):
    rng = np.random.default_rng(0)
    X, y = rng.integers(-50, 50, (30, 3)) / 16, rng.normal(size=30)
    row = np.array([1.0, 1, 1, 0])
    tame = minimize(loss(X, y, fit_intercept=True), constraints=LinearConstraint(row, 0.5))
    wild = minimize(
        factor * loss(X + np.array([1.7e9, 0, 0]), y, fit_intercept=True),
        constraints=LinearConstraint(row / factor, 0.5 / factor),
    )
    assert tame.certified and wild.certified and wild.nit <= tame.nit + 5
    assert wild.fun / factor == pytest.approx(tame.fun, rel=2e-6)


@pytest.mark.parametrize("loss", [Pinball, Huber, Squared, BinaryHinge, SquaredHinge, Logistic])
def test_many_terms_are_solved_as_one(loss):
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(size=(30, 2, 3)), np.array([-1, 1]), rng.random(30)
    whole = loss(np.vstack(X), np.tile(y, 30), sample_weight=weights.repeat(2), fit_intercept=True)
    one = minimize(weights.sum() * whole + L1(0.1))
    pairs = (weights[i] * loss(X[i], y, fit_intercept=True) for i in range(30))
    many = minimize(sum(pairs) + L1(0.1))
    assert many.certified and many.fun == pytest.approx(one.fun, rel=1e-6)
    assert many.phases[0].method == one.phases[0].method


def test_an_operator_too_large_to_write_out_is_solved_by_its_products(monkeypatch):
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(30, 12)), rng.normal(size=30)
    expected = minimize(compose(L2(1.0), A, -y) + TotalVariation(2.0, 12))
    monkeypatch.setattr(rows, "_WRITTEN_OUT", 0)
    operator = aslinearoperator(A)
    result = minimize(compose(L2(1.0), operator, -y) + TotalVariation(2.0, 12))
    assert result.certified and result.phases[0].method == "alm"
    assert result.fun == pytest.approx(expected.fun, rel=2e-6)


def test_a_sparse_quadratic_in_a_box_matches_its_dense_twin():
    n = 400
    P = sp.diags([-1.0, 2.1, -1.0], [-1, 0, 1], shape=(n, n), format="csr")
    q = np.sin(np.arange(n) / 9)
    sparse, dense = (minimize(Quadratic(M, q), bounds=Bounds(-3, 3)) for M in (P, P.toarray()))
    assert sparse.certified and sparse.fun == pytest.approx(dense.fun, rel=1e-6)
    assert (np.abs(sparse.x) == 3).sum() > n / 2


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (LinearConstraint(np.ones(3), 0, 1), r"constraints\[0\].A has 3 columns"),
        (LinearConstraint([1, np.nan], 0, 1), r"constraints\[0\].A.*NaN"),
        (LinearConstraint([1, 1], np.nan, 1), r"constraints\[0\].lb contains NaN"),
        (Linear(np.ones(3)) <= 1, r"constraints\[0\] is a term of 3 variables"),
    ],
)
def test_a_bad_constraint_is_named(constraint, words):
    with pytest.raises(ValueError, match=words):
        minimize(distance([1, 2]), constraints=constraint)


def test_callers_arrays_are_left_alone():
    A = sp.csr_matrix(([1.0, 1.0, 2.0], [1, 0, 0], [0, 3]), shape=(1, 2))
    lower = np.array([1.0])
    result = minimize(distance([0, 0]), constraints=LinearConstraint(A, lower))
    assert_proven(result, 0.05, [0.3, 0.1])
    assert A.indices.tolist() == [1, 0, 0] and lower.tolist() == [1.0]


def test_only_a_known_slope_at_infinity_proves_a_sum_unbounded():
    def shrink(z, step):
        return np.sign(z) * np.maximum(np.abs(z) - step, 0)

    for norm, proven in ((L1(1), True), (from_prox(lambda z: np.abs(z).sum(), shrink), False)):
        result = minimize(norm + Linear([2, 0]))
        assert result.status == Status.UNBOUNDED and ("no proof" not in result.message) == proven
