"""What the way to the best point says about optima that lie at infinity."""

from __future__ import annotations

import math

import numpy as np

from ..protocols import Vector
from .run import Run
from .tolerance import ROUNDING

# A value below 0 has run away when it and x are this many times what they were on the way, and
# its terms the next many times larger still.
_RUNAWAY, _CANCELLED = 1e6, 1e5
# The last gain's step is tried at so many times its length.
_ONWARDS = 64.0


class Trail:
    """Keeps the last two best points that were more than the tolerance apart."""

    def __init__(self, run: Run) -> None:
        self._run, self._marks = run, [(math.inf, run.x)]
        self._smallest = math.inf, run.x

    def note(self) -> None:
        run = self._run
        if run.feasible and self._marks[-1][0] - run.fun > run.options.tol * abs(run.fun):
            self._marks = [self._marks[-1], (run.fun, run.x)]
            if 0 < abs(run.fun) < self._smallest[0]:
                self._smallest = abs(run.fun), run.x

    def has_run_away(self, *, ended: bool) -> bool:
        """Tell whether the value has fallen as x has grown, until rounding comes in the way."""
        run, (value, x) = self._run, self._smallest
        if not (run.fun < -_RUNAWAY * value and run.feasible and run.lower_bound == -math.inf):
            return False
        cancelled = _CANCELLED if ended else max(run.options.tol / ROUNDING, _CANCELLED)
        size, was = np.abs(run.x).max(), np.abs(x).max()
        if size > _RUNAWAY * was and run.tolerance.terms > cancelled * abs(run.fun):
            return True
        # The constraints' terms may be the ones that cancel.
        return bool(ended and ROUNDING * size > was and self._reaches(2 * run.x, run.fun / 2))

    def leads_on(self) -> bool:
        """Tell whether the last gain goes on without end, as along a loss's exponential tail."""
        run, margin = self._run, self._run.tolerance.allowed(self._run.fun)
        value, x = next((m for m in self._marks[::-1] if m[0] - run.fun > margin), self._marks[0])
        step = _ONWARDS * (run.x - x)
        if not margin < value - run.fun < math.inf:
            return False
        # Coordinates that have only settled would be thrown off.
        main = step * (np.abs(step) > np.abs(step).max() / _ONWARDS)
        return any(
            run.regularizer.change(run.x, far) <= margin and self._reaches(far, margin)
            for far in (run.x + main, run.x + step)
        )

    def _reaches(self, far: Vector, margin: float) -> bool:
        """Tell whether a far point is feasible, and at most ``margin`` above the best."""
        run = self._run
        far = run.clip(far)
        if np.abs(far - run.x).max() < np.abs(run.x).max() / 2:
            return False
        if run.constraints and run.constraints.violation(far)[0] > run.options.tol:
            return False
        return run.peek(far) <= run.fun + margin
