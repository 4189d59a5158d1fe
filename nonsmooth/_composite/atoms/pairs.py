"""Hinge losses over pairs of a true and a wrong label."""

from __future__ import annotations

import builtins
import math

import numpy as np
from numpy.typing import NDArray

from ..._kernels.augmented import pair_factors, pair_slope, pair_totals, pair_trial
from ..._kernels.matrix import Matrix
from ..._kernels.pairs import PairRows, equal_margins
from ...protocols import Pieces, Vector
from ..blocks import TIE, TINY, Evaluation, Factors, Trial

Indices = NDArray[np.intp]

# A dual this small beside the others of its row is taken to be rounding.
_NEGLIGIBLE = 1e-8


class PairLoss:
    """``max(0, margin[true, wrong] + z[wrong] - z[true])`` over each row's pairs."""

    def __init__(self, rows: PairRows) -> None:
        self.rows, self.K = rows, len(rows.margin)

    @classmethod
    def of(
        cls,
        starts: Indices | None,
        labels: Indices,
        weights: Vector,
        margin: Vector | float,
        slack: bool = False,
        K: int = 0,
    ) -> PairLoss:
        """Without ``starts`` each row has one label. ``slack`` scales scores by the margin.

        ``margin`` is a (K, K) table, or one number for all pairs of ``K`` classes.
        """
        single = starts is None
        starts = np.arange(labels.size + 1, dtype=np.intp) if starts is None else starts
        if isinstance(margin, np.ndarray):
            margins = margin[~np.eye(len(margin), dtype=bool)]
        else:
            margins, margin = np.array([margin]), equal_margins(margin, K)
        slack = slack and bool((margins != 1).any())
        uniform = not slack and bool((margins == margins[0]).all())
        return cls(PairRows(starts, labels, weights, margin, uniform, slack, single))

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

    @property
    def weight(self) -> Vector:
        return self.rows.weight

    def no_duals(self) -> Vector:
        return np.zeros((self.dual_rows(0, self.weight.size).stop, self.K))

    def dual_rows(self, start: int, stop: int) -> builtins.slice:
        return slice(start, stop) if self.rows.by_class else slice(*self.rows.starts[[start, stop]])

    def slopes(self, duals: Vector) -> Vector:
        rows = self.rows
        if rows.by_class:
            return duals
        amounts = duals * rows.margin[rows.labels] if rows.kind[1] else duals.copy()
        amounts[np.arange(len(amounts)), rows.labels] = -amounts.sum(axis=1)
        slopes = np.zeros((self.weight.size, self.K))
        np.add.at(slopes, self._owners, amounts)
        return slopes

    def without_negligible(self, duals: Vector) -> Vector:
        """Return feasible duals without the entries that are negligible in their row."""
        sizes = np.abs(duals)
        kept = np.where(sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True), duals, 0.0)
        if not self.rows.by_class:
            return kept
        wrong, true = np.maximum(kept, 0.0), np.minimum(kept, 0.0)
        up, down = wrong.sum(axis=1, keepdims=True), -true.sum(axis=1, keepdims=True)
        level = np.minimum(up, down)
        wrong *= level / np.maximum(up, TINY)
        true *= level / np.maximum(down, TINY)
        return np.add(wrong, true, out=kept)

    def trial(self, multipliers: Vector, Z: Vector, sigma: float) -> Trial:
        duals, slopes, minorant, change = pair_trial(self.rows, multipliers, Z, sigma)
        factors, value = Factors(*pair_factors(self.rows, duals)), self.evaluate(Z).value
        return Trial(duals, slopes, factors, value, value - minorant, change, factors.rank)

    def rise(
        self,
        multipliers: Vector,
        Z: Vector,
        dZ: Vector,
        slopes: Vector,
        step: float,
        sigma: float,
        among: Indices | None,
    ) -> tuple[float, Indices]:
        return pair_slope(self.rows, multipliers, Z, dZ, slopes, step, sigma, among)

    def dual_value(self, duals: Vector, scales: Vector | float) -> float:
        return float(np.sum(scales * pair_totals(self.rows, duals, True)))

    def usage(self, duals: Vector) -> Vector:
        return pair_totals(self.rows, duals, False) / np.maximum(self.weight, TINY)

    def residual_size(self, Z: Vector, limit: float = math.inf) -> float:
        uniform, slack, _ = self.rows.kind
        margins = self.rows.margin[0] if uniform else self.rows.margin
        return (1.0 if slack else float(margins.max())) * float(self.weight.sum())

    @property
    def _owners(self) -> Indices:
        """The row of each true label."""
        return np.repeat(np.arange(self.weight.size), np.diff(self.rows.starts))
