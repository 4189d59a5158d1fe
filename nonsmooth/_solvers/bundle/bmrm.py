"""BMRM and ls-BMRM: cutting planes under a convex risk, with its L2 term kept as it is."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ..._core.endings import NO_SUBGRADIENT, OUT_OF_TURN, stalled, unbounded
from ..._core.result import Outcome, Status
from ..._core.run import Point, Run, Solver
from ..._core.stall import Stall
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..linesearch.exact import exact_search
from ..linesearch.line import ExactLine, SearchLine, line_from
from .certificate import Certificate
from .cuts import Cut, Cuts, cut_at
from .master import Master
from .proximal import bundle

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


def lacks(run: Run) -> str | None:
    if not run.split.l2.any():
        return "needs an L2 term with a positive weight"
    if run.options.convex is False:
        return "needs a convex risk, but the option convex is False"
    return None


def bmrm(run: Run, *, search: bool, known: Iterable[Cut] = (), limit: float = math.inf) -> Solver:
    """Go on from the best point with the ``known`` cuts, for up to ``limit`` iterations."""
    centre = run.best()
    cuts = Cuts(run, centre.x, centre.value)
    for cut in known:
        cuts.add(cut)
    if cuts.add(cut_at(centre, np.zeros(run.dim))) is None:
        return NO_SUBGRADIENT
    master, certificate = Master(run, cuts), Certificate(run, cuts)
    if not (certificate.proves or run.refutation):  # There will be no gap to stop on.
        del cuts, master, certificate
        run.begin("bundle")
        return (yield from bundle(run, known, limit))
    # Without a weight of its own, the subproblem would be unbounded in the intercepts.
    l2 = cuts.separable.l2
    prox = np.where(l2 == 0, l2[l2 > 0].mean(), 0.0)
    least = 1e-12 * prox
    stall = Stall(narrowed=_NO_PROGRESS)

    while run.convex:
        step = master.solve(cuts.safe_errors(), prox)
        certificate.update()
        p = step.y - cuts.x
        if run.certified or not np.isfinite(p).all():
            break
        if stall.steps >= limit:
            return OUT_OF_TURN
        if stall.update(min(run.gap, 1e3 * step.decrease)) > max(_PATIENCE, stall.steps / 2):
            break

        line = line_from(run, centre, p, -step.decrease, 1.0)
        best = _search(line, centre, p) if search and p.any() else 0.0
        if best == math.inf:
            return unbounded(proven=True)
        lowest = line.point(best)
        share = best + _CUT_SHARE * (1 - best) if search else 1.0
        while True:
            trial = line.point(share) if search or share < 1 else run.evaluate(step.y)
            if trial.value == -math.inf:
                return unbounded(proven=False)
            if math.isfinite(trial.value) and cuts.add(cut_at(trial, p)) is not None:
                break
            if abs(share - best) < 1e-30:
                return NO_SUBGRADIENT
            share = best + (share - best) / 4  # Beyond the edge of the domain.
        lowest = min(lowest, trial, key=lambda point: point.value)
        moved = lowest.value < centre.value
        held_back = moved and share >= 0.5 and dot(prox * p, p) > _HELD_BACK * step.decrease
        # Once little is promised, it is the intercepts that keep the gap open.
        open_gap = run.gap if run.gap < math.inf else math.sqrt(run.options.tol) * abs(run.fun)
        if held_back or step.decrease < _HELD_BACK * open_gap:
            prox = np.maximum(prox / 4, least)
        if moved:
            centre = lowest
            cuts.recentre(centre.x, centre.value)
        yield

    if not run.convex:
        return Outcome(Status.STALLED, "BMRM needs a convex risk; try method='bundle'.")
    return stalled(f"the gap has not narrowed for {stall.waited} iterations", None)


def _search(line: SearchLine, centre: Point, p: Vector) -> float:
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
