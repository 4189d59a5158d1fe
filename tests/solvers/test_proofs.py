"""Each source of bounds, fed with arbitrary points, against the minimum by brute force."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nonsmooth._core.options import Options
from nonsmooth._core.run import Run
from nonsmooth._solvers.bundle.certificate import Certificate
from nonsmooth._solvers.bundle.cuts import Cuts, cut_at
from nonsmooth._solvers.composite.linear.problem import LinearProblem
from nonsmooth._solvers.composite.linear.warm import dual_form
from nonsmooth._solvers.quasi_newton.minorant import Minorant
from tests.reference import HINGES, LOSSES, SEEDS, random_model

ONE_OUTPUT = [name for name in LOSSES if not name.startswith("Multi")]


def least_on_a_line(fun):
    """Golden sections on a convex function."""
    low, high = -60.0, 60.0
    for _ in range(45):
        a, b = low + 0.382 * (high - low), high - 0.382 * (high - low)
        low, high = (low, b) if fun(a) < fun(b) else (a, high)
    return fun(low)


def least_at_a_vertex(model):
    """A piecewise linear function of two variables is least where two of its kinks meet."""
    slopes, offsets = model.planes
    kinks = [(np.eye(2)[j], 0.0) for j in range(2)]
    for a, b in combinations(range(slopes.shape[1]), 2):
        kinks += zip(slopes[:, a] - slopes[:, b], offsets[:, b] - offsets[:, a], strict=True)
    systems = [tuple(map(np.array, zip(*pair, strict=True))) for pair in combinations(kinks, 2)]
    points = [np.linalg.solve(A, c) for A, c in systems if abs(np.linalg.det(A)) > 1e-9]
    return min(map(model.value, points))


def started(model):
    run = Run(model.objective(), np.zeros(model.dim), Options())
    run.evaluate(run.x)
    return run


def bound_from_duals(model, x, sigma):
    run = started(model)
    problem = LinearProblem(run, dual_form(run))
    run.lower_bound, duals = -np.inf, problem.form.point(x, sigma).duals
    problem.prove(duals, x)
    if problem.free.size:
        problem._prove_balanced(duals, x, problem.free, both_ways=True)
    run.x = x
    problem.prove_on_support(duals)
    assert not run.refutation
    return run.lower_bound


@pytest.mark.parametrize("name", ONE_OUTPUT)
@given(SEEDS, st.sampled_from([(0.3, None), (None, 0.1), (0.3, 0.1)]), st.floats(-9, 9))
def test_any_duals_prove_no_more_than_the_minimum(name, seed, weights, x):
    model = random_model(name, seed, 6, 1, plain=True).but(l2=weights[0], l1=weights[1])
    least = least_on_a_line(lambda t: model.value(np.array([t])))
    assert -np.inf < bound_from_duals(model, np.array([x]), 2.0) <= least


@pytest.mark.parametrize("name", sorted({*ONE_OUTPUT} & {*HINGES}))
@given(SEEDS, st.sampled_from([None, 0.1]), st.sampled_from([0.1, 1.0, 1e9]))
def test_balanced_duals_prove_no_more_than_the_minimum(name, seed, l1, distance):
    model = random_model(name, seed, 6, 1, plain=True).given(fit_intercept=True).but(l1=l1)
    x = distance * np.random.default_rng(seed).normal(size=2)
    assert bound_from_duals(model, x, 1 / distance) <= least_at_a_vertex(model) + 1e-15


@pytest.mark.parametrize("name", ["Squared", "Logistic"])
def test_the_duals_of_the_minimizer_prove_the_minimum(name):
    model = random_model(name, 1, 20, 2, plain=True).given(fit_intercept=True).but(l2=0.1, l1=0.05)
    assert bound_from_duals(model, model.solution, 1.0) == pytest.approx(model.optimum, rel=1e-7)


@given(SEEDS, st.sampled_from([1.0, 1e12]))
def test_any_cuts_with_any_weights_prove_no_more_than_the_minimum(seed, distance):
    rng = np.random.default_rng(seed)
    model = random_model("Pinball", seed, 6, 1, plain=True).but(l2=0.3, l1=0.1)
    least = least_on_a_line(lambda t: model.value(np.array([t])))
    by_bundle, by_minorant = started(model), started(model)
    cuts, minorant = Cuts(by_bundle, by_bundle.x, by_bundle.fun), Minorant(by_minorant)
    for x in rng.normal(size=(8, 1)) * np.geomspace(distance, 1, 8)[:, None]:
        cuts.add(cut_at(by_bundle.evaluate(x), x))
        cuts.alpha[:] = rng.dirichlet(np.full(len(cuts.G), 0.2))
        Certificate(by_bundle, cuts).update()
        point = by_minorant.evaluate(x)
        minorant.add(point, point.subgradient())
    assert -np.inf < by_bundle.lower_bound <= least
    assert least - 2 < by_minorant.lower_bound <= least
