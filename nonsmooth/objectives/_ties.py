"""Which kinks count as active at a point that is known only up to rounding."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from typing_extensions import Self

from .._composite.blocks import NARROW_TIE, TIE, TIE_COST
from .._core.checks import check_vector
from ..protocols import Vector

Ties = TypeVar("Ties")


class TiedOracle(ABC, Generic[Ties]):
    """An oracle that looks for its active kinks only when asked for them.

    ``sizes`` are those of the terms that were summed to give each entry of x, if it is a sum.
    """

    def __init__(self, x: Vector, sizes: Vector | None = None) -> None:
        self.x, self.sizes = x, sizes

    def widened(self, sizes: Vector) -> Self:
        """Return the oracle for an x that has the rounding of numbers of these sizes."""
        twin = copy.copy(self)
        twin.sizes = sizes if self.sizes is None else sizes + self.sizes
        vars(twin).pop("_ties", None)
        return twin

    @cached_property
    def _ties(self) -> Ties:
        return self._find_ties()

    @abstractmethod
    def _find_ties(self) -> Ties:
        """Return the active kinks."""

    def _direction(self, p: Vector) -> Vector:
        return check_vector("p", p, self.x.size, finite=False)


def widened(oracle: Any, sizes: Vector) -> Any:
    """Return the oracle with wider ties, if it is of a kind that can have them."""
    return oracle.widened(sizes) if hasattr(oracle, "widened") else oracle


def tie_width(size: Any, value: float) -> Any:
    """Return how far apart two numbers may be to tie, if they are sums of terms of this size."""
    return np.minimum(TIE * size, np.maximum(TIE_COST * abs(value), NARROW_TIE * size))


def near_zero(
    norms: Vector, sizes: Vector | None, weights: float | Vector, value: float
) -> tuple[NDArray[np.bool_], float]:
    """Return which of the norms in a weighted sum count as 0, and the error of that."""
    if sizes is None or not np.isfinite(value):
        return norms == 0, 0.0
    for width in (TIE, NARROW_TIE):
        tied = norms <= width * sizes
        error = 2 * float(np.sum(weights * norms, where=tied))
        if error <= TIE_COST * value:
            break
    return tied, error
