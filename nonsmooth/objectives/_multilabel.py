"""The multilabel hinge loss."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._composite.atoms.pairs import PairLoss
from .._composite.blocks import Traits
from ..protocols import Vector
from ._labels import (
    Labels,
    LabelSets,
    agree_on_classes,
    distinct,
    encode,
    read_label_loss,
    read_label_sets,
)
from ._linear import LinearRisk


class MultilabelHinge(LinearRisk):
    """The mean of ``max(0, label_loss[t, k] + z[k] - z[t])`` over true labels t and wrong ones k.

    The scores z and the layout of ``x`` are those of `MulticlassHinge`. A row with no label, or
    with all, costs 0 and counts in the mean.

    Parameters
    ----------
    X : array_like, data frame or sparse matrix of shape (n, d)
    y : indicator matrix of shape (n, K), or list of n sets or tuples of labels
        The matrix may be sparse. Lists of equal length that hold only 0 and 1 are a matrix.
    classes : array_like of shape (K,), optional
        The labels in the order of the columns; by default those of ``y``, sorted.
    label_loss : float or array_like of shape (K, K), default 1
        ``label_loss[true, predicted]``. Unless it is uniform, a row costs work for each pair.
    sample_weight, fit_intercept
        As for `BinaryHinge`.

    Examples
    --------
    >>> from nonsmooth.objectives import MultilabelHinge
    >>> loss = MultilabelHinge([[1.0], [2.0]], [{"sea", "sky"}, {"sand"}])
    >>> loss.classes.tolist(), loss.at([0.0, 1.0, 1.0]).value
    (['sand', 'sea', 'sky'], 1.5)
    """

    classes: Any
    label_loss: Any
    _traits = Traits(piecewise=True, least=0.0)

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        classes: ArrayLike | None = None,
        label_loss: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        fit_intercept: bool = False,
    ) -> None:
        self.classes, self.label_loss = classes, label_loss
        super().__init__(X, y, sample_weight=sample_weight, fit_intercept=fit_intercept)

    def _read_y(self, y: Any, n: int) -> LabelSets:
        return read_label_sets(y, n)

    def _seen(self, y: LabelSets) -> tuple[Labels, int | None]:
        return distinct(y.labels) if y.columns is None else np.arange(y.columns), y.columns

    def _agree(self, seen: Sequence[tuple[Labels, int | None]]) -> None:
        self.classes = agree_on_classes([labels for labels, _ in seen], self.classes)
        self._outputs = K = self.classes.size
        if others := {columns for _, columns in seen} - {None, K}:
            raise ValueError(f"y has {others.pop()} columns, but there are {K} classes")
        self.label_loss = read_label_loss(self.label_loss, K)

    def _data(self) -> dict[str, Any] | None:
        data = super()._data()
        if data and self._layout.whole is not None:
            rows = self._layout.whole.loss.rows
            parts = np.ones(rows.labels.size, dtype=bool), rows.labels, rows.starts
            data["y"] = sp.csr_matrix(parts, (rows.weight.size, self._outputs))
        return data

    def _row_loss(self, y: LabelSets, weights: Vector) -> PairLoss:
        K, rows = self._outputs, np.arange(weights.size + 1, dtype=np.intp)
        codes = encode(y.labels, self.classes) if y.columns is None else y.labels
        cells = np.sort(np.repeat(rows[:-1], np.diff(y.starts)) * K + codes)
        cells = cells[np.diff(cells, prepend=-1) > 0]  # A label named twice counts once.
        starts = np.searchsorted(cells, rows * K)
        return PairLoss.of(starts, cells % K, weights, self.label_loss, K=K)
