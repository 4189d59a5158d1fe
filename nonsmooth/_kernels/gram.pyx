# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Second-order sums over the rows of a `Matrix`, and its columns as rows."""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk

from .matrix cimport (Design, Matrix, Row, check_indices, column_at, prefetch_row, require,
                      row_add, row_dot, row_of, value_at)
from .simd cimport axpy_double

cdef enum:
    CHUNK = 256  # Rows made dense at a time, for BLAS.
    SMALL = 2048  # Numbers that stay in the first cache.


cdef inline void _add_outer(const Design* X, Py_ssize_t i, double c, double* H) noexcept nogil:
    """Add c times the row's outer product to the lower triangle of H. Indices are sorted."""
    cdef Row row = row_of(X, i)
    cdef Py_ssize_t width = X.d + X.intercept, gap = row.gap, a = 0, b, column
    cdef double first, second
    cdef double* top
    cdef double* bottom
    if row.indices != NULL and row.centre == NULL:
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
        if row.indices == NULL and row.centre == NULL and gap == 1 and a > 16:
            axpy_double(first, row.values, top, a + 1)
        else:
            for b in range(a + 1):
                top[column_at(row, b)] += first * value_at(row, b)
        a += 1
    if X.intercept:
        row_add(X, i, c, H + X.d * width, 1)


def differing(const double[::1] new, const double[::1] old, double share):
    """Return where ``new`` differs from ``old`` by more than this share of it."""
    require(new.shape[0] == old.shape[0])
    places = np.empty(new.shape[0] + 1, dtype=np.intp)
    cdef Py_ssize_t[::1] out = places
    cdef Py_ssize_t i, count = 0
    with nogil:
        for i in range(new.shape[0]):
            out[count] = i
            count += fabs(new[i] - old[i]) > share * old[i]
    return places[:count]


def add_gram(Matrix matrix, const Py_ssize_t[::1] rows, const double[::1] weights,
             double[::1] out, bint blas):
    """Add the rows' weighted outer products to the lower triangle of the flat square ``out``."""
    cdef const Design* X = &matrix.X
    cdef int width = matrix.width, count
    cdef Py_ssize_t n = rows.shape[0]
    check_indices(rows, X.n)
    require(weights.shape[0] == n and out.shape[0] == <Py_ssize_t>width * width)
    cdef double[:, ::1] chunk = np.empty((CHUNK if blas else 1, width))
    cdef Py_ssize_t i, side
    cdef double sign, one = 1
    with nogil:
        for i in range(0 if blas else n):
            if i + 2 < n:
                prefetch_row(X, rows[i + 2])
            _add_outer(X, rows[i], weights[i], &out[0])
        for side in range(2 if blas else 0):
            sign, count = 1 - 2 * side, 0
            for i in range(n):
                if sign * weights[i] > 0:
                    memset(&chunk[count, 0], 0, width * sizeof(double))
                    row_add(X, rows[i], sqrt(fabs(weights[i])), &chunk[count, 0], 1)
                    count += 1
                if count == CHUNK or (count > 0 and i == n - 1):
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
    # A small outer product is formed once for its row, then added whole to each block.
    cdef bint small = size <= 8 * (matrix.entries // max(X.n, 1)) ** 2 and size <= SMALL
    cdef double[::1] outer = np.empty(size if small else 1)
    cdef Py_ssize_t i, formed = -1
    cdef double* block
    with nogil:
        for a in range(n):
            i, b = cells[a] // K, a + 1
            l = cells[a] - i * K
            if small and i != formed:
                memset(&outer[0], 0, size * sizeof(double))
                _add_outer(X, i, 1.0, &outer[0])
                formed = i
            while b < n and factor[b] == factor[a]:
                k = cells[b] - i * K
                if l < k < K:
                    block = &out[(k * (k - 1) // 2 + l) * size]
                    if small:
                        axpy_double(amounts[a] * amounts[b], &outer[0], block, size)
                    else:
                        _add_outer(X, i, amounts[a] * amounts[b], block)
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


def transpose(parts, parallel_map):
    """Return the columns of stacked sparse matrices, the intercept's too, as the rows of one."""
    cdef Py_ssize_t width = parts[0].width
    require(all([part.indices is not None and part.width == width for part in parts]))
    firsts = np.cumsum([0, *[part.n for part in parts]])
    require(firsts[len(parts)] < 2**31)
    counts = np.array(parallel_map(_count_columns, parts))
    starts = np.append(0, counts.sum(axis=0).cumsum())
    cursors = starts[:width] + counts.cumsum(axis=0) - counts
    values, indices = np.empty(starts[width]), np.empty(starts[width], dtype=np.intc)
    parallel_map(lambda m: _fill_columns(parts[m], firsts[m], cursors[m], values, indices),
                 range(len(parts)))
    return Matrix(values, indices, starts, firsts[len(parts)])


cdef _count_columns(Matrix matrix):
    cdef const Design* X = &matrix.X
    counts = np.zeros(matrix.width, dtype=np.intp)
    cdef Py_ssize_t[::1] out = counts
    cdef Py_ssize_t m
    with nogil:
        for m in range(X.starts[0], X.starts[X.n]):
            out[X.indices[m * X.gap]] += 1
    counts[X.d:] = X.n
    return counts


cdef _fill_columns(Matrix matrix, int first, Py_ssize_t[::1] cursor, double[::1] values,
                   int[::1] indices):
    cdef const Design* X = &matrix.X
    cdef Py_ssize_t i, j, column
    cdef Row row
    with nogil:
        for i in range(X.n):
            row = row_of(X, i)
            for j in range(row.size + X.intercept):
                column = row.indices[j * row.gap] if j < row.size else X.d
                values[cursor[column]] = value_at(row, j) if j < row.size else 1.0
                indices[cursor[column]] = first + <int>i
                cursor[column] += 1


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
