"""The subproblem: minimize ``q @ d + z @ z / 2`` plus blocks, for ``d = L @ z``."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._core.tolerance import ROUNDING
from ..._kernels.active_set import solve_dual
from ...protocols import Vector
from .blocks import Block
from .interior import solve_interior
from .metric import DenseMetric, Metric

# The active-set method whitens every row, and takes about a pass over them for each that changes.
# Beyond so many rows, or that much work in all, an interior point is faster.
_ROWS, _WORK, _DENSE_WORK = 4000, 3e8, 1e10
_EXACT, _INTERIOR = 4 * ROUNDING, 1e-8


def solve(blocks: Sequence[Block], q: Vector, metric: Metric) -> tuple[Vector, float]:
    """Write the multipliers into the blocks. Return z, and its precision as a slope."""
    blocks = [block for block in blocks if block.u.size]
    if not blocks:
        return -metric.whiten(q[None])[0], _EXACT
    groups, count = [], 0
    for block in blocks:
        own = np.full(block.u.size, -1, dtype=np.intp) if block.groups is None else block.groups
        groups.append(own if block.groups is None else np.where(own < 0, -1, own + count))
        count += 0 if block.groups is None else int(own.max()) + 1
    offset, low, high, slack, u = (
        np.concatenate([getattr(block, name) for block in blocks])
        for name in ("offset", "low", "high", "slack", "u")
    )
    dense = isinstance(metric, DenseMetric) or q.size <= 1000
    small = u.size <= _ROWS and u.size**2 * q.size <= (_DENSE_WORK if dense else _WORK)
    if exact := small and all(block.give is None for block in blocks):
        A = np.concatenate([metric.whiten(block.rows) for block in blocks])
        slope = metric.whiten(q[None])[0]
        z = solve_dual(
            np.ascontiguousarray(A), offset, slope, low, high, slack, np.concatenate(groups), u
        )
    else:
        give = np.concatenate([0 * b.u if b.give is None else b.give for b in blocks])
        whole = Block(None, offset, low, high, u, slack, np.concatenate(groups), give)
        z = solve_interior([block.rows for block in blocks], whole, q, metric)
    start = 0
    for block in blocks:
        block.u[:] = u[start : start + block.u.size]
        start += block.u.size
    return z, _EXACT if exact else _INTERIOR
