"""Where a path starts: the least weight at which the penalty has shrunk x as far as it can."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..objectives._norms import GroupL2, GroupLayout
from ..objectives._term import Sum, Term
from ..protocols import Vector

Solve: TypeAlias = Callable[[float, Vector], Vector]

# A weight is raised or lowered by this factor, at most so often.
_STRIDE, _STRIDES = 10.0, 30
# The penalty has settled once a stride gains less than this share of its fall so far.
_SETTLED = 1e-3
# A secant over this share of a step stands in for the slope at its start, kinks or not.
_SECANT = 1e-2
# The weight is raised at most so often, until it gains less than this share, which is then added.
_ROUNDS, _GAIN = 10, 1e-3
# Falls below this share of a value are the solver's error.
_NOISE = 1e-9


@dataclass(frozen=True)
class Family:
    """The problems ``loss + weight * penalty``.

    The penalty is as it acts in the sum. ``plain`` means that bounds are the only constraints.
    """

    loss: Term
    penalty: Term
    bounds: tuple[Vector, Vector] | None
    plain: bool


def first_weight(family: Family, solve: Solve, start: Vector) -> tuple[float, Vector]:
    """Return the weight and its solution. The weight is 1 if none changes the solution.

    ``solve(weight, start)`` solves one of the problems closely.
    """
    norm = _Norm.of(family, start.size)
    weight, x = _by_slopes(family, solve, norm, start) if norm else _by_search(family, solve, start)
    return weight if 0 < weight < math.inf else 1.0, x


class _Norm:
    """An L1 term plus Euclidean norms of groups that do not overlap."""

    def __init__(self, l1: Vector, groups: GroupLayout, bounds: tuple[Vector, Vector] | None):
        self._l1, self._groups, self._bounds = l1, groups, bounds
        self._alone = l1 > 0
        self._alone[groups.members] = False
        self.penalized = l1 > 0
        self.penalized[groups.members] = True

    @classmethod
    def of(cls, family: Family, dim: int) -> _Norm | None:
        """Return the penalty's kinks, if the slopes of the loss tell when they hold x at 0."""
        l2, l1, rest = family.penalty.split(dim)
        parts = [] if rest is None else rest.parts if isinstance(rest, Sum) else [(1.0, rest)]
        none = np.empty(0, dtype=np.intp)
        groups = GroupLayout(none, np.zeros(1, dtype=np.intp), np.empty(0))
        for factor, term in parts:
            if not isinstance(term, GroupL2):
                return None
            members, starts, weights = term._layout_for(dim)
            groups = GroupLayout(
                np.append(groups.members, members),
                np.append(groups.starts, starts[1:] + groups.members.size),
                np.append(groups.weights, factor * weights),
            )
        norm, bounds = cls(l1, groups, family.bounds), family.bounds
        overlap = np.unique(groups.members).size < groups.members.size
        excluded = bounds and ((bounds[0] > 0) | (bounds[1] < 0))[norm.penalized].any()
        if overlap or excluded or l2[~norm.penalized].any() or not norm.penalized.any():
            return None
        return norm if family.plain and family.loss.smooth and family.loss.convex else None

    def dual(self, g: Vector) -> float:
        """Return the least weight at which the slopes g move no penalized coordinate off 0."""
        pull = np.abs(g)
        if self._bounds:
            pull[np.where(g > 0, *self._bounds) == 0] = 0
        weight = float(np.max(pull[self._alone] / self._l1[self._alone], initial=0.0))
        members, starts, radii = self._groups
        pull, l1 = pull[members], self._l1[members]
        # Newton's method from below, on each group's convex ``norm(soft(pull, w * l1)) - w * lam``.
        while members.size:
            excess = np.maximum(pull - weight * l1, 0.0)
            lengths = np.hypot.reduceat(excess, starts[:-1])
            shares = excess / np.repeat(np.where(lengths > 0, lengths, 1.0), np.diff(starts))
            rates = radii + np.add.reduceat(shares * l1, starts[:-1])
            raised = weight + float(np.max((lengths - weight * radii) / rates))
            if not raised > weight:
                break
            weight = raised
        return weight


def _by_slopes(family: Family, solve: Solve, norm: _Norm, start: Vector) -> tuple[float, Vector]:
    """Fit the unpenalized coordinates alone, and measure the slopes of the others there."""
    x = np.where(norm.penalized, 0.0, start)
    weight = norm.dual(family.loss.at(x).subgradient())
    for _ in range(0 if norm.penalized.all() else _STRIDES):
        held = _STRIDE * weight or 1.0
        x = np.where(norm.penalized, 0.0, solve(held, x))
        weight = norm.dual(family.loss.at(x).subgradient())
        if weight < held / 2:
            break
        weight = _STRIDE * max(weight, held)
    return weight, x


def _by_search(family: Family, solve: Solve, start: Vector) -> tuple[float, Vector]:
    """Raise the weight until the penalty settles, then find the steepest trade of it for loss.

    The second part is Dinkelbach's iteration (Management Science 13, 1967), on secants.
    """
    low = high = _guess(family, start)
    moved = x = solve(low, start)
    first = last = family.penalty.at(x).value
    for _ in range(_STRIDES):
        y = solve(_STRIDE * high, x)
        value = family.penalty.at(y).value
        if not last - value > _SETTLED * (first - value) or not _trade(family, y, x, high):
            break
        low, high, moved, x, last = high, _STRIDE * high, x, y, value
    for _ in range(_STRIDES):
        if _trade(family, x, moved, low):
            break
        low, high = low / _STRIDE, low
        moved = solve(low, x)
    else:
        return 0.0, x
    for _ in range(_ROUNDS):
        weight = min(_trade(family, x, moved, low), high)
        if not weight > (1 + _GAIN) * low:
            return (1 + _GAIN) * max(weight, low), x
        low, moved = weight, solve(weight, moved)
    return low, x


def _trade(family: Family, x: Vector, y: Vector, weight: float) -> float:
    """Return the loss gained for a unit of penalty on leaving x towards y, or 0 if y is no better.

    y is the solution at ``weight``.
    """
    points = x, x + _SECANT * (y - x), y
    losses = [family.loss.at(point).value for point in points]
    costs = [family.penalty.at(point).value for point in points]
    gain = losses[0] - losses[2] - weight * (costs[2] - costs[0])
    if not (gain > _NOISE * (abs(losses[0]) + weight * abs(costs[0])) and costs[2] > costs[0]):
        return 0.0
    near = 1 if costs[1] > costs[0] else 2
    return max((losses[0] - losses[near]) / (costs[near] - costs[0]), weight)


def _guess(family: Family, x: Vector) -> float:
    """Return a weight in the problem's units, from the best of some steps down the slope."""
    here = family.loss.at(x)
    g, weight = here.subgradient(), 0.0
    with np.errstate(all="ignore"):
        step, lowest = (abs(here.value) or 1.0) / (g @ g), here.value
        for _ in range(_STRIDES if 0 < step < math.inf else 0):
            y = x - step * g if family.bounds is None else np.clip(x - step * g, *family.bounds)
            value, step = family.loss.at(y).value, step / _STRIDE
            if value < lowest:
                cost = abs(family.penalty.at(y).value - family.penalty.at(x).value)
                lowest, weight = value, (here.value - value) / cost if cost else 0.0
            elif lowest < here.value:
                break
    return weight if 0 < weight < math.inf else 1.0
