"""Bounds, against scipy's solvers for bounded least squares and linear programs."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, linprog, lsq_linear

from nonsmooth import minimize
from nonsmooth.objectives import L1, Function, MaxAffine

pytestmark = pytest.mark.parametrize("method", ["auto", "bundle"])


@pytest.mark.parametrize("jac", [True, None])
@pytest.mark.parametrize(
    "bounds",
    [[(0, 1), (None, 0.5), (2, 2)], Bounds([0, -np.inf, 2], [1, 0.5, 2])],
    ids=["pairs", "Bounds"],
)
def test_never_called_outside(method, jac, bounds):
    def fun(x):
        assert 0 <= x[0] <= 1 and x[1] <= 0.5 and x[2] == 2
        value = np.abs(x - [-1, 3, 0]).sum()
        return (value, np.sign(x - [-1, 3, 0])) if jac else value

    result = minimize(fun, [5, -7, 0], method=method, jac=jac, bounds=bounds)
    assert result.success and result.x.tolist() == [0, 0.5, 2]


@pytest.mark.parametrize("n", [5, 150])
def test_least_squares(method, n):
    rng = np.random.default_rng(n)
    A, b = rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)

    def fun(x):
        return (A @ x - b) @ (A @ x - b) / 2, (A @ x - b) @ A

    result = minimize(fun, np.ones(n), method=method, jac=True, bounds=Bounds(0, np.inf))
    assert result.success
    assert result.fun == pytest.approx(lsq_linear(A, b, (0, np.inf), "bvls").cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_box_certifies_a_convex_function(method, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(25, 20)), rng.normal(size=25)
    box = [(-0.1, 0.2)] * 20
    optimum = linprog(np.eye(21)[-1], np.c_[A, -np.ones(25)], -b, bounds=[*box, (None, None)]).fun
    result = minimize(MaxAffine(A, b), method=method, bounds=box)
    assert result.certified and result.fun == pytest.approx(optimum, rel=1e-6)
    assert result.lower_bound <= optimum + 1e-12


def test_with_an_l1_term(method):
    centre = np.array([3, -0.5, -2, 0.1])
    square = Function(lambda x: ((x - centre) @ (x - centre) / 2, x - centre), True, dim=4)
    bounds = [(None, 1), (-1, 1), (0, None), (0.5, 2)]
    result = minimize(square + L1(1.0), method=method, bounds=bounds)
    assert result.success and result.x.tolist() == [1, 0, 0, 0.5]


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"bounds": [(1, 0), (0, 1)]}, r"no room for x\[0\]"),
        ({"bounds": [(0, 1)] * 3}, "one pair or 2"),
        ({"bounds": [(0, np.nan)]}, "NaN"),
        ({"bounds": [(0, 1, 2)]}, "pairs"),
        ({"bounds": Bounds(0, np.nan)}, "NaN"),
        ({"constraints": LinearConstraint([1, 1], 0), "method": "bundle"}, "honour constraints"),
        ({"bounds": [(0, 1)], "method": "subgd"}, "cannot honour bounds.*'bundle'"),
    ],
)
def test_refusals(method, arguments, text):
    with pytest.raises(ValueError, match=text):
        minimize(np.sum, [0, 0], **{"method": method, **arguments})


@pytest.mark.parametrize("bounds", [Bounds(0, None), Bounds([0, None], [None, 7])])
def test_none_in_scipys_bounds_is_no_limit(method, bounds):
    def distance(x):
        return np.abs(x - [-1, 5]).sum(), np.sign(x - [-1, 5])

    result = minimize(distance, [3, 3], jac=True, method=method, bounds=bounds)
    assert result.success and result.x == pytest.approx([0, 5], abs=1e-5)
