"""A whole linear model as an atom of its coefficients: one with classes, or with remote rows."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..._kernels.vectors import dot
from ...protocols import Vector
from ..contract import DualForm, NewtonPoint
from ..rows import Map
from .base import Atom, Cut, Operator, Scale
from .tangents import NOISE


class Model(Atom):
    """The duals stay with the rows. Only sums of the size of z pass through here."""

    opaque = True

    def __init__(self, form: DualForm) -> None:
        self.form, self.smooth, self.least = form, form.smooth, form.factor * form.least
        sizes = form.sizes
        self.work = 2 * sizes.product_work + (1e5 if form.local else 1e7)
        self.gram_work = sizes.gram_work(sizes.n) * sizes.K * (sizes.K + 1) / 2 + sizes.dim**2

    def value(self, z: Vector) -> float:
        return self.form.factor * self.form.risk(z)

    @cached_property
    def _residuals(self) -> tuple[float, float]:
        """A typical residual at 0, and the sum of the rows' weights."""
        if self.smooth:
            return 1.0, 1.0
        spread, weight = self.form.residuals(np.zeros(self.form.sizes.dim))
        return spread / weight or 1.0, weight

    @cached_property
    def lengths(self) -> Vector:
        """The most that each slope can be, if the rows' derivatives are about 1."""
        squares = self.form.column_squares() * self._residuals[1]
        return np.repeat(self.form.factor * np.sqrt(squares), self.form.sizes.K)

    def scale(self, z: Vector) -> Scale:
        value = abs(self.value(z))
        if self.smooth and self.form.regression:
            return Scale(self.lengths * math.sqrt(value / self.form.factor), value)
        return Scale(self.lengths, value)

    def penalty(self, slopes: Vector, room: Vector) -> Vector:
        return np.array([0.5 / self._residuals[0]])

    def smoothed(self, z: Vector, centre: Cut | None, sigma: Vector) -> Cut:
        if self.smooth or not isinstance(centre, _ModelCut):
            size = 1.0 if self.smooth else float(sigma[0])
            return _ModelCut(self, z, self.form.point(z, size), size)
        return centre.accepted(float(sigma[0])).moved(z)

    def corrected(self, cut: Cut, dz: Vector, slopes: Vector) -> Cut:
        assert isinstance(cut, _ModelCut)
        return cut.moved(cut.z + dz, dz)


class _ModelCut(Cut):
    def __init__(self, atom: Model, z: Vector, point: NewtonPoint, sigma: float) -> None:
        self._atom, self.z, self._point, self._sigma = atom, z, point, sigma
        self._accepted: _ModelCut | None = None
        factor, sums = atom.form.factor, point.sums
        super().__init__(factor * point.duals.gradient, factor * (sums.value - sums.gap), z)
        self.change = factor * sums.change
        self.curvature = lambda: Operator(
            point.hessian_product, point.hessian_diagonal, lambda r: _gram(point, r), factor * sigma
        )

    def accepted(self, sigma: float) -> _ModelCut:
        if self._accepted is None or self._accepted._sigma != sigma:
            self._accepted = _ModelCut(self._atom, self.z, self._point.accepted(sigma), sigma)
        return self._accepted

    def moved(self, z: Vector, dz: Vector | None = None) -> _ModelCut:
        dz = z - self.z if dz is None else dz
        if not dz.any():
            return self
        return _ModelCut(self._atom, z, self._point.along(dz).at(1.0, z), self._sigma)

    def widths(self) -> Vector:
        """The rows' derivatives carry the rounding of the scores, times their curvature."""
        atom, form = self._atom, self._atom.form
        roots = np.sqrt(np.abs(self._point.hessian_diagonal()) * form.factor * self._sigma)
        noise = NOISE * roots * math.sqrt(dot(roots * self.z, roots * self.z))
        if atom.smooth and form.regression:
            return noise + roots * math.sqrt(abs(self.height))
        return noise + atom.lengths


def _gram(point: NewtonPoint, rows: Map) -> Vector:
    lower = point.hessian()
    if rows.identity:
        return lower
    whole, array = np.tril(lower) + np.tril(lower, -1).T, rows.array()
    product: Vector = array.T @ (array.T @ whole).T
    return product
