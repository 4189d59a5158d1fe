"""A composite form in coordinates where no column hides behind a free constant one."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._kernels.vectors import dot
from ..protocols import Vector
from .form import Composite, Part, Terms
from .rows import Rows

# A column is centred if its size is this multiple of its spread, in a sample of so many rows.
_OFFSET, _SAMPLED = 1e3, 16


class Shear(NamedTuple):
    """``x[pivot]`` is the new coordinate, less ``centre @ x``."""

    pivot: int
    centre: Vector

    def moved(self, x: Vector, sign: float) -> Vector:
        """Return x in the new coordinates for the sign 1, and in the old ones for -1."""
        x = x.copy()
        x[self.pivot] += sign * dot(self.centre, x)
        return x


def centred(form: Composite) -> tuple[Composite, Shear | None]:
    """Only the rows that hold the pivot are copied, and only if some column has an offset."""
    if not all(isinstance(part.rows, Rows) for part in form.parts):
        return form, None
    shears = (_find(form, part.rows) for part in form.objective.parts[:_SAMPLED])
    if (shear := next(filter(None, shears), None)) is None:
        return form, None

    def sheared(terms: Terms) -> Terms:
        linear = terms.linear - terms.linear[shear.pivot] * shear.centre
        return dataclasses.replace(
            terms, linear=linear, parts=[_part(p, shear) for p in terms.parts]
        )

    constraints = [_part(part, shear) for part in form.constraints]
    levels = [sheared(terms) for terms in form.limited]
    return Composite(sheared(form.objective), form.bounds, constraints, levels), shear


def _find(form: Composite, rows: object) -> Shear | None:
    if not isinstance(rows, Rows) or rows.n < 2 or rows.entries < 2 * rows.n:
        return None
    sample = rows.dense(np.arange(0, rows.n, max(rows.n // _SAMPLED, 1), dtype=np.intp))
    low, spread = sample.min(axis=0), np.ptp(sample, axis=0)
    offset = (spread > 0) & (_OFFSET * spread < np.abs(low))
    if not offset.any():
        return None
    # Subtracting multiples of a power of 2 rounds nothing.
    free = (spread == 0) & (np.abs(np.frexp(low)[0]) == 0.5)
    free &= np.isinf(form.regularizer.lower) & np.isinf(form.regularizer.upper)
    for terms in (form.objective, *form.limited):
        free &= (terms.l1 == 0) & (terms.l2 == 0)
    if not free.any():
        return None
    pivot = int(np.flatnonzero(free)[-1])
    return Shear(pivot, np.where(offset, low / low[pivot], 0.0))


def _part(part: Part, shear: Shear) -> Part:
    unit = np.zeros(shear.centre.size)
    unit[shear.pivot] = 1.0
    if not (column := part.rows.times(unit)[:, None]).any():
        return part
    if not part.rows.sparse:
        return part._replace(rows=Rows.of(part.rows.array() - column * shear.centre))
    change = sp.csr_matrix(column) @ sp.csr_matrix(shear.centre)
    return part._replace(rows=Rows.of(part.rows.array() - change))
