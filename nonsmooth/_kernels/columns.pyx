# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Some columns of a `Matrix`: a copy of them, and their products with vectors and each other."""

import numpy as np

from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk

from .matrix cimport Design, Matrix, Row, check_indices, require, row_of, value_at

cdef enum:
    CHUNK = 256  # Rows made dense at a time, for BLAS.
    TILE = 24_000  # Numbers that stay in the second cache.


def add_both_dense(Matrix matrix, const double[:, ::1] a, const double[:, ::1] b,
                   double[:, ::1] out):
    """Add ``X.T @ a`` and ``X.T @ b`` to the two rows of ``out``, reading memory once."""
    cdef const Design* X = &matrix.X
    require(a.shape[0] == b.shape[0] == X.n and a.shape[1] == b.shape[1] == 1)
    require(out.shape[0] == 2 and out.shape[1] == matrix.width)
    require(X.indices == NULL and X.centre == NULL and max(X.lead, X.gap) < 2**31)
    cdef bint by_rows = X.gap == 1
    # BLAS sees runs of contiguous numbers as its columns.
    cdef Py_ssize_t length = X.d if by_rows else X.n, runs = X.n if by_rows else X.d, run = 0, at, k
    cdef Py_ssize_t piece = min(length, TILE // max(min(runs, 32), 1))
    cdef Py_ssize_t count = TILE // max(piece, 1)
    cdef int m, n, unit = 1, lead = <int>(X.lead if by_rows else X.gap)
    cdef double one = 1
    cdef char flip = b"N" if by_rows else b"T"
    cdef const double* v
    with nogil:
        while run < runs:
            n, at = <int>min(count, runs - run), 0
            while at < length:
                m = <int>min(piece, length - at)
                for k in range(2):
                    v = (&b[0, 0] if k else &a[0, 0]) + (run if by_rows else at)
                    dgemv(&flip, &m, &n, &one, <double*>X.values + run * lead + at, &lead,
                          <double*>v, &unit, &one, &out[k, at if by_rows else run], &unit)
                at += m
            run += n
        for k in range(X.n if X.intercept else 0):
            out[0, X.d] += a[k, 0]
            out[1, X.d] += b[k, 0]


def add_both_sparse(Matrix matrix, const double[:, ::1] a, const double[:, ::1] b,
                        double[::1] out):
    """Add ``X.T @ a`` and ``X.T @ b`` to the even and odd places of ``out``, in one pass."""
    cdef const Design* X = &matrix.X
    cdef Py_ssize_t i, j, gap = X.gap
    require(a.shape[0] == b.shape[0] == X.n and a.shape[1] == b.shape[1] == 1)
    require(out.shape[0] == 2 * matrix.width and X.indices != NULL and X.centre == NULL)
    cdef double first, second, value
    cdef double* pair
    cdef Row row
    with nogil:
        for i in range(X.n):
            row, first, second = row_of(X, i), a[i, 0], b[i, 0]
            for j in range(row.size):
                pair, value = &out[2 * <Py_ssize_t>row.indices[j * gap]], row.values[j]
                pair[0], pair[1] = pair[0] + first * value, pair[1] + second * value
            if X.intercept:
                out[2 * X.d] += first
                out[2 * X.d + 1] += second


def take_columns(Matrix matrix, const Py_ssize_t[::1] columns):
    """Return a matrix of these stored columns, which must rise, and of the intercept's."""
    cdef const Design* X = &matrix.X
    cdef Py_ssize_t m = columns.shape[0], i, j, count = 0, gap = X.gap
    check_indices(columns, X.d)
    cdef double[:, ::1] dense
    cdef Row row
    if X.indices == NULL:
        taken = np.empty((X.n, m))
        dense = taken
        with nogil:
            for i in range(X.n):
                row = row_of(X, i)
                for j in range(m):
                    dense[i, j] = value_at(row, columns[j])
        return Matrix(taken, intercept=X.intercept)
    # Pages that are never written to cost nothing.
    values, indices = np.empty(matrix.entries + 1), np.empty(matrix.entries + 1, dtype=np.intc)
    starts = np.zeros(X.n + 1, dtype=np.intp)
    cdef int[::1] places = np.full(X.d, -1, dtype=np.intc), index = indices
    cdef double[::1] value = values
    cdef Py_ssize_t[::1] start = starts
    cdef int place
    with nogil:
        for j in range(m):
            places[columns[j]] = <int>j
        for i in range(X.n):
            row = row_of(X, i)
            for j in range(row.size):  # With a branch, half the time would go to wrong guesses.
                place = places[row.indices[j * gap]]
                index[count], value[count] = place, row.values[j]
                count += place >= 0
            start[i + 1] = count
        for j in range(count if X.centre != NULL else 0):
            value[j] -= X.centre[columns[index[j]]]
    return Matrix(values[:count], indices[:count], starts, m, X.intercept)


def column_counts(Matrix matrix, Py_ssize_t stride):
    """Return how many of every so many rows store each column, the intercept's too."""
    cdef const Design* X = &matrix.X
    require(stride > 0 and X.indices != NULL)
    counts = np.zeros(matrix.width)
    cdef double[::1] count = counts
    cdef Py_ssize_t i = 0, j
    cdef Row row
    with nogil:
        while i < X.n:
            row = row_of(X, i)
            for j in range(row.size):
                count[row.indices[j * row.gap]] += 1
            if X.intercept:
                count[X.d] += 1
            i += stride
    return counts


def add_gram_rows(Matrix matrix, const double[::1] weights, const Py_ssize_t[::1] columns,
                  double[:, ::1] out, bint blas):
    """Add the last rows of the weighted Gram matrix of distinct ``columns``, up to its diagonal."""
    cdef const Design* X = &matrix.X
    cdef Py_ssize_t m = columns.shape[0], first = m - out.shape[0], j
    check_indices(columns, X.d + X.intercept)
    require(weights.shape[0] == X.n and out.shape[1] == m and 0 <= first < m < 2**31 - 1)
    require(matrix.canonical)
    cdef Py_ssize_t width = X.d + X.intercept
    cdef int[::1] places = np.empty(width + m + 2, dtype=np.intc)
    cdef int* slots = &places[width]
    places[:] = <int>m
    for j in range(m):
        require(places[columns[j]] == m)
        places[columns[j]] = <int>j
    cdef double[::1] chunk = np.empty((min(X.n, CHUNK) + 1) * (m + 2))
    with nogil:
        if blas or X.indices == NULL:
            _by_blas(X, &weights[0], &columns[0], &places[0], first, m, &chunk[0], &out[0, 0])
        else:
            _by_pairs(X, &weights[0], &places[0], first, m, slots, &chunk[0], &out[0, 0])


cdef void _by_blas(const Design* X, const double* weights, const Py_ssize_t* columns,
                   const int* places, Py_ssize_t first, Py_ssize_t m, double* chunk,
                   double* out) noexcept nogil:
    cdef int count = 0, lead = <int>m + 1, old = <int>first, new = <int>(m - first), width = <int>m
    cdef Py_ssize_t i, j
    cdef double root, one = 1
    cdef double* dense
    cdef Row row
    for i in range(X.n):
        if weights[i] > 0:
            row, root, dense = row_of(X, i), sqrt(weights[i]), chunk + count * <Py_ssize_t>lead
            count += 1
            if X.indices == NULL:
                for j in range(m):
                    dense[j] = root * value_at(row, columns[j]) if columns[j] < X.d else root
            else:
                for j in range(m):
                    dense[j] = 0
                for j in range(row.size):  # Other columns land in a spare place.
                    dense[places[row.indices[j * row.gap]]] = root * value_at(row, j)
                if X.intercept:
                    dense[places[X.d]] = root
        if count == CHUNK or (count > 0 and i == X.n - 1):
            if old:
                dgemm("N", "T", &old, &new, &count, &one, chunk, &lead, chunk + first, &lead, &one,
                      out, &width)
            dsyrk("U", "N", &new, &count, &one, chunk + first, &lead, &one, out + first, &width)
            count = 0


cdef inline bint _has_new(Row row, const int* places, Py_ssize_t first,
                          Py_ssize_t m) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(row.size):
        if <size_t>(places[row.indices[j * row.gap]] - first) < <size_t>(m - first):
            return True
    return False


cdef void _by_pairs(const Design* X, const double* weights, const int* places, Py_ssize_t first,
                    Py_ssize_t m, int* slots, double* values, double* out) noexcept nogil:
    """A pair of new columns lands on either side of the diagonal, and is folded in at the end."""
    cdef Py_ssize_t i, a, b, count, old
    cdef double upper, lower
    cdef double* top
    cdef double* bottom
    cdef int slot
    cdef Row row
    cdef bint sifted = first > 0 and not (X.intercept and first <= places[X.d] < m)
    for i in range(X.n):
        if not weights[i] > 0:
            continue
        row, count, old = row_of(X, i), 0, 0
        if sifted and not _has_new(row, places, first, m):
            continue
        if X.intercept:
            slots[0], values[0] = places[X.d], 1
            count = slots[0] < m
        for a in range(row.size):
            slot = places[row.indices[a * row.gap]]
            slots[count], values[count] = slot, value_at(row, a)
            count += slot < m
        if first:  # The new columns go last.
            old = count
            for a in range(count - 1, -1, -1):
                if slots[a] >= first:
                    old -= 1
                    slots[a], slots[old] = slots[old], slots[a]
                    values[a], values[old] = values[old], values[a]
        a = old
        while a + 1 < count:  # Two rows at a time share the loads.
            top, bottom = out + (slots[a] - first) * m, out + (slots[a + 1] - first) * m
            upper, lower = weights[i] * values[a], weights[i] * values[a + 1]
            for b in range(a + 1):
                slot = slots[b]
                top[slot] += upper * values[b]
                bottom[slot] += lower * values[b]
            bottom[slots[a + 1]] += lower * values[a + 1]
            a += 2
        if a < count:
            top, upper = out + (slots[a] - first) * m, weights[i] * values[a]
            for b in range(a + 1):
                top[slots[b]] += upper * values[b]
    for i in range((m - first) // 32 + 1):
        for a in range(m - first):
            for b in range(32 * i, min(32 * i + 32, a)):
                out[a * m + first + b] += out[b * m + first + a]
                out[b * m + first + a] = 0
