"""Twenty-one applied problems on real data. Each is written in our terms and in CVXPY's."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint
from sklearn.preprocessing import PolynomialFeatures, scale

from nonsmooth import objectives as terms

from ._problems import _folder, _parsed


@dataclass(frozen=True)
class Entry:
    """Our side is built by calls, so that building it is timed. CVXPY's side is the judge."""

    x: cp.Variable
    cost: cp.Expression
    objective: Callable[[], Any]
    conditions: Sequence[cp.Constraint] = field(default_factory=list)
    constraints: Callable[[], Any] = tuple
    bounds: Bounds | None = None

    def assess(self, point: np.ndarray, optimum: float) -> tuple[float, float]:
        """Return the relative error, and the violation as a share of the largest entry or 1."""
        self.x.value = np.asarray(point, float)
        violations = [0.0, *(np.max(condition.violation()) for condition in self.conditions)]
        error = (self.cost.value - optimum) / abs(optimum)
        return float(error), float(max(violations) / np.abs(point).max(initial=1.0))


def optima() -> dict[str, float]:
    return json.loads((_folder() / "gallery.json").read_text())


def recording(name: str) -> np.ndarray:
    with np.load(_folder() / "signals.npz") as stored:
        return stored[name].astype(float)


def _sparse_set(name: str) -> tuple[Any, np.ndarray]:
    return _parsed(_folder() / f"{name}.svm.xz")


def _dense_set(name: str) -> tuple[np.ndarray, np.ndarray]:
    X, y = _sparse_set(name)
    return X.toarray(), y


def _grainy(pixels: np.ndarray) -> np.ndarray:
    """Return 8-bit pixels as a vector on [0, 1], plus noise."""
    return pixels.ravel() / 255 + 0.1 * np.random.default_rng(0).normal(size=pixels.size)


def _steps(n: int) -> Any:
    return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


def _distance(y: np.ndarray) -> Any:
    return y.size * terms.Squared(sp.eye_array(y.size), y)


def _quantile_loss(residuals: cp.Expression, level: float) -> cp.Expression:
    return (0.5 * cp.norm1(residuals) + (level - 0.5) * cp.sum(residuals)) / residuals.size


def _hinge_loss(X: Any, y: np.ndarray, x: cp.Variable) -> cp.Expression:
    return cp.sum(cp.pos(1 - cp.multiply(y, X @ x))) / y.size


def _smoothing(y: np.ndarray, D: Any, weight: float) -> Entry:
    x = cp.Variable(y.size)
    return Entry(
        x,
        0.5 * cp.sum_squares(x - y) + weight * cp.norm1(D @ x),
        lambda: _distance(y) + weight * terms.AbsAffine(D, np.zeros(D.shape[0])),
    )


def step_signal() -> Entry:
    """A hundred rows of a photograph, end to end, made piecewise constant."""
    y = _grainy(recording("camera")[200:300])
    return _smoothing(y, _steps(y.size), 0.5)


def trend_filter() -> Entry:
    """A piecewise linear trend in the Mauna Loa record."""
    y = recording("co2")
    return _smoothing(y, _steps(y.size - 1) @ _steps(y.size), 2000)


def image_denoising() -> Entry:
    """Isotropic total variation on a square patch, with pixels kept in range."""
    side = 128
    y, x = _grainy(recording("camera")[100 : 100 + side, 180 : 180 + side]), cp.Variable(side**2)
    padded, same = sp.vstack([_steps(side), sp.csr_array((1, side))]), sp.eye_array(side)
    gradient = cp.vstack([sp.kron(*pair, "csr") @ x for pair in [(padded, same), (same, padded)]])
    return Entry(
        x,
        0.5 * cp.sum_squares(x - y) + 0.1 * cp.sum(cp.norm(gradient, axis=0)),
        lambda: _distance(y) + terms.TotalVariation(0.1, (side, side), isotropic=True),
        [x >= 0, x <= 1],
        bounds=Bounds(0, 1),
    )


def isotonic_median() -> Entry:
    """The median house price as a rising function of income."""
    X, prices = _dense_set("cadata")
    y = prices[X[:, 0].argsort(kind="stable")[::2]]
    x, D = cp.Variable(y.size), _steps(y.size)
    return Entry(
        x,
        _quantile_loss(y - x, 0.5),
        lambda: terms.Pinball(sp.eye_array(y.size), y),
        [D @ x >= 0],
        lambda: LinearConstraint(D, 0, np.inf),
    )


def minimax_fit() -> Entry:
    """The quadratic polynomial with the least worst residual."""
    X, y = _dense_set("abalone")
    design = PolynomialFeatures(degree=2).fit_transform(scale(X))
    x = cp.Variable(design.shape[1])
    return Entry(
        x,
        cp.norm_inf(design @ x - y),
        lambda: terms.MaxAffine(np.vstack([design, -design]), np.concatenate([-y, y])),
    )


def filter_design() -> Entry:
    """A low-pass filter with 1% of ripple and the quietest stop band."""
    x, taps = cp.Variable(48), np.arange(48)
    low = np.cos(np.pi * np.linspace(0, 0.2, 400)[:, None] * taps)
    high = np.cos(np.pi * np.linspace(0.24, 1, 1500)[:, None] * taps)
    return Entry(
        x,
        cp.norm_inf(high @ x),
        lambda: terms.compose(terms.LInf(1), high),
        [low @ x >= 0.99, low @ x <= 1.01],
        lambda: LinearConstraint(low, 0.99, 1.01),
    )


def tail_risk_portfolio() -> Entry:
    """The least mean loss over the worst 5% of days, at a given return."""
    returns = recording("returns")
    days, stocks = returns.shape
    x, worst, expected = cp.Variable(stocks), days // 20, returns.mean(axis=0)
    rows = LinearConstraint(np.vstack([np.ones(stocks), expected]), [1, 8e-4], [1, np.inf])
    return Entry(
        x,
        cp.sum_largest(-returns @ x, worst) / worst,
        lambda: (1 / worst) * terms.compose(terms.SumLargest(worst), -returns),
        [x >= 0, x <= 0.2, cp.sum(x) == 1, (1000 * expected) @ x >= 0.8],
        lambda: rows,
        Bounds(0, 0.2),
    )


def rebalancing() -> Entry:
    """Mean and variance in percent, with a fee on trades away from equal shares."""
    returns = 100 * recording("returns")
    n = returns.shape[1]
    x, now = cp.Variable(n), np.full(n, 1 / n)
    risk, expected = np.cov(returns, rowvar=False), returns.mean(axis=0)
    return Entry(
        x,
        0.5 * cp.quad_form(x, risk) - expected @ x + 0.1 * cp.norm1(x - now),
        lambda: terms.Quadratic(risk, -expected) + terms.compose(terms.L1(0.1), np.eye(n), -now),
        [x >= 0, cp.sum(x) == 1],
        lambda: LinearConstraint(np.ones(n), 1, 1),
        Bounds(0, np.inf),
    )


def signed_quantile() -> Entry:
    """A quantile of house prices on raw columns, with no negative slope."""
    X, y = _dense_set("cadata")
    x = cp.Variable(X.shape[1] + 1)
    return Entry(
        x,
        _quantile_loss(y - X @ x[:-1] - x[-1], 0.8),
        lambda: terms.Pinball(X, y, quantile=0.8, fit_intercept=True),
        [x[:-1] >= 0],
        bounds=Bounds(np.append(np.zeros(X.shape[1]), -np.inf), np.inf),
    )


def non_crossing_quantiles() -> Entry:
    """Three quantile fits that keep their order at every row."""
    X, y = _dense_set("abalone")
    design = np.column_stack([X, np.ones(y.size)])
    d = design.shape[1]
    parts = {level: np.eye(d, 3 * d, i * d) for i, level in enumerate([0.4, 0.5, 0.6])}
    x, rises = cp.Variable(3 * d), np.kron(_steps(3).toarray(), design)

    def fit(level: float) -> Any:
        return terms.compose(terms.Pinball(design, y, quantile=level), parts[level])

    return Entry(
        x,
        sum(_quantile_loss(y - design @ part @ x, level) for level, part in parts.items()),
        lambda: reduce(add, map(fit, parts)),
        [rises @ x >= 0],
        lambda: LinearConstraint(rises, 0, np.inf),
    )


def fair_svm() -> Entry:
    """An SVM whose scores hardly covary with one protected column."""
    X, y = _sparse_set("a9a")
    protected = X[:, 71].toarray()[:, 0]
    x, row = cp.Variable(X.shape[1]), X.T @ (protected - protected.mean()) / y.size
    return Entry(
        x,
        _hinge_loss(X, y, x) + 1e-4 / 2 * cp.sum_squares(x),
        lambda: terms.BinaryHinge(X, y) + terms.L2(1e-4),
        [cp.abs(row @ x) <= 0.02],
        lambda: LinearConstraint(row, -0.02, 0.02),
    )


def two_losses() -> Entry:
    """One sparse model, under a hinge on some rows and squares on the others."""
    X, y = _sparse_set("a9a")
    head, tail = (X[:20_000], y[:20_000]), (X[20_000:], y[20_000:])
    x = cp.Variable(X.shape[1])
    squares = cp.sum_squares(tail[0] @ x - tail[1]) / (4 * tail[1].size)
    return Entry(
        x,
        _hinge_loss(*head, x) + squares + 1e-3 * cp.norm1(x),
        lambda: terms.BinaryHinge(*head) + 0.5 * terms.Squared(*tail) + terms.L1(1e-3),
    )


def fused_lasso() -> Entry:
    """Wide data, with few and flat runs of coefficients."""
    X, y = _dense_set("leukemia")
    n, d = X.shape
    x, D = cp.Variable(d), _steps(d)
    return Entry(
        x,
        cp.sum_squares(X @ x - y) / (2 * n) + 0.02 * cp.norm1(x) + 0.05 * cp.norm1(D @ x),
        lambda: terms.Squared(X, y) + terms.L1(0.02) + 0.05 * terms.AbsAffine(D, np.zeros(d - 1)),
    )


def square_root_lasso() -> Entry:
    """Wide data, with the norm of the residuals in place of its square."""
    X, y = _dense_set("leukemia")
    x = cp.Variable(X.shape[1])
    return Entry(
        x,
        cp.norm2(X @ x - y) + 3 * cp.norm1(x),
        lambda: terms.compose(terms.GroupL2(1), X, -y) + terms.L1(3),
    )


def group_logistic() -> Entry:
    """Odd digits against even ones, from few of the 4 by 4 tiles of an image."""
    images, digits = _dense_set("usps")
    X, y, x = images[:3000], np.where(digits[:3000] % 2 == 1, 1, -1), cp.Variable(256)
    row, column = np.divmod(np.arange(256), 16)
    tiles = np.argsort(row // 4 * 4 + column // 4, kind="stable").reshape(16, 16)
    loss = cp.sum(cp.logistic(-cp.multiply(y, X @ x))) / y.size
    return Entry(
        x,
        loss + 0.02 * sum(cp.norm2(x[tile]) for tile in tiles),
        lambda: terms.Logistic(X, y) + terms.GroupL2(0.02, tiles),
    )


def budgeted_huber() -> Entry:
    """A robust fit inside an L1 ball."""
    X, y = map(scale, _dense_set("cadata"))
    x = cp.Variable(X.shape[1])
    return Entry(
        x,
        cp.sum(cp.huber(X @ x - y, 0.3)) / (2 * y.size),
        lambda: terms.Huber(X, y, delta=0.3),
        [cp.norm1(x) <= 1.5],
        lambda: terms.L1(1) <= 1.5,
    )


def sparse_multinomial() -> Entry:
    """Softmax regression on 26 letters."""
    X, letters = (part[:1500] for part in _dense_set("letter"))
    classes, y = np.unique(letters, return_inverse=True)
    x = cp.Variable(X.shape[1] * classes.size)
    scores = X @ cp.reshape(x, (X.shape[1], classes.size), order="C")
    true = cp.sum(cp.multiply(letters[:, None] == classes, scores))
    return Entry(
        x,
        (cp.sum(cp.log_sum_exp(scores, axis=1)) - true) / y.size + 1e-3 * cp.norm1(x),
        lambda: terms.Multinomial(X, y) + terms.L1(1e-3),
    )


def basis_pursuit() -> Entry:
    """One image as an exact combination of others."""
    images, _ = _dense_set("usps")
    atoms, target, x = images[:1500].T, images[-1], cp.Variable(1500)
    return Entry(
        x,
        cp.norm1(x),
        lambda: terms.L1(1),
        [atoms @ x == target],
        lambda: LinearConstraint(atoms, target, target),
    )


def facility_location() -> Entry:
    """The point with the least total distance to all districts of California."""
    places = _dense_set("cadata")[0][:, 6:8]
    x, copies = cp.Variable(2), np.kron(np.ones((len(places), 1)), np.eye(2))
    groups = np.arange(places.size).reshape(places.shape)
    return Entry(
        x,
        cp.sum(cp.norm(cp.reshape(copies @ x, places.shape, order="C") - places, axis=1)),
        lambda: terms.compose(terms.GroupL2(1, groups), copies, -places.ravel()),
    )


def matrix_completion() -> Entry:
    """A thumbnail of low rank from half of its pixels."""
    image = recording("camera")[::8, ::8] / 255
    known = np.random.default_rng(0).random(image.size) < 0.5
    x, y = cp.Variable(image.size), image.ravel()[known]
    mask = sp.eye_array(image.size, format="csr")[known.nonzero()[0]]
    norm = cp.normNuc(cp.reshape(x, image.shape, order="C"))
    return Entry(
        x,
        0.5 * cp.sum_squares(mask @ x - y) + 0.3 * norm,
        lambda: y.size * terms.Squared(mask, y) + terms.NuclearNorm(0.3, image.shape),
    )


def max_cut_bound() -> Entry:
    """The eigenvalue bound on the largest cut in a graph of similar images."""
    n = 60
    weights = np.corrcoef(_dense_set("usps")[0][:n]).clip(min=0)
    quarter, x = (np.diag(weights.sum(axis=1)) - weights) / 4, cp.Variable(n)
    embed = sp.csc_array((np.ones(n), ((n + 1) * np.arange(n), np.arange(n))), shape=(n * n, n))
    return Entry(
        x,
        n * cp.lambda_max(quarter + cp.diag(x)) - cp.sum(x),
        lambda: (
            n * terms.compose(terms.MaxEigenvalue(n), embed, quarter.ravel())
            + terms.Linear(np.full(n, -1.0))
        ),
    )


GALLERY: dict[str, Callable[[], Entry]] = {
    make.__name__.replace("_", "-"): make
    for make in [
        step_signal,
        trend_filter,
        image_denoising,
        isotonic_median,
        minimax_fit,
        filter_design,
        tail_risk_portfolio,
        rebalancing,
        signed_quantile,
        non_crossing_quantiles,
        fair_svm,
        two_losses,
        fused_lasso,
        square_root_lasso,
        group_logistic,
        budgeted_huber,
        sparse_multinomial,
        basis_pursuit,
        facility_location,
        matrix_completion,
        max_cut_bound,
    ]
}
