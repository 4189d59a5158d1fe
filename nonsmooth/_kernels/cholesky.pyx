# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Cholesky solves by the LAPACK and BLAS routines that leave small systems to one thread.

After a threaded call, BLAS's threads spin on the cores that the next pass over the rows needs.
"""

import numpy as np

from scipy.linalg.cython_blas cimport dtrsv
from scipy.linalg.cython_lapack cimport dpotf2, dpotrf

from .matrix cimport require

cdef enum:
    THREADED = 500  # The size from which blocking and threads are worth that.


def factor_in_place(double[:, ::1] lower):
    """Replace a lower triangle by its Cholesky factor, and tell whether there is one."""
    cdef int n = <int>lower.shape[0], failed = 0
    require(lower.shape[1] == n)
    with nogil:
        if n >= THREADED:
            dpotrf("U", &n, &lower[0, 0], &n, &failed)
        elif n > 0:
            dpotf2("U", &n, &lower[0, 0], &n, &failed)
    return failed == 0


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
