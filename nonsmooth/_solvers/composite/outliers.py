"""The part of a robust loss that comes from far targets, and that x cannot change."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._composite.atoms.kinks import Kinks
from ..._composite.form import Composite, Part
from ...protocols import Vector

# A row is an outlier if its target is this many times further out than a typical one.
_OUTLYING = 1e3


class Outliers:
    def __init__(self, form: Composite) -> None:
        self._parts = [(i, p, limit) for i, p in enumerate(form.parts) if (limit := _limit(p))]

    def loss(self, images: Sequence[Vector]) -> float:
        total = 0.0
        for index, part, limit in self._parts:
            z, far = images[index], np.abs(part.origin()) > limit
            inside = np.where(far, np.clip(z, -limit, limit), z)
            total += part.atom.value(z) - part.atom.value(inside)
        return total


def _limit(part: Part) -> float:
    """Return the residual beyond which a part's rows are outliers, or 0 if it has none."""
    atom, _, offset, level, sources, exact = part
    if not isinstance(atom, Kinks) or atom.quadratic or offset is None:
        return 0.0
    if level >= 0 or sources is not None or exact:
        return 0.0
    sizes = np.abs(offset[:: max(offset.size // 1000, 1)])
    limit = _OUTLYING * float(np.median(sizes[sizes > 0])) if sizes.any() else math.inf
    return limit if np.abs(offset).max() > limit else 0.0
