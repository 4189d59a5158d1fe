"""A search for a step that meets the subgradient Wolfe conditions of the subBFGS paper."""

from __future__ import annotations

import math

from ..._core.tolerance import HUGE
from ...protocols import Line

# The paper's c1 and c2.
DECREASE = 1e-4
CURVATURE = 0.9
_MAX_TRIALS = 200
# A bracket is not narrowed beyond this share of its end, nor beyond the value's rounding.
_RESOLVED, _ROUNDING = 1e-9, 4e-16
# The next trial is at least this far into the bracket, or less if a kink is seen near its start.
_LEAST_SHARE, _KINK_SHARE = 0.1, 1e-3


def wolfe_search(line: Line, slack: float = 0.0, short: float = 0.0) -> float:
    """Bracket and narrow. Where no step meets both conditions, return one that meets the first.

    A step below ``short`` may miss the first condition by ``slack``.
    """
    value, slope = line.value(0.0), line.slope(0.0)
    low, high, step = 0.0, math.inf, line.initial_step
    beyond, finest = math.inf, max(step / HUGE, _ROUNDING * abs(value / (slope or math.inf)))
    for _ in range(_MAX_TRIALS):
        trial = line.value(step)
        if trial == -math.inf:
            return math.inf
        ceiling = value + DECREASE * step * slope + (slack if step < short else 0.0)
        # Written so that NaN, as beyond the edge of a domain, counts as too far.
        if not (trial <= ceiling and math.isfinite(line.slope(step))):
            high, beyond = step, high
        elif line.slope(step) < CURVATURE * slope:
            low = step
        else:
            return step
        if high == math.inf:
            if value - trial > HUGE * max(abs(value), -slope * line.initial_step):
                return math.inf
            step *= 4
        elif high - low <= max(_RESOLVED * high, finest):
            break
        else:
            step = low + _share(line, low, high, beyond) * (high - low)
    return low


def _share(line: Line, low: float, high: float, beyond: float) -> float:
    """Return how far into the bracket to try next. ``beyond`` is an earlier, higher end."""
    fall = -line.slope(low) * (high - low)
    excess = line.value(high) - line.value(low) + fall
    if not excess > 0:
        return 0.5
    share = min(max(fall / (2 * excess), _LEAST_SHARE), 0.5)  # The bottom of a parabola.
    if low == 0 and beyond < math.inf:
        # A kink shows where the secant through the two far values meets the tangent at 0.
        rise = (line.value(beyond) - line.value(high)) / (beyond - high) * high + fall
        if rise > 0 and -_KINK_SHARE < (kink := 1 - excess / rise) < _LEAST_SHARE:
            return min(share, max(2 * kink, _KINK_SHARE))
    return share
