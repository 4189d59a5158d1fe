# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Projections onto a row's dual set, shared by coordinate ascent and the augmented Lagrangian.

A pair loss has one of two dual sets, both scaled by the row's weight:

- By class, where the margin depends on the wrong label alone. The duals are the loss's slopes
  in the K scores: non-negative on wrong labels, non-positive on true ones, with equal sums
  of at most the weight.
- By pair, otherwise: K non-negative duals for each true label, summing to at most the weight.
"""

from libc.math cimport INFINITY


cdef struct Cut:
    double wrong, true  # What the projection subtracts on either side before it clips at 0.
    double excess       # How far inside its face the point is: positive only at the full weight.


cdef inline double shift_to_top(double* values, Py_ssize_t count) noexcept nogil:
    """Subtract the largest value and return it, so that sums stay exact after a long step."""
    cdef double top = -INFINITY
    cdef Py_ssize_t k
    for k in range(count):
        top = max(values[k], top)
    for k in range(count):
        values[k] -= top
    return top


cdef inline double threshold(const double* values, Py_ssize_t count, double total,
                             Py_ssize_t* support) noexcept nogil:
    """Return t with ``sum(max(values - t, 0)) == total``, for values whose largest is 0."""
    cdef double t = -total, kept
    cdef Py_ssize_t k, above
    support[0] = 1
    if count == 1:
        return t
    support[0] = count + 1
    while True:  # Michelot's iteration: t only rises, so the support only shrinks.
        kept, above = 0, 0
        for k in range(count):
            kept += max(values[k], t) * (values[k] > t)
            above += values[k] > t
        if above >= support[0] or above == 0:
            return t
        t, support[0] = (kept - total) / above, above
        if above == 1:
            return t


cdef inline Cut project_by_class(double* wrong, Py_ssize_t wrongs, double* true, Py_ssize_t trues,
                                 double weight) noexcept nogil:
    """Shift both sides (the true one negated) in place, and return where to cut them."""
    cdef double lead = shift_to_top(wrong, wrongs) + shift_to_top(true, trues)
    cdef double total = min(lead / 2, weight)
    cdef Py_ssize_t first = 1, second = 1, before = 2, _
    cdef Cut cut
    if not total > 0:
        return Cut(-min(lead, 0.0), -min(lead, 0.0), 0.0)
    # Newton's method on the common sum, from below. The cuts are convex in it.
    for _ in range(wrongs + trues):
        cut.wrong = threshold(wrong, wrongs, total, &first)
        cut.true = threshold(true, trues, total, &second)
        cut.excess = cut.wrong + cut.true + lead
        if total == weight or first + second <= before:
            break
        before = first + second
        total = min(total + max(cut.excess, 0.0) * first * second / before, weight)
    cut.excess = max(cut.excess, 0.0) if total == weight else 0.0
    return cut


cdef inline void project_by_pair(double* values, Py_ssize_t count, double weight) noexcept nogil:
    cdef double total = 0, t = 0
    cdef Py_ssize_t k, support
    for k in range(count):
        total += max(values[k], 0.0)
    if total > weight:
        shift_to_top(values, count)
        t = threshold(values, count, weight, &support)
    for k in range(count):
        values[k] = max(values[k] - t, 0.0)
