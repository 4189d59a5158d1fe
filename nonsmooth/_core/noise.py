"""The precision of a function's values, measured as by Moré and Wild (2011)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

# Uneven, so that no grid of the function's own lines up with them. All are to one side of the
# point, which may be on a kink.
_PLACES = np.array([1.0, 0.83, 0.71, 0.47, 0.36, 0.13])
# The first length is about the rounding of x. It grows until the value changes.
_LENGTHS = 10.0 ** np.arange(-13, 0, 2)


def noise_along(line: Callable[[float], float], value: float) -> float:
    """Return the noise in ``line(step)`` near 0, where it is ``value``; 0 if it is constant.

    A step of 1 should be about as long as x is large.
    """
    for length in _LENGTHS:
        if (last := line(length)) != value:
            break
    else:
        return 0.0
    changes = np.array([last, *(line(length * place) for place in _PLACES[1:])]) - value
    if not np.isfinite(changes).all():
        return 0.0
    levels = np.unique(np.append(changes, 0.0))
    if levels.size <= changes.size:  # Values repeat, so the least change is one last digit.
        flat = np.count_nonzero(changes) == 1 and length > _LENGTHS[-3]
        return 0.0 if flat else float(np.diff(levels).min()) / 2
    misfit = changes - np.polyval(np.polyfit(_PLACES, changes, 2), _PLACES)
    return 2 * math.hypot(*misfit) / math.sqrt(_PLACES.size - 3)
