"""Independent statements of every loss and penalty, in plain NumPy and in CVXPY.

Each piecewise linear loss is spelled out as a weighted sum of maxima of affine functions, from
its definition, so that values, one-sided derivatives and breakpoints come by brute force.
"""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from scipy.special import expit

from nonsmooth import objectives

METHODS = [
    "auto",
    "subbfgs",
    "sublbfgs",
    "subgd",
    "bmrm",
    "ls-bmrm",
    "owlqn",
    "bundle",
    "sdca",
    "alm",
    "newton",
]
FOR_SMOOTH = ["owlqn", "newton"]
SMOOTH = ["Logistic", "Squared"]
HINGES = ["BinaryHinge", "MulticlassHinge", "MultilabelHinge", "Pinball", "EpsilonInsensitive"]
LOSSES = HINGES + SMOOTH
AFFINE = ["MaxAffine", "AbsAffine"]
TERMS = LOSSES + AFFINE
PIECEWISE = [name for name in TERMS if name != "Logistic"]


@dataclass(frozen=True)
class Model:
    """The term ``name(X, y, **keywords)`` plus penalties with scalar or vector weights."""

    name: str
    X: np.ndarray
    y: np.ndarray
    keywords: dict = field(default_factory=dict)
    l2: object = None
    l1: object = None

    def but(self, **changes):
        return replace(self, **changes)

    def given(self, **keywords):
        return replace(self, keywords=self.keywords | keywords)

    def loss(self):
        return getattr(objectives, self.name)(self.X, self.y, **self.keywords)

    def objective(self):
        penalties = [(objectives.L2, self.l2), (objectives.L1, self.l1)]
        return sum((term(lam) for term, lam in penalties if lam is not None), self.loss())

    @property
    def outputs(self):
        if self.name == "MulticlassHinge":
            return len(self.keywords["classes"])
        return self.y.shape[1] if self.name == "MultilabelHinge" else 1

    @cached_property
    def design(self):
        ones = np.ones((len(self.X), int(self.keywords.get("fit_intercept", False))))
        return np.hstack([self.X, ones])

    @property
    def dim(self):
        return (self.X.shape[1] + self.keywords.get("fit_intercept", False)) * self.outputs

    @cached_property
    def weights(self):
        if self.name in AFFINE:
            return np.ones(1 if self.name == "MaxAffine" else len(self.X))
        weights = np.asarray(self.keywords.get("sample_weight", np.ones(len(self.X))), float)
        return weights / weights.sum()

    @property
    def signs(self):
        return np.where(self.y == max(self.y), 1.0, -1.0)

    def penalty_weights(self, lam):
        if np.ndim(lam):
            return np.asarray(lam, float)
        return (lam or 0.0) * (np.arange(self.dim) < self.X.shape[1] * self.outputs)

    @cached_property
    def planes(self):
        """Slopes (rows, m, dim) and offsets (rows, m): a row costs the largest of its planes."""
        X, y, zero = self.design, self.y, np.zeros(len(self.X))
        if self.name == "MaxAffine":
            return X[None], y[None]
        if self.name.startswith("Multi"):
            return self._pair_planes()
        if self.name == "BinaryHinge":
            lines = [(zero, zero), (-self.signs, zero + 1)]
        elif self.name == "AbsAffine":
            lines = [(zero + 1, y), (zero - 1, -y)]
        elif self.name == "Pinball":
            q = self.keywords.get("quantile", 0.5)
            lines = [(zero - q, q * y), (zero + 1 - q, (q - 1) * y)]
        else:
            epsilon = self.keywords["epsilon"]
            lines = [(zero, zero), (zero - 1, y - epsilon), (zero + 1, -y - epsilon)]
        rates, offsets = np.transpose(lines, (1, 2, 0))
        return rates[:, :, None] * X[:, None, :], offsets

    def _pair_planes(self):
        K, n = self.outputs, len(self.X)
        true = self.y == 1 if self.y.ndim == 2 else self.y[:, None] == self.keywords["classes"]
        cost = np.broadcast_to(self.keywords.get("label_loss", 1.0), (K, K))
        rates, offsets = np.zeros((n, K * K, K)), np.zeros((n, K * K))
        for t, k in np.ndindex(K, K):  # Pairs that do not apply leave the plane 0.
            rows = true[:, t] & ~true[:, k]
            factor = cost[t, k] if self.keywords.get("rescale") == "slack" else 1.0
            rates[rows, K * t + k, k], rates[rows, K * t + k, t] = factor, -factor
            offsets[rows, K * t + k] = cost[t, k]
        return np.einsum("nd,nmk->nmdk", self.design, rates).reshape(n, K * K, -1), offsets

    def value(self, x):
        if self.name == "Logistic":
            rows = np.logaddexp(0, -self.signs * (self.design @ x))
        elif self.name == "Squared":
            rows = (self.design @ x - self.y) ** 2 / 2
        else:
            rows = (self.planes[0] @ x + self.planes[1]).max(axis=1)
        l2, l1 = self.penalty_weights(self.l2), self.penalty_weights(self.l1)
        return self.weights @ rows + l2 @ x**2 / 2 + l1 @ np.abs(x)

    def slope(self, x, p, tie=0.0):
        """Return the right derivative along p. Planes within ``tie`` of the top count."""
        if self.name == "Logistic":
            rows = -self.signs * expit(-self.signs * (self.design @ x)) * (self.design @ p)
        elif self.name == "Squared":
            rows = (self.design @ x - self.y) * (self.design @ p)
        else:
            heights = self.planes[0] @ x + self.planes[1]
            top = heights >= heights.max(axis=1, keepdims=True) - tie
            rows = np.where(top, self.planes[0] @ p, -np.inf).max(axis=1)
        l2, l1 = self.penalty_weights(self.l2), self.penalty_weights(self.l1)
        signs = np.sign(np.where(np.abs(x) <= tie, p, x))
        return self.weights @ rows + (l2 * x + l1 * signs) @ p

    def crossings(self, x, p):
        """Return every positive step at which two planes of a row, or a coordinate and 0, meet."""
        gaps, rates = [x], [p]
        if self.name not in SMOOTH:
            heights, slopes = self.planes[0] @ x + self.planes[1], self.planes[0] @ p
            for a, b in combinations(range(heights.shape[1]), 2):
                gaps.append(heights[:, a] - heights[:, b])
                rates.append(slopes[:, a] - slopes[:, b])
        gaps, rates = np.concatenate(gaps), np.concatenate(rates)
        steps = -gaps[rates != 0] / rates[rates != 0]
        return np.unique(steps[steps > 0])

    def least_on_ray(self, x, p):
        """Return the least value over steps >= 0, by bisection on the slope; -inf if unbounded."""
        low, high = 0.0, 1e9
        if self.slope(x + high * p, p) < -1e-10:
            return -np.inf
        for _ in range(90):
            middle = (low + high) / 2
            low, high = (middle, high) if self.slope(x + middle * p, p) < -1e-13 else (low, middle)
        return self.value(x + high * p)

    @cached_property
    def solution(self):
        """Return Clarabel's minimizer. However inexact it is, its value bounds the optimum."""
        cp = pytest.importorskip("cvxpy")
        pytest.importorskip("clarabel")
        l2, l1 = self.penalty_weights(self.l2), self.penalty_weights(self.l1)
        sizes = np.repeat(np.abs(self.design).max(axis=0), self.outputs) + np.sqrt(l2) + l1
        x, constraints = cp.multiply(1 / np.where(sizes > 0, sizes, 1), cp.Variable(self.dim)), []
        if self.name == "Logistic":
            rows = cp.logistic(cp.multiply(-self.signs, self.design @ x))
        elif self.name == "Squared":
            rows = cp.square(self.design @ x - self.y) / 2
        else:
            n, m, _ = self.planes[0].shape
            rows = cp.Variable(n)
            heights = self.planes[0].reshape(n * m, -1) @ x + self.planes[1].ravel()
            constraints = [heights <= rows[np.repeat(np.arange(n), m)]]
        total = self.weights @ rows + cp.norm1(cp.multiply(l1, x))
        total += cp.sum_squares(cp.multiply(np.sqrt(l2 / 2), x))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
            cp.Problem(cp.Minimize(total), constraints).solve("CLARABEL", **tolerances)
        return x.value

    @property
    def optimum(self):
        return self.value(self.solution)


def random_model(name, seed=0, n=30, d=4, *, ties=False, plain=False):
    """Draw a loss with random keywords. With ``ties`` its numbers are small and exact."""
    rng = np.random.default_rng(seed)

    def numbers(*shape):
        return rng.integers(-2, 3, shape).astype(float) if ties else rng.normal(size=shape)

    X, keywords, K = numbers(n, d), {}, int(rng.integers(2, 5))
    X *= rng.random((n, d)) < 0.8
    y = numbers(n)
    if name in AFFINE:
        if name == "MaxAffine":
            X[-1] = -X[:-1].sum(axis=0)  # Keeps it bounded below.
        return Model(name, X, y)
    scores = X @ rng.normal(size=(d, K)) + rng.normal(size=(n, K))
    if name in ("BinaryHinge", "Logistic"):
        y = np.append([-1, 1], np.where(scores[2:, 0] > 0, 1, -1))
    elif name == "MulticlassHinge":
        y, keywords = scores.argmax(axis=1), {"classes": np.arange(K)}
    elif name == "MultilabelHinge":
        y = (scores > 0).astype(int)
    elif name == "Pinball":
        keywords = {"quantile": rng.choice([0.125, 0.5, 0.75])}
    elif name == "EpsilonInsensitive":
        keywords = {"epsilon": rng.choice([0.0, 0.5, 1.0])}
    if plain:
        return Model(name, X, y, keywords)
    if name.startswith("Multi") and rng.random() < 0.6:
        keywords["label_loss"] = rng.choice([0, 0.5, 1, 1, 2], (K, K)) * (1 - np.eye(K))
    if name == "MulticlassHinge":
        keywords["rescale"] = str(rng.choice(["margin", "slack"]))
    if rng.random() < 0.5:
        keywords["sample_weight"] = np.append([1.0, 2.0], rng.choice([0, 0.5, 1, 3], n - 2))
    keywords["fit_intercept"] = bool(rng.random() < 0.5)
    return Model(name, X, y, keywords)


SEEDS = st.integers(0, 2**20)


def share_of_examples(divisor):
    """Give a dear property test a share of the profile's examples."""
    return settings(max_examples=max(settings().max_examples // divisor, 1))


@st.composite
def tied_models(draw, name):
    """Draw a small model on integer data, whose kinks pass through `kink_points`."""
    n, d = draw(st.integers(2, 12)), draw(st.integers(1, 3))
    model = random_model(name, draw(SEEDS), n, d, ties=True)
    weights = st.sampled_from([None, 0.25, np.arange(model.dim) % 3 / 2])
    return model.but(l2=draw(weights), l1=draw(weights))


def attempt(objective, x0=None, *, method, **arguments):
    """Run a method, or return None if it declines as it should: up front, naming others."""
    from nonsmooth import minimize

    iterations = []
    try:
        return minimize(objective, x0, method=method, callback=iterations.append, **arguments)
    except ValueError as error:
        if iterations or method == "auto" or "Methods that can run" not in str(error):
            raise
        return None
