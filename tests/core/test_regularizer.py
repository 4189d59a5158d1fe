"""The regularizer, and the one lower bound, against searches on a grid."""

import numpy as np
import pytest
from hypothesis import given

from nonsmooth._core.regularizer import Regularizer
from tests.reference import SEEDS


def draw(seed, n=5):
    """Everything is a multiple of 1/4, so the grid holds every kink, limit and bottom."""
    rng = np.random.default_rng(seed)
    l2, l1 = rng.choice([0, 0, 0.5, 1, 2], (2, n))
    x, slope = rng.integers(-4, 5, (2, n)) / 4
    box = x - rng.integers(0, 9, n) / 4, x + rng.integers(0, 9, n) / 4
    return Regularizer(l2, l1, box), x, slope


def falls_on_grid(regularizer, x, slope, radius):
    y = np.clip(x + np.arange(-8 * radius, 8 * radius + 1)[:, None] / 8, *regularizer.bounds)
    values = slope * y + regularizer.l2 * y**2 / 2 + regularizer.l1 * np.abs(y)
    return values[len(y) // 2] - values.min(axis=0)


@given(SEEDS)
def test_descend(seed):
    regularizer, x, slope = draw(seed)
    p, falls = regularizer.descend(x, slope, np.ones(x.size))
    assert falls == pytest.approx(falls_on_grid(regularizer, x, slope, 1), abs=1e-14)
    assert slope @ p + regularizer.change(x, x + p) == pytest.approx(-falls.sum(), abs=1e-14)
    assert regularizer.change(x, x + p) == pytest.approx(
        regularizer.value(x + p) - regularizer.value(x)
    )


@given(SEEDS)
def test_the_bound_is_the_minimum_less_rounding(seed):
    regularizer, x, slope = draw(seed)
    least = 3 - falls_on_grid(regularizer, x, slope, 3).sum()
    assert least - 1e-13 < regularizer.lower_bound(3.0, slope, x) < least


@given(SEEDS)
def test_an_l1_weight_alone_confines_only_a_feasible_slope(seed):
    l1, slope = np.random.default_rng(seed).random((2, 50)) * [[1], [3]]
    regularizer = Regularizer(np.zeros(50), l1)
    scale = regularizer.feasible_scale(slope)
    assert regularizer.lower_bound(1.0, scale * slope) == pytest.approx(1)
    assert regularizer.lower_bound(1.0, 1.001 * scale * slope) == -np.inf


@pytest.mark.parametrize("slope", [np.nan, np.inf])
def test_a_slope_that_is_not_finite_proves_nothing(slope):
    assert Regularizer(np.ones(1), np.ones(1)).lower_bound(1.0, np.array([slope])) == -np.inf
