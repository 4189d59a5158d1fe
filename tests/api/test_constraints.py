"""Constraints through the front door: their forms, their verdicts and their refusals."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

from nonsmooth import Status, minimize, scipy_method
from nonsmooth.objectives import (
    L1,
    L2,
    AbsAffine,
    Function,
    Linear,
    LInf,
    Squared,
    SumLargest,
    compose,
)

inf = np.inf
each_method = pytest.mark.parametrize("method", ["auto", "subbfgs", "sublbfgs"])


def opaque(term, **keywords):
    """Return the term as a function that shows only values and subgradients."""
    return Function(lambda x: (term.at(x).value, term.at(x).subgradient()), True, **keywords)


each_form = pytest.mark.parametrize(
    "form",
    [lambda term: term, opaque, lambda term: opaque(term, convex=True)],
    ids=["term", "callable", "convex"],
)


def distance(centre, weights=1.0):
    return compose(L1(weights), np.eye(len(centre)), -np.array(centre, dtype=float))


def sphere(lower, upper, factor=1.0, jac=True):
    slope = (lambda x: factor * 2 * x) if jac else "2-point"
    return NonlinearConstraint(lambda x: factor * (x @ x), factor * lower, factor * upper, slope)


def check(result, value, x=None, atol=1e-5):
    assert result.success, result.message
    assert result.fun == pytest.approx(value, rel=2e-6, abs=1e-12)
    assert result.lower_bound <= value + 1e-7 * abs(value)
    if x is not None:
        assert_allclose(result.x, x, atol=atol)


@each_form
def test_repeated_equalities(form):
    rows = [[1, 1, 1], [1, 1, 1], [2, 2, 2], [0, 0, 0]]
    limits = LinearConstraint(rows, [1, 1, 2, 0], [1, 1, 2, 0])
    result = minimize(form(distance([3, 1, -1], [1, 2, 3])), np.zeros(3), constraints=limits)
    check(result, 2, [1, 1, -1])
    assert result.multipliers[0] @ [1, 1, 2, 0] == pytest.approx(1, abs=1e-4)


@each_form
def test_no_feasible_point_is_proven(form):
    def solve(gap):
        limits = [LinearConstraint([1, 1], 1, 1), LinearConstraint([1, -1], gap, inf)]
        return minimize(form(distance([0, 2])), [0, 0], bounds=[(0, None)], constraints=limits)

    result = solve(1.001)
    assert result.status == Status.INFEASIBLE and not result.success and result.maxcv > 1e-4
    assert "by proof" in result.message and "constraints[0] and constraints[1]" in result.message
    check(solve(1), 3, [1, 0])


@each_form
@pytest.mark.parametrize("jac", [True, False])
def test_a_constraint_that_is_flat_at_the_start(form, jac):
    result = minimize(form(L1([1, 2])), [0, 0], constraints=sphere(1, 1, jac=jac))
    assert result.success and result.maxcv < 1e-8
    assert result.fun == pytest.approx(1) or result.fun == pytest.approx(2)


@each_method
@pytest.mark.parametrize("factor", [1e-10, 1, 1e10])
def test_a_scaled_constraint(method, factor):
    limit = {"type": "ineq", "fun": lambda x: factor * (2 - x @ x)}
    objective = opaque(compose(LInf(1), np.eye(2), -3))
    result = minimize(objective, [0, 0], method=method, constraints=limit)
    check(result, 2, [1, 1])
    assert result.multipliers[0] * factor == pytest.approx(-0.25, rel=1e-3)


@each_form
@pytest.mark.parametrize("stated", ["level", "convex function", "nonlinear", "differences"])
def test_kinks_in_a_constraint(form, stated):
    held = np.array([0.5, 0.3, 0.2])
    limit = {
        "level": distance(held) <= 0.4,
        "convex function": opaque(distance(held), convex=True) <= 0.4,
        "nonlinear": NonlinearConstraint(distance(held), -inf, 0.4),
        "differences": NonlinearConstraint(lambda w: np.abs(w - held).sum(), -inf, 0.4),
    }[stated]
    objective, budget = form(Linear([-0.01, -0.02, -0.05])), LinearConstraint([1, 1, 1], 1, 1)
    result = minimize(objective, held, bounds=[(0, None)], constraints=[budget, limit])
    check(result, -0.029, [0.3, 0.3, 0.4])
    assert result.certified == (objective.convex and stated in ("level", "convex function"))
    assert_allclose(np.concatenate(result.multipliers), [0.03, 0.02], atol=1e-5)


@each_form
def test_tail_risk_with_weight_limits(form):
    losses = [[6, -1, 0], [-2, 4, 1], [1, 2, 0], [-3, -4, 0]]
    objective, budget = form(0.5 * compose(SumLargest(2), losses)), LinearConstraint([1] * 3, 1, 1)
    result = minimize(objective, np.zeros(3), bounds=[(0.1, 0.5)], constraints=budget)
    check(result, 35 / 32, [3 / 16, 5 / 16, 1 / 2])
    assert result.x.max() <= 0.5 and result.certified == objective.convex


@each_method
@pytest.mark.parametrize("jac", [True, False])
def test_a_kink_in_both_objective_and_constraint(method, jac):
    def fun(x):
        sign = np.sign(x[0] ** 2 - x[1])
        value = 8 * abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2
        return (value, [16 * sign * x[0] - 2 * (1 - x[0]), -8 * sign]) if jac else value

    limit = NonlinearConstraint(lambda x: max(2**0.5 * x[0], 2 * x[1]), -inf, 1)
    result = minimize(fun, [-1.2, 1], method=method, jac=jac, constraints=limit)
    check(result, (1 - 0.5**0.5) ** 2, [0.5**0.5, 0.5])


def test_signs_with_a_free_intercept():
    X = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    objective = Squared(X, X @ [2, -1] - 5, fit_intercept=True) + L1(0.5)
    result = minimize(objective, bounds=[(0, None), (0, None), (None, None)])
    check(result, 1.375, [1.5, 0, -5], atol=2e-3)
    assert result.certified


@each_method
def test_steps_keep_to_linear_constraints_and_bounds(method):
    seen = []

    def fun(x):
        seen.append(x)
        return np.abs(x - [3, -1, 0.2]).sum() + x @ x, np.sign(x - [3, -1, 0.2]) + 2 * x

    limits = {
        "bounds": [(0, 0.6)],
        "constraints": LinearConstraint(sp.csr_array([[1.0] * 3]), 1, 1),
    }
    result = minimize(fun, [0.2, 0.3, 0.5], method=method, jac=True, **limits)
    check(result, 4.04, [0.6, 0.2, 0.2], atol=2e-3)
    assert np.min(seen) >= 0 and np.max(seen) == 0.6 and result.nfev == len(seen)
    assert_allclose(np.sum(seen, axis=1), 1, atol=1e-12)


def test_a_start_outside_the_linear_constraints_need_not_have_a_value():
    def entropy(p):
        return (p @ np.log(p), np.log(p) + 1) if p.sum() < 2 else (np.nan, p)

    budget = LinearConstraint([1, 1, 1], 1, 1)
    result = minimize(entropy, [1, 1.2, 1.1], jac=True, bounds=[(1e-9, None)], constraints=budget)
    check(result, -np.log(3), [1 / 3] * 3, atol=1e-3)


def test_scipys_dicts_through_scipy_with_multipliers_as_trust_constr_signs_them():
    limits = [
        {"type": "eq", "fun": lambda x, r: x @ x - r, "jac": lambda x, r: 2 * x, "args": (2,)},
        {"type": "ineq", "fun": lambda x: [x[0] + 0.5, 5 - x[1]]},
    ]
    result = scipy.optimize.minimize(np.sum, [1, -1], method=scipy_method(), constraints=limits)
    y = -(1.75**0.5)
    check(result, y - 0.5, [-0.5, y])
    assert_allclose(result.multipliers[0], [-0.5 / y], rtol=1e-4)
    assert_allclose(result.multipliers[1], [-1 - 0.5 / y, 0], rtol=1e-4)


def test_a_polyhedral_term_beside_a_function_ends_on_exact_zeros():
    target = np.array([3.0, 0.2, -4, 0.1])
    objective = Function(lambda x: (x - target) @ (x - target) / 2, lambda x: x - target) + L1(0.5)
    result = minimize(objective, np.ones(4), constraints=sphere(0, 1))
    direction = np.array([2.5, 0, -3.5, 0])
    assert result.success
    assert_allclose(result.x, direction / np.linalg.norm(direction), atol=1e-4)
    assert_array_equal(result.x[[1, 3]], 0)


@pytest.mark.parametrize("factor", [1e-10, 1, 1e10])
def test_a_stationary_violation_is_no_proof(factor):
    limits = [sphere(0, 1, factor), NonlinearConstraint(lambda x: x[0] + x[1] ** 3, 3, inf)]
    result = minimize(L1(1), [0.3, 0.2], constraints=limits)
    assert result.status == Status.INFEASIBLE and not result.success
    assert "stationary" in result.message and "no proof" in result.message


def test_convex_functions_in_conflict_are_proven_to_be():
    limits = [opaque(L2(2), convex=True) <= 1, LinearConstraint([1, 1], 3, inf)]
    result = minimize(opaque(L1(1)), [0, 0], constraints=limits)
    assert result.status == Status.INFEASIBLE and "by proof" in result.message


def test_a_function_that_is_not_convex_as_declared_loses_its_bound():
    wavy = Function(lambda x: np.cos(3 * x).sum(), lambda x: -3 * np.sin(3 * x), convex=True)
    limits = {"bounds": [(-4, 4)], "constraints": LinearConstraint([1, -1], 0.1, 0.1)}
    result = minimize(wavy + Linear([0.3, 0.3]), [0.2, 0.1], **limits)
    assert result.lower_bound == -inf and "not convex" in result.message


def test_an_unbounded_problem():
    limit = NonlinearConstraint(lambda x: x[0] - x[1], 0, inf, lambda x: [1, -1])
    assert minimize(Linear([1.0, 0]), constraints=limit).status == Status.UNBOUNDED


def test_a_constraint_that_is_nan_at_the_start_is_named():
    limits = [sphere(0, 9), NonlinearConstraint(lambda x: np.nan, 0, 1)]
    result = minimize(L1(1), [1, 1], constraints=limits)
    assert result.status == Status.NONFINITE and "constraints[1] is NaN at x0" in result.message
    assert_array_equal(result.x, [1, 1])


def test_steps_back_away_from_nan():
    limit = NonlinearConstraint(lambda x: np.log(x).sum() if x.min() > 0 else np.nan, 0, inf)
    check(minimize(Linear([1.0, 4]), [9, 9], constraints=limit), 4, [2, 0.5], atol=1e-2)


def test_a_constraint_that_turns_nan_keeps_the_best_point():
    limit = NonlinearConstraint(lambda x: x[1] if x[0] > 1 else np.nan, 0, 1, lambda x: [0, 1])
    result = minimize(Linear([1.0, 0]), [3, 0.5], constraints=limit)
    assert not result.success and "constraints[0] is NaN" in result.message
    assert result.maxcv == 0 and 1 < result.fun < 1.01


def test_a_constraint_that_changes_its_length_keeps_the_best_point():
    limit = NonlinearConstraint(lambda x: x[x > 1], 0, 9, lambda x: np.eye(2))
    result = minimize(L2(1), [8, 7], constraints=limit)
    assert result.status == Status.NONFINITE and "constraints[0] returned" in result.message
    assert result.x.min() > 1 and result.fun == L2(1).at(result.x).value


def test_budgets_and_callbacks_hold():
    objective, limit = opaque(AbsAffine([[1, 2], [3, -1]], [1, 1])), sphere(4, 4)
    short = minimize(objective, [5, 1], constraints=limit, options={"maxfev": 2})
    assert short.status == Status.LIMIT and short.nfev == 2 and "No feasible" in short.message
    seen = []
    result = minimize(objective, [5, 1], constraints=limit, callback=seen.append)
    assert len(seen) == result.nit == result.history.maxcv.size
    assert result.history.maxcv[0] > 1e-3 and result.history.maxcv[-1] == result.maxcv


def test_the_display_shows_the_violation(capsys):
    minimize(L1(1), [5, 1], constraints=sphere(4, 4), options={"disp": True})
    head, first, *_ = capsys.readouterr().out.splitlines()
    assert float(first.split()[head.split().index("violation")]) > 0


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_automatic_derivatives(library):
    pytest.importorskip(library)
    from nonsmooth import autodiff

    adapt = getattr(autodiff, f"from_{library}")
    limit = NonlinearConstraint(adapt(lambda x: x**2), -inf, [4, 9])
    check(minimize(Linear([1.0, -1]), constraints=limit), -5, [-2, 3])


@pytest.mark.parametrize(
    ("given", "error", "text"),
    [
        (LinearConstraint([1, 1], 0, 1, keep_feasible=True), ValueError, "keep_feasible"),
        (NonlinearConstraint(np.sum, 0, 1, keep_feasible=True), ValueError, "keep_feasible"),
        (NonlinearConstraint(np.sum, 1, 0), ValueError, "leaves no room"),
        (NonlinearConstraint(np.sum, np.nan, 0), ValueError, r"constraints\[0\].lb contains NaN"),
        (NonlinearConstraint(np.abs, [0] * 3, 9), ValueError, "have length 2"),
        (NonlinearConstraint(np.diag, 0, 9), ValueError, "must return a vector"),
        (NonlinearConstraint(np.abs, 0, 9, np.sign), ValueError, r"must have shape \(2, 2\)"),
        (NonlinearConstraint(np.abs, 0, 9, "exact"), ValueError, "jac of constraints"),
        (NonlinearConstraint(lambda x: None, 0, 9), TypeError, "got None"),
        ({"type": "le", "fun": np.sum}, ValueError, "'eq', 'ineq'"),
        ({"type": "eq"}, ValueError, "lacks the key 'fun'"),
        ({"type": "eq", "fun": np.sum, "jacobian": np.sign}, ValueError, "'jacobian'"),
        ({"type": "eq", "fun": 3}, TypeError, "must be callable"),
        (np.sum, TypeError, "NonlinearConstraint or dict"),
    ],
)
def test_bad_constraints_are_named(given, error, text):
    with pytest.raises(error, match=text):
        minimize(L1(1), [1, 2], constraints=given)


@pytest.mark.parametrize("method", ["alm", "ipm", "bundle", "subgd"])
def test_other_methods_refuse_nonlinear_constraints(method):
    with pytest.raises(ValueError, match=r"cannot honour.*'auto', 'subbfgs', 'sublbfgs'\.$"):
        minimize(L1(1), [1, 2], method=method, constraints=sphere(0, 1))
