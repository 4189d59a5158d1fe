"""Tall quantile fits without a penalty, against HiGHS."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from nonsmooth import minimize
from nonsmooth._composite.merging import tall_rows
from nonsmooth._kernels.matrix import Matrix
from nonsmooth._kernels.sums import weighted_rows
from nonsmooth.objectives import Pinball

KINDS = ["plain", "heavy", "sorted", "counts", "dummies", "collinear", "sparse", "weighted"]
KINDS += ["offset", "outliers"]


def data(kind, seed=0, n=2000, d=4):
    rng = np.random.default_rng(seed)
    X, noise, weights = rng.normal(size=(n, d)), rng.standard_t(3, n), np.ones(n)
    if kind == "heavy":
        X = rng.standard_t(2, (n, d))
        noise *= 1 + np.abs(X[:, 0])
    elif kind == "sorted":
        X[:, 0] = np.arange(n) / n
        noise += 10 * X[:, 0] ** 4
    elif kind == "dummies":  # The sample misses the rare ones.
        X[:, 1:] = rng.random((n, d - 1)) < np.geomspace(2 / n, 0.5, d - 1)
    elif kind == "collinear":
        X[:, 1], X[:, 2] = 3 * X[:, 0] + 1, 0
    elif kind == "sparse":
        X = sp.csr_matrix(X * (rng.random((n, d)) < 0.2))
    elif kind == "weighted":
        weights = rng.lognormal(0, 2, n) * (rng.random(n) < 0.7)
    elif kind == "outliers":
        noise[:5] += 1e6
    y = X @ rng.normal(size=d) + noise
    if kind == "counts":
        X, y = rng.integers(0, 2, (n, d)) * 1.0, rng.poisson(2, n) * 1.0
    return X, y, weights


def optimum(X, y, weights, quantile):
    A = sp.hstack([sp.csr_matrix(X), np.ones((len(y), 1))]).T
    limits = np.outer(weights / weights.mean(), [quantile - 1, quantile])
    return -linprog(-y, A_eq=A, b_eq=np.zeros(A.shape[0]), bounds=limits).fun / len(y)


@pytest.mark.parametrize("quantile", [0.5, 0.97])
@pytest.mark.parametrize("kind", KINDS)
def test_a_few_merged_problems_prove_the_optimum(kind, quantile):
    X, y, weights = data(kind)
    best = optimum(X, y, weights, quantile)
    if kind == "offset":
        X, y = X * [1e-6, 1, 1e6, 1] + [0, 1e4, 0, 0], y + 1e4
    loss = Pinball(X, y, quantile=quantile, sample_weight=weights, fit_intercept=True)
    result = minimize(loss)
    assert result.certified and [phase.method for phase in result.phases] == ["ipm"]
    assert result.nit <= 6
    assert result.lower_bound <= best * (1 + 1e-11) and result.fun <= best * (1 + 1e-6)


def test_the_fit_passes_through_as_many_rows_as_it_has_coefficients():
    X, y, _ = data("plain")
    x = minimize(Pinball(X, y), tol=1e-9).x
    assert np.count_nonzero(np.abs(X @ x - y) < 1e-12) == X.shape[1]


def test_an_exact_fit_is_certified():
    X = data("plain")[0]
    result = minimize(Pinball(X, X @ [1, 2, 3, 4] + 5, fit_intercept=True))
    assert result.certified
    np.testing.assert_allclose(result.x, [1, 2, 3, 4, 5], rtol=1e-10)


def test_a_merged_problem_touches_the_risk_from_below(many_blocks):
    X, y, weights = data("weighted", n=200)
    loss, rng = Pinball(X, y, quantile=0.3, sample_weight=weights), np.random.default_rng(0)
    x = rng.normal(size=4)
    block = tall_rows(loss._dual_form()).merged(x, 20)
    points = x + rng.normal(size=(20, 4)) * np.linspace(0, 2, 20)[:, None]
    below = [loss.at(p).value - block.loss.evaluate(block.scores(p)).value for p in points]
    assert below[0] < 1e-13 and min(below) >= 0 and max(below) > 0.1


@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray, sp.csr_matrix])
def test_sums_for_a_proof_do_not_drift(store):
    X = store(np.random.default_rng(0).random((100_000, 2)))
    parts = (X.data, X.indices, X.indptr, 2) if sp.issparse(X) else (X,)
    weights = np.full(X.shape[0], -0.1)
    total, size = weighted_rows(Matrix(*parts, intercept=True), weights)
    exact = [math.fsum(weights * column) for column in [*sp.csr_matrix(X).toarray().T, 1.0]]
    np.testing.assert_allclose(total, exact, rtol=3e-16)
    np.testing.assert_allclose(size, -total, rtol=1e-10)
