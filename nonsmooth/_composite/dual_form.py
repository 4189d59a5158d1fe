"""The `DualForm` of a linear model: its rows, with the ways in for each method."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._kernels.vectors import dot
from ..protocols import Vector
from .ascent import LinearAscent
from .contract import Duals
from .duals import LinearDuals
from .model import LinearModel
from .newton_point import BlockTrial, LinearNewtonPoint
from .restatement import Restatement

# Dense columns whose squares differ by this much each get a ridge of their own, which costs
# slower sweeps.
_UNSCALED = 30


class LinearDualForm(LinearModel):
    _restated: tuple[NDArray[np.bool_], Restatement[LinearDualForm]] | None = None

    def restated(self, free: NDArray[np.bool_]) -> Restatement[LinearDualForm]:
        """Runs that share the form share its restatement, with what that has derived."""
        if self._restated is None or not np.array_equal(self._restated[0], free):
            self._restated = None  # A copy without it makes no cycle, which would hold the data.
            self._restated = free, Restatement(copy(self), free)
        return self._restated[1]

    @cached_property
    def row_curvature(self) -> float:
        loss = self.whole.loss
        weight = loss.weight
        size = loss.residual_size(np.zeros((weight.size, 1)), self._typical) / weight.sum() or 1.0
        return float(dot(weight, self.row_squares) / np.count_nonzero(weight) / size)

    def ascent_metric(self, l2: Vector, ridge: float) -> Vector:
        matrix, weight = self.whole.matrix, self.whole.loss.weight
        floor = np.full(matrix.width, ridge * (self.row_curvature or float(weight.mean())))
        raised = l2[: matrix.d] < floor[0] if matrix.n > matrix.width else l2[: matrix.d] == 0
        if raised.any() and self.sizes.row_length > matrix.d / 2:
            squares = self.column_squares()[: matrix.d]
            if squares.max() > _UNSCALED * np.median(squares) > 0:
                floor[: matrix.d] *= np.maximum(squares, 1e-12 * squares.max()) / squares.mean()
        # With fewer rows than columns the dual is well conditioned, however small the L2 weight.
        metric = np.maximum(l2, floor) if matrix.n > matrix.width else np.where(l2 > 0, l2, floor)
        if matrix.intercept and self.row_curvature:
            # As if its column of ones were as long as all others together, but not so heavy
            # beside the loss that it would hardly move.
            heaviest = self.row_curvature * matrix.n / 4
            metric[-1] = max(l2[-1], min(metric[:-1].mean(), heaviest) / self.row_squares.mean())
        return metric

    def point(self, x: Vector, sigma: float = 1.0, duals: Duals | None = None) -> LinearNewtonPoint:
        if isinstance(duals, LinearDuals):
            return LinearNewtonPoint(self, duals.blocks.then(BlockTrial.warm, x, sigma))
        return LinearNewtonPoint(self, self.layout.blocks.then(BlockTrial.at, x, sigma))

    def ascent(
        self, metric: Vector, l1: Vector, x: Vector, seed: int, duals: Duals | None = None
    ) -> LinearAscent:
        parts = (
            duals.blocks.ask(lambda d: d.duals, work=0) if isinstance(duals, LinearDuals) else None
        )
        return LinearAscent(self, metric, l1, x, seed, np.concatenate(parts) if parts else None)
