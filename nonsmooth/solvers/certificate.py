"""Lower bounds from a bundle of cuts."""

from __future__ import annotations

import math

import numpy as np

from .._kernels.vectors import dot
from .._run import Run
from ..protocols import Vector
from .cuts import Cuts
from .minorant import ROUNDING

# Up to so many coordinates without an L2 weight or bounds count as intercepts. It takes a cut
# more than that to cancel their slopes.
_MOST_INTERCEPTS = 256


class Certificate:
    """Minimizes the penalty plus an aggregate cut, which bounds the optimum from below.

    That minimum is finite only if the aggregate is level in the intercepts, so the weights
    are first changed to make it so.
    """

    def __init__(self, run: Run, cuts: Cuts) -> None:
        self._run, self._cuts = run, cuts
        separable = cuts.separable
        boxed = np.isfinite(separable.lower) & np.isfinite(separable.upper)
        self._loose = np.flatnonzero((separable.l2 == 0) & ~boxed)
        most = min(_MOST_INTERCEPTS, cuts.capacity // 2) if separable.has_l2 else 0
        one_sided = np.isfinite(separable.lower) != np.isfinite(separable.upper)
        held = (one_sided | (separable.l1 > 0))[self._loose].any()
        self._usable = self._loose.size <= most and not held

    @property
    def proves(self) -> bool:
        """Whether this run gets bounds, so that only a closed gap is a success."""
        return self._usable and self._run.convex

    def update(self) -> None:
        """Prove what the present weights can."""
        cuts = self._cuts
        alpha = self._level(cuts.alpha) if self.proves else None
        if alpha is None:
            return
        slope = alpha @ cuts.G
        remainder = dot(np.abs(slope[self._loose]), np.abs(cuts.x[self._loose]))
        slope[self._loose] = 0
        y, falls = cuts.separable.descend(cuts.x, slope, math.inf)
        fall = float(falls.sum()) + dot(alpha, cuts.safe_errors()) + remainder
        terms = abs(cuts.value) + fall + dot(cuts.widths(), np.abs(y - cuts.x))
        self._run.prove(cuts.value - fall - ROUNDING * terms)

    def _level(self, alpha: Vector) -> Vector | None:
        """Return weights near alpha whose slope in the intercepts is 0 up to rounding."""
        if not self._loose.size:
            return alpha
        support = np.flatnonzero(alpha)
        slopes, weights = self._cuts.G[np.ix_(support, self._loose)], alpha[support]
        # The L2 weight is 0 there, so these are the oracle's own numbers, each on its own scale.
        sizes = np.abs(slopes).max(axis=0)
        slopes = slopes / np.where(sizes > 0, sizes, 1.0)
        for _ in range(4):
            mean = weights @ slopes
            if (np.abs(mean) <= ROUNDING * (weights @ np.abs(slopes))).all():
                alpha = np.zeros_like(alpha)
                alpha[support] = weights
                return alpha
            # The least change relative to the weights, so that small ones stay positive.
            root = np.sqrt(weights)
            change = np.linalg.lstsq((slopes - mean).T * root, -mean, rcond=1e-12)[0]
            weights = weights + root * change
            weights[weights < 1e-12 * root**2] = 0
            if not 0 < weights.sum() < math.inf:
                break
            weights /= weights.sum()
        return None
