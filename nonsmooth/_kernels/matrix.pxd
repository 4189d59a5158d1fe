# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
from .simd cimport PREFETCH, axpy_double, dot_double, sparse_dot


cdef struct Design:
    Py_ssize_t n, d
    bint intercept           # A column of ones follows the d stored ones.
    const double* values
    const int* indices       # NULL for a dense matrix.
    const Py_ssize_t* starts
    Py_ssize_t gap           # Between a sparse row's indices, or a dense row's values.
    Py_ssize_t lead          # Between a dense matrix's rows.
    const double* centre     # Subtracted from each column's stored values, unless it is NULL.


cdef struct Row:
    Py_ssize_t size, gap
    const double* values
    const int* indices
    const double* centre


cdef class Matrix:
    cdef Design X
    cdef readonly object values, indices, starts, centre
    cdef readonly bint canonical


cdef inline Row row_of(const Design* X, Py_ssize_t i) noexcept nogil:
    cdef Row row
    row.gap, row.centre = X.gap, X.centre
    if X.indices == NULL:
        row.size, row.values, row.indices = X.d, X.values + i * X.lead, NULL
    else:
        row.size = X.starts[i + 1] - X.starts[i]
        row.values = X.values + X.starts[i]
        row.indices = X.indices + X.starts[i] * X.gap
    return row


cdef inline Py_ssize_t column_at(Row row, Py_ssize_t j) noexcept nogil:
    return j if row.indices == NULL else row.indices[j * row.gap]


cdef inline double value_at(Row row, Py_ssize_t j) noexcept nogil:
    cdef double value = row.values[j * row.gap if row.indices == NULL else j]
    return value if row.centre == NULL else value - row.centre[column_at(row, j)]


cdef inline void prefetch_row(const Design* X, Py_ssize_t i) noexcept nogil:
    """Start loading a row: in a shuffled pass, waiting for memory is most of the cost."""
    cdef Row row = row_of(X, i)
    cdef Py_ssize_t j = 0
    while j < min(row.size, 96):
        PREFETCH(row.values + j)
        if row.indices != NULL:
            PREFETCH(row.indices + j * row.gap)
        j += 8


cdef inline double row_dot(const Design* X, Py_ssize_t i, const double* w,
                           Py_ssize_t stride) noexcept nogil:
    """Return row i times the vector whose entries are ``stride`` apart."""
    cdef Row row = row_of(X, i)
    cdef Py_ssize_t j
    cdef double total = w[X.d * stride] if X.intercept else 0.0
    if row.centre != NULL:
        for j in range(row.size):
            total += value_at(row, j) * w[column_at(row, j) * stride]
    elif row.indices != NULL:
        if stride == 1:
            return total + sparse_dot(row.values, row.indices, row.gap, row.size, w)
        for j in range(row.size):
            total += row.values[j] * w[row.indices[j * row.gap] * stride]
    elif stride == 1 and row.gap == 1:
        total += dot_double(row.values, w, row.size)
    else:
        for j in range(row.size):
            total += row.values[j * row.gap] * w[j * stride]
    return total


cdef inline void row_add(const Design* X, Py_ssize_t i, double c, double* w,
                         Py_ssize_t stride) noexcept nogil:
    """Add c times row i to the vector whose entries are ``stride`` apart."""
    cdef Row row = row_of(X, i)
    cdef Py_ssize_t j
    if X.intercept:
        w[X.d * stride] += c
    if row.centre != NULL:
        for j in range(row.size):
            w[column_at(row, j) * stride] += c * value_at(row, j)
    elif row.indices != NULL:
        for j in range(row.size):
            w[row.indices[j * row.gap] * stride] += c * row.values[j]
    elif stride == 1 and row.gap == 1:
        axpy_double(c, row.values, w, row.size)
    else:
        for j in range(row.size):
            w[j * stride] += c * row.values[j * row.gap]


cdef inline int check_indices(const Py_ssize_t[::1] indices, Py_ssize_t limit) except -1:
    cdef Py_ssize_t i
    for i in range(indices.shape[0]):
        if not 0 <= indices[i] < limit:
            raise IndexError("an index is out of range")
    return 0


cdef inline int require(bint matching) except -1:
    if not matching:
        raise ValueError("the shapes of a kernel's arguments do not match")
    return 0
