"""The classic problems and random convex ones, given only values and one subgradient."""

import pytest

from nonsmooth import minimize
from nonsmooth.testing import classic_problems

pytest.importorskip("resource", reason="the benchmarks fork")

from benchmarks.classic import error_of, transformed
from benchmarks.random_convex import random_problem

SMALL = classic_problems("small")
pytestmark = pytest.mark.filterwarnings("ignore:::nonsmooth.testing")


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize(
    ("method", "variant"),
    [("auto", None), ("bundle", None), ("auto", (2, 1e3, 1e-3)), ("auto", (3, 1e-3, 1e3))],
)
def test_small(name, method, variant):
    problem = transformed(SMALL[name], *variant) if variant else SMALL[name]
    result = minimize(problem.fun, problem.x0, jac=True, method=method)
    assert result.success, result.message
    assert error_of(result.fun, problem.optimum) <= 1e-6
    assert result.nfev <= 1000


@pytest.mark.parametrize("problem", classic_problems("large", n=30).values(), ids=lambda p: p.name)
@pytest.mark.parametrize("method", ["auto", "sublbfgs"])
def test_chained(problem, method):
    result = minimize(problem.fun, problem.x0, jac=True, method=method)
    assert result.success, result.message
    assert error_of(result.fun, problem.optimum) <= 1e-6


@pytest.mark.parametrize("seed", range(60))
def test_promises_hold_on_random_convex_problems(seed):
    problem = random_problem(seed, 8)
    method = "bundle" if seed % 2 else "auto"
    result = minimize(problem.objective, problem.x0, method=method, bounds=problem.bounds)
    assert result.success, (problem.label, result.message)
    assert error_of(result.fun, problem.optimum) <= 1e-6
    assert error_of(result.lower_bound, problem.optimum) <= 1e-13


@pytest.mark.parametrize("problem", classic_problems("large").values(), ids=lambda p: p.name)
def test_large(problem):
    """In some, hundreds of kinks meet, where steps can jam and a verdict is hard to reach."""
    result = minimize(problem.fun, problem.x0, jac=True)
    assert result.success, result.message
    reached = [error_of(value, problem.optimum) <= 1e-6 for value in result.history.fun]
    assert result.history.nfev[reached][0] <= 6000
