"""Two-class models: the hinge, its square and the logistic loss."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._composite.atoms.interval import IntervalLoss
from .._composite.atoms.smooth import LogisticLoss, SquaredHingeLoss
from .._composite.blocks import Traits
from ..protocols import Vector
from ._labels import Labels, agree_on_classes, distinct, read_labels
from ._linear import LinearRisk


class _Binary(LinearRisk):
    classes: Labels

    def _read_y(self, y: Any, n: int) -> Labels:
        return read_labels(y, n)

    def _seen(self, y: Labels) -> Labels:
        return distinct(y)[:3]

    def _agree(self, seen: Sequence[Labels]) -> None:
        self.classes = agree_on_classes(seen)
        if self.classes.size > 2:
            raise ValueError(
                "y must have exactly two classes; for more, use MulticlassHinge or Multinomial"
            )

    def _signs(self, y: Labels) -> Vector:
        signs: Vector = 2.0 * (y == self.classes[1]) - 1.0
        return signs


class BinaryHinge(_Binary):
    """The mean of ``max(0, 1 - y * (X @ w + b))``: with `L2`, a linear SVM.

    Parameters
    ----------
    X : array_like, data frame or sparse matrix of shape (n, d)
    y : array_like of shape (n,)
        Any two labels; the larger in sorted order counts as +1, the other as -1.
    sample_weight : array_like of shape (n,), optional
        Non-negative weights of the mean.
    fit_intercept : bool, default False
        Add an unpenalized ``b`` as the last entry of ``x``.

    Attributes
    ----------
    classes : ndarray of shape (2,)

    Examples
    --------
    >>> from nonsmooth.objectives import BinaryHinge
    >>> BinaryHinge([[2.0], [1.0]], ["yes", "no"]).at([1.0]).value
    1.0
    """

    _traits = Traits(piecewise=True, least=0.0)

    def _row_loss(self, y: Labels, weights: Vector) -> IntervalLoss:
        signs = self._signs(y)
        end = -signs * weights
        return IntervalLoss(signs, np.minimum(end, 0.0), np.maximum(end, 0.0))


class Logistic(_Binary):
    """The mean of ``log(1 + exp(-y * (X @ w + b)))``, accurate at any margin.

    The parameters and attributes are those of `BinaryHinge`.

    Examples
    --------
    >>> from nonsmooth.objectives import Logistic
    >>> Logistic([[1.0], [1.0]], [0, 1]).at([2000.0]).value
    1000.0
    """

    _tails = True
    _traits = Traits(smooth=True, least=0.0)

    def _row_loss(self, y: Labels, weights: Vector) -> LogisticLoss:
        return LogisticLoss(self._signs(y), weights)


class SquaredHinge(_Binary):
    """The mean of ``max(0, 1 - y * (X @ w + b))**2``.

    The parameters and attributes are those of `BinaryHinge`.

    Examples
    --------
    >>> from nonsmooth.objectives import SquaredHinge
    >>> SquaredHinge([[2.0], [1.0]], ["yes", "no"]).at([1.0]).value
    2.0
    """

    _traits = Traits(smooth=True, piecewise=True, least=0.0, bends=True)

    def _row_loss(self, y: Labels, weights: Vector) -> SquaredHingeLoss:
        return SquaredHingeLoss(self._signs(y), weights)
