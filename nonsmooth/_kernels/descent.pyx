# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Coordinate descent on a quadratic model with an L1 term, for proximal Newton steps.

Both functions update ``x`` in place until the largest violation of optimality, measured in
``units``, is at most ``target`` or the sweeps are used up. They return it and their work.
"""

import numpy as np

from libc.math cimport fabs

from .matrix cimport Design, Matrix, Row, prefetch_row, require, row_dot, row_of
from .simd cimport axpy_double
from .sweeps cimport shuffle, soft


def descend_dense(const double[:, ::1] H, double[::1] gradient, double[::1] x,
                  const double[::1] l1, const double[::1] units, double target, int sweeps):
    """The model has the Hessian H, and ``gradient`` at x, which is kept up to date."""
    cdef Py_ssize_t n = x.shape[0], j, work = 0
    require(H.shape[0] == H.shape[1] == gradient.shape[0] == l1.shape[0] == units.shape[0] == n)
    cdef double worst = 0, moved
    with nogil:
        for _ in range(sweeps):
            worst = 0
            for j in range(n):
                moved = soft(H[j, j] * x[j] - gradient[j], l1[j]) / H[j, j]
                if moved != x[j]:
                    worst = max(worst, fabs(moved - x[j]) * H[j, j] * units[j])
                    axpy_double(moved - x[j], &H[j, 0], &gradient[0], n)
                    x[j] = moved
                    work += n
            if worst <= target:
                break
    return worst, work


def descend_columns(Matrix columns, const double[::1] curvature, const double[::1] diagonal,
                    const double[::1] ridge, const double[::1] linear, double[::1] slopes,
                    double[::1] x, const double[::1] l1, const double[::1] units, double target,
                    int sweeps, unsigned long long seed):
    """The model's gradient is ``columns @ slopes + ridge * x + linear``.

    ``slopes`` has one entry per row of the data, and moves with ``curvature`` times its score.
    """
    cdef const Design* X = &columns.X
    cdef Py_ssize_t n = x.shape[0], count = n, kept, m, j, i, work = 0
    require(X.n == diagonal.shape[0] == ridge.shape[0] == linear.shape[0] == l1.shape[0] == n)
    require(units.shape[0] == n and X.d == curvature.shape[0] == slopes.shape[0])
    require(not X.intercept and (X.indices != NULL or X.gap == 1))
    cdef Py_ssize_t[::1] order = np.arange(n, dtype=np.intp)
    cdef double worst = 0, last = 1e300, gradient, change
    cdef bint whole
    cdef Row row
    with nogil:
        for _ in range(sweeps):
            shuffle(&order[0], count, &seed)
            worst, kept, whole = 0, 0, count == n
            for m in range(count):
                j = order[m]
                if m + 1 < count:
                    prefetch_row(X, order[m + 1])
                row = row_of(X, j)
                work += row.size + 8
                gradient = row_dot(X, j, &slopes[0], 1) + ridge[j] * x[j] + linear[j]
                if x[j] == 0 and (l1[j] - fabs(gradient)) * units[j] > last:
                    continue  # Firmly zero: it rests until the others have settled.
                order[m], order[kept] = order[kept], j
                kept += 1
                change = soft(diagonal[j] * x[j] - gradient, l1[j]) / diagonal[j] - x[j]
                if change == 0:
                    continue
                x[j] += change
                worst = max(worst, fabs(change) * diagonal[j] * units[j])
                work += row.size
                if row.indices == NULL:
                    for i in range(row.size):
                        slopes[i] += change * row.values[i] * curvature[i]
                else:
                    for i in range(row.size):
                        slopes[row.indices[i * row.gap]] += (
                            change * row.values[i] * curvature[row.indices[i * row.gap]])
            count, last = kept, worst / 4
            if worst <= target:
                break
    return worst, work
