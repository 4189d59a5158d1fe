"""Every way through the dual methods, on models large enough to take it, against Clarabel."""

import os

import numpy as np
import pytest
import scipy.sparse as sp

from nonsmooth import Status, minimize
from nonsmooth._solvers.composite import newton_system
from nonsmooth._solvers.composite.linear import newton, quadratics
from nonsmooth._solvers.composite.linear import problem as linear_problem
from nonsmooth.objectives import L1, L2, BinaryHinge, Logistic, MultilabelHinge
from tests.reference import HINGES, SMOOTH, Model, random_model

FORMS = {"rows": np.ascontiguousarray, "columns": np.asfortranarray, "sparse": sp.csr_matrix}
forms = pytest.mark.parametrize("form", FORMS)


def thinned(name, seed, n, d, density=0.3):
    model = random_model(name, seed, n, d).given(fit_intercept=True)
    return model.but(X=model.X * (np.random.default_rng(seed).random((n, d)) < density))


def assert_certified(model, form="rows", **arguments):
    result = minimize(model.but(X=FORMS[form](model.X)).objective(), **arguments)
    assert result.certified, result.message
    assert result.fun == pytest.approx(model.value(result.x), rel=1e-10)
    assert result.lower_bound <= model.optimum * (1 + 1e-12)
    assert result.fun <= model.optimum * (1 + 1.01e-6)
    return result


@forms
@pytest.mark.parametrize("way", newton_system.Costs._fields)
@pytest.mark.parametrize("name", HINGES)
def test_alm_by_each_way_of_solving(monkeypatch, many_blocks, name, way, form):
    only = newton_system.Costs(1, 1, 1)._replace(**{way: 0})
    monkeypatch.setattr(newton_system, "costs", lambda *_: only)
    result = assert_certified(thinned(name, 1, 60, 12).but(l2=1e-2), form, method="alm")
    assert result.nit < 120


@forms
@pytest.mark.parametrize("l1", [None, 1e-2])
@pytest.mark.parametrize("shape", [(80, 10, 0.3), (8, 100, 0.5)], ids=["tall", "wide"])
@pytest.mark.parametrize("name", HINGES)
def test_sdca(many_blocks, name, shape, l1, form):
    assert_certified(thinned(name, 2, *shape).but(l2=2e-2, l1=l1), form, method="sdca")


def test_sdca_on_many_classes_and_labels():
    rng = np.random.default_rng(0)
    X = sp.random(60, 20, density=0.2, format="csr", random_state=0)
    objective = MultilabelHinge(X, rng.random((60, 30)) < 0.1, fit_intercept=True) + L2(1e-2)
    first, second = (minimize(objective, method=method) for method in ("sdca", "alm"))
    assert first.certified and second.certified
    assert max(first.lower_bound, second.lower_bound) <= min(first.fun, second.fun)


@forms
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("name", SMOOTH)
def test_proximal_newton_on_columns_and_on_the_hessian(monkeypatch, many_blocks, name, whole, form):
    monkeypatch.setattr(newton, "suits", lambda form: False)
    monkeypatch.setattr(newton, "_CHEAP_HESSIAN", np.inf if whole else 0)
    model = thinned(name, 3, 60, 150).but(l1=1e-2)
    result = assert_certified(model, form)
    assert np.array_equal(result.x == 0, np.abs(model.solution) < 1e-6)
    assert result.nit < 30


def test_alm_returns_exact_zeros():
    model = thinned("BinaryHinge", 4, 60, 30).but(l1=2e-2, l2=1e-2)
    result = assert_certified(model, method="alm", tol=1e-9)
    assert np.array_equal(result.x == 0, np.abs(model.solution) < 1e-7)


@pytest.mark.parametrize("method", ["auto", "sublbfgs", "sdca", "alm"])
def test_a_run_repeats_exactly_on_any_number_of_threads(many_blocks, method):
    objective = thinned("MulticlassHinge", 5, 300, 10).but(l2=1e-2).objective()
    first, second = (minimize(objective, method=method, options={"threads": t}) for t in (1, 3))
    assert np.array_equal(first.history.fun, second.history.fun)
    assert np.array_equal(first.x, second.x)


def test_auto_leaves_sdca_when_it_is_slow(monkeypatch):
    from nonsmooth._api import linear_routes

    monkeypatch.setattr(linear_routes, "_sdca_work", lambda problem: 0)
    model = random_model("BinaryHinge", 6, 300, 8, plain=True)
    result = assert_certified(model.but(X=model.X + 100, l2=1e-6))
    assert [phase.method for phase in result.phases] == ["sdca", "alm"]


@pytest.mark.parametrize("method", ["sdca", "alm"])
@pytest.mark.parametrize("lam", [1e-2, 1e-5])
def test_separable_data_is_certified(method, lam):
    model = random_model("BinaryHinge", 7, 10, 300, plain=True)
    result = minimize(model.but(l2=lam).objective(), method=method)
    assert result.certified
    # With no loss left, the optimum is proportional to lam.
    assert result.fun == pytest.approx(lam * model.but(l2=1.0).optimum, rel=2e-6)


@pytest.mark.parametrize(("l2", "l1"), [(None, 1e-6), (None, 1e-8), (1e-8, 1e-8)])
def test_separable_data_with_unscaled_columns(l2, l1):
    X, y = pytest.importorskip("sklearn.datasets").load_wine(return_X_y=True)
    model = Model("MulticlassHinge", X, y, {"classes": [0, 1, 2], "fit_intercept": True}, l2, l1)
    assert_certified(model, options={"maxiter": 150})


@pytest.mark.parametrize("seed", range(6))
def test_label_losses_that_leave_few_rows_curved_at_the_start(seed):
    model = random_model("MulticlassHinge", seed, 8, 15)
    model = model.but(X=(model.X + 1) * np.logspace(0, 4, 15), l1=1e-4)
    assert_certified(model, options={"maxiter": 150})


@pytest.mark.parametrize("lam", [1e-5, 1e-9])
@pytest.mark.parametrize("name", ["Pinball", "BinaryHinge", *SMOOTH])
def test_an_l1_weight_that_is_tiny_beside_its_columns_is_certified(name, lam):
    model = random_model(name, 10, 400, 6, plain=True).given(fit_intercept=True)
    assert_certified(model.but(X=(model.X + 1) * np.logspace(0, 7, 6), l1=lam))


def test_alm_from_a_near_start_saves_steps_and_survives_a_far_one():
    model, x, steps = random_model("Pinball", 12, 2000, 20, plain=True), None, []
    for lam in np.geomspace(1e-1, 1e-4, 10):
        objective = model.but(l2=lam).objective()
        starts = [None] * 3 if x is None else [None, x, -100 * x]
        results = [minimize(objective, start, method="alm") for start in starts]
        assert all(result.certified for result in results)
        x, steps = results[0].x, [*steps, [result.nit for result in results]]
    cold, near, far = np.sum(steps, axis=0)
    assert near < 0.8 * cold and far < 2 * cold


def test_rare_columns_do_not_overshoot_from_a_warm_start(monkeypatch):
    """Each rare column has a row of each class, both far out on the negative side at the start."""
    monkeypatch.setattr(quadratics, "DENSE_CAP", 0)
    monkeypatch.setattr(quadratics, "_TRIFLE", 0)
    depths = np.repeat(np.linspace(3, 15, 30), 2)
    rare = sp.kron(sp.eye(30), np.ones((2, 1)))
    X = sp.bmat([[-depths[:, None], rare], [np.ones((300, 1)), None]], format="csr")
    objective = Logistic(X, np.append(np.arange(60) % 2, np.ones(300))) + L1(1e-3)
    held = minimize(objective, np.eye(31)[0])
    monkeypatch.setattr(quadratics, "REACH", np.inf)
    free = minimize(objective, np.eye(31)[0])
    assert held.certified and free.lower_bound <= held.fun
    assert held.nfev == held.nit + 1 and free.nfev > free.nit + 3  # Only whole steps, or not.


def test_a_multiple_of_the_loss():
    model = thinned("Pinball", 8, 50, 5).but(l2=1e-2, l1=1e-2)
    result = minimize(7 * model.loss() + L2(7e-2) + L1(7e-2))
    assert result.certified
    assert result.lower_bound <= 7 * model.optimum <= result.fun * (1 + 1e-9)


def test_too_many_free_coordinates_end_as_stationary(monkeypatch):
    monkeypatch.setattr(linear_problem, "_MOST_FREE", 3)
    model = thinned("Pinball", 9, 80, 6, 1.0)
    result = minimize(model.objective())
    assert result.status == Status.CONVERGED and not result.certified
    assert "no proof" in result.message
    assert result.fun == pytest.approx(model.optimum, rel=2e-6)


def test_a_warm_start_saves_sweeps():
    rng = np.random.default_rng(0)
    X = sp.random(20_000, 2_000, density=0.01, format="csr", random_state=0)
    loss = BinaryHinge(X, X @ rng.normal(size=2_000) + rng.normal(size=20_000) > 0)
    cold = minimize(loss + L2(1e-4), method="sdca", tol=1e-2)
    near = minimize(loss + L2(1.1e-4), method="sdca").x
    warm = minimize(loss + L2(1e-4), near, method="sdca", tol=1e-2)
    assert warm.certified and warm.nfev < cold.nfev


@pytest.mark.parametrize("method", ["bundle", "bmrm"])
def test_large_features_do_not_hide_a_wrong_intercept(method):
    model = random_model("MultilabelHinge", 11, 60, 6, plain=True).given(fit_intercept=True)
    model = model.but(X=1e6 * model.X, l2=1e-3, l1=np.arange(model.dim) % 3.0)
    result, best = minimize(model.objective(), method=method), minimize(model.objective())
    assert result.success and result.fun == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.skipif("NONSMOOTH_DATA" not in os.environ, reason="NONSMOOTH_DATA is not set")
@pytest.mark.parametrize("method", ["auto", "sublbfgs"])
@pytest.mark.parametrize(
    "name",
    [
        "a9a-hinge",
        "a9a-hinge-intercept",
        "a9a-l1-hinge",
        "a9a-l1-logistic",
        "leukemia-hinge",
        "leukemia-l1-logistic",
        "protein-multiclass",
        "scene-multilabel",
        "abalone-median",
        "cadata-quantile",
    ],
)
def test_real_data(name, method):
    pytest.importorskip("sklearn")
    problem = pytest.importorskip("benchmarks._problems").load(name)
    result = minimize(problem.objective(), method=method)
    assert result.certified
    assert problem.error(problem.value(result.x)) <= 1e-6
    assert problem.error(result.lower_bound) <= 1e-12
    assert result.nit < 300
