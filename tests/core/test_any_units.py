"""The rule itself: a change of units changes no verdict. `benchmarks.units` runs it at length."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

from benchmarks._changed_units import CHANGES, SHIFTS, WAYS, losses_for, trial
from nonsmooth import minimize
from nonsmooth.objectives import L2, Function
from nonsmooth.testing import classic_problems
from tests.reference import share_of_examples

SMALL = classic_problems("small")
pytestmark = pytest.mark.filterwarnings("ignore:::nonsmooth.testing", "ignore:::benchmarks")


@pytest.mark.parametrize("way", WAYS)
@share_of_examples(3)
@given(data=st.data(), seed=st.integers(0, 2), severity=st.sampled_from([1.0, 0.75, 0.5]))
def test_a_change_of_units_changes_no_verdict(way, data, seed, severity):
    pytest.importorskip("cvxpy")
    pytest.importorskip("sklearn")
    cells = [(c, m) for c in CHANGES for m in ("auto", "sublbfgs") if losses_for(way, c, m)]
    change, method = data.draw(st.sampled_from(cells))
    verdict = trial(way, change, method, seed, severity)
    assert not verdict.false_success and not verdict.false_bound, verdict
    assert verdict.right or (way == "callable, no jac" and change in SHIFTS), verdict


@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.parametrize("name", ["Maxl", "Goffin", "L1HILB", "DEM", "Maxquad"])
def test_the_size_of_the_objective_decides_nothing(name, factor):
    problem = SMALL[name]
    result = minimize(lambda x: [factor * part for part in problem.fun(x)], problem.x0, jac=True)
    assert result.success, result.message
    assert result.fun / factor == pytest.approx(problem.optimum, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("far", [1e6, 1e14])
@pytest.mark.parametrize("name", ["DEM", "LQ", "Maxquad", "Rosen-Suzuki", "QL", "Shor"])
def test_a_value_of_zero_on_the_way_from_a_far_start_is_not_the_optimum(name, far):
    problem = SMALL[name]
    result = minimize(problem.fun, far * (1 + problem.x0**2), jac=True)
    assert result.success, result.message
    assert result.fun == pytest.approx(problem.optimum, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "sublbfgs", "bundle"])
@pytest.mark.parametrize("scales", [(1, 1e10), (1e-10, 1), (1e6, 1e-6)], ids=str)
@pytest.mark.parametrize("floor", [0, 1])
def test_smooth_variables_of_unlike_size(scales, floor, method):
    def fun(x):
        return floor + rosen(x / scales), rosen_der(x / scales) / scales

    result = minimize(fun, np.multiply(scales, [-1.2, 1]), jac=True, method=method)
    assert result.success, result.message
    assert result.fun - floor <= (1e-6 if floor else 1e-12)


@pytest.mark.parametrize("seed", range(30))
def test_small_smooth_problems_end_converged(seed):
    rng = np.random.default_rng(seed)
    n = 1 + seed % 8
    A, centre = rng.normal(size=(n + 2, n)) * np.logspace(0, seed % 4, n), rng.normal(size=n)
    H, floor = A.T @ A, seed % 3 - 1

    def fun(x):  # Expanded, so that it has the noise of terms that cancel.
        return x @ H @ x / 2 - centre @ H @ x + centre @ H @ centre / 2 + floor, H @ (x - centre)

    result = minimize(fun, rng.normal(size=n), jac=True)
    assert result.success, result.message
    assert result.fun == pytest.approx(floor, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "sublbfgs", "bundle"])
@pytest.mark.parametrize("l2", [0, 1])
def test_a_start_at_an_optimum_of_zero_ends_soon(method, l2):
    risk = Function(
        lambda x: (x.max() - x.mean(), np.eye(3)[x.argmax()] - 1 / 3), True, convex=True
    )
    result = minimize(risk + L2(l2), np.zeros(3), method=method)
    assert result.success and abs(result.fun) < 1e-15, result.message
    assert result.nfev < 200


def test_a_given_atol_is_absolute():
    def fun(x):
        return 1e-12 * (1 + abs(x[0] - 1)), 1e-12 * np.sign(x - 1)

    objective = Function(fun, True, dim=1, convex=True) + L2(1e-12)
    assert minimize(objective).fun == pytest.approx(1.5e-12)
    loose = minimize(objective, options={"atol": 1e-9})
    assert loose.certified and loose.nit <= 1


def test_differences_find_a_tiny_coordinate_that_is_far_from_linear():
    def fun(x):
        return (1e6 * x[0]) ** 4 + 1e6 * x[0] + 700 + (1e-6 * x[1] - 1) ** 2

    result = minimize(fun, [0, 2e6])
    assert result.success and result.fun < 700 - 0.75 * 0.25 ** (1 / 3) + 1e-3
