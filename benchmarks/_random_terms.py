"""Random instances of every shipped term, each with its own statement in CVXPY."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from nonsmooth import objectives

SIZES = [2, 3, 4, 4, 5, 6, 6, 8, 9, 9, 12, 12, 16, 20, 25]


@dataclass(frozen=True)
class Part:
    """A function, as a term that is built on demand and as a CVXPY expression."""

    build: Callable[[], Any]
    cost: Callable[[Any], cp.Expression]
    domain: Callable[[Any], list[cp.Constraint]] = lambda z: []
    # The term of u, where z = scales * u, if its own arguments can take the scales.
    absorb: Callable[[np.ndarray], Any] | None = None
    # Whether it has a minimum on every polyhedron; whether it grows in every direction.
    attains: bool = True
    coercive: bool = False
    intercepts: int = 0

    def in_units(self, scales: np.ndarray) -> Any:
        if self.absorb:
            return self.absorb(scales)
        return objectives.compose(self.build(), sp.diags_array(scales))

    def value(self, z: np.ndarray) -> float:
        with np.errstate(over="ignore"):
            return float(self.cost(cp.Constant(z)).value)

    def times(self, factor: float) -> Part:
        return replace(
            self,
            build=lambda: factor * self.build(),
            cost=lambda z: factor * self.cost(z),
            absorb=lambda scales: factor * self.in_units(scales),
        )


def total(parts: Sequence[Part]) -> Part:
    return Part(
        lambda: sum(part.build() for part in parts),
        lambda z: sum(part.cost(z) for part in parts),
        lambda z: [condition for part in parts for condition in part.domain(z)],
        lambda scales: sum(part.in_units(scales) for part in parts),
        all(part.attains for part in parts),
        any(part.coercive for part in parts),
    )


@dataclass(frozen=True)
class Dice:
    """A source of data of order 1. If ``integer``, the data are small integers, full of ties."""

    rng: np.random.Generator
    integer: bool

    def chance(self, share: float) -> bool:
        return bool(self.rng.random() < share)

    def pick(self, choices: Sequence[Any]) -> Any:
        return choices[self.rng.integers(len(choices))]

    def count(self, low: int, high: int) -> int:
        return int(self.rng.integers(low, high + 1))

    def numbers(self, *shape: int) -> np.ndarray:
        if self.integer:
            return self.rng.integers(-2, 3, shape).astype(float)
        return np.round(self.rng.normal(size=shape) * 2**16) / 2**16  # So that sums are exact.

    def weight(self) -> float:
        return self.pick([0.25, 0.5, 1.0, 2.0]) if self.integer else 10 ** self.rng.uniform(-2, 0.3)

    def weights(self, n: int) -> np.ndarray:
        """Return weights of which some, but not all, may be 0."""
        kept = (self.rng.random(n) < self.pick([0.7, 1])) | (np.arange(n) == self.count(0, n - 1))
        return kept * np.array([self.weight() for _ in range(n)])

    def matrix(self, rows: int, columns: int) -> np.ndarray:
        A = self.numbers(rows, columns) * (self.rng.random((rows, columns)) < self.pick([0.4, 1]))
        if self.integer and self.chance(0.4):
            A[-1] = A[0]
        if self.integer and self.chance(0.3):
            A[:, -1] = A[:, 0]
        return A

    def storage(self) -> Callable[[np.ndarray], Any]:
        return self.pick([np.array, np.array, np.asfortranarray, sp.csr_array, sp.csc_matrix])

    def rows(self, columns: int) -> int:
        """Return a number of rows that makes a wide matrix, or more often a tall one."""
        wide = self.chance(0.3)
        return self.count(2, max(2, columns - 1)) if wide else self.count(columns + 1, columns + 25)


@dataclass(frozen=True)
class Slot:
    """Where a term goes: a point that its domain must hold, and the sum's intercepts.

    ``intercepts`` counts them, and is None while the term may still choose. In a constraint it
    is that of the objective, and ``apart`` is true.
    """

    anchor: np.ndarray
    intercepts: int | None = None
    apart: bool = False

    @property
    def n(self) -> int:
        return self.anchor.size


# A maker returns None if its term does not fit the slot.
Maker = Callable[[Dice, Slot], Part | None]


def _two_factors(dice: Dice, n: int, most: int) -> tuple[int, int] | None:
    pairs = [(n // k, k) for k in range(2, most + 1) if n % k == 0 and n > k]
    return dice.pick(pairs) if pairs else None


def _regression(name: str, dice: Dice, scores: np.ndarray) -> tuple:
    y = scores[:, 0]
    if name == "Squared":
        return y, {}, lambda z: cp.square(y - z) / 2
    if name == "Huber":
        delta = dice.pick([0.25, 1.0, 2.0])
        return y, {"delta": delta}, lambda z: cp.huber(y - z, delta) / 2
    if name == "Pinball":
        q = dice.pick([0.125, 0.5, 0.75])
        return y, {"quantile": q}, lambda z: cp.maximum(q * (y - z), (1 - q) * (z - y))
    if name == "EpsilonInsensitive":
        epsilon = dice.pick([0.0, 0.5, 1.0])
        return y, {"epsilon": epsilon}, lambda z: cp.pos(cp.abs(y - z) - epsilon)
    counts = dice.rng.poisson(np.exp(y.clip(-2, 2))) + (np.arange(y.size) == 0) * 1.0
    return counts, {}, lambda z: cp.exp(z) - cp.multiply(counts, z)


def _binary(name: str, dice: Dice, scores: np.ndarray) -> tuple:
    y = np.append([-1.0, 1.0], np.where(scores[2:, 0] > 0, 1.0, -1.0))
    of_margin = {
        "BinaryHinge": lambda m: cp.pos(1 - m),
        "SquaredHinge": lambda m: cp.square(cp.pos(1 - m)),
        "Logistic": lambda m: cp.logistic(-m),
    }[name]
    return y, {}, lambda z: of_margin(cp.multiply(y, z))


def _multiclass(name: str, dice: Dice, scores: np.ndarray) -> tuple:
    K = scores.shape[1]
    y = np.append(np.arange(K), scores[K:].argmax(axis=1))
    true, keywords = np.eye(K)[y], {"classes": np.arange(K)} if dice.chance(0.5) else {}
    if name == "Multinomial":
        return y, keywords, lambda Z: cp.log_sum_exp(Z, axis=1) - cp.sum(cp.multiply(true, Z), 1)
    if name == "MultilabelHinge":
        y, true, keywords = (scores > 0).astype(int), scores > 0, {}
    margins = 1 - np.eye(K)
    if dice.chance(0.5):
        keywords["label_loss"] = margins = margins * dice.rng.choice([0, 0.5, 1, 2], (K, K))
    slack = name == "MulticlassHinge" and dice.chance(0.3)
    if slack:
        keywords["rescale"] = "slack"
    pairs = list(product(range(K), repeat=2))  # A pair that does not apply to a row costs 0.
    applies = np.column_stack([true[:, t] * (1.0 - true[:, k]) for t, k in pairs])
    leads = np.column_stack([np.eye(K)[k] - np.eye(K)[t] for t, k in pairs])
    rates, offsets = applies * (margins.ravel() if slack else 1), applies * margins.ravel()
    return y, keywords, lambda Z: cp.max(cp.multiply(rates, Z @ leads) + offsets, axis=1)


def _loss(name: str, family: Callable[[str, Dice, np.ndarray], tuple]) -> Maker:
    def make(dice: Dice, slot: Slot) -> Part | None:
        shape = _two_factors(dice, slot.n, 4) if family is _multiclass else (slot.n, 1)
        if shape is None:
            return None
        K = shape[1]
        if slot.intercepts not in (None, 0, K):  # The losses of a sum share their intercepts.
            return None
        intercept = dice.chance(0.5) if slot.intercepts is None else slot.intercepts > 0
        d = shape[0] - intercept
        X = dice.matrix(max(dice.rows(d), K), d) / 2 ** round(math.log(d, 4))
        rows, store = len(X), dice.storage()
        y, keywords, of_rows = family(name, dice, X @ dice.numbers(d, K) + dice.numbers(rows, K))
        weights = np.ones(rows)
        if dice.chance(0.4):
            weights[K + 1 :] = dice.rng.choice([0, 0.5, 1, 3], weights[K + 1 :].size)
            keywords["sample_weight"] = weights
        design = np.column_stack([X, np.ones((rows, int(intercept)))])

        def term(data: np.ndarray) -> Any:
            return getattr(objectives, name)(store(data), y, fit_intercept=intercept, **keywords)

        def cost(z: Any) -> cp.Expression:
            scores = design @ (cp.reshape(z, shape, order="C") if K > 1 else z)
            return (weights / weights.sum()) @ of_rows(scores)

        return Part(
            lambda: term(X),
            cost,
            absorb=None if intercept or K > 1 else lambda scales: term(X * scales),
            attains=name not in ("Logistic", "Multinomial", "Poisson"),
            intercepts=K * intercept,
        )

    return make


def _separable(name: str, power: int) -> Maker:
    def make(dice: Dice, slot: Slot) -> Part:
        if dice.chance(0.6) and not (slot.apart and slot.intercepts):
            lam = dice.weight()
            each = lam * (np.arange(slot.n) < slot.n - (slot.intercepts or 0))
            coercive = True
        else:
            lam = each = dice.weights(slot.n)
            coercive = bool(each.all())
        return Part(
            lambda: getattr(objectives, name)(lam),
            lambda z: each @ (cp.abs(z) if power == 1 else cp.square(z) / 2),
            absorb=lambda scales: getattr(objectives, name)(each * scales**power),
            coercive=coercive,
        )

    return make


def _affine(name: str, outer: Callable[[Any], cp.Expression]) -> Maker:
    def make(dice: Dice, slot: Slot) -> Part:
        A, store = dice.matrix(dice.rows(slot.n), slot.n), dice.storage()
        b = dice.numbers(len(A))
        balanced = dice.chance(0.5)
        if balanced:
            A[-1] = -A[:-1].sum(axis=0)
        return Part(
            lambda: getattr(objectives, name)(store(A), b),
            lambda z: outer(A @ z + b),
            absorb=lambda scales: getattr(objectives, name)(store(A * scales), b),
            attains=balanced or name == "AbsAffine",
        )

    return make


def linear(c: np.ndarray) -> Part:
    return Part(
        lambda: objectives.Linear(c),
        lambda z: c @ z,
        absorb=lambda scales: objectives.Linear(c * scales),
        attains=False,
    )


def _quadratic(dice: Dice, slot: Slot) -> Part:
    root, store = dice.matrix(dice.rows(slot.n), slot.n) / 4, dice.storage()
    P, q = root.T @ root, dice.numbers(slot.n) if dice.chance(0.6) else None
    definite = np.linalg.matrix_rank(root) == slot.n
    return Part(
        lambda: objectives.Quadratic(store(P), q),
        lambda z: cp.sum_squares(root @ z) / 2 + (0 if q is None else q @ z),
        absorb=lambda scales: objectives.Quadratic(
            store(P * np.outer(scales, scales)), None if q is None else q * scales
        ),
        attains=definite or q is None,
        coercive=definite,
    )


def _group_l2(dice: Dice, slot: Slot) -> Part:
    n, layout = slot.n, dice.pick(["one", "partition", "overlap", "array"])
    if layout == "one" and not slot.intercepts:
        lam = dice.weight()
        return Part(lambda: objectives.GroupL2(lam), lambda z: lam * cp.norm2(z), coercive=True)
    order, count = dice.rng.permutation(n), dice.count(1, min(n, 5))
    if layout == "array":
        groups = order[: n // count * count].reshape(count, -1)
    elif layout == "overlap":
        groups = [dice.rng.permutation(n)[: dice.count(1, n)].tolist() for _ in range(count + 1)]
    else:
        groups = [group.tolist() for group in np.array_split(order, count)]
    lam = dice.weight() if dice.chance(0.5) else dice.weights(len(groups))
    each = np.broadcast_to(lam, len(groups))
    return Part(
        lambda: objectives.GroupL2(lam, groups),
        lambda z: each @ cp.hstack([cp.norm2(z[group]) for group in groups]),
    )


def _l_inf(dice: Dice, slot: Slot) -> Part | None:
    lam = dice.weight()
    part = Part(lambda: objectives.LInf(lam), lambda z: lam * cp.norm_inf(z), coercive=True)
    return None if slot.intercepts else part


def _sum_largest(dice: Dice, slot: Slot) -> Part | None:
    k = dice.count(1, slot.n) - dice.pick([0, 0.5 if dice.integer else dice.rng.random()])

    def top(z: Any, count: int) -> cp.Expression:
        return cp.sum_largest(z, count) if count < slot.n else cp.sum(z)

    def cost(z: Any) -> cp.Expression:  # It is linear in k between whole numbers.
        shares = {math.floor(k): 1 - k % 1, math.floor(k) + 1: k % 1}
        return sum(w * top(z, whole) for whole, w in shares.items() if w and whole)

    return None if slot.intercepts else Part(lambda: objectives.SumLargest(k), cost, attains=False)


def _total_variation(dice: Dice, slot: Slot) -> Part | None:
    shape, lam, isotropic = (slot.n,), dice.weight(), dice.chance(0.4)
    while dice.chance(0.6) and (split := _two_factors(dice, shape[0], 5)):
        shape = (*split, *shape[1:])
    order = 1 if isotropic else min(dice.pick([1, 1, 2, 3]), min(shape) - 1)
    basis = np.eye(slot.n).reshape(*shape, slot.n)

    def along(axis: int) -> np.ndarray:
        edge = {"append": basis.take([-1], axis)} if isotropic else {}
        return np.diff(basis, order, axis, **edge).reshape(-1, slot.n)

    def cost(z: Any) -> cp.Expression:
        steps = [along(axis) @ z for axis in range(len(shape))]
        if isotropic:
            return lam * cp.sum(cp.norm(cp.vstack(steps), axis=0))
        return lam * cp.norm1(cp.hstack(steps))

    return Part(
        lambda: objectives.TotalVariation(lam, shape, order=order, isotropic=isotropic), cost
    )


def _nuclear_norm(dice: Dice, slot: Slot) -> Part | None:
    shape, lam = _two_factors(dice, slot.n, 5), dice.weight()
    return shape and Part(
        lambda: objectives.NuclearNorm(lam, shape),
        lambda z: lam * cp.normNuc(cp.reshape(z, shape, order="C")),
        coercive=True,
    )


def _max_eigenvalue(dice: Dice, slot: Slot) -> Part | None:
    side = math.isqrt(slot.n)

    def cost(z: Any) -> cp.Expression:
        M = cp.reshape(z, (side, side), order="C")
        return cp.lambda_max((M + M.T) / 2)

    part = Part(lambda: objectives.MaxEigenvalue(side), cost, attains=False)
    return part if side**2 == slot.n else None


def _prox_norm(dice: Dice, slot: Slot) -> Part:
    lam, centre = dice.weight(), dice.numbers(slot.n)

    def distance(z: np.ndarray) -> float:
        return lam * np.linalg.norm(z - centre)

    def shrink(z: np.ndarray, step: float) -> np.ndarray:
        length = np.linalg.norm(z - centre)
        return centre + (z - centre) * (1 - lam * step / length if length > lam * step else 0)

    return Part(
        lambda: objectives.from_prox(distance, shrink, dim=slot.n),
        lambda z: lam * cp.norm2(z - centre),
        coercive=True,
    )


def _prox_indicator(dice: Dice, slot: Slot) -> Part | None:
    centre, ball = slot.anchor + dice.numbers(slot.n) / 2, dice.chance(0.5)
    order = 2 if ball else np.inf
    radius = np.linalg.norm(slot.anchor - centre, order) + 0.5

    def indicator(z: np.ndarray) -> float:  # It allows for the rounding of its own projection.
        return 0.0 if np.linalg.norm(z - centre, order) <= radius * (1 + 1e-12) else np.inf

    def project(z: np.ndarray, step: float) -> np.ndarray:
        if ball:
            return centre + (z - centre) * (radius / max(np.linalg.norm(z - centre), radius))
        return z.clip(centre - radius, centre + radius)

    part = Part(
        lambda: objectives.from_prox(indicator, project, dim=slot.n),
        lambda z: cp.Constant(0.0),
        lambda z: [cp.norm(z - centre, order) <= radius],
        coercive=True,
    )
    return None if slot.apart else part


_REGRESSIONS = ["Squared", "Huber", "Pinball", "EpsilonInsensitive", "Poisson"]
LOSSES: dict[str, Maker] = {
    name: _loss(name, family)
    for family, names in [
        (_regression, _REGRESSIONS),
        (_binary, ["BinaryHinge", "SquaredHinge", "Logistic"]),
        (_multiclass, ["MulticlassHinge", "MultilabelHinge", "Multinomial"]),
    ]
    for name in names
}
OTHERS: dict[str, Maker] = {
    "L1": _separable("L1", 1),
    "L2": _separable("L2", 2),
    "MaxAffine": _affine("MaxAffine", cp.max),
    "AbsAffine": _affine("AbsAffine", cp.norm1),
    "GroupL2": _group_l2,
    "LInf": _l_inf,
    "SumLargest": _sum_largest,
    "TotalVariation": _total_variation,
    "NuclearNorm": _nuclear_norm,
    "MaxEigenvalue": _max_eigenvalue,
    "Linear": lambda dice, slot: linear(dice.numbers(slot.n) / 2),
    "Quadratic": _quadratic,
    "from_prox norm": _prox_norm,
    "from_prox indicator": _prox_indicator,
}
MAKERS = LOSSES | OTHERS


def composed(
    dice: Dice, slot: Slot, names: Sequence[str], flat_along: np.ndarray | None = None
) -> Part:
    """Return the sum of the named terms at an affine image, which may ignore one direction."""
    while True:
        A = dice.matrix(dice.pick(SIZES), slot.n) / 2 ** round(math.log(slot.n, 4))
        if flat_along is not None:
            A = orthogonal_to(flat_along, A)
        b = dice.numbers(len(A)) if dice.chance(0.7) else None
        offset = np.zeros(len(A)) if b is None else b
        image = Slot(A @ slot.anchor + offset, apart=slot.apart)
        parts = [MAKERS[names[0]](dice, image)]
        if parts[0]:
            image = replace(image, intercepts=parts[0].intercepts)
            parts += [MAKERS[name](dice, image) for name in names[1:]]
        if all(parts):
            break
    inner = total(parts) if len(parts) > 1 else parts[0]
    store = aslinearoperator if dice.chance(0.2) else dice.storage()
    return Part(
        lambda: objectives.compose(inner.build(), store(A), b),
        lambda z: inner.cost(A @ z + offset),
        lambda z: inner.domain(A @ z + offset),
        lambda scales: objectives.compose(inner.build(), store(A * scales), b),
        inner.attains,
    )


def orthogonal_to(direction: np.ndarray, A: np.ndarray) -> np.ndarray:
    """Change one column, so that ``A @ direction`` is exactly 0. The direction has a 1 in it."""
    return A - np.outer(A @ direction, np.arange(direction.size) == np.argmax(direction == 1))
