# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""A design matrix, dense or CSR, on the caller's memory, and its products."""

import sys

import numpy as np

from libc.math cimport fma
from scipy.linalg.cython_blas cimport dgemm, dgemv

from .simd cimport count_beyond, scan_narrow, scan_wide, sparse_scores, sparse_update


def all_within(const double[::1] values, double limit):
    """Tell whether no number is NaN or larger in size than ``limit``."""
    cdef Py_ssize_t count
    with nogil:
        count = count_beyond(&values[0], values.shape[0], limit)
    return count == 0


cdef class Matrix:
    """Rows of float64: a contiguous array, or CSR's three arrays and the number of columns.

    This is the one place where indices are checked. With ``intercept``, every operation acts
    as if a column of ones followed. K outputs are a row-major (width, K) matrix, flattened.
    """

    def __init__(self, values, indices=None, starts=None, Py_ssize_t d=0, bint intercept=False):
        cdef const double[:, :] dense
        self.values, self.indices, self.canonical = values, indices, True
        self.X.intercept = intercept
        if indices is not None:
            self.starts = np.array(starts, dtype=np.intp)
            _init_sparse(self, d)
            return
        if not (values.flags.c_contiguous or values.flags.f_contiguous):
            raise ValueError("the array is not contiguous")
        dense = values
        self.X.n, self.X.d = values.shape
        self.X.values = &dense[0, 0]
        self.X.lead = self.X.d if values.flags.c_contiguous else 1
        self.X.gap = 1 if values.flags.c_contiguous else self.X.n

    def __reduce__(self):
        if self.centre is not None:
            return Matrix.centred, (self.centred(None), self.centre)
        if self.indices is None:
            values = self.values if self.values.flags.forc else self.values.copy()
            return Matrix, (values, None, None, 0, self.X.intercept)
        first, last = self.starts[0], self.starts[self.X.n]
        arrays = self.values[first:last], self.indices[first:last], self.starts - first
        return Matrix, (*arrays, self.X.d, self.X.intercept)

    @property
    def n(self):
        return self.X.n

    @property
    def d(self):
        return self.X.d

    @property
    def intercept(self):
        return self.X.intercept

    @property
    def width(self):
        """Columns, with the intercept's."""
        return self.X.d + self.X.intercept

    @property
    def entries(self):
        """Stored numbers."""
        if self.X.indices == NULL:
            return self.X.n * self.X.d
        return self.X.starts[self.X.n] - self.X.starts[0]

    def slice(self, Py_ssize_t start, Py_ssize_t stop):
        """Return a view of consecutive rows."""
        require(0 <= start <= stop <= self.X.n)
        cdef Matrix part = Matrix.__new__(Matrix)
        part.X, part.indices, part.canonical = self.X, self.indices, self.canonical
        part.X.n, part.centre = stop - start, self.centre
        if self.indices is None:
            part.values = self.values[start:stop]
            part.X.values += start * self.X.lead
        else:
            part.values, part.starts = self.values, self.starts[start:stop + 1]
            part.X.starts += start
        return part

    def centred(self, centre):
        """Return a view with ``centre``, shape (d,), taken from the stored numbers as they are read."""
        cdef Matrix view = self.slice(0, self.X.n)
        cdef const double[::1] numbers
        view.centre, view.X.centre = None, NULL
        if centre is not None:
            numbers = view.centre = np.array(centre, dtype=float)
            require(numbers.shape[0] == self.X.d)
            view.X.centre = &numbers[0]
        return view

    def column_ranges(self, const Py_ssize_t[::1] rows):
        """Return each column's least and largest number in these rows; infinite if one is missing."""
        check_indices(rows, self.X.n)
        lows, highs = np.full(self.X.d, np.inf), np.full(self.X.d, -np.inf)
        counts = np.zeros(self.X.d, dtype=np.intp)
        cdef double[::1] low = lows, high = highs
        cdef Py_ssize_t[::1] count = counts
        cdef Py_ssize_t m, j, column
        cdef Row row
        with nogil:
            for m in range(rows.shape[0]):
                row = row_of(&self.X, rows[m])
                for j in range(row.size):
                    column = column_at(row, j)
                    low[column] = min(low[column], value_at(row, j))
                    high[column] = max(high[column], value_at(row, j))
                    count[column] += 1
        missing = counts < rows.shape[0]
        lows[missing], highs[missing] = -np.inf, np.inf
        return lows, highs

    def residuals(self, const double[::1] x, const double[::1] target):
        """Return ``target - X @ x`` as if in twice the precision (Ogita, Rump and Oishi, 2005)."""
        require(x.shape[0] == self.width and target.shape[0] == self.X.n)
        result = np.empty(self.X.n)
        cdef double[::1] out = result
        cdef Py_ssize_t i, j
        cdef double total, lost, a, b, term, after, part
        cdef Row row
        with nogil:
            for i in range(self.X.n):
                row, total, lost = row_of(&self.X, i), target[i], 0
                for j in range(row.size + self.X.intercept):
                    a = -value_at(row, j) if j < row.size else -1.0
                    b = x[column_at(row, j) if j < row.size else self.X.d]
                    if b != 0:
                        term = fma(a, b, 0.0)  # A compiler may not fuse this with the sums.
                        after = total + term
                        part = after - total
                        lost += fma(a, b, -term) + ((total - (after - part)) + (term - part))
                        total = after
                out[i] = total + lost
        return result

    def product(self, const double[::1] x, Py_ssize_t K, const Py_ssize_t[::1] rows=None):
        """Return the scores of all rows or of the given ones, shape (rows, K)."""
        cdef const Design* X = &self.X
        cdef bint every = rows is None
        cdef Py_ssize_t n = X.n if every else rows.shape[0], i, k, r
        require(K > 0 and x.shape[0] == self.width * K)
        if not every:
            check_indices(rows, X.n)
            if X.indices == NULL and 4 * n > X.n and (K > 1 or X.gap > 1):
                return self.product(x, K)[rows]
        result = np.empty((n, K))
        cdef double[:, ::1] Z = result
        cdef Row row
        cdef bint blas = every and _suits_blas(X, K)
        with nogil:
            if blas:
                _dense_product(X, False, &x[0], K, &Z[0, 0])
            for r in range(n if X.intercept or not blas else 0):
                i = r if every else rows[r]
                if not blas and (K == 1 or X.indices == NULL or X.centre != NULL):
                    for k in range(K):
                        Z[r, k] = row_dot(X, i, &x[k], K)
                    continue
                if not blas:
                    row = row_of(X, i)
                    sparse_scores(row.values, row.indices, row.gap, row.size, &x[0], K, &Z[r, 0])
                for k in range(K if X.intercept else 0):
                    Z[r, k] += x[X.d * K + k]
        return result

    def add_transposed(self, const double[:, ::1] A, double[::1] out,
                       const double[:, ::1] less=None):
        """Add ``X.T @ (A - less)`` to ``out``, visiting only rows where the two differ."""
        cdef const Design* X = &self.X
        cdef Py_ssize_t K = A.shape[1], i, k, count = 0
        require(A.shape[0] == X.n and out.shape[0] == self.width * K)
        require(less is None or (less.shape[0] == X.n and less.shape[1] == K))
        cdef const double* a = &A[0, 0]
        cdef const double* b = NULL
        if less is not None:
            b = &less[0, 0]
        cdef double c
        cdef Row row
        cdef bint plain_sparse = X.indices != NULL and X.centre == NULL and b == NULL
        if _suits_blas(X, K):
            for i in range(X.n * K):
                count += a[i] != (b[i] if b else 0.0)
            if _pays_blas(X, K, count):
                if b:
                    A = np.subtract(A, less)
                with nogil:
                    _dense_product(X, True, &A[0, 0], K, &out[0])
                    for i in range(X.n if X.intercept else 0):
                        for k in range(K):
                            out[X.d * K + k] += A[i, k]
                return
        with nogil:
            if K == 1:
                for i in range(X.n):
                    c = a[i] - b[i] if b else a[i]
                    if c != 0:
                        row_add(X, i, c, &out[0], 1)
            else:
                for i in range(X.n):
                    count = 0
                    for k in range(K if plain_sparse else 0):
                        count += a[i * K + k] != 0
                    if 4 * count > K:  # One pass over the row then serves all outputs.
                        row = row_of(X, i)
                        sparse_update(row.values, row.indices, row.gap, row.size, a + i * K, K,
                                      &out[0])
                        for k in range(K if X.intercept else 0):
                            out[X.d * K + k] += a[i * K + k]
                        continue
                    for k in range(K):
                        c = a[i * K + k] - b[i * K + k] if b else a[i * K + k]
                        if c != 0:
                            row_add(X, i, c, &out[k], K)

    def scatter(self, const Py_ssize_t[::1] cells, const double[::1] amounts, Py_ssize_t K,
                double[::1] out):
        """Add ``X.T @ A`` to ``out``, for the (n, K) matrix with amounts in these flat cells."""
        cdef const Design* X = &self.X
        cdef Py_ssize_t m
        require(K > 0 and cells.shape[0] == amounts.shape[0] and out.shape[0] == self.width * K)
        check_indices(cells, X.n * K)
        if _suits_blas(X, K) and _pays_blas(X, K, cells.shape[0]):
            self.add_transposed(np.bincount(cells, amounts, X.n * K).reshape(X.n, K), out)
            return
        with nogil:
            for m in range(cells.shape[0]):
                row_add(X, cells[m] // K, amounts[m], &out[cells[m] % K], K)

    def row_squares(self, const double[::1] scales=None):
        """Return ``(X * X) @ scales``, shape (n,); by default the stored numbers' plain sums."""
        cdef const Design* X = &self.X
        cdef bint plain = scales is None
        require(plain or scales.shape[0] == self.width)
        result = np.empty(X.n)
        cdef double[::1] out = result
        cdef Py_ssize_t i, j
        cdef double total
        cdef Row row
        with nogil:
            for i in range(X.n):
                row = row_of(X, i)
                total = scales[X.d] if X.intercept and not plain else 0.0
                if plain and row.centre == NULL and (row.indices != NULL or row.gap == 1):
                    total += dot_double(row.values, row.values, row.size)
                else:
                    for j in range(row.size):
                        total += (value_at(row, j) * value_at(row, j)
                                  * (1.0 if plain else scales[column_at(row, j)]))
                out[i] = total
        return result

    def add_column_squares(self, const double[:, ::1] A, double[::1] out):
        """Add ``(X * X).T @ A`` to ``out``."""
        cdef const Design* X = &self.X
        cdef Py_ssize_t K = A.shape[1], i, j, k
        require(A.shape[0] == X.n and out.shape[0] == self.width * K)
        cdef Row row
        cdef double c
        with nogil:
            for i in range(X.n):
                row = row_of(X, i)
                for k in range(K):
                    c = A[i, k]
                    if c == 0:
                        continue
                    for j in range(row.size):
                        out[column_at(row, j) * K + k] += c * value_at(row, j) * value_at(row, j)
                    if X.intercept:
                        out[X.d * K + k] += c


cdef int _init_sparse(Matrix self, Py_ssize_t d) except -1:
    cdef const double[::1] values = self.values
    cdef const Py_ssize_t[::1] starts = self.starts
    cdef const int[::1] halves = self.indices.view(np.intc)
    cdef Py_ssize_t n = starts.shape[0] - 1, gap = self.indices.itemsize // 4, i, outside, falls
    cdef const int* indices = &halves[0]
    if self.indices.dtype.kind != "i" or not 0 <= d < 2**31:
        raise ValueError("its indices must be integers, for fewer than 2**31 columns")
    if n < 0 or starts[0] != 0 or starts[n] > min(values.shape[0], len(self.indices)):
        raise ValueError("its indptr does not match its data")
    for i in range(n):
        if starts[i] > starts[i + 1]:
            raise ValueError("its indptr decreases")
    with nogil:
        if gap == 1:
            outside = scan_narrow(indices, starts[n], <int>d, &falls)
        else:
            outside = scan_wide(<const long long*>indices, starts[n], d, &falls)
    if outside:
        raise ValueError(f"{outside} of its indices are out of range")
    if gap == 2 and sys.byteorder == "big":
        indices += 1
    for i in range(1, n):  # An index may fall where a row begins.
        if 0 < starts[i] < starts[i + 1]:
            falls -= indices[starts[i] * gap] <= indices[(starts[i] - 1) * gap]
    self.canonical = falls == 0
    self.X.n, self.X.d, self.X.gap = n, d, gap
    self.X.values, self.X.indices, self.X.starts = &values[0], indices, &starts[0]
    return 0


cdef inline bint _suits_blas(const Design* X, Py_ssize_t K) noexcept nogil:
    # One output on contiguous rows waits for memory either way, and BLAS would wake its threads.
    return (X.indices == NULL and X.centre == NULL and (K > 1 or X.gap > 1) and X.n > 0
            and max(X.n, X.d, X.gap) < 2147483647)


cdef inline bint _pays_blas(const Design* X, Py_ssize_t K, Py_ssize_t cells) noexcept nogil:
    """Whether one dense product is cheaper than a strided pass for each of so many cells."""
    return 16 * cells > X.n * (K + (4 if X.gap == 1 else 0))


cdef void _dense_product(const Design* X, bint transposed, const double* B, Py_ssize_t columns,
                         double* out) noexcept nogil:
    """Set out to ``X @ B``, or add ``X.T @ B`` to it. BLAS sees each matrix transposed."""
    cdef bint by_rows = X.gap == 1
    cdef int K = <int>columns, n = <int>X.n, d = <int>X.d, unit = 1
    cdef int lead = <int>(X.lead if by_rows else X.gap)
    cdef double one = 1, keep = 1 if transposed else 0
    cdef char plain = b"N"
    cdef char flip = b"T" if by_rows == transposed else b"N"
    if K == 1:  # Only for a matrix in column order.
        flip = b"T" if transposed else b"N"
        dgemv(&flip, &n, &d, &one, <double*>X.values, &lead, <double*>B, &unit, &keep, out, &unit)
    else:
        dgemm(&plain, &flip, &K, &d if transposed else &n, &n if transposed else &d, &one,
              <double*>B, &K, <double*>X.values, &lead, &keep, out, &K)
