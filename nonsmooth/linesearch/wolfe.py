"""A search for a step that meets the paper's subgradient Wolfe conditions."""

from __future__ import annotations

import math

from ..protocols import Line

# The paper's c1 and c2.
DECREASE = 1e-4
CURVATURE = 0.9
# A function that still falls at this multiple of the first step is taken to be unbounded.
_HUGE = 1e30
_MAX_TRIALS = 200
_RESOLVED = 1e-14


def wolfe_search(line: Line) -> float:
    """Bracket and bisect. Where no step meets both conditions, return one that descends."""
    value, slope = line.value(0.0), line.slope(0.0)
    low, high, step = 0.0, math.inf, line.initial_step
    for _ in range(_MAX_TRIALS):
        trial = line.value(step)
        if trial == -math.inf:
            return math.inf
        # Written so that NaN, as beyond the edge of a domain, counts as too far.
        if not (trial <= value + DECREASE * step * slope and math.isfinite(line.slope(step))):
            high = step
        elif line.slope(step) < CURVATURE * slope:
            low = step
        else:
            return step
        if high == math.inf:
            if step > _HUGE * line.initial_step:
                return math.inf
            step *= 4
        elif high - low <= _RESOLVED * high or value + high * slope == value:
            break
        else:
            step = (low + high) / 2
    return low
