"""The parts that decide when a run stops."""

import numpy as np
import pytest

from nonsmooth._core.noise import noise_along
from nonsmooth._core.options import Options
from nonsmooth._core.rebased import RebasedRun
from nonsmooth._core.run import Run
from nonsmooth._core.stall import Stall
from nonsmooth._core.tolerance import Tolerance
from nonsmooth._core.whitening import Whitening
from nonsmooth.objectives import L1, AbsAffine


def test_a_stall_counts_the_steps_that_add_up_to_no_notable_fall():
    stall = Stall(10.0)
    waited = [stall.update(value=value, notable=1) for value in (8, 7.6, 7.2, 6.8, 9, 5)]
    assert waited == [0, 1, 2, 2, 3, 0] and stall.steps == 6


def test_a_narrower_error_is_progress():
    stall = Stall()
    errors = [(1, 1), (0.95, 1), (0.92, 2), (0.89, 2), (1, 0.5), (1, np.nan)]
    assert [stall.update(*pair) for pair in errors] == [0, 1, 2, 0, 0, 1]


def test_the_tolerance_follows_the_part_of_the_value_that_changes():
    tolerance = Tolerance(Options())
    tolerance.highest = 1e6 + 2
    assert tolerance.allowed(1e6) == pytest.approx(2e-6)
    assert tolerance.allowed(3.0) == pytest.approx(3e-6)
    tolerance.highest = 1e14 + 2
    assert 1e14 * 2**-52 < tolerance.allowed(1e14) < 1


@pytest.mark.parametrize(
    ("fun", "noise"),
    [(lambda x: round(x, 4), 5e-5), (lambda x: float(np.float32(x)), 1e-7), (np.exp, 5e-15)],
)
def test_noise_is_measured_to_within_a_factor_of_five(fun, noise):
    assert noise / 5 < noise_along(lambda t: fun(3.1 * (1 + t)), fun(3.1)) < 5 * noise


def test_whitening_evens_out_the_subgradients_and_keeps_the_zeros():
    rng = np.random.default_rng(0)
    A = np.column_stack([rng.normal(size=(30, 2)) * [1e-6, 1] + [0, 1e8], np.ones(30)])
    run = Run(AbsAffine(A, rng.normal(size=30)) + L1([0, 0.1, 0]), np.zeros(3), Options())
    whitening = Whitening(run)
    run.log.listener = whitening.add
    points = [run.evaluate(rng.normal(size=3) * [1e6, 1e-8, 1]) for _ in range(20)]
    G = np.array([point.subgradient() for point in points])
    basis = whitening.basis()
    assert np.linalg.cond(G) > 1e12 and np.linalg.cond([*map(basis.apply_transposed, G)]) < 10
    rebased = RebasedRun(run, basis, run.best())
    assert rebased.fun == run.fun == rebased.evaluate(rebased.x).value
    assert rebased.objective.position(np.array([2.0, 0, 3]))[1] == 0
