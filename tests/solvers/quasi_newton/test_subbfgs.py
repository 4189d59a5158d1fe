"""Algorithms 1 and 2: their guarantees, and the paper's four examples."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nonsmooth import Status, minimize
from nonsmooth._api import routes
from nonsmooth._solvers.linesearch.exact import exact_search
from nonsmooth._solvers.linesearch.wolfe import CURVATURE, DECREASE, wolfe_search
from nonsmooth._solvers.quasi_newton.metric import DenseBFGS, LimitedBFGS
from nonsmooth.objectives import L1, L2, BinaryHinge, MaxAffine
from nonsmooth.testing.strategies import piecewise_problems
from tests.reference import HINGES, LOSSES, SEEDS, random_model, share_of_examples

FAMILY = ["subbfgs", "sublbfgs", "subgd"]


def trace(objective, x0, method, **options):
    """Run the method alone, and return the result and the iterates."""
    path = []
    options = {"finish": False, **options}
    result = minimize(objective, x0, method=method, callback=path.append, options=options)
    return result, np.array(path)


@pytest.mark.parametrize("method", FAMILY)
@pytest.mark.parametrize("search", [exact_search, wolfe_search])
@share_of_examples(2)
@given(problem=piecewise_problems())
def test_directions_descend_and_steps_meet_the_wolfe_conditions(method, search, problem):
    start = problem.objective.at(problem.x0).value

    def watched(line):
        value, slope = line.value(0.0), line.slope(0.0)
        assert slope < 0
        step = search(line)
        if value - problem.optimum > 1e-6 and -slope * step > 1e-9:  # Beyond rounding.
            assert line.value(step / 1000) < value + 1e-14
            assert line.slope(step * (1 + 1e-9)) >= CURVATURE * slope
            share = DECREASE if search is wolfe_search else 0.0
            assert line.value(step) <= value + share * step * slope
        return step

    result, _ = trace(problem.objective, problem.x0, method, line_search=watched, maxiter=15)
    assert result.fun < start or start == problem.optimum
    assert result.lower_bound <= problem.optimum + 1e-11


@pytest.mark.parametrize("name", HINGES)
def test_a_start_where_every_row_is_on_a_kink(name):
    model = random_model(name, 4, ties=True, plain=True).but(l2=0.01, l1=0.01)
    result, _ = trace(model.objective(), None, "sublbfgs", maxiter=1)
    assert result.fun < model.value(np.zeros(model.dim))


@pytest.mark.parametrize("name", LOSSES)
def test_full_memory_follows_the_dense_method(name, monkeypatch):
    monkeypatch.setattr(routes, "LimitedBFGS", partial(LimitedBFGS, rescale=False))
    objective = random_model(name, 1, n=200, d=8).but(l2=0.01).objective()
    x0 = np.random.default_rng(0).normal(size=objective.dim)
    # Along a kink rounding decides argsup, so paths can be compared for long only off kinks.
    for search, steps in (("wolfe", 6), ("auto", 3)):
        follow = partial(trace, objective, x0, line_search=search, maxiter=steps)
        dense, limited = follow("subbfgs")[1], follow("sublbfgs", maxcor=steps)[1]
        assert len(dense) == steps
        assert_allclose(limited, dense, atol=1e-9)
        if search == "wolfe":
            assert not np.allclose(follow("sublbfgs", maxcor=1)[1], dense, rtol=0, atol=1e-9)


@given(SEEDS, st.integers(1, 7))
def test_metrics_equal_the_textbook_update(seed, memory):
    rng, eye = np.random.default_rng(seed), np.eye(4)
    steps = rng.normal(size=(6, 4))
    pairs = [(s, s * rng.uniform(0.5, 2, 4)) for s in steps]

    def textbook(pairs, scale):
        B = scale * eye
        for s, y in pairs:
            V = eye - np.outer(s, y) / (s @ y)
            B = V @ B @ V.T + np.outer(s, s) / (s @ y)
        return B

    dense, limited, g = DenseBFGS(4), LimitedBFGS(4, memory), rng.normal(size=4)
    for s, y in pairs:
        dense.update(s, y)
        limited.update(s, y)
    assert_allclose(dense.apply(g), textbook(pairs, 1.0) @ g, atol=1e-10)
    assert_allclose(limited.apply(g), textbook(pairs[-memory:], s @ y / (y @ y)) @ g, atol=1e-10)


@pytest.mark.parametrize("method", FAMILY)
@share_of_examples(2)
@given(problem=piecewise_problems(strongly_convex=True, scaled=True))
def test_no_bound_passes_the_optimum(method, problem):
    result, _ = trace(problem.objective, problem.x0, method, maxiter=40)
    rounding = 1e-12 * (abs(problem.optimum) + abs(problem.objective.at(problem.x0).value))
    assert -np.inf < result.lower_bound <= problem.optimum + rounding


@pytest.mark.parametrize("name", HINGES)
def test_alone_it_comes_within_two_percent(name):
    model = random_model(name, 0, n=100, d=5).but(l2=1e-3)
    result, _ = trace(model.objective(), None, "sublbfgs", maxiter=100)
    assert result.fun <= 1.02 * model.optimum
    assert [phase.method for phase in result.phases] == ["sublbfgs"]


def test_a_problem_too_large_for_a_dense_metric_is_refused():
    with pytest.raises(ValueError, match="sublbfgs"):
        minimize(L1(1.0), np.ones(10**6), method="subbfgs")


def plain_bfgs_can_fail(objective, x):
    """Tell whether some subgradient on the first hinge gives BFGS a direction that ascends."""
    g = objective.at(x).subgradient()
    ray = objective.at(x).along(-g)
    s = -g * exact_search(SimpleNamespace(initial_step=1, slope=lambda _: g @ g, pieces=ray.pieces))
    hinge = objective.at(np.round(x + s, 12))
    for share in np.linspace(0.05, 1, 20):
        g_new, metric = share * hinge.argsup(s) + (1 - share) * hinge.argsup(-s), DenseBFGS(2)
        metric.update(s, g_new - g)
        p = -metric.apply(g_new)
        if hinge.argsup(p) @ p > 0:
            return True
    return False


def test_weighted_l1_norm():
    objective = L1([10, 1])
    result, path = trace(objective, [1, 1], "subbfgs")
    assert result.success
    assert_allclose(path[0], [0, 0.9], atol=1e-15)
    assert_allclose(path[1], [0, 0], atol=1e-7)
    assert plain_bfgs_can_fail(objective, [1, 1])


class Wolfe:
    """5 sqrt(9 x^2 + 16 y^2) if x >= |y|, else 9 x + 16 |y|."""

    convex = True

    def at(self, point):
        x, y = point

        def argsup(p):
            if x >= abs(y) and x > 0:
                return np.array([45 * x, 80 * y]) / np.hypot(3 * x, 4 * y)
            if x == y == 0 and p[0] > abs(p[1]):
                return self.at(p).subgradient()
            return np.array([9, 16 * np.sign(y or p[1])])

        value = 5 * np.hypot(3 * x, 4 * y) if x >= abs(y) else 9 * x + 16 * abs(y)
        return SimpleNamespace(value=value, subgradient=lambda: argsup([0, 0]), argsup=argsup)


def bisection(line):
    """An exact search for any convex line."""
    low, high = 0.0, 1.0
    while line.slope(high) < 0:
        if (high := 2 * high) > 1e12:
            return np.inf
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if line.slope(middle) < 0 else (low, middle)
    return high


def test_wolfes_function():
    result, path = trace(Wolfe(), [2, 1], "subgd", line_search=bisection, maxiter=25)
    assert not result.success
    assert np.all(path[:, 0] > 0)
    assert_allclose(path[-1], 0, atol=1e-3)

    result, path = trace(Wolfe(), [2, 1], "subbfgs", line_search=bisection)
    assert result.nit <= 2
    assert result.x[0] < 0
    assert result.status == Status.UNBOUNDED
    assert minimize(Wolfe(), [2, 1]).status == Status.UNBOUNDED


FIVE_PLANES = MaxAffine([[0, 0], [2, 3], [-2, 3], [5, 2], [-5, 2]], [-100, 0, 0, 0, 0])


def test_subgd_creeps_on_the_five_planes():
    result, path = trace(FIVE_PLANES, [3, 9], "subgd", maxiter=30)
    assert_allclose(path[:3], [[-1, 3], [1 / 3, 1], [-1 / 9, 1 / 3]])
    assert_allclose(path[14], 0, atol=1e-5)
    assert not result.success
    result, _ = trace(FIVE_PLANES, [3, 9], "subgd")
    assert result.status == Status.STALLED
    assert_allclose(result.x, 0, atol=1e-9)


@pytest.mark.parametrize("method", ["subbfgs", "sublbfgs"])
def test_subbfgs_solves_the_five_planes(method):
    result, _ = trace(FIVE_PLANES, [3, 9], method)
    assert result.success
    assert result.fun == pytest.approx(-100, rel=1e-14)
    assert result.nit <= 10


@pytest.mark.parametrize("method", ["subbfgs", "sublbfgs"])
def test_the_unbounded_hinge(method):
    objective = MaxAffine([[2, 1], [-2, 1], [0, 3]], [0, 0, 0])
    result, _ = trace(objective, [1, 0.5], method)
    assert result.status == Status.UNBOUNDED
    assert "no proof" not in result.message
    assert result.nit <= 5
    assert plain_bfgs_can_fail(objective, [1, 0.5])


@pytest.mark.parametrize("seed", range(3))
def test_steps_along_many_kinks_do_not_zigzag(seed):
    """A hard margin on wide data: every step ends on a kink, and crosses none."""
    rng = np.random.default_rng(seed)
    X = 10 * (rng.normal(size=(30, 400)) + rng.normal(size=400))
    objective = BinaryHinge(X, rng.random(30) < 0.5) + L2(0.01)
    result = minimize(objective, method="sublbfgs", options={"finish": False, "maxiter": 120})
    exact = minimize(objective, method="sdca", tol=1e-10)
    assert result.certified and result.lower_bound <= exact.fun
    assert result.fun == pytest.approx(exact.fun, rel=1e-6)
