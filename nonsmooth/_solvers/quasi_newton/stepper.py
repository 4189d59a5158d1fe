"""The step of Algorithm 1: a line search, and what to do when it meets unreported kinks.

The nonmonotone slack of short steps is in the manner of Grippo, Lampariello and Lucidi (1986).
"""

from __future__ import annotations

import math
from collections import deque
from numbers import Real
from typing import cast

from ..._core.run import Point, Run
from ..._core.threads import call_user
from ..._kernels.vectors import dot
from ...protocols import Piecewise, Vector
from ..bundle.cuts import CUT_SLACK, Cut
from ..linesearch.exact import exact_search
from ..linesearch.line import SearchLine, choose_search, first_length, line_from
from ..linesearch.wolfe import CURVATURE, wolfe_search
from .direction import Direction
from .model import LocalModel
from .sampling import SampledOracle

# The first trial is the unit step, or this multiple of the last step if that is less.
_GROWTH = 10.0
# Descending steps can jam, each ending closer to a crowd of kinks than the last. So a step below
# _SHORT may rise, by _SPENT of the recent gains, which fade by _FADING an iteration.
_SHORT, _SPENT, _FADING = 1e-3, 0.1, 0.9
# Failed searches from one point whose subgradients stand in for argsup.
_SAMPLES = 2
# A gain below this share of the tolerance, with no change of slope, is no step at all.
_NEGLIGIBLE = 1e-3
# On a smooth function, the first trial is refused in no more than this share of the searches.
_SMOOTH_REFUSALS = 0.3


class Stepper:
    """Runs the search that the option ``line_search`` names.

    If the metric ``learns``, the unit step is the natural one.

    Attributes
    ----------
    exact : bool
        Whether it is the exact search.
    line : SearchLine
        The last line.
    kinks : float
        How many more first trials were refused lately than a smooth function would refuse.
    """

    def __init__(self, run: Run, point: Point, cuts: deque[Cut], *, learns: bool) -> None:
        self._run, self._cuts, self._learns = run, cuts, learns
        self._search = choose_search(run, point)
        self.exact = self._search is exact_search
        self._users = getattr(run.split.risk, "_is_users", False)
        self.kinks = self._gains = self._last = 0.0
        self._relaxed_at = math.inf
        self.line: SearchLine

    def step(self, point: Point, direction: Direction) -> float:
        """Return the step along a descent direction: 0 if there is none, inf if unbounded."""
        if not direction.descends:
            return 0.0
        p, wolfe = direction.p, self._search is wolfe_search
        self.line = line_from(self._run, point, p, direction.slope, self._first_trial(point, p))
        step = self._wolfe_step(point) if wolfe else self._other_step(point, direction)
        if step:
            self._last = step if self._last or self.exact or not self._learns else 1.0
        return step

    def _first_trial(self, point: Point, p: Vector) -> float:
        if self._search is not wolfe_search:
            return 2 * self._last if self.exact and self._last else 1.0
        if not self._last:  # B = I knows nothing of the units.
            return first_length(point.x) / (math.sqrt(dot(p, p)) or 1.0)
        return min(_GROWTH * self._last, 1.0) if self._learns else 2 * self._last

    def _other_step(self, point: Point, direction: Direction) -> float:
        step = _checked(self._search(self.line))
        if self.exact:  # A step too short to show in the value still reaches a kink, and so helps.
            return step if step < math.inf or _falls_for_ever(self.line, direction) else 0.0
        return 0.0 if 0 < step < math.inf and not self.line.value(step) < point.value else step

    def _wolfe_step(self, point: Point) -> float:
        line = self.line
        unit = 1.0 if self._last else line.initial_step
        arguments = line, _SPENT * self._gains, _SHORT * unit * self._learns
        # Where all of a search's work is the user's, BLAS is handed back once for all its trials.
        step = call_user(wolfe_search, *arguments) if self._users else wolfe_search(*arguments)
        self.kinks = max(self.kinks + (step != unit) - _SMOOTH_REFUSALS, 0.0)
        if step in (0, math.inf):
            return step
        gain = point.value - line.value(step)
        unbent = line.slope(step) < CURVATURE * line.slope(0.0)
        if gain == 0 or (unbent and gain <= _NEGLIGIBLE * self._run.tolerance.allowed(point.value)):
            return 0.0
        # The first gain says more about the start than about the function.
        self._gains = _FADING * max(self._gains + gain, 0.0) if self._last else 0.0
        return step

    def recover(self, model: LocalModel, direction: Direction, most_kinks: float) -> bool:
        """After no step was found, change what might help, and tell whether anything could."""
        if self._search is wolfe_search:
            worthwhile = direction.descends and self.kinks <= most_kinks
            return worthwhile and self._sample_kink(model.oracle, direction.p)
        if not self.exact or model.initial:
            return False
        model.reset()  # A worn metric can hide a descent direction in rounding.
        self._last = 0.0
        return True

    def _sample_kink(self, oracle: SampledOracle, p: Vector) -> bool:
        run, line = self._run, self.line
        beyond = line.first_rise()
        if beyond is None:
            return False
        self._cuts.append(cut := self.cut(beyond, p))
        if len(oracle) < _SAMPLES:
            oracle.add(cut)
            return True
        # Many kinks meet here, as where x has ties. A step may go uphill to get clear of them.
        promise, allowed = -line.initial_step * line.slope(0.0), run.tolerance.allowed(run.fun)
        if promise > allowed and self._relaxed_at - run.fun > allowed:
            self._gains, self._relaxed_at = _SHORT * promise / _SPENT, run.fun
            return True
        return False

    def cut(self, step: float, p: Vector) -> Cut:
        point, g = self.line.point(step), self.line.subgradient(step)
        return Cut(point.x, point.value, point.error, g, p)


def _checked(step: object) -> float:
    if not isinstance(step, Real) or not float(step) >= 0:
        raise ValueError(f"line_search must return a non-negative step, got {step!r}")
    return float(step)


def _falls_for_ever(line: SearchLine, direction: Direction) -> bool:
    """Tell whether the slope beyond the last breakpoint is more than rounding."""
    pieces = cast(Piecewise, line).pieces(0.0, math.inf)
    rise = float(pieces.jumps.sum())
    terms = direction.spread * math.sqrt(dot(direction.p, direction.p)) + rise
    return pieces.bends is not None or pieces.slope + rise < -CUT_SLACK * terms
