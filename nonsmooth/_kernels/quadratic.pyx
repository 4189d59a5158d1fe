# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""A dense quadratic model with an L1 term and bounds.

Sweeps of coordinate descent find the signs. Where they crawl, an active set method ends the job
(Osborne, Presnell and Turlach, IMA Journal of Numerical Analysis 20, 2000), on a Cholesky factor
that follows the support from one solve to the next.
"""

import numpy as np

cimport cython
from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from .matrix cimport check_indices, require
from .separable cimport L1, L2, LOWER, TABLE, UPPER, descent_rate
from .simd cimport axpy_double, dot_double
from .sweeps cimport soft

# The factor's diagonal is raised by this share, so that a singular face still gives a direction.
cdef double JITTER = 1e-12
# Centring leaves at least this share of a diagonal entry, and an empty column gets the second.
cdef double CANCELLED = 1e-13, EMPTY = 1e-200
# In multiplications: a factorization is this much faster than a sweep; an active set method this
# cheap needs no sweeps first; and a call returns after this many, for a look at the clock.
cdef double BLOCKED = 4, TRIFLE = 2e5, SLICE = 1e8


@cython.final
cdef class DenseModel:
    """A Hessian that can grow by coordinates.

    If ``centred``, the first coordinate is free and is eliminated from the others, which then no
    longer have their columns' means in common. Arguments and results are not affected.
    """

    cdef readonly Py_ssize_t size
    cdef readonly double work
    cdef bint centred, factored, exact
    cdef Py_ssize_t room, count, pending, pivots
    cdef double[:, ::1] H, L
    cdef double[::1] means, ridge, l1, units, x, g, signs, p, q, lower, upper, missing
    cdef Py_ssize_t[::1] members

    def __init__(self, bint centred):
        self.centred = centred
        self._reserve(0)

    cdef _reserve(self, Py_ssize_t room):
        H, numbers = np.empty((room, room)), np.zeros((12, room))
        if self.size:
            H[:self.size, :self.size] = self.H[:self.size, :self.size]
            numbers[0, :self.size] = self.means[:self.size]
        self.H, self.L, self.room, self.factored = H, None, room, False
        (self.means, self.ridge, self.l1, self.units, self.x, self.g, self.signs, self.p, self.q,
         self.lower, self.upper, self.missing) = numbers
        self.members = np.empty(room, dtype=np.intp)

    def extend(self, Py_ssize_t first, const double[:, ::1] rows):
        """Keep ``first`` coordinates, and add these rows. Only the lower triangle counts."""
        cdef Py_ssize_t size = rows.shape[1], a, b, tile
        require(0 <= first <= self.size and first + rows.shape[0] == size)
        if first < self.size:
            self.size, self.factored = first, False
        if size > self.room:
            self._reserve(size + size // 2)
        cdef double* row
        cdef double raw
        with nogil:
            for a in range(first, size):
                row = &self.H[a, 0]
                memcpy(row, &rows[a - first, 0], (a + 1) * sizeof(double))
                raw, self.means[a] = fabs(row[a]), 0
                if self.centred and a:
                    self.means[a] = row[0] / self.H[0, 0]
                    axpy_double(-row[0], &self.means[1], row + 1, a)
                    row[0] = 0
                row[a] = max(row[a], CANCELLED * raw, EMPTY)
            for tile in range(size // 32 + 1):
                for a in range(first, size):
                    for b in range(32 * tile, min(32 * tile + 32, a)):
                        self.H[b, a] = self.H[a, b]
        self.size = size

    def minimize(self, const Py_ssize_t[::1] places, const double[::1] x,
                 const double[::1] gradient, const double[:, ::1] penalties,
                 const double[::1] units, double target, pause):
        """Return the minimum, to a violation of ``target`` in ``units``, and the violation left.

        The model's coordinates are at ``places`` of all arrays. ``gradient`` is without the
        ``penalties``. Now and then, ``pause()`` is called.
        """
        cdef Py_ssize_t m = self.size, n = x.shape[0], a, j
        require(gradient.shape[0] == units.shape[0] == penalties.shape[1] == n)
        require(penalties.shape[0] == TABLE and places.shape[0] == m > 0)
        check_indices(places, n)
        self.work, self.pending, self.pivots, self.exact = 0, 0, 0, False
        for a in range(m):
            j = places[a]
            self.factored = self.factored and self.ridge[a] == penalties[L2, j]
            self.l1[a], self.ridge[a], self.units[a] = penalties[L1, j], penalties[L2, j], units[j]
            self.lower[a], self.upper[a], self.x[a] = penalties[LOWER, j], penalties[UPPER, j], x[j]
            self.g[a] = gradient[j] - self.means[a] * gradient[places[0]] + self.ridge[a] * x[j]
            self.pending += not self._is_loose(a) and self._violation(a) > target
        cdef bint solved = False, stuck = False
        cdef double limit
        while not (solved or stuck):
            if self.work:
                pause()
            if self.L is None and self._pivots_pay():
                self.L = np.empty((self.room, self.room))
            limit = self.work + SLICE
            with nogil:
                while not (solved or stuck) and self.work < limit:
                    if self.exact:
                        solved = self._pivot(target)
                        stuck = self.pivots > 20 + 10 * m
                    elif not self._pivots_pay():
                        self._sweep(target)
                        solved = not self._worst() > target
                    elif self.L is None:
                        break
                    else:
                        self.exact = True
                        stuck = not self._factor()
        result = np.empty(n)
        cdef double[::1] y = result
        y[:] = x
        for a in range(m):
            y[places[a]] = self.x[a]
            y[places[0]] -= self.means[a] * (self.x[a] - x[places[a]])
        return result, self._worst()

    cdef inline bint _is_loose(self, Py_ssize_t j) noexcept nogil:
        """Whether a coordinate is on no kink and no bound."""
        return (self.x[j] != 0 or self.l1[j] == 0) and self.lower[j] < self.x[j] < self.upper[j]

    cdef inline double _violation(self, Py_ssize_t j) noexcept nogil:
        return self.units[j] * descent_rate(self.x[j], self.g[j], self.l1[j], self.lower[j],
                                            self.upper[j])

    cdef double _worst(self) noexcept nogil:
        cdef double worst = 0
        cdef Py_ssize_t j
        for j in range(self.size):
            worst = max(worst, self._violation(j))
        return worst

    cdef bint _pivots_pay(self) noexcept nogil:
        """Sweeps go on until they have cost half of what the active set method would."""
        cdef double s = self.pending / 2.0, cost
        cdef Py_ssize_t a
        for a in range(self.size):
            s += self.x[a] != 0
        cost = (self.pending + 1) * s * (2 * s + self.size)
        if not self.factored:
            cost += s * s * s / (6 * BLOCKED)
        return cost < TRIFLE or 2 * self.work > cost

    cdef void _sweep(self, double target) noexcept nogil:
        cdef Py_ssize_t j
        cdef double diagonal, moved, violation
        cdef bint onto_edge
        self.pending = 0
        for j in range(self.size):
            diagonal = self.H[j, j] + self.ridge[j]
            moved = soft(diagonal * self.x[j] - self.g[j], self.l1[j]) / diagonal
            moved = min(max(moved, self.lower[j]), self.upper[j])
            violation = fabs(moved - self.x[j]) * diagonal * self.units[j]
            onto_edge = moved * self.l1[j] == 0 or not self.lower[j] < moved < self.upper[j]
            if violation > target / 4 or (violation > 0 and onto_edge):
                self.pending += not moved * self.x[j] > 0
                self._move(j, moved - self.x[j])
                self.x[j] = moved
        self.work += 20 * self.size

    cdef inline void _move(self, Py_ssize_t j, double change) noexcept nogil:
        axpy_double(change, &self.H[j, 0], &self.g[0], self.size)
        self.g[j] += self.ridge[j] * change
        self.work += self.size

    cdef bint _factor(self) noexcept nogil:
        """Bring the factor to the support of x, and tell whether that worked."""
        cdef Py_ssize_t a, b, changes = 0
        cdef int n, lead = <int>self.room, failed = 1
        cdef double jitter = JITTER
        cdef double* missing = &self.missing[0]
        for a in range(self.size):
            self.signs[a] = copysign(1.0, self.x[a]) if self._is_loose(a) else 0.0
            missing[a] = fabs(self.signs[a])
        for a in range(self.count if self.factored else 0):
            missing[self.members[a]] -= 1
        for a in range(self.size):
            changes += missing[a] != 0
        if self.factored and 6 * BLOCKED * changes <= self.count:
            for a in range(self.count - 1, -1, -1):
                if missing[self.members[a]] < 0:
                    self._drop(a)
            for a in range(self.size):
                if missing[a] > 0:
                    self._add(a)
            return True
        self.count = 0
        for a in range(self.size):
            if self.signs[a]:
                self.members[self.count] = a
                self.count += 1
        n = <int>self.count
        while failed and jitter < 1:
            for a in range(n):
                for b in range(a + 1):
                    self.L[a, b] = self.H[self.members[a], self.members[b]]
                self.L[a, a] = (self.L[a, a] + self.ridge[self.members[a]]) * (1 + jitter)
            dpotrf("U", &n, &self.L[0, 0], &lead, &failed)
            jitter *= 1000
        self.work += <double>n * n * n / (6 * BLOCKED)
        self.factored = not failed
        return self.factored

    cdef bint _pivot(self, double target) noexcept nogil:
        """Go to the face's minimum or its edge. Tell whether no zero then wants to move."""
        cdef int n = <int>self.count, lead = <int>self.room, unit = 1
        cdef Py_ssize_t a, j, blocking = -1, entering = -1
        cdef double step = 1, stop = 0, edge, violation
        cdef double* p = &self.p[0]
        self.pivots += 1
        self.work += <double>n * n + self.size
        for a in range(n):
            j = self.members[a]
            p[a] = -(self.g[j] + self.l1[j] * self.signs[j])
        dtrsv("U", "T", "N", &n, &self.L[0, 0], &lead, p, &unit)
        dtrsv("U", "N", "N", &n, &self.L[0, 0], &lead, p, &unit)
        for a in range(n):
            j = self.members[a]
            edge = self.upper[j] if p[a] > 0 else self.lower[j]
            if self.l1[j] > 0 and self.signs[j] * p[a] < 0:
                edge = min(edge, 0.0) if p[a] > 0 else max(edge, 0.0)
            if fabs(step * p[a]) > fabs(edge - self.x[j]):
                step, stop, blocking = fabs((edge - self.x[j]) / p[a]), edge, a
        for a in range(n if step else 0):
            j = self.members[a]
            self._move(j, step * p[a])
            self.x[j] = min(max(self.x[j] + step * p[a], self.lower[j]), self.upper[j])
        if blocking >= 0:
            self.x[self.members[blocking]], self.signs[self.members[blocking]] = stop, 0
            self._drop(blocking)
            return False
        for j in range(self.size):
            violation = 0 if self.signs[j] else self._violation(j)
            if violation > target:
                target, entering = violation, j
        if entering >= 0:
            self.signs[entering] = copysign(1.0, self.x[entering] or -self.g[entering])
            self._add(entering)
        return entering < 0

    cdef void _add(self, Py_ssize_t j) noexcept nogil:
        cdef int n = <int>self.count, lead = <int>self.room, unit = 1
        cdef double* row = &self.L[n, 0]
        cdef double diagonal = self.H[j, j] + self.ridge[j]
        cdef Py_ssize_t a
        for a in range(n):
            row[a] = self.H[j, self.members[a]]
        dtrsv("U", "T", "N", &n, &self.L[0, 0], &lead, row, &unit)
        row[n] = sqrt(max(diagonal - dot_double(row, row, n), 0.0) + JITTER * diagonal)
        self.members[n] = j
        self.count += 1

    cdef void _drop(self, Py_ssize_t place) noexcept nogil:
        """Take a row out of the factor. Rotations make the rest triangular again."""
        cdef double* cosines = &self.p[0]
        cdef double* sines = &self.q[0]
        cdef double* below
        cdef double* row
        cdef double carried, length
        cdef Py_ssize_t a, b
        self.count -= 1
        for a in range(place, self.count):
            self.members[a], row, below = self.members[a + 1], &self.L[a, 0], &self.L[a + 1, 0]
            memcpy(row, below, place * sizeof(double))
            carried = below[place]
            for b in range(place, a):
                row[b] = cosines[b] * carried + sines[b] * below[b + 1]
                carried = cosines[b] * below[b + 1] - sines[b] * carried
            length = sqrt(carried * carried + below[a + 1] * below[a + 1])
            row[a], cosines[a], sines[a] = length, carried / length, below[a + 1] / length
        self.work += 2.0 * (self.count - place) * (self.count - place)
