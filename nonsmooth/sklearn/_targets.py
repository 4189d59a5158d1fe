"""A classifier's targets: class codes, class weights and the multilabel threshold."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.extras import needs_extra
from ..protocols import Vector
from ._rows import merge_rows

with needs_extra("sklearn"):
    from sklearn.utils.class_weight import compute_class_weight, compute_sample_weight
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import column_or_1d

# Thresholds tried between the lowest and the highest score. A grid needs no sort.
_THRESHOLDS = 4096


def read_classes(y: Any) -> tuple[Any, Any]:
    """Return each row's position in the classes, and the classes."""
    y = column_or_1d(y, warn=True)
    try:
        classes = np.unique(y)
    except TypeError as error:
        raise TypeError(f"y mixes labels that cannot be sorted: {error}") from error
    # The check sorts what it is given, so it gets all of y only where it may object or warn.
    doubtful = 2 * classes.size > y.size or (classes.dtype.kind == "f" and (classes % 1).any())
    check_classification_targets(y if doubtful else classes[:2])
    codes = (y == classes[1]).astype("i1") if classes.size == 2 else np.searchsorted(classes, y)
    return codes, classes


def single_labels(
    X: Any, codes: Any, weights: Vector, classes: Any, class_weight: Any
) -> tuple[Any, Any, Vector]:
    """Return the rows to fit, their codes and their final weights."""
    X, codes, weights = merge_rows(X, codes, weights, classes=True)
    totals = np.bincount(codes, weights, classes.size).astype(np.float64)
    if class_weight is not None:
        factors = _class_factors(class_weight, classes, totals)
        weights, totals = weights * factors[codes], totals * factors
    if np.count_nonzero(totals) < 2:
        raise ValueError("y has only one class with positive weight; at least two are needed")
    return X, codes, weights


def _class_factors(class_weight: Any, classes: Any, totals: Vector) -> Vector:
    if isinstance(class_weight, str) and class_weight == "balanced":
        factors: Vector = (
            totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)
        )
        return factors
    factors = compute_class_weight(class_weight, classes=classes, y=classes)
    if not (np.isfinite(factors).all() and factors.min() >= 0):
        raise ValueError(f"class_weight must be finite and non-negative, got {class_weight!r}")
    return factors


def label_sets(X: Any, y: Any, weights: Vector, class_weight: Any) -> tuple[Any, Any, Any, Any]:
    """The same for an indicator matrix, and its classes, which are its column numbers."""
    if (kind := type_of_target(y, input_name="y")) != "multilabel-indicator":
        raise ValueError(f"Unknown label type: {kind}. A matrix y must hold only 0 and 1.")
    if class_weight is not None:
        weights = weights * compute_sample_weight(
            class_weight, y.toarray() if sp.issparse(y) else y
        )
    return (*merge_rows(X, y, weights, classes=False), np.arange(y.shape[1]))


def best_threshold(scores: Vector, y: Any, weights: Vector) -> float:
    """Return the score above which to predict a label, for the least weighted Hamming loss."""
    low, high = float(scores.min()), float(scores.max())
    width = (high - low) / (_THRESHOLDS - 1) or 1.0
    cells = ((scores - low) / width).astype(np.intp)
    rows, labels = y.nonzero()
    everything = np.bincount(cells.ravel(), np.repeat(weights, y.shape[1]), _THRESHOLDS)
    true = np.bincount(cells[rows, labels], weights[rows], _THRESHOLDS)
    # Raising the threshold past a cell misses its true labels and spares its wrong ones.
    errors = np.cumsum(np.append(0.0, 2 * true - everything))
    best = np.flatnonzero(errors == errors.min())
    return low + width * float(best[best.size // 2] - 1e-6)  # Just below the cell's scores.
