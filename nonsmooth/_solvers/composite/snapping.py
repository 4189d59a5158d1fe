"""Exact zeros, bounds and ties: moves a point onto the kinks that are active at the solution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ..._composite.form import Composite, Part
from ..._composite.rows import Rows
from ...protocols import Vector

Mask = NDArray[np.bool_]

# Dense rows are looked through for single entries only up to this size.
_SMALL = 10_000


def snapped(form: Composite, x: Vector, active: Sequence[Mask | None]) -> Vector:
    """Zero the ``active`` rows that hold one coordinate, or the difference of two."""
    pins, values, firsts, seconds = [], [], [], []
    # The bounds come last among the objective's parts, so that they overrule the others.
    for part, mask in sorted(zip(form.parts, active, strict=True), key=lambda pair: pair[0].exact):
        if mask is None or not mask.any() or (short := _short_rows(part)) is None:
            continue
        starts, columns, entries = short
        first, counts, offset = starts[:-1], np.diff(starts), part.origin()
        single = np.flatnonzero(mask & (counts == 1))
        single = single[entries[first[single]] != 0]
        pins.append(columns[first[single]])
        values.append(0.0 - offset[single] / entries[first[single]])
        pairs = first[mask & (counts == 2) & (offset == 0)]
        pairs = pairs[(entries[pairs] == -entries[pairs + 1]) & (entries[pairs] != 0)]
        firsts.append(columns[pairs])
        seconds.append(columns[pairs + 1])
    if not pins:
        return x
    pinned, at, ends = np.concatenate(pins), np.concatenate(values), np.concatenate(firsts)
    if not ends.size:
        x = x.copy()
        x[pinned] = at
        return x
    ties = sp.coo_matrix((np.ones(ends.size), (ends, np.concatenate(seconds))), (x.size, x.size))
    labels = connected_components(ties, directed=False)[1]
    levels = np.bincount(labels, x) / np.bincount(labels)
    levels[labels[pinned]] = at
    tied: Vector = levels[labels]
    return tied


def _short_rows(part: Part) -> tuple[NDArray[np.intp], NDArray[np.intp], Vector] | None:
    rows = part.rows
    if not isinstance(rows, Rows) or rows.matrix.intercept:
        return None
    if rows.sparse:
        return rows.matrix.starts, rows.matrix.indices, rows.matrix.values
    if rows.entries > _SMALL:
        return None
    array = rows.array()
    places, columns = array.nonzero()
    return np.searchsorted(places, np.arange(rows.n + 1)), columns, array[places, columns]
