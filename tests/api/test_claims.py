"""No verdict depends on where the origin is, on the start, or on what ctol can buy."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.fft import dct, idct
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import pdist

from nonsmooth import Status, minimize
from nonsmooth._core import probes
from nonsmooth.objectives import (
    L1,
    L2,
    Function,
    GroupL2,
    Huber,
    Linear,
    Quadratic,
    Squared,
    TotalVariation,
    compose,
)

EYE = np.eye(2)


def assert_proven(result, optimum, rel=2e-6):
    assert result.certified, result.message
    assert result.fun == pytest.approx(optimum, rel=rel)
    assert result.lower_bound <= optimum + rel / 10 * abs(optimum)
    assert result.lower_bound <= result.fun


@pytest.mark.parametrize("shift", [0, 1e3, 2e6, 5e6, 1e8, 1e9, -1e9])
def test_the_trend_of_the_readme_at_any_level(shift):
    n, rng = 300, np.random.default_rng(0)
    y = np.interp(range(n), [40, 110, 190, 240], [0, 6, 6, 10]) + 0.5 * rng.standard_t(2, n)
    trend = Huber(sp.eye(n), y + shift, delta=0.5) + TotalVariation(0.03, n, order=2)
    rising = LinearConstraint(sp.eye(n - 1, n, 1) - sp.eye(n - 1, n), lb=0)
    result = minimize(trend, bounds=Bounds(shift, shift + 10), constraints=rising)
    assert_proven(result, 0.2302469)
    assert result.gap <= 1e-6 * result.fun


def test_an_offset_makes_no_value_zero():
    s = 1e7
    squares, order = compose(L2(1), EYE, [-s - 3, -s - 1]), LinearConstraint([1, -1], ub=0)
    assert_proven(minimize(squares, bounds=Bounds(s, s + 10), constraints=order), 1)


def test_nor_beside_a_nonlinear_constraint():
    s = 1e8
    disc = NonlinearConstraint(lambda x: (x - s - 6) @ (x - s - 6), -np.inf, 1)
    result = minimize(compose(L2(1), EYE, -s), constraints=disc)
    assert result.success
    assert result.fun == pytest.approx((72**0.5 - 1) ** 2 / 2, rel=2e-6)


def test_a_poor_start_makes_no_value_zero():
    t = np.linspace(0, 4, 30)
    fit = compose(L1(1), lambda x: x[0] * np.exp(-x[1] * t) - 2 * np.exp(-0.7 * t))
    result = minimize(fit, [1, -15])
    assert result.fun < 20.6


@pytest.mark.parametrize("opaque", [False, True])
def test_an_offset_loosens_no_constraint(opaque):
    t = 1.7e9
    late = compose(L1(1), EYE, -t)
    if opaque:
        late = Function(lambda x: (np.abs(x - t).sum(), np.sign(x - t)), jac=True, dim=2)
    result = minimize(late, bounds=Bounds(t, t + 3600), constraints=LinearConstraint([-1, 1], 10))
    assert result.success and result.certified != opaque
    assert result.fun == pytest.approx(10) and result.maxcv < 1e-6
    result = minimize(late, bounds=Bounds(t, t + 5), constraints=LinearConstraint([-1, 1], 30))
    assert result.status == Status.INFEASIBLE


@pytest.mark.parametrize(
    "constraints", [(), NonlinearConstraint(lambda x: (x[0] - x[1]) ** 2, -np.inf, 9)]
)
def test_far_out_rounding_hides_no_slope(constraints):
    def trough(x):
        d = x[0] - x[1] - 1
        return d**2 - x.sum(), np.array([2 * d - 1, -2 * d - 1])

    result = minimize(trough, [0, 0], jac=True, constraints=constraints)
    assert result.status == Status.UNBOUNDED


@pytest.mark.parametrize("bits", [10, 24, 30])
@pytest.mark.parametrize("kink", [L1(1), L1(8), GroupL2(1)])
def test_barely_unbounded(kink, bits):
    terms = compose(L2(1), [2, -2], -3) + compose(kink, [3, -3], -6) + Linear([-(2.0**-bits)] * 2)
    result = minimize(terms)
    assert result.status == Status.UNBOUNDED and result.lower_bound == -np.inf


@pytest.mark.parametrize("bits", [10, 20, 26])
def test_almost_parallel_constraints(bits):
    rows = LinearConstraint([[1, 0], [-1, 2.0**-bits]], ub=[1, -1])
    assert_proven(minimize(compose(L2(1), EYE, [-1, -2]), constraints=rows), 2)


def test_constraints_so_parallel_that_their_rounding_is_worth_more_than_tol():
    rows = LinearConstraint([[1, 0], [-1, 2.0**-30]], ub=[1, -1])
    result = minimize(compose(L2(1), EYE, [-1, -2]), constraints=rows)
    assert result.success and result.lower_bound <= 2
    assert result.fun == pytest.approx(2, rel=1e-6)
    assert result.certified or "their rounding is worth" in result.message


def test_tangent_constraints():
    touching = [GroupL2(1) <= 1, LinearConstraint([1, 0], 1)]
    assert_proven(minimize(Linear([-1, -1]), constraints=touching), -1)


@pytest.mark.parametrize("offset", [1e3, 1e6, 1e8])
@pytest.mark.parametrize("seed", range(4))
def test_no_drift_along_a_flat_direction(seed, offset):
    rng = np.random.default_rng(seed)
    A = rng.integers(-3, 4, (12, 3)) @ rng.integers(-2, 3, (3, 5))
    b, centre = rng.integers(-5, 6, 12), offset * rng.integers(1, 4, 5)

    def terms(b):
        return compose(L1(1), A[:8], b[:8]) + compose(L2(1), A[8:], b[8:])

    result = minimize(terms(b - A @ centre))
    assert_proven(result, minimize(terms(b), tol=1e-9).fun)
    assert np.abs(result.x).max() < 100 * offset
    assert terms(b).at(result.x - centre).value == pytest.approx(result.fun, rel=1e-6)


@pytest.mark.parametrize("start", [(1e4, 1e8), (0, 1e10), (-1e3, 1e6)])
def test_far_along_a_curved_valley(start):
    limit = {"maxfev": 6000}
    result = minimize(lambda x: (1 + rosen(x), rosen_der(x)), start, jac=True, options=limit)
    assert result.success == (result.fun == pytest.approx(1))
    assert result.success or (result.status == Status.LIMIT and start == (0, 1e10))


def test_a_symmetric_saddle():
    t = 0.3 * np.arange(1, 11)

    def moments(x):
        first, second = x.sum() - t.sum(), x @ x - t @ t
        return 1 + first**2 + second**2, 2 * first + 4 * second * x

    result = minimize(moments, np.ones(10), jac=True, bounds=[(0, 4)])
    assert result.success and result.fun == pytest.approx(1)


def test_a_saddle_on_kinks():
    start = [0, 0, 0, 0.5, 0, 1, 1, 0, 1, 0.5, 1, 1]
    result = minimize(lambda x: -pdist(x.reshape(-1, 2)).min(), start, bounds=[(0, 1)])
    assert result.fun < -0.5099


def test_an_operator_that_takes_only_vectors():
    W = LinearOperator((4, 4), lambda x: dct(x, norm="ortho"), lambda x: idct(x, norm="ortho"))
    assert_proven(minimize(Squared(np.eye(4), [5, 5, 5, 5]) + compose(L1(0.25), W)), 2.375)
    steps = LinearOperator((3, 4), np.diff, lambda u: -np.diff(u, prepend=0, append=0))
    fit = Squared(np.eye(4), [1, 3, 2, 7])
    expected = minimize(fit + TotalVariation(0.25, 4), tol=1e-9).fun
    assert_proven(minimize(fit + compose(L1(0.25), steps)), expected)


def test_a_bound_above_the_users_own_value_is_dropped(monkeypatch):
    from nonsmooth._api import statement

    honest = statement.as_map
    monkeypatch.setattr(statement, "as_map", lambda name, A: honest(name, 2 * A))
    result = minimize(Squared(np.eye(4), [5, 5, 5, 5]) + compose(L1(0.25), np.ones((1, 4))))
    assert not result.certified and result.lower_bound == -np.inf
    assert "dropped" in result.message


@pytest.mark.parametrize("seed", range(4))
def test_a_slope_that_is_only_rounding_moves_nothing(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(30, 4)), rng.normal(size=30)

    def centred(x):
        z = A @ x[:4] + x[4]
        r = z - z.mean() - b
        g = r - r.mean()
        return r @ r / 2, np.append(g @ A, g.sum())

    result = minimize(centred, np.ones(5), jac=True)
    assert result.success and abs(result.x[4] - 1) < 1
    assert result.fun == pytest.approx(np.linalg.lstsq(A - A.mean(axis=0), b)[1][0] / 2)


@pytest.mark.parametrize("seed", range(10))
def test_a_limit_at_its_least_value(seed):
    rng = np.random.default_rng(seed)
    R = 0.01 * (rng.normal(size=(300, 10)) + rng.normal(size=(300, 1)))
    risk, budget = Quadratic(np.cov(R.T)), LinearConstraint(np.ones(10), 1, 1)
    safest = minimize(risk, bounds=[(0, 1)], constraints=budget)
    limits = [budget, risk <= safest.fun]
    result = minimize(Linear(-R.mean(axis=0)), bounds=[(0, 1)], constraints=limits)
    assert result.success, result.message
    assert np.abs(result.x - safest.x).max() < 1e-2


def test_ctol_buys_no_more_than_tol():
    limits = [LinearConstraint(np.ones(3), 1, 1), Quadratic(np.diag([2, 4, 8])) <= 4 / 7]
    result = minimize(Linear([-1, -2, -3]), bounds=[(0, 1)], constraints=limits)
    assert result.success and result.fun == pytest.approx(-11 / 7, rel=2e-6)


def test_a_message_advises_only_what_can_help():
    t = np.linspace(0, 4, 30)
    fit = lambda x: np.abs(x[0] * np.exp(-x[1] * t) - 2 * np.exp(-0.7 * t)).sum()  # noqa: E731
    without = minimize(fit, [1, 1], method="subgd")
    assert not without.success and "check_objective" not in without.message
    edge = minimize(lambda x: x.sum() if x @ x < 1 else np.inf, [0.5, 0.1])
    assert not edge.success and "as a constraint" in edge.message
    assert "check_objective" not in edge.message and "jac" not in edge.message
    wrong = minimize(lambda x: (x @ x, np.ones(3)), np.arange(3.0), jac=True)
    assert not wrong.success and "check_objective" in wrong.message
    assert "Loosen" not in wrong.message and "give jac" not in wrong.message
    terms = compose(L1(1), np.vander(np.arange(9.0), 3), np.sin(np.arange(9))) + GroupL2(1)
    tight = minimize(terms, method="ipm", tol=1e-16)
    assert not tight.success and "would accept" in tight.message
    assert "check_objective" not in tight.message


@pytest.mark.parametrize("method", ["auto", "sublbfgs"])
def test_constraints_still_hold_after_an_atom_is_caught_out(method, monkeypatch):
    monkeypatch.setattr(probes, "_is_cut_off", lambda *args: True)
    atom = SimpleNamespace(value=lambda z: z @ z / 2, derivatives=lambda z: (z, np.ones(z.size)))
    rows = LinearConstraint([1, 1], ub=0)
    result = minimize(compose(atom, EYE, -1), method=method, constraints=rows)
    assert result.success and not result.certified and result.phases[-1].method == "sqp"
    assert result.fun == pytest.approx(1) and result.maxcv < 1e-12
