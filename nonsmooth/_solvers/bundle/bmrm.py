"""BMRM and ls-BMRM: cutting planes under a convex risk, with its L2 term kept as it is.

Teo, Vishwanathan, Smola and Le, "Bundle methods for regularized risk minimization" (JMLR 11,
2010). The line search is that of OCAS (Franc and Sonnenburg, JMLR 10, 2009).
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ..._core.endings import NO_SUBGRADIENT, SWITCH, stalled, unbounded
from ..._core.result import Outcome, Status
from ..._core.run import Point, Run, Solver
from ..._core.stall import Stall
from ..._core.tolerance import HUGE
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..linesearch.exact import exact_search
from ..linesearch.line import ExactLine, SearchLine, line_from
from .certificate import Certificate
from .cuts import Cut, Cuts, cut_at
from .master import Master, Step

# ls-BMRM cuts this share of the way from the best point to the subproblem's solution, as OCAS
# does. A cut at the best point itself would stall.
_CUT_SHARE = 0.1
# Values that the search may try on a line whose pieces are unknown.
_TRIALS = 3
# The intercepts' proximal weight falls when it accounts for this share of the promise.
_HELD_BACK = 0.1
# A run has stalled when so many iterations, or half of all so far, leave this share of the gap.
_PATIENCE = 200
_NO_PROGRESS = 0.99
_NOT_CONVEX = Outcome(Status.STALLED, "BMRM needs a convex risk; try method='bundle'.")


def bmrm(run: Run, *, search: bool, known: Iterable[Cut] = (), limit: float = math.inf) -> Solver:
    """Go on from the best point with the ``known`` cuts, for up to ``limit`` iterations."""
    centre = run.best()
    cuts = Cuts(run, centre.x, centre.value, known)
    if cuts.add(cut_at(centre, np.zeros(run.dim))) is None:
        return NO_SUBGRADIENT
    master, certificate = Master(run, cuts), Certificate(run, cuts)
    intercepts, stall = _InterceptWeight(run), Stall(narrowed=_NO_PROGRESS)

    while run.convex:
        step = master.solve(cuts.safe_errors(), intercepts.weight)
        certificate.update()
        if outcome := _ending(run, stall, step, limit):
            return outcome
        found = _add_cut(run, cuts, centre, step, search=search)
        if isinstance(found, Outcome):
            return found
        lowest, share = found
        intercepts.update(step, cuts.x, followed=lowest.value < centre.value and share >= 0.5)
        if lowest.value < centre.value:
            centre = lowest
            cuts.recentre(centre.x, centre.value)
        yield
    return _NOT_CONVEX


def _ending(run: Run, stall: Stall, step: Step, limit: float) -> Outcome | None:
    if not run.certified and np.isfinite(step.y).all():
        if stall.steps >= limit:
            return SWITCH
        if stall.update(min(run.gap, 1e3 * step.decrease)) <= max(_PATIENCE, stall.steps / 2):
            return None
    reason = f"the gap has not narrowed for {stall.waited} iterations"
    return stalled(reason, None) if run.convex else _NOT_CONVEX


class _InterceptWeight:
    """A proximal ``weight`` where there is no L2 weight, without which the model is unbounded."""

    def __init__(self, run: Run) -> None:
        self._run, l2 = run, run.split.l2
        self.weight: Vector = np.where(l2 == 0, l2[l2 > 0].mean(), 0.0)
        self._least = 1e-12 * self.weight

    def update(self, step: Step, centre: Vector, *, followed: bool) -> None:
        """``followed`` says that the centre moves most of the way to the model's solution."""
        run, p = self._run, step.y - centre
        held_back = followed and dot(self.weight * p, p) > _HELD_BACK * step.decrease
        # Once little is promised, it is the intercepts that keep the gap open.
        open_gap = run.gap if run.gap < math.inf else math.sqrt(run.options.tol) * abs(run.fun)
        if held_back or step.decrease < _HELD_BACK * open_gap:
            self.weight = np.maximum(self.weight / 4, self._least)


def _add_cut(
    run: Run, cuts: Cuts, centre: Point, step: Step, *, search: bool
) -> tuple[Point, float] | Outcome:
    """Cut on the way to the model's solution. Return the lowest point, and the share of the way."""
    p = step.y - cuts.x
    line = line_from(run, centre, p, -step.decrease, 1.0)
    best = _search(line, centre) if search and p.any() else 0.0
    if best == math.inf:
        return unbounded(proven=True)
    lowest = line.point(best)
    share = best + _CUT_SHARE * (1 - best) if search else 1.0
    while True:
        trial = line.point(share) if search or share < 1 else run.evaluate(step.y)
        if trial.value == -math.inf:
            return unbounded(proven=False)
        if math.isfinite(trial.value) and cuts.add(cut_at(trial, p)) is not None:
            return min(lowest, trial, key=lambda point: point.value), share
        if abs(share - best) < 1 / HUGE:
            return NO_SUBGRADIENT
        share = best + (share - best) / 4  # Beyond the edge of the domain.


def _search(line: SearchLine, centre: Point) -> float:
    """Return the best step: exactly if the line's pieces are known, or else roughly."""
    if isinstance(line, ExactLine):
        return exact_search(line)
    best, step = 0.0, 1.0
    for _ in range(_TRIALS):
        if line.value(step) < line.value(best):
            return step
        # The bottom of the parabola with the model's slope.
        excess = line.value(step) - centre.value - step * line.slope(0.0)
        bottom = -line.slope(0.0) * step / (2 * excess) if excess > 0 else 0.0
        step *= min(max(bottom, 0.1), 0.5)
    return best
