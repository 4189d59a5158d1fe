"""The inexact search meets the subgradient Wolfe conditions, or says why not."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from nonsmooth._solvers.linesearch.wolfe import CURVATURE, DECREASE, wolfe_search
from nonsmooth.testing.strategies import directions, kink_points
from tests.reference import TERMS, tied_models


def line_of(value, slope, initial_step=1.0):
    steps = set()

    def counted(step):
        steps.add(step)
        return value(step)

    return SimpleNamespace(initial_step=initial_step, value=counted, slope=slope, steps=steps)


def assert_wolfe(line, step):
    assert 0 < step < np.inf
    assert line.value(step) <= line.value(0.0) + DECREASE * step * line.slope(0.0)
    assert line.slope(step) >= CURVATURE * line.slope(0.0)


def test_the_constants_are_ordered():
    assert 0 < DECREASE < CURVATURE < 1


@pytest.mark.parametrize("name", TERMS)
@given(data=st.data(), guess=st.sampled_from([1.0, 1e-8, 1e8]))
def test_accepted_steps_meet_both_conditions(name, data, guess):
    model = data.draw(tied_models(name))
    x, p = data.draw(kink_points(model.dim)), data.draw(directions(model.dim))
    p = p if model.slope(x, p) < 0 else -p
    assume(model.slope(x, p) < -1e-9)
    line = line_of(lambda t: model.value(x + t * p), lambda t: model.slope(x + t * p, p), guess)
    assert_wolfe(line, wolfe_search(line))
    assert len(line.steps) < 60


def test_a_good_first_guess_costs_one_evaluation():
    line = line_of(lambda t: (t - 1) ** 2, lambda t: 2 * (t - 1))
    assert wolfe_search(line) == 1
    assert line.steps == {0, 1}


def test_a_steep_wall_behind_a_kink():
    line = line_of(lambda t: max(-t, 1e9 * (t - 0.3) - 0.3), lambda t: -1 if t < 0.3 else 1e9)
    assert_wolfe(line, wolfe_search(line))


@pytest.mark.parametrize("beyond", [np.nan, np.inf])
def test_a_step_out_of_the_domain_is_shortened(beyond):
    line = line_of(lambda t: abs(t - 1) if t < 1.5 else beyond, lambda t: np.sign(t - 1), 100.0)
    assert_wolfe(line, wolfe_search(line))


def test_a_line_that_falls_to_the_edge_of_its_domain_gives_a_step_inside():
    assert 1.9 < wolfe_search(line_of(lambda t: -t if t < 2 else np.nan, lambda t: -1.0)) < 2


@pytest.mark.parametrize("value", [lambda t: -t, lambda t: -t if t < 3 else -np.inf])
def test_unbounded(value):
    assert wolfe_search(line_of(value, lambda t: -1.0)) == np.inf


@pytest.mark.parametrize("offset", [0.0, 1.0])
def test_a_false_slope_gives_no_step(offset):
    line = line_of(lambda t: offset + t, lambda t: -1.0)
    assert wolfe_search(line) < 1e-15
    assert len(line.steps) < 120
