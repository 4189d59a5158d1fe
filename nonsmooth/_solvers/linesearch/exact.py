"""The exact search on piecewise quadratic lines: the paper's Algorithms 3 and 5."""

from __future__ import annotations

import math
from typing import Protocol

from ..._kernels.select import first_root
from ...protocols import Line, Piecewise

# Brackets grow by this factor, and after so many the next one is unlimited. A bracket lets
# terms skip the rows that cannot change before the step ends.
_GROWTH = 4.0
_BRACKETS = 4
# A slope this small beside the first one is rounding: the line is flat there.
_FLAT = 1e-12
# Breakpoints that are merged more finely than this, relatively, are not told apart.
_RESOLVED = 1e-14


class PiecewiseLine(Line, Piecewise, Protocol):
    """A line that knows its breakpoints."""


def exact_search(line: PiecewiseLine) -> float:
    """Return the least minimizer of the line, or inf if it is proven unbounded."""
    flat = _FLAT * abs(line.slope(0.0))
    start, stop = 0.0, line.initial_step
    brackets, enclosed = 1, False
    while True:
        slope, curvature, steps, jumps, bends, resolution = line.pieces(start, stop)
        if math.isnan(slope + curvature) or math.isinf(slope + curvature):
            return start
        step = first_root(start, slope, curvature, steps, jumps, bends, flat)
        if step < math.inf and step <= stop:
            if resolution <= _RESOLVED * step or step == start:
                return step
            # Merged breakpoints lie too far right, by at most the resolution; so does the step.
            start, stop, enclosed = max(start, step - resolution), step, True
        elif enclosed or stop == math.inf:
            return stop
        else:
            start, stop = stop, _GROWTH * stop if brackets < _BRACKETS else math.inf
            brackets += 1
