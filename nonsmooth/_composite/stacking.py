"""Many small linear models as one, so that a long sum costs what one term of all its rows does."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .atoms.interval import IntervalLoss
from .blocks import Block
from .contract import Sizes
from .design import as_array, as_matrix
from .oracle import Layout

# Larger models are not worth a copy.
_SMALL = 20_000


def kind_of(layout: Layout) -> Hashable:
    """Return what models must share to be stacked, or None if this one is not to be."""
    whole, sizes = layout.whole, layout.sizes
    if whole is None or sizes.K > 1 or sizes.entries > _SMALL:
        return None
    matrix, loss = whole
    epsilon = loss.rows.epsilon if isinstance(loss, IntervalLoss) else 0.0
    kind: Any = type(loss)
    return kind, epsilon, layout.traits, matrix.intercept, matrix.indices is None


def stacked(layouts: Sequence[Layout], shares: Sequence[float]) -> Layout:
    """Return the model of the sum of these, each times its share."""
    blocks: list[Any] = [layout.whole for layout in layouts]
    arrays, first = [as_array(block.matrix) for block in blocks], blocks[0]
    array = sp.vstack(arrays, "csr") if sp.issparse(arrays[0]) else np.concatenate(arrays)
    matrix = as_matrix("X", array, intercept=first.matrix.intercept)
    by_row = np.repeat(shares, [block.matrix.n for block in blocks])

    def joined(holders: Sequence[Any], name: str) -> Any:
        return np.concatenate([getattr(holder, name) for holder in holders])

    if isinstance(first.loss, IntervalLoss):
        rows = [block.loss.rows for block in blocks]
        ends = (by_row * joined(rows, name) for name in ("low", "high"))
        loss: Any = IntervalLoss(joined(rows, "target"), next(ends), next(ends), rows[0].epsilon)
    else:
        loss, losses = copy.copy(first.loss), [block.loss for block in blocks]
        for name, value in vars(first.loss).items():
            if isinstance(value, np.ndarray):
                setattr(loss, name, joined(losses, name))
        loss.weight *= by_row
    sizes = Sizes(matrix.n, matrix.width, 1, matrix.entries)
    return layouts[0]._replace(sizes=sizes).of_whole(Block(matrix, loss))
