"""The strategies draw what they promise, and hypothesis stays optional."""

import importlib
import sys

import numpy as np
import pytest
from hypothesis import Phase, find, given, settings

from nonsmooth.testing.strategies import directions, kink_points, piecewise_problems


@given(kink_points(3), directions(3))
def test_shapes(x, p):
    assert x.shape == p.shape == (3,)
    assert p.any()


@given(piecewise_problems(scaled=True))
def test_no_direction_descends_from_the_minimizer(problem):
    oracle = problem.objective.at(problem.minimizer)
    assert oracle.value == problem.optimum <= problem.objective.at(problem.x0).value
    rng, dim = np.random.default_rng(0), problem.x0.size
    for p in (*np.eye(dim), *-np.eye(dim), *rng.integers(-2, 3, (30, dim))):
        assert oracle.argsup(p) @ p >= 0


def test_minimizers_lie_on_kinks():
    def is_sharp(problem):
        oracle = problem.objective.at(problem.minimizer)
        return problem.x0.size == 2 and all(oracle.argsup(p) @ p > 0 for p in np.eye(2))

    find(piecewise_problems(2), is_sharp, settings=settings(phases=[Phase.generate]))


@pytest.mark.parametrize("strongly_convex", [False, True])
def test_strongly_convex(strongly_convex):
    @given(piecewise_problems(3, strongly_convex=strongly_convex))
    def check(problem):
        assert problem.x0.size <= 3
        assert problem.objective.split(problem.x0.size).l2.all() == strongly_convex

    check()


def test_without_hypothesis(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("nonsmooth.testing")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setattr("nonsmooth.testing", None)  # Restored afterwards.
    monkeypatch.setitem(sys.modules, "hypothesis", None)
    assert importlib.import_module("nonsmooth.testing").classic_problems("small")
    with pytest.raises(ImportError, match=r"nonsmooth\[testing\]"):
        importlib.import_module("nonsmooth.testing.strategies")
