"""A point of a smooth linear model on a working set, and the bound that its duals prove.

The loss's own slopes are duals whose gap is of the first order in the error of x. Those that a
step's quadratic model foresees meet the conditions of optimality as exactly as the model was
solved, however old its Hessian, and their gap is of the second order. That saves half the steps.
"""

from __future__ import annotations

import math

import numpy as np

from ...._composite.blocks import Trial
from ...._composite.model import LinearModel
from ...._composite.restricted import Indices, Restricted
from ...._kernels.vectors import sum_and_size
from ...._kernels.working import foresee, survey
from ....protocols import Vector
from .backtracking import FLAT

# A sum of slopes this small beside its terms is 0, and a bound gives up this share of its terms.
_CANCELLED, _ROUNDING = 1e-14, 2e-14
# Newton steps in the intercept alone.
_INTERCEPT_STEPS = 6


class Fit:
    """``x`` and ``g`` are in the columns ``rows``, outside which x is 0.

    If ``centred``, the last coordinate is a free intercept.
    """

    _whole: Vector | None

    def __init__(self, form: LinearModel, x: Vector, free: Indices) -> None:
        matrix, self.loss = form.whole
        blocks = form.layout.blocks.ask(lambda block: block.matrix, work=0)
        self.all = self.rows = Restricted(blocks, np.arange(x.size, dtype=np.intp))
        self.centred = bool(matrix.intercept and free.size and free[-1] == matrix.d)
        self.provable = free.size == self.centred
        z = self.all.scores(x) if x.any() else np.zeros((matrix.n, 1))
        self.move(x.copy(), z, self.at(z))

    @property
    def quadratic(self) -> bool:
        return self.trial.curvature is self.loss.weight

    def whole(self) -> Vector:
        """Return x in all coordinates. Nobody may write to it."""
        if self._whole is None:
            self._whole = np.zeros(self.all.columns.size)
            self._whole[self.rows.columns] = self.x
        return self._whole

    def at(self, z: Vector) -> Trial:
        trial: Trial = self.loss.trial(z, z, 1.0)
        return trial

    def move(self, x: Vector, z: Vector, trial: Trial, curvature: Vector | None = None) -> float:
        """Go to x. Given the ``curvature`` of the step's model, return the gap of its duals."""
        self._duals, gap = trial.slopes, math.inf if curvature is None else 0.0
        if curvature is not None and not self.quadratic:
            step = self.trial.slopes, curvature, self._z, z, trial.slopes, trial.curvature
            self._duals, gap = foresee(*step)
        self.x: Vector = x
        self._z: Vector = z
        self.trial: Trial = trial
        self._g: Vector | None = None
        self._whole = None
        self._seen: tuple[Vector, Vector] | None = None
        return gap

    def restrict(self, rows: Restricted) -> None:
        self.x, self._g, self.rows = self.whole()[rows.columns], self.look()[rows.columns], rows

    @property
    def g(self) -> Vector:
        if self._g is None:
            self._g = self.rows.gradient(self.trial.slopes)
        return self._g

    def trust_slopes(self) -> None:
        """Take the loss's own slopes for the duals."""
        self._duals = self.trial.slopes

    def look(self) -> Vector:
        """Make the duals feasible, and return the loss's gradient in all coordinates."""
        if self._seen is None:
            if self._duals is not self.trial.slopes:
                self._duals = self.loss.feasible(self._duals, self.trial.slopes)
            self._is_balanced = not self.centred or self._balance()
            if self._duals is self.trial.slopes:
                g = self.g if self.rows is self.all else self.all.gradient(self._duals)
                self._seen = g, g
            else:
                self._seen = self.all.gradients(self.trial.slopes, self._duals)
            self._g = self._seen[0][self.rows.columns]
        return self._seen[0]

    def bound(self, x: Vector, penalties: Vector) -> float:
        """Return what the duals prove after a `look`. The arguments are in all coordinates."""
        assert self._seen is not None
        if not (self.provable and self._is_balanced):
            return -math.inf
        v = self._seen[1]
        _, _, scale, conjugate = survey(v, x, penalties)
        value: float = self.loss.dual_value(self._duals, scale)
        unbalanced = 2 * abs(float(v[-1] * x[-1])) if self.centred else 0.0
        bound = value - conjugate - _ROUNDING * (abs(value) + abs(conjugate)) - unbalanced
        return bound if bound < math.inf else -math.inf

    def _balance(self) -> bool:
        """Make the duals sum to 0, and tell whether that worked."""
        total = _excess(self._duals)
        for _ in range(_INTERCEPT_STEPS if self._duals is self.trial.slopes else 0):
            if not (total and self._move_intercept(total)):
                break
            total = _excess(self._duals)
        # Dual sets are convex and hold 0, so one sign may shrink.
        if total and math.isfinite(total):
            heavy = np.maximum(self._duals, 0.0) if total > 0 else np.minimum(self._duals, 0.0)
            self._duals = self._duals - min(total / float(heavy.sum()), 1.0) * heavy
            total = _excess(self._duals)
        return not total

    def _move_intercept(self, slope: float) -> bool:
        """Take a Newton step in it alone, if that gains."""
        value, bend = self.trial.value, sum_and_size(self.trial.curvature)[0]
        if not bend > 0:
            return False
        z, x = self._z - slope / bend, self.x.copy()
        if not (trial := self.at(z)).value <= value + FLAT * abs(value):
            return False
        x[-1] -= slope / bend
        self.move(x, z, trial)
        return True


def _excess(duals: Vector) -> float:
    total, size = sum_and_size(duals.ravel())
    return 0.0 if abs(total) <= _CANCELLED * size else total
