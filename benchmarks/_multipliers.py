"""Are a linear program's multipliers optimal? By duality, with no code of the library."""

from __future__ import annotations

from typing import Any

import numpy as np

_NONE = 1e20


def multiplier_errors(
    c: np.ndarray, A: Any, rows: tuple, bounds: tuple, v: np.ndarray, x: np.ndarray
) -> tuple[float, float]:
    """Return how far ``v`` is from dual feasible, and the duality gap that it leaves at ``x``.

    ``rows`` and ``bounds`` are pairs of limits. ``v`` is positive at an upper limit, and the
    bounds take up what is left of the slope ``c + A.T @ v``. The first number is the largest
    multiplier of a limit that does not exist, as a share of the largest term in that slope. The
    second sums multipliers times slacks, in the units of the objective.
    """
    size = (np.abs(c) + abs(A).T @ np.abs(v)).max(initial=0.0) or 1.0
    lengths = np.sqrt((A * A).sum(axis=1))
    stray, gap = 0.0, 0.0
    for duals, at, (low, high), length in [(v, A @ x, rows, lengths), (-c - A.T @ v, x, bounds, 1)]:
        limit = np.where(duals > 0, high, low)
        exists = np.abs(limit) < _NONE
        stray = np.max(np.abs(duals * length)[~exists], initial=stray)
        gap += np.abs(duals[exists]) @ np.abs(limit - at)[exists]
    return float(stray / size), float(gap)
