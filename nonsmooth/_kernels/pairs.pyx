# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Rows of K scores z, with the loss ``max(0, margin + z[wrong] - z[true])`` over label pairs.

That covers the multiclass and multilabel hinge. With a uniform margin the true and the wrong
label are chosen apart from each other, so a row costs O(K log K) however many labels it has.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs
from libc.stdlib cimport free, realloc

from .envelope cimport Affine, upper_envelope
from .matrix cimport check_indices, require


def equal_margins(double margin, Py_ssize_t K):
    """Return the (K, K) table with 0 on its diagonal, as a view of ``2 * K - 1`` numbers."""
    values = np.full(2 * K - 1, margin)
    values[K - 1] = 0
    return np.lib.stride_tricks.sliding_window_view(values, K)[::-1]


def _with_equal_margins(starts, labels, weight, table, kind):
    return PairRows(starts, labels, weight, equal_margins(*table), *kind)


cdef class PairRows:
    def __init__(self, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] labels,
                 const double[::1] weight, margins, bint uniform, bint slack, bint single):
        cdef const double[:, :] margin = margins
        cdef Py_ssize_t n = weight.shape[0], K = margin.shape[0], i, m
        require(starts.shape[0] == n + 1 and margin.shape[1] == K and K > 1)
        require(margin.strides[1] == 8 and margin.strides[0] % 8 == 0)
        require(starts[0] == 0 and starts[n] == labels.shape[0] and not (uniform and slack))
        check_indices(starts, labels.shape[0] + 1)
        check_indices(labels, K)
        for i in range(n):
            require(starts[i] <= starts[i + 1])
            self.most = max(self.most, starts[i + 1] - starts[i])
            for m in range(starts[i] + 1, starts[i + 1]):
                require(labels[m - 1] < labels[m])
        self.starts, self.labels = np.asarray(starts), np.asarray(labels)
        self.weight, self.margin = np.asarray(weight), margins
        self.rows = Pairs(n, K, &starts[0], &labels[0], &weight[0], &margin[0, 0],
                          margin.strides[0] // 8, uniform, slack, single)
        require(self.most <= 1 or not single)

    def __reduce__(self):
        if self.rows.lead > 0:
            return PairRows, (self.starts, self.labels, self.weight, self.margin, *self.kind)
        table = self.margin[0, 1], self.rows.K
        return _with_equal_margins, (self.starts, self.labels, self.weight, table, self.kind)

    @property
    def kind(self):
        """Whether the margin is uniform, whether it rescales the slack, whether labels are single."""
        return self.rows.uniform, self.rows.slack, self.rows.single

    @property
    def by_class(self):
        """Whether there is a dual variable for each class, not for each pair."""
        return dual_by_class(&self.rows)

    def evaluate(self, const double[:, ::1] Z, double tie):
        """Return the loss, the ties' linearization error, each row's worst pair and the tied rows.

        A row without loss has the pair (0, 0).
        """
        cdef Pairs L = self.rows
        require(Z.shape[0] == L.n and Z.shape[1] == L.K)
        chosen, tied = np.zeros((L.n, 2), dtype=np.intp), np.empty(L.n + 1, dtype=np.intp)
        cdef Py_ssize_t[:, ::1] pairs = chosen
        cdef Py_ssize_t[::1] ties = tied
        cdef double[::1] scratch = np.empty(L.K)
        cdef Py_ssize_t i, count = 0
        cdef double value = 0, error = 0, lead, tolerance, loss
        with nogil:
            for i in range(L.n):
                if is_idle(&L, i):
                    continue
                loss = _worst(&L, i, &Z[i, 0], &scratch[0], &pairs[i, 0], &lead)
                value += L.weight[i] * loss
                tolerance = _tolerance(&L, i, &Z[i, 0], loss, tie)
                if lead <= tolerance:
                    ties[count] = i
                    count += 1
                    error += 2 * L.weight[i] * tolerance
        return value, error, chosen, tied[:count].copy()

    def steepest(self, const double[:, ::1] Z, const Py_ssize_t[::1] rows,
                 const double[:, ::1] dZ, double tie):
        """Return, for each tied row, the pair among its worst whose loss rises most along dZ."""
        cdef Pairs L = self.rows
        require(Z.shape[0] == L.n and dZ.shape[0] == rows.shape[0])
        require(Z.shape[1] == dZ.shape[1] == L.K)
        check_indices(rows, L.n)
        chosen = np.zeros((rows.shape[0], 2), dtype=np.intp)
        cdef Py_ssize_t[:, ::1] pairs = chosen
        cdef double[::1] scratch = np.empty(L.K)
        cdef Py_ssize_t m, i
        cdef double loss, lead
        with nogil:
            for m in range(rows.shape[0]):
                i = rows[m]
                if not is_idle(&L, i):
                    loss = _worst(&L, i, &Z[i, 0], &scratch[0], &pairs[m, 0], &lead)
                    _steepest(&L, i, &Z[i, 0], &dZ[m, 0], &scratch[0], loss,
                              _tolerance(&L, i, &Z[i, 0], loss, tie), &pairs[m, 0])
        return chosen

    def changes(self, const Py_ssize_t[:, ::1] new, const Py_ssize_t[:, ::1] old=None,
                const Py_ssize_t[::1] rows=None):
        """Return the cells and amounts by which the loss's slopes in Z differ between pairs.

        ``new`` is for the given rows, by default all; ``old`` is for all, by default no loss.
        """
        cdef Pairs L = self.rows
        cdef Py_ssize_t n = new.shape[0], m, i, count = 0
        cdef bint every = rows is None, fresh = old is None
        require(new.shape[1] == 2 and n == (L.n if every else rows.shape[0]))
        require(fresh or (old.shape[0] == L.n and old.shape[1] == 2))
        if not every:
            check_indices(rows, L.n)
        cells, amounts = np.empty(4 * n + 1, dtype=np.intp), np.empty(4 * n + 1)
        cdef Py_ssize_t[::1] cell = cells
        cdef double[::1] amount = amounts
        cdef Py_ssize_t[4] k
        cdef double[4] c
        cdef Py_ssize_t a, b
        with nogil:
            for m in range(n):
                i = m if every else rows[m]
                k[0], k[1] = new[m, 0], new[m, 1]
                k[2], k[3] = (0 if fresh else old[i, 0]), (0 if fresh else old[i, 1])
                if k[0] == k[2] and k[1] == k[3]:
                    continue
                if min(k[0], k[1], k[2], k[3]) < 0 or max(k[0], k[1], k[2], k[3]) >= L.K:
                    raise IndexError("a label is out of range")
                c[1] = L.weight[i] * pair_scale(&L, k[0], k[1]) * (k[0] != k[1])
                c[2] = L.weight[i] * pair_scale(&L, k[2], k[3]) * (k[2] != k[3])
                c[0], c[3] = -c[1], -c[2]
                for a in range(4):
                    for b in range(a + 1, 4):
                        if k[a] == k[b]:
                            c[a], c[b] = 0, c[a] + c[b]
                    cell[count], amount[count] = i * L.K + k[a], c[a]
                    count += c[a] != 0
        return cells[:count], amounts[:count]

    def breakpoints(self, const double[:, ::1] Z, const double[:, ::1] dZ, double start,
                    double stop):
        """Return the slope of ``Z + step * dZ`` at ``start``, and steps and jumps up to stop."""
        cdef Pairs L = self.rows
        require(Z.shape[0] == dZ.shape[0] == L.n and Z.shape[1] == dZ.shape[1] == L.K)
        cdef double[:, ::1] scratch = np.empty(((3 if L.uniform else self.most + 1) * L.K, 3))
        cdef Affine* lines = <Affine*>&scratch[0, 0]
        cdef double* found = NULL
        cdef double* larger
        cdef Py_ssize_t i, m, size, count = 0, room = 0
        cdef double slope = 0
        try:
            with nogil:
                for i in range(L.n):
                    if is_idle(&L, i):
                        continue
                    size = _row_envelope(&L, i, &Z[i, 0], &dZ[i, 0], start, stop, lines)
                    slope += L.weight[i] * lines[0].slope
                    if count + size > room:
                        room = 2 * (count + size) + L.n
                        larger = <double*>realloc(found, 2 * room * sizeof(double))
                        if larger == NULL:
                            raise MemoryError
                        found = larger
                    for m in range(1, size):
                        found[2 * count] = lines[m].start
                        found[2 * count + 1] = L.weight[i] * (lines[m].slope - lines[m - 1].slope)
                        count += 1
            steps, jumps = np.array(<double[:count, :2]>found).T.copy() if count else np.empty((2, 0))
        finally:
            free(found)
        return slope, steps, jumps


cdef inline double _tolerance(const Pairs* L, Py_ssize_t i, const double* z, double loss,
                              double tie) noexcept nogil:
    """Rounding in a row's loss grows with the terms that make it up."""
    cdef Py_ssize_t true = L.labels[L.starts[i]]
    cdef double margin = L.margin[true * L.lead + (true == 0)]
    return tie * (loss + margin + fabs(z[true]) * (margin if L.slack else 1.0))


cdef inline void _wrong_scores(const Pairs* L, Py_ssize_t i, const double* z,
                               double* out) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(L.K):
        out[k] = z[k]
    for k in range(L.starts[i], L.starts[i + 1]):
        out[L.labels[k]] = -INFINITY


cdef inline double _worst(const Pairs* L, Py_ssize_t i, const double* z, double* wrong,
                          Py_ssize_t* pair, double* lead) noexcept nogil:
    """Return a row's loss, and give its pair and its lead over the next worst."""
    cdef Py_ssize_t first = L.starts[i], last = L.starts[i + 1], m, k, true, top
    cdef double best = 0, second = -INFINITY, loss, runner_up = INFINITY, check = 0
    cdef const double* margin
    _wrong_scores(L, i, z, wrong)
    if L.uniform:  # Only the true label with the least score can be the worst.
        for m in range(L.starts[i] + 1, L.starts[i + 1]):
            runner_up = min(runner_up, max(z[L.labels[m]], z[L.labels[first]]))
            if z[L.labels[m]] < z[L.labels[first]]:
                first = m
        last = first + 1
    pair[0] = pair[1] = 0
    for m in range(first, last):
        true, top = L.labels[m], -1
        margin = L.margin + true * L.lead
        for k in range(L.K):
            if L.slack:
                loss = margin[k] * (1 + z[k] - z[true]) if wrong[k] > -INFINITY else -INFINITY
            else:
                loss = margin[k] + wrong[k] - z[true]
            check += z[k]
            second = max(min(loss, best), second)
            top = k if loss > best else top
            best = max(loss, best)
        if top >= 0:
            pair[0], pair[1] = true, top
    lead[0] = best - second
    if best > 0:
        lead[0] = min(lead[0], runner_up - z[pair[0]])
    return best if check == check else NAN


cdef inline void _steepest(const Pairs* L, Py_ssize_t i, const double* z, const double* dz,
                           const double* wrong, double loss, double tolerance,
                           Py_ssize_t* pair) noexcept nogil:
    cdef Py_ssize_t first = L.starts[i], last = L.starts[i + 1], m, k, true
    cdef double least = INFINITY, lowest, scale, rise
    cdef double best = 0.0 if loss <= tolerance else -INFINITY
    if loss <= tolerance:
        pair[0] = pair[1] = 0
    if L.uniform:
        for m in range(first, last):
            least = min(least, z[L.labels[m]])
        lowest = INFINITY
        for m in range(L.starts[i], L.starts[i + 1]):
            if z[L.labels[m]] <= least + tolerance and dz[L.labels[m]] < lowest:
                first, lowest = m, dz[L.labels[m]]
        last = first + 1
    for m in range(first, last):
        true = L.labels[m]
        lowest = least if L.uniform else z[true]
        for k in range(L.K):
            scale = pair_scale(L, true, k)
            rise = scale * (dz[k] - dz[true])
            if (rise > best and wrong[k] > -INFINITY
                    and L.margin[true * L.lead + k] + scale * (z[k] - lowest) >= loss - tolerance):
                best, pair[0], pair[1] = rise, true, k


cdef inline Py_ssize_t _row_envelope(const Pairs* L, Py_ssize_t i, const double* z,
                                     const double* dz, double start, double stop,
                                     Affine* lines) noexcept nogil:
    """Fill ``lines`` with the pieces of a row's loss. A true label's slot holds the zero line."""
    cdef Py_ssize_t first = L.starts[i], last = L.starts[i + 1], m, k, true
    cdef Affine* line = lines
    cdef double scale
    if L.uniform and last - first > 1:
        return upper_envelope(lines, _summed_envelopes(L, i, z, dz, start, stop, lines), start, stop)
    for m in range(first, last):
        true = L.labels[m]
        for k in range(L.K):
            scale = pair_scale(L, true, k)
            line[k].offset = L.margin[true * L.lead + k] + scale * (z[k] - z[true])
            line[k].slope = scale * (dz[k] - dz[true])
        for k in range(first, last):
            line[L.labels[k]].offset = line[L.labels[k]].slope = 0
        line += L.K
    return upper_envelope(lines, line - lines, start, stop)


cdef inline Py_ssize_t _summed_envelopes(const Pairs* L, Py_ssize_t i, const double* z,
                                         const double* dz, double start, double stop,
                                         Affine* lines) noexcept nogil:
    """Give the zero line and the pieces of ``margin + max(z[wrong]) + max(-z[true])``."""
    cdef Affine* wrong = lines + L.K + 1
    cdef Affine* true = wrong + L.K - (L.starts[i + 1] - L.starts[i])
    cdef Py_ssize_t m = L.starts[i], k, wrongs = 0, trues = 0, count = 1
    for k in range(L.K):
        if m < L.starts[i + 1] and L.labels[m] == k:
            true[trues].offset, true[trues].slope = -z[k], -dz[k]
            trues += 1
            m += 1
        else:
            wrong[wrongs].offset, wrong[wrongs].slope = z[k], dz[k]
            wrongs += 1
    wrongs = upper_envelope(wrong, wrongs, start, stop)
    trues = upper_envelope(true, trues, start, stop)
    lines[0].offset = lines[0].slope = 0
    m = k = 0
    while True:
        lines[count].offset = L.margin[1] + (wrong[k].offset + true[m].offset)
        lines[count].slope = wrong[k].slope + true[m].slope
        count += 1
        if k + 1 < wrongs and (m + 1 == trues or wrong[k + 1].start <= true[m + 1].start):
            k += 1
        elif m + 1 < trues:
            m += 1
        else:
            return count
