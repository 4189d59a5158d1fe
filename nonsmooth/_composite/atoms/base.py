"""What the composite form asks of an atom: a convex function of a vector z."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
from typing_extensions import Self

from ..._kernels.groups import add_multiples, group_dots
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..rows import Indices, Map


class Diagonal(NamedTuple):
    """A curvature: ``diagonal``, plus ``bends[g] * outer(vector, vector)`` within each group g."""

    diagonal: Vector
    vector: Vector | None = None
    bends: Vector | None = None

    def scaled(self, factor: float) -> Diagonal:
        bends = None if self.bends is None else factor * self.bends
        return Diagonal(factor * self.diagonal, self.vector, bends)

    def product(self, dz: Vector, starts: Indices | None) -> Vector:
        du = self.diagonal * dz
        if starts is not None and self.vector is not None and self.bends is not None:
            add_multiples(self.bends * group_dots(self.vector, dz, starts), self.vector, starts, du)
        return du


class Operator(NamedTuple):
    """A curvature known by its products, times ``factor``.

    ``diagonal`` may be an estimate. ``gram(rows)`` returns ``rows.T @ curvature @ rows``, of which
    only the lower triangle counts, where that can be had for less than a product per column.
    ``inverse(shift)`` solves with ``apply`` plus that multiple of the identity.
    """

    apply: Callable[[Vector], Vector]
    diagonal: Callable[[], Vector]
    gram: Callable[[Map], Vector] | None = None
    factor: float = 1.0
    inverse: Callable[[float], Callable[[Vector], Vector]] | None = None

    def scaled(self, factor: float) -> Operator:
        return self._replace(factor=factor * self.factor)

    def product(self, dz: Vector, starts: Indices | None = None) -> Vector:
        return self.factor * self.apply(dz)


Curvature = Diagonal | Operator


class Cut:
    """The minorant ``height + slopes @ (z - anchor)`` of an atom. No anchor stands for 0.

    Attributes
    ----------
    curvature
        Returns the derivative of ``slopes`` in z, where the cut comes from `Atom.smoothed`.
    change
        Twice what the smoothed atom lies below the cut, at that z.
    """

    curvature: Callable[[], Curvature]
    change = 0.0

    def __init__(self, slopes: Vector, height: float, anchor: Vector | None = None) -> None:
        self.slopes, self.height, self.anchor = slopes, height, anchor

    def at(self, z: Vector) -> float:
        return self.height + dot(self.slopes, z if self.anchor is None else z - self.anchor)

    def widths(self) -> Vector:
        """Return the size of the terms that gave the slopes."""
        return self.slopes


class Scale(NamedTuple):
    """The size of an atom's slopes, 0 where nothing limits them, and of the value it can lose."""

    slopes: Vector
    value: float


class Atom(ABC):
    """An atom holds data and no run state.

    Attributes
    ----------
    smooth
        Whether `smoothed` is the function itself, whatever its other arguments.
    quadratic
        Whether the curvature is the same everywhere.
    opaque
        Whether its curvatures are an `Operator`. Otherwise they are a `Diagonal`.
    is_norm
        Whether it has a `gauge`.
    predicts
        Whether `corrected` uses the slopes that it is given.
    starts
        Where the groups of a `Diagonal` begin, and the last one ends.
    least
        A value that it is never below.
    work, gram_work
        The multiplications in an operator's product, and in its ``gram`` if it has one.
    key
        Atoms with the same key, other than None, can be `joined`.
    """

    smooth = quadratic = opaque = predicts = is_norm = False
    starts: Indices | None = None
    least = -math.inf
    work, gram_work = 0.0, math.inf
    key: Hashable = None

    @abstractmethod
    def value(self, z: Vector) -> float:
        """A constraint counts 0, whether it holds or not."""

    @abstractmethod
    def scale(self, z: Vector) -> Scale:
        """Return the sizes that a start at z suggests."""

    @abstractmethod
    def smoothed(self, z: Vector, centre: Cut | None, sigma: Vector) -> Cut:
        """Return the cut that is highest at z, less ``(slopes - centre.slopes)**2 / (2 * sigma)``.

        ``sigma`` comes from `penalty`. Its slopes are the gradient of the augmented Lagrangian.
        """

    @abstractmethod
    def corrected(self, cut: Cut, dz: Vector, slopes: Vector) -> Cut:
        """Return a cut near ``slopes``, which the curvature predicts for a step dz from ``cut``."""

    def levelled(self, cut: Cut, negligible: float) -> Cut:
        """Return the cut without slopes that only tend to 0, where that costs so little a row."""
        return cut

    def penalty(self, slopes: Vector, room: Vector) -> Vector:
        """Return the sigma at which slopes of this size are spread over this room in z."""
        return np.array([math.sqrt(dot(slopes, slopes) / dot(room, room))])

    def steepness(self, z: Vector, cut: Cut) -> Vector:
        """Return the size of the slopes by which the rounding of z shows in the value."""
        return cut.widths()

    def is_inside(self, z: Vector) -> bool:
        """Tell whether `smoothed` can be had at z and around it."""
        return True

    def gauge(self, slopes: Vector) -> float:
        """For a norm, return the dual norm of any slopes."""
        return math.inf

    def recession(self) -> Atom | None:
        """Return the limit of ``value(t * z) / t`` for large t, if it is known."""
        return None

    @classmethod
    def joined(cls, atoms: Sequence[Self]) -> Self:
        """Return the sum of the atoms, each on its own rows."""
        raise NotImplementedError


class Projecting(Atom):
    """An atom whose conjugate is known, so that any slopes give a cut once they are projected."""

    predicts = True

    @abstractmethod
    def cut(self, slopes: Vector) -> Cut:
        """Return the cut of the nearest slopes that have one."""

    @abstractmethod
    def _project(self, w: Vector, sigma: Vector) -> Cut:
        """Return the cut of the conjugate's proximal point of w, with its curvature."""

    def smoothed(self, z: Vector, centre: Cut | None, sigma: Vector) -> Cut:
        cut = self._project(sigma * z if centre is None else sigma * z + centre.slopes, sigma)
        moved = cut.slopes if centre is None else cut.slopes - centre.slopes
        cut.change = dot(moved, moved / sigma)
        return cut

    def corrected(self, cut: Cut, dz: Vector, slopes: Vector) -> Cut:
        return self.cut(slopes)
