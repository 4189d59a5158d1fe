"""The sum of the largest entries, and the oracle that it shares with the L-infinity norm."""

from __future__ import annotations

import heapq
import math
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.checks import check_number
from .._kernels.select import envelope
from .._kernels.vectors import dot
from ..protocols import Pieces, SubdifferentialOracle, Vector
from ._term import Term
from ._ties import TiedOracle, tie_width

# One call of `pieces` cuts its bracket so often. The search then asks again for a narrower one.
_CUTS = 16


class SumLargest(Term):
    """The sum of the ``k`` largest entries of ``x``: tail risk, and the maximum for ``k = 1``.

    Parameters
    ----------
    k : float
        Positive, and at most the length of ``x``. A fraction counts that share of the next
        entry. The term takes its size from the sum it stands in, and covers intercepts too.

    Examples
    --------
    >>> from nonsmooth.objectives import SumLargest
    >>> SumLargest(1.5).at([4.0, -1.0, 2.0]).value
    5.0
    """

    _shipped = True

    def __init__(self, k: float) -> None:
        self.k = 0.0 if isinstance(k, Real) and k < 0 else check_number("k", k)
        if not self.k:
            raise ValueError(f"k must be positive, got {k!r}")

    @property
    def _least_dim(self) -> int:
        return math.ceil(self.k)

    def _check_dim(self, dim: int) -> None:
        if self.k > dim:
            raise ValueError(f"k must be at most the number of entries, {dim}, got {self.k:g}")

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return LargestOracle(self.k, x)

    def __repr__(self) -> str:
        return f"SumLargest({self.k:g})"


class _Face(NamedTuple):
    """The entries that count in full, and those that tie for the weight that is ``left``."""

    above: NDArray[np.bool_]
    tied: NDArray[np.intp]
    left: float

    def weights(self, preference: Vector) -> Vector:
        """Return each entry's weight in the sum, with ties going to the highest ``preference``."""
        weights, whole = self.above.astype(float), math.ceil(self.left) - 1
        order = self.tied[np.argpartition(-preference[self.tied], whole)]
        weights[order[:whole]] = 1.0
        weights[order[whole]] = self.left - whole
        return weights


def _pivot(heights: Vector, k: float) -> int:
    """Return the index of the lowest entry that counts."""
    if k <= 1:
        return int(heights.argmax())
    rank = heights.size - math.ceil(k)
    return int(np.argpartition(heights, rank)[rank])


def _face(heights: Vector, k: float, level: float, width: Any = 0.0) -> _Face:
    above = heights > level + width
    # Negated, so that NaN ties with everything and the weights still add up to k.
    tied = np.flatnonzero(~(above | (heights < level - width)))
    return _Face(above, tied, k - np.count_nonzero(above))


class LargestOracle(TiedOracle[_Face]):
    """The sum of the k largest ``heights``, which a subclass may make a linear image of x."""

    def __init__(self, k: float, x: Vector, sizes: Vector | None = None) -> None:
        super().__init__(x, sizes)
        self.k = k

    def _image(self, v: Vector) -> Vector:
        return v

    def _transposed(self, weights: Vector) -> Vector:
        return weights

    def moved(self, x: Vector, sizes: Vector) -> LargestOracle:
        return LargestOracle(self.k, x, sizes)

    @cached_property
    def heights(self) -> Vector:
        return self._image(self.x)

    @cached_property
    def value(self) -> float:
        rank = self.x.size - math.ceil(self.k)
        top = np.partition(self.x, rank)[rank:]
        top[0] *= self.k - (top.size - 1)
        return dot(top, np.ones(top.size))

    def _find_ties(self) -> _Face:
        pivot = _pivot(self.heights, self.k)
        level = float(self.heights[pivot])
        size: Any = abs(level)
        if not math.isfinite(self.value):
            return _face(self.heights, self.k, level)
        if self.sizes is not None:
            sizes = np.abs(self._image(self.sizes))
            size += np.maximum(sizes, sizes[pivot])
        return _face(self.heights, self.k, level, tie_width(size, self.value))

    @property
    def error(self) -> float:
        face, heights = self._ties, self.heights
        if face.tied.size == 1 or not math.isfinite(self.value):
            return 0.0
        spread = (face.weights(heights) - face.weights(-heights))[face.tied]
        return max(dot(spread, heights[face.tied] - heights[face.tied[0]]), 0.0)

    def subgradient(self) -> Vector:
        return self._transposed(self._ties.weights(self.heights))

    def argsup(self, p: Vector) -> Vector:
        return self._transposed(self._ties.weights(self._image(self._direction(p))))

    def along(self, p: Vector) -> _LargestRay:
        return _LargestRay(self, self._direction(p))


class _LargestRay:
    def __init__(self, origin: LargestOracle, p: Vector) -> None:
        self._origin, self._p = origin, p

    def at(self, step: float, x: Vector) -> SubdifferentialOracle:
        return self._origin.moved(x, np.abs(self._origin.x))

    def pieces(self, start: float, stop: float) -> Pieces:
        k, heights, rates = self._origin.k, self._origin.heights, self._origin._image(self._p)
        if k > 1:
            return _pieces(k, heights, rates, start, stop)
        slope, steps, jumps = envelope(heights, rates, start, stop)
        return Pieces(k * slope, 0.0, steps, k * jumps)


def _pieces(k: float, heights: Vector, rates: Vector, start: float, stop: float) -> Pieces:
    """Find breakpoints where the tangents at the ends of a span cross (Eisner and Severance, 1976).

    The widest span is cut first. What is left of the slope's rise in a span goes to its end.
    """

    def tangent(step: float) -> Vector:
        first, second = (rates, heights) if step == math.inf else (heights + step * rates, rates)
        return _face(first, k, float(first[_pivot(first, k)])).weights(second)

    def rise(before: Vector, after: Vector) -> float:
        return dot(after - before, rates)

    first, cuts = tangent(start), 0
    slope, found = dot(first, rates), []
    spans = [(start - stop, 0, start, stop, first, tangent(stop))]
    while spans and (cuts < _CUTS or spans[0][0] == -math.inf):
        _, _, low, high, left, right = heapq.heappop(spans)
        if not (jump := rise(left, right)) > 0:
            continue
        step, cuts = min(max(dot(left - right, heights) / jump, low), high), cuts + 1
        middle = tangent(step) if low < step < high else left
        if rise(left, middle) > 0 and rise(middle, right) > 0:
            heapq.heappush(spans, (low - step, 2 * cuts, low, step, left, middle))
            heapq.heappush(spans, (step - high, 2 * cuts + 1, step, high, middle, right))
        elif step <= start:
            slope += jump
        elif step < math.inf:
            found.append((step, jump))
    found += [(high, rise(left, right)) for _, _, _, high, left, right in spans]
    steps, jumps = np.array(found).reshape(-1, 2).T.copy()
    return Pieces(slope, 0.0, steps, jumps, None, -spans[0][0] if spans else 0.0)
