"""The coordinates of a composite problem: the run's, the stated ones, and those about an origin."""

from __future__ import annotations

from ..._composite.centring import Shear
from ..._composite.form import Composite
from ...protocols import Vector


class Frame:
    """``shear`` leads from the coordinates of the run to those of the ``stated`` form.

    Attributes
    ----------
    form
        The stated form as a function of the way from ``origin``.
    kinks
        The parts of that, in the stated coordinates.
    """

    def __init__(
        self, stated: Composite, shear: Shear | None = None, origin: Vector | None = None
    ) -> None:
        self.stated, self.shear, self.origin = stated, shear, origin
        self.form, self.kinks = stated, stated.parts
        if origin is not None:
            self.form = stated.moved(origin)
            self.kinks = [part.moved(-origin) for part in self.form.parts]

    def about(self, x: Vector) -> Frame:
        return Frame(self.stated, self.shear, self.placed(x))

    def widened(self, x: Vector) -> Frame:
        return Frame(self.stated.widened(self.placed(x)), self.shear, self.origin)

    def placed(self, x: Vector) -> Vector:
        """Return a point of `form` in the stated coordinates."""
        return x if self.origin is None else self.origin + x

    def centred(self, placed: Vector) -> Vector:
        return placed if self.origin is None else placed - self.origin

    def outer(self, placed: Vector) -> Vector:
        """Return a point of the stated form in the run's coordinates."""
        return self.shear.moved(placed, -1.0) if self.shear else placed

    def inner(self, outer: Vector) -> Vector:
        """Return a point of the run in the coordinates of `form`."""
        return self.centred(self.shear.moved(outer, 1.0) if self.shear else outer)
