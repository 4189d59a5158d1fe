"""The peers. Each gets the problem's arrays as they are, and its own set-up is timed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._problems import Problem

Fit = tuple[np.ndarray, int]


class Peer(NamedTuple):
    """``fit(problem, tol, limit)`` returns x and its iterations; a limit of None is none.

    Its tolerance falls from ``loosest`` by the factor ``stride`` until the targets are met.
    """

    name: str
    fit: Callable[[Problem, float, int | None], Fit]
    loosest: float
    stride: float = 10.0
    takes_limit: bool = True


def liblinear_hinge(problem: Problem, tol: float, limit: int | None) -> Fit:
    from sklearn.svm import LinearSVC

    model = LinearSVC(
        C=1 / (problem.l2 * len(problem.y)),
        loss="hinge",
        multi_class="crammer_singer" if problem.outputs > 1 else "ovr",
        dual=True,
        fit_intercept=False,
        tol=tol,
        max_iter=limit or 10**9,
        random_state=0,
    ).fit(problem.X, problem.y)
    return model.coef_.T.ravel(), int(model.n_iter_)


def l1_logistic_regression(**parameters: Any) -> Any:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(random_state=0, **parameters)
    by_ratio = model.get_params().get("penalty") != "l2"  # From scikit-learn 1.8 on.
    return model.set_params(**({"l1_ratio": 1} if by_ratio else {"penalty": "l1"}))


def liblinear_logistic(problem: Problem, tol: float, limit: int | None) -> Fit:
    model = l1_logistic_regression(
        C=1 / (problem.l1 * len(problem.y)),
        solver="liblinear",
        fit_intercept=False,
        tol=tol,
        max_iter=limit or 10**9,
    ).fit(problem.X, problem.y)
    return model.coef_.ravel(), int(model.n_iter_[0])


def rehline(problem: Problem, tol: float, limit: int | None) -> Fit:
    from rehline import ReHLine_solver

    C, y = 1 / (problem.l2 * len(problem.y)), problem.y[None]
    result = ReHLine_solver(
        problem.X, -C * y, np.full(y.shape, C), tol=tol, max_iter=limit or 10**9, verbose=0
    )
    return np.array(result.beta), int(result.niter)


def skglm(problem: Problem, tol: float, limit: int | None) -> Fit:
    from skglm import SparseLogisticRegression

    model = SparseLogisticRegression(
        problem.l1, tol=tol, max_iter=limit or 1000, fit_intercept=False
    ).fit(problem.X, problem.y)
    return model.coef_.ravel(), int(model.n_iter_)


def clarabel(problem: Problem, tol: float, limit: int | None) -> Fit:
    import cvxpy as cp

    (n, d), y = problem.X.shape, problem.y
    W = cp.Variable((d, problem.outputs))
    b = cp.Variable((1, problem.outputs))
    Z = problem.X @ W + np.ones((n, 1)) @ b if problem.intercept else problem.X @ W
    constraints = []
    if problem.loss == "binary hinge":
        losses = cp.pos(1 - cp.multiply(y, Z[:, 0]))
    elif problem.loss == "logistic":
        losses = cp.logistic(-cp.multiply(y, Z[:, 0]))
    elif problem.loss == "pinball":
        residuals = y - Z[:, 0]
        losses = cp.pos(residuals) + (problem.quantile - 1) * residuals
    else:  # A row's highest wrong score and lowest true one: no constraint for each pair.
        true = y if y.ndim == 2 else y[:, None] == np.arange(problem.outputs)
        highest, lowest = cp.Variable(n), cp.Variable(n)
        wrong, right = np.nonzero(~true), np.nonzero(true)
        constraints = [Z[wrong] <= highest[wrong[0]], Z[right] >= lowest[right[0]]]
        losses = cp.pos(1 + highest - lowest)
    total = cp.sum(losses) / n
    if problem.l2:
        total += problem.l2 / 2 * cp.sum_squares(W)
    if problem.l1:
        total += problem.l1 * cp.sum(cp.abs(W))
    model = cp.Problem(cp.Minimize(total), constraints)
    # Only x is used, and any x is feasible, so all its tolerances move together.
    model.solve("CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol, max_iter=limit or 500)
    x = np.vstack([W.value, b.value]) if problem.intercept else W.value
    return x.ravel(), int(model.solver_stats.num_iters)


def peers_of(problem: Problem) -> list[Peer]:
    """Return the specialists that can state the problem exactly, or else CVXPY."""
    only_l2, only_l1 = problem.l2 and not problem.l1, problem.l1 and not problem.l2
    if not problem.intercept:  # LIBLINEAR and ReHLine would penalize it.
        if problem.loss == "binary hinge" and only_l2:
            return [Peer("LIBLINEAR", liblinear_hinge, 10.0), Peer("ReHLine", rehline, 0.1)]
        if problem.loss == "multiclass hinge" and only_l2:
            # scikit-learn does not pass max_iter on to the Crammer-Singer solver.
            return [Peer("LIBLINEAR", liblinear_hinge, 10.0, takes_limit=False)]
        if problem.loss == "logistic" and only_l1:
            return [Peer("LIBLINEAR", liblinear_logistic, 0.1), Peer("skglm", skglm, 0.01)]
    return [Peer("Clarabel", clarabel, 0.01, stride=100.0)]
