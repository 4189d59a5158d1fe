"""The proximal bundle method.

Kiwiel, "Proximity control in bundle methods for convex nondifferentiable minimization"
(Mathematical Programming 46, 1990). The regularizer enters the subproblem as it is; only the risk
is modelled by cuts.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ..._core.endings import NO_SUBGRADIENT, unbounded
from ..._core.run import Run, Solver
from ..._core.stationarity import Verdict
from ..._kernels.vectors import dot
from ...protocols import Vector
from .cuts import Cut, Cuts, cut_at
from .master import Step
from .stopping import Stopping
from .subproblem import T_FACTOR, Subproblem

# A step is serious if it gains this share of what was promised.
_SERIOUS = 0.05


def bundle(run: Run, known: Iterable[Cut] = (), limit: float = math.inf) -> Solver:
    """Go on from the best point with the ``known`` cuts.

    After ``limit`` iterations it asks to switch, if it is still descending rather than proving.
    """
    point = run.best()
    cuts, first = Cuts(run, point.x, point.value, known), cut_at(point, np.zeros(run.dim))
    cuts.add(first)
    if not len(cuts.G):
        return NO_SUBGRADIENT
    model = Subproblem(run, cuts, first.g)
    control, stopping = _ProximityControl(run, cuts, model), Stopping(run, cuts, model, limit)

    while True:
        step, was_local = model.propose(), model.local
        verdict = model.verdict()
        if outcome := stopping.test(verdict):
            return outcome
        if model.local > was_local or not control.accepts(step):
            continue
        trial, p = run.evaluate(step.y), step.y - cuts.x
        if trial.value == -math.inf or np.abs(step.y).max() > model.horizon:
            return unbounded(proven=False)
        row = cuts.add(cut_at(trial, p)) if math.isfinite(trial.value) else None
        if row is None:  # Beyond the edge of the domain.
            control.shorten(p, T_FACTOR)
        elif control.is_serious(step, trial.value, verdict):
            cuts.recentre(trial.x, trial.value)
            control.after_serious_step()
        else:
            control.after_null_step(step, row, verdict)
        yield


class _ProximityControl:
    """Sets the subproblem's step size t by how well its promises are kept."""

    def __init__(self, run: Run, cuts: Cuts, model: Subproblem) -> None:
        self._run, self._cuts, self._model = run, cuts, model
        self._streak = 0  # Serious steps in a row count up, and null steps down.
        self._ratio, self._coarse = 0.0, False

    def accepts(self, step: Step) -> bool:
        """Tell whether the step is finite and not 0, and change t if not."""
        p = step.y - self._cuts.x
        finite = bool(np.isfinite(p).all())
        if finite and p.any():
            return True
        self._model.t *= T_FACTOR if finite else 1 / T_FACTOR
        return False

    def shorten(self, p: Vector, factor: float) -> None:
        self._model.t /= factor
        self._model.longest = math.sqrt(dot(p, p)) / 2

    def is_serious(self, step: Step, value: float, verdict: Verdict) -> bool:
        self._ratio = (self._cuts.value - value) / step.decrease if step.decrease > 0 else 0.0
        self._coarse = step.decrease > T_FACTOR * verdict.allowed
        return self._ratio >= _SERIOUS

    def after_serious_step(self) -> None:
        self._model.longest *= 2
        self._streak = max(self._streak, 0) + 1
        if self._streak > 3:
            self._model.t *= max(self._interpolated, 2.0)
        elif self._ratio >= 0.5:
            self._model.t *= self._interpolated

    def after_null_step(self, step: Step, row: int, verdict: Verdict) -> None:
        cuts, model, p = self._cuts, self._model, step.y - self._cuts.x
        self._streak = min(self._streak, 0) - 1
        error = model.errors()[row]
        rise = dot(cuts.G[row], p) + cuts.regularizer.change(cuts.x, step.y) - error
        failing = self._streak < -3 or self._ratio < -1e3
        if rise < -0.5 * step.decrease:  # Turned down, the cut leaves the step as it is.
            self.shorten(p, 4)
        elif failing and error > 10 * max(step.decrease, verdict.gain):
            model.t *= self._interpolated
            self._streak = 0
        elif self._coarse and self._run.nonconvex and self._streak % 3 == 0:
            model.t /= 2

    @property
    def _interpolated(self) -> float:
        """The factor on t that would lead to the bottom of the parabola through both values."""
        ratio = self._ratio
        return min(max(0.5 / (1 - ratio), 1 / T_FACTOR), T_FACTOR) if ratio < 1 else T_FACTOR
