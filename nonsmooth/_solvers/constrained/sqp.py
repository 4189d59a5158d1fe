"""Sequential quadratic programming on an exact penalty function, with cuts for the kinks.

It follows BFGS-SQP (Curtis, Mitchell and Overton, Optimization Methods and Software 32, 2017). The
model also has the cuts of a bundle method, and holds polyhedral terms of x or of a smooth map as
they are (Fletcher, Practical Methods of Optimization, 1987, chapter 14).
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Generator

import numpy as np

from ..._core.endings import stalled, unbounded
from ..._core.result import Outcome, Status
from ..._core.run import Solver
from ..._core.stationarity import NO_PROOF
from ..._core.tolerance import HUGE
from .cuts import Bundle
from .descent import OFFSET, Descent
from .merit import natural_sizes
from .metric import Metric
from .model import Step
from .problem import Problem, Sample
from .saddles import Probes
from .start import projected
from .verdict import Verdict, judge

# The point is judged when a step promises less than this share of the tolerance.
_SETTLED, _SETTLED_AT_KINKS = 1e-2, 1e-1
# Feasibility is restored by itself when the multipliers need this much room, at most so often.
_HOPELESS, _RESTORATIONS = 1e8, 8
# Where nothing is proven, steps go on until they promise this share of that.
_SPENT = 1e-6
# A run that can get no further may call so many times more 0.
_STUCK_ZERO = 30.0
# Slopes are lost where the rounding of the Lagrangian is so many times the tolerance.
_DROWNED = 300.0
# A restoration that can get no further shows infeasibility if it leaves this share to gain.
_STUCK_SHARE = 0.1
# A descent has stalled when so many verdicts in a row neither pass nor find a better point.
_VERDICTS = 4
_RESTORE = Outcome(Status.LIMIT, "It is time to restore feasibility.")


def sqp(
    problem: Problem, centre: Sample, metric: Metric, prove: Callable[[Descent], Sample | None]
) -> Solver:
    """Start in the polyhedron. ``prove`` tries for a bound, and may find a better point."""
    run, room, bundle = problem.run, 0.0, Bundle(problem.dim)
    for _ in range(_RESTORATIONS):
        descent = Descent(problem, centre, metric, bundle, 1.0)
        descent.merit.room = max(descent.merit.room, room)
        outcome = yield from _descend(descent, prove)
        if outcome is not _RESTORE:
            return outcome
        room, start = 100 * max(room, 30.0), descent.centre
        if np.abs(start.x).max() > 1e6 * np.abs(natural_sizes(problem, centre)).max():
            start = centre  # The penalty was too weak to hold the steps back.
        if not problem.polyhedron.holds(start.point.x, run.options.ctol):
            start = problem.evaluate(projected(problem, start.point.x))
            if not (
                start.differentiable and problem.polyhedron.holds(start.point.x, run.options.ctol)
            ):
                return stalled(
                    "rounding takes steps out of the linear constraints", None, "Raise ctol"
                )
        descent = Descent(problem, start, metric, bundle, 0.0)
        outcome = yield from _descend(descent, prove)
        if not descent.feasible:
            return outcome
        centre = descent.centre
    return stalled("steps keep leaving the constraints", None)


def _descend(descent: Descent, prove: Callable[[Descent], Sample | None]) -> Solver:
    ending = _Ending(descent, prove)

    while descent.model.weight or not descent.feasible:
        step = descent.propose()
        due = ending.is_due(step)
        if descent.problem.hasty and descent.model.weight and (due or descent.has_kink):
            descent.take_care()
            ending.forget()
            continue
        if due:
            if outcome := (yield from ending.test(step)):
                return outcome
        else:
            trial = descent.search(step)
            if trial:
                turn = descent.slope_change(step, trial.sample)
                ending.probes.note(trial.sample.x - descent.centre.x, turn)
                descent.learn(trial, turn)
            if trial and trial.serious:
                ending.move(trial.sample)
            ending.note(failed=trial is None)
        yield
    return _RESTORE


class _Ending:
    """Decides when a descent is over, and how."""

    def __init__(self, descent: Descent, prove: Callable[[Descent], Sample | None]) -> None:
        self._descent, self._prove, self.probes = descent, prove, Probes(descent)
        self._gained, self._waited, self._failed, self._verdicts = 0.0, 0, False, 0
        self._violation, self._size = math.inf, float(descent.radius.max())
        # The last centres at which the merit had halved.
        self._marks = deque([(math.inf, descent.centre.x)], maxlen=3)
        self._share, self._before, self._progressed = 1.0, math.inf, 0

    def move(self, sample: Sample) -> None:
        descent = self._descent
        self._gained += descent.merit(descent.centre) - descent.merit(sample)
        descent.move(sample)
        if abs(merit := descent.merit(sample)) < self._marks[-1][0] / 2:
            self._marks.append((abs(merit), sample.x))

    def forget(self) -> None:
        """Start waiting afresh."""
        self._failed, self._waited = False, 0

    def note(self, *, failed: bool) -> None:
        descent, violation = self._descent, self._descent.centre.violation
        self._failed, self._waited = failed, self._waited + 1
        if self._gained > 0.3 * descent.allowed:
            self._gained, self._waited, self._progressed = 0.0, 0, descent.run.counts.nit
        if not descent.feasible and violation < 0.7 * self._violation:
            self._violation, self._waited = violation, 0

    @property
    def _stuck(self) -> bool:
        descent = self._descent
        patience = 10 + (min(descent.problem.dim, 100) if descent.model.bundle.kinked else 0)
        return self._failed or self._waited > patience

    @property
    def _diverged(self) -> bool:
        return bool(
            np.abs(self._descent.centre.x).max() > HUGE * self._size
            or self._descent.centre.value < -1e100
        )

    def is_due(self, step: Step) -> bool:
        descent = self._descent
        if descent.model.weight:
            descent.run.multipliers = descent.problem.multipliers(step.multipliers)
        if self._stuck or self._diverged or not np.isfinite(step.y).all():
            return True
        if descent.model.weight and not descent.feasible:
            self._before = math.inf
            return descent.merit.room > _HOPELESS
        if descent.merit.room > HUGE:
            return True
        if self._is_polishing():
            return False
        share = _SETTLED_AT_KINKS if descent.model.bundle.kinked else _SETTLED
        if abs(descent.centre.value) <= descent.zero():
            share = 10.0
        limit = max(self._share * share * descent.allowed, descent.noise / 8)
        return descent.merit.decrease(descent.centre, step) <= limit

    def _is_polishing(self) -> bool:
        """Tell whether an allowed violation still falls fast, so that it is cheap to remove."""
        violation = self._descent.centre.violation
        fast, self._before = violation < self._before / 10, violation
        return fast and violation > 0

    def test(self, step: Step) -> Generator[None, None, Outcome | None]:
        descent, run = self._descent, self._descent.run
        centre, allowed, stuck = descent.centre, descent.allowed, self._stuck
        if descent.model.weight and not descent.feasible:
            return _RESTORE
        if self._diverged:
            return unbounded(proven=False) if descent.feasible else stalled("x diverges", None)
        if descent.merit.room > HUGE or descent.is_drowned:
            return stalled("the constraints all but contradict each other", None, "Widen them")
        self.forget()
        zero = descent.zero() * (_STUCK_ZERO if stuck and run.options.atol is None else 1.0)
        promised = descent.merit.decrease(centre, step)
        bought, exact = descent.bought(step) if descent.model.weight else (0.0, step)
        if descent.model.weight and abs(centre.value) <= zero > 0 and promised <= 10 * zero:
            verdict, allowed = Verdict(0.0, zero), max(allowed, zero)
            message = f"The value {centre.value:.2e} is 0 within {zero:.1e}. {NO_PROOF}"
        else:
            verdict = yield from judge(descent)
            verdict = verdict.at_least(descent.model.weight * descent.noise / _DROWNED)
            message = verdict.message()
        verdict = verdict.at_least(bought)
        if self._goes_on(step, verdict, allowed, provable=bought <= allowed):
            return None
        if verdict.passed and descent.model.weight:
            spent = stuck or abs(centre.value) <= zero
            return Outcome(Status.CONVERGED, message) if self._stands(exact, spent) else None
        if verdict.passed and centre.excess.any():
            return _infeasible(descent)
        return None if self._tries_again(exact, bought > allowed) else self._stalled(verdict)

    def _goes_on(self, step: Step, verdict: Verdict, allowed: float, *, provable: bool) -> bool:
        """Move to a better point, if the verdict, a probe or the try for a proof finds one."""
        run, centre, probes = self._descent.run, self._descent.centre, self.probes
        better = probes.better(step) if verdict.passed else verdict.better or probes.onwards()
        if not (better := better or self._best_elsewhere(allowed)):
            run.ctol = run.options.ctol
            run.adopt(centre.point)
            better = self._prove(self._descent) if provable else None
            run.adopt(centre.point)  # A proof's trial points may be lower by what they violate.
        if better:
            probes.passed(centre.x)
            self.move(better)
            self._verdicts, run.ctol = 0, 0.0
        return better is not None

    def _stands(self, exact: Step, spent: bool) -> bool:
        """Tell whether a verdict that has passed is final, or else prepare the steps to follow."""
        descent, run, violation = self._descent, self._descent.run, self._descent.centre.violation
        if violation and descent.is_offset and self._mend(exact, violation / 10):
            return False
        if spent or run.certified or self._share <= _SPENT:
            return True
        self._share, run.ctol = _SPENT, 0.0
        return False

    def _tries_again(self, exact: Step, bought: bool) -> bool:
        """Count a verdict that has failed, and prepare another try if one is left."""
        descent, run = self._descent, self._descent.run
        self._verdicts, self._share = self._verdicts + 1, self._share / 30
        if not (self._recentre() or self._verdicts < _VERDICTS):
            return False
        run.ctol = 0.0
        descent.merit.forget()
        if bought:
            self._mend(exact, run.options.ctol)
        return True

    def _stalled(self, verdict: Verdict) -> Outcome:
        descent = self._descent
        if not descent.model.weight and verdict.gain <= _STUCK_SHARE * descent.scale:
            return _infeasible(descent)
        descent.run.outside, edge = None, descent.problem.edge
        if edge and edge[0] >= self._progressed:
            advice = "Steps cannot follow such an edge: state it by bounds or a constraint."
            return Outcome(Status.STALLED, f"Stalled. {edge[1]} close to x. {advice}", advised=True)
        return stalled("steps no longer gain", verdict)

    def _mend(self, step: Step, violation: float) -> bool:
        """Take a step that removes residuals, whatever it costs, if it leaves no more than this."""
        descent = self._descent
        mended = descent.problem.evaluate(step.y)
        if taken := mended.violation <= violation and mended.differentiable:
            descent.move(mended)
            descent.run.ctol = 0.0
        return taken

    def _recentre(self) -> bool:
        """If x is mostly an offset, measure its sizes from a point on the way, and try again."""
        descent, problem, x = self._descent, self._descent.problem, self._descent.centre.x
        (merit, mark), size = self._marks[0], np.abs(x - problem.origin).max()
        if not 0 < OFFSET * np.abs(x - mark).max() < size:
            return False
        problem.start = problem.origin = mark
        problem.highest = min(problem.highest, max(merit, descent.centre.value))
        descent.move(descent.centre)
        descent.steepest, self._verdicts, self._share = 0 * descent.steepest, 0, 1.0
        return True

    def _best_elsewhere(self, allowed: float) -> Sample | None:
        """Return a feasible point that was passed on the way, if it is better than the centre."""
        descent, run = self._descent, self._descent.run
        if not run.feasible or (descent.feasible and run.fun >= descent.centre.value - allowed):
            return None
        best = Sample(descent.problem, run.best())
        lower = descent.merit(best) < descent.merit(descent.centre) - allowed
        return best if lower and best.differentiable else None


def _infeasible(descent: Descent) -> Outcome:
    problem = descent.problem
    problem.run.multipliers = problem.multipliers(descent.model.multipliers)
    names = [f"constraints[{i}]" for i, own in enumerate(problem.run.multipliers) if own.any()]
    return Outcome(
        Status.INFEASIBLE,
        f"Infeasible near x: the violation of {' and '.join(names)} is stationary at "
        f"{problem.run.maxcv:.2e}. This is no proof; another x0 may lead to a feasible point.",
    )
