# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False


cdef inline int check_starts(const Py_ssize_t[::1] starts, Py_ssize_t n) except -1:
    """Require groups that are not empty, and that cover n rows in order."""
    cdef Py_ssize_t g, last = starts.shape[0] - 1
    if last < 0 or starts[0] != 0 or starts[last] != n:
        raise ValueError("the groups do not cover the rows")
    for g in range(last):
        if starts[g + 1] <= starts[g]:
            raise ValueError("a group is empty")
    return 0
