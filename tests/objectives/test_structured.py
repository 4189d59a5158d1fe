"""Norms, total variation, spectral and quadratic terms, and `compose`: values and oracles."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from nonsmooth import minimize
from nonsmooth.objectives import (
    L1,
    L2,
    BinaryHinge,
    Function,
    GroupL2,
    Linear,
    LInf,
    MaxEigenvalue,
    NuclearNorm,
    Quadratic,
    SumLargest,
    TotalVariation,
    compose,
)
from nonsmooth.testing import check_objective
from nonsmooth.testing.strategies import directions, kink_points

RNG = np.random.default_rng(0)
A, B = RNG.integers(-2, 3, (4, 6)).astype(float), RNG.integers(-1, 2, 4).astype(float)
GROUPS, WEIGHTS = [[0, 1, 2], [], [3, 2], [4], [0, 1]], [1.0, 5.0, 2.0, 0.5, 0.0]
PICK = np.array([[0, 2.0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 0], [0, -3, 0, 0, 0, 0], [1, 0, 0, 0, 0, 0]])


def matrix(x, shape):
    return cp.reshape(x, shape, order="C")


def isotropic(X):
    m, n = X.shape
    down = cp.vstack([cp.diff(X, axis=0), np.zeros((1, n))])
    right = cp.hstack([cp.diff(X, axis=1), np.zeros((m, 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, order="C"), cp.vec(right, order="C")]), axis=0))


def top_eigenvalue(z):
    return cp.lambda_max((matrix(z, (2, 2)) + matrix(z, (2, 2)).T) / 2)


# Each term of six variables, with its statement in CVXPY.
CASES = {
    "groups": (
        GroupL2(WEIGHTS, GROUPS),
        lambda x: sum(w * cp.norm(x[g]) for w, g in zip(WEIGHTS, GROUPS, strict=True) if g),
    ),
    "group array": (
        GroupL2(2, np.array([[0, 5], [3, 1]])),
        lambda x: 2 * cp.norm(x[[0, 5]]) + 2 * cp.norm(x[[3, 1]]),
    ),
    "one group": (GroupL2(0.5), lambda x: cp.norm(x) / 2),
    "singletons": (GroupL2(1, [[0], [2], [0]]), lambda x: 2 * cp.abs(x[0]) + cp.abs(x[2])),
    "linf": (LInf(1.5), lambda x: 1.5 * cp.norm_inf(x)),
    "largest": (SumLargest(3), lambda x: cp.sum_largest(x, 3)),
    "fraction": (
        SumLargest(2.25),
        lambda x: 0.75 * cp.sum_largest(x, 2) + cp.sum_largest(x, 3) / 4,
    ),
    "below one": (SumLargest(0.5), lambda x: cp.max(x) / 2),
    "all": (SumLargest(6), cp.sum),
    "signal": (TotalVariation(2, 6), lambda x: 2 * cp.tv(x)),
    "trend": (TotalVariation(1, (6,), order=3), lambda x: cp.norm1(cp.diff(x, 3))),
    "image": (
        TotalVariation(1, (2, 3)),
        lambda x: sum(cp.sum(cp.abs(cp.diff(matrix(x, (2, 3)), axis=axis))) for axis in (0, 1)),
    ),
    "isotropic": (
        TotalVariation(2, (2, 3), isotropic=True),
        lambda x: 2 * isotropic(matrix(x, (2, 3))),
    ),
    "wide": (NuclearNorm(2, (2, 3)), lambda x: 2 * cp.normNuc(matrix(x, (2, 3)))),
    "tall": (NuclearNorm(1, (3, 2)), lambda x: cp.normNuc(matrix(x, (3, 2)))),
    "eigenvalue": (compose(MaxEigenvalue(2), A, B), lambda x: top_eigenvalue(A @ x + B)),
    "linear": (Linear(A[0]), lambda x: A[0] @ x),
    "quadratic": (Quadratic(A.T @ A, A[1]), lambda x: cp.sum_squares(A @ x) / 2 + A[1] @ x),
    "sparse quadratic": (Quadratic(sp.coo_array(A.T @ A)), lambda x: cp.sum_squares(A @ x) / 2),
    "diagonal": (Quadratic(2 * sp.identity(6), A[1]), lambda x: cp.sum_squares(x) + A[1] @ x),
    "dense map": (compose(LInf(1), A, B), lambda x: cp.norm_inf(A @ x + B)),
    "sparse map": (
        compose(L1(1) + 2 * SumLargest(2), sp.csc_array(A), 1),
        lambda x: cp.norm1(A @ x + 1) + 2 * cp.sum_largest(A @ x + 1, 2),
    ),
    "operator": (compose(GroupL2(1), aslinearoperator(A), B), lambda x: cp.norm(A @ x + B)),
    "row": (compose(L1(1), A[0], -1), lambda x: cp.abs(A[0] @ x - 1)),
    "nested": (compose(compose(L1(1), A.T), A, B), lambda x: cp.norm1(A.T @ (A @ x + B))),
    "picked": (
        compose(L1(1) + L2(2) + LInf(1), PICK),
        lambda x: cp.norm1(PICK @ x) + cp.sum_squares(PICK @ x) + cp.norm_inf(PICK @ x),
    ),
}
CURVED = {
    "groups",
    "group array",
    "one group",
    "isotropic",
    "wide",
    "tall",
    "eigenvalue",
    "operator",
}
cases = pytest.mark.parametrize("name", CASES)


@cases
def test_the_oracle_keeps_its_contract(name):
    check_objective(CASES[name][0], dim=6, trials=3)


@cases
def test_values_and_slopes_agree_with_cvxpy(name):
    (term, statement), rng, variable = CASES[name], np.random.default_rng(1), cp.Variable(6)
    expression = statement(variable)

    def value(x):
        variable.value = x
        return float(expression.value)

    kinks = [np.zeros(6), np.ones(6), *rng.integers(-1, 2, (4, 6)).astype(float)]
    for x in (*kinks, rng.normal(size=6)):
        oracle, p = term.at(x), rng.normal(size=6)
        assert oracle.value == pytest.approx(value(x), abs=1e-12)
        slope = (value(x + 1e-7 * p) - value(x)) / 1e-7
        assert oracle.argsup(p) @ p == pytest.approx(slope, abs=1e-4)
    ray = oracle.along(p) if hasattr(oracle, "along") else None
    assert hasattr(ray, "pieces") == (name not in CURVED)
    assert term.convex and term.exact_argsup
    assert term.smooth == (name in {"linear", "quadratic", "sparse quadratic", "diagonal"})


@cases
def test_points_that_are_not_finite_raise_nothing(name):
    for bad in (np.nan, np.inf):
        with np.errstate(all="ignore"):
            oracle = CASES[name][0].at(np.full(6, bad))
            assert not np.isfinite(oracle.value)
            assert oracle.subgradient().shape == oracle.argsup(np.ones(6)).shape == (6,)
            assert not getattr(oracle, "error", 0.0) < 0


@pytest.mark.parametrize("name", ["groups", "linf", "fraction", "isotropic", "wide"])
@pytest.mark.parametrize("unit", [2.0**-530, 2.0**600])
def test_norms_hold_in_any_units(name, unit):
    term, x, p = CASES[name][0], np.array([0, 0, 0, 1.1, -2.3, 1.1]), A[0]
    assert term.at(unit * x).value / unit == pytest.approx(term.at(x).value, rel=1e-14)
    assert term.at(unit * x).argsup(unit * p) @ p == pytest.approx(term.at(x).argsup(p) @ p)


@pytest.mark.parametrize("name", ["fraction", "dense map", "sparse map", "trend", "quadratic"])
def test_the_paper_s_method_reaches_cvxpy_s_optimum(name):
    (term, statement), x, c = CASES[name], cp.Variable(6), 3 * np.cos(np.arange(6))
    best = cp.Problem(cp.Minimize(statement(x) + cp.sum_squares(x) / 2 + c @ x)).solve("CLARABEL")
    assert minimize(term + L2(1) + Linear(c), method="subbfgs").fun == pytest.approx(best, rel=1e-5)


@given(kink_points(5), directions(5), st.sampled_from([1, 2, 3, 5]))
def test_the_largest_entries_against_all_subsets(x, p, k):
    subsets = np.array(list(itertools.combinations(range(5), k)))
    sums, oracle = x[subsets].sum(axis=1), SumLargest(k).at(x)
    g = oracle.argsup(p)
    assert oracle.value == pytest.approx(sums.max(), abs=1e-12)
    assert g.sum() == k and g @ x >= oracle.value - oracle.error - 1e-12
    exact = np.array([math.fsum([*x[s], *-np.sort(x)[-k:]]) == 0 for s in subsets])
    assert g @ p >= p[subsets[exact]].sum(axis=1).max() - 1e-12


@pytest.mark.parametrize("stop", [2.0, math.inf])
def test_very_many_breakpoints_are_merged_within_the_resolution(stop):
    x, p = np.random.default_rng(2).normal(size=(2, 400))
    term = SumLargest(40.5)
    pieces = term.at(x).along(p).pieces(0.1, stop)
    assert 0 < pieces.resolution < stop - 0.1 and pieces.steps.size < 50
    for step in np.geomspace(0.1, min(stop, 1e4), 60):
        low, high = (
            pieces.slope + pieces.jumps[pieces.steps <= end].sum()
            for end in (step, step + pieces.resolution)
        )
        assert low - 1e-9 <= term.at(x + step * p).argsup(p) @ p <= high + 1e-9


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    ("term", "kink"),
    [
        (L1(1), [0, 0, 1, 0]),
        (2 * L1(1) + L2(1), [0, 1, 0, 0]),
        (GroupL2(1, [[0, 1], [2, 3]]), [0, 0, 1, 2]),
        (LInf(1), [1, -1, 1, 0]),
        (SumLargest(2), [2, 1, 1, 1]),
        (NuclearNorm(1, (2, 2)), [1, 2, 2, 4]),
        (MaxEigenvalue(2), [1, 0, 0, 1]),
        (compose(L1(1), [[1, -1, 0, 0], [0, 0, 1, 0]]), [1, 1, 1, 0]),
    ],
    ids=repr,
)
def test_a_kink_is_seen_through_the_rounding_of_a_map(term, kink, form):
    rng = np.random.default_rng(3)
    M, x = rng.normal(size=(4, 9)), 1e4 * rng.normal(size=9)
    b = kink - M @ x + 3e-11 * np.array([1, -1, 0, 2])
    oracle, exact = compose(term, form(M), b).at(x), term.at(kink)
    assert 0 < oracle.error < 1e-8
    for p in rng.normal(size=(8, 9)):
        assert oracle.argsup(p) @ p == pytest.approx(exact.argsup(M @ p) @ M @ p, abs=1e-7)


@pytest.mark.parametrize(
    ("term", "x"),
    [
        (LInf(2), [1, -1 + 1e-13, 0, 0]),
        (SumLargest(1.5), [1, 1 - 1e-13, 1 - 3e-13, 0]),
        (NuclearNorm(3, (2, 2)), [1, 0, 0, 1e-13]),
        (MaxEigenvalue(2), [1, 0, 0, 1 - 1e-13]),
    ],
    ids=repr,
)
def test_the_error_is_that_of_the_lowest_cut(term, x):
    oracle, x = term.at(x), np.array(x)
    lowest = oracle.value - oracle.argsup(-x) @ x
    assert lowest > 5e-14 and oracle.error == pytest.approx(lowest, abs=2e-15)


def test_spectral_kinks_in_a_rotated_basis():
    rng = np.random.default_rng(4)
    U, V = (np.linalg.qr(rng.normal(size=(n, n)))[0] for n in (7, 5))
    oracle = NuclearNorm(1, (7, 5)).at((U[:, :2] * [3, 1] @ V[:, :2].T).ravel())
    for P in (rng.normal(size=(7, 5)), np.outer(U[:, 0], V[:, 4]), np.outer(U[:, 3], V[:, 3])):
        G, Q = oracle.argsup(P.ravel()).reshape(7, 5), U.T @ P @ V
        assert np.linalg.norm(G, 2) <= 1 + 1e-13
        best = Q[0, 0] + Q[1, 1] + np.linalg.norm(Q[2:, 2:], "nuc")
        assert (G * P).sum() == pytest.approx(best, abs=1e-12)
    oracle, P = MaxEigenvalue(7).at((U * [0, 0, 0, -1, -2, -3, -4] @ U.T).ravel()), U + U.T
    best = np.linalg.eigvalsh(U[:, :3].T @ P @ U[:, :3])[-1]
    assert oracle.argsup(P.ravel()) @ P.ravel() == pytest.approx(best)


@pytest.mark.parametrize("shape", [(1,), (3, 1, 4), (2, 5), (3, 4, 3)])
def test_total_variation_of_any_shape(shape):
    X = np.random.default_rng(5).normal(size=shape)
    for order in (1, 2, 3):
        value = sum(np.abs(np.diff(X, order, axis)).sum() for axis in range(X.ndim))
        assert TotalVariation(2, shape, order=order).at(X.ravel()).value == pytest.approx(2 * value)
    steps = [np.diff(X, axis=axis, append=X.take([-1], axis)) for axis in range(X.ndim)]
    term = TotalVariation(1, shape, isotropic=True)
    assert term.at(X.ravel()).value == pytest.approx(np.linalg.norm(steps, axis=0).sum())
    assert TotalVariation(0, shape).at(X.ravel()).value == 0


@pytest.mark.parametrize("term", [compose(L1(1), A, B), Quadratic(A.T @ A)], ids=repr)
def test_a_ray_forgets_the_rounding_of_a_far_start(term):
    near, far = np.cos(np.arange(6)), 1e12 * np.sin(np.arange(6))
    oracle = term.at(far).along(near - far).at(1.0, near)
    assert oracle.value == pytest.approx(term.at(near).value, rel=1e-13)


def test_scalar_penalties_spare_intercepts():
    loss, x = BinaryHinge([[1, 0], [-1, 0]], [1, 0], fit_intercept=True), [30.0, 40.0, -29.0]
    assert (loss + GroupL2(1)).at(x).value == 50
    assert (loss + LInf(1)).at([3.0, 0.0, 9.0]).value == 3 + 3.5
    assert (loss + GroupL2(1, [[2]])).at(x).value == 29
    assert (loss + SumLargest(3)).at(x).value == 41
    inside = compose(loss + L1(1), np.eye(3))
    assert inside.unpenalized is None and (inside + L1(1)).at(x).value == 70 + 99
    assert (loss + compose(L1(1), np.eye(3))).at(x).value == 99
    free = Linear([0.0, 0.0])
    free.unpenalized = np.array([True, True])
    assert (free + LInf(1) + GroupL2(1)).at([1.0, 2.0]).value == 0


def test_penalties_in_disguise_are_split_off():
    l2, l1, risk = CASES["picked"][0].split(6)
    assert_array_equal([l2[:3], l1[:3]], [[2, 26, 0], [1, 5, 0]])
    assert risk.at(np.ones(6)).value == 3
    assert_array_equal(CASES["singletons"][0].split(4).l1, [2, 0, 1, 0])
    assert_array_equal(CASES["diagonal"][0].split(6).l2, np.full(6, 2))


def test_the_layout_leaves_out_idle_groups():
    members, starts, weights = CASES["groups"][0]._layout_for(5)
    assert members.tolist() == [0, 1, 2, 3, 2, 4] and starts.tolist() == [0, 3, 5, 6]
    assert weights.tolist() == [1, 2, 0.5]
    for idle in (GroupL2(1, []), GroupL2(1, [[], []]), GroupL2(0), GroupL2(1, np.empty((2, 0)))):
        assert idle._layout_for(2).starts.tolist() == [0]
        assert_array_equal(idle.at([1.0, 2.0]).subgradient(), [0.0, 0.0], strict=True)


def test_compose_carries_over_what_a_user_s_function_declares():
    term = compose(Function(lambda z: (z @ z, 2 * z), True), A, B)
    assert (term.convex, term.smooth, term.exact_argsup) == (False, None, False)
    assert not term._shipped and not CASES["operator"][0]._shipped and CASES["row"][0]._shipped
    assert_allclose(term.at(np.zeros(6)).subgradient(), 2 * B @ A)


def test_an_operator_may_overwrite_its_argument_and_reuse_its_buffer():
    buffer = np.empty(2)

    def double(v):
        buffer[:], v[:] = 2 * v, np.nan
        return buffer

    term = compose(L2(1), LinearOperator((2, 2), double, double, dtype=float), 1)
    first, second = term.at([1.0, 0.0]), term.at([0.0, 0.0])
    assert_array_equal([first.subgradient(), second.subgradient()], [[6, 2], [2, 2]])
