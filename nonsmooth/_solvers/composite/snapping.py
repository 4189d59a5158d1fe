"""Exact zeros, bounds and ties: moves a point onto the kinks that are active at the solution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ..._composite.form import Part
from ..._composite.rows import Rows
from ...protocols import Vector

Mask = NDArray[np.bool_]

# Dense rows are looked through for single entries only up to this size.
_SMALL = 10_000


def snapped(parts: Sequence[Part], x: Vector, active: Sequence[Mask | None]) -> Vector:
    """Zero the ``active`` rows that hold one coordinate, or the difference of two."""
    pins, values, firsts, seconds = [], [], [], []
    # The bounds come last among the objective's parts, so that they overrule the others.
    for part, mask in sorted(zip(parts, active, strict=True), key=lambda pair: pair[0].exact):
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


def on_grid(
    parts: Sequence[Part], x: Vector, active: Sequence[Mask | None], origin: Vector
) -> Vector:
    """Round ``origin + x`` so that the ``active`` rows stay on their kinks, where digits allow.

    Each coordinate makes up for the rounding of those before it, in the shortest row that it ends.
    """
    placed, rows = origin + x, []
    for part, mask in zip(parts, active, strict=True):
        if mask is not None and (short := _short_rows(part)):
            starts, columns, entries = short
            for i in np.flatnonzero(np.diff(starts) > ~mask):
                span = slice(starts[i], starts[i + 1])
                rows.append((not mask[i], span.stop - span.start, columns[span], entries[span]))
    rows.sort(key=lambda row: row[:2], reverse=True)
    shortest = {columns[-1]: (columns, entries) for *_, columns, entries in rows if entries[-1]}
    for j in sorted(shortest):
        others, entries = shortest[j][0][:-1], shortest[j][1]
        errors = placed[others] - origin[others] - x[others]
        placed[j] = origin[j] + (x[j] - entries[:-1] @ errors / entries[-1])
    return placed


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
