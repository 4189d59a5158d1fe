# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The augmented Lagrangian's passes over rows.

With multipliers b, a row's trial dual is the projection of ``b + sigma * weight * gradient``.
It is the derivative of the smoothed loss, and the projection's Jacobian is the second one.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

from .interval cimport IntervalRows, Intervals, interval_loss, interval_projection
from .matrix cimport check_indices, require
from .pairs cimport PairRows, Pairs, dual_by_class, is_idle, margins_of, pair_scale
from .projection cimport Cut, project_by_class, project_by_pair

cdef double FULL = 1 - 1e-12  # Duals that sum to this share of the weight are at their cap.


def interval_trial(IntervalRows rows, const double[:, ::1] duals, const double[:, ::1] Z,
                   double sigma):
    """Return the trial duals, each row's curvature over sigma, and four sums.

    The sums are the loss, the rows' duality gap, the squared change
    of the duals over the step, and the number of rows with curvature.
    """
    cdef Intervals L = rows.rows
    require(duals.shape[0] == Z.shape[0] == L.n and duals.shape[1] == Z.shape[1] == 1)
    trial, curvatures = np.empty((L.n, 1)), np.empty(L.n)
    cdef double[:, ::1] a = trial
    cdef double[::1] curvature = curvatures
    cdef Py_ssize_t i, rank = 0
    cdef double value = 0, gap = 0, change = 0, r, b, weight, loss
    cdef bint inside
    with nogil:
        for i in range(L.n):
            r, weight = Z[i, 0] - L.target[i], L.high[i] - L.low[i]
            a[i, 0] = b = interval_projection(&L, i, duals[i, 0], r, sigma * weight)
            inside = (L.low[i] < b) & (b < L.high[i]) & ((b != 0) | (L.epsilon == 0))
            curvature[i] = weight * inside
            rank += inside
            loss = interval_loss(&L, i, r)
            value += loss
            gap += loss - (b * r - L.epsilon * fabs(b))
            change += (b - duals[i, 0]) * (b - duals[i, 0]) / max(weight, 1e-300)
    return trial, curvatures, value, gap, change / sigma, rank


def interval_slope(IntervalRows rows, const double[:, ::1] duals, const double[:, ::1] Z,
                   const double[:, ::1] dZ, const double[:, ::1] slopes, double step,
                   double sigma, const Py_ssize_t[::1] among):
    """Return how much the smoothed loss's slope along dZ has risen after ``step``.

    Also return the rows whose slopes have changed. At a shorter step no others can have, so
    they may be passed as ``among``.
    """
    cdef Intervals L = rows.rows
    require(duals.shape[0] == Z.shape[0] == dZ.shape[0] == slopes.shape[0] == L.n)
    require(duals.shape[1] == Z.shape[1] == dZ.shape[1] == slopes.shape[1] == 1)
    cdef bint every = among is None
    cdef Py_ssize_t n = _count(among, L.n), m, i, count = 0
    changed = np.empty(n + 1, dtype=np.intp)
    cdef Py_ssize_t[::1] out = changed
    cdef double rise = 0, b
    with nogil:
        for m in range(n):
            out[count] = i = m if every else among[m]
            b = interval_projection(&L, i, duals[i, 0], Z[i, 0] + step * dZ[i, 0] - L.target[i],
                                    sigma * (L.high[i] - L.low[i]))
            rise += (b - slopes[i, 0]) * dZ[i, 0]
            count += b != slopes[i, 0]
    return rise, changed[:count]


cdef Py_ssize_t _count(const Py_ssize_t[::1] among, Py_ssize_t n) except -1:
    if among is None:
        return n
    check_indices(among, n)
    return among.shape[0]


cdef int _check(const Pairs* L, const double[:, ::1] duals, const double[:, ::1] Z) except -1:
    require(duals.shape[0] == (L.n if dual_by_class(L) else L.starts[L.n]))
    return require(Z.shape[0] == L.n and duals.shape[1] == Z.shape[1] == L.K)


cdef inline double _pair_row(const Pairs* L, Py_ssize_t i, const double* duals, const double* z,
                             double step, double* out, double* slopes,
                             double* scratch) noexcept nogil:
    """Write a row's trial duals and its slopes, and return the dual's linear term."""
    cdef Py_ssize_t first = L.starts[i], trues = L.starts[i + 1] - first, K = L.K, m, k, true
    cdef const double* margin
    cdef double linear = 0, amount
    cdef Cut cut
    if dual_by_class(L):
        margin = margins_of(L, i)
        for k in range(K):
            out[k] = duals[k] + step * (z[k] + margin[k])
        for m in range(trues):
            true = L.labels[first + m]
            scratch[m], out[true] = -duals[true] - step * z[true], -INFINITY
        cut = project_by_class(out, K, scratch, trues, L.weight[i])
        for k in range(K):
            out[k] = max(out[k] - cut.wrong, 0.0)
            linear += margin[k] * out[k]
        for m in range(trues):
            out[L.labels[first + m]] = -max(scratch[m] - cut.true, 0.0)
        if slopes != out:
            for k in range(K):
                slopes[k] = out[k]
        return linear
    for m in range(trues):
        true = L.labels[first + m]
        for k in range(K):
            amount = L.margin[true * L.lead + k] + pair_scale(L, true, k) * (z[k] - z[true])
            out[m * K + k] = duals[m * K + k] + step * amount
        for k in range(trues):
            out[m * K + L.labels[first + k]] = -INFINITY
    project_by_pair(out, trues * K, L.weight[i])
    for k in range(K):
        slopes[k] = 0
    for m in range(trues):
        true = L.labels[first + m]
        for k in range(K):
            amount = out[m * K + k] * pair_scale(L, true, k)
            slopes[k] += amount
            slopes[true] -= amount
            linear += out[m * K + k] * L.margin[true * L.lead + k]
    return linear


def pair_trial(PairRows rows, const double[:, ::1] duals, const double[:, ::1] Z, double sigma):
    """Return the trial duals, the slopes in Z, their minorant at Z and the change."""
    cdef Pairs L = rows.rows
    _check(&L, duals, Z)
    cdef bint by_class = dual_by_class(&L)
    trial = np.zeros((duals.shape[0], L.K))
    slopes = trial if by_class else np.zeros((L.n, L.K))
    cdef double[:, ::1] out = trial, A = slopes
    cdef double[::1] scratch = np.empty(L.K)
    cdef Py_ssize_t i, k, first
    cdef double linear = 0, inner = 0, change = 0, moved
    cdef const double* old
    cdef double* new
    with nogil:
        for i in range(L.n):
            if is_idle(&L, i):
                continue
            first = i if by_class else L.starts[i]
            old, new, moved = &duals[first, 0], &out[first, 0], 0
            linear += _pair_row(&L, i, old, &Z[i, 0], sigma * L.weight[i], new, &A[i, 0],
                                &scratch[0])
            for k in range(L.K):
                inner += A[i, k] * Z[i, k]
            for k in range(L.K * (1 if by_class else L.starts[i + 1] - first)):
                moved += (new[k] - old[k]) * (new[k] - old[k])
            change += moved / L.weight[i]
    return trial, slopes, linear + inner, change / sigma


def pair_slope(PairRows rows, const double[:, ::1] duals, const double[:, ::1] Z,
               const double[:, ::1] dZ, const double[:, ::1] slopes, double step, double sigma,
               const Py_ssize_t[::1] among):
    """As `interval_slope`."""
    cdef Pairs L = rows.rows
    _check(&L, duals, Z)
    require(dZ.shape[0] == slopes.shape[0] == L.n and dZ.shape[1] == slopes.shape[1] == L.K)
    cdef bint by_class = dual_by_class(&L)
    cdef double[:, ::1] scratch = np.empty((rows.most + 4, L.K))
    cdef double* z = &scratch[0, 0]
    cdef double* out = &scratch[3, 0]
    cdef double* a = out if by_class else &scratch[1, 0]
    cdef bint every = among is None
    cdef Py_ssize_t n = _count(among, L.n), m, i, k, count = 0
    changed = np.empty(n + 1, dtype=np.intp)
    cdef Py_ssize_t[::1] moved = changed
    cdef double rise = 0, row
    with nogil:
        for m in range(n):
            moved[count] = i = m if every else among[m]
            if is_idle(&L, i):
                continue
            for k in range(L.K):
                z[k] = Z[i, k] + step * dZ[i, k]
            _pair_row(&L, i, &duals[i if by_class else L.starts[i], 0], z, sigma * L.weight[i],
                      out, a, &scratch[2, 0])
            row = 0
            for k in range(L.K):
                row += (a[k] - slopes[i, k]) * dZ[i, k]
            rise += row
            count += row != 0
    return rise, changed[:count]


def pair_totals(PairRows rows, const double[:, ::1] duals, bint by_margin):
    """Return the sum of each row's positive duals, times their margins if asked."""
    cdef Pairs L = rows.rows
    cdef bint by_class = dual_by_class(&L)
    require(duals.shape[0] == (L.n if by_class else L.starts[L.n]) and duals.shape[1] == L.K)
    totals = np.zeros(L.n)
    cdef double[::1] out = totals
    cdef Py_ssize_t i, m, k
    cdef const double* margin
    cdef double total
    with nogil:
        for i in range(L.n):
            if is_idle(&L, i):
                continue
            total = 0
            for m in range(i if by_class else L.starts[i], i + 1 if by_class else L.starts[i + 1]):
                margin = margins_of(&L, i) if by_class else L.margin + L.labels[m] * L.lead
                for k in range(L.K):
                    total += max(duals[m, k], 0.0) * (margin[k] if by_margin else 1.0)
            out[i] = total
    return totals


cdef struct Variable:  # A dual variable's column in the slopes: scale * (e[up] - e[down]).
    Py_ssize_t up, down
    double scale


cdef class _Factors:
    """Collects the rows of a sparse matrix C over the cells of Z."""

    cdef Py_ssize_t[:, ::1] places
    cdef double[::1] amounts, row
    cdef Py_ssize_t count, rank, K

    cdef int emit(self, Py_ssize_t i) except -1 nogil:
        cdef Py_ssize_t k
        if self.count + self.K > self.amounts.shape[0]:
            with gil:
                self.places = np.concatenate([self.places, np.empty_like(self.places)])
                self.amounts = np.concatenate([self.amounts, np.empty_like(self.amounts)])
        for k in range(self.K):
            if self.row[k] != 0:
                self.places[self.count, 0], self.places[self.count, 1] = self.rank, i * self.K + k
                self.amounts[self.count], self.row[k] = self.row[k], 0
                self.count += 1
        self.rank += 1
        return 0

    cdef void add(self, const Variable* group, Py_ssize_t size, double amount) noexcept nogil:
        cdef Py_ssize_t m
        for m in range(size):
            self.row[group[m].up] += amount * group[m].scale
            if group[m].down >= 0:
                self.row[group[m].down] -= amount * group[m].scale

    cdef int centre(self, Py_ssize_t i, const Variable* group, Py_ssize_t size,
                    double weight) except -1 nogil:
        """Emit an orthogonal basis of the moves that keep the group's sum: Haar's, as it is sparse."""
        if size < 2:
            return 0
        cdef Py_ssize_t half = size // 2
        cdef double norm = sqrt(weight * half * (size - half) / size)
        self.add(group, half, norm / half)
        self.add(group + half, size - half, -norm / (size - half))
        self.emit(i)
        self.centre(i, group, half, weight)
        return self.centre(i, group + half, size - half, weight)


def pair_factors(PairRows rows, const double[:, ::1] trial):
    """Return the rank, rows, cells and amounts of C: ``sigma * C.T @ C`` is the curvature in Z."""
    cdef Pairs L = rows.rows
    cdef bint by_class = dual_by_class(&L)
    require(trial.shape[0] == (L.n if by_class else L.starts[L.n]) and trial.shape[1] == L.K)
    cdef _Factors C = _Factors()
    C.K, C.row, C.amounts = L.K, np.zeros(L.K), np.empty(L.n + L.K)
    C.places = np.empty((L.n + L.K, 2), dtype=np.intp)
    cdef double[:, ::1] storage = np.empty(((rows.most + 1) * L.K, 3))
    cdef Variable* group = <Variable*>&storage[0, 0]
    cdef Py_ssize_t i, m, k, size, split
    cdef double total
    with nogil:
        for i in range(L.n):
            total, size = 0, 0
            for m in range(i if by_class else L.starts[i], i + 1 if by_class else L.starts[i + 1]):
                for k in range(L.K):
                    if trial[m, k] > 0:
                        group[size].up, group[size].down = k, -1 if by_class else L.labels[m]
                        group[size].scale = 1.0 if by_class else pair_scale(&L, L.labels[m], k)
                        total += trial[m, k]
                        size += 1
            split = size
            for m in range(L.starts[i], L.starts[i + 1] if by_class else 0):
                if trial[i, L.labels[m]] < 0:
                    group[size] = Variable(L.labels[m], -1, 1.0)
                    size += 1
            if total >= FULL * L.weight[i]:
                C.centre(i, group, split, L.weight[i])
                C.centre(i, group + split, size - split, L.weight[i])
            elif by_class:
                C.centre(i, group, size, L.weight[i])
            else:
                for m in range(size):
                    C.add(group + m, 1, sqrt(L.weight[i]))
                    C.emit(i)
    factor, cells = np.asarray(C.places)[:C.count].T.copy()
    return C.rank, factor, cells, np.array(C.amounts[:C.count])
