"""Optima, evaluation counts and verdicts in any units."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks._nonlinear_fits import FITS
from benchmarks._smooth_constrained import PROBLEMS, complex_step
from nonsmooth import minimize
from nonsmooth.objectives import (
    L1,
    L2,
    Function,
    GroupL2,
    Huber,
    LInf,
    Squared,
    SumLargest,
    compose,
)

SAMPLE = ["hs6", "hs13", "hs33", "hs39", "hs61", "hs71", "hs74", "hs100", "hs106"]


@pytest.mark.parametrize("name", SAMPLE)
@pytest.mark.parametrize("derivatives", [True, False])
def test_published_optima(name, derivatives):
    problem = PROBLEMS[name]
    result = minimize(**problem.arguments(derivatives=derivatives))
    assert result.success and result.maxcv <= 1e-6
    assert result.fun == pytest.approx(problem.optimum, rel=1e-5, abs=1e-9)
    assert result.nit <= 70


@pytest.mark.parametrize("name", ["hs14", "hs43", "hs71", "hs77"])
def test_units_change_no_verdict(name):
    given, rng = PROBLEMS[name].arguments(), np.random.default_rng(0)
    units, factor = 10.0 ** rng.integers(-5, 6, given["x0"].size), 10.0 ** rng.integers(-9, 9)

    def restated(each, factor):
        fun, jac = each["fun"], each["jac"]
        return {
            "fun": lambda y: factor * fun(y * units),
            "jac": lambda y: factor * jac(y * units) * units,
        }

    limits = [c | restated(c, 10.0 ** rng.integers(-9, 9)) for c in given["constraints"]]
    bounds = given["bounds"] and np.array(given["bounds"]) / units[:, None]
    result = minimize(
        **restated(given, factor), x0=given["x0"] / units, bounds=bounds, constraints=limits
    )
    assert result.success
    assert result.fun / factor == pytest.approx(PROBLEMS[name].optimum, rel=2e-6)


def test_a_timestamp_column_hides_no_descent():
    A, y = np.c_[1.6e9 + np.array([0, 60, 120]), np.ones(3)], np.array([0, 2, 2])
    result = minimize(
        lambda x: (np.abs(A @ x - y).sum(), np.sign(A @ x - y) @ A),
        [0, 0],
        jac=True,
        constraints=LinearConstraint([1, 0], -1, 1),
    )
    assert result.success and result.fun == pytest.approx(1, rel=1e-5)


def test_an_equality_with_kinks():
    limit = NonlinearConstraint(lambda x: np.abs(x).sum(), 1, 1, np.sign)
    target = np.array([2, -0.3, 1.5])
    result = minimize(compose(L2(2), np.eye(3), -target), [-0.2, 0.7, 0.1], constraints=limit)
    assert result.success
    assert_allclose(result.x, [0.75, 0, 0.25], atol=2e-3)


def linear_program(name, x):
    """Return the least L1 norm of the residuals' tangents, within a small box about x."""
    residuals = FITS[name][0]
    r, J = residuals(x), complex_step(residuals)(x) * x
    rows = np.c_[J, np.eye(r.size), -np.eye(r.size)]
    box = [(-1e-3, 1e-3)] * x.size + [(0, None)] * 2 * r.size
    cost = np.r_[np.zeros(x.size), np.ones(2 * r.size)]
    return scipy.optimize.linprog(cost, A_eq=rows, b_eq=-r, bounds=box).fun


@pytest.mark.parametrize("name", ["bard", "misra", "roszman", "thurber"])
@pytest.mark.parametrize("exact", [True, False])
def test_least_absolute_fits(name, exact):
    residuals, start = FITS[name]
    result = minimize(
        compose(L1(1), residuals, jac=complex_step(residuals) if exact else None), start
    )
    assert result.success and result.nit <= 25
    assert result.fun == pytest.approx(linear_program(name, result.x), rel=1e-5)


def test_a_minimax_fit_at_its_published_optimum():
    residuals, start = FITS["kowalik-osborne"]
    both = compose(LInf(1), lambda x: (residuals(x), complex_step(residuals)(x)), jac=True)
    result = minimize(both, start)
    assert result.success and result.nfev <= 25
    assert result.fun == pytest.approx(8.0843684e-3, rel=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        L2(1),
        Huber(np.eye(12), np.zeros(12), 0.3),
        SumLargest(2.5) + L1(0.5),
        GroupL2(1, np.arange(12).reshape(4, 3)),
    ],
)
def test_a_fit_of_a_linear_function_agrees_with_the_matrix(term):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(12, 4)), rng.normal(size=12)
    limits = {"bounds": [(-1, 0.4)], "constraints": [LinearConstraint([1] * 4, 1, 1), L1(1) <= 1.1]}
    proven = minimize(compose(term, A, b) + L1(0.1), **limits)
    fit = compose(term, lambda x: A @ x + b, jac=lambda x: A)
    result = minimize(fit + L1(0.1), np.zeros(4), **limits)
    assert proven.certified and result.success
    assert result.fun == pytest.approx(proven.fun, rel=3e-6)


def test_a_fit_is_an_ordinary_term():
    fit = pickle.loads(pickle.dumps(compose(L1(2), np.sin, jac="2-point")))
    assert repr(fit) == f"compose({L1(2)!r}, sin)" and not fit.convex
    assert_allclose(fit.at([0, 1]).argsup(np.array([-1.0, 1])), [-2, 2 * np.cos(1)])
    assert minimize(fit, [1.0, 3.0], method="bundle").fun < 1e-6
    with pytest.raises(TypeError, match="jac="):
        compose(L1(1), np.sin, np.cos)
    with pytest.raises(ValueError, match="returned 2 values"):
        minimize(compose(L1([1, 1, 1]), np.sin), [1, 1])


@pytest.mark.parametrize("rows", ["one dense", "many sparse"])
def test_many_variables(rows):
    n, rng = 1500, np.random.default_rng(0)
    weights, target = rng.uniform(1, 2, n), rng.normal(size=n) + np.linspace(0, 3, n)
    term = compose(L2(weights), sp.identity(n, format="csr"), -target)
    limit = LinearConstraint(np.ones(n), n / 2, n / 2)
    if rows == "many sparse":
        limit = LinearConstraint(sp.diags([1.0, -1], [0, 1], (n - 1, n)), -np.inf, 0)
    function = Function(lambda x: term.at(x).value, lambda x: weights * (x - target), dim=n)
    result = minimize(function, bounds=[(0, None)], constraints=limit)
    proven = minimize(term, bounds=[(0, None)], constraints=limit)
    assert result.success and proven.certified and result.nit <= 20
    assert result.fun == pytest.approx(proven.fun, rel=2e-6)


def test_a_column_with_an_offset_hides_no_descent_of_a_smooth_function():
    loss = Squared(1e8 + np.arange(5.0)[:, None], [1, 3, 5, 7, 9], fit_intercept=True)
    limit = NonlinearConstraint(lambda x: x[0] ** 2, -np.inf, 9, lambda x: [2 * x[0], 0])
    result = minimize(loss + L1(0.1), constraints=limit)
    assert result.success and result.fun == pytest.approx(0.1975, rel=1e-5)


def test_a_subgradient_that_misses_a_part_proves_nothing():
    wrong = Function(lambda x: abs(x[0] - 3) + x @ x / 10, lambda x: x / 5, dim=1, convex=True)
    result = minimize(wrong + L2(0.01), constraints=LinearConstraint([1], -9, 9))
    assert not result.success and result.lower_bound == -np.inf
    assert "subgradient" in result.message
