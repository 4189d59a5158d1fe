# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
cdef struct Intervals:
    Py_ssize_t n
    const double* target
    const double* low
    const double* high
    double epsilon


cdef class IntervalRows:
    cdef Intervals rows
    cdef readonly object target, low, high


cdef inline double interval_loss(const Intervals* L, Py_ssize_t i, double r) noexcept nogil:
    return max(max(L.high[i] * (r - L.epsilon), L.low[i] * (r + L.epsilon)), 0.0)


cdef inline double interval_projection(const Intervals* L, Py_ssize_t i, double a, double r,
                                       double step) noexcept nogil:
    """Return the dual that maximizes ``b * r - epsilon * |b| - (b - a)**2 / (2 * step)``."""
    cdef double b
    if L.epsilon > 0:
        b = max(a + step * (r - L.epsilon), 0.0) + min(a + step * (r + L.epsilon), 0.0)
    else:
        b = a + step * r
    return min(max(b, L.low[i]), L.high[i])
