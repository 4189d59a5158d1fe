# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Cholesky solves. A large matrix is factored in strips of rows, which threads can share."""

import numpy as np

from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from .matrix cimport require

cdef enum:
    STRIP = 192
    STRIPPED = 800  # The size from which strips are worth their calls.


def factor_in_place(double[:, ::1] lower, parallel_map=None):
    """Replace a lower triangle by its Cholesky factor, and tell whether there is one."""
    cdef int n = <int>lower.shape[0], failed = 0, start = 0, size
    require(lower.shape[1] == n)
    while start < n and not failed:
        size = n - start if parallel_map is None or n - start < STRIPPED else STRIP
        with nogil:
            dpotrf("U", &size, &lower[start, start], &n, &failed)
        if not failed and start + size < n:
            strips = range(start + size, n, STRIP)[::-1]  # The longest go first.
            parallel_map(lambda first: _divide(lower, start, first), strips)
            parallel_map(lambda first: _subtract(lower, start, first), strips)
        start += size
    return failed == 0


cdef _divide(double[:, ::1] lower, int start, int first):
    """Find the factor's columns from ``start``, in the strip of rows from ``first``."""
    cdef int n = <int>lower.shape[0], size = STRIP, rows = min(STRIP, n - first)
    cdef double one = 1
    with nogil:
        dtrsm("L", "U", "T", "N", &size, &rows, &one, &lower[start, start], &n,
              &lower[first, start], &n)


cdef _subtract(double[:, ::1] lower, int start, int first):
    """Take those columns' products from the rest of the strip."""
    cdef int n = <int>lower.shape[0], size = STRIP, rows = min(STRIP, n - first)
    cdef int rest = start + STRIP, between = first - rest
    cdef double one = 1, minus = -1
    with nogil:
        if between:
            dgemm("T", "N", &between, &rows, &size, &minus, &lower[rest, start], &n,
                  &lower[first, start], &n, &one, &lower[first, rest], &n)
        dsyrk("U", "T", &rows, &size, &minus, &lower[first, start], &n, &one,
              &lower[first, first], &n)


def solve_factored(double[:, ::1] factor, const double[::1] b):
    """Return the solution of ``factor @ factor.T @ x == b``."""
    cdef int n = <int>b.shape[0], unit = 1
    require(factor.shape[0] == factor.shape[1] == n)
    solution = np.array(b)
    cdef double[::1] x = solution
    if n > 0:
        with nogil:
            dtrsv("U", "T", "N", &n, &factor[0, 0], &n, &x[0], &unit)
            dtrsv("U", "N", "N", &n, &factor[0, 0], &n, &x[0], &unit)
    return solution
