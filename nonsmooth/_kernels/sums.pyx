# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Sums over rows that are accurate enough for a proof, by Kahan's compensation."""

import numpy as np

from libc.math cimport fabs

from .matrix cimport Design, Matrix, Row, column_at, require, row_of, value_at


cdef inline void _add(double term, double* total, double* lost) noexcept nogil:
    cdef double wanted = term + lost[0], before = total[0]
    total[0] = before + wanted
    lost[0] = wanted - (total[0] - before)


def weighted_rows(Matrix matrix, const double[::1] weights):
    """Return ``weights @ X``, and the same sum of the terms' sizes."""
    cdef const Design* X = &matrix.X
    require(weights.shape[0] == X.n)
    sums = np.zeros((3, matrix.width))
    cdef double[:, ::1] out = sums
    cdef double* total = &out[0, 0]
    cdef double* lost = &out[1, 0]
    cdef double* size = &out[2, 0]
    cdef Py_ssize_t i, j, column
    cdef double weight, term
    cdef Row row
    with nogil:
        for i in range(X.n):
            weight = weights[i]
            if weight == 0:
                continue
            row = row_of(X, i)
            if row.indices == NULL and row.centre == NULL and row.gap == 1:
                for j in range(row.size):
                    term = weight * row.values[j]
                    _add(term, total + j, lost + j)
                    size[j] += fabs(term)
            else:
                for j in range(row.size):
                    term, column = weight * value_at(row, j), column_at(row, j)
                    _add(term, total + column, lost + column)
                    size[column] += fabs(term)
            if X.intercept:
                _add(weight, total + X.d, lost + X.d)
                size[X.d] += fabs(weight)
    return sums[0] + sums[1], sums[2]
