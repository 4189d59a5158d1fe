"""Models of one class among several: the hinge and the multinomial loss."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._composite.atoms.pairs import PairLoss
from .._composite.atoms.softmax import SoftmaxLoss
from .._composite.blocks import Traits
from .._core.checks import check_choice
from ..protocols import Vector
from ._labels import Labels, agree_on_classes, distinct, encode, read_label_loss, read_labels
from ._linear import LinearRisk


class _Multiclass(LinearRisk):
    classes: Any

    def _read_y(self, y: Any, n: int) -> Labels:
        return read_labels(y, n)

    def _seen(self, y: Labels) -> Labels:
        return distinct(y)

    def _agree(self, seen: Sequence[Labels]) -> None:
        self.classes = agree_on_classes(seen, self.classes)
        self._outputs = self.classes.size


class MulticlassHinge(_Multiclass):
    """The mean of ``max(label_loss[y, k] + z[k] - z[y])`` over classes k, with ``z = x @ W + b``.

    ``x`` is the row-major (d, K) matrix ``W``, with the intercepts as one more row.

    Parameters
    ----------
    X : array_like, data frame or sparse matrix of shape (n, d)
    y : array_like of shape (n,)
        Labels of any kind that can be sorted.
    classes : array_like of shape (K,), optional
        The labels in the order of the columns; by default those of ``y``, sorted.
    label_loss : float or array_like of shape (K, K), default 1
        ``label_loss[true, predicted]``: non-negative, with a zero diagonal.
    rescale : {"margin", "slack"}, default "margin"
        With ``"slack"``, class k costs ``label_loss[y, k] * (1 + z[k] - z[y])``.
    sample_weight, fit_intercept
        As for `BinaryHinge`.

    Examples
    --------
    >>> import numpy as np
    >>> from nonsmooth.objectives import MulticlassHinge
    >>> loss = MulticlassHinge(np.eye(2), ["cat", "dog"], label_loss=[[0, 1], [3, 0]])
    >>> loss.at(np.zeros(loss.dim)).value
    2.0
    """

    label_loss: Any
    _traits = Traits(piecewise=True, least=0.0)

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        *,
        classes: ArrayLike | None = None,
        label_loss: ArrayLike | None = None,
        rescale: str = "margin",
        sample_weight: ArrayLike | None = None,
        fit_intercept: bool = False,
    ) -> None:
        self.classes, self.label_loss = classes, label_loss
        self.rescale = check_choice("rescale", rescale, ("margin", "slack"))
        super().__init__(X, y, sample_weight=sample_weight, fit_intercept=fit_intercept)

    def _agree(self, seen: Sequence[Labels]) -> None:
        super()._agree(seen)
        self.label_loss = read_label_loss(self.label_loss, self._outputs)

    def _row_loss(self, y: Labels, weights: Vector) -> PairLoss:
        labels, slack = encode(y, self.classes), self.rescale == "slack"
        return PairLoss.of(None, labels, weights, self.label_loss, slack, self._outputs)


class Multinomial(_Multiclass):
    """The mean of ``logsumexp(z) - z[y]``, with ``z = x @ W + b``: multinomial logistic regression.

    ``x`` is the row-major (d, K) matrix ``W``, with the intercepts as one more row. Adding a
    number to a whole row changes nothing, so a row without a penalty is not unique.

    Parameters
    ----------
    X : array_like, data frame or sparse matrix of shape (n, d)
    y : array_like of shape (n,)
        Labels of any kind that can be sorted.
    classes : array_like of shape (K,), optional
        The labels in the order of the columns; by default those of ``y``, sorted.
    sample_weight, fit_intercept
        As for `BinaryHinge`.

    Examples
    --------
    >>> from nonsmooth.objectives import Multinomial
    >>> Multinomial([[1.0], [1.0]], ["cat", "dog"]).at([0.0, 2000.0]).value
    1000.0
    """

    _tails = True
    _traits = Traits(smooth=True, least=0.0)

    def __init__(
        self,
        X: Any,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        fit_intercept: bool = False,
    ) -> None:
        self.classes = classes
        super().__init__(X, y, sample_weight=sample_weight, fit_intercept=fit_intercept)

    def _row_loss(self, y: Labels, weights: Vector) -> SoftmaxLoss:
        return SoftmaxLoss(encode(y, self.classes), weights, self._outputs)
