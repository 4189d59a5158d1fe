"""The check that a matrix is symmetric and positive semidefinite, in any units.

Every test is on the matrix scaled to a unit diagonal, so no row's scale hides another's.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh_tridiagonal
from scipy.linalg.lapack import dpbtrf, dpotrf
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .._core.memory import check_room
from ..protocols import Vector

# A computed inverse loses digits of symmetry, and the symmetric part is the same function.
# Nor do float32 and most files keep more of an entry than this share.
_INEXACT = 1e-6
# The rounding of each scaled entry, which moves an eigenvalue once for every entry in a row.
_ROUNDING = 100 * float(np.finfo(float).eps)
# Up to so many rows, the overhead of sparse operations exceeds the work of dense ones.
_FEW_ROWS = 100
# A sparse matrix is factored if that takes about a second at most, and so many numbers.
_BAND_WORK, _SPARSE_WORK, _ENTRIES = 2e10, 2e9, 5e7
# Otherwise so many Lanczos steps look for an eigenvalue below about -1e-4 times the largest.
_LANCZOS_STEPS = 300


def symmetric_semidefinite(P: Any) -> Any:
    """Return the symmetric part of a finite square ndarray or ``csr_array``, or refuse it.

    Proofs need it semidefinite. Where rounding has spoilt that, its diagonal is raised by about
    the least share that mends it.
    """
    sparse = sp.issparse(P)
    if sparse and P.shape[0] <= _FEW_ROWS:
        return sp.csr_array(symmetric_semidefinite(P.toarray()))
    check_room("P", 8 * P.nnz if sparse else 4 * P.size)
    diagonal = P.diagonal()
    if diagonal[i := diagonal.argmin()] < 0:
        raise _indefinite(f"P[{i}, {i}] is {diagonal[i]:g}")
    # Beside a zero on the diagonal, any entry that is not zero becomes huge.
    scales = 1 / np.sqrt(np.maximum(diagonal, np.finfo(float).smallest_subnormal))
    symmetric = sp.csr_array(P + P.T) if sparse else P + P.T
    symmetric *= 0.5
    if _largest(_scaled(P - symmetric, scales)) > _INEXACT:
        raise ValueError(
            "P must be symmetric, but differs from its transpose by more than rounding; "
            "(P + P.T) / 2 gives the same function"
        )
    S = _scaled(symmetric, scales)
    length = int(np.diff(S.indptr).max(initial=1)) if sparse else len(S)

    def passes(slack: float) -> bool:
        if _largest(S) > 1 + slack:
            return False
        if sparse:
            return _is_dominant(symmetric, diagonal) or _sparse_passes(S, slack)
        return _dense_passes(S.copy(), slack)

    too_little, enough = _ROUNDING * length, _INEXACT * length**0.5
    if passes(too_little):
        return symmetric
    if not passes(enough):
        least = _least_ritz_value(symmetric)
        known = f"its least eigenvalue is {least:.3g}"
        raise _indefinite(
            f"it has a negative eigenvalue beyond rounding{f': {known}' * (least < 0)}"
        )
    while enough > 2 * too_little:
        middle = (too_little * enough) ** 0.5
        too_little, enough = (too_little, middle) if passes(middle) else (middle, enough)
    raised = enough * diagonal
    return sp.csr_array(symmetric + sp.diags(raised)) if sparse else symmetric + np.diag(raised)


def _indefinite(cause: str) -> ValueError:
    return ValueError(
        f"P must be positive semidefinite, but {cause}. For the nearest matrix that is, take "
        "w, V = np.linalg.eigh(P) and pass (V * np.maximum(w, 0)) @ V.T"
    )


def _scaled(P: Any, scales: Vector) -> Any:
    with np.errstate(over="ignore"):
        if not sp.issparse(P):
            return P * scales[:, None] * scales
        values = P.data * np.repeat(scales, np.diff(P.indptr)) * scales[P.indices]
    return sp.csr_array((values, P.indices, P.indptr), P.shape)


def _largest(S: Any) -> float:
    return float(np.abs(S.data if sp.issparse(S) else S).max(initial=0.0))


def _dense_passes(S: Vector, slack: float) -> bool:
    """Tell whether S has a Cholesky factor once shifted. It is overwritten."""
    np.fill_diagonal(S, 1 + slack)
    return bool(dpotrf(S.T, overwrite_a=True, clean=False)[1] == 0)


def _is_dominant(P: Any, diagonal: Vector) -> bool:
    """Gershgorin's test, which settles diagonal matrices and the Laplacians of graphs."""
    return bool((abs(P) @ np.ones(diagonal.size) <= (2 + _ROUNDING) * diagonal).all())


def _sparse_passes(S: Any, slack: float) -> bool:
    n = S.shape[0]
    S = sp.csr_array(S + sp.diags(1 + slack - S.diagonal()))
    if _is_dominant(S, S.diagonal()):
        return True
    place = np.empty(n, dtype=np.intp)
    place[reverse_cuthill_mckee(S, symmetric_mode=True)] = np.arange(n)
    rows, columns = np.repeat(place, np.diff(S.indptr)), place[S.indices]
    # In this order a factor fills no more than the width of each row, left of the diagonal.
    widths = np.maximum.reduceat(rows - columns, S.indptr[:-1]) + 1.0
    band = int(widths.max())
    if n * band**2 <= _BAND_WORK and n * band <= max(_ENTRIES, 2 * S.nnz):
        lower, bands = rows >= columns, np.zeros((band, n), order="F")
        bands[(rows - columns)[lower], columns[lower]] = S.data[lower]
        return bool(dpbtrf(bands, lower=True, overwrite_ab=True)[1] == 0)
    if widths @ widths <= _SPARSE_WORK and widths.sum() <= _ENTRIES:
        return _pivots_are_positive(sp.csc_matrix((S.data, (rows, columns)), S.shape))
    return _least_ritz_value(S) > -slack


def _pivots_are_positive(S: Any) -> bool:
    try:
        lu = splu(S, "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:  # A pivot is 0.
        return False
    return bool(np.array_equal(lu.perm_r, lu.perm_c) and lu.U.diagonal().min() > 0)


def _least_ritz_value(S: Any) -> float:
    """Return an upper bound on the least eigenvalue, by the method of Lanczos."""
    v = np.random.default_rng(0).normal(size=S.shape[0])
    v, before = v / np.linalg.norm(v), np.zeros(v.size)
    alphas, betas = [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        w = S @ v - betas[-1] * before
        alphas.append(float(w @ v))
        w -= alphas[-1] * v
        betas.append(float(np.linalg.norm(w)))
        if betas[-1] <= _ROUNDING * max(np.abs(alphas)):
            break
        v, before = w / betas[-1], v
    return float(eigvalsh_tridiagonal(alphas, betas[1:-1])[0])
