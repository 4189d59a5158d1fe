"""A safeguarded secant search on the slope along a Newton step."""

from __future__ import annotations

import math
from collections.abc import Callable

# A step is taken when the slope has shrunk to this share.
_LEVEL = 0.1
_SEARCH_TRIALS = 60


def search(rise: Callable[[float], float], decrement: float, step: float) -> float:
    """Find a step at which the piecewise linear ``rise`` is about the ``decrement``."""
    low, below, high, above = 0.0, 0.0, math.inf, math.inf
    for trial in range(_SEARCH_TRIALS):
        share = rise(step) / decrement
        if abs(share - 1) <= _LEVEL:
            return step
        if share < 1:
            low, below = step, share
        else:
            high, above = step, share
        if high == math.inf:
            if trial >= 4:  # A line this flat may be level but for rounding.
                break
            step /= max(share, 0.01)
        else:
            # The slope often lies flat and then shoots up, which plain secants crawl along.
            secant = (1 - below) / (above - below) if math.isfinite(above) else 0.0
            step = low + min(max(secant, 0.2), 0.9) * (high - low)
    return low
