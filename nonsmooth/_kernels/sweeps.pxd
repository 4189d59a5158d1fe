# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
from libc.math cimport copysign, fabs


cdef inline double soft(double u, double threshold) noexcept nogil:
    return copysign(fabs(u) - threshold, u) if fabs(u) > threshold else 0.0


cdef inline void shuffle(Py_ssize_t* items, Py_ssize_t count,
                         unsigned long long* state) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(1, count):
        state[0] = state[0] * 6364136223846793005ULL + 1442695040888963407ULL
        j = <Py_ssize_t>(((state[0] >> 32) * <unsigned long long>(i + 1)) >> 32)
        items[i], items[j] = items[j], items[i]
