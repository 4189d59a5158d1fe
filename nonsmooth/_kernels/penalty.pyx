# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The passes over x of `Regularizer`. ``l1`` may be None, for zeros."""

import numpy as np

from libc.math cimport INFINITY, fabs

from .matrix cimport require


def penalty(const double[::1] x, const double[::1] l2, const double[::1] l1):
    """Return ``sum(l2 * x**2) / 2 + sum(l1 * abs(x))``."""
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


def feasible_scale(const double[::1] v, const double[::1] l2, const double[::1] l1):
    """Return the largest factor up to 1 that takes v within the L1 weights that stand alone."""
    require(l2.shape[0] == l1.shape[0] == v.shape[0])
    cdef double scale = 1
    cdef Py_ssize_t j
    with nogil:
        for j in range(v.shape[0]):
            if not scale * fabs(v[j]) <= l1[j] and l2[j] == 0 and l1[j] > 0:
                scale = l1[j] / fabs(v[j]) * (1 - 4e-16)
    return scale


cdef inline double _slide(double steep, double curvature, double room,
                          double* length) noexcept nogil:
    """Go down a parabola to its bottom, or as far as there is room, and return the fall."""
    if steep <= 0:
        length[0] = 0
        return 0
    length[0] = min(steep / curvature, room)
    return length[0] * (steep - (curvature * length[0] / 2 if curvature > 0 else 0.0))


def descend(const double[::1] x, const double[::1] slope, const double[::1] l2,
            const double[::1] l1, const double[:] lower, const double[:] upper,
            const double[:] radius, const double[:] slack):
    """Return the move and the fall of each coordinate in `Regularizer.descend`."""
    cdef Py_ssize_t n = x.shape[0], j
    cdef bint sparse = l1 is not None
    require(slope.shape[0] == l2.shape[0] == n and (not sparse or l1.shape[0] == n))
    require(lower.shape[0] == upper.shape[0] == radius.shape[0] == slack.shape[0] == n)
    moves, falls = np.empty(n), np.empty(n)
    cdef double[::1] move = moves, fall = falls
    cdef double side, uphill, away, steep, room, kink, length, further
    with nogil:
        for j in range(n):
            side = <double>(x[j] > 0) - <double>(x[j] < 0)
            uphill = slope[j] + l2[j] * x[j] + (l1[j] * side if sparse else 0.0)
            away = <double>(uphill < 0) - <double>(uphill > 0)
            steep = fabs(uphill) - slack[j]
            room = min(radius[j], upper[j] - x[j] if away > 0 else x[j] - lower[j])
            kink = fabs(x[j]) if sparse and away != side else INFINITY
            fall[j], further = _slide(steep, l2[j], min(room, kink), &length), 0
            if length == kink and kink < INFINITY:  # Beyond 0 the L1 term pulls back.
                steep = steep - l2[j] * length - l1[j] * (1 if x[j] == 0 else 2)
                fall[j] += _slide(steep, l2[j], room - length, &further)
            move[j] = away * (length + further)
    return moves, falls
