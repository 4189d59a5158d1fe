import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.special import expit

from nonsmooth import Status, minimize, path
from nonsmooth._api import path as paths
from nonsmooth._composite.design import as_matrix
from nonsmooth._composite.restricted import Restricted
from nonsmooth._kernels.logistic import binary_entropy, logistic_derivatives
from nonsmooth._kernels.quadratic import DenseModel
from nonsmooth._solvers.composite.linear import following, newton, quadratics, working_set
from nonsmooth.objectives import L1, L2, Logistic, Poisson, Squared, SquaredHinge

FORMULAS = {
    Squared: lambda z, y: ((z - y) ** 2 / 2, z - y),
    Logistic: lambda z, y: (np.logaddexp(0, -y * z), -y * expit(-y * z)),
    Poisson: lambda z, y: (np.exp(z) - y * z, np.exp(z) - y),
    SquaredHinge: lambda z, y: (np.maximum(1 - y * z, 0) ** 2, -2 * y * np.maximum(1 - y * z, 0)),
}


class Case:
    """A random problem, with correlated, repeated and empty columns, and rows of no weight."""

    def __init__(self, seed, kind):
        rng = np.random.default_rng(seed)
        n, d = [(30, 120), (150, 40), (90, 90)][seed % 3]
        X = (rng.normal(size=(n, d)) + rng.normal(size=(n, 1)) + 0.5) * (rng.random((n, d)) < 0.3)
        X[:, 1], X[:, 2] = X[:, 0], 0
        z = X[:, :8] @ rng.normal(size=8) / 3 + 0.3
        y = {Logistic: np.sign(z + rng.logistic(size=n)), Poisson: rng.poisson(np.exp(z))}
        y[SquaredHinge] = y[Logistic]
        self.kind, self.X, self.y = kind, X, y.get(kind, z + rng.normal(size=n))
        self.weights = rng.integers(0, 4, n) if rng.random() < 0.5 else np.ones(n)
        self.intercept = bool(rng.random() < 0.6)
        self.ridge = rng.choice([0, 0, 0.3])
        limits = [(-np.inf, np.inf), (-np.inf, np.inf), (0, np.inf), (-0.05, 0.2), (0.01, 1)]
        self.limits = limits[rng.integers(5)]
        self.bounds = [self.limits] * d + [(None, None)] * self.intercept
        stored = [sp.csr_matrix, np.asfortranarray, np.array][rng.integers(3)](X)
        self.loss = kind(stored, self.y, sample_weight=self.weights, fit_intercept=self.intercept)
        self.penalty = L1(1) + L2(self.ridge)

    def risk(self, x):
        d = self.X.shape[1]
        losses, slopes = FORMULAS[self.kind](self.X @ x[:d] + x[d:].sum(), self.y)
        slopes = slopes * self.weights / self.weights.sum()
        gradient = np.append(slopes @ self.X, [slopes.sum()] * self.intercept)
        return np.average(losses, weights=self.weights), gradient

    def optimum(self, weight):
        """By L-BFGS-B, on the positive and negative parts of the coefficients."""
        d, (low, high) = self.X.shape[1], self.limits

        def fun(v):
            x = np.append(v[:d] - v[d : 2 * d], v[2 * d :])
            value, g = self.risk(x)
            g[:d] += weight * self.ridge * x[:d]
            value += weight * (v[: 2 * d].sum() + self.ridge * x[:d] @ x[:d] / 2)
            return value, np.concatenate([g[:d] + weight, weight - g[:d], g[d:]])

        box = [(max(low, 0), high)] * d + [(0, max(-low, 0))] * d + self.bounds[d:]
        options = {"ftol": 1e-15, "gtol": 1e-10}
        start = np.zeros(len(box))
        return scipy.optimize.minimize(fun, start, jac=True, bounds=box, options=options).fun

    def check(self, weight, result):
        d, optimum = self.X.shape[1], self.optimum(weight)
        w, (value, g) = result.x[:d], self.risk(result.x)
        value += weight * (np.abs(w).sum() + self.ridge * w @ w / 2)
        g[:d] += weight * (np.sign(w) + self.ridge * w)
        assert result.certified and result.fun == pytest.approx(value, rel=1e-12)
        assert result.lower_bound <= optimum and value <= optimum + 1e-6 * abs(optimum)
        assert self.limits[0] <= w.min() and w.max() <= self.limits[1]
        assert result.jac == pytest.approx(g, abs=1e-12)


@pytest.fixture(params=["gram", "columns", "stale", "compiled"])
def alone(request, monkeypatch):
    """Leave each kind of model on its own, with working sets so small that they must grow."""
    monkeypatch.setattr(working_set, "_FEWEST_NEW", 3)
    monkeypatch.setattr(newton, "_on_all_columns", None)
    if request.param != "compiled":
        monkeypatch.setattr(following.Following, "pays", lambda _: False)
    if request.param in ("columns", "stale"):
        monkeypatch.setattr(quadratics, "_TRIFLE", 0)
    if request.param == "columns":
        monkeypatch.setattr(quadratics, "DENSE_CAP", 0)
    if request.param == "stale":
        monkeypatch.setattr(quadratics.Quadratics, "_gram_work", lambda *_: (1e6, False))
        monkeypatch.setattr(quadratics, "_TYPICAL_SWEEPS", 1e6)
    return ["gram", "columns", "stale", "compiled"].index(request.param)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", FORMULAS)
def test_single_solves_and_paths(alone, many_blocks, monkeypatch, kind, seed):
    case = Case(seed + 2 * alone + 6 * list(FORMULAS).index(kind), kind)
    result = minimize(case.loss + 0.02 * case.penalty, bounds=case.bounds)
    case.check(0.02, result)
    monkeypatch.setattr(paths, "minimize", None)
    found = path(case.loss, case.penalty, np.geomspace(0.1, 0.01, 12), bounds=case.bounds)
    case.check(0.01, found[-1])
    assert found[-1].keys() == result.keys()


def test_bounds_that_do_not_matter_keep_the_proof():
    objective = Case(1, Logistic).loss + L1(0.05)
    boxed = minimize(objective, bounds=[(-100, 100)])
    assert boxed.certified and boxed.fun == pytest.approx(minimize(objective).fun, rel=1e-6)


def test_rare_columns_keep_a_tall_fit_from_crawling():
    """Their rows all have one label, so they lose their curvature while the others keep theirs."""
    rng = np.random.default_rng(0)
    common, rare = rng.normal(size=(20_000, 30)), rng.random((20_000, 10)) < 0.002
    y = (common[:, 0] / 3 + rng.logistic(size=20_000) > 0) | rare.any(axis=1)
    result = minimize(Logistic(np.hstack([common, rare]), y) + L1(1e-6))
    assert result.certified and result.nfev <= 14


@pytest.mark.parametrize("kind", FORMULAS)
def test_a_small_path_needs_only_compiled_steps(kind, monkeypatch):
    case, general, weights = Case(0, kind), [], np.geomspace(0.1, 0.01, 30)
    minimize = quadratics.Quadratics.minimize
    monkeypatch.setattr(
        quadratics.Quadratics, "minimize", lambda *args: general.append(1) or minimize(*args)
    )
    found = path(case.loss, case.penalty, weights, bounds=case.bounds)
    assert len(general) <= 10 and all(result.certified for result in found)
    case.check(weights[15], found[15])


def test_compiled_steps_leave_a_long_way_to_the_line_search():
    case = Case(1, Poisson)
    case.y = 1000 * case.y
    case.loss = Poisson(case.X, case.y, sample_weight=case.weights, fit_intercept=case.intercept)
    found = path(case.loss, case.penalty, [1e5, 1.0], bounds=case.bounds)
    alone = minimize(case.loss + case.penalty, bounds=case.bounds, method="ipm")
    assert found[1].certified and found[1].fun == pytest.approx(alone.fun, rel=2e-6)


def test_a_path_takes_few_steps_a_point(monkeypatch):
    monkeypatch.setattr(following.Following, "pays", lambda _: False)
    case = Case(0, Logistic)
    found = path(case.loss, L1(1), np.geomspace(0.2, 0.005, 40))
    assert all(result.certified for result in found)
    assert sum(result.nfev - 1 for result in found) <= 3.5 * len(found)


@pytest.mark.parametrize("options", [{"maxiter": 1}, {"maxfev": 1}, {"maxtime": 0.0}])
def test_budgets_hold_at_each_point_of_a_path(options):
    case = Case(1, Logistic)
    for result in path(case.loss, L1(1), [0.01, 0.001], options=options):
        assert result.status == Status.LIMIT and next(iter(options)) in result.message
        assert result.nit == 1 and not result.certified


def test_a_path_ignores_the_offset_of_a_column_and_keeps_free_ones():
    case, weights = Case(1, Squared), [0.1, 0.03]
    shifted = case.X + 1e8 * (np.arange(40) == 5)
    plain, far = (
        path(Squared(X, case.y, fit_intercept=True), L1(1), weights) for X in (case.X, shifted)
    )
    difference = (far.x - plain.x)[:, :40]
    assert far[1].certified and np.abs(difference[:, 2:]).max() < 1e-6
    assert np.abs(difference[:, :2].sum(axis=1)).max() < 1e-6  # Those two columns are equal.
    lam = np.append(np.arange(40) > 4, 0)
    free = path(Squared(case.X, case.y, fit_intercept=True), L1(lam), weights)
    for result in free:
        assert result.certified and np.abs(result.jac[:5]).max() < 1e-5


def test_a_dense_model_follows_its_support_from_solve_to_solve():
    rng = np.random.default_rng(0)
    A, b = np.column_stack([np.ones(60), rng.normal(size=(60, 79)) + 1]), rng.normal(size=60)
    model, x = DenseModel(True), np.zeros(80)
    model.extend(0, (A.T @ A)[:50, :50].copy())
    model.extend(50, (A.T @ A)[50:].copy())
    for lam in np.geomspace(20, 0.01, 60):
        l1 = lam * (np.arange(80) > 0)
        table = working_set.penalty_table(l1, 0 * l1, None)
        x, _ = model.minimize(
            np.arange(80, dtype=np.intp),
            x,
            A.T @ (A @ x - b),
            table,
            np.ones(80),
            1e-9,
            lambda: None,
        )
        g = A.T @ (A @ x - b)
        assert (np.abs(g) <= l1 + 1e-8).all() and np.abs(g + l1 * np.sign(x))[x != 0].max() < 1e-8


def test_the_series_for_the_logistic_loss_are_exact_to_rounding():
    one = np.ones(1)
    for z in np.append(np.linspace(-40, 40, 801) + 0.03, [0, 1e-9, -800, 700]):
        exact = [np.logaddexp(0, -z), -expit(-z), expit(z) * expit(-z)]
        found = np.hstack(logistic_derivatives(z * one, one, one))
        assert found == pytest.approx(exact, rel=2e-15, abs=0)
    for p in [1e-90, 1e-17, 1e-5, 1 - 1e-9, *np.linspace(0.01, 0.99, 99)]:
        exact = -p * np.log(p) - (1 - p) * np.log1p(-p)
        assert binary_entropy(p * one, one) == pytest.approx(exact, rel=2e-15, abs=0)
    assert logistic_derivatives(np.inf * one, one, one)[0] == 0
    assert np.isnan(logistic_derivatives(np.nan * one, one, one)[0])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(40, 1600), (1600, 40), (7, 1), (1, 7)])
def test_two_gradients_at_once_cross_their_tiles(shape, order):
    rng = np.random.default_rng(0)
    X, (a, b) = np.asarray(rng.normal(size=shape), order=order), rng.normal(size=(2, shape[0], 1))
    matrix, middle = as_matrix("X", X, intercept=True), shape[0] // 3
    blocks = [matrix.slice(0, middle), matrix.slice(middle, shape[0])]
    found = Restricted(blocks, np.arange(shape[1] + 1)).gradients(a, b)
    assert np.allclose(found, np.hstack([a, b]).T @ np.column_stack([X, np.ones(shape[0])]))
