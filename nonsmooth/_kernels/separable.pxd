# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
from libc.math cimport INFINITY

# The rows of a table of penalties, which has a column for each coordinate.
cdef enum:
    L1 = 0
    L2 = 1
    LOWER = 2
    UPPER = 3
    TABLE = 4


cdef inline double descent_rate(double x, double g, double l1, double lower,
                                double upper) noexcept nogil:
    """Return how fast the slope g and an L1 term fall on leaving x, the better way that is open."""
    return max(-g - (l1 if x >= 0 else -l1) if x < upper else -INFINITY,
               g + (l1 if x > 0 else -l1) if x > lower else -INFINITY)
