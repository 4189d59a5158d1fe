# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The interior-point state of weighted Euclidean norms of groups of consecutive rows.

Each group has a primal point ``(t, z)`` and a dual point ``(lam * weight, -u)`` in the second-order
cone. They are scaled as by Nesterov and Todd (SIAM Journal on Optimization 8, 1998), with the
formulas of Vandenberghe (The CVXOPT linear and quadratic cone program solvers, 2010): the scaling
is ``eta`` times the hyperbolic rotation that takes the cone's axis to ``(w0, w)``.
"""

import numpy as np

from libc.math cimport fmax, sqrt

from .groups cimport check_starts
from .matrix cimport require

# The least share of its height by which a point counts as inside the cone.
cdef double INSIDE = 1e-16


cdef inline double _dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef inline double _determinant(double height, double squares) noexcept nogil:
    cdef double length = sqrt(squares)
    return fmax(height - length, INSIDE * height) * (height + length)


cdef inline double _inverse_step(double determinant, double height, double rise, double along,
                                 double squares) noexcept nogil:
    """Return one over the step at which a point leaves the cone, or less than 0 if it never does."""
    cdef double b = (height * rise - along) / determinant
    cdef double a = (rise * rise - squares) / determinant
    cdef double root = sqrt(fmax(b * b - a, 0))
    return root - b if b <= 0 else -a / (root + b)


cdef class Cones:
    cdef const Py_ssize_t[::1] starts
    cdef const double[::1] weight, z
    cdef double[::1] _t, _u, _w, _w0, _eta, _dt, _top, _rest, _stiffness, _bend, _primal, _dual
    cdef double[::1] _scaled, _second
    cdef double lam
    cdef readonly object t, u, w, w0, eta, top, rest, stiffness, bend
    cdef readonly Py_ssize_t n, count

    def __init__(self, const Py_ssize_t[::1] starts, const double[::1] weight):
        self.starts, self.weight, self.count = starts.copy(), weight, weight.shape[0]
        require(starts.shape[0] == self.count + 1)
        self.n = starts[self.count]
        check_starts(self.starts, self.n)
        groups, rows = np.zeros((8, self.count)), np.zeros((6, self.n))
        self.t, self.w0, self.eta, self.top, self.bend = groups[:5]
        self._t, self._w0, self._eta, self._top, self._bend = groups[:5]
        self._dt, self._primal, self._dual = groups[5:]
        self.u, self.w, self.rest, self.stiffness = rows[:4]
        self._u, self._w, self._rest, self._stiffness, self._scaled, self._second = rows
        self.z = np.zeros(self.n)

    def centre(self, const double[::1] z, double lam, double mu):
        """Start on the central path."""
        require(z.shape[0] == self.n)
        cdef Py_ssize_t g, i, first, size
        cdef double half
        for g in range(self.count):
            first, size = self.starts[g], self.starts[g + 1] - self.starts[g]
            half = mu / (2 * lam * self.weight[g])
            self._t[g] = half + sqrt(half * half + _dot(&z[first], &z[first], size))
            for i in range(first, first + size):
                self._u[i] = lam * self.weight[g] * z[i] / self._t[g]

    def linearize(self, const double[::1] z, double lam):
        """Scale, and return the sum of the products.

        The derivative of u in z is ``stiffness`` on the diagonal plus ``bend * outer(w, w)``.
        """
        require(z.shape[0] == self.n)
        self.z, self.lam = z, lam
        cdef Py_ssize_t g, i, first, size
        cdef double total = 0, t, y, s_norm, y_norm, product, half, stiffness
        with nogil:
            for g in range(self.count):
                first, size = self.starts[g], self.starts[g + 1] - self.starts[g]
                t, y = self._t[g], lam * self.weight[g]
                self._primal[g] = _determinant(t, _dot(&z[first], &z[first], size))
                self._dual[g] = _determinant(y, _dot(&self._u[first], &self._u[first], size))
                s_norm, y_norm = sqrt(self._primal[g]), sqrt(self._dual[g])
                product = fmax(t * y - _dot(&z[first], &self._u[first], size), s_norm * y_norm)
                total += product
                stiffness, self._eta[g] = y_norm / s_norm, sqrt(s_norm / y_norm)
                half = 1 / sqrt(2 * s_norm * y_norm * (s_norm * y_norm + product))
                for i in range(first, first + size):
                    self._w[i] = half * (z[i] * y_norm + self._u[i] * s_norm)
                    self._stiffness[i] = stiffness
                product = _dot(&self._w[first], &self._w[first], size)
                self._w0[g] = sqrt(1 + product)
                self._bend[g] = -2 * stiffness / (1 + 2 * product)
        return total

    def shift(self, double mu, double second, const double[::1] dz, const double[::1] du,
              double d_lam):
        """Return the step of u at a fixed z, towards products of ``mu``.

        The second-order term of the last direction is corrected for with the weight ``second``.
        ``(top, rest)`` become the step that the primal point would take at a fixed dual one.
        """
        require(dz.shape[0] == du.shape[0] == self.n)
        shifts = np.empty(self.n)
        cdef double[::1] out = shifts
        cdef Py_ssize_t g, i, first, stop
        cdef double pull, along
        with nogil:
            for g in range(self.count):
                first, stop = self.starts[g], self.starts[g + 1]
                pull = mu / self._dual[g]
                self._top[g] = pull * self.lam * self.weight[g] - self._t[g]
                for i in range(first, stop):
                    self._rest[i] = pull * self._u[i] - self.z[i]
                if second > 0:
                    self._correct(g, second, &dz[first], &du[first], d_lam * self.weight[g])
                along = self._bend[g] * _dot(&self._w[first], &self._rest[first], stop - first)
                for i in range(first, stop):
                    out[i] = -self._stiffness[i] * self._rest[i] - along * self._w[i]
        return shifts

    cdef void _correct(self, Py_ssize_t g, double share, const double* dz, const double* du,
                       double dy) noexcept nogil:
        """Subtract ``W @ solve(W @ y, (inverse(W) @ ds) * (W @ dy))``, in Jordan's algebra."""
        cdef Py_ssize_t i, first = self.starts[g], size = self.starts[g + 1] - first
        cdef const double* w = &self._w[first]
        cdef const double* u = &self._u[first]
        cdef double* point = &self._scaled[first]
        cdef double* term = &self._second[first]
        cdef double w0 = self._w0[g], y = self.lam * self.weight[g], fold = 1 / (1 + w0)
        # eta cancels throughout, so only the rotations remain.
        cdef double on_dz = _dot(w, dz, size), on_du = _dot(w, du, size), on_u = _dot(w, u, size)
        cdef double a0 = w0 * self._dt[g] - on_dz, b0 = w0 * dy - on_du, point0 = w0 * y - on_u
        cdef double a, b, term0 = a0 * b0
        for i in range(size):
            a = dz[i] + (on_dz * fold - self._dt[g]) * w[i]
            b = (dy - on_du * fold) * w[i] - du[i]
            point[i] = (y - on_u * fold) * w[i] - u[i]
            term[i] = a0 * b + b0 * a
            term0 += a * b
        if not point0 > 0:
            return
        term0 = (point0 * term0 - _dot(point, term, size)) / self._dual[g]
        for i in range(size):
            term[i] = (term[i] - term0 * point[i]) / point0
        a = _dot(w, term, size)
        self._top[g] -= share * (w0 * term0 + a)
        for i in range(size):
            self._rest[first + i] -= share * (term[i] + (term0 + a * fold) * w[i])

    def complete(self, const double[::1] dz, const double[::1] du, double d_lam):
        """Finish the direction that `shift` began, and return what `Legs.complete` does."""
        require(dz.shape[0] == du.shape[0] == self.n)
        cdef Py_ssize_t g, first, size
        cdef double primal = 0, dual = 0, by_primal = 0, by_dual = 0, by_both = 0
        cdef double t, y, dt, dy, along
        cdef const double* z
        cdef const double* u
        with nogil:
            for g in range(self.count):
                first, size = self.starts[g], self.starts[g + 1] - self.starts[g]
                z, u = &self.z[first], &self._u[first]
                t, y, dy = self._t[g], self.lam * self.weight[g], d_lam * self.weight[g]
                along = (_dot(&self._w[first], &dz[first], size)
                         - _dot(&self._w[first], &self._rest[first], size))
                dt = self._top[g] + ((2 * self._w0[g] * along - self._eta[g] * self._eta[g] * dy)
                                     / (2 * self._w0[g] * self._w0[g] - 1))
                self._dt[g] = dt
                primal = fmax(primal, _inverse_step(
                    self._primal[g], t, dt, _dot(z, &dz[first], size),
                    _dot(&dz[first], &dz[first], size)))
                dual = fmax(dual, _inverse_step(
                    self._dual[g], y, dy, _dot(u, &du[first], size),
                    _dot(&du[first], &du[first], size)))
                by_primal += dt * y - _dot(&dz[first], u, size)
                by_dual += t * dy - _dot(z, &du[first], size)
                by_both += dt * dy - _dot(&dz[first], &du[first], size)
        return primal, dual, by_primal, by_dual, by_both

    def move(self, const double[::1] du, double primal, double dual):
        require(du.shape[0] == self.n)
        cdef Py_ssize_t i
        for i in range(self.count):
            self._t[i] += primal * self._dt[i]
        for i in range(self.n):
            self._u[i] += dual * du[i]
