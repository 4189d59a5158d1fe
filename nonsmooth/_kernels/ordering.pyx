# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The approximate minimum degree order of Amestoy, Davis and Duff (SIMAX 17, 1996).

An eliminated variable becomes an element, which stands for the clique of its members. Variables
with the same neighbours are merged into one, whose weight is their number. They are ranked by their
approximate mean fill, as by Rothberg and Eisenstat (SIMAX 19, 1998). Against SuperLU's order
that is a fifth less fill on a cube, and a fifth more on a square grid.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.stdlib cimport calloc, free, malloc

from .matrix cimport require

cdef enum:
    VARIABLE, ELEMENT, GONE

cdef enum:
    FINE = 2  # Ranks for each unit of the root of the fill.
    PAUSE = 1 << 20  # Entries that are read between looks at Ctrl-C.


def minimum_degree(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] indices, pause):
    """Order a symmetric CSR pattern. ``pause()`` is called now and then, and may raise."""
    cdef Graph graph = Graph(starts, indices)
    while graph.done < graph.n:
        graph.eliminate()
        if graph.work > PAUSE:
            graph.work = 0
            PyErr_CheckSignals()
            pause()
    return np.asarray(graph.order)


cdef class Graph:
    # A variable's list starts at `start`. Its first `elements` of `length` entries are elements.
    cdef Py_ssize_t[::1] lists, start, elements, length
    cdef Py_ssize_t[::1] state, weight, degree, rank, merged, last, order
    # Variables by rank, and those of the present clique by the hash of their lists.
    cdef Py_ssize_t[::1] head, following, previous, bucket
    # An element has `length` members, of this `weight`. So much of it is `outside` the clique.
    cdef Py_ssize_t** members
    cdef Py_ssize_t[::1] outside, clique, mark
    cdef Py_ssize_t n, done, work, least, count, stamp

    def __cinit__(self, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] indices):
        cdef Py_ssize_t i, k, n = starts.shape[0] - 1
        require(n > 0 and starts[0] == 0)
        self.members = <Py_ssize_t**>calloc(n, sizeof(Py_ssize_t*))
        if not self.members:
            raise MemoryError
        self.n, self.lists, self.start = n, np.array(indices), np.array(starts)
        self.elements, self.length, self.state, self.degree = np.zeros((4, n), dtype=np.intp)
        self.order, self.outside, self.clique, self.mark, self.rank = np.zeros((5, n), np.intp)
        self.head, self.following, self.previous, self.bucket = np.full((4, n), -1, dtype=np.intp)
        self.weight, self.merged = np.ones(n, dtype=np.intp), np.full(n, -1, dtype=np.intp)
        self.last = np.arange(n, dtype=np.intp)
        for i in range(n):
            require(starts[i] <= starts[i + 1] <= indices.shape[0])
            for k in range(starts[i], starts[i + 1]):
                require(0 <= indices[k] < n)
                if indices[k] != i:
                    self.lists[starts[i] + self.length[i]] = indices[k]
                    self.length[i] += 1
            self._insert(i, self.length[i], 0)

    def __dealloc__(self):
        cdef Py_ssize_t e
        for e in range(self.n):
            free(self.members[e])
        free(self.members)

    cdef inline void _insert(self, Py_ssize_t i, Py_ssize_t degree, Py_ssize_t joined) noexcept:
        """So many of its neighbours are ``joined`` to each other already."""
        cdef double fill = <double>(degree - joined) * (degree + joined) / self.weight[i]
        cdef Py_ssize_t rank = min(<Py_ssize_t>(FINE * sqrt(max(fill, 0.0))), self.n - 1)
        self.degree[i], self.rank[i], self.least = degree, rank, min(self.least, rank)
        self.previous[i], self.following[i] = -1, self.head[rank]
        if self.head[rank] >= 0:
            self.previous[self.head[rank]] = i
        self.head[rank] = i

    cdef inline void _remove(self, Py_ssize_t i) noexcept:
        if self.following[i] >= 0:
            self.previous[self.following[i]] = self.previous[i]
        if self.previous[i] >= 0:
            self.following[self.previous[i]] = self.following[i]
        else:
            self.head[self.rank[i]] = self.following[i]

    cdef inline void _place(self, Py_ssize_t i) noexcept:
        self.state[i] = GONE
        while i >= 0:
            self.order[self.done], i = i, self.merged[i]
            self.done += 1

    cdef inline void _absorb(self, Py_ssize_t e) noexcept:
        free(self.members[e])
        self.members[e], self.state[e] = NULL, GONE

    cdef inline void _join(self, Py_ssize_t i) noexcept:
        if self.state[i] == VARIABLE and self.mark[i] != self.stamp:
            self.mark[i], self.clique[self.count] = self.stamp, i
            self.count += 1
            self._remove(i)

    cdef int eliminate(self) except -1:
        cdef Py_ssize_t p, i, e, k, m, size = 0, kept = 0
        while self.head[self.least] < 0:
            self.least += 1
        p = self.head[self.least]
        self._remove(p)
        self._place(p)
        self.stamp, self.count = self.stamp + 1, 0
        for k in range(self.length[p]):
            e = self.lists[self.start[p] + k]
            if k >= self.elements[p]:
                self._join(e)
            elif self.state[e] == ELEMENT:
                for m in range(self.length[e]):
                    self._join(self.members[e][m])
                self._absorb(e)
        for k in range(self.count):
            self._measure(self.clique[k])
        for k in range(self.count):
            self._prune(self.clique[k], p)
        for k in range(self.count):
            self._merge_alike(self.clique[k])
        for k in range(self.count):
            i = self.clique[k]
            if self.state[i] == VARIABLE:
                self.clique[kept], kept, size = i, kept + 1, size + self.weight[i]
        self.members[p] = <Py_ssize_t*>malloc((kept + 1) * sizeof(Py_ssize_t))
        if not self.members[p]:
            raise MemoryError
        self.state[p], self.length[p], self.weight[p] = ELEMENT, kept, size
        for k in range(kept):
            i = self.members[p][k] = self.clique[k]
            m = min(self.degree[i] + size, self.n - self.done)
            self._insert(i, m - self.weight[i], size - self.weight[i])
        return 0

    cdef inline void _measure(self, Py_ssize_t i) noexcept:
        """Take a member of the clique off what its elements have outside."""
        cdef Py_ssize_t k, e
        self.work += self.length[i] + 1
        for k in range(self.start[i], self.start[i] + self.elements[i]):
            e = self.lists[k]
            if self.state[e] == ELEMENT:
                if self.mark[e] != self.stamp:
                    self.mark[e], self.outside[e] = self.stamp, self.weight[e]
                self.outside[e] -= self.weight[i]

    cdef inline int _prune(self, Py_ssize_t i, Py_ssize_t p) except -1:
        """Let p stand for what the clique holds of the list, and bound the degree outside it."""
        cdef Py_ssize_t k, j, first = self.start[i], end = first, degree = 0, key = 0
        for k in range(first, first + self.elements[i]):
            j = self.lists[k]
            if self.state[j] == ELEMENT and self.outside[j] <= 0:
                self._absorb(j)
            elif self.state[j] == ELEMENT:
                self.lists[end], end, degree, key = j, end + 1, degree + self.outside[j], key + j
        cdef Py_ssize_t middle = end
        for k in range(first + self.elements[i], first + self.length[i]):
            j = self.lists[k]
            if self.state[j] == VARIABLE and self.mark[j] != self.stamp:
                self.lists[end], end, degree, key = j, end + 1, degree + self.weight[j], key + j
        if not degree:  # It causes no more fill than p has.
            self._place(i)
            return 0
        require(end < first + self.length[i])  # By symmetry, the list held p or an element of p.
        self.lists[end] = self.lists[middle]
        self.lists[middle] = p
        self.elements[i], self.length[i] = middle + 1 - first, end + 1 - first
        self.degree[i], key = min(self.degree[i], degree), key % self.n
        self.previous[i], self.following[i] = key, self.bucket[key]
        self.bucket[key] = i
        return 0

    cdef inline void _merge_alike(self, Py_ssize_t member) noexcept:
        """Compare all variables whose lists have the member's hash."""
        if self.state[member] != VARIABLE:
            return
        cdef Py_ssize_t j, i = self.bucket[self.previous[member]]
        self.bucket[self.previous[member]] = -1
        while i >= 0:
            j = self.following[i] if self.state[i] == VARIABLE else -1
            while j >= 0:
                if self.state[j] == VARIABLE and self._are_alike(i, j):
                    self.merged[self.last[i]], self.last[i] = j, self.last[j]
                    self.weight[i], self.state[j] = self.weight[i] + self.weight[j], GONE
                j = self.following[j]
            i = self.following[i]

    cdef inline bint _are_alike(self, Py_ssize_t i, Py_ssize_t j) noexcept:
        cdef Py_ssize_t k
        self.work += 1
        if self.length[i] != self.length[j] or self.elements[i] != self.elements[j]:
            return False
        self.stamp += 1
        for k in range(self.start[i], self.start[i] + self.length[i]):
            self.mark[self.lists[k]] = self.stamp
        for k in range(self.start[j], self.start[j] + self.length[j]):
            if self.mark[self.lists[k]] != self.stamp:
                return False
        return True
