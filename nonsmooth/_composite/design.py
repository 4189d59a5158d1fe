"""From whatever the user has as a matrix to a checked `Matrix`."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.checks import as_floats, check_finite
from .._kernels.matrix import Matrix, all_within
from ..protocols import Vector

# Solvers sum products of squared entries, which overflow not far beyond this.
_LARGEST = 1e100


def as_matrix(name: str, X: Any, *, intercept: bool = False) -> Matrix:
    """Check ``X``. Float64 CSR with sorted indices and contiguous arrays are not copied."""
    if hasattr(X, "columns") and hasattr(X, "sparse") and _fills_with_zero(X):
        X = X.sparse.to_coo()
    if not sp.issparse(X):
        X = as_floats(name, X)
    if X.ndim != 2:
        raise ValueError(f"{name} must be two-dimensional (rows, columns), got shape {X.shape}")
    if X.shape[1] == 0:
        raise ValueError(f"{name} has no columns: its shape is {X.shape}")
    if sp.issparse(X):
        matrix = _from_sparse(name, X, intercept)
        values = matrix.values[: matrix.entries]
    else:
        X = X if X.flags.forc and X.flags.aligned else np.array(X, order="C")
        matrix, values = Matrix(X, intercept=intercept), X.ravel(order="K")
    check_size(name, values)
    return matrix


def as_array(matrix: Matrix) -> Any:
    """Return an array or CSR matrix on the same memory."""
    if matrix.indices is None:
        return matrix.values
    stored = slice(matrix.entries)
    parts = matrix.values[stored], matrix.indices[stored], matrix.starts
    return sp.csr_matrix(parts, (matrix.n, matrix.d))


def check_size(name: str, values: Vector) -> None:
    """Refuse NaN, infinities and numbers whose squares would overflow."""
    if not all_within(values, _LARGEST):
        check_finite(name, values)
        raise ValueError(
            f"{name} has values too large to work with (above {_LARGEST:g}); rescale it"
        )


def _fills_with_zero(frame: Any) -> bool:
    return all(getattr(dtype, "fill_value", None) == 0 for dtype in frame.dtypes)


def _from_sparse(name: str, X: Any, intercept: bool) -> Matrix:
    if X.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got dtype {X.dtype}")
    try:
        matrix = _wrap(X if X.format == "csr" else _to_csr(X), intercept)
    except ValueError as error:
        raise ValueError(f"{name} is a malformed sparse matrix: {error}") from error
    if matrix.canonical:
        return matrix
    # True twice is True, as in toarray(); other duplicates are summed in float64.
    X = sp.csr_matrix(X.tocsr(), dtype=bool if X.dtype == bool else np.float64, copy=True)
    X.sum_duplicates()
    return _wrap(X, intercept)


def _wrap(X: Any, intercept: bool = False) -> Matrix:
    """Wrap CSR, or CSC as its transpose."""
    n, d = X.shape if X.format == "csr" else X.shape[::-1]
    if X.indptr.shape != (n + 1,):
        raise ValueError("its indptr does not match its shape")
    width = np.int32 if X.indices.dtype == np.int32 else np.int64
    values = np.require(X.data, np.float64, ["C", "A"])
    indices = np.require(X.indices, width, ["C", "A"])
    return Matrix(values, indices, X.indptr, d, intercept)


def _to_csr(X: Any) -> Any:
    """Convert, after the checks that scipy's compiled conversions leave out."""
    if X.format == "csc":
        _wrap(X)
    elif X.format == "bsr":
        X = X.copy()
        X.check_format(full_check=True)
    elif X.format == "coo":
        values = X.data if X.dtype == bool else np.asarray(X.data, dtype=np.float64)
        X = sp.coo_matrix((values, (X.row, X.col)), shape=X.shape)
    return X.tocsr()
