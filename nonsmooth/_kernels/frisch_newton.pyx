# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The Frisch-Newton interior point method, for a dense quantile fit without a penalty.

Portnoy and Koenker, "The Gaussian hare and the Laplacian tortoise" (Statistical Science 12, 1997),
with Mehrotra's corrector. The duals are ``low + u == high - v`` and the residuals ``w - s``, with
u, v, s and w positive. At the solution ``u * s == v * w == 0`` and ``duals @ A == 0``.
"""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from .matrix cimport require
from .simd cimport axpy_double, dot_double

cdef enum:
    CHUNK = 128  # Rows at a time, whose columns stay in the first cache.
    WIDE = 32  # From so many columns on, BLAS is faster at their products.

cdef double INSIDE = 0.9995  # The share of the way to the boundary that a step takes.
cdef double JITTER = 1e-14


cdef class FrischNewton:
    """``mu`` is the mean of the products that vanish, and ``infeasible`` the share that is left of
    the first ``duals @ A``. The last row may stand for many, so it has no say in the first mu.
    """

    cdef readonly double mu, infeasible
    cdef Py_ssize_t n, chunks
    cdef int d
    cdef double dual_step, primal_step
    cdef const double[::1] low, high
    cdef double[:, :, ::1] A  # By chunk, column and row.
    cdef double[:, ::1] gram, factor, scaled
    cdef double[::1] point, dx, u, v, s, w, q, du, ds, dw, work

    def __init__(self, const double[:, ::1] A, const double[::1] target, const double[::1] low,
                 const double[::1] high, start=None):
        """Begin at ``start`` or at the least-squares fit, with each row on its central path."""
        cdef Py_ssize_t n = A.shape[0], d = A.shape[1], i, j
        require(n > 1 and d > 0 and target.shape[0] == low.shape[0] == high.shape[0] == n)
        self.n, self.d, self.chunks, self.low, self.high = n, d, (n - 1) // CHUNK + 1, low, high
        self.A, self.scaled = np.zeros((self.chunks, d, CHUNK)), np.empty((d, CHUNK))
        self.gram, self.factor = np.zeros((2, d, d))
        self.point, self.dx = np.zeros(d) if start is None else np.array(start), np.empty(d)
        require(self.point.shape[0] == d)
        (self.u, self.v, self.s, self.w, self.q, self.du, self.ds, self.dw,
         self.work) = np.zeros((9, self.chunks * CHUNK))
        cdef bint cold = start is None
        with nogil:
            for i in range(n):
                for j in range(d):
                    self.A[i // CHUNK, j, i % CHUNK] = A[i, j]
                self.q[i] = high[i] - low[i]
                self.work[i] = self.q[i] * target[i]
            if cold:
                self._factor()
                self._solve(&self.point[0])
            self._scores(&self.point[0])
            for i in range(n):
                self.work[i] -= target[i]
            self._centre()

    cdef void _centre(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double mu = 0, half, larger, smaller
        for i in range(self.n - 1):
            mu += self.q[i] * fabs(self.work[i]) / (2 * (self.n - 1))
        for i in range(self.n):
            half = self.q[i] * fabs(self.work[i]) / (2 * mu)
            larger = half + 1 + sqrt(half * half + 1)
            smaller = larger / (larger - 1)
            self.w[i] = (larger if self.work[i] > 0 else smaller) * mu / self.q[i]
            self.s[i] = (smaller if self.work[i] > 0 else larger) * mu / self.q[i]
            self.u[i], self.v[i] = mu / self.s[i], mu / self.w[i]
        self.mu, self.infeasible = mu, 1

    @property
    def x(self):
        return np.array(self.point)

    @property
    def curvatures(self):
        """The rows' weights in the last step, which are largest for those on their kinks."""
        return np.array(self.q[:self.n])

    def step(self):
        cdef Py_ssize_t n = self.n, i
        cdef double *u = &self.u[0]
        cdef double *v = &self.v[0]
        cdef double *s = &self.s[0]
        cdef double *w = &self.w[0]
        cdef double *du = &self.du[0]
        cdef double *ds = &self.ds[0]
        cdef double *dw = &self.dw[0]
        cdef double aim
        with nogil:
            for i in range(n):
                self.q[i] = 1 / (s[i] / u[i] + w[i] / v[i])
            self._factor()
            for i in range(n):
                ds[i], dw[i] = -s[i], -w[i]
            self._direction()
            aim = self._reached() / self.mu
            aim = aim * aim * aim * self.mu
            for i in range(n):
                ds[i] = (aim - du[i] * ds[i]) / u[i] - s[i]
            for i in range(n):
                dw[i] = (aim + du[i] * dw[i]) / v[i] - w[i]
            self._direction()
            axpy_double(self.dual_step, du, u, n)
            axpy_double(-self.dual_step, du, v, n)
            axpy_double(self.primal_step, ds, s, n)
            axpy_double(self.primal_step, dw, w, n)
            axpy_double(self.primal_step, &self.dx[0], &self.point[0], self.d)
            self.mu = (dot_double(u, s, n) + dot_double(v, w, n)) / (2 * n)
            self.infeasible *= 1 - self.dual_step

    cdef void _direction(self) noexcept nogil:
        """``ds`` and ``dw`` come in as the changes that would be right at fixed duals."""
        cdef Py_ssize_t i
        cdef double *du = &self.du[0]
        cdef double *ds = &self.ds[0]
        cdef double *dw = &self.dw[0]
        cdef double *work = &self.work[0]
        cdef double dual = INSIDE, primal = INSIDE, rise, fall, s, w
        for i in range(self.n):
            work[i] = self.q[i] * (dw[i] - ds[i]) - self.low[i] - self.u[i]
        self._solve(&self.dx[0])
        self._scores(&self.dx[0])
        for i in range(self.n):
            du[i] = self.q[i] * (work[i] - dw[i] + ds[i])
            s, w, rise, fall = self.s[i], self.w[i], du[i] / self.u[i], du[i] / self.v[i]
            ds[i] -= s * rise
            dw[i] += w * fall
            dual = max(dual, max(-rise, fall))
            if ds[i] + primal * s < 0:
                primal = -ds[i] / s
            if dw[i] + primal * w < 0:
                primal = -dw[i] / w
        self.dual_step, self.primal_step = INSIDE / dual, INSIDE / primal

    cdef double _reached(self) noexcept nogil:
        """Return the mu that the direction leads to."""
        cdef Py_ssize_t i
        cdef double total = 0, move
        for i in range(self.n):
            move = self.dual_step * self.du[i]
            total += ((self.u[i] + move) * (self.s[i] + self.primal_step * self.ds[i])
                      + (self.v[i] - move) * (self.w[i] + self.primal_step * self.dw[i]))
        return max(total, 0.0) / (2 * self.n)

    def duals(self):
        """Return duals within their limits, with the rest of ``duals @ A`` taken out."""
        found = np.empty(self.n)
        cdef double[::1] a = found
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.n):
                a[i] = self.low[i] + self.u[i] if self.u[i] < self.v[i] else self.high[i] - self.v[i]
                self.work[i] = a[i]
            self._solve(&self.dx[0])
            self._scores(&self.dx[0])
            for i in range(self.n):
                a[i] = min(max(a[i] - self.q[i] * self.work[i], self.low[i]), self.high[i])
        return found

    cdef void _factor(self) noexcept nogil:
        """Factor ``A.T @ diag(q) @ A``, with its diagonal raised by what rounding needs."""
        cdef int d = self.d, rows = CHUNK, failed = 1
        cdef Py_ssize_t c, i, j, k
        cdef double roots[CHUNK]
        cdef double one = 1, jitter = JITTER
        memset(&self.gram[0, 0], 0, d * d * sizeof(double))
        for c in range(self.chunks):
            for i in range(CHUNK):
                roots[i] = self.q[c * CHUNK + i] if d < WIDE else sqrt(self.q[c * CHUNK + i])
            for j in range(d):
                for i in range(CHUNK):
                    self.scaled[j, i] = roots[i] * self.A[c, j, i]
                for k in range(j + 1 if d < WIDE else 0):
                    self.gram[j, k] += dot_double(&self.scaled[j, 0], &self.A[c, k, 0], CHUNK)
            if d >= WIDE:
                dsyrk("U", "T", &d, &rows, &one, &self.scaled[0, 0], &rows, &one,
                      &self.gram[0, 0], &d)
        while failed and jitter < 1:
            memcpy(&self.factor[0, 0], &self.gram[0, 0], d * d * sizeof(double))
            for j in range(d):
                self.factor[j, j] = self.gram[j, j] * (1 + jitter) if self.gram[j, j] else 1.0
            dpotrf("U", &d, &self.factor[0, 0], &d, &failed)
            jitter *= 1000

    cdef void _solve(self, double* out) noexcept nogil:
        """Apply the inverse of that matrix to ``work @ A``."""
        cdef int d = self.d, unit = 1
        cdef Py_ssize_t c, j
        memset(out, 0, d * sizeof(double))
        for c in range(self.chunks):
            for j in range(d):
                out[j] += dot_double(&self.work[c * CHUNK], &self.A[c, j, 0], CHUNK)
        dtrsv("U", "T", "N", &d, &self.factor[0, 0], &d, out, &unit)
        dtrsv("U", "N", "N", &d, &self.factor[0, 0], &d, out, &unit)

    cdef void _scores(self, const double* x) noexcept nogil:
        """Put ``A @ x`` in ``work``."""
        cdef Py_ssize_t c, j
        for c in range(self.chunks):
            memset(&self.work[c * CHUNK], 0, CHUNK * sizeof(double))
            for j in range(self.d):
                axpy_double(x[j], &self.A[c, j, 0], &self.work[c * CHUNK], CHUNK)
