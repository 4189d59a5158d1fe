"""Smooth atoms, whose cuts are their tangents."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._kernels.vectors import dot
from ...protocols import Vector
from ..rows import Map
from .base import Atom, Cut, Diagonal, Operator, Scale
from .kinks import Kinks
from .smooth import SmoothLoss

# The rounding of a number, in units of the rounding that is allowed a sum's terms.
NOISE = 0.25
# So many Newton steps along an exponential tail leave no slope.
_TAIL = 800.0
# A quadratic form is negative by more than rounding at this share of its terms.
_INDEFINITE = 1e-6


class _RowTangent(Cut):
    anchor: Vector

    def __init__(self, z: Vector, value: float, slopes: Vector, curvatures: Vector) -> None:
        super().__init__(slopes, value, z)
        self.curvatures, self.curvature = curvatures, lambda: Diagonal(curvatures)

    def widths(self) -> Vector:
        """Slopes may be the differences of numbers as large as their change over a unit."""
        return np.abs(self.slopes) + NOISE * self.curvatures * np.abs(self.anchor)


class Separable(Atom):
    """A sum of smooth functions of one row each."""

    smooth = True
    # The last tangent. A step asks for the value at its z several times.
    _last: _RowTangent | None = None

    @abstractmethod
    def _derivatives(self, z: Vector) -> tuple[float, Vector, Vector]:
        """Return the value, and each row's first and second derivative."""

    def _value(self, z: Vector) -> float:
        return self._derivatives(z)[0]

    def value(self, z: Vector) -> float:
        return self._last.height if self._last and self._last.anchor is z else self._value(z)

    def scale(self, z: Vector) -> Scale:
        cut = self.smoothed(z, None, z)
        value, total, slopes = cut.height, float(cut.curvatures.sum()), np.abs(cut.slopes)
        gain = float(slopes.sum()) ** 2 / total if total > 0 else math.inf
        return Scale(slopes, min(gain, abs(value) + dot(slopes, np.abs(z))))

    def smoothed(self, z: Vector, centre: Cut | None, sigma: Vector) -> _RowTangent:
        if not (self._last and self._last.anchor is z):
            self._last = _RowTangent(z, *self._derivatives(z))
        return self._last

    def corrected(self, cut: Cut, dz: Vector, slopes: Vector) -> Cut:
        """A row stays where it is if the step takes it further from its slope."""
        assert cut.anchor is not None
        moved = self.smoothed(cut.anchor + dz, None, dz)
        worse = np.abs(moved.slopes - slopes) > 2 * np.abs(cut.slopes - slopes)
        return self.smoothed(cut.anchor + dz * ~worse, None, dz) if worse.any() else moved

    def levelled(self, cut: Cut, negligible: float) -> Cut:
        """Follow the rows that lie on an exponential tail, until their slopes underflow."""
        assert isinstance(cut, _RowTangent)
        spent = cut.slopes**2 < negligible * cut.curvatures
        way = np.where(spent, -_TAIL * cut.slopes / cut.curvatures, 0.0)
        ends = self.smoothed(cut.anchor + way, None, way).slopes == 0
        return self.smoothed(cut.anchor + way * ends, None, way)


class RowLosses(Separable):
    """``factor`` times a shipped loss. Far out, its slopes end at ``low`` and ``high``."""

    def __init__(
        self, loss: SmoothLoss, factor: float, least: float, ends: tuple[Vector, Vector] | None
    ) -> None:
        self._loss, self._factor, self._ends = loss, factor, ends
        self.least = factor * least

    def _derivatives(self, z: Vector) -> tuple[float, Vector, Vector]:
        Z = z.reshape(-1, 1)
        trial, factor = self._loss.trial(Z, Z, 1.0), self._factor
        return factor * trial.value, factor * trial.slopes[:, 0], factor * trial.curvature

    def recession(self) -> Atom | None:
        return self._ends and Kinks(self._factor * self._ends[0], self._factor * self._ends[1])


class QuadraticForm(Atom):
    """``z @ matrix @ z / 2``, for a symmetric semidefinite array or CSR matrix."""

    smooth = quadratic = opaque = True
    least = 0.0
    _gram: tuple[Map, Vector] | None = None

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.sparse = matrix, sp.issparse(matrix)
        self.work = self.gram_work = float(matrix.nnz if self.sparse else matrix.size)

    def value(self, z: Vector) -> float:
        value = dot(z, self.matrix @ z)
        # A large sparse matrix has had only a search for such a direction, not a proof.
        if value < 0 and value < -_INDEFINITE * dot(np.abs(z), abs(self.matrix) @ np.abs(z)):
            raise ValueError("P must be positive semidefinite, but x @ P @ x is negative for an x")
        return value / 2

    def scale(self, z: Vector) -> Scale:
        return Scale(np.abs(self.matrix @ z), 2 * self.value(z))

    def smoothed(self, z: Vector, centre: Cut | None, sigma: Vector) -> Cut:
        return _QuadraticTangent(self, z, self.matrix @ z)

    def corrected(self, cut: Cut, dz: Vector, slopes: Vector) -> Cut:
        assert cut.anchor is not None
        return self.smoothed(cut.anchor + dz, None, dz)

    def gram(self, rows: Map) -> Vector:
        """The result is kept, and is not to be changed."""
        if self._gram is None or self._gram[0] is not rows:
            product = self.matrix
            if not rows.identity:
                product = (array := rows.array()).T @ (self.matrix @ array)
            self._gram = rows, product.toarray() if sp.issparse(product) else product
        return self._gram[1]


class _QuadraticTangent(Cut):
    anchor: Vector

    def __init__(self, atom: QuadraticForm, z: Vector, slopes: Vector) -> None:
        super().__init__(slopes, dot(z, slopes) / 2, z)
        self._matrix = matrix = atom.matrix
        self.curvature = lambda: Operator(matrix.dot, matrix.diagonal, atom.gram)

    def at(self, z: Vector) -> float:
        return dot(self.slopes, z) - self.height

    def widths(self) -> Vector:
        terms: Vector = abs(self._matrix) @ np.abs(self.anchor)
        return np.abs(self.slopes) + NOISE * terms
