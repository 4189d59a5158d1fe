"""When a working set is small enough for the compiled steps along a path."""

from __future__ import annotations

import math

import numpy as np

from ...._composite.contract import BLAS_SPEEDUP
from ...._composite.restricted import Restricted
from ...._kernels.follower import Follower
from ....protocols import Vector
from .backtracking import FLAT
from .fit import Fit
from .quadratics import CALLS, DAMPING

# Newton's method needs fewer steps than this from a point that is near.
_MOST_STEPS = 8
# The share of a model that the coordinates in use may fill.
_FILLED = 0.8


class Following:
    """Its steps sum each Gram matrix afresh, so they pay while that costs less than calls would."""

    def __init__(self, fit: Fit, *, wanted: bool) -> None:
        self._fit, self._wanted = fit, wanted
        self._rows: Restricted | None = None
        # The size m at which n * m * (m / BLAS_SPEEDUP + 1) is that cost.
        self._room = int(BLAS_SPEEDUP * (math.sqrt(0.25 + CALLS / fit.all.n / BLAS_SPEEDUP) - 0.5))

    def pays(self) -> bool:
        fit = self._fit
        if not (self._wanted and 0 < fit.rows.work < CALLS):
            return False
        fits = fit.x.size <= self._room or np.count_nonzero(fit.x) < _FILLED * self._room
        return bool(fits)

    def solve(self, penalties: Vector, target: float) -> tuple[int, bool]:
        """Move the fit. Return the trials, and whether its violations are within ``target``."""
        fit = self._fit
        if self._rows is not fit.rows:
            self._rows, room = fit.rows, min(self._room, fit.x.size)
            columns = fit.rows.transposed(np.arange(fit.x.size, dtype=np.intp))[0]
            self._follower = Follower(
                columns, fit.loss.weight, fit.centred, fit.at, room, DAMPING, FLAT
            )
        start = fit.x, fit.g, fit.trial
        found, trials, solved = self._follower.solve(*start, penalties, target, _MOST_STEPS)
        if found:
            fit.move(*found)
        return trials, solved
