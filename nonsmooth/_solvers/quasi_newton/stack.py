"""Stored vectors with threaded products, for the limited-memory metric."""

from __future__ import annotations

import numpy as np

from ..._core.counts import LONG
from ..._core.threads import parallel_map
from ..._kernels import vectors
from ...protocols import Vector

_MAX_CHUNKS = 16


class Stack:
    """Up to ``capacity`` vectors of length ``dim``. Storage grows as they arrive.

    Products with long vectors wait for memory, so those are kept in float32 (sums stay in
    float64) and shared among threads. Rounding a step changes the metric, not the answer.
    """

    def __init__(self, dim: int, capacity: int) -> None:
        self._capacity = capacity
        dtype = np.float32 if dim >= LONG else np.float64
        self._rows = np.empty((min(capacity, 64), dim), dtype=dtype)
        self._widened = np.empty(dim)  # Fresh memory of this length costs more than a pass.
        count = min(max(2 * (dim // LONG), 1), _MAX_CHUNKS)
        self._chunks = [(dim * i // count, dim * (i + 1) // count) for i in range(count)]

    def store(self, row: int, vector: Vector, scale: float) -> None:
        """Put ``scale * vector`` in ``row``."""
        if row >= len(self._rows):
            size = (min(self._capacity, 2 * row), self._rows.shape[1])
            self._rows = np.resize(self._rows, size)
        with np.errstate(over="ignore"):  # The metric starts afresh after an overflow.
            np.multiply(vector, scale, out=self._rows[row], casting="same_kind")

    def row_products(self, row: int, count: int) -> Vector:
        """Return the products of a row, as it was stored, with the first ``count`` rows."""
        rows = self._rows[:count]

        def part(span: tuple[int, int]) -> Vector:
            self._widened[slice(*span)] = rows[row, slice(*span)]
            return vectors.products(rows, self._widened, *span)

        parts = parallel_map(part, self._chunks)
        return sum(parts[1:], parts[0])

    def products(self, vector: Vector, count: int) -> Vector:
        """Return the products of ``vector`` with the first ``count`` rows."""
        rows = self._rows[:count]
        parts = parallel_map(lambda span: vectors.products(rows, vector, *span), self._chunks)
        return sum(parts[1:], parts[0])

    def combine(self, weights: Vector, scale: float, vector: Vector) -> Vector:
        """Return ``scale * vector`` plus the first rows, weighted."""
        rows, out = self._rows[: weights.size], np.empty_like(vector)
        parallel_map(
            lambda span: vectors.combine(rows, weights, scale, vector, out, *span), self._chunks
        )
        return out
