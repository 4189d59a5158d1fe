# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Rows of one score z, with the loss ``max(a * (z - target) - epsilon * |a|)`` over an interval.

The interval ``low <= a <= high`` holds 0 and includes the row's weight. That covers the
binary hinge, the pinball and epsilon-insensitive losses, and absolute values.
"""

import numpy as np

from libc.math cimport fabs

from .matrix cimport check_indices, require


cdef inline double _slope(const Intervals* L, Py_ssize_t i, double r) noexcept nogil:
    return L.high[i] * (r > L.epsilon) + L.low[i] * (r < -L.epsilon)


cdef class IntervalRows:
    def __init__(self, const double[::1] target, const double[::1] low, const double[::1] high,
                 double epsilon=0.0):
        require(target.shape[0] == low.shape[0] == high.shape[0])
        self.target, self.low, self.high = np.asarray(target), np.asarray(low), np.asarray(high)
        self.rows = Intervals(target.shape[0], &target[0], &low[0], &high[0], epsilon)

    def __reduce__(self):
        return IntervalRows, (self.target, self.low, self.high, self.rows.epsilon)

    @property
    def epsilon(self):
        return self.rows.epsilon

    def evaluate(self, const double[:, ::1] Z, double tie):
        """Return the loss, the ties' linearization error, each row's slope and the tied rows.

        A row is tied when its distance from a kink is within ``tie`` of its own terms or
        of a typical row's.
        """
        cdef Intervals L = self.rows
        require(Z.shape[0] == L.n and Z.shape[1] == 1)
        slopes, tied = np.empty((L.n, 1)), np.empty(L.n + 1, dtype=np.intp)
        cdef double[:, ::1] a = slopes
        cdef Py_ssize_t[::1] ties = tied
        cdef Py_ssize_t i, count = 0
        cdef double value = 0, error = 0, r, distance, slope, typical = _typical(Z)
        with nogil:
            for i in range(L.n):
                r = Z[i, 0] - L.target[i]
                a[i, 0] = slope = _slope(&L, i, r)
                distance = fabs(fabs(r) - L.epsilon)
                value += fabs(slope) * distance
                if distance <= tie * (typical + fabs(Z[i, 0])):
                    ties[count] = i
                    count += 1
                    error += (L.high[i] - L.low[i]) * distance
        return value, error, slopes, tied[:count].copy()

    def steepest(self, const double[:, ::1] Z, const Py_ssize_t[::1] rows,
                 const double[:, ::1] dZ):
        """Return how the tied rows' slopes change when each takes the side that dZ leads to."""
        cdef Intervals L = self.rows
        require(Z.shape[0] == L.n and dZ.shape[0] == rows.shape[0])
        require(Z.shape[1] == dZ.shape[1] == 1)
        check_indices(rows, L.n)
        changes = np.empty(rows.shape[0])
        cdef double[::1] out = changes
        cdef Py_ssize_t m, i
        cdef double r, slope
        with nogil:
            for m in range(rows.shape[0]):
                i = rows[m]
                r = Z[i, 0] - L.target[i]
                if dZ[m, 0] > 0:
                    slope = L.high[i] if r > 0 or L.epsilon == 0 else 0.0
                else:
                    slope = L.low[i] if r < 0 or L.epsilon == 0 else 0.0
                out[m] = slope - _slope(&L, i, r)
        changed = np.flatnonzero(changes)
        return np.asarray(rows)[changed], changes[changed]

    def breakpoints(self, const double[:, ::1] Z, const double[:, ::1] dZ, double start,
                    double stop):
        """Return the slope of ``Z + step * dZ`` at ``start``, and steps and jumps up to stop."""
        cdef Intervals L = self.rows
        require(Z.shape[0] == dZ.shape[0] == L.n and Z.shape[1] == dZ.shape[1] == 1)
        cdef Py_ssize_t kinks = 2 if L.epsilon > 0 else 1, i, kink, count = 0
        found = np.empty((2, kinks * L.n + 1))
        cdef double[:, ::1] out = found
        cdef double slope = 0, dz, step, shift, left, right, lower, upper
        with nogil:
            for kink in range(kinks):
                # With epsilon the loss is the sum of two hinges, one for each end.
                shift = L.epsilon if kink else -L.epsilon
                lower, upper = kink == 0, kink == kinks - 1
                for i in range(L.n):
                    dz = dZ[i, 0]
                    step = (shift - (Z[i, 0] - L.target[i])) / dz
                    left, right = lower * L.low[i] * dz, upper * L.high[i] * dz
                    slope += left * ((step > start) == (dz > 0))
                    slope += right * ((step > start) != (dz > 0))
                    out[0, count], out[1, count] = step, fabs(right - left)
                    count += (step > start) & (step <= stop) & (step < 1e300) & (right != left)
        return slope, found[0, :count], found[1, :count]


cdef double _typical(const double[:, ::1] Z) noexcept nogil:
    """The median size of up to 33 scores."""
    cdef double sizes[34]
    cdef Py_ssize_t i = 0, count = 0, place
    sizes[0] = 0
    while i < Z.shape[0]:
        place = count
        while place > 0 and sizes[place - 1] > fabs(Z[i, 0]):
            sizes[place] = sizes[place - 1]
            place -= 1
        sizes[place] = fabs(Z[i, 0])
        count += 1
        i += 1 + Z.shape[0] // 33
    return sizes[count // 2]
