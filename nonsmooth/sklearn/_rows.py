"""The rows of a data set: what is refused in them, and their one canonical order."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._composite.design import as_matrix
from ..objectives._labels import as_labels
from ..protocols import Vector

# Up to so many cells of X, sorting and merging its rows costs little beside a fit.
_SMALL = 4096


def refuse_missing(name: str, values: Any) -> None:
    """Refuse what scikit-learn's conversion would hide: masks, and NaN among strings."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} contains masked values")
    listed = isinstance(values, (list, tuple))
    if listed and any(np.ma.is_masked(row) for row in values):
        raise ValueError(f"{name} contains masked values")
    if name == "y" and (listed or getattr(getattr(values, "dtype", None), "kind", "") == "O"):
        as_labels(name, values)


def merge_rows(X: Any, y: Any, weights: Vector, *, classes: bool) -> tuple[Any, Any, Vector]:
    """Sort a small data set, merge its equal rows and drop those without weight.

    Within a tolerance there are many answers. This way, row order, sparse storage and weights
    in place of repeats all give the very same one, as scikit-learn asks of an estimator.
    """
    n, d = X.shape
    if n * d > _SMALL or math.prod(y.shape) > _SMALL:
        return X, y, weights
    as_matrix("X", X)  # Bad values are refused even in rows that are dropped.
    table = np.column_stack([part.toarray() if sp.issparse(part) else part for part in (X, y)])
    table, index = np.unique(table, axis=0, return_inverse=True)
    weights = np.bincount(index.ravel(), weights).astype(np.float64, copy=False)
    keep = weights > 0
    if classes:  # A class without weight still has its column in the model.
        keep |= ~np.isin(table[:, d], table[keep, d])
    targets = table[keep, d:].reshape(-1, *y.shape[1:]).astype(y.dtype)
    return np.ascontiguousarray(table[keep, :d]), targets, weights[keep]
