# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The interior-point state of rows whose loss is ``max(u * z - give * u**2 / 2)`` over an interval.

With the loss weighted by ``lam``, the dual u lies ``above`` ``lam * low`` and ``below``
``lam * high``. The multipliers ``under`` and ``over`` of these two limits are the parts of z on
either side of the kink. The conditions are ``z - give * u / lam == over - under`` and
``over * below == under * above == mu``. An infinite limit has zeros for both of its numbers.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, fmax, sqrt

from .matrix cimport require


cdef class Legs:
    cdef const double[::1] low, high, give
    cdef double[::1] _u, _above, _below, _under, _over, _stiffness, _residual
    cdef double[::1] _d_above, _d_below, _d_under, _d_over
    cdef readonly object u, above, below, under, over, stiffness, d_under, d_over
    cdef readonly Py_ssize_t n, count

    def __init__(self, const double[::1] low, const double[::1] high, const double[::1] give):
        self.low, self.high, self.give, self.n = low, high, give, low.shape[0]
        require(high.shape[0] == give.shape[0] == self.n)
        # One allocation, with rows that do not all fall on the same sets of the cache.
        state = np.zeros((11, self.n + 24))[:, :self.n]
        self.u, self.above, self.below, self.under, self.over, self.stiffness = state[:6]
        self.d_under, self.d_over = state[6:8]
        self._u, self._above, self._below, self._under, self._over, self._stiffness = state[:6]
        self._d_under, self._d_over, self._d_above, self._d_below, self._residual = state[6:]

    def centre(self, const double[::1] z, double lam, double mu, const double[::1] room):
        """Start on the central path. A one-sided row keeps at least ``room`` from its kink."""
        require(z.shape[0] == room.shape[0] == self.n)
        cdef Py_ssize_t i
        cdef double low, high, width, far, near, t
        self.count = 0
        for i in range(self.n):
            low, high = lam * self.low[i], lam * self.high[i]
            if low == high:
                self._u[i] = low
            elif low > -INFINITY and high < INFINITY:
                width, t = high - low, fabs(z[i]) * (high - low) / (2 * mu)
                near = width / (1 + t + sqrt(1 + t * t))
                far = width - near
                self._above[i], self._below[i] = (far, near) if z[i] > 0 else (near, far)
                self._u[i] = high - near if z[i] > 0 else low + near
                self._under[i], self._over[i] = mu / self._above[i], mu / self._below[i]
                self.count += 2
            elif low > -INFINITY:
                self._under[i] = fmax(room[i], fabs(z[i]))
                self._above[i] = mu / fmax(room[i], -z[i])
                self._u[i] = low + self._above[i]
                self.count += 1
            elif high < INFINITY:
                self._over[i] = fmax(room[i], fabs(z[i]))
                self._below[i] = mu / fmax(room[i], z[i])
                self._u[i] = high - self._below[i]
                self.count += 1

    def linearize(self, const double[::1] z, double lam, const double[::1] sizes, double yielding):
        """Set ``stiffness``, the derivative of u in z, and return the sum of the products.

        An equality, whose stiffness is infinite, gives way by ``yielding / size**2``, where the
        size is that of u or the one in ``sizes``.
        """
        require(z.shape[0] == sizes.shape[0] == self.n)
        cdef Py_ssize_t i
        cdef double total = 0, resistance, give, size, per_lam = 1 / lam
        with nogil:
            for i in range(self.n):
                resistance = give = self.give[i] * per_lam
                if self._above[i] > 0:
                    resistance += self._under[i] / self._above[i]
                if self._below[i] > 0:
                    resistance += self._over[i] / self._below[i]
                if resistance == 0:
                    size = fmax(sizes[i], fabs(self._u[i]))
                    resistance = yielding / (size * size)
                self._stiffness[i] = 1 / resistance if self.low[i] < self.high[i] else 0
                self._residual[i] = z[i] - give * self._u[i] - self._over[i] + self._under[i]
                total += self._under[i] * self._above[i] + self._over[i] * self._below[i]
        return total

    def shift(self, double mu, double second):
        """Return the step of u at a fixed z, towards products of ``mu``.

        The last direction's second-order term is corrected for with the weight ``second``.
        """
        shifts = np.empty(self.n)
        cdef double[::1] out = shifts
        cdef Py_ssize_t i
        cdef double under, over
        with nogil:
            for i in range(self.n):
                under, over = -self._under[i], -self._over[i]
                if mu > 0 and self._above[i] > 0:
                    under += (mu - second * self._d_under[i] * self._d_above[i]) / self._above[i]
                if mu > 0 and self._below[i] > 0:
                    over += (mu - second * self._d_over[i] * self._d_below[i]) / self._below[i]
                self._d_under[i], self._d_over[i] = under, over
                out[i] = self._stiffness[i] * (self._residual[i] - over + under)
        return shifts

    def complete(self, const double[::1] du, double d_lam):
        """Finish the direction that `shift` began.

        Return the inverses of the longest primal and dual steps, and the coefficients of the
        primal step, the dual step and their product in the sum of the products.
        """
        require(du.shape[0] == self.n)
        cdef Py_ssize_t i
        cdef double primal = 0, dual = 0, by_primal = 0, by_dual = 0, by_both = 0, d, share, e
        with nogil:
            for i in range(self.n):
                if self._above[i] > 0:
                    self._d_above[i] = d = du[i] - self.low[i] * d_lam
                    share = d / self._above[i]
                    self._d_under[i] = e = self._d_under[i] - self._under[i] * share
                    if -share > dual:
                        dual = -share
                    if -e > primal * self._under[i]:
                        primal = -e / self._under[i]
                    by_primal += e * self._above[i]
                    by_dual += d * self._under[i]
                    by_both += d * e
                if self._below[i] > 0:
                    self._d_below[i] = d = self.high[i] * d_lam - du[i]
                    share = d / self._below[i]
                    self._d_over[i] = e = self._d_over[i] - self._over[i] * share
                    if -share > dual:
                        dual = -share
                    if -e > primal * self._over[i]:
                        primal = -e / self._over[i]
                    by_primal += e * self._below[i]
                    by_dual += d * self._over[i]
                    by_both += d * e
        return primal, dual, by_primal, by_dual, by_both

    def move(self, const double[::1] du, double primal, double dual):
        require(du.shape[0] == self.n)
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.n):
                self._u[i] += dual * du[i]
                self._above[i] += dual * self._d_above[i]
                self._below[i] += dual * self._d_below[i]
                self._under[i] += primal * self._d_under[i]
                self._over[i] += primal * self._d_over[i]


def interval_value(const double[::1] z, const double[::1] low, const double[::1] high,
                   const double[::1] give):
    """Return the sum of the rows' losses. A row that is beyond an infinite limit counts 0."""
    cdef Py_ssize_t i, n = z.shape[0]
    require(low.shape[0] == high.shape[0] == give.shape[0] == n)
    cdef double total = 0, u
    with nogil:
        for i in range(n):
            if give[i] > 0:
                u = z[i] / give[i]
                u = low[i] if u < low[i] else high[i] if u > high[i] else u
                total += u * (z[i] - give[i] * u / 2)
            else:
                u = high[i] if z[i] > 0 else low[i]
                total += u * z[i] if fabs(u) < INFINITY else 0
    return total
