"""Right answers that are hard to reach, or hard to claim."""

import os
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import hilbert
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog
from scipy.special import xlogy

from nonsmooth import Status, minimize
from nonsmooth.objectives import (
    L1,
    L2,
    Function,
    Linear,
    Logistic,
    Poisson,
    Quadratic,
    TotalVariation,
    compose,
)
from nonsmooth.testing import check_atom


def assert_proven(result, optimum):
    assert result.certified, result.message
    assert result.fun == pytest.approx(optimum, rel=2e-6)


@pytest.mark.parametrize("tiny", [0.1 + 0.2 - 0.3, 0.3 - 0.2 - 0.1, 1e-12, 1e-9, 1e-6])
def test_limits_that_are_rounding_errors(tiny):
    n = 100
    rows = LinearConstraint(np.eye(n) - np.eye(n, k=1), ub=np.where(np.arange(n) % 5 == 4, 1, tiny))
    objective = Quadratic(np.eye(n), np.sin(np.arange(n)))
    result = minimize(objective, bounds=[(0, None)], constraints=rows)
    exact = LinearConstraint(rows.A, ub=rows.ub.round())
    zeros = minimize(objective, bounds=[(0, None)], constraints=exact)
    assert result.certified and result.fun == pytest.approx(zeros.fun, rel=2e-5)
    assert result.nit <= zeros.nit + 5


@pytest.mark.skipif("NONSMOOTH_DATA" not in os.environ, reason="NONSMOOTH_DATA is not set")
def test_finnis(tmp_path):
    pytest.importorskip("sklearn")
    from benchmarks import programs

    assert programs.main(["finnis", "--out", str(tmp_path)]) == 0


def test_an_optimum_that_is_not_attained():
    counts = Poisson(np.eye(3)[[0, 0, 1, 2]], [0, 0, 2, 3])
    result = minimize(counts, constraints=LinearConstraint([0, 1, -1], 0))
    assert_proven(result, counts.at([-800, np.log(2.5), np.log(2.5)]).value)
    assert "attain" in result.message
    result = minimize(Logistic([[1.0], [2.0], [-1.0]], [1, 1, -1]))
    assert result.certified and "attain" in result.message
    assert "attain" not in minimize(Logistic([[1.0], [2.0], [1.5]], [1, 1, -1])).message


@pytest.mark.parametrize(("n", "seed"), [(30, 0), (30, 1), (30, 2), (60, 2)])
def test_total_variation_without_jac(n, seed):
    y = (np.arange(n) >= n // 2) + 0.3 * np.random.default_rng(seed).normal(size=n)
    result = minimize(lambda x: (x - y) @ (x - y) / 2 + np.abs(np.diff(x)).sum(), np.zeros(n))
    exact = minimize(compose(L2(1), np.eye(n), -y) + TotalVariation(1, n))
    assert result.success, result.message
    assert result.fun == pytest.approx(exact.fun, rel=2e-6)
    assert result.nfev <= 5 * n * 700


def test_a_convex_function_with_equalities():
    n, rng = 200, np.random.default_rng(0)
    A = np.vstack([np.ones(n), rng.normal(size=(20, n))])
    best = np.exp(0.1 * rng.normal(size=21) @ A)  # The maximum of entropy has this form.
    best /= best.sum()
    entropy = Function(
        lambda x: (xlogy(x, x).sum(), np.log(np.maximum(x, 1e-300)) + 1), jac=True, convex=True
    )
    moments = LinearConstraint(A, A @ best, A @ best)
    result = minimize(entropy, np.full(n, 1 / n), bounds=[(0, 1)], constraints=moments)
    assert_proven(result, xlogy(best, best).sum())
    assert result.nfev < 150


def inside(z):
    assert z.min() > 0, "derivatives were asked for outside the domain"
    return z


ENTROPY = SimpleNamespace(
    value=lambda z: xlogy(z, z).sum(), derivatives=lambda z: (np.log(inside(z)) + 1, 1 / z)
)


def logarithms(prox):
    atom = SimpleNamespace(
        value=lambda z: -np.log(z).sum() if z.min() > 0 else np.inf,
        derivatives=lambda z: (-1 / inside(z), z**-2.0),
    )
    if prox:
        atom.prox = lambda z, step: (z + np.sqrt(z**2 + 4 * step)) / 2
    return atom


def test_entropy_as_an_atom():
    die = LinearConstraint([np.ones(6), np.arange(1, 7)], [1, 4.5], [1, 4.5])
    assert_proven(minimize(ENTROPY, np.full(6, 1 / 6), constraints=die), -1.613581)
    check_atom(ENTROPY, np.full(6, 1 / 6))
    check_atom(logarithms(prox=False), np.ones(3))


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("prox", [False, True])
def test_logarithms(prox, given):
    atom, positive = logarithms(prox), [(0, None)]
    start = np.ones(3) if given else None
    result = minimize(Quadratic(np.eye(3) + 1) + atom, start, bounds=positive)
    assert_proven(result, 1.5 + 3 * np.log(2))
    start, limit = np.ones(2) if given else None, compose(atom, np.eye(2)) <= 0
    assert_proven(minimize(Linear([1, 4]), start, bounds=positive, constraints=limit), 4)
    growth, budget = compose(atom, [[2, 1], [0.6, 1]]), LinearConstraint([1, 1], 1, 1)
    result = minimize(growth, [0.5, 0.5] if given else None, bounds=positive, constraints=budget)
    assert_proven(result, -np.log(1.75 * 0.7))


@pytest.mark.parametrize(("steps", "growth"), [(20, 2.0), (12, 3.0), (40, 1.5)])
def test_unstable_dynamics(steps, growth):
    A = np.hstack([np.eye(steps) - growth * np.eye(steps, k=-1), -np.eye(steps)])
    b, reach = 3 * growth * np.eye(steps)[0], np.repeat([np.inf, 1], steps)
    squares = L2(np.repeat([2.0, 0.0], steps))
    result = minimize(squares, bounds=Bounds(-reach, reach), constraints=LinearConstraint(A, b, b))
    rest = 1 / (growth - 1)
    x = rest + (3 - rest) * growth ** np.arange(1, steps + 1)
    assert_proven(result, x @ x)


@pytest.mark.parametrize("rounded", [lambda P: P.round(12), lambda P: P.astype(np.float32)])
def test_a_covariance_that_was_rounded(rounded):
    v, budget = np.array([1, 2, 3]) / 7, LinearConstraint(np.ones(3), 1, 1)
    result = minimize(Quadratic(rounded(np.outer(v, v))), bounds=[(0, 1)], constraints=budget)
    assert_proven(result, 1 / 98)
    assert result.x == pytest.approx([1, 0, 0], abs=1e-5)


def test_an_indefinite_matrix_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match=r"least eigenvalue is -1\b.*eigh"):
        Quadratic([[1.0, 2.0], [2.0, 1.0]])


def test_an_equality_with_kinks():
    c = -np.sin(np.arange(1, 7))
    limits = [
        LinearConstraint(np.ones(6), 0, 0),
        NonlinearConstraint(lambda w: w @ w, -np.inf, 0.3, lambda w: 2 * w),
        NonlinearConstraint(lambda w: np.abs(w).sum(), 1, 1, np.sign),
    ]
    result = minimize(lambda w: (c @ w, c), np.zeros(6), jac=True, constraints=limits)
    assert result.success and result.fun == pytest.approx(-0.9003335, rel=2e-6)


def mxhilb(n):
    rows = np.vstack([hilbert(n), -hilbert(n)])
    return lambda x: ((z := rows @ x).max(), rows[z.argmax()]), np.ones(n)


def crescent(n, chained):
    def fun(x):
        u, v = x[:-1], x[1:]
        q = u**2 + (v - 1) ** 2 - 1
        sign = np.sign(q) if chained else np.sign(q.sum())
        slope = np.append(2 * sign * u, 0) + np.append(0, 1 + 2 * sign * (v - 1))
        return (v + sign * q).sum(), slope

    return fun, np.where(np.arange(n) % 2, 2.0, -1.5)


@pytest.mark.parametrize("problem", [mxhilb(300), crescent(300, False), crescent(300, True)])
def test_an_optimum_of_exactly_zero(problem):
    result = minimize(*problem, jac=True, options={"maxfev": 10_000})
    assert result.success and abs(result.fun) < 1e-9


def test_a_lagrangian_dual_by_the_bundle_method():
    rng = np.random.default_rng(0)
    load = rng.integers(1, 101, (10, 100)).astype(float)
    cost = 111 - load + rng.integers(-10, 11, (10, 100))
    capacity, machines = 0.08 * load.sum(axis=1, keepdims=True), np.arange(10)[:, None]

    def dual(prices):
        best_first = np.argsort((cost - prices) / load, axis=1)
        sizes, shares = load[machines, best_first], np.zeros(load.shape)
        room = capacity - (sizes.cumsum(axis=1) - sizes)
        shares[machines, best_first] = np.clip(room / sizes, 0, 1)
        shares[cost >= prices] = 0
        return ((prices - cost) * shares).sum() - prices.sum(), shares.sum(axis=0) - 1

    result = minimize(Function(dual, jac=True, convex=True), np.zeros(100), method="bundle")
    assert result.status == Status.CONVERGED and result.fun == pytest.approx(-6106.91, abs=0.02)


@pytest.mark.parametrize("method", ["auto", "alm"])
@pytest.mark.parametrize("error", [1e-14, 1e-12, 1e-10, 1e-9, 4e-9])
def test_equalities_that_contradict_each_other_within_ctol(error, method):
    sums = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    costs, masses = np.arange(9.0) ** 2 % 7, np.array([0.2, 0.3, 0.5, 0.4, 0.4, 0.2])
    optimum = linprog(costs, A_eq=sums, b_eq=masses).fun
    masses[-1] += error
    rows = LinearConstraint(sums, masses, masses)
    for objective, least in [(Linear(costs), optimum), (L1(1), 1)]:
        result = minimize(objective, method=method, bounds=[(0, None)], constraints=rows)
        assert_proven(result, least)
        assert result.maxcv <= 1e-8
