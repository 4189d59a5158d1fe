"""Hinge losses over pairs of a true and a wrong label."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import as_floats
from .._kernels.matrix import Matrix
from .._kernels.pairs import PairRows
from ..protocols import Pieces, Vector
from ._design import check_size
from ._labels import Indices
from ._rows import TIE, Evaluation


def read_label_loss(label_loss: Any, K: int) -> Vector:
    """Return the (K, K) table of margins. A scalar is the margin of every pair."""
    table = as_floats("label_loss", 1.0 if label_loss is None else label_loss)
    check_size("label_loss", table.ravel())
    table = table * (1 - np.eye(K)) if table.ndim == 0 else np.array(table, order="C")
    if table.shape != (K, K):
        raise ValueError(f"label_loss must have shape ({K}, {K}), got {table.shape}")
    if (table < 0).any():
        raise ValueError("label_loss must not be negative")
    if table.diagonal().any():
        raise ValueError("label_loss must be zero on its diagonal: a right answer costs nothing")
    return table


class PairLoss:
    """``max(0, margin[true, wrong] + z[wrong] - z[true])`` over each row's pairs."""

    def __init__(self, rows: PairRows) -> None:
        self.rows, self.K = rows, len(rows.margin)

    @classmethod
    def of(
        cls, starts: Indices, labels: Indices, weights: Vector, margin: Vector, slack: bool = False
    ) -> PairLoss:
        """With ``slack``, a pair's loss is ``margin * (1 + z[wrong] - z[true])``."""
        margins = margin[~np.eye(len(margin), dtype=bool)]
        slack = slack and bool((margins != 1).any())
        uniform = not slack and bool((margins == margins[0]).all())
        return cls(PairRows(starts, labels, weights, margin, uniform, slack))

    def slice(self, start: int, stop: int) -> PairLoss:
        rows = self.rows
        starts = rows.starts[start : stop + 1]
        labels, weights = rows.labels[starts[0] : starts[-1]], rows.weight[start:stop]
        return PairLoss(PairRows(starts - starts[0], labels, weights, rows.margin, *rows.kind))

    def evaluate(self, Z: Vector) -> Evaluation:
        return Evaluation(*self.rows.evaluate(Z, TIE))

    def add_gradient(
        self, matrix: Matrix, choice: Indices, previous: Indices | None, out: Vector
    ) -> None:
        matrix.scatter(*self.rows.changes(choice, previous), self.K, out)

    def steepest(self, Z: Vector, at: Evaluation, dZ: Vector) -> tuple[Indices, Vector]:
        return self.rows.changes(self.rows.steepest(Z, at.tied, dZ, TIE), at.choice, at.tied)

    def pieces(self, Z: Vector, dZ: Vector, start: float, stop: float) -> Pieces:
        slope, steps, jumps = self.rows.breakpoints(Z, dZ, start, stop)
        return Pieces(slope, 0.0, steps, jumps)
