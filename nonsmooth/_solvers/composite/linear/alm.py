"""The augmented Lagrangian method, with semismooth Newton steps, for hinge-type losses.

Rockafellar's proximal method of multipliers (1976), solved as by Li, Sun and Toh (SIAM Journal on
Optimization 28, 2018). With multipliers b, the rows' losses become smooth over a width of
1 / sigma. Newton steps minimize that; then its derivatives become the multipliers and sigma grows.
"""

from __future__ import annotations

from ...._composite.contract import Ascent
from ...._core.endings import CERTIFIED, gap_stays
from ...._core.result import Outcome
from ...._core.run import Solver
from ...._core.stall import Stall
from .lagrangian import AugmentedLagrangian, NewtonStep
from .problem import LinearProblem

# A subproblem is solved when the Newton decrement is this share of the multipliers' change. It is
# given up after so many steps, or after a few that were too small to show in the value.
_SOLVED = 0.03
_MOST_STEPS = 60
_INVISIBLE, _MOST_INVISIBLE = 1e-15, 3
# Newton steps are quick only near the last solution, so sigma grows gently, unless two sufficed.
_GROWTH, _FAST_GROWTH = 2.0, 4.0
# Subproblems without a narrower gap, after which the run has stalled, and between attempts to
# balance the duals on the support.
_PATIENCE, _SUPPORT_PROOF = 10, 3


def alm(problem: LinearProblem, ascent: Ascent | None = None) -> Solver:
    """Start from the run's best point, and from the duals of ``ascent`` if it has run before."""
    lagrangian = AugmentedLagrangian(problem, ascent)
    subproblem = _Subproblem(problem, lagrangian)

    while True:
        if lagrangian.widen_for_exact_fit():
            subproblem.steps = 0
        step = lagrangian.newton_step()
        if lagrangian.retreat_from_far_start(step):
            continue
        if outcome := subproblem.test(step):
            yield
            return outcome
        if subproblem.finished:
            lagrangian.update_multipliers(step, subproblem.penalty_factor())
            subproblem.steps = subproblem.invisible = 0
        else:
            lagrangian.move(step, visible=not subproblem.invisible)
            subproblem.steps += 1
            yield


class _Subproblem:
    """Decides when the multipliers are due for an update, and when the run ends.

    Attributes
    ----------
    steps, invisible
        Newton steps since the last update, and those among them too small to show in the value.
    finished
        Whether the last test found an update due.
    """

    def __init__(self, problem: LinearProblem, lagrangian: AugmentedLagrangian) -> None:
        self._problem, self._lagrangian, self._stall = problem, lagrangian, Stall()
        self.steps = self.invisible = 0
        # Once the rows' own gap is small enough, only dual feasibility stands before a proof.
        self.finished = self._complementary = False

    def test(self, step: NewtonStep) -> Outcome | None:
        problem, lagrangian = self._problem, self._lagrangian
        self.invisible += not step.decrement > _INVISIBLE * problem.fun
        exhausted = self._exhausted(step)
        solved = step.decrement <= _SOLVED * step.change
        self._complementary, self.finished = step.gap <= problem.tolerance / 2, False
        if not (self._complementary or solved or exhausted):
            return None
        cost = lagrangian.record_with_zeros(step)
        self._complementary &= step.gap + cost <= problem.tolerance / 2
        duals, x = lagrangian.point.duals, lagrangian.x
        estimate = problem.prove(duals, x)
        lagrangian.leave_duals()
        problem.try_longer(x, lagrangian.point.sums.value)
        if (
            outcome := CERTIFIED
            if problem.run.certified
            else problem.stationary(duals, x, estimate)
        ):
            return outcome
        polishing = self._complementary and self.steps < _MOST_STEPS / 10
        self.finished = exhausted or (solved and not polishing)
        return self._after_subproblem(estimate) if self.finished else None

    def _exhausted(self, step: NewtonStep) -> bool:
        lost = not step.decrement > 0 or self.invisible > _MOST_INVISIBLE
        return lost or self.steps >= _MOST_STEPS

    def _after_subproblem(self, estimate: float) -> Outcome | None:
        problem = self._problem
        waited = self._stall.update(abs(problem.fun - estimate), problem.gap)
        if self._complementary and waited % _SUPPORT_PROOF == _SUPPORT_PROOF - 1:
            problem.prove_on_support(self._lagrangian.point.duals)
        if problem.run.certified:
            return CERTIFIED
        last_chance = self._complementary or self._lagrangian.at_largest_sigma
        stalled = waited >= (_PATIENCE if last_chance else 10 * _PATIENCE)
        return gap_stays("the augmented Lagrangian") if stalled else None

    def penalty_factor(self) -> float:
        """Return the factor on sigma for the next subproblem."""
        if self._complementary:  # What may be left is the scores' rounding, times sigma.
            return 1 / _FAST_GROWTH if self.invisible > _MOST_INVISIBLE else 1.0
        if self.steps >= _MOST_STEPS:
            return 1.0
        return _FAST_GROWTH if self.steps <= 2 else _GROWTH
