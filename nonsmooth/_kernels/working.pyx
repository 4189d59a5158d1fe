# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""What a working set knows of its coordinates: violations, gaps, and the duals of a step."""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs

from .matrix cimport require
from .separable cimport L1, L2, LOWER, TABLE, UPPER, descent_rate


def survey(const double[::1] g, const double[::1] x, const double[:, ::1] penalties):
    """Given the loss's gradient, return the worst violation over its L1 weight, and about the gap.

    Then come the factor on the duals that makes them feasible, and the penalties' conjugate there,
    rounded up. Free coordinates do not count.
    """
    cdef Py_ssize_t n = g.shape[0], j, k, count = 0
    require(x.shape[0] == penalties.shape[1] == n and penalties.shape[0] == TABLE)
    cdef Py_ssize_t[::1] live = np.empty(n + 1, dtype=np.intp)
    cdef double worst = 0, scale = 1, conjugate = 0, gap = 0, l1, l2, lower, upper, pull, best
    with nogil:
        count = _live(&g[0], &x[0], &penalties[L1, 0], 1.0, n, &live[0])
        for k in range(count):
            j = live[k]
            l1, l2 = penalties[L1, j], penalties[L2, j]
            lower, upper = penalties[LOWER, j], penalties[UPPER, j]
            if l1 > 0:
                worst = max(worst, descent_rate(x[j], g[j] + l2 * x[j], l1, lower, upper) / l1)
                if l2 == 0 and x[j] != (upper if g[j] < 0 else lower):
                    if not scale * fabs(g[j]) <= l1:
                        scale = l1 / fabs(g[j]) * (1 - 4e-16)
        for k in range(count):
            j = live[k]
            l1, l2, pull = penalties[L1, j], penalties[L2, j], -scale * g[j]
            if l1 > 0 or l2 > 0:
                best = 0 if fabs(pull) <= l1 else (pull - copysign(l1, pull)) / l2
                best = min(max(best, penalties[LOWER, j]), penalties[UPPER, j])
                conjugate += best * (pull - l2 * best / 2) - l1 * fabs(best)
                conjugate += 1e-15 * fabs(best) * (fabs(pull) + l1)
                gap += l1 * fabs(x[j]) + x[j] * (l2 * x[j] / 2 - pull)
    return worst, gap + conjugate, scale, conjugate


def inverse_weights(const double[:, ::1] penalties):
    """Return one over each L1 weight. The largest stands in for those that are 0."""
    cdef Py_ssize_t n = penalties.shape[1], j
    require(penalties.shape[0] == TABLE)
    units = np.empty(n)
    cdef double[::1] unit = units
    cdef double largest = 0
    for j in range(n):
        largest = max(largest, penalties[L1, j])
    for j in range(n):
        unit[j] = 1 / (penalties[L1, j] or largest or 1.0)
    return units


def pressing(const double[::1] g, const double[::1] x, const double[:, ::1] penalties,
             double least):
    """Return where slopes exceed this share of their L1 weights, and their shares there.

    A coordinate that is not 0, or has no such weight, has an infinite share. Their number follows.
    """
    cdef Py_ssize_t n = g.shape[0], j, k, found = 0, count = 0, used = 0
    require(x.shape[0] == penalties.shape[1] == n and penalties.shape[0] == TABLE)
    places = np.empty(n + 1, dtype=np.intp)
    cdef Py_ssize_t[::1] place = places
    with nogil:
        found = _live(&g[0], &x[0], &penalties[L1, 0], least, n, &place[0])
    shares = np.empty(found)
    cdef double[::1] share = shares
    for k in range(found):
        place[count] = j = place[k]
        if x[j] != 0 or penalties[L1, j] == 0:
            share[count] = INFINITY
            count, used = count + 1, used + 1
        else:
            share[count] = min(fabs(g[j]) / penalties[L1, j], 1e300)
            count += penalties[UPPER if g[j] < 0 else LOWER, j] != 0
    return places[:count], shares[:count], used


cdef inline Py_ssize_t _live(const double* g, const double* x, const double* l1, double least,
                             Py_ssize_t n, Py_ssize_t* places) noexcept nogil:
    """List all but the zeros whose slopes are below this share of their weights."""
    cdef Py_ssize_t j, count = 0
    for j in range(n):
        if not (fabs(g[j]) < least * l1[j] and x[j] == 0):
            places[count] = j
            count += 1
    return count


def foresee(const double[:, ::1] slopes, const double[::1] curvature, const double[:, ::1] z,
            const double[:, ::1] moved, const double[:, ::1] found, const double[::1] bends):
    """Return the slopes that a model foresees at the scores ``moved``, and about their gap.

    There, the loss has the slopes ``found`` and the curvature ``bends``.
    """
    cdef Py_ssize_t n = z.shape[0], i
    require(slopes.shape[0] == curvature.shape[0] == moved.shape[0] == found.shape[0] == n)
    require(slopes.shape[1] == z.shape[1] == moved.shape[1] == found.shape[1] == 1)
    require(bends.shape[0] == n)
    duals = np.empty((n, 1))
    cdef double[:, ::1] out = duals
    cdef double gap = 0, miss
    with nogil:
        for i in range(n):
            out[i, 0] = slopes[i, 0] + curvature[i] * (moved[i, 0] - z[i, 0])
            miss = out[i, 0] - found[i, 0]
            gap += miss * miss / (bends[i] + 1e-3 * curvature[i] + 1e-300)
    return duals, gap / 2


def whole_slope(const double[::1] g, const double[::1] x, const double[:, ::1] penalties,
                double factor):
    """Return ``factor`` times the gradient g plus the penalties' shortest subgradient."""
    cdef Py_ssize_t n = g.shape[0], j
    require(x.shape[0] == penalties.shape[1] == n and penalties.shape[0] == TABLE)
    result = np.empty(n)
    cdef double[::1] out = result
    for j in range(n):
        out[j] = factor * g[j]
        if x[j] != 0:
            out[j] += factor * (penalties[L2, j] * x[j] + copysign(penalties[L1, j], x[j]))
    return result
