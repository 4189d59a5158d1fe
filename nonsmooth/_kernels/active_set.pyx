# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The small dense quadratic program behind a step of sequential quadratic programming.

It minimizes ``z @ z / 2 + q @ z + max(u @ (A @ z + b))``, for ``low <= u <= high`` and a fixed sum
of u in each group, by the dual active-set method of Goldfarb and Idnani (Mathematical Programming
27, 1983). One free row of each group, its leader, is subtracted from the others, which takes the
sum out of the problem. The free rows are kept as an orthogonal factorization.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, hypot, sqrt
from libc.string cimport memcpy, memmove

from .simd cimport axpy_double, dot_double

# A row depends on the free ones if no more than this share of it is outside their span.
cdef double DEPENDENT = 64 * DBL_EPSILON
cdef int STEPS_PER_ROW = 10

cdef enum:
    FIXED, FREE, BARRED


cdef inline void rotate(double* a, double* b, double c, double s, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        a[j], b[j] = c * a[j] + s * b[j], c * b[j] - s * a[j]


cdef class ActiveSet:
    cdef const double[:, ::1] A
    cdef const double[::1] b, low, high, slack
    cdef const Py_ssize_t[::1] groups
    cdef double[::1] u, z, norms, rest, w, change, shifts, levels
    cdef double[:, ::1] Q, R
    cdef Py_ssize_t[::1] free, leaders
    cdef unsigned char[::1] state
    cdef Py_ssize_t m, n, size

    cdef inline Py_ssize_t leader(self, Py_ssize_t i) noexcept:
        return self.leaders[self.groups[i]] if self.groups[i] >= 0 else -1

    cdef inline double residual(self, Py_ssize_t i) noexcept:
        return dot_double(&self.A[i, 0], &self.z[0], self.n) + self.b[i]

    cdef double excess(self, Py_ssize_t i) noexcept:
        cdef Py_ssize_t leader = self.leader(i)
        return self.residual(i) - (self.residual(leader) if leader >= 0 else 0.0)

    cdef double split(self, Py_ssize_t i) noexcept:
        """Write row i as ``w @ Q + rest``. Return the length of the rest, or 0 if it is rounding."""
        cdef Py_ssize_t k, _, leader = self.leader(i)
        cdef double* rest = &self.rest[0]
        cdef double part, before, length, terms = self.norms[i]
        memcpy(rest, &self.A[i, 0], self.n * sizeof(double))
        if leader >= 0:
            axpy_double(-1.0, &self.A[leader, 0], rest, self.n)
            terms += self.norms[leader]
        self.w[: self.size] = 0
        length = sqrt(dot_double(rest, rest, self.n))
        for _ in range(3):
            for k in range(self.size):
                part = dot_double(&self.Q[k, 0], rest, self.n)
                axpy_double(-part, &self.Q[k, 0], rest, self.n)
                self.w[k] += part
            before, length = length, sqrt(dot_double(rest, rest, self.n))
            if length > 0.1 * before:
                break
        return length if length > DEPENDENT * terms and self.size < self.Q.shape[0] else 0.0

    cdef void append(self, Py_ssize_t i, double length) noexcept:
        cdef Py_ssize_t j, k = self.size
        for j in range(self.n):
            self.Q[k, j] = self.rest[j] / length
        for j in range(k):
            self.R[j, k], self.R[k, j] = self.w[j], 0.0
        self.R[k, k], self.free[k], self.state[i] = length, i, FREE
        self.size += 1

    cdef void drop(self, Py_ssize_t place) noexcept:
        cdef Py_ssize_t k
        cdef double c, s, length
        self.size -= 1
        for k in range(self.size + 1):
            memmove(&self.R[k, place], &self.R[k, place] + 1, (self.size - place) * sizeof(double))
        for k in range(place, self.size):
            self.free[k] = self.free[k + 1]
            length = hypot(self.R[k, k], self.R[k + 1, k])
            if length > 0:
                c, s = self.R[k, k] / length, self.R[k + 1, k] / length
                rotate(&self.R[k, k], &self.R[k + 1, k], c, s, self.size - k)
                rotate(&self.Q[k, 0], &self.Q[k + 1, 0], c, s, self.n)
            self.R[k + 1, k] = 0

    cdef bint fix(self, Py_ssize_t i) noexcept:
        """Take a row out of the free ones. Tell whether its group is left with no leader."""
        cdef Py_ssize_t j, k, first = -1, group = self.groups[i]
        cdef bint leads = self.leader(i) == i
        self.state[i] = FIXED
        for k in range(self.size):
            if self.free[k] == i or (leads and self.groups[self.free[k]] == group):
                if first < 0:
                    first = k
                else:  # The first follower takes the lead, which keeps R triangular.
                    for j in range(first + 1):
                        self.R[j, k] -= self.R[j, first]
        if first < 0:
            return True
        if leads:
            self.leaders[group] = self.free[first]
        self.drop(first)
        return False

    cdef Py_ssize_t advance(self, double* step, Py_ssize_t entering, double sign) noexcept:
        """Move u by up to ``step`` along ``-solve(R, w)``, and along ``sign`` in the entering row.

        Return the row that reaches a limit first, or -1.
        """
        cdef Py_ssize_t i, k, blocking = -1, count = self.size + self.leaders.shape[0]
        cdef double rate, room, limit = 0
        cdef double* change = &self.change[0]
        self.shifts[:] = 0
        for k in range(self.size - 1, -1, -1):
            rate = dot_double(&self.R[k, k] + 1, change + k + 1, self.size - k - 1)
            change[k] = -(self.w[k] + rate) / self.R[k, k]
            if self.groups[self.free[k]] >= 0:
                self.shifts[self.groups[self.free[k]]] -= change[k]
        if entering >= 0 and self.groups[entering] >= 0:
            self.shifts[self.groups[entering]] -= sign
        for k in range(count + (entering >= 0)):
            i = self.moving(k, entering, sign, &rate)
            if rate != 0:
                room = ((self.high[i] if rate > 0 else self.low[i]) - self.u[i]) / rate
                if room < step[0]:
                    step[0], blocking = max(room, 0.0), i
                    limit = self.high[i] if rate > 0 else self.low[i]
        if step[0] < INFINITY:
            for k in range(count + (entering >= 0)):
                i = self.moving(k, entering, sign, &rate)
                if rate != 0:
                    self.u[i] = min(max(self.u[i] + step[0] * rate, self.low[i]), self.high[i])
        if blocking >= 0:
            self.u[blocking] = limit
        return blocking

    cdef inline Py_ssize_t moving(
        self, Py_ssize_t k, Py_ssize_t entering, double sign, double* rate
    ) noexcept:
        """Return the k-th of the free rows, the leaders and the entering row, with its rate."""
        if k < self.size:
            rate[0] = self.change[k]
            return self.free[k]
        if k < self.size + self.leaders.shape[0]:
            rate[0] = self.shifts[k - self.size]
            return self.leaders[k - self.size]
        rate[0] = sign
        return entering

    cdef void settle(self) noexcept:
        """Make the free rows' excesses 0, and fix those that reach a limit on the way."""
        cdef Py_ssize_t k, blocking = 0
        cdef double step
        while blocking >= 0:
            for k in range(self.size):
                self.w[k] = -self.excess(self.free[k])
            for k in range(self.size):
                self.w[k] /= self.R[k, k]
                axpy_double(-self.w[k], &self.R[k, k] + 1, &self.w[k] + 1, self.size - k - 1)
            step = 1.0
            blocking = self.advance(&step, -1, 0.0)
            for k in range(self.size):
                axpy_double(step * self.w[k], &self.Q[k, 0], &self.z[0], self.n)
            if blocking >= 0:
                self.fix(blocking)

    cdef Py_ssize_t most_violated(self) noexcept:
        cdef Py_ssize_t i, leader, best = -1
        cdef double excess, norm, noise, score, highest = 0
        cdef double length = sqrt(dot_double(&self.z[0], &self.z[0], self.n))
        for i in range(self.leaders.shape[0]):
            self.levels[i] = self.residual(self.leaders[i]) if self.leaders[i] >= 0 else 0.0
        for i in range(self.m):
            if self.state[i] != FIXED:
                continue
            excess, norm, noise, leader = self.residual(i), self.norms[i], self.slack[i], self.leader(i)
            if leader >= 0:
                excess -= self.levels[self.groups[i]]
                norm, noise = norm + self.norms[leader], noise + self.slack[leader]
            if self.u[i] < self.high[i] if excess > 0 else self.u[i] > self.low[i]:
                if fabs(excess) > noise + 8 * DBL_EPSILON * norm * length:
                    score = fabs(excess) / norm if norm > 0 else INFINITY
                    if score > highest:
                        highest, best = score, i
        return best

    cdef void enter(self, Py_ssize_t i) noexcept:
        """Move u[i] until its excess is 0 or it reaches a limit."""
        cdef Py_ssize_t k, blocking
        cdef double length, step, sign = 1.0 if self.excess(i) > 0 else -1.0
        while True:
            length = self.split(i)
            step = max(sign * self.excess(i), 0.0) / length / length if length > 0 else INFINITY
            for k in range(self.size):
                self.w[k] *= sign
            blocking = self.advance(&step, i, sign)
            if not step < INFINITY:  # It contradicts the free rows.
                self.state[i] = BARRED
                return
            if length > 0:
                axpy_double(-sign * step, &self.rest[0], &self.z[0], self.n)
            if blocking < 0:
                for k in range(self.size):
                    self.w[k] *= sign
                self.append(i, length)
            if blocking < 0 or blocking == i:
                return
            if self.fix(blocking):
                self.leaders[self.groups[i]], self.state[i] = i, FREE
                return

    cdef void start(self) noexcept:
        cdef Py_ssize_t i, leader
        cdef double length
        for i in range(self.m):
            self.norms[i] = sqrt(dot_double(&self.A[i, 0], &self.A[i, 0], self.n))
            if self.u[i] != 0:
                axpy_double(-self.u[i], &self.A[i, 0], &self.z[0], self.n)
            if self.groups[i] >= 0:
                leader = self.leader(i)
                if leader < 0 or self.room(i) > self.room(leader):
                    self.leaders[self.groups[i]] = i
        for i in range(self.m):
            if self.leader(i) == i:
                self.state[i] = FREE
            elif self.u[i] != 0 and self.room(i) > 0:
                length = self.split(i)
                if length > 0:
                    self.append(i, length)

    cdef inline double room(self, Py_ssize_t i) noexcept:
        return min(self.u[i] - self.low[i], self.high[i] - self.u[i])


def solve_dual(
    const double[:, ::1] A,
    const double[::1] b,
    const double[::1] q,
    const double[::1] low,
    const double[::1] high,
    const double[::1] slack,
    const Py_ssize_t[::1] groups,
    double[::1] u,
):
    """Return z, and write its multipliers over the feasible ones in ``u``.

    ``groups`` numbers each row's group, or is -1. A row within ``slack`` of optimal is left alone,
    and so is one whose unlimited multiplier shows that it contradicts others.
    """
    cdef Py_ssize_t i, m = A.shape[0], n = A.shape[1], count = 0, most = min(m, n)
    cdef bint settled = False
    if n == 0 or q.shape[0] != n:
        raise ValueError("q must have an entry for each column of A, and there must be one")
    if not m == b.shape[0] == low.shape[0] == high.shape[0] == slack.shape[0] == u.shape[0]:
        raise ValueError("b, low, high, slack and u must have an entry for each row of A")
    if groups.shape[0] != m:
        raise ValueError("groups must have an entry for each row of A")
    for i in range(m):
        count = max(count, min(groups[i], m) + 1)
    if count > m:
        raise ValueError("groups must be numbered below the number of rows")
    cdef ActiveSet rows = ActiveSet()
    z = np.negative(q)
    rows.A, rows.b, rows.low, rows.high, rows.slack, rows.groups = A, b, low, high, slack, groups
    rows.u, rows.z, rows.m, rows.n, rows.size = u, z, m, n, 0
    rows.Q, rows.R = np.empty((most, n)), np.empty((most, most))
    rows.norms, rows.rest = np.empty(m), np.empty(n)
    rows.w, rows.change = np.empty(most + 1), np.empty(most + 1)
    rows.shifts, rows.levels = np.empty(count), np.empty(count)
    rows.free, rows.leaders = np.empty(most, np.intp), np.full(count, -1, np.intp)
    rows.state = np.zeros(m, np.uint8)
    rows.start()
    rows.settle()
    for _ in range(STEPS_PER_ROW * (m + 10)):
        i = rows.most_violated()
        if i < 0 and settled:
            break
        settled = i < 0
        if settled:  # Once more, against the rounding of the steps so far.
            rows.settle()
        else:
            rows.enter(i)
        PyErr_CheckSignals()
    return z
