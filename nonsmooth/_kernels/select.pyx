# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Breakpoints of a line: finding, merging and selecting them without a sort."""

import numpy as np

from libc.math cimport INFINITY

from .envelope cimport Affine, upper_envelope


cdef struct Breakpoint:
    double step
    double jump
    double bend


def first_root(double start, double slope, double curvature, const double[::1] steps,
               const double[::1] jumps, const double[::1] bends=None, double flat=0.0):
    """Return the least step from ``start`` on where the slope is not negative, or inf.

    The arguments are those of `Pieces`. A slope above ``-flat`` counts as zero.
    """
    cdef Py_ssize_t n = steps.shape[0], i
    cdef bint bent = bends is not None
    if jumps.shape[0] != n or (bent and bends.shape[0] != n):
        raise ValueError("steps, jumps and bends differ in length")
    if slope >= -flat:
        return start
    cdef double[:, ::1] storage = np.empty((n + 1, 3))
    cdef Breakpoint* points = <Breakpoint*>&storage[0, 0]
    cdef double root
    with nogil:
        for i in range(n):
            points[i].step = steps[i] if steps[i] > start else start
            points[i].jump = jumps[i]
            points[i].bend = bends[i] if bent else 0.0
        root = select(points, n, start, slope, curvature, flat)
    return root


cdef double select(Breakpoint* points, Py_ssize_t n, double start, double slope,
                   double curvature, double flat) noexcept nogil:
    """As for a weighted median: the slope at a pivot tells which side holds the root."""
    cdef double stop = INFINITY, pivot, rise, bend
    cdef unsigned long long state = 88172645463325252ULL
    cdef Py_ssize_t i, below, above
    while n > 0:
        state = state * 6364136223846793005ULL + 1442695040888963407ULL
        pivot = points[(state >> 16) % <unsigned long long>n].step
        rise = bend = 0
        i = below = 0
        above = n
        while i < above:
            if points[i].step > pivot:
                above -= 1
                points[i], points[above] = points[above], points[i]
                continue
            rise += points[i].jump + points[i].bend * (pivot - points[i].step)
            bend += points[i].bend
            if points[i].step < pivot:
                points[i], points[below] = points[below], points[i]
                below += 1
            i += 1
        rise += curvature * (pivot - start)
        if slope + rise < -flat:
            start = pivot
            slope += rise
            curvature += bend
            points += above
            n -= above
        else:
            stop = pivot
            n = below
    return min(start - slope / curvature, stop) if curvature > 0 else stop


def merge(const double[::1] steps, const double[::1] jumps, Py_ssize_t cells):
    """Move breakpoints right, onto a grid. Return its steps, their jumps and its width."""
    cdef Py_ssize_t n = steps.shape[0], i
    if jumps.shape[0] != n or n == 0 or cells < 1:
        raise ValueError("steps and jumps must have one positive length")
    merged = np.zeros((2, cells))
    cdef double[:, ::1] out = merged
    cdef double low = steps[0], high = steps[0], width, scale, position
    with nogil:
        for i in range(n):
            low = min(low, steps[i])
            high = max(high, steps[i])
        width = (high - low) / cells
        scale = 1 / width
        for i in range(n):
            position = (steps[i] - low) * scale
            out[1, <Py_ssize_t>position if 0 <= position < cells else cells - 1] += jumps[i]
        for i in range(cells):
            out[0, i] = high - (cells - 1 - i) * width
    # A little more than the width covers the rounding of the positions.
    return merged[0], merged[1], 1.001 * width


def narrow(const double[::1] steps, const double[::1] jumps, double start, double stop):
    """Return the sum of the jumps up to ``start``, and the breakpoints in ``(start, stop]``."""
    cdef Py_ssize_t n = steps.shape[0], i, count = 0
    if jumps.shape[0] != n:
        raise ValueError("steps and jumps differ in length")
    kept = np.empty((2, n + 1))
    cdef double[:, ::1] out = kept
    cdef double passed = 0
    with nogil:
        for i in range(n):
            passed += jumps[i] * (steps[i] <= start)
            out[0, count], out[1, count] = steps[i], jumps[i]
            count += (steps[i] > start) & (steps[i] <= stop)
    return passed, kept[0, :count], kept[1, :count]


def envelope(const double[::1] offsets, const double[::1] slopes, double start, double stop):
    """Segment ``max(offsets + step * slopes)``: its slope at ``start``, then steps and jumps."""
    cdef Py_ssize_t n = offsets.shape[0]
    if slopes.shape[0] != n or n == 0:
        raise ValueError("offsets and slopes must have one positive length")
    lines = np.empty((n, 3))
    lines[:, 0], lines[:, 1] = offsets, slopes
    cdef double[:, ::1] view = lines
    with nogil:
        n = upper_envelope(<Affine*>&view[0, 0], n, start, stop)
    return view[0, 1], lines[1:n, 2].copy(), np.diff(lines[:n, 1])
