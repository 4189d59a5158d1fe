"""The Huber, squared hinge, Poisson and multinomial losses."""

import numpy as np
import pytest
import scipy.sparse as sp

from nonsmooth import minimize
from nonsmooth.objectives import L1, L2, Huber, Multinomial, Poisson, SquaredHinge
from nonsmooth.testing import check_objective

rng = np.random.default_rng(0)
X = rng.normal(size=(45, 5)) * (rng.random((45, 5)) < 0.7)
Z, WEIGHTS = X[:, 0] - X[:, 1] / 2 + rng.normal(size=45), rng.integers(0, 4, 45)
TARGETS = {
    Huber: Z + 20 * (np.arange(45) < 3),
    SquaredHinge: np.sign(Z),
    Poisson: rng.poisson(np.exp(Z)),
    Multinomial: np.digitize(Z, [-0.5, 0.5]),
}
kinds = pytest.mark.parametrize("kind", TARGETS)


def loss_of(kind, data=X):
    return kind(data, TARGETS[kind], sample_weight=WEIGHTS, fit_intercept=True)


@kinds
def test_the_oracle_passes_its_checks(kind):
    check_objective(loss_of(kind))


@kinds
@pytest.mark.parametrize(("l1", "l2"), [(0.03, 0), (0, 0.05), (0.01, 0.01)])
def test_optima_agree_with_cvxpy(many_blocks, kind, l1, l2):
    cp = pytest.importorskip("cvxpy")
    y, K = TARGETS[kind], 3 if kind is Multinomial else 1
    W = cp.Variable((6, K))
    scores = np.column_stack([X, np.ones(45)]) @ W
    z = scores[:, 0]
    losses = {
        Huber: lambda: cp.huber(y - z, 1) / 2,
        SquaredHinge: lambda: cp.square(cp.pos(1 - cp.multiply(y, z))),
        Poisson: lambda: cp.exp(z) - cp.multiply(y, z),
        Multinomial: lambda: cp.log_sum_exp(scores, axis=1) - scores[np.arange(45), y],
    }[kind]()
    penalty = l1 * cp.sum(cp.abs(W[:5])) + l2 / 2 * cp.sum_squares(W[:5])
    total = WEIGHTS @ losses / WEIGHTS.sum() + penalty
    optimum = cp.Problem(cp.Minimize(total)).solve("CLARABEL")
    for data, method in ((X, "auto"), (sp.csr_matrix(X), "auto"), (X, "sublbfgs")):
        result = minimize(loss_of(kind, data) + L1(l1) + L2(l2), method=method)
        W.value = result.x.reshape(6, K)
        assert result.certified and result.fun == pytest.approx(total.value, rel=1e-12)
        assert result.fun == pytest.approx(optimum, rel=1e-6)
        assert result.lower_bound <= optimum + 1e-8 * abs(optimum)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1.6e12, 500)])
def test_huber_on_an_exact_line(origin, unit):
    k = np.arange(7.0)
    column = (origin + unit * k)[:, None]
    for outlier, level, value in ((0, 1, 0), (50, 7 / 6, 593 / 84)):
        result = minimize(Huber(column, 1 + 2 * k + outlier * (k == 3), fit_intercept=True))
        assert result.success and result.fun == pytest.approx(value, rel=1e-6, abs=1e-11)
        assert column[:, 0] * result.x[0] + result.x[1] == pytest.approx(level + 2 * k, abs=1e-3)


def test_multinomial_with_l1():
    result = minimize(Multinomial(np.eye(3), [0, 1, 2]) + L1(0.1))
    W = result.x.reshape(3, 3)
    assert result.certified and result.fun == pytest.approx(0.8188085, rel=1e-6)
    assert W.diagonal() == pytest.approx(np.log(14 / 3), rel=1e-4) and np.count_nonzero(W) == 3


def test_poisson_on_unscaled_columns():
    with np.errstate(over="raise"):
        result = minimize(Poisson([[1000], [4000]], [2, 50], fit_intercept=True))
    assert result.certified
    assert result.x == pytest.approx([np.log(25) / 3000, np.log(2) - np.log(25) / 3], rel=1e-4)
