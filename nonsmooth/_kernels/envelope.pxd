# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
from libc.stdlib cimport qsort


cdef struct Affine:
    double offset
    double slope
    double start  # Where it takes over the envelope.


cdef inline int _by_slope(const void* a, const void* b) noexcept nogil:
    cdef double first = (<const Affine*>a).slope, second = (<const Affine*>b).slope
    return (first > second) - (first < second)


cdef inline Py_ssize_t upper_envelope(Affine* lines, Py_ssize_t count, double start,
                                      double stop) noexcept nogil:
    """Algorithm 4: move the lines that are highest somewhere in [start, stop] to the front.

    They come in order, and their number is returned. ``count`` must be positive. Sorting by
    slope, not by height, leaves no division by zero on parallel lines, and stop may be inf.
    """
    cdef Py_ssize_t i, j, top = 0, size = 1
    cdef double height, highest = lines[0].offset + start * lines[0].slope
    cdef Affine line, first
    for i in range(1, count):
        height = lines[i].offset + start * lines[i].slope
        top = i if height > highest else top
        highest = max(height, highest)
    first = lines[top]
    first.start = start
    lines[top] = lines[0]
    lines[0] = first
    # Only lines that overtake the first before the stop matter, and mostly there are none.
    for i in range(1, count):
        line = lines[i]
        lines[size] = line
        size += ((line.slope > first.slope)
                 & (first.offset - line.offset <= stop * (line.slope - first.slope)))
    if size > 24:
        qsort(lines + 1, size - 1, sizeof(Affine), _by_slope)
    else:
        for i in range(2, size):
            line, j = lines[i], i
            while j > 1 and lines[j - 1].slope > line.slope:
                lines[j] = lines[j - 1]
                j -= 1
            lines[j] = line
    top = 0
    for i in range(1, size):
        line = lines[i]
        if line.slope == lines[top].slope and line.offset <= lines[top].offset:
            continue
        while top >= 0:
            if line.slope > lines[top].slope:
                line.start = (lines[top].offset - line.offset) / (line.slope - lines[top].slope)
                if line.start > lines[top].start:
                    break
            top -= 1
        if top < 0:
            line.start = start
        if line.start <= stop:
            top += 1
            lines[top] = line
    return top + 1
