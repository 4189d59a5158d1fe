"""The simplex QP against its optimality conditions and against enumeration."""

from itertools import combinations

import numpy as np
import pytest

from nonsmooth._kernels.simplex_qp import Basis, Factor, solve_cut_qp, solve_simplex_qp

KINDS = ["plain", "scaled", "repeated", "nearly repeated", "flat"]


def cuts(kind, rng):
    k, n = rng.integers(1, 60), rng.integers(1, 30)
    G = rng.normal(size=(k, n))
    if kind == "scaled":
        G *= 10 ** rng.uniform(-4, 4, (k, 1))
    elif kind == "flat":
        G = G * 10 ** rng.uniform(-16, 0, n) @ rng.normal(size=(n, n))
    elif kind != "plain":
        G = G[rng.integers(0, k // 3 + 1, k)]
        G += (kind != "repeated") * 10 ** rng.uniform(-15, -5) * rng.normal(size=(k, n))
    return G, rng.random(k) * 10.0 ** rng.integers(-20, 3) * (rng.random() < 0.7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("precise", [False, True])
def test_optimality_conditions_hold_to_rounding(kind, precise):
    rng = np.random.default_rng(0)
    for trial in range(100):
        G, c = cuts(kind, rng)
        alpha, norms = rng.random(len(G)) * (trial % 4 == 0), np.linalg.norm(G, axis=1)
        if precise:
            aggregate = solve_cut_qp(G, np.ones(G.shape[1]), c, alpha, Basis(*G.shape))
            reach = np.linalg.norm(aggregate) + 1e-14 * alpha @ norms
            assert np.linalg.norm(aggregate - alpha @ G) <= 1e-9 * alpha @ norms
        else:
            solve_simplex_qp(G @ G.T, c, alpha)
            aggregate, reach = alpha @ G, alpha @ norms
        gradient = G @ aggregate + c
        terms = (norms + alpha @ norms) * reach + c + alpha @ c
        assert alpha.min() >= 0 and alpha.sum() == pytest.approx(1, abs=1e-14)
        assert (alpha @ gradient - gradient <= 1e-12 * terms).all()


def test_agrees_with_trying_every_support():
    rng = np.random.default_rng(1)
    for _ in range(20):
        G, c = rng.normal(size=(5, 6)), 2 * rng.normal(size=5)
        Q, candidates = G @ G.T, []
        for support in (list(s) for m in range(1, 6) for s in combinations(range(5), m)):
            ones = np.ones((len(support), 1))
            system = np.block([[Q[np.ix_(support, support)], ones], [ones.T, 0]])
            weights = np.zeros(5)
            weights[support] = np.linalg.solve(system, [*-c[support], 1])[:-1]
            candidates += [weights] if weights.min() >= 0 else []
        best, alpha = min(candidates, key=lambda a: a @ Q @ a / 2 + c @ a), np.zeros(5)
        solve_simplex_qp(Q, c, alpha)
        assert alpha == pytest.approx(best, abs=1e-12)
        assert ((alpha == 0) == (best == 0)).all()


def test_a_kept_factor_gives_the_same_answer_in_few_steps():
    rng = np.random.default_rng(2)
    G, c = rng.normal(size=(160, 200)), rng.random(160)
    Q, alpha, factor, steps = G @ G.T, np.zeros(160), Factor(160), 0
    for k in range(1, 161):
        steps += solve_simplex_qp(Q[:k, :k], c[:k], alpha[:k], factor)
    cold = np.zeros(160)
    solve_simplex_qp(Q, c, cold)
    assert alpha == pytest.approx(cold, abs=1e-12)
    assert steps <= 4 * 160


@pytest.mark.parametrize("entry", [np.nan, np.inf, 0.0, -1.0, 1e300])
def test_any_numbers_leave_alpha_on_the_simplex(entry):
    alpha = np.array([0.5, np.nan, -1.0])
    solve_simplex_qp(np.full((3, 3), entry), np.array([1.0, entry, 0.0]), alpha)
    assert alpha.min() >= 0 and alpha.sum() == pytest.approx(1)


def test_refuses_wrong_shapes():
    with pytest.raises(ValueError, match="shapes"):
        solve_simplex_qp(np.eye(2), np.zeros(3), np.zeros(3))
    with pytest.raises(ValueError, match="holds 2 cuts"):
        solve_simplex_qp(np.eye(3), np.zeros(3), np.zeros(3), Factor(2))
    with pytest.raises(ValueError, match="length of a cut"):
        solve_cut_qp(np.eye(3), np.ones(3), np.zeros(3), np.zeros(3), Basis(3, 2))


def test_a_support_of_hundreds_meets_the_optimality_conditions():
    rng = np.random.default_rng(0)
    G = rng.normal(size=(700, 300)) + 0.02
    Q, alpha, factor = G @ G.T, np.zeros(len(G)), Factor(len(G))
    for c in np.outer([1.0, 0.01], rng.random(len(G))):
        solve_simplex_qp(Q, c, alpha, factor)
        slopes = Q @ alpha + c
        assert np.count_nonzero(alpha) > 150 and abs(alpha.sum() - 1) < 1e-14 and alpha.min() == 0
        assert slopes @ alpha - slopes.min() < 1e-11
