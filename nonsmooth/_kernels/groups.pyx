# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Sums and projections over groups of consecutive rows, and the sizes of a product's terms."""

import numpy as np

from libc.math cimport INFINITY, fabs

from .matrix cimport (Design, Matrix, Row, check_indices, column_at, require, row_add, row_of,
                      value_at)


def group_dots(const double[::1] a, const double[::1] b, const Py_ssize_t[::1] starts):
    """Return each group's sum of ``a * b``."""
    require(a.shape[0] == b.shape[0])
    check_starts(starts, a.shape[0])
    sums = np.empty(starts.shape[0] - 1)
    cdef double[::1] out = sums
    cdef Py_ssize_t g, i
    cdef double total
    with nogil:
        for g in range(out.shape[0]):
            total = 0
            for i in range(starts[g], starts[g + 1]):
                total += a[i] * b[i]
            out[g] = total
    return sums


def add_multiples(const double[::1] factors, const double[::1] a, const Py_ssize_t[::1] starts,
                  double[::1] out):
    """Add to ``out`` each group of ``a`` times its factor."""
    require(a.shape[0] == out.shape[0] and starts.shape[0] == factors.shape[0] + 1)
    check_starts(starts, a.shape[0])
    cdef Py_ssize_t g, i
    with nogil:
        for g in range(factors.shape[0]):
            for i in range(starts[g], starts[g + 1]):
                out[i] += factors[g] * a[i]


def combine_dense(Matrix matrix, const double[::1] c, const Py_ssize_t[::1] starts,
                  double[:, ::1] out):
    """Set each row of ``out`` to the sum of its group's rows, weighted by c."""
    cdef const Design* X = &matrix.X
    require(c.shape[0] == X.n and out.shape[0] == starts.shape[0] - 1)
    require(out.shape[1] == matrix.width)
    check_starts(starts, X.n)
    cdef Py_ssize_t g, i
    with nogil:
        out[:, :] = 0
        for g in range(out.shape[0]):
            for i in range(starts[g], starts[g + 1]):
                if c[i] != 0:
                    row_add(X, i, c[i], &out[g, 0], 1)


def combine_sparse(Matrix matrix, const double[::1] c, const Py_ssize_t[::1] places,
                   double[::1] out):
    """Set ``out`` to the sums of the stored entries, weighted by row, in their ``places``."""
    cdef const Design* X = &matrix.X
    require(c.shape[0] == X.n and X.indices != NULL and places.shape[0] == X.starts[X.n])
    check_indices(places, out.shape[0])
    cdef Py_ssize_t i, j
    with nogil:
        out[:] = 0
        for i in range(X.n):
            for j in range(X.starts[i], X.starts[i + 1]):
                out[places[j]] += c[i] * X.values[j]


cdef enum:
    LANES = 8  # Sums that do not wait for each other.


def absolute_product(Matrix matrix, const double[::1] x):
    """Return ``abs(matrix) @ abs(x)``."""
    cdef const Design* X = &matrix.X
    require(x.shape[0] == matrix.width)
    sizes = np.empty(X.n)
    cdef double[::1] out = sizes
    cdef Py_ssize_t i, j, k, done
    cdef double total
    cdef double[LANES] sums
    cdef Row row
    with nogil:
        for i in range(X.n):
            row, total, done = row_of(X, i), fabs(x[X.d]) if X.intercept else 0, 0
            if row.indices == NULL and row.centre == NULL and row.gap == 1:
                for k in range(LANES):
                    sums[k] = 0
                for j in range(row.size // LANES):
                    for k in range(LANES):
                        sums[k] += fabs(row.values[done + k] * x[done + k])
                    done += LANES
                for k in range(LANES):
                    total += sums[k]
            for j in range(done, row.size):
                total += fabs(value_at(row, j) * x[column_at(row, j)])
            out[i] = total
    return sizes


def add_absolute_transposed(Matrix matrix, const double[::1] u, double[::1] out):
    """Add ``abs(matrix).T @ abs(u)`` to ``out``."""
    cdef const Design* X = &matrix.X
    require(u.shape[0] == X.n and out.shape[0] == matrix.width)
    cdef Py_ssize_t i, j
    cdef double size
    cdef Row row
    with nogil:
        for i in range(X.n):
            row, size = row_of(X, i), fabs(u[i])
            if X.intercept:
                out[X.d] += size
            if row.indices == NULL and row.centre == NULL and row.gap == 1:
                for j in range(row.size):
                    out[j] += size * fabs(row.values[j])
            else:
                for j in range(row.size):
                    out[column_at(row, j)] += size * fabs(value_at(row, j))


def capped_simplex(const double[::1] w, const Py_ssize_t[::1] starts, const double[::1] caps,
                   const double[::1] totals):
    """Project each group on the vectors between 0 and its cap that add up to its total."""
    require(caps.shape[0] == totals.shape[0] == starts.shape[0] - 1)
    check_starts(starts, w.shape[0])
    projection = np.empty(w.shape[0])
    cdef double[::1] out = projection
    cdef Py_ssize_t g
    with nogil:
        for g in range(caps.shape[0]):
            _project(&w[starts[g]], starts[g + 1] - starts[g], caps[g], totals[g], &out[starts[g]])
    return projection


cdef void _project(const double* w, Py_ssize_t n, double cap, double total,
                   double* out) noexcept nogil:
    """Find the level above which the capped entries add up, by Newton steps within a bracket."""
    cdef double low = INFINITY, high = -INFINITY, level, excess, v, step
    cdef Py_ssize_t i, free, trial
    for i in range(n):
        low, high = min(low, w[i]), max(high, w[i])
    low = high - total if total <= cap else low - cap
    level = low
    for trial in range(200):
        excess, free = -total, 0
        for i in range(n):
            v = w[i] - level
            out[i] = 0 if v <= 0 else cap if v >= cap else v
            excess += out[i]
            free += 0 < v <= cap
        if fabs(excess) <= 1e-15 * total:
            return
        low, high = (level, high) if excess > 0 else (low, level)
        step = level + excess / free if free else INFINITY
        if step == level:
            return
        level = step if low < step < high and trial % 8 != 7 else (low + high) / 2
        if not low < level < high:
            return
