"""The exact search finds the least minimizer of a line, as brute force does."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import assume, given
from hypothesis import strategies as st

from nonsmooth._solvers.linesearch.exact import exact_search
from nonsmooth.objectives import L1, L2, AbsAffine, MaxAffine
from nonsmooth.protocols import Pieces
from nonsmooth.testing.strategies import directions, kink_points
from tests.reference import PIECEWISE, SEEDS, random_model, tied_models

GUESSES = st.sampled_from([1.0, 1e-9, 0.3, 1e6])


def line_of(objective, x, p, initial_step=1.0):
    x, p = np.asarray(x, float), np.asarray(p, float)
    ray, seen = objective.at(x).along(p), []

    def pieces(start, stop):
        assert 0 <= start < stop
        seen.append(ray.pieces(start, stop))
        return seen[-1]

    return SimpleNamespace(
        initial_step=initial_step,
        value=lambda step: objective.at(x + step * p).value,
        slope=lambda step: objective.at(x + step * p).argsup(p) @ p,
        pieces=pieces,
        seen=seen,
    )


def assert_exact(model, x, p, step):
    least = model.least_on_ray(x, p)
    if least == -np.inf:
        assert step == np.inf
        return
    assert model.value(x + step * p) == pytest.approx(least, rel=1e-11, abs=1e-11)
    assert model.slope(x + step * (1 - 1e-6) * p, p) < 0  # No shorter step is as good.


@pytest.mark.parametrize("name", PIECEWISE)
@given(data=st.data(), guess=GUESSES)
def test_on_tied_data(name, data, guess):
    model = data.draw(tied_models(name))
    x, p = data.draw(kink_points(model.dim)), data.draw(directions(model.dim))
    p = p if model.slope(x, p) < 0 else -p
    assume(model.slope(x, p) < -1e-9)
    assert_exact(model, x, p, exact_search(line_of(model.objective(), x, p, guess)))


@pytest.mark.parametrize("name", PIECEWISE)
@given(seed=SEEDS, guess=GUESSES, l2=st.sampled_from([None, 1e-6, 1.0]))
def test_on_random_data(name, seed, guess, l2):
    model = random_model(name, seed, n=15).but(l2=l2, l1=0.01 if seed % 2 else None)
    x, p = np.random.default_rng(seed).normal(size=(2, model.dim))
    p = p if model.slope(x, p) < 0 else -p
    assume(model.slope(x, p) < -1e-9)
    assert_exact(model, x, p, exact_search(line_of(model.objective(), x, p, guess)))


@pytest.mark.parametrize("name", [name for name in PIECEWISE if name != "Squared"])
@pytest.mark.parametrize("ties", [False, True])
def test_on_several_blocks_with_merged_breakpoints(name, ties):
    small = random_model(name, 5, n=4000, d=3, ties=ties, plain=True).but(l2=1e-3)
    X, y = np.tile(small.X, (10, 1)), np.concatenate([small.y] * 10)
    big = small.but(X=X if ties else sp.csr_matrix(X), y=y, l2=None).objective()
    big = (0.1 if name == "AbsAffine" else 1) * big + L2(1e-3)  # A sum, not a mean.
    x = np.random.default_rng(1).normal(size=small.dim) * 3
    p = -x - big.at(x).subgradient() / np.abs(big.at(x).subgradient()).max()
    for guess in (1e-3, 100.0):
        line = line_of(big, x, p, guess)
        assert_exact(small, x, p, exact_search(line))
        assert max(pieces.steps.size for pieces in line.seen) < 5000
    if not ties and name != "MaxAffine":
        assert line.seen[0].resolution > 0


def test_a_flat_bottom_gives_its_near_end():
    assert exact_search(line_of(AbsAffine([[1], [1]], [-1, -3]), [0], [1])) == 1
    assert exact_search(line_of(MaxAffine([[-1], [0]], [2, 0]), [0], [1], 1e-3)) == 2


def test_unbounded_lines():
    assert exact_search(line_of(MaxAffine([[-2], [-1]], [5, 0]), [0], [1])) == np.inf
    assert exact_search(line_of(MaxAffine([[-2]], [0]) + L1(1), [-1], [1])) == np.inf


def test_a_very_distant_minimum_is_not_unbounded():
    step = exact_search(line_of(MaxAffine([[-1]], [0]) + L2(1e-40), [0], [1]))
    assert step == pytest.approx(1e40)


@given(SEEDS, st.sampled_from([0.0, 0.5]))
def test_the_envelope_equals_the_maximum(seed, start):
    """Small integers make parallel, repeated and concurrent lines common."""
    slopes, heights = np.random.default_rng(seed).integers(-4, 5, (2, 12)).astype(float)
    pieces = MaxAffine(slopes[:, None], heights).at([0.0]).along([1.0]).pieces(start, np.inf)
    for step in start + np.linspace(0, 10, 41):
        rise = pieces.slope * (step - start) + pieces.jumps @ np.maximum(step - pieces.steps, 0)
        expected = (heights + step * slopes).max() - (heights + start * slopes).max()
        assert rise == pytest.approx(expected, abs=1e-12)


@given(SEEDS, GUESSES)
def test_breakpoints_that_change_the_curvature(seed, guess):
    """The line is -3 * step + sum(max(0, step - knots)**2) / 2."""
    knots = np.random.default_rng(seed).uniform(0.1, 4, 40)

    def pieces(start, stop):
        steps = knots[(start < knots) & (knots <= stop)]
        slope, curvature = np.maximum(start - knots, 0).sum() - 3, float(sum(knots <= start))
        return Pieces(slope, curvature, steps, 0 * steps, np.ones(steps.size))

    step = exact_search(SimpleNamespace(initial_step=guess, slope=lambda _: -3.0, pieces=pieces))
    assert np.maximum(step - knots, 0).sum() == pytest.approx(3)
