# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The quadratic program over the simplex that every bundle method solves.

A primal active-set method. On the support it keeps the Cholesky factor of ``Q + shift``,
which on the simplex is the same problem, and is regular when the cuts are affinely
independent. Each step is a Newton correction from the true gradient, so the factor's
rounding does not build up in the answer.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, hypot, isfinite, sqrt
from libc.string cimport memmove

from .simd cimport axpy_double, dot_double

# This share is added to the factored diagonal. A dependent cut then gives a long step along
# the dependence, which ends where another cut leaves.
cdef double RIDGE = 16 * DBL_EPSILON
# The shift stays within this factor of the support's least diagonal entry. A larger one would
# drown the short cuts, and a smaller one the constraint.
cdef double SHIFT_RANGE = 1e3
# Newton corrections on one support, and steps per cut in one call.
cdef int REFINEMENTS = 3
cdef int STEPS_PER_CUT = 10

cdef enum:
    OUTSIDE, INSIDE, BARRED


cdef class Factor:
    """The factorization on a support, for up to ``capacity`` cuts.

    It carries over between calls while the entries of Q on the support stay as they are.
    """

    cdef double[:, ::1] R
    cdef double[:, ::1] work
    cdef Py_ssize_t[::1] support
    cdef unsigned char[::1] state
    cdef Py_ssize_t size
    cdef double shift
    cdef readonly Py_ssize_t capacity

    def __init__(self, Py_ssize_t capacity):
        self.R = np.empty((capacity, capacity))
        self.work = np.empty((4, capacity))
        self.support = np.empty(capacity, dtype=np.intp)
        self.state = np.empty(capacity, dtype=np.uint8)
        self.capacity, self.size, self.shift = capacity, 0, 0

    def clear(self):
        """Forget the factorization, because Q has changed."""
        self.size = 0

    cdef void forward(self, double* y) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            y[i] /= self.R[i, i]
            axpy_double(-y[i], &self.R[i, i] + 1, y + i + 1, self.size - i - 1)

    cdef void backward(self, double* y) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size - 1, -1, -1):
            y[i] -= dot_double(&self.R[i, i] + 1, y + i + 1, self.size - i - 1)
            y[i] /= self.R[i, i]

    cdef void append(self, const double[:, :] Q, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t i, m = self.size
        cdef double* column = &self.work[0, 0]
        cdef double diagonal = fabs(Q[j, j]) + self.shift
        for i in range(m):
            column[i] = Q[j, self.support[i]] + self.shift
        self.forward(column)
        for i in range(m):
            self.R[i, m] = column[i]
        self.R[m, m] = sqrt(fabs(diagonal - dot_double(column, column, m)) + RIDGE * diagonal)
        self.support[m], self.state[j] = j, INSIDE
        self.size += 1

    cdef void remove(self, Py_ssize_t position) noexcept nogil:
        cdef Py_ssize_t i, j, first, m = self.size - 1
        cdef double cosine, sine, radius, kept
        cdef double* upper
        cdef double* lower
        self.state[self.support[position]] = OUTSIDE
        for i in range(m + 1):
            first = max(position, i - 1)
            memmove(&self.R[i, first], &self.R[i, first] + 1, (m - first) * sizeof(double))
        for i in range(position, m):
            self.support[i] = self.support[i + 1]
            upper, lower = &self.R[i, 0], &self.R[i + 1, 0]
            radius = hypot(upper[i], lower[i])
            cosine, sine = upper[i] / radius, lower[i] / radius
            for j in range(i, m):
                kept = upper[j]
                upper[j] = cosine * kept + sine * lower[j]
                lower[j] = cosine * lower[j] - sine * kept
        self.size = m

    cdef void fit_shift(self, const double[:, :] Q, double least) noexcept nogil:
        """Factor anew if the shift does not suit the support and a diagonal entry ``least``."""
        cdef Py_ssize_t i, m = self.size
        cdef double entry
        for i in range(m):
            entry = Q[self.support[i], self.support[i]]
            if entry > 0 and not 0 < least < entry:
                least = entry
        if not least > 0:
            least = 1
        if not least / SHIFT_RANGE <= self.shift <= least * SHIFT_RANGE:
            self.shift, self.size = least, 0
            for i in range(m):
                self.append(Q, self.support[i])

    cdef void start(self, const double[:, :] Q, double[::1] alpha) noexcept nogil:
        """Make the factor that of alpha's support."""
        cdef Py_ssize_t i, j, k = alpha.shape[0]
        cdef double least = 0
        for j in range(k):
            self.state[j] = OUTSIDE
            if alpha[j] > 0 and Q[j, j] > 0 and not 0 < least < Q[j, j]:
                least = Q[j, j]
        for i in range(self.size - 1, -1, -1):
            j = self.support[i]
            if j < k and alpha[j] > 0:
                self.state[j] = INSIDE
            else:
                self.remove(i)
        self.fit_shift(Q, least)
        for j in range(k):
            if alpha[j] > 0 and self.state[j] == OUTSIDE:
                self.append(Q, j)

    cdef bint step(self, double[::1] alpha, const double* excess) noexcept nogil:
        """Take the Newton step on the support, or the part of it until a cut leaves."""
        cdef Py_ssize_t i, j, leaving = -1, m = self.size
        cdef double* d = &self.work[0, 0]
        cdef double* ones = &self.work[1, 0]
        cdef double length = 1, total = 0
        for i in range(m):
            d[i], ones[i] = -excess[self.support[i]], 1
        self.forward(d)
        self.forward(ones)
        axpy_double(-dot_double(d, ones, m) / dot_double(ones, ones, m), ones, d, m)
        self.backward(d)
        for i in range(m):
            if not isfinite(d[i]):
                return False
            if alpha[self.support[i]] + length * d[i] < 0:
                length, leaving = -alpha[self.support[i]] / d[i], i
        for i in range(m):
            if i != leaving:
                total += max(alpha[self.support[i]] + length * d[i], 0.0)
        if not 0 < total < INFINITY:
            return False
        for i in range(m - 1, -1, -1):
            j = self.support[i]
            alpha[j] = 0 if i == leaving else max(alpha[j] + length * d[i], 0.0) / total
            if alpha[j] == 0:
                self.remove(i)
                if length == 0:  # It was let in by rounding, and would cycle.
                    self.state[j] = BARRED
        return True

    cdef Py_ssize_t solve(
        self, const double[:, :] Q, const double[::1] c, double[::1] alpha
    ) noexcept nogil:
        cdef Py_ssize_t i, j, entering, before, steps, k = alpha.shape[0]
        cdef double* excess = &self.work[2, 0]
        cdef double* norms = &self.work[3, 0]
        cdef double level, width, height, noise, score, best
        cdef int corrections = 0
        cdef bint settled
        for j in range(k):
            norms[j] = sqrt(fabs(Q[j, j]))
        self.start(Q, alpha)
        for steps in range(STEPS_PER_CUT * (k + 10)):
            level = width = height = 0
            for j in range(k):
                excess[j] = c[j]
            for i in range(self.size):
                j = self.support[i]
                axpy_double(alpha[j], &Q[j, 0], excess, k)
                width += alpha[j] * norms[j]
                height += alpha[j] * fabs(c[j])
            level = dot_double(&alpha[0], excess, k)
            entering, best, settled = -1, 0, True
            for j in range(k):
                excess[j] -= level
                noise = 2 * DBL_EPSILON * ((norms[j] + width) * width + fabs(c[j]) + height)
                if self.state[j] == INSIDE:
                    settled &= fabs(excess[j]) <= noise
                elif self.state[j] == OUTSIDE and excess[j] < -noise:
                    score = excess[j] / (norms[j] + width) if norms[j] + width else -INFINITY
                    if score < best:
                        entering, best = j, score
            # The support's own problem is solved, closely if nothing is left to let in.
            if settled or corrections >= (1 if entering >= 0 else REFINEMENTS):
                if entering < 0:
                    break
                self.fit_shift(Q, Q[entering, entering])
                self.append(Q, entering)
                corrections = 0
            before = self.size
            if not self.step(alpha, excess):
                break
            corrections += 1
            if self.size < before:
                self.fit_shift(Q, 0)
                corrections = 0
        return steps


def solve_simplex_qp(
    const double[:, :] Q, const double[::1] c, double[::1] alpha, Factor factor=None
):
    """Minimize ``alpha @ Q @ alpha / 2 + c @ alpha`` over the simplex, in place and warm.

    Q is symmetric positive semidefinite, with contiguous rows. Whatever the numbers, alpha
    ends on the simplex, with exact zeros off its support. Return the number of steps.
    """
    cdef Py_ssize_t j, steps, first = 0, k = alpha.shape[0]
    cdef double total = 0
    if k == 0 or Q.shape[0] != k or Q.shape[1] != k or c.shape[0] != k:
        raise ValueError("Q, c and alpha must have shapes (k, k), (k,) and (k,), with k > 0")
    if k > 1 and Q.strides[1] != sizeof(double):
        raise ValueError("the rows of Q must be contiguous")
    if factor is None:
        factor = Factor(k)
    if factor.capacity < k:
        raise ValueError(f"factor holds {factor.capacity} cuts, not {k}")
    with nogil:
        for j in range(k):
            if not 0 < alpha[j] < INFINITY:
                alpha[j] = 0
            total += alpha[j]
            if Q[j, j] / 2 + c[j] < Q[first, first] / 2 + c[first]:
                first = j
        for j in range(k):
            alpha[j] = alpha[j] / total if 0 < total < INFINITY else j == first
        steps = factor.solve(Q, c, alpha)
    return steps
