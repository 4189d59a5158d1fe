# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Sparse Cholesky factors of one pattern, left-looking by supernodes (Ng and Peyton, 1993).

The pattern is analysed once, which tells the size and the work of the factor before it is
allocated. A supernode is a run of columns with the same rows below them, stored by columns.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, sqrt
from scipy.linalg.cython_blas cimport dgemm

from .matrix cimport Design, Matrix, check_indices, require

cdef enum:
    WIDEST = 48  # Columns in a supernode.
    BLAS_WORK = 400  # Multiplications from which a call pays.
    BLOCK = 4096  # Supernodes between looks at Ctrl-C.

# A pivot that cancels to less than this share of its diagonal entry is replaced by it.
cdef double LOST = 1e-15


cdef class Supernodal:
    """For the pattern of a symmetric CSR matrix, taken in the given ``order``.

    Analysis stops, with infinite ``size`` and ``work``, once the factor passes ``most`` entries.
    """

    cdef Py_ssize_t n, count
    cdef Py_ssize_t[::1] order, place, node, first, row_start, value_start, rows
    cdef double[::1] values
    cdef readonly double size, work

    def __init__(self, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] indices,
                 const Py_ssize_t[::1] order, double most):
        cdef Py_ssize_t i, n = order.shape[0]
        require(starts.shape[0] == n + 1)
        check_indices(starts, indices.shape[0] + 1)
        check_indices(indices, n)
        check_indices(order, n)
        self.n, self.order, self.place = n, order.copy(), np.full(n, -1, dtype=np.intp)
        for i in range(n):
            require(self.place[order[i]] < 0)
            self.place[order[i]] = i
        self.size = self.work = INFINITY
        self.values = None
        cdef Py_ssize_t[::1] parent = np.full(n, -1, dtype=np.intp)
        cdef Py_ssize_t[::1] below = np.zeros(n, dtype=np.intp)
        if self._count(starts, indices, parent, below, most):
            self._postorder(parent, below)
            self._group(parent, below)
            self._list_rows(starts, indices, parent)

    cdef bint _count(self, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] indices,
                     Py_ssize_t[::1] parent, Py_ssize_t[::1] below, double most) except -1:
        """Find the elimination tree and the entries below each column's diagonal."""
        cdef Py_ssize_t[::1] seen = np.empty(self.n, dtype=np.intp)
        cdef Py_ssize_t i, j, k, total = 0
        for i in range(self.n):
            seen[i] = i
            for k in range(starts[self.order[i]], starts[self.order[i] + 1]):
                j = self.place[indices[k]]
                while j < i and seen[j] != i:
                    if parent[j] < 0:
                        parent[j] = i
                    below[j] += 1
                    total += 1
                    seen[j] = i
                    j = parent[j]
            if total > most:
                return False
            if i % BLOCK == 0:
                PyErr_CheckSignals()
        return True

    cdef int _postorder(self, Py_ssize_t[::1] parent, Py_ssize_t[::1] below) except -1:
        """Renumber so that each subtree is a run of columns, which changes no fill."""
        cdef Py_ssize_t j, n = self.n, roots = n
        cdef Py_ssize_t[::1] size = np.ones(n, dtype=np.intp), new = np.empty(n, dtype=np.intp)
        for j in range(n):
            if parent[j] >= 0:
                size[parent[j]] += size[j]
        for j in range(n - 1, -1, -1):  # Once a column is placed, size is its children's end.
            if parent[j] < 0:
                new[j], roots = roots - 1, roots - size[j]
            else:
                new[j] = size[parent[j]] - 1
                size[parent[j]] -= size[j]
            size[j] = new[j]
        cdef Py_ssize_t[::1] order = self.order.copy(), up = parent.copy(), counts = below.copy()
        for j in range(n):
            self.order[new[j]], self.place[order[j]], below[new[j]] = order[j], new[j], counts[j]
            parent[new[j]] = new[up[j]] if up[j] >= 0 else -1
        return 0

    cdef int _group(self, Py_ssize_t[::1] parent, Py_ssize_t[::1] below) except -1:
        """Join a column to its child's supernode, if that stores only a few more zeros."""
        cdef Py_ssize_t j, s, width = 0, zeros = 0, height, n = self.n
        self.node, self.first = np.empty(n, dtype=np.intp), np.empty(n + 1, dtype=np.intp)
        self.count = 0
        for j in range(n):
            if j > 0 and parent[j - 1] == j:
                zeros += width * (below[j] + 1 - below[j - 1])
            if j == 0 or parent[j - 1] != j or width == WIDEST or 6 * zeros > width * below[j]:
                self.first[self.count], width, zeros = j, 0, 0
                self.count += 1
            self.node[j] = self.count - 1
            width += 1
        self.first[self.count] = n
        self.row_start = np.zeros(self.count + 1, dtype=np.intp)
        self.value_start = np.zeros(self.count + 1, dtype=np.intp)
        self.work = 0
        for s in range(self.count):
            width = self.first[s + 1] - self.first[s]
            height = width + below[self.first[s + 1] - 1]
            self.row_start[s + 1] = self.row_start[s] + height
            self.value_start[s + 1] = self.value_start[s] + height * width
            self.work += height * <double>height * (1 + width / 8.0) / 2 + 20
        self.size = self.value_start[self.count]
        return 0

    cdef int _list_rows(self, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] indices,
                        Py_ssize_t[::1] parent) except -1:
        self.rows = np.empty(self.row_start[self.count], dtype=np.intp)
        cdef Py_ssize_t[::1] end = self.row_start.copy()
        cdef Py_ssize_t i, j, k, s
        for i in range(self.n):
            s = self.node[i]
            self.rows[end[s]] = i
            end[s] += 1
            for k in range(starts[self.order[i]], starts[self.order[i] + 1]):
                j = self.place[indices[k]]
                while 0 <= j < i and self.rows[end[self.node[j]] - 1] != i:
                    s = self.node[j]
                    require(end[s] < self.row_start[s + 1])
                    self.rows[end[s]] = i
                    end[s] += 1
                    j = parent[self.first[s + 1] - 1]
        for s in range(self.count):
            require(end[s] == self.row_start[s + 1])
        return 0

    cdef Py_ssize_t _position(self, Py_ssize_t a, Py_ssize_t b) except -1:
        cdef Py_ssize_t i = max(self.place[a], self.place[b]), j = min(self.place[a], self.place[b])
        cdef Py_ssize_t s = self.node[j], top = self.row_start[s], end = self.row_start[s + 1]
        cdef Py_ssize_t low = top + j - self.first[s], high = end - 1, middle
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if self.rows[middle] < i else (low, middle)
        require(self.rows[low] == i)
        return self.value_start[s] + (j - self.first[s]) * (end - top) + low - top

    def positions(self, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] columns):
        """Return where these entries of the pattern are stored."""
        require(rows.shape[0] == columns.shape[0] and self.size < INFINITY)
        check_indices(rows, self.n)
        check_indices(columns, self.n)
        found = np.empty(rows.shape[0], dtype=np.intp)
        cdef Py_ssize_t[::1] out = found
        cdef Py_ssize_t k
        for k in range(rows.shape[0]):
            out[k] = self._position(rows[k], columns[k])
        return found

    def pair_positions(self, Matrix matrix):
        """Return where the entries of the rows' outer products are stored, for `add_outer`."""
        cdef const Design* X = &matrix.X
        require(X.indices != NULL and not X.intercept and X.d == self.n and self.size < INFINITY)
        lengths = np.diff(matrix.starts).astype(np.intp)
        found = np.empty(int(lengths @ (lengths + 1)) // 2, dtype=np.intp)
        cdef Py_ssize_t[::1] out = found
        cdef Py_ssize_t i, a, b, k = 0
        for i in range(X.n):
            for a in range(X.starts[i], X.starts[i + 1]):
                for b in range(X.starts[i], a + 1):
                    out[k] = self._position(X.indices[a * X.gap], X.indices[b * X.gap])
                    k += 1
        return found

    def factor(self, double[::1] values, pause):
        """Factor in place the matrix that has been added up in ``values``, and keep it.

        ``pause()`` is called now and then, and may raise.
        """
        require(values.shape[0] == self.size)
        self.values = values
        cdef Py_ssize_t[::1] waiting = np.full(self.count, -1, dtype=np.intp)
        cdef Py_ssize_t[::1] following = np.empty(self.count, dtype=np.intp)
        cdef Py_ssize_t[::1] reached = np.empty(self.count, dtype=np.intp)
        cdef Py_ssize_t[::1] local = np.empty(self.n, dtype=np.intp)
        cdef double[::1] scratch = np.empty(WIDEST * int(np.diff(self.row_start).max()))
        cdef double[WIDEST] diagonal
        cdef Py_ssize_t s, k, later, source, target, height, width
        for s in range(self.count):
            height = self.row_start[s + 1] - self.row_start[s]
            width = self.first[s + 1] - self.first[s]
            if s % BLOCK == 0 or width == WIDEST:
                PyErr_CheckSignals()
                pause()
            for k in range(height):
                local[self.rows[self.row_start[s] + k]] = k
            for k in range(width):
                diagonal[k] = values[self.value_start[s] + k * (height + 1)]
            source, reached[s] = waiting[s], self.row_start[s] + width
            while True:  # Each supernode waits at the next one that it has rows in.
                if source < 0:
                    source = s
                    _factor_panel(&values[self.value_start[s]], height, width, diagonal)
                else:
                    later = following[source]
                    reached[source] = self._update(s, source, reached[source], &local[0],
                                                   &scratch[0])
                if reached[source] < self.row_start[source + 1]:
                    target = self.node[self.rows[reached[source]]]
                    following[source], waiting[target] = waiting[target], source
                if source == s:
                    break
                source = later

    cdef inline Py_ssize_t _update(self, Py_ssize_t s, Py_ssize_t source, Py_ssize_t start,
                                   const Py_ssize_t* local, double* scratch) noexcept nogil:
        """Subtract the source's share from supernode s, and return its first row beyond s."""
        cdef Py_ssize_t end = self.row_start[source + 1], stop = start, i, j, k
        while stop < end and self.rows[stop] < self.first[s + 1]:
            stop += 1
        cdef int m = <int>(end - start), n = <int>(stop - start)
        cdef int width = <int>(self.first[source + 1] - self.first[source])
        cdef int lead = <int>(end - self.row_start[source])
        cdef double* L = &self.values[self.value_start[source] + start - self.row_start[source]]
        cdef const Py_ssize_t* rows = &self.rows[start]
        cdef Py_ssize_t height = self.row_start[s + 1] - self.row_start[s]
        cdef double* column
        cdef double one = 1, zero = 0, total
        cdef bint blas = width > 1 and <double>m * n * width >= BLAS_WORK
        if blas:
            dgemm("N", "T", &m, &n, &width, &one, L, &lead, L, &lead, &zero, scratch, &m)
        for j in range(n):
            column = &self.values[self.value_start[s] + (rows[j] - self.first[s]) * height]
            if blas:
                for i in range(j, m):
                    column[local[rows[i]]] -= scratch[j * m + i]
            else:
                for i in range(j, m):
                    total = 0
                    for k in range(width):
                        total += L[k * lead + i] * L[k * lead + j]
                    column[local[rows[i]]] -= total
        return stop

    def solve(self, const double[::1] b):
        require(b.shape[0] == self.n and self.values is not None)
        solution = np.empty(self.n)
        cdef double[::1] out = solution, x = np.empty(self.n)
        cdef Py_ssize_t s, i, j, height
        cdef const Py_ssize_t* rows
        cdef const double* L
        cdef double total
        with nogil:
            for i in range(self.n):
                x[i] = b[self.order[i]]
            for s in range(self.count):
                rows, L = &self.rows[self.row_start[s]], &self.values[self.value_start[s]]
                height = self.row_start[s + 1] - self.row_start[s]
                for j in range(self.first[s + 1] - self.first[s]):
                    x[rows[j]] = total = x[rows[j]] * L[j]
                    for i in range(j + 1, height):
                        x[rows[i]] -= L[i] * total
                    L += height
            for s in range(self.count - 1, -1, -1):
                rows, height = &self.rows[self.row_start[s]], self.row_start[s + 1] - self.row_start[s]
                for j in range(self.first[s + 1] - self.first[s] - 1, -1, -1):
                    L, total = &self.values[self.value_start[s] + j * height], x[rows[j]]
                    for i in range(j + 1, height):
                        total -= L[i] * x[rows[i]]
                    x[rows[j]] = total * L[j]
            for i in range(self.n):
                out[self.order[i]] = x[i]
        return solution


cdef inline void _factor_panel(double* L, Py_ssize_t height, Py_ssize_t width,
                               const double* diagonal) noexcept nogil:
    """The diagonal of the factor is stored as its inverse."""
    cdef Py_ssize_t i, j, k
    cdef double* column
    cdef double c
    for j in range(width):
        column = L + j * height
        for k in range(j):
            c = L[k * height + j]
            for i in range(j, height):
                column[i] -= c * L[k * height + i]
        column[j] = c = 1 / sqrt(column[j] if column[j] > LOST * diagonal[j] else diagonal[j])
        for i in range(j + 1, height):
            column[i] *= c


def add_outer(Matrix matrix, const double[::1] weights, const Py_ssize_t[::1] positions,
              double[::1] values):
    """Add the rows' weighted outer products to ``values``."""
    cdef const Design* X = &matrix.X
    require(X.indices != NULL and weights.shape[0] == X.n)
    cdef Py_ssize_t i, a, b, k = 0, length
    cdef size_t size = values.shape[0]
    cdef double c
    for i in range(X.n):
        length = X.starts[i + 1] - X.starts[i]
        if k + length * (length + 1) // 2 > positions.shape[0]:
            require(False)
        for a in range(X.starts[i], X.starts[i + 1]):
            c = weights[i] * X.values[a]
            for b in range(X.starts[i], a + 1):
                if <size_t>positions[k] >= size:
                    require(False)
                values[positions[k]] += c * X.values[b]
                k += 1
