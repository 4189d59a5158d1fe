"""Both solvers of the subproblem, by their duality gaps, and the metrics."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nonsmooth._kernels.active_set import solve_dual
from nonsmooth._solvers.constrained import program
from nonsmooth._solvers.constrained.blocks import Block
from nonsmooth._solvers.constrained.metric import DenseMetric, LimitedMetric


def taught(metric, rng):
    for _ in range(3):
        z = rng.normal(size=metric.units.size)
        metric.update(z, rng.uniform(0.5, 3, z.size) * z)
    return metric


@pytest.mark.parametrize("solver", ["active set", "dense", "limited"])
@given(seed=st.integers(0, 10**6))
def test_the_duality_gap_closes(solver, seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 9), rng.integers(3, 8)
    units = rng.uniform(0.5, 2, n)
    metric = taught(LimitedMetric(units, 2) if solver == "limited" else DenseMetric(units), rng)

    def block(low, high, u, groups=None):
        rows = rng.integers(-2, 3, (m, n)).astype(float)  # Ties and repeats are common.
        limits = (np.full(m, float(each)) for each in (low, high, u, 1e-15))
        return Block(sp.csr_array(rows), rng.integers(-2, 1, m).astype(float), *limits, groups)

    walls, kinks = block(0, np.inf, 0), block(-1, 2, 0.5)
    top_two = block(0, 1, 2 / m, np.zeros(m, dtype=np.intp))
    blocks, q = [walls, kinks, top_two], rng.normal(size=n)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "_ROWS", 100 if solver == "active set" else 0)
        z, _ = program.solve(blocks, q, metric)
    d = metric.step(z)
    outside, r, s = (each.rows @ d + each.offset for each in blocks)
    primal = q @ d + z @ z / 2 + np.maximum(-r, 2 * r).sum() + np.sort(s)[-2:].sum()
    slope = metric.whiten((q + sum(each.u @ each.rows for each in blocks))[None])[0]
    dual = sum(each.dual_value() for each in blocks) - slope @ slope / 2
    assert all(((each.low <= each.u) & (each.u <= each.high)).all() for each in blocks)
    assert top_two.u.sum() == pytest.approx(2) and outside.max() < 1e-7
    assert primal == pytest.approx(dual, abs=1e-10 if solver == "active set" else 1e-5)


@pytest.mark.parametrize("kind", [DenseMetric, lambda units: LimitedMetric(units, 2)])
def test_a_metric_meets_the_secant_equation(kind):
    rng = np.random.default_rng(0)
    metric, z = taught(kind(np.ones(7)), rng), rng.normal(size=7)
    s = metric.step(z)
    y = rng.uniform(1, 3, 7) * s
    metric.update(z, metric.whiten(y[None])[0])
    assert_allclose(metric.step(metric.whiten(y[None])[0]), s)


def test_the_kernel_checks_its_shapes():
    ones, A = np.ones(2), np.eye(2)
    with pytest.raises(ValueError, match="each row"):
        solve_dual(A, np.ones(3), ones, ones, ones, ones, np.zeros(2, np.intp), ones)
    with pytest.raises(ValueError, match="numbered"):
        solve_dual(A, ones, ones, ones, ones, ones, np.array([0, 7], np.intp), ones)
