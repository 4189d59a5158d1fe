"""Forward differences, which serve for a function without ``jac`` while it is smooth and steep.

They take half the evaluations of the function's own differences, and notice neither kinks nor
noise. So they only lead the way: every verdict is reached without them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._core.run import Run
from ...protocols import Vector

_SPACING = 2.0**-26
# A coordinate that starts at 0 is taken to have at least this share of the largest one's size.
_LEAST = 0.1


def forward_slope(
    run: Run, fun: Callable[[Vector], float], x: Vector, value: float
) -> Vector | None:
    """Return None where the bounds or the function's domain are in the way."""
    run.note_estimate(_SPACING)
    floor = np.where(run.start == 0, _LEAST * (np.abs(x).max() or 1.0), _LEAST * np.abs(run.start))
    steps = _SPACING * np.maximum(np.abs(x), floor)
    ends = x + steps
    if run.bounds:
        ends = np.where(ends <= run.bounds[1], ends, np.maximum(x - steps, run.bounds[0]))
    g = np.zeros(x.size)
    for j in np.flatnonzero(ends != x):
        y = x.copy()
        y[j] = ends[j]
        run.spend()
        g[j] = (fun(y) - value) / float(ends[j] - x[j])
    return g if np.isfinite(g).all() else None
