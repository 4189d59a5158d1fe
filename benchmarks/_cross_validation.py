"""The estimators that cross-validate, beside scikit-learn's at equal accuracy."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import StratifiedKFold

from nonsmooth import path
from nonsmooth.objectives import L1, Logistic, Squared
from nonsmooth.sklearn import LassoCV, SparseLogisticRegressionCV

from ._problems import load
from ._report import Row
from ._rivals import l1_logistic_regression
from ._timing import capped

_TARGETS = (1e-3, 1e-6)
_TOLERANCES = 10.0 ** -np.arange(1, 13)
_FOLDS, _NO_LIMIT = 5, 10**6
# A whole search may take so many times the cap of one fit.
_CAPS = 3


def lasso_cv(name: str, args: Namespace) -> list[Row]:
    """`LassoCV` on the labels as targets: the same five folds, and the same 100 strengths over two
    decades. The accuracy is the worst relative error of the objective along the first fold's path.
    Ours is given it as `tol`, and proves it at every point of every fold. scikit-learn gets the
    loosest `tol`, a power of ten, that reaches it there. Where that takes longer than the cap to
    find out, its time is that at the last `tol` tried, and a lower limit. Both have their default
    `n_jobs`, with which only ours uses all cores on large data; *on one thread* takes that away."""
    return [
        {"intercept": "fitted" if intercept else "none", **row}
        for intercept in (True, False)
        for row in _lasso(name, intercept, args.cap)
    ]


def _lasso(name: str, intercept: bool, cap: float) -> list[Row]:
    X, y, folds, (rows, targets) = _data(name)
    first = np.abs(X.T @ (y - intercept * y.mean())).max() / y.size
    alphas, common = first * np.geomspace(1, 1e-2, 100), {"fit_intercept": intercept}
    loss = Squared(rows, targets, **common)

    def their_values(tol: float) -> list[float]:
        model = linear_model.Lasso(tol=tol, max_iter=_NO_LIMIT, warm_start=True, **common)
        values = []
        columns = rows.tocsc() if hasattr(rows, "tocsc") else np.asfortranarray(rows)
        for alpha in alphas:
            residuals = targets - model.set_params(alpha=alpha).fit(columns, targets).predict(rows)
            values.append(np.mean(residuals**2) / 2 + alpha * np.abs(model.coef_).sum())
        return values

    ours = LassoCV(alphas=alphas, cv=folds, **common)
    theirs = linear_model.LassoCV(alphas=alphas, cv=folds, max_iter=_NO_LIMIT, **common)
    return _compare(X, y, ours, theirs, "alpha_", partial(_optima, loss, alphas), their_values, cap)


def logistic_cv(name: str, args: Namespace) -> list[Row]:
    """`SparseLogisticRegressionCV` against `LogisticRegressionCV` with LIBLINEAR, which would
    penalize an intercept, so there is none. Both choose by log loss among ten values of C, on the
    same five folds: over three decades from the least C that uses a feature, and their default,
    from 1e-4 to 1e4, at whose end the classes are all but separated. Accuracy is matched as for the
    lasso. There is no figure where one fold's reference values take longer than a search may."""
    problem = load(name)
    least = 2 / np.abs(problem.X.T @ problem.y).max()
    grids = {"three decades": least * np.logspace(0, 3, 10), "default": np.logspace(-4, 4, 10)}
    return [
        {"grid": grid, **row} for grid, Cs in grids.items() for row in _logistic(name, Cs, args.cap)
    ]


def _logistic(name: str, Cs: np.ndarray, cap: float) -> list[Row]:
    X, y, folds, (rows, signs) = _data(name)
    common = {"solver": "liblinear", "fit_intercept": False, "max_iter": _NO_LIMIT}

    def their_values(tol: float) -> list[float]:
        values = []
        for C in Cs:
            w = l1_logistic_regression(C=C, tol=tol, **common).fit(rows, signs).coef_[0]
            total = np.logaddexp(0, -signs * (rows @ w)).sum() + np.abs(w).sum() / C
            values.append(total / signs.size)
        return values

    ours = SparseLogisticRegressionCV(Cs, cv=folds, fit_intercept=False)
    theirs = linear_model.LogisticRegressionCV(
        Cs=Cs, cv=folds, scoring="neg_log_loss", random_state=0, **common
    )
    known = theirs.get_params()
    theirs.set_params(**({"penalty": "l1"} if known.get("penalty") == "l2" else {"l1_ratios": [1]}))
    if known.get("use_legacy_attributes") == "warn":
        theirs.set_params(use_legacy_attributes=False)
    optima = partial(_optima, Logistic(rows, signs), 1 / (Cs * signs.size))
    return _compare(X, y, ours, theirs, "C_", optima, their_values, cap)


def _data(name: str) -> tuple[Any, np.ndarray, list[Any], tuple[Any, np.ndarray]]:
    """Return X, y, the folds, and the first one's training rows."""
    problem = load(name)
    X, y = problem.X, problem.y
    folds = list(StratifiedKFold(_FOLDS, shuffle=True, random_state=0).split(X, y))
    return X, y, folds, (X[folds[0][0]], y[folds[0][0]])


def _optima(loss: Any, weights: np.ndarray) -> np.ndarray:
    """Return values that were attained. Any error in them can only flatter the peer."""
    return np.array([result.fun for result in path(loss, L1(1), weights, tol=1e-8)])


def _compare(
    X: Any,
    y: np.ndarray,
    ours: Any,
    theirs: Any,
    choice: str,
    reference: Callable[[], np.ndarray],
    their_values: Callable[[float], list[float]],
    cap: float,
) -> list[Row]:
    rows, limit = [], _CAPS * cap
    if (solved := capped(reference, limit)) is None:
        return [{"times faster": None}]
    optima = solved[1]

    def search(model: Any, tol: float) -> float:
        return float(np.ravel(getattr(model.set_params(tol=tol).fit(X, y), choice))[0])

    @cache
    def their_error(tol: float) -> float | None:
        found = capped(partial(their_values, tol), cap)
        return found and float(np.max(found[1] / optima - 1))

    @cache
    def their_search(tol: float) -> tuple[float, float] | None:
        return capped(partial(search, theirs, tol), limit)

    for target in _TARGETS:
        enough = (t for t in _TOLERANCES if their_error(t) is None or their_error(t) <= target)
        tol = float(next(enough, _TOLERANCES[-1]))
        error, peer = their_error(tol), their_search(tol)
        mine = capped(partial(search, ours, target), limit)
        single = capped(partial(search, clone(ours).set_params(threads=1), target), limit)
        seconds = peer[0] if peer else limit
        more = "" if peer and error is not None and error <= target else ">"
        rows.append(
            {
                "accuracy": target,
                "our seconds": mine[0] if mine else f">{limit:g}",
                "their seconds": f"{more}{seconds:.3g}",
                "their tol": tol,
                "their error": error,
                "times faster": mine and f"{more}{seconds / mine[0]:.3g}",
                "on one thread": single and f"{more}{seconds / single[0]:.3g}",
                "same choice": bool(np.isclose(mine[1], peer[1])) if mine and peer else None,
            }
        )
    return rows
