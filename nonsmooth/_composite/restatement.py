"""A linear model in coordinates that its offsets and outliers cannot upset.

Columns are centred against a free constant column, the origin moves to the targets, and far
targets are moved in. The matrix is not copied: its kernels subtract the centre as they read.
"""

from __future__ import annotations

import math
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector
from .blocks import Block
from .model import LinearModel

Model = TypeVar("Model", bound=LinearModel)

# Numbers have an offset if their size is this multiple of their spread.
_OFFSET = 30.0
# In spreads of the targets: residuals count for the tolerance up to the first, and targets are
# moved in to the second.
_TYPICAL, _FAR = 10.0, 1e3
# A block's rows that show whether a column may have an offset, and its targets for a median.
_SAMPLED_ROWS, _SAMPLED_TARGETS = 16, 256


class _Centring(NamedTuple):
    """Column ``pivot`` holds the constant ``level``, and ``centre`` is taken from the others."""

    pivot: int
    level: float
    centre: Vector | None


def _column_ranges(block: Block, sampled: bool) -> tuple[Vector, Vector]:
    n = block.matrix.n
    step = max(n // _SAMPLED_ROWS, 1) if sampled else 1
    return block.matrix.column_ranges(np.arange(0, n, step, dtype=np.intp))


def _some_targets(block: Block) -> tuple[Vector, float]:
    target = block.loss.target
    width = float(np.ptp(target)) if target.size else 0.0
    return target[:: max(target.size // _SAMPLED_TARGETS, 1)].copy(), width


def _restate(block: Block, centre: Vector | None, origin: Vector | None, limit: float) -> Block:
    matrix, loss = block
    if centre is not None:
        matrix = matrix.centred(centre)
    if origin is not None:
        loss = loss.about(matrix.residuals(origin, loss.target))
    return Block(matrix, loss.clipped(limit) if limit < math.inf else loss)


class Restatement(Generic[Model]):
    """``form`` is the risk less ``constant``, as a function of z, while no clipped row is fitted.

    ``free`` marks the columns that no penalty acts on.
    """

    def __init__(self, original: Model, free: NDArray[np.bool_]) -> None:
        self._original, self._free, self._K = original, free, original.sizes.K
        self._centring = self._find_centring() if free.any() else None
        self._origin: Vector | None = None
        self._limit = self._typical = math.inf
        if original.regression:
            self._survey_targets()
        self._build()

    @property
    def changes_nothing(self) -> bool:
        return self.form.layout is self._original.layout

    @property
    def clipped(self) -> bool:
        return self._limit < math.inf

    def outer(self, z: Vector) -> Vector:
        return self._shear(z if self._origin is None else z + self._origin, -1.0)

    def inner(self, x: Vector) -> Vector:
        z = self._shear(x, 1.0)
        return z if self._origin is None else z - self._origin

    def holds_at(self, z: Vector) -> bool:
        """Tell whether every clipped target is still beyond the fit."""
        return not self.clipped or self.form.clipping_holds(z)

    def relax_clipping(self) -> None:
        self._limit, self._typical = _FAR * self._limit, _FAR * self._typical
        self._build()

    def move_origin(self, z: Vector) -> bool:
        """Move the origin to the free part of z, if that leaves far smaller targets."""
        free = np.repeat(self._free, self._K)
        if not (self._original.regression and z[free].any()):
            return False
        if not self.form.risk(np.zeros_like(z)) > _OFFSET * self.form.risk(np.where(free, z, 0.0)):
            return False
        self._origin = np.where(free, z if self._origin is None else z + self._origin, 0.0)
        self._build()
        return True

    def _shear(self, x: Vector, sign: float) -> Vector:
        pivot, level, centre = self._centring or (0, 1.0, None)
        if centre is None:
            return x
        W = x.reshape(-1, self._K).copy()
        W[pivot] += sign / level * (centre @ W[: centre.size])
        return W.ravel()

    def _build(self) -> None:
        centre = self._centring.centre if self._centring else None
        changed = centre is not None or self._origin is not None or self.clipped
        step = (_restate, centre, self._origin, self._limit) if changed else None
        self.form: Model = self._original.derived(step, self._typical)
        self.constant = self.form.clipped_loss() if self.clipped else 0.0

    def _ranges(self, *, sampled: bool) -> tuple[Vector, Vector]:
        form = self._original
        work = 0 if sampled else form.sizes.entries
        lows, highs = zip(*form.layout.blocks.ask(_column_ranges, sampled, work=work), strict=True)
        return np.min(lows, axis=0), np.max(highs, axis=0)

    def _find_centring(self) -> _Centring | None:
        low, high = self._ranges(sampled=True)
        offset = _OFFSET * (high - low) < np.abs(low)  # False where an entry is not stored.
        d = low.size
        intercept = self._free.size > d and self._free[d]
        if not offset.any():
            return _Centring(d, 1.0, None) if intercept else None
        centre, varies = np.where(offset, low, 0.0), high > low
        low, high = self._ranges(sampled=False)
        constant = low == high
        wanted = np.isfinite(low) & ~constant & (varies | (_OFFSET * (high - low) < np.abs(low)))
        centre = np.where(wanted, centre, 0.0)
        if intercept:
            return _Centring(d, 1.0, centre if centre.any() else None)
        for pivot in np.flatnonzero(constant & (low != 0) & self._free[:d]).tolist():
            return _Centring(pivot, float(low[pivot]), centre if centre.any() else None)
        return None

    def _survey_targets(self) -> None:
        """Find the targets' offset and their outliers, from medians."""
        parts = self._original.layout.blocks.ask(_some_targets, work=0)
        sample = np.sort(np.concatenate([part[0] for part in parts]))
        median = float(sample[sample.size // 2]) if self._centring else 0.0
        deviations = np.sort(np.abs(sample[sample != median] - median))
        spread = float(deviations[(deviations.size - 1) // 2]) if deviations.size else math.inf
        if 2 * deviations.size < sample.size:  # The few that differ may all be outliers.
            spread = min(spread, abs(median) or math.inf)
        width = max(part[1] for part in parts) + float(deviations.max(initial=0.0))
        robust = not self._original.smooth or self._original.bends
        if robust and width > _TYPICAL * spread:
            self._typical = _TYPICAL * spread
            self._limit = _FAR * spread if width > 2 * _FAR * spread else math.inf
        if self._centring and (
            self.clipped or not deviations.size or abs(median) > _OFFSET * spread
        ):
            self._origin = np.zeros(self._original.sizes.dim)
            self._origin[self._centring.pivot] = median / self._centring.level
