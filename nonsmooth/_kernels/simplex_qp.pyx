# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The quadratic program over the simplex that every bundle method solves.

A primal active-set method. On the support it keeps the Cholesky factor of ``Q + shift``,
which on the simplex is the same problem, and is regular when the cuts are affinely
independent. Each step is a Newton correction from the true gradient, so the factor's
rounding does not build up in the answer.

`Factor` works on the products Q of the cuts, and resolves an aggregate down to about 1e-8 of
their length. `Basis` works on the cuts themselves, at more cost, and resolves it to rounding.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, hypot, isfinite, sqrt
from libc.string cimport memmove, memset

from .simd cimport axpy_double, dot_double

# This share is added to the factored diagonal. A dependent cut then gives a long step along
# the dependence, which ends where another cut leaves.
cdef double RIDGE = 16 * DBL_EPSILON
# The shift stays within this factor of the support's least diagonal entry. A larger one would
# drown the short cuts, and a smaller one the constraint.
cdef double SHIFT_RANGE = 1e3
# The factor by which the weighted length of the cuts may shrink before a sum is made anew.
cdef double DRIFT = 16
# Newton corrections on one support, and steps per cut in one call.
cdef int REFINEMENTS = 3
cdef int STEPS_PER_CUT = 8
# From this size of the support on, the step after a cut has left is taken without new prices.
cdef int MANY = 100

cdef enum:
    OUTSIDE, INSIDE, BARRED
    SHORTLIST = 48  # With many in the support, so many cuts are priced again before all are.


cdef struct Shortlist:
    Py_ssize_t size
    Py_ssize_t cuts[SHORTLIST]
    double scores[SHORTLIST]  # Rising.


cdef inline void enlist(Shortlist* listed, Py_ssize_t cut, double score) noexcept nogil:
    cdef Py_ssize_t i = min(listed.size, SHORTLIST - 1)
    if listed.size == SHORTLIST and not score < listed.scores[i]:
        return
    listed.size = i + 1
    while i and score < listed.scores[i - 1]:
        listed.cuts[i], listed.scores[i] = listed.cuts[i - 1], listed.scores[i - 1]
        i -= 1
    listed.cuts[i], listed.scores[i] = cut, score


cdef inline void rotate(double* a, double* b, double c, double s, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        a[j], b[j] = c * a[j] + s * b[j], c * b[j] - s * a[j]


cdef class Factor:
    """The factorization on a support, for up to ``capacity`` cuts.

    It carries over between calls while the entries of Q on the support stay as they are.
    """

    cdef const double[:, :] Q
    cdef double[:, ::1] R
    cdef double[::1] norms
    cdef double[:, ::1] work
    cdef Py_ssize_t[::1] support
    cdef unsigned char[::1] state
    cdef Py_ssize_t size, admitted
    cdef double shift
    cdef bint careful
    # Forward solves of the ones and of the excess. They follow the factor until the next prices.
    cdef double[::1] ones, solved
    cdef bint is_solved
    cdef readonly Py_ssize_t capacity

    def __init__(self, Py_ssize_t capacity):
        self.R = np.empty((capacity, capacity))
        self.work = np.empty((2, capacity))
        self.ones, self.solved = np.zeros((2, capacity))
        self.norms = np.empty(capacity)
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

    cdef void solve_forward(self, const double* excess) noexcept nogil:
        cdef Py_ssize_t i, m = self.size
        cdef double* y = &self.solved[0]
        cdef double* ones = &self.ones[0]
        for i in range(m):
            y[i], ones[i] = -excess[self.support[i]], 1
        for i in range(m):  # One pass over the factor serves both.
            y[i], ones[i] = y[i] / self.R[i, i], ones[i] / self.R[i, i]
            axpy_double(-y[i], &self.R[i, i] + 1, y + i + 1, m - i - 1)
            axpy_double(-ones[i], &self.R[i, i] + 1, ones + i + 1, m - i - 1)
        self.is_solved = True

    cdef void backward(self, double* y) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size - 1, -1, -1):
            y[i] -= dot_double(&self.R[i, i] + 1, y + i + 1, self.size - i - 1)
            y[i] /= self.R[i, i]

    cdef double pivot(self, Py_ssize_t j, double* column) noexcept nogil:
        """Fill in the factor's column for cut j, and return its diagonal entry."""
        cdef Py_ssize_t i
        cdef double diagonal = fabs(self.Q[j, j]) + self.shift
        for i in range(self.size):
            column[i] = self.Q[j, self.support[i]] + self.shift
        self.forward(column)
        return sqrt(fabs(diagonal - dot_double(column, column, self.size)) + RIDGE * diagonal)

    cdef double price(self, double[::1] alpha, double* out, double width) noexcept nogil:
        """Add ``Q @ alpha`` to out, and return the length that its rounding goes with."""
        cdef Py_ssize_t i
        for i in range(self.size):
            axpy_double(alpha[self.support[i]], &self.Q[self.support[i], 0], out, alpha.shape[0])
        return width

    cdef bint has_products(self) noexcept nogil:
        return True

    cdef void rotated(self, Py_ssize_t row, double cosine, double sine) noexcept nogil:
        pass

    cdef void moved(self, const double* change, double length) noexcept nogil:
        pass

    cdef void append(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t i, m = self.size
        self.R[m, m] = self.pivot(j, &self.work[0, 0])
        for i in range(m):
            self.R[i, m] = self.work[0, i]
        self.ones[m] = (1 - dot_double(&self.work[0, 0], &self.ones[0], m)) / self.R[m, m]
        self.support[m], self.state[j], self.is_solved = j, INSIDE, False
        self.size += 1

    cdef void remove(self, Py_ssize_t position) noexcept nogil:
        cdef Py_ssize_t i, first, m = self.size - 1
        cdef double cosine, sine, radius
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
            rotate(upper + i, lower + i, cosine, sine, m - i)
            rotate(&self.ones[i], &self.ones[i + 1], cosine, sine, 1)
            rotate(&self.solved[i], &self.solved[i + 1], cosine, sine, 1)
            self.rotated(i, cosine, sine)
        self.size = m

    cdef void fit_shift(self, double least) noexcept nogil:
        """Factor anew if the shift does not suit the support and a diagonal entry ``least``."""
        cdef Py_ssize_t i, m = self.size
        cdef double entry
        for i in range(m):
            entry = self.norms[self.support[i]] ** 2
            if entry > 0 and not 0 < least < entry:
                least = entry
        if not least > 0:
            least = 1
        if not least / SHIFT_RANGE <= self.shift <= least * SHIFT_RANGE:
            self.shift, self.size = least, 0
            for i in range(m):
                self.append(self.support[i])

    cdef void start(self, double[::1] alpha) noexcept nogil:
        """Make the factor that of alpha's support."""
        cdef Py_ssize_t i, j, k = alpha.shape[0]
        cdef double least = 0
        for j in range(k):
            self.state[j] = OUTSIDE
            if alpha[j] > 0 and self.norms[j] > 0 and not 0 < least < self.norms[j]:
                least = self.norms[j]
        for i in range(self.size - 1, -1, -1):
            j = self.support[i]
            if j < k and alpha[j] > 0:
                self.state[j] = INSIDE
            else:
                self.remove(i)
        self.fit_shift(least * least)
        for j in range(k):
            if alpha[j] > 0 and self.state[j] == OUTSIDE:
                self.append(j)

    cdef void normalize(self, const double[::1] c, double[::1] alpha) noexcept nogil:
        """Put alpha on the simplex: at the best vertex, if it has no weight."""
        cdef Py_ssize_t j, first = 0
        cdef double total = 0
        for j in range(alpha.shape[0]):
            if not 0 < alpha[j] < INFINITY:
                alpha[j] = 0
            total += alpha[j]
            if self.norms[j] ** 2 / 2 + c[j] < self.norms[first] ** 2 / 2 + c[first]:
                first = j
        for j in range(alpha.shape[0]):
            alpha[j] = alpha[j] / total if 0 < total < INFINITY else j == first

    cdef bint step(self, double[::1] alpha, double* excess) noexcept nogil:
        """Take the Newton step on the support, or the part of it until a cut leaves."""
        cdef Py_ssize_t i, j, leaving = -1, m = self.size
        cdef double* d = &self.work[0, 0]
        cdef double* ones = &self.ones[0]
        cdef double* solved = &self.solved[0]
        cdef double length = 1, total = 0
        if not self.is_solved:
            self.solve_forward(excess)
        axpy_double(-dot_double(solved, ones, m) / dot_double(ones, ones, m), ones, solved, m)
        memmove(d, solved, m * sizeof(double))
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
        self.moved(solved, length)
        for i in range(m):
            solved[i] *= 1 - length
        for i in range(m - 1, -1, -1):
            j = self.support[i]
            excess[j] *= 1 - length  # Up to a constant, which does not matter on the simplex.
            alpha[j] = 0 if i == leaving else max(alpha[j] + length * d[i], 0.0) / total
            if alpha[j] == 0:
                self.remove(i)
                if length == 0 and i == leaving:
                    # It was let in by rounding. After a second try it would cycle.
                    self.state[j] = BARRED if self.careful else OUTSIDE
                    self.careful = True
        return True

    cdef Py_ssize_t solve(self, const double[::1] c, double[::1] alpha) noexcept nogil:
        cdef Py_ssize_t i, j, entering, before, steps, k = alpha.shape[0]
        cdef double* excess = &self.work[1, 0]
        cdef double* norms = &self.norms[0]
        cdef double level, width, reach, height, noise, score, best
        cdef int corrections = 0
        cdef bint settled
        cdef Shortlist listed
        self.start(alpha)
        self.careful, self.admitted = False, 0
        for steps in range(STEPS_PER_CUT * (k + 10)):
            width = height = 0
            for j in range(k):
                excess[j] = c[j]
            for i in range(self.size):
                j = self.support[i]
                width += alpha[j] * norms[j]
                height += alpha[j] * fabs(c[j])
            reach = self.price(alpha, excess, width)
            level, self.is_solved = dot_double(&alpha[0], excess, k), False
            entering, best, settled, listed.size = -1, 0, True, 0
            for j in range(k):
                excess[j] -= level
                noise = 2 * DBL_EPSILON * ((norms[j] + width) * reach + fabs(c[j]) + height)
                if self.state[j] == INSIDE:
                    settled &= fabs(excess[j]) <= noise
                elif self.state[j] == OUTSIDE and excess[j] < -noise:
                    score = excess[j] / (norms[j] + width) if norms[j] + width else -INFINITY
                    if score < best:
                        entering, best = j, score
                    if self.size >= MANY:
                        enlist(&listed, j, score)
            # The support's own problem is solved, closely if nothing is left to let in.
            if settled or corrections >= (REFINEMENTS if entering < 0 or self.careful else 1):
                if entering < 0:
                    break
                self.fit_shift(norms[entering] ** 2)
                self.append(entering)
                corrections = 0
            corrections += 1
            while True:
                before = self.size
                if not self.step(alpha, excess):
                    return steps
                if self.size == before:
                    break
                self.fit_shift(0)
                if before < MANY or self.careful:
                    corrections = 0
                    break
            if listed.size and self.has_products() and corrections == 1 and not self.careful:
                self.admit(&listed, c, alpha, width)
        return steps

    cdef void admit(self, const Shortlist* listed, const double[::1] c, double[::1] alpha,
                    double width) noexcept nogil:
        """Let in more of the listed cuts, while they price well. The support's problem is solved."""
        cdef Py_ssize_t i, j, entering, before, k = alpha.shape[0]
        cdef double* excess = &self.work[1, 0]
        cdef double level, best, score
        for _ in range(listed.size):
            j = self.support[0]
            level = c[j] + dot_double(&self.Q[j, 0], &alpha[0], k)
            entering, best = -1, listed.scores[listed.size - 1] / 2
            for i in range(listed.size):
                j = listed.cuts[i]
                if self.state[j] == OUTSIDE:
                    excess[j] = c[j] + dot_double(&self.Q[j, 0], &alpha[0], k) - level
                    score = excess[j] / (self.norms[j] + width)
                    if score < best:
                        entering, best = j, score
            if entering < 0 or self.careful:
                return
            self.fit_shift(self.norms[entering] ** 2)
            for i in range(self.size):
                excess[self.support[i]] = self.solved[i] = 0
            self.append(entering)
            i = self.size - 1
            self.solved[i], self.is_solved = -excess[entering] / self.R[i, i], True
            before, self.admitted = 0, self.admitted + 1
            while self.size != before:
                before = self.size
                if not self.step(alpha, excess):
                    return


cdef class Basis(Factor):
    """A `Factor` found by Gram-Schmidt on cuts of length ``dim``, each with the shift's root."""

    cdef const double[:, ::1] G
    cdef const double[::1] scale
    cdef double[:, ::1] U
    cdef double[::1] aggregate, scratch
    cdef Py_ssize_t dim
    cdef double widest

    def __init__(self, Py_ssize_t capacity, Py_ssize_t dim):
        Factor.__init__(self, capacity)
        self.U, self.scratch, self.dim = np.empty((capacity, dim + 1)), np.empty(dim), dim

    cdef double pivot(self, Py_ssize_t j, double* column) noexcept nogil:
        cdef Py_ssize_t i, sweep, n = self.dim + 1
        cdef double* rest = &self.U[self.size, 0]
        cdef double part, length, floor = RIDGE * sqrt(self.norms[j] ** 2 + self.shift)
        for i in range(self.dim):
            rest[i] = self.G[j, i] * self.scale[i]
        rest[self.dim] = sqrt(self.shift)
        memset(column, 0, self.size * sizeof(double))
        for sweep in range(2):  # The second restores the orthogonality lost in the first.
            for i in range(self.size):
                part = dot_double(&self.U[i, 0], rest, n)
                axpy_double(-part, &self.U[i, 0], rest, n)
                column[i] += part
        length = sqrt(dot_double(rest, rest, n))
        part = 1 / length if length > floor else 0
        for i in range(n):
            rest[i] *= part
        return max(length, floor)

    cdef double price(self, double[::1] alpha, double* out, double width) noexcept nogil:
        cdef Py_ssize_t j
        cdef double* u = &self.aggregate[0]
        # Steps update the aggregate. It is summed anew when it bears the rounding of long cuts.
        self.widest = max(self.widest, width)
        if self.widest > DRIFT * width:
            self.widest = width
            memset(u, 0, self.dim * sizeof(double))
            for j in range(self.size):
                axpy_double(alpha[self.support[j]], &self.G[self.support[j], 0], u, self.dim)
            for j in range(self.dim):
                u[j] *= self.scale[j]
        for j in range(self.dim):
            self.scratch[j] = u[j] * self.scale[j]
        for j in range(alpha.shape[0]):
            out[j] += dot_double(&self.G[j, 0], &self.scratch[0], self.dim)
        return sqrt(dot_double(u, u, self.dim)) + RIDGE * width

    cdef bint has_products(self) noexcept nogil:
        return False

    cdef void rotated(self, Py_ssize_t row, double cosine, double sine) noexcept nogil:
        rotate(&self.U[row, 0], &self.U[row + 1, 0], cosine, sine, self.dim + 1)

    cdef void moved(self, const double* change, double length) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            axpy_double(length * change[i], &self.U[i, 0], &self.aggregate[0], self.dim)


def solve_simplex_qp(
    const double[:, :] Q, const double[::1] c, double[::1] alpha, Factor factor=None
):
    """Minimize ``alpha @ Q @ alpha / 2 + c @ alpha`` over the simplex, in place and warm.

    Q is symmetric positive semidefinite, with contiguous rows. Whatever the numbers, alpha
    ends on the simplex, with exact zeros off its support. Return the number of steps, of
    which those that price only a shortlist count half.
    """
    cdef Py_ssize_t j, steps, k = alpha.shape[0]
    if k == 0 or Q.shape[0] != k or Q.shape[1] != k or c.shape[0] != k:
        raise ValueError("Q, c and alpha must have shapes (k, k), (k,) and (k,), with k > 0")
    if k > 1 and Q.strides[1] != sizeof(double):
        raise ValueError("the rows of Q must be contiguous")
    if factor is None:
        factor = Factor(k)
    if isinstance(factor, Basis):
        raise TypeError("a Basis goes with solve_cut_qp")
    if factor.capacity < k:
        raise ValueError(f"factor holds {factor.capacity} cuts, not {k}")
    factor.Q = Q
    with nogil:
        for j in range(k):
            factor.norms[j] = sqrt(fabs(Q[j, j]))
        factor.normalize(c, alpha)
        steps = factor.solve(c, alpha)
    return steps + factor.admitted // 2


def solve_cut_qp(
    const double[:, ::1] G, const double[::1] scale, const double[::1] c, double[::1] alpha,
    Basis basis not None,
):
    """Do as `solve_simplex_qp` for ``Q = A @ A.T``, where ``A = G * scale``.

    Return ``alpha @ A``, refined so that its products with the cuts are accurate even where
    it is far shorter than they are.
    """
    cdef Py_ssize_t i, j, k = alpha.shape[0], n = scale.shape[0]
    if not 0 < k <= basis.capacity or G.shape[0] != k or c.shape[0] != k:
        raise ValueError(f"G, c and alpha must agree on 1 to {basis.capacity} cuts")
    if G.shape[1] != n or basis.dim != n:
        raise ValueError("G, scale and basis must agree on the length of a cut")
    result = np.zeros(n)
    basis.G, basis.scale, basis.aggregate = G, scale, result
    with nogil:
        for j in range(k):
            for i in range(n):
                basis.scratch[i] = G[j, i] * scale[i]
            basis.norms[j] = sqrt(dot_double(&basis.scratch[0], &basis.scratch[0], n))
        basis.normalize(c, alpha)
        basis.widest = INFINITY
        basis.solve(c, alpha)
    return result
