# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The logistic loss and the entropy that is its dual, summed over rows."""

import numpy as np

from .matrix cimport require
from .simd cimport dot_double

cdef extern from "logistic.h" nogil:
    void logistic_rows(const double* z, const double* y, const double* weight, Py_ssize_t n,
                       double* losses, double* slopes, double* curvatures)
    void entropy_rows(const double* shares, Py_ssize_t n, double* out)

cdef enum:
    TILE = 512


def logistic_derivatives(const double[::1] z, const double[::1] y, const double[::1] weight):
    """Return the loss, and each row's first and second derivative."""
    cdef Py_ssize_t n = z.shape[0], i = 0, count
    require(y.shape[0] == weight.shape[0] == n)
    slopes, curvatures = np.empty(n), np.empty(n)
    cdef double[::1] slope = slopes, curvature = curvatures
    cdef double[TILE] losses
    cdef double value = 0
    with nogil:
        while i < n:
            count = min(n - i, <Py_ssize_t>TILE)
            logistic_rows(&z[i], &y[i], &weight[i], count, losses, &slope[i], &curvature[i])
            value += dot_double(losses, &weight[i], count)
            i += count
    return value, slopes, curvatures


def binary_entropy(const double[::1] shares, const double[::1] weight):
    """Return the weighted sum of the entropies of these probabilities."""
    cdef Py_ssize_t n = shares.shape[0], i = 0, count
    require(weight.shape[0] == n)
    cdef double[TILE] entropies
    cdef double value = 0
    with nogil:
        while i < n:
            count = min(n - i, <Py_ssize_t>TILE)
            entropy_rows(&shares[i], count, entropies)
            value += dot_double(entropies, &weight[i], count)
            i += count
    return value
