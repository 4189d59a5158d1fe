"""When the proximal bundle method stops."""

from __future__ import annotations

import math

import numpy as np

from ..._core.endings import CERTIFIED, SWITCH, stalled
from ..._core.result import Outcome
from ..._core.run import Run
from ..._core.stall import Stall
from ..._core.stationarity import NEAR, Verdict, at_zero, with_curvature
from ..._kernels.vectors import dot
from .cuts import Cuts
from .subproblem import NEGLIGIBLE, T_FACTOR, Subproblem

# Iterations of long steps that must confirm a test that was not decisive.
_CONFIRMATION = 15
# Iterations without progress, beside a few for each cut that a solution may need.
_PATIENCE = 60
# The same in multiplications, for QPs so large that each takes a good part of a second. Less is
# spent on a test that has passed already, but not yet on nearby cuts.
_WASTED_WORK, _LOCAL_WORK = 1e10, 2e9
# After this much work without a fall, the test allows for curvature. A weak slope passes that too,
# so steps along so many aggregates that have passed must find no fall.
_COSTLY_WORK, _CURVED_CONFIRMATION = 1e9, 5
# After so many iterations without progress, other steps are tried: shorter ones if the cuts in use
# are so many tolerances below the function.
_RESTART, _COARSE = 12, 100.0
# Progress is a fall of the value, or of what may be left to this share.
_NARROWED = 0.7


class Stopping:
    """Decides when a run has converged, and when it has stalled.

    A test that passes is first confirmed by long steps, unless it is decisive. Without declared
    convexity it must then pass again on nearby cuts.
    """

    def __init__(self, run: Run, cuts: Cuts, model: Subproblem, limit: float) -> None:
        self._run, self._cuts, self._model = run, cuts, model
        self._stall, self._first = Stall(narrowed=_NARROWED), cuts.value
        self._confirmed = self._curved = self._work = self._work_at_fall = 0
        self._left = limit
        # The best verdicts since the value last fell by a share of the tolerance.
        self._best: Verdict | None = None
        self._distant: Verdict | None = None

    @property
    def _descending(self) -> bool:
        """Whether the value still falls, but not by digit after digit towards 0."""
        return self._stall.fell and abs(self._cuts.value) > NEAR * abs(self._first)

    def test(self, verdict: Verdict) -> Outcome | None:
        was_local = self._model.local
        if self._run.certified or self._ends(verdict):
            return self._outcome()
        if self._model.local > was_local:
            return None
        if outcome := self._at_second_order(verdict):
            return outcome
        self._left -= 1
        return SWITCH if self._left < 0 and self._descending else None

    def _ends(self, verdict: Verdict) -> bool:
        waited = self._observe(verdict)
        assert self._best is not None
        run, proves = self._run, self._model.certificate.proves
        # The centre may chase digits for long after another point has reached 0.
        overtaken = run.fun < self._cuts.value and run.tolerance.at_zero(run.fun) and not proves
        if overtaken and waited > 1 and at_zero(run, self._best, self._cuts.value).passed:
            return True
        if proves or not self._best.passed:
            return self._has_stalled(waited)
        return self._model.local or self._confirm()

    def _observe(self, verdict: Verdict) -> int:
        """Keep the best verdict, and return the iterations without progress, this one included."""
        run, value, model = self._run, self._cuts.value, self._model
        gain = min(run.gap, verdict.gain) if model.certificate.proves else verdict.gain
        share = run.options.tol * (1.0 if self._confirmed else NEGLIGIBLE)
        notable = run.tolerance.progress(value, share)
        waited = 1 + self._stall.update(gain, value=value, notable=notable)
        if waited == 1:
            self._work = model.master.work
        if self._stall.fell:
            self._best, self._distant, self._confirmed, model.local = None, None, 0, False
            self._work_at_fall, self._curved = model.master.work, 0
        if self._best is None or verdict.gain < self._best.gain or verdict.decisive:
            self._best = verdict
        if waited % _RESTART == 0:
            self._restart(verdict.error - dot(self._cuts.alpha, self._cuts.noise), verdict.allowed)
        return waited

    def _restart(self, error: float, allowed: float) -> None:
        """Change the step size, which a run without progress has got wrong."""
        model, ratio = self._model, error / (allowed or 1.0)
        if ratio > _COARSE and model.longest == math.inf:
            model.t /= T_FACTOR  # Null steps far away refine the model where it does not matter.
        elif not NEGLIGIBLE < ratio < 1:  # Short steps may drown in noise, or miss nearby kinks.
            model.t, model.longest = model.t * T_FACTOR, math.inf

    def _at_second_order(self, verdict: Verdict) -> Outcome | None:
        """Where hundreds of kinks meet, the last digits of the aggregate are out of reach."""
        run, model = self._run, self._model
        work = model.master.work - self._work_at_fall
        if work <= _COSTLY_WORK or model.certificate.proves or run.nonconvex:
            return None
        verdict = with_curvature(verdict, run.tolerance.scale(self._cuts.value))
        self._curved += verdict.passed
        confirmed = self._curved > _CURVED_CONFIRMATION or work > _WASTED_WORK / 2
        return verdict.converged() if verdict.passed and confirmed else None

    def _has_stalled(self, waited: int) -> bool:
        support, model = int(np.count_nonzero(self._cuts.alpha)), self._model
        spent = model.master.work - self._work > (_LOCAL_WORK if model.local else _WASTED_WORK)
        return spent or waited > _PATIENCE + min(2 * self._run.dim, 4 * support)

    def _confirm(self) -> bool:
        """Count a test that has passed, and turn to nearby cuts once it is confirmed."""
        self._confirmed += 1
        if self._best and not self._best.decisive and self._confirmed <= _CONFIRMATION:
            return False
        self._distant, self._best = self._best, None
        self._stall.forget_errors()
        self._model.local, self._work = not self._run.convex, self._model.master.work
        return self._run.convex

    def _outcome(self) -> Outcome:
        run, verdict = self._run, self._best
        if run.certified:
            return CERTIFIED
        # Rounding can spoil nearby cuts. Far ones will do if none was seen above the function.
        if self._distant and not run.nonconvex and not (verdict and verdict.passed):
            verdict = self._distant
        if verdict and not self._model.certificate.proves:
            verdict = at_zero(run, verdict, self._cuts.value)
            if verdict.passed:
                return verdict.converged()
        return stalled(f"the last {self._stall.waited + 1} iterations made no progress", verdict)
