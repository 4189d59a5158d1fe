# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The arithmetic of the logistic loss, around its exponential."""

import numpy as np

from .matrix cimport require


def logistic_derivatives(const double[::1] z, const double[::1] y, const double[::1] weight,
                         const double[::1] small):
    """Given ``small = exp(-abs(z))``, return the loss less its logarithms, and two derivatives."""
    cdef Py_ssize_t n = z.shape[0], i
    require(y.shape[0] == weight.shape[0] == small.shape[0] == n)
    slopes, curvatures = np.empty(n), np.empty(n)
    cdef double[::1] slope = slopes, curvature = curvatures
    cdef double value = 0, wrong, share
    with nogil:
        for i in range(n):
            wrong, share = -y[i] * z[i], 1 / (1 + small[i])
            value += weight[i] * wrong * (wrong > 0)
            slope[i] = -y[i] * weight[i] * share * max(small[i], <double>(wrong > 0))
            curvature[i] = weight[i] * small[i] * share * share
    return value, slopes, curvatures
