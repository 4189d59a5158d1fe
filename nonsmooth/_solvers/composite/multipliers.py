"""The method of multipliers with semismooth Newton steps, for any atoms with a proximal map.

See Rockafellar (Mathematics of Operations Research 1, 1976), and Li, Sun and Toh (SIAM Journal on
Optimization 28, 2018).
"""

from __future__ import annotations

import math

import numpy as np

from ..._composite.atoms.base import Cut
from ..._composite.atoms.grouped import Norms
from ..._composite.atoms.kinks import Kinks
from ..._composite.atoms.users import ProxCut
from ..._composite.form import Part
from ..._core.endings import CERTIFIED, gap_stays
from ..._core.result import Outcome
from ..._core.run import Solver
from ..._core.stall import Stall
from .augmented import Augmented
from .certificate import lagrangian
from .general import CompositeProblem, Start
from .snapping import Mask
from .system import NewtonSystem

# A subproblem is solved when the Newton decrement is this share of the multipliers' change. It is
# given up after so many steps, or after a few that were too small to show in the value.
_SOLVED, _MOST_STEPS = 0.03, 50
_INVISIBLE, _MOST_INVISIBLE = 1e-16, 3
# Newton steps are quick only near the last solution, so sigma grows gently, unless few sufficed.
_GROWTH, _FAST_GROWTH, _LARGEST = 3.0, 10.0, 1e12
# Subproblems without progress after which the run has stalled, and those after the proof that may
# be spent on exact zeros.
_PATIENCE, _POLISHING = 8, 5
# So many times its natural size, x may be on a ray without end.
_STRAYED = 1e6
# So many proofs are tried the quick way.
_QUICK_PROOFS = 4
# The accuracy of conjugate gradients, and that while only the slope stands before a proof.
_ROUGH, _FINE = 0.05, 1e-3


def multipliers(
    problem: CompositeProblem, system: NewtonSystem, start: Start | None = None
) -> Solver:
    augmented = Augmented(problem, system, start)
    subproblem = _Subproblem(problem, augmented)

    while True:
        step, decrement = augmented.newton_step(_FINE if subproblem.thorough else _ROUGH)
        if outcome := subproblem.test(decrement):
            yield
            return outcome
        if subproblem.finished:
            augmented.update_multipliers(subproblem.penalty_factor())
            subproblem.steps = subproblem.invisible = 0
        else:
            augmented.move(step, decrement, visible=not subproblem.invisible)
            subproblem.steps += 1
            if not problem.run.certified:
                yield


class _Subproblem:
    """Decides when the multipliers are due for an update, and when the run ends.

    Attributes
    ----------
    steps, invisible
        Newton steps since the last update, and those among them too small to show in the value.
    finished
        Whether the last test found an update due.
    complementary
        Whether x and the duals agree, so that only their slope stands before a proof.
    """

    def __init__(self, problem: CompositeProblem, augmented: Augmented) -> None:
        self._problem, self._augmented, self._stall = problem, augmented, Stall()
        self.steps = self.invisible = self._polishing = self._proofs = 0
        self.finished = self.complementary = False

    @property
    def thorough(self) -> bool:
        """Whether only the slope stands before a proof, and the quick ways have failed."""
        return self.complementary and self._proofs >= _QUICK_PROOFS

    def test(self, decrement: float) -> Outcome | None:
        problem, run, (x, images, duals, change) = (
            self._problem,
            self._problem.run,
            self._augmented.point,
        )
        run.spend()
        if not abs(decrement) + change < math.inf:
            return gap_stays("the augmented Lagrangian")
        visible = _INVISIBLE * max(problem.terms, abs(problem.value) % math.inf)
        self.invisible += not decrement > visible
        exhausted = (
            not decrement > 0 or self.invisible > _MOST_INVISIBLE or self.steps >= _MOST_STEPS
        )
        solved = decrement <= _SOLVED ** (1 + 2 * self._augmented.system.careful) * change
        self.finished = False
        problem.strayed |= bool(np.abs(x / problem.scales.size).max() > _STRAYED)
        if not (solved or exhausted or self.complementary or decrement <= problem.tolerance):
            return None
        settled = self._record()
        problem.measure(x, images, duals)
        below = lagrangian(problem.form, duals, x, images)
        error = abs(problem.value - below)
        problem.approach(x, abs(decrement) + change + error)
        if run.feasible:
            error = min(
                error if problem.violation <= run.options.ctol else math.inf, abs(run.fun - below)
            )
        near = run.feasible or problem.violation <= run.options.ctol
        # Once the bound is there, only the violation is left to narrow.
        bought = below - problem.value > problem.tolerance / 8
        bounded = abs(below - run.lower_bound) <= problem.tolerance / 4
        bounded &= bought or problem.violation > 0
        self.complementary = near and error <= problem.tolerance / 2 and not bounded
        # Only a bound above its value shows what a slight violation has bought.
        telling = bought and problem.violation <= run.options.ctol and not bounded
        if (self.complementary or telling) and decrement <= problem.tolerance and not run.certified:
            problem.prove(x, duals, self._augmented.system, thorough=self.thorough)
            self._proofs += 1
        if run.certified:
            self._polishing += 1
            if settled or self._record() or self._polishing > _POLISHING:
                return CERTIFIED
        proving = self.complementary and self.steps < _MOST_STEPS / 5 and not run.certified
        self.finished = exhausted or (solved and not proving)
        return self._after_subproblem(error, change) if self.finished else None

    def _record(self) -> bool:
        """Record x, and x on its kinks. Tell whether the run has taken the latter."""
        problem, (x, images, duals, _) = self._problem, self._augmented.point
        pairs = list(zip(problem.form.parts, duals.cuts, strict=True))
        for part, cut in pairs:
            if isinstance(cut, ProxCut) and part.rows.identity and part.level < 0:
                x = cut.anchor - part.origin()
        if x is not self._augmented.point.x or not problem.run.certified:
            problem.record(self._augmented.point.x, images)
        settled = problem.record_snapped(x, [_active(part, cut) for part, cut in pairs])
        if problem.value == math.inf and not settled:
            problem.record(self._augmented.inside())
        return settled

    def _after_subproblem(self, error: float, change: float) -> Outcome | None:
        problem = self._problem
        errors = error, problem.run.gap, problem.violation, change / self._augmented.sigma
        waited = self._stall.update(
            *(max(e, 1e-4 * problem.tolerance) for e in errors[:2]), errors[2]
        )
        if waited < _PATIENCE and not problem.diverged:
            return None
        x, _, duals, _ = self._augmented.point
        problem.prove(x, duals, self._augmented.system, thorough=True)
        return CERTIFIED if problem.run.certified else gap_stays("the augmented Lagrangian")

    def penalty_factor(self) -> float:
        """Return the factor on sigma for the next subproblem."""
        if self.complementary and not self._problem.run.certified:
            return 1 / _FAST_GROWTH  # What may be left is the images' rounding, times sigma.
        if self.steps >= _MOST_STEPS or self._augmented.sigma >= _LARGEST:
            return 1.0
        return _FAST_GROWTH if self.steps <= 2 else _GROWTH


def _active(part: Part, cut: Cut) -> Mask | None:
    """Return the rows that the cut's duals put on their kinks."""
    atom = part.atom
    if isinstance(atom, Kinks) and not atom.curved:
        inside: Mask = (atom.low < cut.slopes) & (cut.slopes < atom.high)
        return inside
    if isinstance(atom, Norms):
        return np.repeat(atom.norms(cut.slopes) < (1 - 1e-12) * atom.weights, atom.sizes)
    return None
