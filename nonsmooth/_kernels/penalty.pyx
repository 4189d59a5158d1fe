# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The penalty ``sum(l2 * x**2) / 2 + sum(l1 * abs(x))`` and its conjugate, in one pass each."""

from libc.math cimport fabs

from .matrix cimport require


def penalty(const double[::1] x, const double[::1] l2, const double[::1] l1):
    """``l1`` may be None, for zeros."""
    cdef bint sparse = l1 is not None
    require(l2.shape[0] == x.shape[0] and (not sparse or l1.shape[0] == x.shape[0]))
    cdef double squares = 0, sizes = 0
    cdef Py_ssize_t j
    with nogil:
        for j in range(x.shape[0]):
            squares += l2[j] * x[j] * x[j]
            if sparse:
                sizes += l1[j] * fabs(x[j])
    return squares / 2 + sizes


def conjugate(const double[::1] v, const double[::1] l2, const double[::1] l1):
    """Return the conjugate at ``scale * v``, without the coordinates that have no weight.

    Also return the scale: the largest up to 1 at which that is finite.
    """
    cdef bint sparse = l1 is not None
    require(l2.shape[0] == v.shape[0] and (not sparse or l1.shape[0] == v.shape[0]))
    cdef double scale = 1, total = 0, excess
    cdef Py_ssize_t j
    with nogil:
        for j in range(v.shape[0] if sparse else 0):
            if not scale * fabs(v[j]) <= l1[j] and l2[j] == 0 and l1[j] > 0:
                scale = l1[j] / fabs(v[j])
        for j in range(v.shape[0]):
            if l2[j] > 0:
                excess = scale * fabs(v[j]) - (l1[j] if sparse else 0.0)
                total += 0.0 if excess < 0 else excess * (excess / l2[j])
    return total / 2, scale
