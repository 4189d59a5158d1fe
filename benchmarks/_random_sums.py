"""Small random sums of terms with bounds and constraints, as a function of a seed.

A problem is drawn in tame units around an anchor, a point that is feasible unless the kind is
"infeasible". CVXPY always sees the tame problem; `RandomSum.arguments` applies the units.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from nonsmooth import objectives

from ._random_terms import (
    LOSSES,
    MAKERS,
    OTHERS,
    SIZES,
    Dice,
    Part,
    Slot,
    composed,
    linear,
    orthogonal_to,
    total,
)

# Seeds take their kinds from this list in turn.
_CYCLE = ["plain", "degenerate", "redundant", "units", "infeasible"]
_CYCLE += ["plain", "degenerate", "plain", "units", "unbounded"]
KINDS = list(dict.fromkeys(_CYCLE))
# A limit of this size is one that users write for "none". No change of units touches it.
HUGE = 1e20
_NORMS = ["L1", "L2", "LInf", "GroupL2", "TotalVariation", "NuclearNorm"]
_FINITE = [name for name in MAKERS if name != "from_prox indicator"]


def within(z: Any, low: np.ndarray, high: np.ndarray) -> list[cp.Constraint]:
    fixed = low == high
    sides = [
        (fixed, lambda i: z[i] == low[i]),
        (~fixed & (low > -HUGE), lambda i: z[i] >= low[i]),
        (~fixed & (high < HUGE), lambda i: z[i] <= high[i]),
    ]
    return [state(np.flatnonzero(chosen)) for chosen, state in sides if chosen.any()]


def _rescaled(limits: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return np.where(np.abs(limits) < HUGE, limits * factors, limits)


@dataclass(frozen=True)
class Rows:
    """``low <= A @ x <= high``. We are given each row times its entry of ``units``."""

    A: np.ndarray
    low: np.ndarray
    high: np.ndarray
    store: Any = np.array
    units: Any = 1.0

    def conditions(self, x: Any) -> list[cp.Constraint]:
        return within(self.A @ x, self.low, self.high)

    def constraint(self, scales: np.ndarray | None) -> LinearConstraint:
        A = np.reshape(self.units, (-1, 1)) * self.A * (1 if scales is None else scales)
        limits = (_rescaled(limit, self.units) for limit in (self.low, self.high))
        return LinearConstraint(self.store(A), *limits)


@dataclass(frozen=True)
class Level:
    """``part <= high``. We are given both sides times ``units``."""

    part: Part
    high: float
    units: float = 1.0

    def conditions(self, x: Any) -> list[cp.Constraint]:
        return [self.part.cost(x) <= self.high]

    def constraint(self, scales: np.ndarray | None) -> Any:
        term = self.part.build() if scales is None else self.part.in_units(scales)
        return (term if self.units == 1 else self.units * term) <= self.units * self.high


@dataclass(frozen=True)
class RandomSum:
    """A tame problem. We minimize ``factor`` times its objective over u, with x = scales * u."""

    seed: int
    kind: str
    names: list[str]
    objective: Part
    anchor: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rules: list[Rows | Level] = field(default_factory=list)
    start: np.ndarray | None = None
    factor: float = 1.0
    scales: np.ndarray | None = None
    compose_whole: bool = False

    @property
    def is_linear_program(self) -> bool:
        return set(self.names) == {"Linear"} and all(isinstance(r, Rows) for r in self.rules)

    @property
    def has_huge_limit(self) -> bool:
        """Whether there is a limit that CVXPY is not given, though it is finite."""
        sets = [self, *(rule for rule in self.rules if isinstance(rule, Rows))]
        return any(HUGE in np.abs([each.low, each.high]) for each in sets)

    def conditions(self, x: Any) -> list[cp.Constraint]:
        rules = [condition for rule in self.rules for condition in rule.conditions(x)]
        return [*within(x, self.low, self.high), *rules, *self.objective.domain(x)]

    def assess(self, point: np.ndarray) -> tuple[float, float]:
        """Return the value at a tame point, and the violation over its largest entry or 1."""
        violations = [np.max(rule.violation()) for rule in self.conditions(cp.Constant(point))]
        size = np.abs(point).max(initial=1.0)
        return self.objective.value(point), float(np.max([0.0, *violations]) / size)

    def arguments(self) -> dict[str, Any]:
        """Return the keywords of `nonsmooth.minimize`, in the changed units."""
        if self.scales is None:
            term = self.objective.build()
        elif self.compose_whole:
            term = objectives.compose(self.objective.build(), np.diag(self.scales))
        else:
            term = self.objective.in_units(self.scales)
        inverse = 1.0 if self.scales is None else 1 / self.scales
        free = np.isinf(self.low).all() and np.isinf(self.high).all()
        start = self.start
        if start is None and term.dim != self.anchor.size:
            start = np.zeros(self.anchor.size)
        limits = (_rescaled(limit, inverse) for limit in (self.low, self.high))
        return {
            "fun": term if self.factor == 1 else self.factor * term,
            "x0": None if start is None else start * inverse,
            "bounds": None if free else Bounds(*limits),
            "constraints": [rule.constraint(self.scales) for rule in self.rules],
        }

    def tame(self, u: np.ndarray) -> np.ndarray:
        return u if self.scales is None else self.scales * u


def kind_of(seed: int) -> str:
    return _CYCLE[seed % len(_CYCLE)]


def random_sum(seed: int) -> RandomSum:
    """Draw a problem. This builds no term, and solves nothing."""
    rng, kind = np.random.default_rng(seed), kind_of(seed)
    dice = Dice(rng, kind == "degenerate" or (kind != "plain" and rng.random() < 0.25))
    slot = Slot(dice.numbers(dice.pick(SIZES)) * dice.pick([0.5, 1]))
    ray = None
    if kind == "unbounded":
        ray = rng.integers(-1, 2, slot.n).astype(float)
        ray[dice.count(0, slot.n - 1)] = 1
    is_lp = dice.chance(0.1)
    names, parts = _terms(dice, slot, is_lp, ray)
    objective = total(parts)
    # Without a box, an infimum that is not attained would leave nothing to compare.
    boxed = not (objective.attains or objective.coercive) and dice.chance(0.9) and ray is None
    low, high = _bounds(dice, slot.anchor, boxed, ray)

    count = dice.count(1, 2) if is_lp or kind == "redundant" else dice.pick([0, 0, 1, 1, 2])
    rules: list[Rows | Level] = [_rows(dice, slot.anchor, ray) for _ in range(count)]
    slot = Slot(slot.anchor, parts[0].intercepts, apart=True)
    if not is_lp:
        rules += [_level(dice, slot, ray) for _ in range(dice.pick([0, 0, 0, 0, 1, 1, 2]))]
    if kind == "redundant":
        rules = _with_redundancy(dice, rules, low, high)
    if kind == "infeasible":
        rules += _conflict(dice, slot, low, high, is_lp)
    rules = [rules[i] for i in rng.permutation(len(rules))]
    start = 3 * dice.numbers(slot.n) if dice.chance(0.3) else None
    problem = RandomSum(seed, kind, names, objective, slot.anchor, low, high, rules, start)
    changes = kind == "units" or (kind in ("infeasible", "unbounded") and dice.chance(0.25))
    return _in_other_units(dice, problem) if changes else problem


def _terms(
    dice: Dice, slot: Slot, is_lp: bool, ray: np.ndarray | None
) -> tuple[list[str], list[Part]]:
    """Return the terms' names and the parts of the sum. Along a ray, it falls without end."""
    count = (2 if is_lp else dice.count(2, 4)) - (ray is not None)
    names, parts, slope = [], [], 0.0
    while len(names) < count:
        pool = LOSSES if dice.chance(0.2 if names else 0.6) else OTHERS
        chosen = ["Linear" if is_lp else dice.pick(list(pool))]
        part = MAKERS[chosen[0]](dice, slot) if is_lp or dice.chance(0.75) else None
        if part is None:
            if len(names) + 2 <= count and dice.chance(0.3):
                chosen.append(dice.pick(list(OTHERS)))
            part = composed(dice, slot, chosen)
        if ray is not None:
            if (rate := _final_slope(part, slot.anchor, ray)) is None:
                part, rate = composed(dice, slot, chosen, ray), 0.0
            slope += rate
        elif dice.chance(0.3):
            part = part.times(4 * dice.weight())
        names, parts = names + chosen, [*parts, part]
        slot = replace(slot, intercepts=parts[0].intercepts)
    if ray is not None:
        c = orthogonal_to(ray, dice.numbers(1, slot.n))[0]
        c[np.argmax(ray == 1)] -= np.ceil(slope + 0.5)
        names, parts = [*names, "Linear"], [*parts, linear(c)]
    return names, parts


def _final_slope(part: Part, anchor: np.ndarray, ray: np.ndarray) -> float | None:
    """Return the slope far along a ray, or None if the part grows faster than linearly."""
    near, far = (part.value(anchor + step * ray) / step for step in (1e6, 1e8))
    steady = np.isfinite(far) and abs(far - near) < 0.01
    return far if steady and not part.domain(cp.Constant(anchor)) else None


def _limits(
    dice: Dice, at: np.ndarray, shares: list[float], rates: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return limits that hold ``at``, and let it move on at the given rates.

    ``shares`` are the odds of: both limits, a lower one, an upper one, an equality, none.
    """
    sort = dice.rng.choice(5, at.size, p=np.divide(shares, sum(shares)))
    slacks = np.abs(dice.numbers(2, at.size)) * (sort != 3)
    absent = dice.pick([np.inf, np.inf, HUGE]) if rates is None else np.inf
    rates = np.zeros(at.size) if rates is None else rates
    low = np.where(np.isin(sort, (2, 4)) | (rates < 0), -absent, at - slacks[0])
    return low, np.where(np.isin(sort, (1, 4)) | (rates > 0), absent, at + slacks[1])


def _bounds(
    dice: Dice, anchor: np.ndarray, boxed: bool, ray: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    if boxed:
        return _limits(dice, anchor, dice.pick([[1, 0, 0, 0, 0], [9, 0, 0, 1, 0]]), ray)
    if dice.chance(0.45):
        return np.full(anchor.size, -np.inf), np.full(anchor.size, np.inf)
    return _limits(dice, anchor, dice.pick([[0, 1, 0, 0, 0], [3, 2, 2, 1, 3]]), ray)


def _rows(dice: Dice, anchor: np.ndarray, ray: np.ndarray | None) -> Rows:
    equalities = dice.chance(0.25)
    A = dice.matrix(dice.count(1, anchor.size // 2 if equalities else anchor.size + 2), anchor.size)
    if ray is not None and (equalities or dice.chance(0.5)):
        A = orthogonal_to(ray, A)
    shares = [0, 0, 0, 1, 0] if equalities else [6, 6, 6, 2, 1]
    limits = _limits(dice, A @ anchor, shares, None if ray is None else A @ ray)
    return Rows(A, *limits, dice.storage())


def _level(dice: Dice, slot: Slot, ray: np.ndarray | None) -> Level:
    """Return a limit on a term, which the anchor meets strictly."""
    names = [dice.pick(_NORMS if dice.chance(0.5) else _FINITE)]
    part = MAKERS[names[0]](dice, slot) if ray is None and dice.chance(0.75) else None
    part = part or composed(dice, slot, names, ray)
    value = part.value(slot.anchor)
    return Level(part, np.floor(value + 1.25) if dice.integer else value + 0.05 + dice.weight())


def _with_redundancy(
    dice: Dice, rules: list[Rows | Level], low: np.ndarray, high: np.ndarray
) -> list[Rows | Level]:
    """Add rows that change nothing: copies, sums, empty rows and bounds over again."""
    first, n = rules[0], low.size
    A, (below, above) = first.A, (_unlimited(limit) for limit in (first.low, first.high))
    extra = []
    for _ in range(dice.count(2, 6)):
        i, k, j = dice.count(0, len(A) - 1), dice.count(0, len(A) - 1), dice.count(0, n - 1)
        choices = [
            (A[i], below[i], above[i]),
            (-2 * A[i], -2 * above[i], -2 * below[i]),
            (A[i] + A[k], below[i] + below[k], above[i] + above[k]),
            (A[i], below[i], np.inf),
            (np.zeros(n), *dice.pick([(0, 0), (-1, 0), (0, np.inf), (-1, 1)])),
            (np.eye(n)[j], low[j], high[j]),
        ]
        extra.append(dice.pick(choices))
    columns = [np.array(column, float) for column in zip(*extra, strict=True)]
    if dice.chance(0.5):
        rules = [*rules, Rows(*columns, dice.storage())]
    else:
        joined = map(np.concatenate, zip((A, first.low, first.high), columns, strict=True))
        rules = [Rows(*joined, first.store), *rules[1:]]
    return [*rules, dice.pick(rules)] if dice.chance(0.4) else rules


def _unlimited(limits: np.ndarray) -> np.ndarray:
    return np.where(np.abs(limits) < HUGE, limits, np.copysign(np.inf, limits))


def _conflict(
    dice: Dice, slot: Slot, low: np.ndarray, high: np.ndarray, is_lp: bool
) -> list[Rows | Level]:
    """Return rules that no point within the bounds meets, by a margin of order 1."""

    def at_least(row: np.ndarray, limit: float) -> Rows:
        return Rows(row[None], np.array([limit]), np.array([np.inf]), dice.storage())

    n, margin = slot.n, dice.pick([0.5, 1.0, 2.0])
    ways = ["inequalities", "equalities", "bounds"] * 2 + ["empty row"]
    way = dice.pick(ways if is_lp else [*ways, "ball", "ball", "two balls", "negative"])
    row = dice.numbers(n)
    row[0] = 1
    if way == "bounds":
        corner = np.where(row > 0, high, low)
        row = row * (np.abs(corner) < HUGE)
        if row.any():
            return [at_least(row, row[row != 0] @ corner[row != 0] + margin)]
        way = "inequalities"
    if way == "empty row":
        return [at_least(np.zeros(n), margin)]
    if way in ("inequalities", "equalities"):
        A, mix = dice.matrix(count := dice.count(1, n), n), dice.rng.integers(1, 3, count)
        b = A @ slot.anchor
        rows = Rows(A, b if way == "equalities" else np.full(count, -np.inf), b, dice.storage())
        last = at_least(mix @ A, mix @ b + margin)
        return [rows, replace(last, high=last.low) if way == "equalities" else last]
    if way == "negative":
        return [Level(composed(dice, slot, [dice.pick(_NORMS)]), -margin)]
    name, order, dual = dice.pick([("L1", 1, np.inf), ("GroupL2", 2, 2), ("LInf", np.inf, 1)])

    def ball(centre: np.ndarray) -> Level:
        part = Part(
            lambda: objectives.compose(getattr(objectives, name)(1.0), np.eye(n), -centre),
            lambda z: cp.norm(z - centre, order),
        )
        return Level(part, 1.0)

    if way == "ball":
        reach = np.linalg.norm(row, dual) * (1 + margin)
        return [ball(slot.anchor), at_least(row, row @ slot.anchor + reach)]
    return [ball(slot.anchor), ball(slot.anchor + (2 + margin) * row / np.linalg.norm(row, order))]


def _in_other_units(dice: Dice, problem: RandomSum) -> RandomSum:
    def powers(most: int, size: int | None = None) -> Any:
        return 10 ** dice.rng.uniform(-most, most, size)

    change = dice.pick(["objective", "rows", "variables", "variables", "all"])
    if change in ("objective", "all") or (change == "rows" and not problem.rules):
        problem = replace(problem, factor=powers(9))
    if change in ("rows", "all"):
        rules = [
            replace(rule, units=powers(8, len(rule.A) if isinstance(rule, Rows) else None))
            for rule in problem.rules
        ]
        problem = replace(problem, rules=rules)
    if change in ("variables", "all"):
        scales = powers(5, problem.anchor.size if dice.chance(0.75) else 1)
        scales = scales * np.ones(problem.anchor.size)
        problem = replace(problem, scales=scales, compose_whole=dice.chance(0.3))
    return problem
