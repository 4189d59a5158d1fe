# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Coordinate descent on a quadratic model with an L1 term, for proximal Newton steps.

It updates ``x`` in place until the largest violation of optimality, measured in
``units``, is at most ``target`` or the sweeps are used up. It returns that and its work.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from .matrix cimport (Design, Matrix, Row, check_indices, column_at, prefetch_row, require,
                      row_dot, row_of)
from .simd cimport sparse_weighted_add
from .sweeps cimport shuffle, soft


def find_violations(const double[::1] gradient, const double[::1] x, const double[::1] l1,
                    const double[::1] units):
    """Return the size of each coordinate of the shortest subgradient, in ``units``."""
    cdef Py_ssize_t n = x.shape[0], j
    require(gradient.shape[0] == l1.shape[0] == units.shape[0] == n)
    violations = np.empty(n)
    cdef double[::1] out = violations
    for j in range(n):
        if x[j] == 0:
            out[j] = max(fabs(gradient[j]) - l1[j], 0.0) * units[j]
        else:
            out[j] = fabs(gradient[j] + copysign(l1[j], x[j])) * units[j]
    return violations


cdef inline void _weighted_add(Row row, double c, const double* weights,
                               double* out) noexcept nogil:
    cdef Py_ssize_t i
    if row.indices == NULL:
        for i in range(row.size):
            out[i] += c * row.values[i] * weights[i]
    else:
        sparse_weighted_add(c, row.values, row.indices, row.size, weights, out)


cdef inline double _weighted_dot(Row row, const double* weights, const double* v) noexcept nogil:
    cdef Py_ssize_t i = 0, k
    cdef double[4] sums = [0, 0, 0, 0]  # Several, so that no addition waits for the last.
    while row.indices == NULL and i + 4 <= row.size:
        for k in range(4):
            sums[k] += row.values[i + k] * weights[i + k] * v[i + k]
        i += 4
    while i < row.size:
        k = column_at(row, i)
        sums[0] += row.values[i] * weights[k] * v[k]
        i += 1
    return sums[0] + sums[1] + sums[2] + sums[3]


# As in dual ascent: the coordinates that move more than HOT typical moves are swept alone, until
# their squared moves fall to CALM of that. A move below COLD typical ones is not worth making.
cdef double HOT = 3, CALM = 0.1, COLD = 0.3
# A visit to a column costs as much as so many of its entries.
cdef Py_ssize_t VISIT = 20
# A step that keeps its sign goes this many times as far as to the minimum.
cdef double RELAXATION = 1.3


@cython.final
cdef class ColumnDescent:
    """The model in the coordinates ``chosen``, whose columns are rows of ``transposed``.

    Its gradient is ``transposed[chosen] @ slopes + ridge * x + linear``. ``slopes`` has one entry
    per row of the data, and moves with ``curvature`` times that row's score.

    A coordinate moves by at most its own size, or by what changes the scores of its rows by about
    ``reach``, and stays within its ``bounds``, shape (2, n).

    For a softmax, each coordinate has one of ``classes``, and ``slopes``, ``curvature`` and the
    probabilities ``shares`` are flat (K, n) arrays. A score then counts less its row's mean.

    If ``centred``, a free intercept follows every move at once, by `shift` in all. Its own slope,
    the sum of ``slopes``, must be 0 to begin with.
    """

    cdef Matrix transposed
    cdef const Py_ssize_t[::1] chosen, classes
    cdef const double[::1] curvature, shares, ridge, linear, l1, units
    cdef double[::1] slopes, means, x, diagonal, heat, low, high
    cdef double[::1] totals
    cdef bint coupled, centred
    cdef double mass
    cdef readonly double shift
    cdef Py_ssize_t[::1] order, hot
    cdef Py_ssize_t live, work
    cdef unsigned long long seed
    cdef double keep, reach, typical

    def __init__(self, Matrix transposed, const Py_ssize_t[::1] chosen,
                 const double[::1] curvature, double[::1] slopes, double[::1] x,
                 const double[::1] ridge, const double[::1] linear, const double[::1] l1,
                 const double[::1] units, double reach, unsigned long long seed,
                 const Py_ssize_t[::1] classes=None, const double[::1] shares=None,
                 bint centred=False, const double[:, ::1] bounds=None):
        cdef const Design* X = &transposed.X
        cdef Py_ssize_t n = chosen.shape[0]
        check_indices(chosen, X.n)
        require(x.shape[0] == ridge.shape[0] == linear.shape[0] == l1.shape[0] == n)
        require(units.shape[0] == n and curvature.shape[0] == slopes.shape[0])
        self.coupled = classes is not None
        if self.coupled:
            require(shares is not None and shares.shape[0] == slopes.shape[0] and X.d > 0)
            require(classes.shape[0] == n and X.centre == NULL)
            check_indices(classes, slopes.shape[0] // X.d)
            self.classes, self.shares, self.means = classes, shares, np.zeros(X.d)
        else:
            require(slopes.shape[0] == X.d)
        require(not X.intercept and X.gap == 1)
        self.transposed, self.chosen, self.curvature = transposed, chosen, curvature
        self.slopes, self.x, self.ridge, self.linear = slopes, x, ridge, linear
        self.l1, self.units, self.seed, self.live, self.keep = l1, units, seed, n, 1e300
        self.reach = reach
        self.diagonal, self.heat, self.low, self.high, self.totals = np.zeros((5, n))
        self.centred, self.mass = centred, np.sum(curvature)
        require(bounds is None or (bounds.shape[0] == 2 and bounds.shape[1] == n))
        self.low[:], self.high[:] = -INFINITY, INFINITY
        if bounds is not None:
            self.low[:], self.high[:] = bounds[0], bounds[1]
        self.order, self.hot = np.arange(n, dtype=np.intp), np.empty(n + 1, dtype=np.intp)

    def descend(self, double target, int sweeps, double spare=0):
        """A zero is swept for as long as it is within ``spare`` of a violation."""
        cdef Py_ssize_t kept, m, j, before
        cdef double worst = 0, squares, moved
        self.work = 0
        with nogil:
            for _ in range(sweeps):
                shuffle(&self.order[0], self.live, &self.seed)
                worst, squares, kept, before = 0, 0, 0, self.work
                for m in range(self.live):
                    j = self.order[m]
                    if m + 1 < self.live:
                        prefetch_row(&self.transposed.X, self.chosen[self.order[m + 1]])
                    moved = self._step(j, max(target / 4, COLD * self.typical))
                    if moved < -self.keep:
                        continue  # Firmly zero: it waits for the next model.
                    moved = max(moved, 0.0)
                    worst, squares = max(worst, moved), squares + moved * moved
                    self.heat[j] = max(self.heat[j] / 2, moved)
                    self.order[kept] = j
                    kept += 1
                self.live, self.keep = kept, max(worst / 4, spare)
                if worst <= target:
                    break
                self.typical = sqrt(squares / kept)
                self._pursue(self.work - before)
        return worst, self.work

    cdef void _pursue(self, Py_ssize_t budget) noexcept nogil:
        """Sweep the hot coordinates. A short column is cheap to visit, so it takes less heat."""
        cdef Py_ssize_t m, j, count = 0, end = self.work + budget
        cdef double limit = HOT * self.typical, mean = 0, squares
        for m in range(self.live):
            mean += self._cost(self.order[m]) / self.live
        for m in range(self.live):
            self.hot[count] = j = self.order[m]
            count += self.heat[j] > limit * sqrt(sqrt(self._cost(j) / mean))
        while count > 1 and self.work < end:
            squares = 0
            for m in range(count):
                squares += max(self._step(self.hot[m], 0.0), 0.0) ** 2
            if not squares > CALM * count * limit * limit:
                break

    cdef inline double _cost(self, Py_ssize_t j) noexcept nogil:
        return row_of(&self.transposed.X, self.chosen[j]).size + VISIT

    cdef inline double _step(self, Py_ssize_t j, double least) noexcept nogil:
        """Return the violation of coordinate j, which is negative for a zero with room to spare.

        Minimize over the coordinate, unless the violation is less than ``least``.
        """
        cdef Row row = row_of(&self.transposed.X, self.chosen[j])
        cdef Py_ssize_t first = self.classes[j] * self.transposed.X.d if self.coupled else 0
        cdef double* slopes = &self.slopes[first]
        cdef const double* curvature = &self.curvature[first]
        cdef double x = self.x[j], gradient, diagonal, change, moved, violation
        if self.centred and self.diagonal[j] == 0:
            self._measure(j)
        gradient = (row_dot(&self.transposed.X, self.chosen[j], slopes, 1)
                    + self.shift * self.totals[j] + self.ridge[j] * x + self.linear[j])
        self.work += row.size + VISIT
        if self.coupled:
            gradient -= _weighted_dot(row, curvature, &self.means[0])
            self.work += row.size
        if x == 0 and fabs(gradient) <= self.l1[j]:
            return (fabs(gradient) - self.l1[j]) * self.units[j]
        if self.diagonal[j] == 0:
            self._measure(j)
        diagonal = self.diagonal[j]
        change = soft(diagonal * x - gradient, self.l1[j]) / diagonal
        moved = min(max(change, self.low[j]), self.high[j])
        change = moved - x
        violation = fabs(change) * diagonal * self.units[j]
        if not change:
            return 0
        if violation < least and moved != 0 and self.low[j] < moved < self.high[j]:
            return violation
        if x * moved > 0 and x * (x + RELAXATION * change) > 0:
            moved = min(max(x + RELAXATION * change, self.low[j]), self.high[j])
        self.x[j], change = moved, moved - x
        self.work += row.size
        _weighted_add(row, change, curvature, slopes)
        if self.centred:
            self.shift -= change * self.totals[j] / self.mass
        if self.coupled:
            _weighted_add(row, change, &self.shares[first], &self.means[0])
            self.work += row.size
        return violation

    cdef void _measure(self, Py_ssize_t j) noexcept nogil:
        """Find the curvature and the range of a coordinate that has not moved yet."""
        cdef Row row = row_of(&self.transposed.X, self.chosen[j])
        cdef Py_ssize_t first = self.classes[j] * self.transposed.X.d if self.coupled else 0
        cdef double diagonal = self.ridge[j], squares = 0, total = 0, square, radius = INFINITY
        cdef Py_ssize_t i, cell, count = 0
        for i in range(row.size):
            square = row.values[i] * row.values[i]
            cell = first + column_at(row, i)
            diagonal += (square * self.curvature[cell]
                         * (1 - self.shares[cell] if self.coupled else 1.0))
            squares += square
            total += row.values[i] * self.curvature[cell]
            count += square > 0
        if count:
            radius = max(self.reach * sqrt(count / squares), fabs(self.x[j]))
        if self.centred:
            diagonal = max(diagonal - total * total / self.mass, 1e-13 * diagonal)
        self.diagonal[j], self.totals[j] = max(diagonal, 1e-200), total
        self.low[j] = max(self.low[j], self.x[j] - radius)
        self.high[j] = min(self.high[j], self.x[j] + radius)
