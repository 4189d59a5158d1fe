# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Second-order sums over the rows of a `Matrix`, and its columns as rows."""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk

from .matrix cimport (Design, Matrix, Row, check_indices, column_at, require, row_add, row_dot,
                      row_of, value_at)
from .simd cimport axpy_double

cdef enum:
    CHUNK = 256  # Rows made dense at a time, for BLAS.


cdef inline void _add_outer(const Design* X, Py_ssize_t i, double c, double* H) noexcept nogil:
    """Add c times the row's outer product to the lower triangle of H. Indices are sorted."""
    cdef Row row = row_of(X, i)
    cdef Py_ssize_t width = X.d + X.intercept, gap = row.gap, a = 0, b, column
    cdef double first, second
    cdef double* top
    cdef double* bottom
    if row.indices != NULL:
        while a + 1 < row.size:  # Two rows of H at a time share the loads of the indices.
            top, bottom = H + row.indices[a * gap] * width, H + row.indices[(a + 1) * gap] * width
            first, second = c * row.values[a], c * row.values[a + 1]
            for b in range(a + 1):
                column = row.indices[b * gap]
                top[column] += first * row.values[b]
                bottom[column] += second * row.values[b]
            bottom[row.indices[(a + 1) * gap]] += second * row.values[a + 1]
            a += 2
    while a < row.size:
        top, first = H + column_at(row, a) * width, c * value_at(row, a)
        if row.indices == NULL and gap == 1 and a > 16:
            axpy_double(first, row.values, top, a + 1)
        else:
            for b in range(a + 1):
                top[column_at(row, b)] += first * value_at(row, b)
        a += 1
    if X.intercept:
        row_add(X, i, c, H + X.d * width, 1)


def add_gram(Matrix matrix, const double[::1] weights, double[::1] out, bint blas):
    """Add ``X.T @ diag(weights) @ X`` to the lower triangle of the flat square ``out``."""
    cdef const Design* X = &matrix.X
    cdef int width = matrix.width, count
    require(weights.shape[0] == X.n and out.shape[0] == <Py_ssize_t>width * width)
    cdef double[:, ::1] chunk = np.empty((CHUNK if blas else 1, width))
    cdef Py_ssize_t i, side
    cdef double sign, one = 1
    with nogil:
        for i in range(0 if blas else X.n):
            if weights[i] != 0:
                _add_outer(X, i, weights[i], &out[0])
        for side in range(2 if blas else 0):
            sign, count = 1 - 2 * side, 0
            for i in range(X.n):
                if sign * weights[i] > 0:
                    memset(&chunk[count, 0], 0, width * sizeof(double))
                    row_add(X, i, sqrt(fabs(weights[i])), &chunk[count, 0], 1)
                    count += 1
                if count == CHUNK or (count > 0 and i == X.n - 1):
                    dsyrk("U", "N", &width, &count, &sign, &chunk[0, 0], &width, &one, &out[0],
                          &width)
                    count = 0


def add_pair_grams(Matrix matrix, const Py_ssize_t[::1] factor, const Py_ssize_t[::1] cells,
                   const double[::1] amounts, Py_ssize_t K, double[::1] out):
    """Add the Hessian's blocks for the classes k > l, in that order, given `pair_factors`."""
    cdef const Design* X = &matrix.X
    cdef Py_ssize_t n = cells.shape[0], size = matrix.width ** 2, a, b, k, l
    require(K > 1 and factor.shape[0] == amounts.shape[0] == n)
    require(out.shape[0] == K * (K - 1) // 2 * size)
    check_indices(cells, X.n * K)
    with nogil:
        for a in range(n):
            l, b = cells[a] % K, a + 1
            while b < n and factor[b] == factor[a]:
                k = cells[b] % K
                if k > l:
                    _add_outer(X, cells[a] // K, amounts[a] * amounts[b],
                               &out[(k * (k - 1) // 2 + l) * size])
                b += 1


def gather(Matrix matrix, const Py_ssize_t[::1] cells, const double[::1] x, Py_ssize_t K):
    """Return the scores in the given flat cells."""
    require(K > 0 and x.shape[0] == matrix.width * K)
    check_indices(cells, matrix.X.n * K)
    scores = np.empty(cells.shape[0])
    cdef double[::1] out = scores
    cdef Py_ssize_t m
    with nogil:
        for m in range(cells.shape[0]):
            out[m] = row_dot(&matrix.X, cells[m] // K, &x[cells[m] % K], K)
    return scores


def dense_rows(Matrix matrix, const Py_ssize_t[::1] rows, bint intercept=True):
    """Return the given rows as an array, with or without the intercept's column."""
    cdef Design X = matrix.X
    X.intercept = X.intercept and intercept
    check_indices(rows, X.n)
    dense = np.zeros((rows.shape[0], X.d + X.intercept))
    cdef double[:, ::1] out = dense
    cdef Py_ssize_t m
    with nogil:
        for m in range(rows.shape[0]):
            row_add(&X, rows[m], 1.0, &out[m, 0], 1)
    return dense


def sparse_row_gram(Matrix matrix, const Py_ssize_t[::1] rows, const double[::1] scales):
    """Return the lower triangle of ``X[rows] @ diag(scales) @ X[rows].T``."""
    cdef const Design* X = &matrix.X
    require(scales.shape[0] == matrix.width)
    check_indices(rows, X.n)
    gram = np.zeros((rows.shape[0], rows.shape[0]))
    cdef double[:, ::1] out = gram
    cdef double[::1] spread = np.zeros(matrix.width)
    cdef Py_ssize_t a, b, j
    cdef Row row
    if X.intercept:
        spread[X.d] = scales[X.d]
    with nogil:
        for a in range(rows.shape[0]):
            row = row_of(X, rows[a])
            for j in range(row.size):
                spread[column_at(row, j)] = value_at(row, j) * scales[column_at(row, j)]
            for b in range(a + 1):
                out[a, b] = row_dot(X, rows[b], &spread[0], 1)
            for j in range(row.size):
                spread[column_at(row, j)] = 0
    return gram


def column_counts(Matrix matrix):
    """Return how many numbers each column of a sparse matrix stores, shape (width,)."""
    cdef const Design* X = &matrix.X
    require(X.indices != NULL)
    counts = np.zeros(matrix.width, dtype=np.intp)
    cdef Py_ssize_t[::1] out = counts
    cdef Py_ssize_t m
    with nogil:
        for m in range(X.starts[0], X.starts[X.n]):
            out[X.indices[m * X.gap]] += 1
    counts[X.d:] = X.n
    return counts


def sparse_columns(Matrix matrix, const Py_ssize_t[::1] columns, const Py_ssize_t[::1] counts):
    """Return the given columns of a sparse matrix as the rows of a new one."""
    cdef const Design* X = &matrix.X
    require(X.indices != NULL and X.n < 2**31 and counts.shape[0] == matrix.width)
    check_indices(columns, matrix.width)
    check_indices(counts, X.n + 1)
    starts = np.append(0, np.cumsum(np.asarray(counts)[columns]))
    cdef Py_ssize_t size = starts[columns.shape[0]], i, j, at
    values, indices = np.empty(size + 1), np.zeros(size + 1, dtype=np.intc)
    cdef double[::1] value = values
    cdef int[::1] index = indices
    # Other columns all write to the spare slot at the end, which saves an erratic branch.
    cursors = np.full(matrix.width, size, dtype=np.intp)
    cursors[columns] = starts[:columns.shape[0]]
    cdef Py_ssize_t[::1] cursor = cursors
    cdef Row row
    with nogil:
        for i in range(X.n):
            row = row_of(X, i)
            for j in range(row.size):
                at = cursor[row.indices[j * row.gap]]
                value[at], index[at] = row.values[j], <int>i
                cursor[row.indices[j * row.gap]] = at + (at < size)
            if X.intercept:
                at = cursor[X.d]
                value[at], index[at] = 1.0, <int>i
                cursor[X.d] = at + (at < size)
    return Matrix(values, indices, starts, X.n)


def add_scaled_block(const double[:, :] block, const Py_ssize_t[::1] places,
                     const double[::1] scales, double[:, ::1] out):
    """Add the lower triangle of ``outer(scales, scales) * block`` to ``out`` at these places."""
    cdef Py_ssize_t n = places.shape[0], a, b
    require(block.shape[0] == block.shape[1] == scales.shape[0] == n)
    check_indices(places, min(out.shape[0], out.shape[1]))
    with nogil:
        for a in range(n):
            for b in range(a + 1):
                out[places[a], places[b]] += scales[a] * scales[b] * block[a, b]
