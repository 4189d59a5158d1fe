"""Every term against its plain NumPy twin, with ties forced."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nonsmooth.objectives import BinaryHinge, Logistic, MulticlassHinge, MultilabelHinge
from nonsmooth.testing import check_objective
from nonsmooth.testing.strategies import directions, kink_points
from tests.reference import LOSSES, PIECEWISE, SEEDS, TERMS, random_model, tied_models


def close(expected):
    return pytest.approx(expected, rel=1e-10, abs=1e-10)


def assert_same_oracle(a, b, x, p):
    assert a.at(x).value == close(b.at(x).value)
    assert a.at(x).argsup(p) @ p == close(b.at(x).argsup(p) @ p)


def implied_slope(pieces, start, step):
    assert pieces.bends is None
    return (
        pieces.slope + pieces.curvature * (step - start) + pieces.jumps[pieces.steps <= step].sum()
    )


@pytest.mark.parametrize("name", TERMS)
@given(data=st.data(), sparse=st.booleans())
def test_oracle_on_kinks(name, data, sparse):
    model = data.draw(tied_models(name))
    x, p = data.draw(kink_points(model.dim)), data.draw(directions(model.dim))
    oracle = (model.but(X=sp.csr_matrix(model.X)) if sparse else model).objective().at(x)
    assert oracle.value == close(model.value(x))
    for q in (p, -p):
        assert oracle.argsup(q) @ q == close(model.slope(x, q))
    others = np.vstack([np.eye(x.size), -np.eye(x.size), p, -p])
    for g in (oracle.subgradient(), oracle.argsup(p)):
        for q in others:
            assert g @ q <= model.slope(x, q) + 1e-10
            assert model.value(x + q) >= oracle.value + g @ q - 1e-10


@pytest.mark.parametrize("name", PIECEWISE)
@given(data=st.data(), start=st.sampled_from([0, 0.25, 1]), width=st.sampled_from([0.5, 2, np.inf]))
def test_pieces_equal_brute_force(name, data, start, width):
    model = data.draw(tied_models(name))
    x, p = data.draw(kink_points(model.dim)), data.draw(directions(model.dim))
    stop = start + width
    pieces = model.objective().at(x).along(p).pieces(float(start), stop)
    assert np.all((start < pieces.steps) & (pieces.steps <= stop) & (pieces.jumps >= 0))
    assert pieces.slope == close(model.slope(x + start * p, p))
    steps = model.crossings(x, p)
    edges = np.r_[start, steps[(start < steps) & (steps < stop)], min(stop, 1e3)]
    for step in ((edges[1:] + edges[:-1]) / 2)[np.diff(edges) > 1e-9]:
        assert implied_slope(pieces, start, step) == close(model.slope(x + step * p, p))
    if stop < np.inf:  # The bracket includes its right end.
        assert implied_slope(pieces, start, stop) == close(model.slope(x + stop * p, p))


@pytest.mark.parametrize("name", [name for name in PIECEWISE if name != "Squared"])
@given(seed=SEEDS)
def test_a_step_to_a_breakpoint_lands_on_the_kink(name, seed):
    model = random_model(name, seed, n=8)
    x, p = np.random.default_rng(seed).normal(size=(2, model.dim))
    ray = model.loss().at(x).along(p)
    for step in np.sort(ray.pieces(0.0, 10.0).steps)[:3]:
        oracle = ray.at(step, x + step * p)
        for q in (p, -p):
            assert oracle.argsup(q) @ q == close(model.slope(x + step * p, q, tie=1e-10))
        assert 0 <= oracle.error < 1e-10


@pytest.mark.parametrize("name", TERMS)
def test_a_long_chain_of_rays_does_not_drift(name):
    model = random_model(name, 3).but(l2=0.1)
    rng, x = np.random.default_rng(0), np.zeros(model.dim)
    oracle = model.objective().at(x)
    for turn in range(120):
        p = rng.normal(size=x.size) - x
        oracle, x = oracle.along(p).at(0.5, x + 0.5 * p), x + 0.5 * p
        assert oracle.value == close(model.value(x))
        if turn % 7:  # The update must also cope with an origin that was never asked.
            assert oracle.subgradient() @ p == close(model.slope(x, p))


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("ties", [False, True])
def test_check_objective_passes(name, ties):
    model = random_model(name, 1 + ties, n=12, d=3, ties=ties).but(l2=0.1, l1=0.05)
    check_objective(model.objective(), trials=3)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_matrix])
def test_several_row_blocks(name, form):
    model = random_model(name, 5, n=3000 if "Multi" in name else 30_000, d=3, ties=True)
    if "Multi" in name:  # Repeating the rows leaves the mean as it is, and the twin small.
        weights = np.tile(model.weights, 10)
        big = model.but(X=np.tile(model.X, (10, 1)), y=np.concatenate([model.y] * 10))
        loss = big.but(X=form(big.X)).given(sample_weight=weights).loss()
    else:
        loss = model.but(X=form(model.X)).loss()
    x, p = np.random.default_rng(0).integers(-2, 3, (2, model.dim)) / 2
    origin = loss.at(x)
    assert origin.argsup(p) @ p == close(model.slope(x, p))
    moved = origin.along(p).at(0.5, x + p / 2)
    assert moved.value == close(model.value(x + p / 2))
    assert moved.argsup(-p) @ -p == close(model.slope(x + p / 2, -p))


@given(data=st.data())
def test_multilabel_with_one_label_a_row_is_multiclass(data):
    model = data.draw(tied_models("MulticlassHinge")).given(rescale="margin")
    x, p = data.draw(kink_points(model.dim)), data.draw(directions(model.dim))
    keywords = {k: v for k, v in model.keywords.items() if k != "rescale"}
    multilabel = MultilabelHinge(model.X, [{k} for k in model.y], **keywords)
    assert_same_oracle(multilabel, model.loss(), x, p)


@given(data=st.data())
def test_multiclass_with_two_classes_is_binary(data):
    model = data.draw(tied_models("BinaryHinge"))
    x, p = data.draw(kink_points(2 * model.dim)), data.draw(directions(2 * model.dim))
    two = MulticlassHinge(model.X, model.y, **model.keywords).at(x)
    one, q = model.loss().at(x[1::2] - x[::2]), p[1::2] - p[::2]
    assert two.value == close(one.value)
    assert two.argsup(p) @ p == close(one.argsup(q) @ q)


@pytest.mark.parametrize("name", LOSSES)
def test_integer_weights_are_repeats_and_zero_is_deletion(name):
    model = random_model(name, 2, ties=True, plain=True).given(fit_intercept=True)
    counts = np.append([1, 2], np.arange(28) % 4)
    repeated = model.but(X=np.repeat(model.X, counts, 0), y=np.repeat(model.y, counts, 0))
    x, p = np.random.default_rng(0).integers(-2, 3, (2, model.dim)) / 2
    assert_same_oracle(model.given(sample_weight=counts).loss(), repeated.loss(), x, p)


def test_rows_with_no_label_or_all_cost_nothing_and_count():
    X, labels = np.ones((4, 1)), [{0}, set(), {0, 1}, set()]
    oracle = MultilabelHinge(X, labels).at([0.0, 2.0])
    assert oracle.value == 3 / 4
    assert_allclose(oracle.subgradient(), [-1 / 4, 1 / 4])


@pytest.mark.parametrize("margin", [40.0, 700.0, 1e5, 1e200])
def test_logistic_is_accurate_at_any_margin(margin):
    loss = Logistic([[1.0], [-1.0]], [1, 0])
    assert loss.at([margin]).value == pytest.approx(np.exp(-margin), rel=1e-12, abs=0)
    assert_allclose(loss.at([margin]).subgradient(), -np.exp(-margin), rtol=1e-12)
    assert loss.at([-margin]).value == pytest.approx(margin)
    assert_allclose(loss.at([-margin]).subgradient(), -1)


@pytest.mark.parametrize("name", TERMS)
def test_a_point_that_is_not_a_number_has_no_finite_value(name):
    model = random_model(name, plain=True)
    assert not np.isfinite(model.loss().at(np.full(model.dim, np.nan)).value)


def test_unpack():
    coef, intercept = BinaryHinge(np.eye(2), [0, 1], fit_intercept=True).unpack([1, 2, 3])
    assert (coef.tolist(), intercept) == ([1, 2], 3)
    assert BinaryHinge(np.eye(2), [0, 1]).unpack([1, 2])[1] == 0
    loss = MulticlassHinge([[1], [2], [3]], list("abc"), fit_intercept=True)
    coef, intercept = loss.unpack(np.arange(6))
    assert (coef.tolist(), intercept.tolist()) == ([[0, 1, 2]], [3, 4, 5])
    with pytest.raises(ValueError, match="length 6"):
        loss.unpack([1, 2])
