# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Whole proximal Newton steps from one point of a path to the next, on a few short columns.

There a step's arithmetic costs less than its calls from Python would. This loop has no line search:
it stops at any trouble, and leaves the rest to the general one.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk

from .matrix cimport Matrix, require, row_add, row_dot
from .separable cimport L1, L2, LOWER, UPPER, descent_rate

from .quadratic import DenseModel
from .working import inverse_weights

# A model takes in the zeros whose slopes are this share of their weights. Where those outnumber
# both the coordinates in use and the second number, it takes the steepest.
cdef double NEAR = 0.97
cdef Py_ssize_t FEWEST_NEW = 12


def _go_on():
    pass


@cython.final
cdef class Follower:
    """The rows of ``transposed`` are the columns. If ``centred``, the last is a free intercept.

    ``at(z)`` returns the loss's trial at some scores. A model has at most ``room`` coordinates.
    Every row keeps the share ``damping`` of the mean curvature, and the share ``flat`` of a value
    is rounding.
    """

    cdef Matrix transposed
    cdef const double[::1] weight
    cdef object at, model, members
    cdef double[::1] shares, roots, scaled
    cdef Py_ssize_t[::1] member
    cdef Py_ssize_t n, width, room
    cdef double damping, flat

    def __init__(self, Matrix transposed, const double[::1] weight, bint centred, at,
                 Py_ssize_t room, double damping, double flat):
        self.width, self.n = transposed.X.n, transposed.X.d
        require(weight.shape[0] == self.n < 2**31 and 0 < room < 2**15 and not transposed.intercept)
        self.transposed, self.weight, self.at, self.room = transposed, weight, at, room
        self.damping, self.flat = damping, flat
        self.member = self.members = np.empty(room, dtype=np.intp)
        self.shares, self.roots = np.empty(self.width), np.empty(self.n)
        self.scaled, self.model = np.empty(room * self.n), DenseModel(centred)

    def solve(self, x, gradient, trial, penalties, double target, int most):
        """Take up to ``most`` steps from x, where the loss has this gradient and trial.

        Return the last x with its scores and trial, or None if there was no step; the number of
        trials; and whether the worst violation over its L1 weight is within ``target``.
        """
        cdef const double[:, ::1] table = penalties
        cdef const double[::1] now = x, unit = (units := inverse_weights(penalties))
        cdef double[::1] g = (gradient := np.array(gradient))
        require(table.shape[1] == now.shape[0] == g.shape[0] == self.width)
        cdef double value = trial.value + self._cost(now, table), new
        cdef Py_ssize_t size, trials = 0
        found = None
        while trials < most and (size := self._choose(now, g, table)):
            self.model.extend(0, self._gram(size, trial.curvature))
            now = x = self.model.minimize(self.members[:size], x, gradient, penalties, units,
                                          target / 4, _go_on)[0]
            trial, trials = self.at(z := self._scores(now, size)), trials + 1
            new = trial.value + self._cost(now, table)
            if not new <= value + self.flat * fabs(value):
                break
            found, value = (x, z, trial), new
            if self._worst(now, trial.slopes, g, table, unit) <= target:
                return found, trials, True
        return found, trials, False

    cdef double _worst(self, const double[::1] x, const double[:, ::1] slopes, double[::1] g,
                       const double[:, ::1] table, const double[::1] unit) except? -1:
        """Write the gradient, and return the worst violation."""
        cdef double worst = 0
        cdef Py_ssize_t j
        require(slopes.shape[0] == self.n and slopes.shape[1] == 1)
        for j in range(self.width):
            g[j] = row_dot(&self.transposed.X, j, &slopes[0, 0], 1)
            worst = max(worst, unit[j] * descent_rate(x[j], g[j] + table[L2, j] * x[j], table[L1, j],
                                                      table[LOWER, j], table[UPPER, j]))
        return worst

    cdef double _cost(self, const double[::1] x, const double[:, ::1] table) noexcept:
        cdef double total = 0
        cdef Py_ssize_t j
        for j in range(self.width):
            if x[j]:
                total += table[L1, j] * fabs(x[j]) + table[L2, j] * x[j] * x[j] / 2
        return total

    cdef Py_ssize_t _choose(self, const double[::1] x, const double[::1] g,
                            const double[:, ::1] table) noexcept:
        """List the model's coordinates, an intercept first. Return 0 if they are too many."""
        cdef Py_ssize_t j, used = 0, new = 0, size = 0, most
        cdef double least = NEAR, top = 0, share
        for j in range(self.width):
            if x[j] or not table[L1, j]:
                share, used = INFINITY, used + 1
            else:
                share = fabs(g[j]) / table[L1, j] if table[UPPER if g[j] < 0 else LOWER, j] else 0
                top, new = max(top, share), new + (share >= least)
            self.shares[j] = share
        most = max(used, FEWEST_NEW)
        while new > most and top - least > 1e-3 * top:
            least, new = least + (top - least) / 8, -used
            for j in range(self.width):
                new += self.shares[j] >= least
        for j in range(self.width - 1, -1, -1):
            if self.shares[j] >= least:
                if size == self.room:
                    return 0
                self.member[size] = j
                size += 1
        return size

    cdef _gram(self, Py_ssize_t size, const double[::1] curvature):
        require(curvature.shape[0] == self.n)
        gram = np.empty((size, size))
        cdef double[:, ::1] out = gram
        cdef int m = <int>size, n = <int>self.n
        cdef double one = 1, zero = 0, total = 0
        cdef double* column
        cdef Py_ssize_t a, i
        for i in range(n):
            total += curvature[i]
        for i in range(n):
            self.roots[i] = sqrt(max(curvature[i], self.damping * (total or 1.0) * self.weight[i]))
        memset(&self.scaled[0], 0, size * self.n * sizeof(double))
        for a in range(size):
            column = &self.scaled[a * self.n]
            row_add(&self.transposed.X, self.member[a], 1, column, 1)
            for i in range(n):
                column[i] *= self.roots[i]
        dsyrk("U", "T", &m, &n, &one, &self.scaled[0], &n, &zero, &out[0, 0], &m)
        return gram

    cdef _scores(self, const double[::1] x, Py_ssize_t size):
        scores = np.zeros((self.n, 1))
        cdef double[:, ::1] z = scores
        cdef Py_ssize_t a, j
        for a in range(size):
            j = self.member[a]
            if x[j]:
                row_add(&self.transposed.X, j, x[j], &z[0, 0], 1)
        return scores
