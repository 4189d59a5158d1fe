"""The `DualForm` of a linear model: its rows, with the ways in for each method."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._kernels.vectors import dot
from ..protocols import Vector
from .ascent import LinearAscent
from .model import LinearModel
from .newton_point import BlockTrial, LinearNewtonPoint
from .restatement import Restatement

# Dense columns whose squares differ by this much each get a ridge of their own, which costs
# slower sweeps.
_UNSCALED = 30


class LinearDualForm(LinearModel):
    def restated(self, free: NDArray[np.bool_]) -> Restatement[LinearDualForm]:
        return Restatement(self, free)

    @cached_property
    def row_curvature(self) -> float:
        loss = self.whole.loss
        weight = loss.weight
        size = loss.residual_size(np.zeros((weight.size, 1)), self._typical) / weight.sum() or 1.0
        return float(dot(weight, self.row_squares) / np.count_nonzero(weight) / size)

    def ascent_metric(self, l2: Vector, ridge: float) -> Vector:
        matrix, weight = self.whole.matrix, self.whole.loss.weight
        floor = np.full(matrix.width, ridge * (self.row_curvature or float(weight.mean())))
        if (l2[: matrix.d] < floor[0]).any() and self.sizes.row_length > matrix.d / 2:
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

    def point(self, x: Vector, sigma: float = 1.0) -> LinearNewtonPoint:
        return LinearNewtonPoint(self, self.layout.blocks.then(BlockTrial.at, x, sigma))

    def ascent(self, metric: Vector, l1: Vector, x: Vector, seed: int) -> LinearAscent:
        return LinearAscent(self, metric, l1, x, seed)
