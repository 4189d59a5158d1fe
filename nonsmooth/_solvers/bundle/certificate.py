"""Lower bounds from cuts: the dual value of BMRM (Teo et al., 2010), with intercepts."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..._core.run import Run
from ..._core.stationarity import extent, near_bounds
from ..._core.tolerance import ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from .cuts import Cuts, capacity_for

# Up to so many coordinates without an L2 weight or bounds count as intercepts. It takes a cut
# more than that to cancel their slopes.
_MOST_INTERCEPTS = 256
# A slope this small beside the cuts' own is the oracle's rounding: those of a multiclass loss add
# up to about 1e-16, not 0. It is still charged to the bound, over this multiple of x's extent.
_LEVEL, _REACH = 1e-13, 100.0


def provable(run: Run) -> bool:
    """Tell whether cuts can prove a bound, so that only a closed gap is a success."""
    return run.convex and _intercepts(run) is not None


def _intercepts(run: Run) -> NDArray[np.intp] | None:
    """Return the coordinates that nothing confines, or None if they rule out a bound."""
    l2, l1, _ = run.split
    limits = near_bounds(run)
    loose = np.flatnonzero((l2 == 0) & (limits < 2))
    most = min(_MOST_INTERCEPTS, capacity_for(run.dim) // 2) if l2.any() else 0
    return None if loose.size > most or limits[loose].any() or l1[loose].any() else loose


class Certificate:
    """Minimizes the penalty plus an aggregate cut, which bounds the optimum from below.

    That minimum is finite only if the aggregate is level in the intercepts, so the weights
    are first changed to make it so.
    """

    def __init__(self, run: Run, cuts: Cuts) -> None:
        self._run, self._cuts = run, cuts
        loose = _intercepts(run)
        self._usable = loose is not None
        self._loose = np.empty(0, np.intp) if loose is None else loose

    @property
    def proves(self) -> bool:
        """Whether the run is, and still is, `provable`."""
        return self._usable and self._run.convex

    def update(self) -> None:
        """Prove what the present weights can."""
        cuts = self._cuts
        alpha = self._level(cuts.alpha) if self.proves else None
        if alpha is None:
            return
        slope = alpha @ cuts.G
        remainder = 0.0
        if self._loose.size:
            reach = _REACH * extent(self._run, cuts.x)[self._loose]
            remainder = dot(np.abs(slope[self._loose]), reach)
            slope[self._loose] = 0
            # A large intercept cancels an offset in every row, with rounding that no slope shows.
            steepest = np.abs(cuts.G[:, self._loose]).max(axis=0)
            remainder += ROUNDING / 4 * dot(steepest, np.abs(cuts.x[self._loose]))
        widths = cuts.widths()
        # Each cut's value was rounded as the function's own terms were.
        error = (
            dot(alpha, cuts.safe_errors()) + remainder + ROUNDING / 8 * dot(widths, np.abs(cuts.x))
        )
        bound = cuts.regularizer.lower_bound(cuts.value - error, slope, cuts.x, widths=widths)
        self._run.prove(bound - 2 * ROUNDING * error)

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
            if (np.abs(mean) <= _LEVEL).all():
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
