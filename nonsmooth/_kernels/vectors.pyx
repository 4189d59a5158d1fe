# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Operations on long vectors.

They stand in for BLAS level 1 and 2 between kernel calls, because a threaded BLAS keeps its
idle threads spinning on the cores that the kernels need.
"""

import numpy as np

from cython cimport floating
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from .simd cimport axpy_double, axpy_float, dot_double, dot_float

cdef enum:
    TILE = 2048  # So many numbers of a vector stay in the first cache while rows stream past.


def dot(const double[::1] a, const double[::1] b):
    """Return ``a @ b``. An overflow gives inf, without a warning."""
    if a.shape[0] != b.shape[0]:
        raise ValueError("the vectors differ in length")
    cdef double result
    if a.shape[0] < 8 * TILE:
        return dot_double(&a[0], &b[0], a.shape[0])
    with nogil:
        result = dot_double(&a[0], &b[0], a.shape[0])
    return result


def sum_and_size(const double[::1] values):
    """Return the sum, with the rounding of a few dozen terms, and the sum of the sizes."""
    cdef double size = 0, total = _pairwise(&values[0], values.shape[0], &size)
    return total, size


cdef double _pairwise(const double* values, Py_ssize_t n, double* size) noexcept nogil:
    cdef double even = 0, odd = 0, sizes = 0
    cdef Py_ssize_t i
    if n > 32:
        return _pairwise(values, n // 2, size) + _pairwise(values + n // 2, n - n // 2, size)
    for i in range(n):
        even, odd, sizes = odd, even + values[i], sizes + fabs(values[i])
    size[0] += sizes
    return even + odd


def weighted_sizes(const double[::1] g, const double[::1] x, const double[::1] start):
    """Return ``abs(g) @ abs(x)`` and ``abs(g) @ abs(x - start)``."""
    if not g.shape[0] == x.shape[0] == start.shape[0]:
        raise ValueError("the vectors differ in length")
    cdef double size = 0, way = 0
    cdef Py_ssize_t j
    for j in range(g.shape[0]):
        size, way = size + fabs(g[j] * x[j]), way + fabs(g[j] * (x[j] - start[j]))
    return size, way


def move(const double[::1] x, const double[::1] p, double step):
    """Return ``x + step * p``, with exact zeros where the two cancel up to rounding."""
    if x.shape[0] != p.shape[0]:
        raise ValueError("the vectors differ in length")
    result = np.empty(x.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t j
    cdef double moved
    for j in range(x.shape[0]):
        moved = x[j] + step * p[j]
        out[j] = 0.0 if fabs(moved) <= 2 * DBL_EPSILON * fabs(x[j]) else moved
    return result


def shifted(const double[:, ::1] Z, const double[:, ::1] dZ, double step):
    """Return ``Z + step * dZ``."""
    if Z.shape[0] != dZ.shape[0] or Z.shape[1] != dZ.shape[1]:
        raise ValueError("the shapes do not match")
    result = np.empty((Z.shape[0], Z.shape[1]))
    cdef double[:, ::1] view = result
    cdef double* out = &view[0, 0]
    cdef const double* z = &Z[0, 0]
    cdef const double* dz = &dZ[0, 0]
    cdef Py_ssize_t i
    with nogil:
        for i in range(Z.shape[0] * Z.shape[1]):
            out[i] = z[i] + step * dz[i]
    return result


def products(const floating[:, ::1] rows, const double[::1] v, Py_ssize_t start, Py_ssize_t stop):
    """Return ``rows[:, start:stop] @ v[start:stop]``."""
    if not 0 <= start <= stop <= rows.shape[1] == v.shape[0]:
        raise ValueError("the shapes do not match")
    result = np.zeros(rows.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i, n
    with nogil:
        while start < stop:
            n = min(<Py_ssize_t>TILE, stop - start)
            for i in range(rows.shape[0]):
                if floating is double:
                    out[i] += dot_double(&rows[i, start], &v[start], n)
                else:
                    out[i] += dot_float(&rows[i, start], &v[start], n)
            start += n
    return result


def combine(const floating[:, ::1] rows, const double[::1] weights, double scale,
            const double[::1] v, double[::1] out, Py_ssize_t start, Py_ssize_t stop):
    """Set ``out`` to ``scale * v + weights @ rows`` on the columns from start to stop."""
    if not (0 <= start <= stop <= rows.shape[1] == v.shape[0] == out.shape[0]
            and weights.shape[0] == rows.shape[0]):
        raise ValueError("the shapes do not match")
    cdef Py_ssize_t i, n
    with nogil:
        while start < stop:
            n = min(<Py_ssize_t>TILE, stop - start)
            for i in range(start, start + n):
                out[i] = scale * v[i]
            for i in range(rows.shape[0]):
                if floating is double:
                    axpy_double(weights[i], &rows[i, start], &out[start], n)
                else:
                    axpy_float(weights[i], &rows[i, start], &out[start], n)
            start += n
