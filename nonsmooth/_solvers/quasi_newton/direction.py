"""Algorithm 2 of the subBFGS paper: a descent direction from the ``argsup`` oracle."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.run import Run
from ..._core.tolerance import ROUNDING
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
    It has a linearization ``error`` if the cuts that were ``collected`` include earlier points'.
    """

    p: Vector
    slope: float
    aggregate: Vector
    spread: float
    widths: Callable[[], Vector]
    error: float = 0.0
    collected: Collection | None = None

    @property
    def descends(self) -> bool:
        return -math.inf < self.slope < 0


def descent_direction(
    run: Run,
    oracle: SubdifferentialOracle,
    g: Vector,
    metric: Metric,
    tol: float,
    maxiter: int,
    collected: Collection | None = None,
) -> Direction:
    """Minimize the model ``M(p) = p @ inv(B) @ p / 2 + sup(g @ p)``, from the subgradient ``g``.

    ``tol`` is relative to the decrease that the model promises. The cuts that are ``collected``
    already, of which g is one, join the supremum.
    """
    carried = collected is not None
    aggregate, p, error = collected.aggregate() if collected else (g, -metric.apply(g), 0.0)
    best, least, spread = (p, math.inf), math.inf, dot(g, g)
    for i in range(1, maxiter + 1):
        violating = oracle.argsup(p)
        slope, half = dot(violating, p), dot(aggregate, p) / 2
        dual = half - error
        # Any direction that descends is preferred to one with a lower model that does not.
        if (slope >= 0, slope - half) < (best[1] >= 0, least):
            best, least = (p, slope), slope - half
        solved = not slope - half > dual  # Also ends on NaN.
        if solved or (best[1] < 0 and least - dual <= tol * -dual) or i == maxiter:
            break
        run.spend(0)
        run.counts.ndir += 1
        spread = max(spread, dot(violating, violating))
        collected = collected or Collection(g, -p)
        collected.add(violating, metric.apply(violating))
        if not collected.improve(exactly=carried or i > _FRANK_WOLFE_STEPS):
            break
        aggregate, p, error = collected.aggregate()
    widths = collected.widths if collected else lambda: np.abs(g)
    return Direction(*best, aggregate, math.sqrt(spread), widths, error, collected)


class Collection:
    """Subgradients G, their products with B, their linearization errors and the weights alpha."""

    def __init__(self, g: Vector, Bg: Vector) -> None:
        capacity = min(max(_STORAGE // g.size, _FEWEST), _MOST, 2 * g.size + _FEWEST)
        self._G, self._BG = np.empty((2, capacity, g.size))
        self._Q, self._errors = np.empty((capacity, capacity)), np.empty(capacity)
        self._alpha, self._factor = np.empty(0), Factor(capacity)
        self._diagonal: Metric | None = None
        self.add(g, Bg)
        self._alpha[0] = 1

    def add(self, g: Vector, Bg: Vector) -> None:
        if self._alpha.size == len(self._G):
            self._make_room()
        k = self._alpha.size
        self._G[k], self._errors[k] = g, 0.0
        if not self._diagonal:
            self._BG[k] = Bg
        self._Q[k, : k + 1] = self._Q[: k + 1, k] = self._G[: k + 1] @ Bg
        self._alpha = np.append(self._alpha, 0.0)

    def move(self, s: Vector, l2: Vector, rise: float) -> None:
        """Make the cuts in use those of a point ``s`` further on, with ``B = diag(1 / l2)``.

        ``rise`` is at least the change of the value. All but the L2 term is convex.
        """
        self._drop_unused()
        k, pull = self._alpha.size, l2 * s
        Q, falls, bend = self._Q[:k, :k], self._G[:k] @ s, dot(pull, s)
        rounding = ROUNDING * np.sqrt(bend * np.abs(Q.diagonal()))
        self._errors[:k] = np.maximum(self._errors[:k] + rise - falls - bend / 2 + rounding, 0.0)
        self._G[:k] += pull
        Q += falls + falls[:, None] + bend

    def change_metric(self, metric: Metric) -> None:
        """Turn to a diagonal B, which is cheaper to apply than its products are to keep."""
        self._drop_unused()
        self._diagonal, G = metric, self._G[: self._alpha.size]
        self._Q[: len(G), : len(G)] = G @ metric.apply(G).T

    def improve(self, *, exactly: bool) -> bool:
        """Shorten the aggregate, and tell whether that was still possible."""
        alpha = self._alpha
        Q, errors = self._Q[: alpha.size, : alpha.size].copy(), self._errors[: alpha.size]
        if not np.isfinite(Q).all():
            return False
        before = alpha @ (Q @ alpha + 2 * errors)
        if exactly:
            solve_simplex_qp(Q, errors, alpha, self._factor)
        else:
            cross = Q[-1] @ alpha
            distance = before - 2 * cross + Q[-1, -1]
            mu = min(max((before - cross) / distance, 0.0), 1.0) if distance > 0 else 0.0
            alpha *= 1 - mu
            alpha[-1] = mu
        after = alpha @ (Q @ alpha + 2 * errors)
        return bool(before > max(_RESOLUTION * (alpha @ Q.diagonal()), after))

    def aggregate(self) -> tuple[Vector, Vector, float]:
        """Return the aggregate subgradient, its direction and its error."""
        alpha, k = self._alpha, self._alpha.size
        g = alpha @ self._G[:k]
        Bg = self._diagonal.apply(g) if self._diagonal else alpha @ self._BG[:k]
        return g, -Bg, dot(alpha, self._errors[:k])

    def widths(self) -> Vector:
        return self._alpha @ np.abs(self._G[: self._alpha.size])

    def _make_room(self) -> None:
        """Drop the subgradients without weight; failing that, merge all into one."""
        self._drop_unused()
        if self._alpha.size == len(self._G):
            g, p, self._errors[0] = self.aggregate()
            self._G[0], self._BG[0], self._Q[0, 0], self._alpha = g, -p, -dot(g, p), np.ones(1)

    def _drop_unused(self) -> None:
        """The last rows in use move into the gaps."""
        self._factor.clear()
        if (used := np.flatnonzero(self._alpha)).size == self._alpha.size:
            return
        k, order = used.size, np.arange(used.size)
        gaps, late = np.flatnonzero(self._alpha[:k] == 0), used[used >= k]
        order[gaps], self._G[gaps] = late, self._G[late]
        if not self._diagonal:
            self._BG[gaps] = self._BG[late]
        self._Q[:k, :k], self._errors[:k] = self._Q[np.ix_(order, order)], self._errors[order]
        self._alpha = self._alpha[order]
