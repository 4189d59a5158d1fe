"""Optima agree with Clarabel, and no result promises more than is true."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from nonsmooth import Status, minimize
from nonsmooth.testing.strategies import piecewise_problems
from tests.reference import (
    AFFINE,
    FOR_SMOOTH,
    HINGES,
    LOSSES,
    METHODS,
    SEEDS,
    SMOOTH,
    Model,
    attempt,
    random_model,
    share_of_examples,
)

PENALTIES = {"l2": (0.05, None), "l1": (None, 0.02), "both": (0.01, 0.01), "none": (None, None)}


def assert_honest(result, value, optimum, tol=1e-6, scale=0.0):
    """``optimum`` may be any attained value, and ``value`` computes the objective."""
    rounding = 1e-11 * (abs(optimum) + scale) + 1e-14
    assert result.fun == pytest.approx(value(result.x), rel=1e-9, abs=rounding)
    assert result.lower_bound <= optimum + rounding
    assert np.all(result.history.lower_bound <= optimum + rounding)
    assert "not convex" not in result.message
    assert result.status in (Status.CONVERGED, Status.LIMIT, Status.STALLED)
    if result.success:
        allowed = tol if result.certified else 10 * tol
        assert result.fun <= optimum + allowed * abs(optimum) + 2e-9 + rounding


def assert_solved(result, model):
    assert result.success, result.message
    assert_honest(result, model.value, model.optimum)
    assert result.fun == pytest.approx(model.optimum, rel=2e-6, abs=2e-9)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", LOSSES + AFFINE)
@share_of_examples(8)
@given(seed=SEEDS)
def test_optima_agree_with_clarabel(name, penalty, seed):
    l2, l1 = PENALTIES[penalty]
    model = random_model(name, seed, n=60 if penalty == "none" else 30, d=3).but(l2=l2, l1=l1)
    for method in ("auto", "sublbfgs"):
        result = minimize(model.objective(), method=method)
        assert_solved(result, model)
        if penalty != "none" and name in LOSSES:
            assert result.certified


@pytest.mark.parametrize("rescale", ["margin", "slack"])
@pytest.mark.parametrize("method", [m for m in METHODS if m not in ("subgd", *FOR_SMOOTH)])
def test_label_losses_weights_and_intercepts_together(method, rescale):
    rng = np.random.default_rng(0)
    model = random_model("MulticlassHinge", 0, plain=True).but(l2=0.1)
    K = model.outputs
    model = model.given(
        label_loss=rng.uniform(0.2, 2, (K, K)) * (1 - np.eye(K)),
        rescale=rescale,
        sample_weight=rng.uniform(0, 2, 30),
        fit_intercept=True,
    )
    assert_solved(minimize(model.objective(), method=method), model)


@pytest.mark.parametrize("name", HINGES)
@pytest.mark.parametrize("method", ["subbfgs", "bmrm", "ls-bmrm", "bundle", "sdca", "alm"])
def test_each_method_solves_each_hinge(method, name):
    model = random_model(name, 7, d=3).but(l2=0.1)
    assert_solved(minimize(model.objective(), method=method), model)


def degenerate(model, kind, rng):
    X = model.X.copy()
    if kind == "repeated rows":
        X[:] = X[np.arange(len(X)) % 3]
    elif kind == "repeated columns":
        X[:, 1:] = X[:, :1]
    elif kind == "zeros":
        X[::2] = X[:, 0] = 0
    elif kind == "constant column":
        X[:, 0] = 1
    elif kind == "unscaled columns":
        X *= 10.0 ** rng.integers(-4, 5, X.shape[1])
    elif kind == "unscaled rows":
        X *= 10.0 ** rng.integers(-3, 4, (len(X), 1))
    elif kind == "uncentred":
        X += 1000
    elif kind in ("tiny", "huge"):
        X *= 1e-6 if kind == "tiny" else 1e6
    return model.but(X=X)


KINDS = ["plain", "repeated rows", "repeated columns", "zeros", "constant column"]
KINDS += ["unscaled columns", "unscaled rows", "uncentred", "tiny", "huge"]


@st.composite
def hard_models(draw, name):
    rng = np.random.default_rng(draw(SEEDS))
    n, d = rng.choice([2, 5, 25]), rng.choice([1, 3, 6])
    model = random_model(name, rng.integers(2**20), n, d, ties=rng.random() < 0.4)
    model = degenerate(model, draw(st.sampled_from(KINDS)), rng)

    def weight():
        lam = 10.0 ** rng.integers(-7, 2)
        return [None, lam, lam, lam * rng.integers(0, 3, model.dim)][rng.integers(4)]

    return model.but(l2=weight(), l1=weight() if rng.random() < 0.6 else None)


@pytest.mark.parametrize("name", [*LOSSES, "AbsAffine"])
@share_of_examples(3)
@given(data=st.data())
def test_the_optimum_lies_between_bound_and_value_wherever_the_budget_ends(name, data):
    model = data.draw(hard_models(name))
    rng = np.random.default_rng(data.draw(SEEDS))
    objective = model.but(X=sp.csr_matrix(model.X) if rng.random() < 0.3 else model.X).objective()
    results = {}
    for method in METHODS:
        options = {"maxiter": int(rng.choice([1, 3, 10, 60])), "maxfev": rng.choice([2, 9, 300])}
        x0 = rng.normal(size=model.dim) if rng.random() < 0.3 else None
        if result := attempt(objective, x0, method=method, options=options):
            assert result.nit <= options["maxiter"], method
            assert result.nfev <= options["maxfev"], method
            results[method] = result
    best = min(model.optimum, *(model.value(result.x) for result in results.values()))
    for method, result in results.items():
        # Cancellation in the scores limits how well any value is known.
        scale = 1e-3 * np.abs(model.design).max() * np.abs(result.x).max()
        try:
            assert_honest(result, model.value, best, scale=scale)
        except AssertionError as error:
            raise AssertionError(f"{method}: {result.message}") from error


@pytest.mark.parametrize("method", ["auto", "subbfgs", "sublbfgs", "bundle", "bmrm", "ls-bmrm"])
@share_of_examples(2)
@given(data=st.data())
def test_piecewise_problems_with_known_optima(method, data):
    needs_l2 = True if "bmrm" in method else None
    problem = data.draw(piecewise_problems(strongly_convex=needs_l2))
    result = minimize(problem.objective, problem.x0, method=method)
    assert_honest(result, lambda x: problem.objective.at(x).value, problem.optimum, scale=1.0)
    assert result.success, result.message


@pytest.mark.parametrize("method", ["auto", "subgd", "sublbfgs", "bundle", "bmrm", "ls-bmrm"])
@share_of_examples(2)
@given(problem=piecewise_problems(scaled=True))
def test_badly_scaled_piecewise_problems_get_no_false_promise(method, problem):
    objective, options = problem.objective, {"maxiter": 100}
    if result := attempt(objective, problem.x0, method=method, options=options):
        scale = abs(objective.at(problem.x0).value)
        assert_honest(result, lambda x: objective.at(x).value, problem.optimum, scale=scale)


@pytest.mark.parametrize("name", SMOOTH + HINGES[:1])
def test_sums_of_losses(name):
    first = random_model(name, 1, plain=True).but(l2=0.1)
    second = random_model(name, 2, plain=True)
    result = minimize(first.objective() + 3 * second.loss())
    X, y = np.vstack([first.X, second.X]), np.append(first.y, second.y)
    joined = first.but(X=X, y=y, l2=0.1 / 4).given(sample_weight=np.repeat([1, 3], 30))
    assert result.certified
    assert result.fun == pytest.approx(4 * joined.optimum, rel=2e-6)


def test_a_strong_l1_term_beside_a_weak_l2_term():
    keywords = {"classes": np.arange(2), "label_loss": [[0, 1], [2, 0]], "rescale": "slack"}
    model = Model("MulticlassHinge", np.array([[-1.0], [-2.0]]), np.zeros(2), keywords, 1e-4, 0.1)
    assert_solved(minimize(model.objective(), options={"maxiter": 100}), model)
