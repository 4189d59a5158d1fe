"""Proximal Newton steps on a copy of the few columns that matter, for one score a row.

All columns are looked at only to choose the working set and to prove the answer, as in Johnson and
Guestrin (ICML 2015). On a path, the strong rule of Tibshirani and others (JRSS B 74, 2012) foresees
which zeros will move. Penalties are a table of four rows: L1 and L2 weights, and the two bounds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._composite.model import LinearModel
from ...._composite.restricted import Indices
from ...._core.stall import Stall
from ...._kernels.penalty import penalty
from ...._kernels.vectors import dot
from ...._kernels.working import inverse_weights, pressing, survey
from ....protocols import Vector
from ...linesearch.wolfe import DECREASE
from .backtracking import FLAT
from .fit import Fit
from .following import Following
from .quadratics import Quadratics, Request

# A model takes in at least so many zeros, or this share of those that want to move. A working set
# has room for this multiple of them.
_FEWEST_NEW, _ADMITTED, _AHEAD = 100, 0.3, 2
# Columns that hold more than this share of the entries are not worth a copy. The second share
# holds where each copy would be transposed too, while all columns are so only once.
_WORTH_COPYING, _WORTH_TRANSPOSING = 0.7, 0.35
# The support has settled when the zeros that want to move are at most this share of it.
_SETTLED = 0.05
# The last model also takes the zeros that are as near to moving as the worst violation, up to this.
_NEAR = 0.2
# A working set that leaves violations out is solved until its own are this share of those.
_INCOMPLETE = 1.0
# Steps aim at this share of the tolerance, and at no violation below rounding.
_MARGIN, _FINEST = 0.8, 1e-13
# On data of up to so many entries a step costs next to nothing. There they aim at a far smaller
# share, as a closed gap leaves x with half its digits.
SMALL, _SMALL_MARGIN = 100_000, 1e-4
# Steps without any gain before giving up, and trials of a line search.
_PATIENCE, _BACKTRACKS = 4, 12

Spend = Callable[[int], object]
Tolerance = Callable[[float], float]


class Progress(NamedTuple):
    """The objective's value and a proven bound, which is ``-inf`` between looks at all columns."""

    value: float
    bound: float


def suits(form: LinearModel) -> bool:
    """Huber's loss is left out: it needs its stages, and its outliers set apart."""
    return form.smooth and form.local and form.sizes.K == 1 and form.delta == math.inf


def penalty_table(l1: Vector, l2: Vector, bounds: tuple[Vector, Vector] | None) -> Vector:
    table = np.empty((4, l1.size))
    table[0], table[1], (table[2], table[3]) = l1, l2, bounds or (-math.inf, math.inf)
    return table


class WorkingSet:
    """Moves its ``fit`` to the optimum of some penalties, and from there to that of the next."""

    def __init__(
        self, form: LinearModel, x: Vector, free: Indices, seed: int, *, follows: bool = False
    ) -> None:
        """``free`` are the coordinates that no penalty or bound acts on.

        If it ``follows`` a path, several cheap steps may pass for one.
        """
        self.fit = Fit(form, x, free)
        self._following = Following(self.fit, wanted=follows)
        self._quadratics = Quadratics(self.fit, seed)
        self._margin = _SMALL_MARGIN if form.sizes.entries <= SMALL else _MARGIN

    def solve(
        self,
        penalties: Vector,
        tolerance: Tolerance,
        spend: Spend,
        foreseen: float = 1.0,
    ) -> Iterator[Progress]:
        """Step until the caller is content or nothing gains. ``tolerance(value)`` is its gap.

        Zeros whose slopes are the share ``foreseen`` of their weights are expected to move.
        """
        fit, stall, margin, first = self.fit, Stall(), self._margin, True
        own = penalties.take(fit.rows.columns, axis=1)
        while True:
            g, x = fit.look(), fit.whole()
            value = fit.trial.value + _cost(fit.x, own)
            bound = fit.bound(x, penalties) if foreseen == 1 else -math.inf
            yield Progress(value, bound)

            if foreseen == 1:
                worst, gap = _errors(g, x, penalties, value)
                if stall.update(worst, value - bound, value=value, notable=tolerance(value)):
                    margin /= 10
                ended = gap <= tolerance(value) and not (first or fit.provable)
                if ended or stall.waited >= _PATIENCE or not gap < math.inf:
                    return
            aim, rows, enough = partial(_aim, margin, tolerance), fit.rows, 0.0
            # Where steps are that cheap, to miss a column now and then costs less than to foresee.
            if not (foreseen < 1 and rows is not fit.all and self._following.pays()):
                enough = _INCOMPLETE * self._choose(g, x, penalties, foreseen)
            own = own if fit.rows is rows else penalties.take(fit.rows.columns, axis=1)
            renewed = first or fit.rows is not rows
            if not (renewed and self._follow(own, value, aim(value), spend)):
                yield from self._steps(own, aim, enough, foreseen, spend)
            first, foreseen = False, 1.0

    def _follow(self, penalties: Vector, value: float, aim: float, spend: Spend) -> bool:
        """Tell whether compiled steps have solved it on the working set."""
        if not self._following.pays():
            return False
        needed = _allowed(penalties, aim, value, value - self.fit.trial.value)
        trials, solved = self._following.solve(penalties, needed)
        spend(trials)
        return solved

    def _choose(self, g: Vector, x: Vector, penalties: Vector, foreseen: float) -> float:
        """Renew the working set if it lacks a pressing zero. Return the worst one left out."""
        fit, rows = self.fit, self.fit.rows
        if rows is fit.all and rows.sparse and rows.is_transposed:
            return 0.0
        wanted, shares, used = pressing(g, x, penalties, foreseen)
        if rows is not fit.all and rows.holds(wanted):
            return 0.0
        size, left_out = used + _AHEAD * max(self._room(used, wanted.size), _FEWEST_NEW), 0.0
        if wanted.size < size:
            wanted, shares, _ = pressing(g, x, penalties, foreseen / 4)
        if wanted.size > size:
            order = np.argpartition(shares, -size - 1)
            wanted, left_out = wanted[order[-size:]], max(shares[order[-size - 1]] - 1, 0.0)
        chosen = rows.columns[self._quadratics.members]
        chosen = fit.all.completed(np.concatenate([wanted, chosen]))
        worth = _WORTH_TRANSPOSING if rows.sparse and rows.is_transposed else _WORTH_COPYING
        copied = 0 < fit.all.work_of(chosen) < worth * fit.all.work
        fit.restrict(fit.all.take(chosen) if copied else fit.all)
        self._quadratics.moved_from(rows)
        return left_out if copied else 0.0

    def _room(self, used: int, wanted: int) -> int:
        """Return how many zeros to admit. A solution has no more nonzeros than there are rows."""
        n = self.fit.rows.n
        return max(used, min(n, _FEWEST_NEW), int(min(_ADMITTED * (wanted - used), n / 10)))

    def _steps(
        self, penalties: Vector, aims: Tolerance, enough: float, foreseen: float, spend: Spend
    ) -> Iterator[Progress]:
        """Solve on the working set, to the gap ``aims(value)`` or the violation ``enough``."""
        fit, units, stall, moved = self.fit, inverse_weights(penalties), Stall(), False
        value = fit.trial.value + _cost(fit.x, penalties)
        expected = math.inf  # The gap that the next model will leave if it is solved exactly.
        while True:
            (worst, gap), aim = _errors(fit.g, fit.x, penalties, value), aims(value)
            if moved:
                waited = stall.update(worst, value=value, notable=aim)
                if gap <= aim:
                    fit.trust_slopes()
                if gap <= aim or worst < enough or waited >= _PATIENCE:
                    return
                yield Progress(value, -math.inf)
            chosen, settled = self._movers(penalties, foreseen)
            last = settled and (fit.quadratic or expected <= aim)
            # Solving it closely twice would cost far more.
            if last and foreseen == 1 and fit.rows.work > SMALL:
                chosen = pressing(fit.g, fit.x, penalties, 1 - min(worst, _NEAR))[0]
            needed = _allowed(penalties, aim, value, value - fit.trial.value)
            request = Request(penalties, units, chosen, worst, needed, last, foreseen)
            y, curvature, solved = self._quadratics.minimize(request, lambda: spend(0))
            before, (value, error) = value, self._search(y, curvature, penalties, value, spend)
            if value == math.inf or (settled and solved and error <= aim):
                return
            expected = error * min(error / max(before - value, 1e-300), 1.0) if error else 0.0
            moved, foreseen = True, 1.0

    def _movers(self, penalties: Vector, foreseen: float) -> tuple[Indices, bool]:
        """Return the coordinates in use and the zeros that most want to move.

        Tell whether the support has settled: such zeros are few, or merely foreseen.
        """
        chosen, shares, used = pressing(self.fit.g, self.fit.x, penalties, foreseen)
        size = used + self._room(used, chosen.size)
        if chosen.size <= size:
            return chosen, foreseen < 1 or chosen.size - used <= _SETTLED * used + 1
        order = shares.argpartition(-size)[-size:]
        order.sort()
        return chosen[order], foreseen < 1 and chosen.size <= _AHEAD * _AHEAD * size

    def _search(
        self, y: Vector, curvature: Vector | None, penalties: Vector, value: float, spend: Spend
    ) -> tuple[float, float]:
        """Move towards y by Armijo's rule. Return the value and the duals' gap, or infinities."""
        fit, step, cost = self.fit, 1.0, _cost(y, penalties)
        x, p = fit.x, y - fit.x
        promised = min(dot(fit.g, p) + cost - (value - fit.trial.value), 0.0)
        for attempt in range(_BACKTRACKS):
            spend(1)
            z = fit.rows.scores(y)
            trial = fit.at(z)
            if trial.value + cost <= value + DECREASE * step * promised + FLAT * abs(value):
                return trial.value + cost, fit.move(y, z, trial, curvature)
            step /= 2 ** (attempt + 1)  # An exponential can overshoot by many orders.
            y, curvature = np.clip(x + step * p, penalties[2], penalties[3]), None
            cost = _cost(y, penalties)
        return math.inf, math.inf


def _aim(margin: float, tolerance: Tolerance, value: float) -> float:
    return margin * tolerance(value)


def _cost(x: Vector, penalties: Vector) -> float:
    return penalty(x, penalties[1], penalties[0])


def _errors(g: Vector, x: Vector, penalties: Vector, value: float) -> tuple[float, float]:
    """Return the worst violation, and about the gap with the loss's slopes as duals."""
    worst, gap, scale, _ = survey(g, x, penalties)
    return worst, gap + (1 - scale) ** 2 * abs(value)


def _allowed(penalties: Vector, aim: float, value: float, cost: float) -> float:
    """Return the violation, over the L1 weights, that adds about ``aim`` to the gap."""
    l1, l2 = penalties[0], penalties[1]
    if l2[0] and l2[weighted := l1 > 0].all() and weighted.any():
        return max(math.sqrt(aim / dot(l1[weighted], l1[weighted] / l2[weighted])), _FINEST)
    return max(aim / (max(cost, abs(value) / 10) or 1.0), _FINEST)
