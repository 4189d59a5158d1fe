"""The general certificate and SQP's bound, fed with arbitrary duals and cuts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from benchmarks._planted import arguments, plant
from nonsmooth import Status, minimize
from nonsmooth._api.constrained_proofs import Proofs
from nonsmooth._api.constrained_routes import _statement
from nonsmooth._api.constraints import parse_constraints
from nonsmooth._api.statement import composite_form
from nonsmooth._core.options import Options
from nonsmooth._core.run import Run
from nonsmooth._solvers.composite.augmented import Augmented
from nonsmooth._solvers.composite.frame import Frame
from nonsmooth._solvers.composite.general import CompositeProblem
from nonsmooth._solvers.composite.system import NewtonSystem
from nonsmooth._solvers.constrained.cuts import Bundle
from nonsmooth._solvers.constrained.descent import Descent
from nonsmooth._solvers.constrained.metric import DenseMetric
from nonsmooth._solvers.constrained.problem import Problem
from nonsmooth._solvers.constrained.start import projected
from nonsmooth.objectives import L2, Function, GroupL2, Linear, compose


def started(way, seed, **options):
    """Return a planted problem within a box and a limit that are both slack, and its run."""
    planted = plant(way, "plain", seed)
    given, centre = arguments(planted, way, 4), planted.solution
    slack = compose(GroupL2(1), np.eye(centre.size), 1 - centre) <= 6
    limits = parse_constraints([*given["constraints"], slack], given["fun"], centre)
    run = Run(given["fun"], centre + 1, Options(**options), (centre - 16, centre + 16), limits)
    run.evaluate(run.x)
    return planted, run


def bounds_from_duals(way, seed, distance, sigma):
    planted, run = started(way, 2 * seed)
    rng, found = np.random.default_rng(seed), []
    form = composite_form(run.objective, run.dim, run.bounds, run.constraints)
    problem, system = CompositeProblem(run, Frame(form)), NewtonSystem(run, form, 150)
    problem._prove = lambda bound, duals: found.append(bound)
    augmented = Augmented(problem, system, None)
    augmented._set_sigma(sigma)
    for thorough in (False, True, True):
        x = planted.solution + distance * rng.normal(size=run.dim)
        augmented._multipliers = rng.exponential(10, len(form.levels))
        augmented.point = augmented._trial(x, form.images(x))
        augmented.newton_step(1e-3)
        problem.prove(x, augmented.point.duals, system, thorough=thorough)
    return found, planted.optimum


@pytest.mark.parametrize("way", ["terms", "atoms"])
@given(st.integers(0, 10**6), st.sampled_from([1e-3, 0.3, 10]), st.sampled_from([0.01, 1, 100]))
def test_any_duals_prove_no_more_than_the_optimum(way, seed, distance, sigma):
    found, optimum = bounds_from_duals(way, seed, distance, sigma)
    assert found and max(found) <= optimum


@given(st.integers(0, 10**6), st.sampled_from([1e-2, 1.0]))
def test_any_cuts_about_any_centre_prove_no_more_than_the_optimum(seed, distance):
    planted, run = started("function", seed, tol=0.9)
    rng, problem = np.random.default_rng(seed), Problem(run, _statement(run))
    points = planted.solution + distance * rng.normal(size=(3 * run.dim, run.dim))
    centre, *others = (problem.evaluate(projected(problem, x)) for x in points)
    descent = Descent(problem, centre, DenseMetric(np.ones(problem.dim)), Bundle(problem.dim), 1.0)
    descent.propose()
    for sample in others:
        descent.note(sample, always=True)
    found = []
    run.prove = found.append
    Proofs(problem).attempt(descent)
    assert max(found, default=-np.inf) <= planted.optimum
    assert found or distance == 1


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("share", [0.02, 20])
def test_rows_are_accepted_within_ctol_and_no_further(share, opaque):
    objective = L2(1.0) + Linear([0.0, 1.0])
    if opaque:
        objective = Function(lambda x: (x @ x / 2 + x[1], x + np.array([0, 1])), jac=True, dim=2)
    ctol = 1e-6
    rows = LinearConstraint([[1, 0], [1, 0]], [2 + 4 * share * ctol, -np.inf], [np.inf, 2])
    result = minimize(objective, constraints=rows, options={"ctol": ctol})
    if share > 1:
        assert result.status == Status.INFEASIBLE
    else:
        assert result.success and result.maxcv <= 2 * ctol
