"""OWL-QN and OWL-QN*: optima, exact zeros, duality gaps and refusals."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

from nonsmooth import Status, minimize
from nonsmooth.objectives import L1, L2, BinaryHinge, Function
from tests.reference import SMOOTH, random_model

pytestmark = pytest.mark.parametrize("direction", ["orthant", "bundle"])


def owlqn(objective, x0=None, *, direction, tol=None, callback=None, **options):
    options = {"direction": direction, "finish": False, **options}
    return minimize(objective, x0, method="owlqn", tol=tol, callback=callback, options=options)


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("penalty", ["l1", "elastic net", "weights"])
@pytest.mark.parametrize("intercept", [False, True])
def test_optima_and_zeros_agree_with_clarabel(direction, name, penalty, intercept):
    model = random_model(name, 1, n=60, d=12).given(fit_intercept=intercept)
    weights = 0.04 * (np.arange(model.dim) % 3)
    model = model.but(l1=weights if penalty == "weights" else 0.05)
    model = model.but(l2=0.1) if penalty == "elastic net" else model
    result = owlqn(model.objective(), np.ones(model.dim), direction=direction)
    assert result.success, result.message
    assert result.certified or penalty == "weights"
    assert [phase.method for phase in result.phases] == ["owlqn"]
    assert result.lower_bound <= model.optimum + 1e-12
    assert result.fun == pytest.approx(model.optimum, rel=1e-6)
    zeros = np.abs(model.solution) < 1e-7
    assert 0 < zeros.sum() < zeros.size
    assert_array_equal(result.x == 0, zeros)


def test_more_columns_than_rows(direction):
    model = random_model("Logistic", 2, n=20, d=100, plain=True).but(l1=0.02)
    result = owlqn(model.but(X=sp.csr_matrix(model.X)).objective(), direction=direction)
    assert result.certified
    assert result.fun == pytest.approx(model.optimum, rel=1e-6)
    assert np.count_nonzero(result.x) <= 20


def test_a_strong_penalty_gives_zero_at_once(direction):
    model = random_model("Squared", plain=True).but(l1=100.0)
    result = owlqn(model.objective(), direction=direction)
    assert result.certified
    assert result.nit <= 1
    assert not result.x.any()


def test_no_step_crosses_an_orthant(direction):
    model, path = random_model("Squared", 3, d=8, plain=True).but(l1=0.02), [np.ones(8)]
    owlqn(model.objective(), path[0], direction=direction, callback=path.append)
    assert np.any(path[-1] < 0)
    assert np.all(np.multiply(path[1:], path[:-1]) >= 0)


def test_a_callable_is_certified_only_if_declared_convex(direction):
    c = np.array([3.0, -0.5, -2.0])
    for convex in (False, True):
        risk = Function(lambda x: ((x - c) @ (x - c) / 2, x - c), True, dim=3, convex=convex)
        result = owlqn(risk + L1(1) + L2(1), direction=direction)
        assert result.success
        assert result.certified == convex
        assert_allclose(result.x, [1, 0, -0.5], atol=2e-3)
        assert result.x[1] == 0


def test_a_nonconvex_smooth_term(direction):
    result = owlqn(Function(rosen, rosen_der) + L1(0.1), [-1.2, 1.0], direction=direction)
    assert result.success
    assert_allclose(rosen_der(result.x), -0.1, atol=1e-2)
    assert result.lower_bound == -np.inf


def test_a_hidden_kink_is_left_to_the_hand_over(direction):
    risk = Function(lambda x: (10 * abs(x[0] - x[1]) + abs(x[0] - 5), hidden(x)), True)

    def hidden(x):
        return 10 * np.sign(x[0] - x[1]) * np.array([1, -1]) + [np.sign(x[0] - 5), 0]

    alone = owlqn(risk + L1(0.1), [1.0, -2.0], direction=direction)
    assert alone.status == Status.STALLED and alone.fun < 5
    result = owlqn(risk + L1(0.1), [1.0, -2.0], direction=direction, finish=True)
    assert result.success and result.fun == pytest.approx(1.0, rel=1e-5)


def test_unbounded(direction):
    result = owlqn(Function(lambda x: (-2 * x[0], [-2.0]), True) + L1(1), [0], direction=direction)
    assert result.status == Status.UNBOUNDED


def test_without_an_l1_term_it_is_lbfgs(direction):
    model = random_model("Logistic").but(l2=0.1)
    result = owlqn(model.objective(), direction=direction)
    assert result.certified
    assert result.fun == pytest.approx(model.optimum, rel=1e-6)


def test_a_risk_with_kinks_is_refused(direction):
    with pytest.raises(ValueError, match=r"owlqn.*smooth.*sublbfgs"):
        owlqn(BinaryHinge(np.eye(2), [0, 1]) + L1(1), direction=direction)
