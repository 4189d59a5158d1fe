"""Small fits with known optima, each changed in its units and brought to us in one of many ways.

The data are multiples of 2**-10 and the shifts are integers, so a shift loses no digit and the
changed problem is exactly the old one.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from nonsmooth import minimize, objectives

_CLASSIFIERS = ["BinaryHinge", "Logistic", "MulticlassHinge", "MultilabelHinge"]
_ABSOLUTE = ["Pinball", "EpsilonInsensitive", "AbsAffine"]
CLASSES, ROBUST = [*_CLASSIFIERS, "SquaredHinge", "Multinomial"], [*_ABSOLUTE, "Huber"]
# The losses behind each way in that is not a shipped term.
_USERS = ["Pinball", "MaxAffine", "Squared", "BinaryHinge", "Logistic"]
BEHIND = {
    "callable": _USERS,
    "callable, no jac": _USERS,
    "oracle": _USERS,
    "estimator": ["Pinball", "BinaryHinge", "Logistic", "MulticlassHinge"],
}
# A way's place in the list seeds its problems.
WAYS = [*_CLASSIFIERS, *_ABSOLUTE, "Squared", "MaxAffine", *BEHIND]
WAYS += ["Huber", "SquaredHinge", "Multinomial", "Poisson"]
_QUANTILE, _EPSILON, _DELTA, _OUTPUTS = 0.7, 0.25, 0.25, 3


@dataclass(frozen=True)
class Fit:
    """``factor * (loss + penalties)`` of ``x - shift``: a flat (d + 1, K) matrix, intercepts last.

    ``back`` maps x to the original's, whose value is this one over ``factor * rows``, less
    ``constant``.
    """

    loss: str
    X: np.ndarray
    y: np.ndarray
    l2: np.ndarray
    l1: np.ndarray
    factor: float = 1.0
    shift: Any = 0.0
    start: Any = 0.0
    limit: float | None = None
    rows: int = 1
    constant: float = 0.0
    back: Callable[[np.ndarray], np.ndarray] = lambda x: x

    @property
    def K(self) -> int:
        return _OUTPUTS if self.loss.startswith("Multi") else 1

    @property
    def A(self) -> np.ndarray:
        return np.column_stack([self.X, np.ones(len(self.X))])

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        l2, l1 = (np.repeat(np.append(lam, 0.0), self.K) for lam in (self.l2, self.l1))
        return l2, l1

    def evaluate(self, x: np.ndarray, p: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """Return the value, and for one output the subgradient that rises most along p."""
        x, A, (l2, l1) = x - self.shift, self.A, self.weights()
        p = np.zeros_like(x) if p is None else p
        value, slopes = self._risk(A @ x.reshape(-1, self.K), A @ p.reshape(-1, self.K))
        g = (A.T @ slopes).ravel() + l2 * x + l1 * np.sign(np.where(x == 0, p, x))
        return self.factor * (value + l2 @ x**2 / 2 + l1 @ np.abs(x)), self.factor * g

    def _risk(self, Z: np.ndarray, dZ: np.ndarray) -> tuple[float, np.ndarray]:
        y, z, n = self.y, Z[:, 0], len(Z)
        if self.K > 1:
            true = y if y.ndim == 2 else y[:, None] == np.arange(self.K)
            if self.loss == "Multinomial":
                return (logsumexp(Z, axis=1) - Z[true]).mean(), np.zeros_like(Z)
            lead = np.where(true, -np.inf, Z).max(axis=1) - np.where(true, Z, np.inf).min(axis=1)
            return np.maximum(0, 1 + lead).mean(), np.zeros_like(Z)
        r = z - y
        side = np.sign(np.where(r == 0, dZ[:, 0], r))
        if self.loss == "MaxAffine":
            top = np.lexsort((side * dZ[:, 0], np.abs(r)))[-1]
            return abs(r[top]), side * (np.arange(n) == top)
        if self.loss == "Logistic":
            return np.logaddexp(0, -y * z).mean(), -y * expit(-y * z) / n
        if self.loss == "Poisson":
            return (np.exp(z) - y * z).mean(), (np.exp(z) - y) / n
        if self.loss in ("Huber", "SquaredHinge"):
            u = np.clip(r, -_DELTA, _DELTA) if self.loss == "Huber" else 2 * r * (y * r < 0)
            return u @ (r - u / (2 if self.loss == "Huber" else 4)) / n, u / n
        if self.loss == "EpsilonInsensitive":
            return np.maximum(np.abs(r) - _EPSILON, 0).mean(), side * (np.abs(r) > _EPSILON) / n
        slopes = {
            "Squared": r / n,
            "BinaryHinge": -y * (y * side < 0) / n,
            "Pinball": ((side > 0) - _QUANTILE) / n,
            "AbsAffine": side,
        }[self.loss]
        return slopes @ r / (2 if self.loss == "Squared" else 1), slopes


def _on_grid(values: np.ndarray) -> np.ndarray:
    return np.round(1024 * values) / 1024


@cache
def original(loss: str, seed: int, penalized: bool, outliers: bool) -> tuple[Fit, float]:
    """Return a fit in tame units, and its value at Clarabel's solution."""
    rng = np.random.default_rng([seed, WAYS.index(loss)])
    n, d = int(rng.integers(12, 40)), int(rng.integers(1, 5))
    X = _on_grid(rng.normal(size=(n, d)))
    scores = X @ rng.normal(size=(d, _OUTPUTS)) + rng.normal(size=(n, _OUTPUTS))
    y = _on_grid(scores[:, 0])
    if loss in CLASSES:
        scores[:6] = np.vstack([np.eye(3) - 0.5, 0.5 - np.eye(3)])  # Every class occurs.
        labels = {"MulticlassHinge": scores.argmax(axis=1), "MultilabelHinge": scores > 0}
        labels["Multinomial"] = labels["MulticlassHinge"]
        y = labels.get(loss, np.where(scores[:, 0] > 0, 1.0, -1.0))
    if loss == "Poisson":
        y = rng.poisson(np.exp(1 + y / 2)).astype(float)
    if outliers:
        X[0], y[0] = 0, rng.choice([-32, 32])
    lams = np.outer(np.eye(2)[rng.integers(2)], np.full(d, penalized * 10 ** rng.uniform(-3, -1)))
    fit = Fit(loss, X, y, *lams)
    return fit, fit.evaluate(_clarabel(fit))[0]


def _clarabel(fit: Fit) -> np.ndarray:
    import cvxpy as cp

    W, y, (l2, l1) = cp.Variable((fit.X.shape[1] + 1, fit.K)), fit.y, fit.weights()
    Z, x = fit.A @ W, cp.vec(W, order="C")
    z = Z[:, 0]
    if fit.loss == "Multinomial":
        risk = cp.mean(cp.log_sum_exp(Z, axis=1) - Z[np.arange(len(y)), y])
    elif fit.K > 1:
        true = y if y.ndim == 2 else y[:, None] == np.arange(fit.K)
        pairs = [(t, k) for t in range(fit.K) for k in range(fit.K) if t != k]
        leads = [cp.multiply(true[:, t] & ~true[:, k], 1 + Z[:, k] - Z[:, t]) for t, k in pairs]
        risk = cp.mean(cp.pos(cp.maximum(*leads)))
    else:
        risk = {
            "BinaryHinge": lambda: cp.mean(cp.pos(1 - cp.multiply(y, z))),
            "Logistic": lambda: cp.mean(cp.logistic(-cp.multiply(y, z))),
            "Pinball": lambda: cp.mean(cp.abs(z - y) / 2 + (0.5 - _QUANTILE) * (z - y)),
            "EpsilonInsensitive": lambda: cp.mean(cp.pos(cp.abs(z - y) - _EPSILON)),
            "AbsAffine": lambda: cp.norm1(z - y),
            "Squared": lambda: cp.sum_squares(z - y) / (2 * len(y)),
            "Huber": lambda: cp.mean(cp.huber(z - y, _DELTA)) / 2,
            "SquaredHinge": lambda: cp.mean(cp.square(cp.pos(1 - cp.multiply(y, z)))),
            "Poisson": lambda: cp.mean(cp.exp(z) - cp.multiply(y, z)),
            "MaxAffine": lambda: cp.norm_inf(z - y),
        }[fit.loss]()
    problem = cp.Problem(cp.Minimize(risk + l2 @ cp.square(x) / 2 + l1 @ cp.abs(x)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return W.value.ravel()


def _columns(fit: Fit, scales: np.ndarray, offsets: np.ndarray) -> Fit:
    """Replace each column by ``scale * column + offset``."""

    def back(x: np.ndarray) -> np.ndarray:
        W = x.reshape(-1, fit.K)
        exact = [
            sum(Fraction(c) * Fraction(w) for c, w in zip([*offsets, 1], column, strict=True))
            for column in W.T
        ]
        return np.append(scales[:, None] * W[:-1], [float(b) for b in exact])

    X = scales * fit.X + offsets
    return replace(fit, X=X, l2=fit.l2 * scales**2, l1=fit.l1 * scales, back=back)


def _shifted(fit: Fit, shift: np.ndarray, *, by_targets: bool) -> Fit:
    moved = {"y": fit.y + fit.A @ shift} if by_targets else {"shift": shift}
    return replace(fit, **moved, back=lambda x: x - shift)


def _duplicated(fit: Fit) -> Fit:
    """Repeat every row and every column."""
    d = fit.X.shape[1]

    def back(x: np.ndarray) -> np.ndarray:
        W = x.reshape(-1, fit.K)
        return np.append(W[:d] + W[d:-1], W[-1])

    X, y = np.tile(fit.X, (2, 2)), np.concatenate([fit.y, fit.y])
    rows = 2 if fit.loss == "AbsAffine" else 1  # It is a sum, not a mean.
    l2, l1 = np.tile(2 * rows * fit.l2, 2), np.tile(rows * fit.l1, 2)
    return replace(fit, X=X, y=y, l2=l2, l1=l1, back=back, rows=rows)


def _with_outlier(fit: Fit, size: float) -> Fit:
    y = fit.y.copy()
    y[0] += np.sign(y[0]) * size
    moved = replace(fit, y=y)
    zero = np.zeros(fit.X.shape[1] + 1)
    return replace(moved, constant=moved.evaluate(zero)[0] - fit.evaluate(zero)[0])


SHIFTS = ["column shift", "variable shift", "target shift", "timestamps"]
CHANGES = ["objective", "columns", *SHIFTS, "start", "outlier", "duplicates", "bounds"]


def losses_for(way: str, change: str, method: str) -> list[str]:
    """Return the losses for which this cell makes sense."""
    losses = BEHIND.get(way, [way])
    if change == "outlier":
        return [loss for loss in losses if loss in ROBUST]
    if change == "target shift" or (change == "variable shift" and BEHIND.get(way) != _USERS):
        return [loss for loss in losses if loss not in [*CLASSES, "Poisson"]]
    refused = change == "bounds" and (method != "auto" or way == "estimator")
    return [] if refused else losses


def changed(fit: Fit, way: str, change: str, rng: np.random.Generator, severity: float) -> Fit:
    """``severity`` is from 0 to 1, where the exponents are the largest."""
    d, dim = fit.X.shape[1], (fit.X.shape[1] + 1) * fit.K

    def sizes(exponent: float, count: int) -> np.ndarray:
        return np.round(10 ** (exponent * severity) * rng.uniform(-1, 1, count))

    if change == "objective":
        return replace(fit, factor=10 ** (12 * severity * rng.choice([-1, 1])))
    if change == "columns":  # An estimator has one weight for all columns.
        exponents = rng.choice([-1, 1], 1) if way == "estimator" else rng.uniform(-1, 1, d)
        scales = 10 ** (8 * severity * exponents / np.abs(exponents).max())
        return _columns(fit, scales * np.ones(d), np.zeros(d))
    if change == "column shift":
        return _columns(fit, np.ones(d), sizes(9, d))
    if change == "timestamps":
        step = 1024.0 * rng.choice([1, 60] if severity > 0.5 else [3600, 86400])
        first = np.arange(d) == 0
        scales = np.where(first | (way == "estimator"), step, 1.0)
        return _columns(fit, scales, 1.6e9 * first)
    if change == "variable shift":
        return _shifted(fit, sizes(9, dim), by_targets=BEHIND.get(way) != _USERS)
    if change == "target shift":
        return _shifted(fit, sizes(9, dim) * np.eye(dim)[-1], by_targets=True)
    if change == "start":
        # Further out an exponential overflows, and a start must have a finite value.
        return replace(fit, start=sizes(1.8 if fit.loss == "Poisson" else 14, dim))
    if change == "outlier":
        return _with_outlier(fit, round(10 ** (12 * severity)))
    if change == "duplicates":
        return _duplicated(fit)
    return replace(fit, limit=10 ** (3 + 27 * severity))


def _term(fit: Fit) -> Any:
    kind, A = getattr(objectives, fit.loss), fit.A
    if fit.loss == "MaxAffine":
        loss = kind(np.vstack([A, -A]), np.concatenate([-fit.y, fit.y]))
    elif fit.loss == "AbsAffine":
        loss = kind(A, -fit.y)
    else:
        keywords = {"Pinball": {"quantile": _QUANTILE}, "EpsilonInsensitive": {"epsilon": _EPSILON}}
        keywords["Huber"] = {"delta": _DELTA}
        loss = kind(fit.X, fit.y, fit_intercept=True, **keywords.get(fit.loss, {}))
    penalties = zip((objectives.L2, objectives.L1), fit.weights(), strict=True)
    return fit.factor * sum((term(lam) for term, lam in penalties if lam.any()), loss)


class _Oracle:
    convex = True

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def at(self, x: np.ndarray) -> Any:
        value, g = self._fit.evaluate(x)
        return SimpleNamespace(
            value=value, subgradient=lambda: g, argsup=lambda p: self._fit.evaluate(x, p)[1]
        )


def _estimate(fit: Fit, method: str, x0: np.ndarray) -> Any:
    """An estimator's objective is scaled through its rows' weights."""
    from nonsmooth import sklearn

    lam, n = fit.l1[0] + fit.l2[0], len(fit.y)
    common = {"l1_ratio": float(fit.l1.any()), "solver": method, "warm_start": True}
    if fit.loss == "Pinball":
        model, unit = sklearn.QuantileRegressor(quantile=_QUANTILE, alpha=lam, **common), 1.0
        model.coef_, model.intercept_ = x0[:-1], x0[-1]
    else:
        logistic = fit.loss == "Logistic"
        kind = sklearn.SparseLogisticRegression if logistic else sklearn.HingeClassifier
        model, unit, W = kind(C=1 / (lam * n * fit.factor), **common), lam, x0.reshape(-1, fit.K)
        model.coef_, model.intercept_ = W[:-1].T, W[-1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(fit.X, fit.y, sample_weight=np.full(n, fit.factor))
    x = np.append(model.coef_.T, model.intercept_)
    # The gap hangs from the estimator's own value, which NumPy's may miss by its rounding.
    bound = _term(fit).at(x).value - fit.factor * unit * model.dual_gap_
    message = str(caught[0].message) if caught else ""
    return SimpleNamespace(x=x, success=not caught, lower_bound=bound, message=message)


def solve(fit: Fit, way: str, method: str) -> Any:
    x0 = np.zeros((fit.X.shape[1] + 1) * fit.K) + fit.start
    if way == "estimator":
        return _estimate(fit, method, x0)
    fun, jac = {
        "callable": lambda: (fit.evaluate, True),
        "callable, no jac": lambda: (lambda x: fit.evaluate(x)[0], None),
        "oracle": lambda: (_Oracle(fit), None),
    }.get(way, lambda: (_term(fit), None))()
    bounds = None if fit.limit is None else [(-fit.limit, fit.limit)]
    return minimize(fun, x0, method=method, jac=jac, bounds=bounds, options={"maxiter": 20_000})


class Verdict(NamedTuple):
    """How a run did, in the original units. ``error`` is relative."""

    loss: str
    error: float
    right: bool
    false_success: bool
    false_bound: bool
    message: str


def trial(way: str, change: str, method: str, seed: int, severity: float) -> Verdict:
    """A success is false if its error is above twice ``tol``, plus 1e-13 of an outlier's loss."""
    rng = np.random.default_rng([seed, WAYS.index(way), CHANGES.index(change)])
    loss = str(rng.choice(losses_for(way, change, method)))
    # A penalty pins the origin, so only a user's function can move with it.
    pinned = change == "variable shift" and BEHIND.get(way) != _USERS
    fit, optimum = original(
        loss, seed, loss in CLASSES or (seed % 3 > 0 and not pinned), change == "outlier"
    )
    other = changed(fit, way, change, rng, severity)
    result = solve(other, way, method)
    rounding = 1e-13 * other.constant
    error = (fit.evaluate(other.back(result.x))[0] - optimum) / abs(optimum)
    close = error <= 2e-6 + rounding / abs(optimum)
    bound = result.lower_bound / other.factor / other.rows - other.constant
    return Verdict(
        loss,
        error,
        bool(result.success and close),
        bool(result.success and not close),
        bool(bound > optimum + 1e-12 * abs(optimum) + rounding),
        result.message,
    )
