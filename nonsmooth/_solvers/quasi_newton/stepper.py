"""The step of Algorithm 1: a line search, and what to do when it meets unreported kinks."""

from __future__ import annotations

import math
from collections import deque
from numbers import Real
from typing import cast

from ..._core.run import Point, Run
from ..._kernels.vectors import dot
from ...protocols import Piecewise, Vector
from ..bundle.cuts import CUT_SLACK, Cut
from ..linesearch.exact import exact_search
from ..linesearch.line import SearchLine, choose_search, first_length, line_from
from ..linesearch.wolfe import CURVATURE, wolfe_search
from .direction import Direction
from .sampling import Neighbourhood

# The first trial is the unit step, or this multiple of the last step if that is less.
_GROWTH = 10.0
# Descending steps can jam, each ending closer to a crowd of kinks than the last. So a step below
# _SHORT may rise, by _SPENT of the recent gains, which fade by _FADING an iteration.
_SHORT, _SPENT, _FADING = 1e-3, 0.1, 0.9
# Failed searches from one point whose subgradients stand in for argsup.
_STAND_INS = 2
# A gain below this share of the tolerance, with no change of slope, is no step at all.
_MINUTE = 1e-3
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

    def __init__(self, run: Run, point: Point, trail: deque[Cut], *, learns: bool) -> None:
        self._run, self._trail, self._learns = run, trail, learns
        self._search = choose_search(run, point)
        self.exact = self._search is exact_search
        self.kinks = self._gains = self._last = 0.0
        self._lent_at = math.inf
        self.line: SearchLine

    def restart(self) -> None:
        """Note that the metric is the identity again."""
        self._last = 0.0

    def step(self, point: Point, direction: Direction) -> float:
        """Return the step along a descent direction: 0 if there is none, inf if unbounded."""
        p, wolfe = direction.p, self._search is wolfe_search
        guess = 2 * self._last if self.exact and self._last else 1.0
        if wolfe and self._last:
            guess = min(_GROWTH * self._last, 1.0) if self._learns else 2 * self._last
        elif wolfe:  # B = I knows nothing of the units.
            guess = first_length(point.x) / (math.sqrt(dot(p, p)) or 1.0)
        self.line = line = line_from(self._run, point, p, direction.slope, guess)
        if wolfe:
            step = self._wolfe_step(point)
        else:
            step = _checked(self._search(line))
            if step == math.inf and self.exact:
                return step if _falls_for_ever(line, direction) else 0.0
            # An exact step too short to show in the value still reaches a kink, and so helps.
            if 0 < step < math.inf and not (self.exact or line.value(step) < point.value):
                return 0.0
        if step:
            self._last = step if self._last or self.exact or not self._learns else 1.0
        return step

    def _wolfe_step(self, point: Point) -> float:
        line = self.line
        unit = 1.0 if self._last else line.initial_step
        step = wolfe_search(line, _SPENT * self._gains, _SHORT * unit * self._learns)
        self.kinks = max(self.kinks + (step != unit) - _SMOOTH_REFUSALS, 0.0)
        if step in (0, math.inf):
            return step
        gain = point.value - line.value(step)
        unbent = line.slope(step) < CURVATURE * line.slope(0.0)
        if gain == 0 or (unbent and gain <= _MINUTE * self._run.tolerance.allowed(point.value)):
            return 0.0
        # The first gain says more about the start than about the function.
        self._gains = _FADING * max(self._gains + gain, 0.0) if self._last else 0.0
        return step

    def recover(self, oracle: Neighbourhood, p: Vector) -> bool:
        """After a Wolfe search has failed, tell whether another from this point could succeed."""
        run, line = self._run, self.line
        if self._search is not wolfe_search:
            return False
        beyond = line.first_rise()
        if beyond is None:
            return False
        self._trail.append(cut := self.cut(beyond, p))
        if len(oracle) < _STAND_INS:
            oracle.add(cut)
            return True
        # Many kinks meet here, as where x has ties. A step may go uphill to get clear of them.
        promise, allowed = -line.initial_step * line.slope(0.0), run.tolerance.allowed(run.fun)
        if promise > allowed and self._lent_at - run.fun > allowed:
            self._gains, self._lent_at = _SHORT * promise / _SPENT, run.fun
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
