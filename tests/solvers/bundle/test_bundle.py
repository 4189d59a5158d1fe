"""The proximal bundle method, BMRM and ls-BMRM, and the parts that they share."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from nonsmooth import Status, minimize
from nonsmooth._solvers.bundle import cuts
from nonsmooth._solvers.quasi_newton.deferred import DeferredBFGS
from nonsmooth._solvers.quasi_newton.metric import DenseBFGS
from nonsmooth.objectives import L1, L2, BinaryHinge, Function, MaxAffine, MulticlassHinge

METHODS = ["bundle", "bmrm", "ls-bmrm"]


def hinge(loss=BinaryHinge, classes=2, **arguments):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 12))
    y = (X[:, :classes] + rng.normal(size=(200, classes)) + np.arange(classes)).argmax(axis=1)
    return loss(X, y, **arguments)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("loss", "classes"), [(BinaryHinge, 2), (MulticlassHinge, 3)])
def test_certifies_with_intercepts_and_agrees_with_a_dual_method(method, loss, classes):
    objective = hinge(loss, classes, fit_intercept=True) + L2(0.05)
    result, other = minimize(objective, method=method), minimize(objective, method="alm")
    assert result.certified and other.certified
    assert result.lower_bound <= other.fun and other.lower_bound <= result.fun


def test_the_line_search_saves_iterations():
    objective = hinge() + L2(1e-3)
    plain, searched = (minimize(objective, method=m, tol=1e-3) for m in ("bmrm", "OCAS"))
    assert plain.certified and searched.certified and searched.nit < plain.nit


@pytest.mark.parametrize("method", METHODS)
def test_aggregation_keeps_converging_with_few_cuts(method, monkeypatch):
    objective = hinge() + L2(0.1)
    optimum = minimize(objective, method=method).fun
    monkeypatch.setattr(cuts, "capacity_for", lambda dim: 5)
    result = minimize(objective, method=method, tol=1e-3)
    assert result.certified and result.lower_bound <= optimum


def test_stored_cuts_are_capped_in_bytes():
    assert 8 * 5_000_000 * cuts.capacity_for(5_000_000) <= 2**28


@pytest.mark.parametrize("method", METHODS)
def test_an_oracles_error_is_taken_off_its_cuts(method):
    class Blurred:
        """abs(x - 1), which counts the kink as active from 0.05 away."""

        convex, dim, error = True, 1, 0.1

        def __init__(self, x=(0.0,)):
            self.r = x[0] - 1
            self.value = abs(self.r)

        def at(self, x):
            return Blurred(x)

        def subgradient(self):
            return self.argsup([1.0])

        def argsup(self, p):
            return [-np.sign(self.r) if abs(self.r) < 0.05 else np.sign(self.r)]

    result = minimize(Blurred() + L2(0.5), [0.96], method=method, options={"maxiter": 50})
    assert 0.1 < result.lower_bound <= 0.25


@pytest.mark.parametrize("method", ["bmrm", "ls-bmrm"])
def test_a_concave_risk_is_flagged(method):
    risk = Function(lambda w: (-(w @ w) / 4, -w / 2), True)
    result = minimize(risk + L2(1.0), 1.0, method=method)
    assert not result.success and result.lower_bound == -np.inf
    assert "not convex" in result.message


def test_bmrm_needs_an_l2_term():
    with pytest.raises(ValueError, match=r"needs an L2 term.*'bundle'"):
        minimize(hinge(), method="bmrm")


@pytest.mark.parametrize("method", ["auto", "sublbfgs", "bundle"])
def test_sums_with_an_exact_search_are_finished(method):
    rng = np.random.default_rng(1)
    objective = MaxAffine(rng.normal(size=(40, 12)), rng.normal(size=40)) + hinge() + L1(0.1)
    result = minimize(objective, method=method)
    proven = minimize(objective, method="bundle", bounds=[(-10, 10)], tol=1e-8)
    assert result.success and proven.certified
    assert result.fun == pytest.approx(proven.lower_bound, rel=1e-6)


def test_is_a_local_method_on_a_nonconvex_function():
    result = minimize(rosen, -np.ones(8), jac=rosen_der, method="bundle")
    assert result.success and np.abs(rosen_der(result.x)).max() < 0.05


def test_finds_a_function_unbounded():
    result = minimize(lambda x: (x.sum(), np.ones(2)), [0, 0], jac=True, method="bundle")
    assert result.status == Status.UNBOUNDED and "no proof" in result.message


@pytest.mark.parametrize("sparse", [False, True])
def test_deferred_updates_give_the_same_metric(sparse, monkeypatch):
    monkeypatch.setattr("nonsmooth._solvers.quasi_newton.deferred._STRIP", 3)
    monkeypatch.setattr("nonsmooth._solvers.quasi_newton.deferred._SPARSE", 1)
    rng = np.random.default_rng(0)
    plain, deferred, g = DenseBFGS(9), DeferredBFGS(9), rng.normal(size=9)
    for _ in range(60):
        assert deferred.apply(g) == pytest.approx(plain.apply(g), abs=1e-10)
        new = rng.normal(size=9) * (not sparse or rng.permutation(9) < 3)
        s, y, g = (new - g) * rng.uniform(1, 2, 9), new - g, new
        plain.update(s, y)
        deferred.update(s, y)
