"""Plain functions in `minimize` and as terms, with and without subgradients."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from nonsmooth import Status, minimize
from nonsmooth.objectives import L1, L2, Function
from nonsmooth.testing import classic_problems

METHODS = ["auto", "subbfgs", "sublbfgs", "bundle"]
TARGET = np.array([1.0, -2.0, 3.0])


def distance(x, target=TARGET):
    return 1 + np.abs(x - target).sum(), np.sign(x - target)


def overwrites(x, buffer=np.empty(3)):  # noqa: B008
    value, buffer[:] = distance(x)
    x[:] = np.nan
    return value, buffer


FORMS = {
    "pair": {"fun": distance, "jac": True},
    "lists": {"fun": lambda x: [float(distance(x)[0]), distance(x)[1].tolist()], "jac": True},
    "float32": {"fun": lambda x: tuple(map(np.float32, distance(x))), "jac": True},
    "overwrites": {"fun": overwrites, "jac": True},
    "args": {"fun": lambda x, t: distance(x, t)[0], "jac": lambda x, t: distance(x, t)[1]},
    "differences": {"fun": lambda x: distance(x)[0]},
    "named differences": {"fun": lambda x: distance(x)[0], "jac": "2-point"},
}
FORMS["args"]["args"] = TARGET


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_callable(form, method):
    result = minimize(x0=[0, 0, 0], method=method, **FORMS[form])
    assert result.success and not result.certified, result.message
    assert result.x == pytest.approx(TARGET, abs=2e-6)
    assert "no proof" in result.message


@pytest.mark.parametrize("method", METHODS)
def test_a_smooth_optimum_is_a_success(method):
    result = minimize(rosen, [-1.2, 1], jac=rosen_der, method=method)
    assert result.success and result.fun <= 1e-9


def test_a_ufunc_is_a_callable():
    assert minimize(np.cosh, 1.0, jac=np.sinh).fun == pytest.approx(1)


def test_differences_on_a_kink_give_a_subgradient():
    # Forward differences give (1, 1, 1) here, and central ones (0.5, 0.5, 0.5).
    g = Function(np.max).at(np.ones(3)).subgradient()
    assert g.min() >= -1e-4 and g.sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("name", ["Mifflin1", "DEM", "Shor"])
def test_differences_solve_from_a_kink_and_are_counted(name):
    problem, calls = classic_problems("small")[name], []
    result = minimize(lambda x: calls.append(x) or problem.fun(x)[0], problem.x0)
    assert result.success and result.fun == pytest.approx(problem.optimum, rel=1e-6)
    assert result.nfev == len(calls)


@pytest.mark.parametrize("maxfev", [1, 2, 7, 20])
def test_differences_keep_the_budget(maxfev):
    calls = []
    objective = Function(lambda x: calls.append(x) or distance(x)[0], dim=3) + L2(0.1)
    result = minimize(objective, options={"maxfev": maxfev})
    assert result.status == Status.LIMIT and len(calls) <= maxfev


@pytest.mark.parametrize("method", ["auto", "bmrm"])
def test_differences_prove_no_bound(method):
    objective = Function(lambda x: distance(x)[0], dim=3, convex=True) + L2(0.1)
    result = minimize(objective, method=method)
    assert result.success and result.lower_bound == -np.inf
    assert result.fun == pytest.approx(1.7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kinked", [False, True])
def test_an_l1_term_gives_exact_zeros(method, kinked):
    centre = np.array([3, -0.5, -2, 0.2])

    def fun(x):
        r = x - centre
        return r @ r / 2 + kinked * abs(x[0] + x[2] - 1), r + kinked * np.sign(
            x[0] + x[2] - 1
        ) * np.array([1, 0, 1, 0])

    result = minimize(Function(fun, True) + L1(1.0), [-1, 1, 0, 4], method=method)
    assert result.success and result.x == pytest.approx([2, 0, -1, 0], abs=4e-3)
    assert result.x[1] == result.x[3] == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("error", [KeyError("mine"), StopIteration("mine"), RuntimeError("mine")])
def test_the_users_exception_passes_unchanged(method, error):
    def fun(x):
        if x.any():
            raise error
        return distance(x)

    with pytest.raises(type(error)) as caught:
        minimize(fun, np.zeros(3), jac=True, method=method)
    assert caught.value is error


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("slope", [1e-5, 1e-7, 1e-9])
def test_a_long_flat_valley_is_not_taken_for_the_optimum(method, slope):
    across, along = np.array([0.6, 0.8]), np.array([-0.8, 0.6])

    def fun(x):
        u, v = across @ x, along @ x - 1e-3 / slope
        return 1 + abs(u) + slope * abs(v), np.sign(u) * across + slope * np.sign(v) * along

    result = minimize(fun, [1, 1], jac=True, method=method)
    assert result.success and result.fun == pytest.approx(1, abs=1e-6)


def test_the_hand_over_shares_one_budget_and_history():
    problem = classic_problems("small")["Maxquad"]
    result = minimize(problem.fun, problem.x0, jac=True)
    assert [phase.method for phase in result.phases] == ["subbfgs", "bundle"]
    assert sum(phase.nit for phase in result.phases) == result.nit == result.history.fun.size
    assert (np.diff(result.history.fun) <= 0).all()
    alone = minimize(problem.fun, problem.x0, jac=True, options={"finish": False})
    assert [phase.method for phase in alone.phases] == ["subbfgs"]
    assert alone.success and alone.fun == pytest.approx(problem.optimum, rel=1e-6)


def test_auto_takes_limited_memory_for_many_variables():
    result = minimize(lambda x: (x @ x, 2 * x), np.ones(5000), jac=True)
    assert result.success and result.phases[0].method == "sublbfgs"


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ({"fun": distance}, ValueError, "jac=True"),
        ({"fun": np.sum, "jac": True}, TypeError, "value, subgradient"),
        ({"fun": np.sum, "jac": lambda x: [1, 2]}, ValueError, "length 3"),
        ({"fun": np.sum, "jac": 5}, TypeError, "jac must be"),
        ({"fun": np.sum, "jac": "exact"}, ValueError, "2-point"),
        ({"fun": np.abs}, ValueError, "scalar"),
        ({"fun": 3}, TypeError, "callable"),
    ],
)
def test_refusals(arguments, error, text):
    with pytest.raises(error, match=text):
        minimize(x0=np.ones(3), **arguments)
