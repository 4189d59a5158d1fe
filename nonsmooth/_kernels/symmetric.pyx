# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Updates of a large symmetric matrix, in strips of rows that threads can share."""

from scipy.linalg.cython_blas cimport dgemm, dsyr2k

from .matrix cimport require


def add_symmetrized(double[:, ::1] lower, const double[:, ::1] left, const double[:, ::1] right,
                    int start, int stop):
    """Add ``left.T @ right + right.T @ left`` to these rows of a lower triangle."""
    cdef int n = <int>lower.shape[0], k = <int>left.shape[0], rows = stop - start
    require(lower.shape[1] == left.shape[1] == right.shape[1] == n and right.shape[0] == k > 0)
    require(0 <= start < stop <= n)
    cdef double one = 1
    cdef double* a = <double*>&left[0, 0]
    cdef double* b = <double*>&right[0, 0]
    cdef double* out = &lower[start, 0]
    with nogil:
        dgemm("N", "T", &start, &rows, &k, &one, a, &n, b + start, &n, &one, out, &n)
        dgemm("N", "T", &start, &rows, &k, &one, b, &n, a + start, &n, &one, out, &n)
        dsyr2k("U", "N", &rows, &k, &one, a + start, &n, b + start, &n, &one, out + start, &n)
