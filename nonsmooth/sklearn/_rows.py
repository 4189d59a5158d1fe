"""The rows of a data set: what is refused in them, their centre and their canonical order."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._composite.design import as_array, as_matrix
from ..objectives._labels import as_labels
from ..protocols import Vector

# Up to so many cells of X, sorting and merging its rows costs little beside a fit.
_SMALL = 4096
# A column is centred if its distance from 0 is so many times its range.
_FAR = 1e3


class Rows(NamedTuple):
    X: Any
    y: Any
    weights: Vector

    def take(self, index: Any) -> Rows:
        return Rows(self.X[index], self.y[index], self.weights[index])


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


def centre(X: Any) -> tuple[Any, Vector]:
    """Return X without the offsets of columns such as timestamps, and the offsets.

    A free intercept absorbs them, and the solver is spared their cancellation.
    """
    X = as_array(as_matrix("X", X))
    ends = X.min(axis=0), X.max(axis=0)
    low, high = (end.toarray().ravel() if sp.issparse(end) else end for end in ends)
    offsets = np.where(np.abs(low) > _FAR * (high - low), low, 0.0)
    if not offsets.any():
        return X, offsets
    if not sp.issparse(X):
        return X - offsets, offsets
    # Such a column has no zero, so all its entries are stored.
    return sp.csr_matrix((X.data - offsets[X.indices], X.indices, X.indptr), X.shape), offsets
