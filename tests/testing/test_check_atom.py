"""Users' atoms: what `check_atom` catches, and that those which pass are proven like ours."""

import pickle

import numpy as np
import pytest

from nonsmooth import minimize
from nonsmooth.objectives import L1, L2, Logistic, Pinball, Squared, as_term, compose, from_prox
from nonsmooth.testing import Counterexample, check_atom, check_objective

rng = np.random.default_rng(0)
X, Y = rng.normal(size=(40, 4)), rng.normal(size=40)


class Softplus:
    def value(self, z):
        return np.logaddexp(0, z).sum()

    def derivatives(self, z):
        p = 0.5 + np.tanh(z / 2) / 2
        return p, p * (1 - p)


def size(z):
    return np.abs(z).sum()


def shrink(z, step):
    return np.sign(z) * np.maximum(np.abs(z) - step, 0)


def orthant(z):
    return 0.0 if z.min() >= 0 else np.inf


def clip(z, step):
    return np.maximum(z, 0)


def spoiled(**members):
    return type("Spoiled", (Softplus,), members)()


@pytest.mark.parametrize("atom", [Softplus(), from_prox(size, shrink), from_prox(orthant, clip)])
def test_right_atoms_pass_and_pickle(atom):
    check_atom(atom, dim=4)
    assert (
        pickle.loads(pickle.dumps(as_term(atom))).at([1.0, 2]).value
        == as_term(atom).at([1.0, 2]).value
    )


@pytest.mark.parametrize("atom", [Softplus(), from_prox(size, shrink)])
def test_an_atom_has_a_full_oracle(atom):
    check_objective(as_term(atom), dim=3, trials=5)


@pytest.mark.parametrize(
    ("atom", "fault"),
    [
        (from_prox(size, lambda z, step: shrink(z, 1.01 * step)), "cut"),
        (from_prox(size, lambda z, step: shrink(z, 1.0)), "cut"),
        (from_prox(lambda z: np.sqrt(np.abs(z)).sum(), shrink), "cut"),
        (from_prox(orthant, lambda z, step: np.maximum(z, -1e-17)), "prox"),
        (spoiled(least=5.0), "least"),
        (spoiled(value=lambda self, z: np.logaddexp(0, z).mean()), "cut"),
        (spoiled(derivatives=lambda self, z: (Softplus().derivatives(z)[0], z * 0)), "derivatives"),
    ],
)
def test_wrong_atoms_are_caught(atom, fault):
    with pytest.raises(Counterexample) as caught:
        check_atom(atom, dim=4)
    assert caught.value.fault == fault


@pytest.mark.parametrize("method", ["auto", "sublbfgs", "alm"])
def test_atoms_are_proven_to_the_optimum_of_their_shipped_twins(method):
    signs = np.sign(Y)
    pairs = [
        (compose(Softplus(), -signs[:, None] * X) + L1(2.0), 40 * Logistic(X, signs) + L1(2.0)),
        (compose(from_prox(size, shrink), X, -Y) + L2(1.0), 80 * Pinball(X, Y) + L2(1.0)),
        (Squared(X, Y) + 0.1 * from_prox(size, shrink), Squared(X, Y) + L1(0.1)),
    ]
    for own, shipped in pairs:
        result, expected = minimize(own, method=method), minimize(shipped)
        assert result.certified and result.fun == pytest.approx(expected.fun, rel=2e-6)
        assert result.lower_bound <= expected.fun
        assert (result.x == 0).tolist() == (expected.x == 0).tolist()


def test_a_smooth_atom_with_an_l1_term_takes_the_steps_of_a_shipped_loss():
    W = np.random.default_rng(1).normal(size=(40, 300))
    own = compose(spoiled(least=0.0), -np.sign(Y)[:, None] * W) + L1(1.0)
    result, expected = minimize(own), minimize(40 * Logistic(W, Y > 0) + L1(1.0), tol=1e-9)
    assert result.certified and [phase.method for phase in result.phases] == ["newton"]
    assert result.lower_bound <= expected.fun <= result.fun * (1 + 1e-9)
    assert result.nit <= expected.nit + 5


def test_a_set_may_exclude_the_start_and_nothing_is_assumed_of_the_sign():
    below = spoiled(value=lambda self, z: np.logaddexp(0, z).sum() - 100)
    result = minimize(below + compose(from_prox(orthant, clip), np.eye(2), [-1, -2]))
    assert result.certified
    assert result.fun == pytest.approx(np.logaddexp(0, [1, 2]).sum() - 100, rel=1e-6)


def test_what_is_no_atom_is_refused():
    with pytest.raises(TypeError, match=r"value.*prox.*derivatives"):
        check_atom(L1(1.0), dim=2)
    with pytest.raises(ValueError, match="the result of prox"):
        minimize(from_prox(size, lambda z, step: z[:1]) + Squared(X, Y))
