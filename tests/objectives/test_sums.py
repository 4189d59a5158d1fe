"""The algebra of terms, penalties, and users' objectives as terms."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from nonsmooth import Objective, SubdifferentialOracle, minimize
from nonsmooth.objectives import L1, L2, AbsAffine, BinaryHinge, Logistic, MaxAffine, as_term
from nonsmooth.testing.strategies import directions, kink_points
from tests.reference import random_model


class Distance:
    """sum(abs(x - 1)), with nothing but ``at``."""

    def __init__(self, **attributes):
        vars(self).update(attributes)

    def at(self, x):
        return SimpleNamespace(
            value=np.abs(x - 1).sum(),
            subgradient=lambda: np.sign(x - 1),
            argsup=lambda p: np.sign(np.where(x == 1, p, x - 1)),
        )


@given(kink_points(4), directions(4), st.sampled_from([0.5, 1, 3, np.float64(2), np.int64(2)]))
def test_values_and_slopes_add(x, p, c):
    hinge, top = (
        random_model(name, ties=True, plain=True) for name in ("BinaryHinge", "MaxAffine")
    )
    total = Distance() + c * (hinge.loss() + 2 * as_term(Distance())) + top.loss() * c + L2(3)
    own = Distance().at(x)
    value = (1 + 2 * c) * own.value + c * (hinge.value(x) + top.value(x)) + 1.5 * x @ x
    slope = (1 + 2 * c) * own.argsup(p) @ p + c * (hinge.slope(x, p) + top.slope(x, p)) + 3 * x @ p
    oracle = total.at(x)
    assert isinstance(total, Objective)
    assert isinstance(oracle, SubdifferentialOracle)
    assert_allclose([oracle.value, oracle.argsup(p) @ p], [value, slope], atol=1e-12)
    assert oracle.along(p).at(0.5, x + p / 2).value == pytest.approx(total.at(x + p / 2).value)


def test_the_same_term_may_stand_twice_and_is_left_as_it_was():
    term = AbsAffine([[1.0]])
    assert (term + term + 2 * term).at([1.0]).subgradient() == [4]
    assert sum([term, term]).at([1.0]).value == 2
    assert term.at([1.0]).subgradient() == [1]


def test_a_sum_has_breakpoints_only_if_every_term_does():
    def has_pieces(term):
        return hasattr((term + L1(1) + L2(1)).at(np.ones(2)).along(np.ones(2)), "pieces")

    assert has_pieces(3 * MaxAffine(np.eye(2)) + BinaryHinge(np.eye(2), [0, 1]))
    assert not has_pieces(Logistic(np.eye(2), [0, 1]))
    assert not has_pieces(Distance())


@pytest.mark.parametrize("penalty", [L1, L2])
def test_a_scalar_penalty_spares_intercepts_and_a_vector_does_not(penalty):
    loss, x = BinaryHinge([[1.0], [-1.0]], [1, 0], fit_intercept=True), np.array([8.0, 2.0])
    spared = penalty(1).at([8.0]).value
    assert (loss + penalty(1)).at(x).value == (penalty(1) + loss).at(x).value == spared
    assert (2 * (penalty(1) + penalty(1)) + loss).at(x).value == 4 * spared
    assert (loss + penalty([1, 1])).at(x).value == penalty(1).at(x).value
    own = Distance(unpenalized=np.array([False, True]))
    assert (own + penalty(1)).at(x).value == 8 + spared


def test_split():
    loss = BinaryHinge([[1.0], [-1.0]], [1, 0], fit_intercept=True)
    l2, l1, risk = (2 * (loss + L2(1) + L1([3, 4])) + L2(0.5)).split(2)
    assert_array_equal([l2, l1], [[2.5, 0], [6, 8]])
    assert risk.at([0.0, 0.0]).value == 2


def test_convexity_is_declared():
    assert (L1(1) + 2 * MaxAffine([[1.0]])).convex
    assert not (L1(1) + Distance()).convex
    assert (L1(1) + Distance(convex=True)).convex


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: L1([1, 1]) + L2([1, 1, 1]), ValueError, "dim"),
        (lambda: Distance(dim=3) + MaxAffine(np.eye(2)), ValueError, "dim"),
        (
            lambda: (
                BinaryHinge([[1], [2]], [0, 1], fit_intercept=True) + BinaryHinge(np.eye(2), [0, 1])
            ),
            ValueError,
            "unpenalized",
        ),
        *[(lambda c=c: c * L1(1), ValueError, "positive") for c in (0, -1, np.nan, np.inf)],
        (lambda: L1(1) * L1(1), TypeError, "unsupported"),
        (lambda: L1(1) - L1(1), TypeError, "unsupported"),
        (lambda: L1(1) + "text", TypeError, "unsupported"),
        (lambda: np.ones(2) * L1(1), TypeError, "unsupported"),
        (lambda: as_term(np.abs), TypeError, r"at\(x\)"),
        (lambda: as_term(Distance), TypeError, "instance"),
        (lambda: as_term(Distance(dim=-1)), ValueError, "dim"),
        (lambda: as_term(Distance(unpenalized=[1])), TypeError, "unpenalized"),
        (lambda: as_term(Distance(at=lambda x: 1.0)).at([0.0]), TypeError, "value, subgradient"),
    ],
)
def test_refusals(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_an_objective_may_overwrite_its_argument_and_reuse_its_buffer():
    class Careless:
        buffer = np.empty(3)

        def at(self, x):
            clean = Distance().at(x.copy())
            x[:] = np.nan

            def argsup(p):
                self.buffer[:], p[:] = clean.argsup(p), np.nan
                return self.buffer

            return SimpleNamespace(
                value=clean.value, subgradient=lambda: argsup(np.zeros(3)), argsup=argsup
            )

    result = minimize(Careless() + L2([0.5, 2, 4]), options={"convex": True})
    assert result.certified
    assert_allclose(result.x, [1, 0.5, 0.25], atol=1e-2)
