"""Algorithm 2 of the subBFGS paper: a descent direction from the ``argsup`` oracle."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.run import Run
from ..._kernels.simplex_qp import Factor, solve_simplex_qp
from ..._kernels.vectors import dot
from ...protocols import SubdifferentialOracle, Vector
from .metric import Metric

# Algorithm 2's own update is a Frank-Wolfe step: cheap, but slow when many kinks meet. After
# this many, the QP over all subgradients so far takes its place.
_FRANK_WOLFE_STEPS = 2
# Subgradients kept for that QP: as many as fit in this many numbers, within these limits.
_STORAGE = 1 << 21
_FEWEST, _MOST = 6, 300
# The QP works on products of subgradients, so it resolves no smaller share of them.
_RESOLUTION = 1e-15


class Direction(NamedTuple):
    """The best ``p`` found, which descends if ``slope < 0``.

    ``aggregate`` is the last convex combination of subgradients, and ``spread`` the length
    of the longest among them. ``widths`` gives the size of its terms in each coordinate.
    """

    p: Vector
    slope: float
    aggregate: Vector
    spread: float
    widths: Callable[[], Vector]

    @property
    def descends(self) -> bool:
        return -math.inf < self.slope < 0


def descent_direction(
    run: Run, oracle: SubdifferentialOracle, g: Vector, metric: Metric, tol: float, maxiter: int
) -> Direction:
    """Minimize the model ``M(p) = p @ inv(B) @ p / 2 + sup(g @ p)``, from the subgradient ``g``.

    ``tol`` is relative to the decrease that the model promises.
    """
    Bg = metric.apply(g)
    aggregate, p = g, -Bg
    collected: _Collection | None = None
    best, least, spread = (p, math.inf), math.inf, dot(g, g)
    for i in range(1, maxiter + 1):
        violating = oracle.argsup(p)
        slope, dual = dot(violating, p), dot(aggregate, p) / 2
        # Any direction that descends is preferred to one with a lower model that does not.
        if (slope >= 0, slope - dual) < (best[1] >= 0, least):
            best, least = (p, slope), slope - dual
        solved = not slope - 2 * dual > 0  # Also ends on NaN.
        if solved or (best[1] < 0 and least - dual <= tol * -dual) or i == maxiter:
            break
        run.spend(0)
        run.counts.ndir += 1
        spread = max(spread, dot(violating, violating))
        collected = collected or _Collection(g, Bg)
        collected.add(violating, metric.apply(violating))
        if not collected.improve(exactly=i > _FRANK_WOLFE_STEPS):
            break
        aggregate, p = collected.aggregate()
    widths = collected.widths if collected else lambda: np.abs(g)
    return Direction(*best, aggregate, math.sqrt(spread), widths)


class _Collection:
    """Subgradients G, their products with B, and the dual weights alpha."""

    def __init__(self, g: Vector, Bg: Vector) -> None:
        capacity = min(max(_STORAGE // g.size, _FEWEST), _MOST, 2 * g.size + _FEWEST)
        self._G, self._BG = np.empty((2, capacity, g.size))
        self._Q = np.empty((capacity, capacity))
        self._alpha, self._factor = np.empty(0), Factor(capacity)
        self.add(g, Bg)
        self._alpha[0] = 1

    def add(self, g: Vector, Bg: Vector) -> None:
        if self._alpha.size == len(self._G):
            self._make_room()
        k = self._alpha.size
        self._G[k], self._BG[k] = g, Bg
        self._Q[k, : k + 1] = self._Q[: k + 1, k] = self._G[: k + 1] @ Bg
        self._alpha = np.append(self._alpha, 0.0)

    def improve(self, *, exactly: bool) -> bool:
        """Shorten the aggregate, and tell whether that was still possible."""
        alpha = self._alpha
        Q = self._Q[: alpha.size, : alpha.size].copy()
        if not np.isfinite(Q).all():
            return False
        before = alpha @ Q @ alpha
        if exactly:
            solve_simplex_qp(Q, np.zeros(alpha.size), alpha, self._factor)
        else:
            cross = Q[-1] @ alpha
            distance = before - 2 * cross + Q[-1, -1]
            mu = min(max((before - cross) / distance, 0.0), 1.0) if distance > 0 else 0.0
            alpha *= 1 - mu
            alpha[-1] = mu
        return bool(before > max(_RESOLUTION * (alpha @ Q.diagonal()), alpha @ Q @ alpha))

    def aggregate(self) -> tuple[Vector, Vector]:
        """Return the aggregate subgradient and its direction."""
        k = self._alpha.size
        return self._alpha @ self._G[:k], -self._alpha @ self._BG[:k]

    def widths(self) -> Vector:
        return self._alpha @ np.abs(self._G[: self._alpha.size])

    def _make_room(self) -> None:
        """Drop the subgradients without weight; failing that, merge all into one."""
        self._factor.clear()
        keep = np.flatnonzero(self._alpha)
        if keep.size == self._alpha.size:
            g, p = self.aggregate()
            self._G[0], self._BG[0], self._Q[0, 0], self._alpha = g, -p, -dot(g, p), np.ones(1)
            return
        k = keep.size
        self._G[:k], self._BG[:k] = self._G[keep], self._BG[keep]
        self._Q[:k, :k], self._alpha = self._Q[np.ix_(keep, keep)], self._alpha[keep]
