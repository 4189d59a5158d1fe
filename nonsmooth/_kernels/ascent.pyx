# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Dual coordinate ascent: shuffled sweeps over the rows, and classes, that have not settled."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from .interval cimport IntervalRows, Intervals, interval_loss, interval_projection
from .matrix cimport (Design, Matrix, Row, column_at, prefetch_row, require, row_add, row_dot,
                      row_of, value_at)
from .pairs cimport PairRows, Pairs, dual_by_class, is_idle, margins_of, pair_scale
from .projection cimport Cut, project_by_class
from .simd cimport PREFETCH, sparse_scores, sparse_update
from .sweeps cimport shuffle, soft

cdef enum:
    # What a visit to a row, and to each of its classes, costs beside the products.
    ROW_WORK = 20
    CLASS_WORK = 10
# In units of a sweep's typical move: how far a resting dual's score must be from waking it, and
# from what move on a row is pursued. That ends when the squared moves fall to CALM of the latter.
cdef double CAUTION = 3, HOT = 3, CALM = 0.05


@cython.final
cdef class Ascent:
    """Maximizes the dual of ``risk + sum(x**2 / inverse) / 2 + sum(l1 * abs(x)) - pull @ x``.

    ``W`` is the primal point and is kept up to date: shape (width, K) for sparse rows and
    (K, width) for dense ones. Given ``U`` and ``l1`` of that shape, U is ``pull - X.T @ slopes``
    and W its scaled soft threshold; otherwise ``inverse`` is the same for all but the intercept.
    With ``gram``, the matrix is ``X @ diag(inverse) @ X.T`` and W holds the scores.
    """

    cdef Matrix matrix
    cdef object loss
    cdef const Design* X
    cdef Intervals intervals
    cdef Pairs pairs
    cdef Py_ssize_t K, stride, lead, work
    cdef bint general, gram
    cdef double[:, ::1] duals, W, U, scratch
    cdef const double[:, ::1] l1
    cdef const double[::1] inverse, norms
    cdef Py_ssize_t[::1] order, hot, moved
    cdef double[::1] changes, spread
    cdef double[::1] heat  # How far a row has lately moved its own score.
    cdef int[:, ::1] classes  # A row's count of true labels, of all live labels, then these.
    cdef unsigned long long seed
    cdef double gap, squares, moves
    cdef Py_ssize_t live
    cdef public double keep  # A dual rests when the scores are further than this from moving it.
    cdef public double drift  # How far scores are expected to move before the next screening.

    def __init__(self, Matrix matrix, loss, double[:, ::1] duals, const double[::1] norms,
                 double[:, ::1] W, const double[::1] inverse, double[:, ::1] U,
                 const double[:, ::1] l1, bint gram, unsigned long long seed):
        self.matrix, self.X, self.loss = matrix, &matrix.X, loss
        cdef Py_ssize_t n = matrix.X.n, width = matrix.width, size = n
        if isinstance(loss, IntervalRows):
            self.intervals, self.K = (<IntervalRows>loss).rows, 1
            require(self.intervals.n == n)
        else:
            self.pairs = (<PairRows?>loss).rows
            self.K, size = self.pairs.K, n if loss.by_class else len(loss.labels)
            require(self.pairs.n == n)
        cdef bint dense = self.X.indices == NULL
        self.stride, self.lead = (1 if dense else self.K), (width if dense else 1)
        shape = (self.K, width) if dense else (width, self.K)
        self.general, self.gram = U is not None, gram
        require(np.shape(W) == shape and (U is None or np.shape(U) == np.shape(l1) == shape))
        require(np.shape(duals) == (size, self.K) and norms.shape[0] == n)
        require(inverse.shape[0] == width and (not gram or (dense and width == n)))
        self.duals, self.norms, self.W, self.U, self.l1 = duals, norms, W, U, l1
        self.inverse, self.seed, self.keep = inverse, seed, INFINITY
        self.scratch = np.empty((4, self.K))
        self.order, self.hot = np.empty((2, n), dtype=np.intp)
        self.heat, self.moved = np.zeros(n), np.empty(self.K, dtype=np.intp)
        self.changes, self.spread = np.empty((2, self.K))
        self.classes = np.zeros((n, self.K + 2 if self.K > 1 else 0), dtype=np.intc)

    def screen(self, const double[:, ::1] Z, Py_ssize_t first):
        """Given the scores of the rows from ``first`` on, return those that have not settled."""
        require(Z.shape[1] == self.K and 0 <= first <= self.X.n - Z.shape[0])
        rows = np.empty(Z.shape[0] + 1, dtype=np.intp)
        cdef Py_ssize_t[::1] out = rows
        cdef double[:, ::1] scratch = np.empty((4, self.K))
        cdef Py_ssize_t m, i, count = 0
        with nogil:
            for m in range(Z.shape[0]):
                out[count] = i = first + m
                if self.K == 1:
                    count += self._unsettled(i, self.duals[i, 0], Z[m, 0] - self.intervals.target[i])
                elif is_idle(&self.pairs, i):
                    continue
                else:
                    self._wake_classes(i)
                    count += (not dual_by_class(&self.pairs)
                              or self._by_class(i, &Z[m, 0], &scratch[0, 0], False))
        return rows[:count]

    def wake(self, const Py_ssize_t[::1] rows):
        """Sweep these rows, which `screen` has returned, from now on."""
        cdef Py_ssize_t m, i
        require(rows.shape[0] <= self.X.n)
        for m in range(rows.shape[0]):
            i = rows[m]
            require(0 <= i < self.X.n and (self.K == 1 or self.classes[i, 1] > 1))
            self.order[m] = i
        self.live = rows.shape[0]

    def sweep(self, double target, double budget):
        """Sweep until the live rows' gap is within ``target`` or the work passes ``budget``.

        Return that gap, as the last sweep met it, and the work.
        """
        cdef Py_ssize_t m, i, kept, before
        cdef double gap, unrest
        cdef bint stays
        self.work = 0
        with nogil:
            while True:
                shuffle(&self.order[0], self.live, &self.seed)
                self.gap = self.squares = self.moves = 0
                kept, before = 0, self.work
                for m in range(self.live):
                    i = self.order[m]
                    self._prefetch(m)
                    self.heat[i] *= 0.5
                    stays = self._step(i)
                    self.order[kept] = i
                    kept += stays
                self.live, gap = kept, self.gap
                unrest = sqrt(self.squares / max(self.moves, 1.0))
                self.keep = max(CAUTION * unrest, self.drift)
                if gap > target:
                    self._pursue(HOT * unrest, self.work - before)
                self.work += ROW_WORK
                if not gap > target or self.work >= budget:
                    break
        return gap, self.work

    cdef void _pursue(self, double limit, double budget) noexcept nogil:
        """Sweep the few rows that move most, for as long as they keep moving.

        Nearly equal rows pass their duals to each other in many tiny steps, which would
        otherwise cost a sweep of all live rows each.
        """
        cdef Py_ssize_t m, count = 0, before = self.work
        for m in range(self.live):
            self.hot[count] = self.order[m]
            count += self.heat[self.order[m]] > limit
        while count > 1 and self.work - before < budget:
            self.squares = 0
            for m in range(count):
                self._step(self.hot[m])
            if not self.squares > CALM * count * limit * limit:
                break

    cdef inline bint _step(self, Py_ssize_t i) noexcept nogil:
        """Maximize over the duals of row i, and tell whether it stays live."""
        self.work += ROW_WORK
        if self.K == 1:
            return self._interval(i)
        if not dual_by_class(&self.pairs):
            return self._by_pair(i)
        self._score(i, &self.scratch[3, 0])
        return self._by_class(i, &self.scratch[3, 0], &self.scratch[0, 0], True)

    cdef inline void _prefetch(self, Py_ssize_t m) noexcept nogil:
        cdef Py_ssize_t i
        if m + 4 >= self.live:
            return
        i = self.order[m + 4]
        PREFETCH(&self.norms[i])
        PREFETCH(&self.heat[i])
        PREFETCH(&self.duals[0, 0] + i * self.K)
        if self.X.indices != NULL:
            PREFETCH(self.X.starts + i)
        if self.K == 1:
            PREFETCH(self.intervals.target + i)
            PREFETCH(self.intervals.low + i)
            PREFETCH(self.intervals.high + i)
        else:
            PREFETCH(&self.classes[i, 0])
            PREFETCH(self.pairs.starts + i)
            PREFETCH(self.pairs.weight + i)
        prefetch_row(self.X, self.order[m + 2])

    cdef inline double _dot(self, Py_ssize_t i, Py_ssize_t k) noexcept nogil:
        if self.gram:
            return self.W[k, i]
        self.work += row_of(self.X, i).size
        return row_dot(self.X, i, &self.W[0, 0] + k * self.lead, self.stride)

    cdef inline void _move(self, Py_ssize_t i, Py_ssize_t k, double change) noexcept nogil:
        """Follow a change of row i's slope in class k."""
        cdef Row row = row_of(self.X, i)
        cdef double* W = &self.W[0, 0] + k * self.lead
        cdef double* U
        cdef const double* l1
        cdef Py_ssize_t j, column, at
        self.work += row.size
        if not self.general:
            row_add(self.X, i, -change * self.inverse[0], W, self.stride)
            if self.X.intercept:
                W[self.X.d * self.stride] -= change * (self.inverse[self.X.d] - self.inverse[0])
            return
        U, l1 = &self.U[0, 0] + k * self.lead, &self.l1[0, 0] + k * self.lead
        self.work += 2 * row.size
        for j in range(row.size + self.X.intercept):
            column = column_at(row, j) if j < row.size else self.X.d
            at = column * self.stride
            U[at] -= change * (value_at(row, j) if j < row.size else 1.0)
            W[at] = soft(U[at], l1[at]) * self.inverse[column]

    cdef inline void _move_classes(self, Py_ssize_t i, Py_ssize_t count) noexcept nogil:
        """Follow the first ``changes``, in the classes ``moved``, in few passes over the row."""
        cdef Row row = row_of(self.X, i)
        cdef Py_ssize_t K = self.K, m = 0, j, first, second
        cdef double* W = &self.W[0, 0]
        cdef double* w
        cdef double up, down, scale = -self.inverse[0]
        cdef bint plain = row.indices != NULL and row.centre == NULL and not self.general
        if plain and count > 2 and 6 * count > K:
            for j in range(K):
                self.spread[j] = 0
            for j in range(count):
                self.spread[self.moved[j]] = scale * self.changes[j]
            sparse_update(row.values, row.indices, row.gap, row.size, &self.spread[0], K, W)
            self.work += row.size * (1 + K // 4)
            m = count
        while plain and m + 1 < count:
            first, second = self.moved[m], self.moved[m + 1]
            up, down = scale * self.changes[m], scale * self.changes[m + 1]
            for j in range(row.size):
                w = W + row.indices[j * row.gap] * K
                w[first] += up * row.values[j]
                w[second] += down * row.values[j]
            self.work += row.size
            m += 2
        for j in range(m if self.X.intercept else 0):
            W[self.X.d * K + self.moved[j]] -= self.changes[j] * self.inverse[self.X.d]
        for j in range(m, count):
            self._move(i, self.moved[j], self.changes[j])

    cdef inline void _record(self, Py_ssize_t i, double change) noexcept nogil:
        """Note how far a step moved its own score."""
        self.squares += change * change
        self.moves += 1
        self.heat[i] = max(self.heat[i], fabs(change))

    cdef inline bint _unsettled(self, Py_ssize_t i, double a, double r) noexcept nogil:
        cdef const Intervals* L = &self.intervals
        return not ((L.low[i] == L.high[i])
                    | ((a == L.high[i]) & (r - L.epsilon > self.keep))
                    | ((a == L.low[i]) & (-r - L.epsilon > self.keep))
                    | ((a == 0) & (L.epsilon - fabs(r) > self.keep)))

    cdef inline bint _interval(self, Py_ssize_t i) noexcept nogil:
        cdef const Intervals* L = &self.intervals
        cdef double a = self.duals[i, 0], r = self._dot(i, 0) - L.target[i]
        cdef double b = interval_projection(L, i, a, r, 1 / self.norms[i])
        if b == a:
            return self._unsettled(i, a, r)
        self.gap += interval_loss(L, i, r) - (a * r - L.epsilon * fabs(a))
        self.duals[i, 0] = b
        self._move(i, 0, b - a)
        self._record(i, (b - a) * self.norms[i])
        return True

    cdef inline void _wake_classes(self, Py_ssize_t i) noexcept nogil:
        cdef const Pairs* L = &self.pairs
        cdef int* entry = &self.classes[i, 0]
        cdef Py_ssize_t trues = L.starts[i + 1] - L.starts[i], m = 0, k
        entry[0], entry[1] = <int>trues, <int>L.K
        for k in range(L.K):
            if m < trues and L.labels[L.starts[i] + m] == k:
                entry[2 + m] = <int>k
                m += 1
            else:
                entry[2 + trues + k - m] = <int>k

    cdef inline void _score(self, Py_ssize_t i, double* z) noexcept nogil:
        """Write the scores of the row's live classes."""
        cdef const int* live = &self.classes[i, 2]
        cdef Py_ssize_t count = self.classes[i, 1], K = self.K, turn, m, j
        cdef Row row = row_of(self.X, i)
        cdef const double* W = &self.W[0, 0]
        cdef const double* w
        cdef double first, second
        if row.indices == NULL or row.centre != NULL:
            for m in range(count):
                z[live[m]] = self._dot(i, live[m])
            return
        if 4 * count > K and (count > 2 or K < 4):
            sparse_scores(row.values, row.indices, row.gap, row.size, W, K, z)
            self.work += row.size * (1 + K // 4)
        else:
            for turn in range((count + 1) // 2):
                m = min(2 * turn, count - 2)
                first = second = 0
                for j in range(row.size):
                    w = W + row.indices[j * row.gap] * K
                    first += row.values[j] * w[live[m]]
                    second += row.values[j] * w[live[m + 1]]
                z[live[m]], z[live[m + 1]] = first, second
            self.work += row.size * count
        for m in range(count if self.X.intercept else 0):
            z[live[m]] += W[self.X.d * K + live[m]]

    cdef inline bint _by_class(self, Py_ssize_t i, const double* z, double* values,
                               bint stepping) noexcept nogil:
        """Take a row's step, if asked to; drop its settled classes; tell whether it stays."""
        cdef int* entry = &self.classes[i, 0]
        cdef int* live = entry + 2
        cdef Py_ssize_t trues = entry[0], count = entry[1], kept = 0, changed = 0, m, k
        cdef const double* margin = margins_of(&self.pairs, i)
        cdef double* a = &self.duals[i, 0]
        cdef double step = 1 / self.norms[i], reach = self.keep * step, weight = self.pairs.weight[i]
        cdef double least = INFINITY, most = -INFINITY, inner = 0, largest = 0, height, b
        for m in range(trues):
            k = live[m]
            values[m], least = -a[k] - step * z[k], min(z[k], least)
            inner += a[k] * z[k]
        for m in range(trues, count):
            k = live[m]
            height = z[k] + margin[k]
            values[m], most = a[k] + step * height, max(height, most)
            inner += a[k] * height
        cdef Cut cut = project_by_class(values + trues, count - trues, values, trues, weight)
        for m in range(count):
            k = live[m]
            height = values[m] - (cut.true if m < trues else cut.wrong)
            b = -max(height, 0.0) if m < trues else max(height, 0.0)
            if b != a[k]:
                largest = max(largest, fabs(b - a[k]))
                if stepping:
                    self.moved[changed], self.changes[changed] = k, b - a[k]
                    a[k] = b
                    changed += 1
            # The top of either side stays: a projection needs both.
            if a[k] != 0 or not (height < -reach and values[m] < 0):
                live[kept] = <int>k
                kept += 1
            if m == trues - 1:
                entry[0] = <int>kept
        entry[1] = <int>kept
        if stepping:
            self._move_classes(i, changed)
            self.work += CLASS_WORK * count
            self.gap += weight * max(most - least, 0.0) - inner
            if largest > 0:
                self._record(i, largest / step)
        return largest > 0 or not (cut.wrong > reach or (kept == 2 and cut.excess > reach))

    cdef bint _by_pair(self, Py_ssize_t i) noexcept nogil:
        """Shift weight from the row's worst used pair, or its unused weight, to its best."""
        cdef const Pairs* L = &self.pairs
        cdef Py_ssize_t K = L.K, first = L.starts[i], trues = L.starts[i + 1] - first
        cdef Py_ssize_t turn, m, k, true, up, down, side
        cdef double* a = &self.duals[first, 0]
        cdef double* z = &self.scratch[0, 0]
        cdef double* total = &self.scratch[1, 0]
        cdef double* move = &self.scratch[2, 0]
        cdef double* barred = &self.scratch[3, 0]
        cdef double rise, best, worst, spare, inner, length, amount, largest = 0
        for k in range(K):
            z[k], total[k], barred[k] = self._dot(i, k), 0, 0
        for m in range(trues):
            barred[L.labels[first + m]] = 1
        for turn in range(2 * K):
            best, worst, spare, inner, up, down = 0, INFINITY, L.weight[i], 0, -1, -1
            for m in range(trues):
                true = L.labels[first + m]
                for k in range(K):
                    rise = L.margin[true * L.lead + k] + pair_scale(L, true, k) * (z[k] - z[true])
                    if rise > best and not barred[k]:
                        best, up = rise, m * K + k
                    if a[m * K + k] > 0:
                        spare -= a[m * K + k]
                        inner += a[m * K + k] * rise
                        if rise < worst:
                            worst, down = rise, m * K + k
            self.work += 4 * trues * K
            if turn == 0:
                self.gap += L.weight[i] * best - inner
            if spare > 1e-14 * L.weight[i] and worst > 0:
                worst, down = 0, -1
            largest = max(largest, best - worst)
            if not best - worst > 0.1 * largest:
                break
            for k in range(K):
                move[k] = 0
            for side in range(2):
                m = down if side else up
                if m >= 0:
                    true = L.labels[first + m // K]
                    amount = (1 - 2 * side) * pair_scale(L, true, m % K)
                    move[m % K] += amount
                    move[true] -= amount
            length = 0
            for k in range(K):
                length += move[k] * move[k]
            amount = min((best - worst) / (length * self.norms[i]), a[down] if down >= 0 else spare)
            if up >= 0:
                a[up] += amount
            if down >= 0:
                a[down] -= amount
            for k in range(K):
                total[k] += amount * move[k]
                z[k] -= amount * move[k] * self.norms[i]
        for k in range(K):
            if total[k] != 0:
                self._move(i, k, total[k])
        if largest > 0:
            self._record(i, largest)
        return largest > 0 or up >= 0 or down >= 0
