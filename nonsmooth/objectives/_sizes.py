"""Reads shapes and matrices, and refuses those too large before anything is allocated."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._composite.design import as_matrix
from .._core.checks import as_floats, check_count
from .._core.memory import check_room
from .._kernels.matrix import Matrix


def read_shape(shape: Any) -> tuple[int, ...]:
    """Return the shape of an array that is not empty. A number is that of a vector."""
    listed = isinstance(shape, (tuple, list)) or (isinstance(shape, np.ndarray) and shape.ndim)
    if not listed:
        return (check_count("shape", shape),)
    if not len(shape):
        raise ValueError("shape must have at least one axis")
    return tuple(check_count("each length in shape", length) for length in shape)


def read_matrix(name: str, A: Any) -> Matrix:
    """Return a checked matrix that has rows. A vector is one row."""
    if sp.issparse(A):
        check_room(name, sum(A.shape))
    elif isinstance(A, np.ndarray):
        check_room(name, 0 if A.dtype == float and A.flags.forc else A.size)
    elif not hasattr(A, "columns"):
        A = as_floats(name, A)
    matrix = as_matrix(name, A.reshape((1, A.shape[0])) if A.ndim == 1 else A)
    if matrix.n == 0:
        raise ValueError(f"{name} has no rows")
    return matrix


def as_operand(matrix: Matrix) -> Any:
    """Return an ndarray or a ``csr_array`` on the same memory."""
    if matrix.indices is None:
        return matrix.values
    stored = slice(matrix.entries)
    starts = matrix.starts.astype(matrix.indices.dtype if matrix.entries < 2**31 else np.intp)
    parts = matrix.values[stored], matrix.indices[stored], starts
    return sp.csr_array(parts, (matrix.n, matrix.d))
