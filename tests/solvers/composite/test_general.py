"""The solvers of the composite form, against CVXPY and HiGHS. The benchmarks run more of each."""

import numpy as np
import pytest
import scipy.sparse as sp

from nonsmooth import minimize
from nonsmooth._composite.rows import Rows
from nonsmooth._solvers.composite.factors import Border, SparseFactor
from nonsmooth._solvers.composite.layouts import Bordered, Dense, Pivoted
from nonsmooth.objectives import L2, TotalVariation, compose

pytest.importorskip("cvxpy")

from benchmarks import linear_programs
from benchmarks._linear_programs import generate
from benchmarks._random_sums import random_sum
from benchmarks._random_verdicts import judge, reference


@pytest.mark.filterwarnings("ignore:::cvxpy")
@pytest.mark.parametrize("seed", [*range(24), 29, 84, 171, 227, 334])
def test_random_sums_agree_with_cvxpy(seed):
    problem = random_sum(seed)
    verdict = judge(problem, reference(problem), "sublbfgs" if seed % 3 == 2 else "auto")
    assert not verdict.faults and not verdict.warned
    assert verdict.settled


@pytest.mark.parametrize("name", ["staircase-3", "degenerate-2", "unbounded-face-3"])
def test_badly_scaled_linear_programs_agree_with_highs(name):
    tame, rows, columns = generate(name)
    optimum = linear_programs.optimum_of(tame)
    result = linear_programs.solve(tame.scaled(rows, columns), "auto", np.inf)
    assert result.certified and result.nit < 40
    assert result.fun == pytest.approx(optimum, rel=1e-6)
    assert result.lower_bound <= optimum + 1e-9 * abs(optimum)
    assert tame.violation(columns * result.x) <= 1e-6


@pytest.mark.parametrize("layout", ["dense", "orthogonal", "diagonal", "sparse", "pivoted"])
def test_every_layout_solves_the_same_system(layout):
    rng, d = np.random.default_rng(0), 60
    short = sp.random(80, d, 0.04, format="csr", random_state=0)
    blocks = [Rows.of(short), Rows.of(rng.normal(size=(3, d)))]
    weights, ridge, r = [rng.random(80), rng.random(3)], rng.random(d), rng.normal(size=d)
    dense = Dense(blocks, [False, True], [], d)
    chosen = {
        "diagonal": Bordered(blocks, [], d, 1, np.inf),
        "sparse": Bordered(blocks, [], d, 16, np.inf),
        "pivoted": Pivoted(blocks, [], d),
    }.get(layout, dense)
    assert layout != "orthogonal" or dense.take_care(d)
    factor = chosen.factor(blocks, weights, [], ridge)
    x = factor.solve(r, np.zeros(factor.size))[0] if isinstance(factor, Border) else factor(r)
    A = np.vstack([short.toarray(), blocks[1].array()])
    np.testing.assert_allclose(A.T @ (np.concatenate(weights) * (A @ x)) + ridge * x, r, atol=1e-9)


@pytest.mark.parametrize("shape", [(500,), (30, 30), (8, 9, 10)])
def test_the_sparse_factor_solves_grids_with_little_fill(shape):
    d = int(np.prod(shape))
    index = np.arange(d).reshape(shape)
    ends = [
        (np.delete(index, -1, k).ravel(), np.delete(index, 0, k).ravel()) for k in range(len(shape))
    ]
    first, second = np.concatenate(ends, axis=1)
    D = sp.identity(d, format="csr")[first] - sp.identity(d, format="csr")[second]
    rng, rows = np.random.default_rng(0), Rows.of(D)
    weights, r = 10 ** rng.uniform(-3, 3, rows.n), rng.normal(size=d)
    factor = SparseFactor([rows], [], d, np.inf)
    x = factor.factor([rows], [weights], np.ones(d), [])(r)
    np.testing.assert_allclose(D.T @ (weights * (D @ x)) + x, r, atol=1e-9)
    assert factor.size < d * 8 ** len(shape) / 2


def test_both_methods_denoise_an_image_alike():
    y = np.random.default_rng(0).normal(size=24 * 24) + np.repeat([0.0, 3.0], 12 * 24)
    term = compose(L2(1.0), sp.identity(y.size), -y) + TotalVariation(1, (24, 24), isotropic=True)
    first, second = (minimize(term, method=method) for method in ("ipm", "alm"))
    assert first.certified and second.certified and first.nit < 25
    assert first.fun == pytest.approx(second.fun, rel=1e-6)
