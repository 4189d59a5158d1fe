"""The primal-dual interior-point method with Mehrotra's predictor and corrector.

See Mehrotra (SIAM Journal on Optimization 2, 1992) and Wright (Primal-Dual Interior-Point Methods,
1997). It starts from an infeasible point of its own, and takes atoms that are polyhedral, Euclidean
norms or smooth.
"""

from __future__ import annotations

import math

from ..._core.endings import CERTIFIED, gap_stays
from ..._core.result import Outcome
from ..._core.run import Solver
from ..._core.stall import Stall
from .certificate import lagrangian
from .general import CompositeProblem, Start
from .interior import Direction, InteriorPoint
from .system import NewtonSystem

# The barrier keeps this share of the smooth parts' decrement, lest it vanish before they settle.
_KEPT = 0.1
# Steps without progress after which the run has stalled, and steps after the proof that may be
# spent on exact zeros.
_PATIENCE, _POLISHING = 8, 2
# Steps within the tolerance that may narrow neither the gap nor the violation.
_FAILURES = 3
# A proof is tried within so many tolerances, and the end is near within the next.
_NEAR, _NEAR_END = 1.5, 1e3
# The products or x have diverged when they have grown by this factor.
_DIVERGED = 1e25


def ipm(problem: CompositeProblem, system: NewtonSystem, starts: int | None) -> Solver:
    """It recovers from scales that are too large, but only slowly from too small ones.

    Where steps outgrow them it starts again, up to so many ``starts`` in all. With None it goes on.
    """
    point = InteriorPoint(problem, system)
    progress = _Progress(problem, point)

    while True:
        point.linearize()
        predictor = point.direction(0.0)
        if outcome := progress.test(predictor):
            if not (problem.near and problem.run.certified):  # Exact zeros are still to come.
                yield
            return outcome
        if starts and not progress.polishing and problem.outgrown(point.x, point.products):
            yield
            if starts == 1:
                return gap_stays("the interior-point method")
            problem.rescale(problem.seen)
            return (yield from ipm(problem, system, starts - 1))
        if point.count:
            centring = (predictor.products / point.products) ** 3
            target = max(centring * point.products, _KEPT * (point.decrement + progress.owed))
            mu = (
                max(min(target, max(point.products, _KEPT * progress.owed)), progress.least)
                / point.count
            )
            corrector = point.direction(mu, min(predictor.primal, predictor.dual, 1.0) ** 0.5)
            # After a short predictor, its second-order term may do more harm than good.
            spoilt = corrector.products > 2 * max(point.products, mu * point.count)
            point.move(point.direction(mu) if spoilt else corrector)
        else:
            point.move(predictor)
        if not progress.polishing:
            yield


class _Progress:
    """Records points, proves bounds, and decides when the run ends.

    Attributes
    ----------
    polishing
        The steps since the gap closed.
    owed
        How far violations keep the value below the duals'. Multipliers that have far to grow
        need a barrier of that size.
    least
        The sum of the products below which steps do not aim: it would only cost digits.
    """

    def __init__(self, problem: CompositeProblem, point: InteriorPoint) -> None:
        self._problem, self._point, self._stall = problem, point, Stall()
        self.polishing, self.least, self._near = 0, 0.0, Stall()
        self._last, self.owed = (math.inf, 1.0), 0.0

    def test(self, predictor: Direction) -> Outcome | None:
        problem, point, run = self._problem, self._point, self._problem.run
        run.spend()
        if not point.products + abs(predictor.step.dx).max() < math.inf:
            return self._stalled()
        problem.record(point.x, point.images)
        self.owed = 0.0
        if problem.violation:
            dual = lagrangian(problem.form, point.duals(), point.x, point.images)
            self.owed = max(dual - problem.value, run.lower_bound - problem.value, 0.0)
        error = point.products + point.decrement + self.owed
        problem.approach(point.x, error)
        if error <= _NEAR * problem.tolerance or self._stall.steps % 4 == 3:
            problem.measure(point.x, point.images, point.duals())
        self.least = 1e-6 * problem.tolerance
        near = error <= _NEAR * problem.tolerance
        settled = near and self._conclude(predictor)
        if run.certified:
            self.polishing += 1
            problem.near = None if settled else Start(point.x, point.duals())
            return CERTIFIED if settled or self.polishing > _POLISHING else None
        if self._losing_digits(error, predictor.primal) and point.system.take_care():
            self._near = Stall()
        pending = max(error, 10 * self.least) if problem.violation else math.inf
        if near and self._near.update(run.gap, problem.violation, pending) < 2:
            problem.near = Start(point.x, point.duals())
        return self._test_stall(error)

    def _conclude(self, predictor: Direction) -> bool:
        """Try for a proof, and for a point on its kinks. Tell whether the run took that point."""
        problem, point = self._problem, self._point
        if not problem.run.certified:
            problem.prove(point.x, point.duals(), point.system, thorough=self._near.steps > 1)
        reach = min(predictor.primal, 1.0) if problem.form.levels else 1.0
        x = point.x + reach * predictor.step.dx
        return problem.record_snapped(x, [barrier.active() for barrier in point.barriers])

    def _test_stall(self, error: float) -> Outcome | None:
        problem, point, run = self._problem, self._point, self._problem.run
        waited = self._stall.update(
            1 / point.products
            if self.owed > point.products > 0 and point.system.careful
            else math.inf,
            max(error, 10 * self.least),
            max(point.residual, 1e-18),
            run.gap,
            problem.violation,
        )
        diverged = problem.diverged or point.products > _DIVERGED * problem.scales.value
        if waited < _PATIENCE and self._near.waited < _FAILURES and not diverged:
            return None
        if not diverged:
            problem.prove(point.x, point.duals(), point.system)
        return self._stalled()

    def _losing_digits(self, error: float, step: float) -> bool:
        """Near the end, the violation should fall as the residuals that the steps foresee do."""
        (violation, residual), problem = self._last, self._problem
        self._last = problem.violation, self._point.residual
        stuck = problem.violation > max(violation / 2, problem.run.ctol)
        late = error < _NEAR_END * problem.tolerance or (step > 0.9 and not self._point.residual)
        return stuck and late and self._point.residual <= residual / 2

    def _stalled(self) -> Outcome:
        return CERTIFIED if self._problem.run.certified else gap_stays("the interior-point method")
