"""Sums of piecewise quadratic functions of a step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..protocols import Pieces


def add_pieces(parts: Sequence[Pieces], weights: Sequence[float] | None = None) -> Pieces:
    """Return the pieces of a weighted sum."""
    if weights is None and len(parts) == 1:
        return parts[0]
    weighted = list(zip(weights or [1.0] * len(parts), parts, strict=True))
    bends = None
    if any(part.bends is not None for part in parts):
        bends = np.concatenate(
            [np.zeros(p.steps.size) if p.bends is None else w * p.bends for w, p in weighted]
        )
    return Pieces(
        sum(w * part.slope for w, part in weighted),
        sum(w * part.curvature for w, part in weighted),
        np.concatenate([part.steps for part in parts]),
        np.concatenate([part.jumps if w == 1 else w * part.jumps for w, part in weighted]),
        bends,
        max(part.resolution for part in parts),
    )
