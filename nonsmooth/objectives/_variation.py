"""Total variation of signals, images and arrays of any shape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.checks import check_count, check_flag, check_number
from .._core.memory import check_room
from ..protocols import SubdifferentialOracle, Vector
from ._affine import AbsAffine
from ._compose import Composed
from ._groups import Indices
from ._norms import GroupL2
from ._quadratic import Linear
from ._sizes import read_shape
from ._term import Term

# Beyond this order, float64 cannot hold the binomial coefficients of a difference exactly.
_HIGHEST_ORDER = 56


class TotalVariation(Term):
    """``lam`` times the L1 norm of the differences along each axis of a row-major array.

    Parameters
    ----------
    lam : float
        Non-negative.
    shape : int or tuple of int
        The shape of the array that ``x`` holds.
    order : int, default 1
        The order of the differences, as in `numpy.diff`. Order 2 gives the L1 trend filter.
    isotropic : bool, default False
        Sum the Euclidean norms of each point's forward differences, which are 0 past the
        edge. It needs ``order=1``.

    Examples
    --------
    >>> from nonsmooth.objectives import TotalVariation
    >>> image = [0.0, 3.0, 4.0, 4.0]
    >>> TotalVariation(1.0, (2, 2)).at(image).value
    8.0
    >>> TotalVariation(1.0, (2, 2), isotropic=True).at(image).value
    6.0
    """

    dim: int
    _shipped = True
    _derived = frozenset({"_inner"})

    def __init__(
        self, lam: float, shape: int | Sequence[int], *, order: int = 1, isotropic: bool = False
    ) -> None:
        self.lam, self.shape = check_number("lam", lam), read_shape(shape)
        self.order, self.isotropic = check_count("order", order), check_flag("isotropic", isotropic)
        if self.isotropic and self.order != 1:
            raise ValueError(f"isotropic=True needs order=1, got order={order!r}")
        if self.order > _HIGHEST_ORDER:
            raise ValueError(f"order must be at most {_HIGHEST_ORDER}, got {order!r}")
        self.dim = math.prod(self.shape)
        axes = sum(length > self.order for length in self.shape)
        # A difference has a value and an index per entry, and about six numbers of its own.
        check_room("shape", self.dim * (1 + axes * (2 * (self.order + 1) + 6)))

    @cached_property
    def _inner(self) -> Term:
        """The same function, made of other terms."""
        axes = [axis for axis, length in enumerate(self.shape) if length > self.order]
        if not (axes and self.lam):
            return Linear(np.zeros(self.dim))
        strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in axes])
        # Whether each point has a difference along each axis. Rows of D come in this order.
        present = np.ones((self.dim, len(axes)), dtype=bool)
        for column, (axis, stride) in enumerate(zip(axes, strides, strict=True)):
            lines = present.reshape(-1, self.shape[axis], stride, len(axes))
            lines[:, -self.order :, :, column] = False
        points, columns = np.nonzero(present)
        D = _differences(points, strides[columns], self.order, self.dim)
        if not self.isotropic or len(axes) == 1:
            return self.lam * AbsAffine(D)
        starts = np.flatnonzero(np.diff(points, prepend=-1, append=self.dim))
        return Composed(GroupL2._of(self.lam, np.arange(points.size), starts), D)

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return self._inner._at(x)

    def __repr__(self) -> str:
        order = f", order={self.order}" if self.order != 1 else ""
        isotropic = ", isotropic=True" if self.isotropic else ""
        shape = self.shape if len(self.shape) > 1 else self.dim
        return f"TotalVariation({self.lam!r}, {shape}{order}{isotropic})"


def _differences(points: Indices, strides: Indices, order: int, dim: int) -> Any:
    """Return the matrix with one forward difference a row, from a point and with a stride."""
    width = order + 1
    kind = np.int32 if max(points.size * width, dim) < 2**31 else np.int64
    indices = np.empty((points.size, width), dtype=kind)
    for j in range(width):
        indices[:, j] = points + j * strides
    stencil = [float((-1) ** (order - j) * math.comb(order, j)) for j in range(width)]
    starts = np.arange(0, indices.size + 1, width, dtype=kind)
    parts = np.tile(stencil, points.size), indices.ravel(), starts
    return sp.csr_array(parts, (points.size, dim))
