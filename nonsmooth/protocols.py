"""The contracts between objectives, solvers and line searches.

All are structural: a class needs no base class, only the methods. `Objective` and
`SubdifferentialOracle` are enough to run. The rest are abilities that solvers ask for and
do without.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]


@runtime_checkable
class SubdifferentialOracle(Protocol):
    """The objective at one point.

    An oracle that counts nearby kinks as active has an attribute ``error``: a bound on how
    far the cut of any subgradient it returns lies below ``value`` at the point.
    """

    @property
    def value(self) -> float:
        """The objective's value."""

    def subgradient(self) -> Vector:
        """Return any element of the subdifferential, shape (dim,)."""

    def argsup(self, p: Vector) -> Vector:
        """Return the subgradient ``g`` that maximizes ``g @ p``, shape (dim,)."""


@runtime_checkable
class Objective(Protocol):
    """A function to minimize. It holds data and no run state.

    Optional attributes:

    - ``dim``: the length of ``x``.
    - ``unpenalized``: a boolean mask of the coordinates that scalar penalties leave alone.
    - ``convex``: declares convexity, without which no bound is reported.
    - ``smooth``: whether the function is differentiable everywhere, if that is known.
    - ``exact_argsup``: False if ``argsup`` only returns the one subgradient it knows.

    Examples
    --------
    >>> import numpy as np
    >>> from nonsmooth import minimize
    >>> class Norm1:
    ...     def __init__(self, x=None):
    ...         self.x = x
    ...     def at(self, x):
    ...         return Norm1(x)
    ...     @property
    ...     def value(self):
    ...         return np.abs(self.x).sum()
    ...     def subgradient(self):
    ...         return np.sign(self.x)
    ...     def argsup(self, p):
    ...         return np.sign(np.where(self.x == 0, p, self.x))
    >>> minimize(Norm1(), [1.0, -2.0]).fun < 1e-8
    True
    """

    def at(self, x: Vector) -> SubdifferentialOracle:
        """Return the oracle at ``x``, shape (dim,)."""


class Line(Protocol):
    """The objective along ``x + step * p``. It remembers and counts its evaluations."""

    @property
    def initial_step(self) -> float:
        """The solver's first guess."""

    def value(self, step: float) -> float:
        """Return the objective's value at ``step``."""

    def slope(self, step: float) -> float:
        """Return the right derivative at ``step``, ``argsup(p) @ p``."""


class LineSearch(Protocol):
    """A rule that picks a step along a descent direction."""

    def __call__(self, line: Line) -> float:
        """Return the step: 0 if none is found, inf if the line is unbounded below."""


class Pieces(NamedTuple):
    """A convex piecewise quadratic function of the step, on a bracket ``(start, stop]``.

    Attributes
    ----------
    slope, curvature : float
        The first and second right derivatives at ``start``.
    steps : ndarray of shape (m,)
        The breakpoints in the bracket, in any order.
    jumps : ndarray of shape (m,)
        The rise of the slope at each breakpoint.
    bends : ndarray of shape (m,), optional
        The change of the curvature at each breakpoint.
    resolution : float
        How far a breakpoint may have been moved to the right. A term with very many merges
        them onto a grid, and is then asked again for a narrower bracket.
    """

    slope: float
    curvature: float
    steps: Vector
    jumps: Vector
    bends: Vector | None = None
    resolution: float = 0.0


@runtime_checkable
class Piecewise(Protocol):
    """A `Ray` or `Line` whose breakpoints are known, which allows the exact search."""

    def pieces(self, start: float, stop: float) -> Pieces:
        """Describe the steps in ``(start, stop]``, with ``0 <= start < stop <= inf``."""


class Ray(Protocol):
    """An objective's cached work along one direction. It may also be `Piecewise`."""

    def at(self, step: float, x: Vector) -> SubdifferentialOracle:
        """Return the oracle at ``x``, which is the origin plus ``step * p`` up to rounding."""


@runtime_checkable
class Directional(Protocol):
    """An oracle that can reuse its work along a direction."""

    def along(self, p: Vector) -> Ray:
        """Return the ray from this point along ``p``. Work should wait until it is used."""


class Atom(Protocol):
    """A convex function of a vector z that is simple enough to be solved and proven like ours.

    Beside ``value`` it has one of these methods, or both:

    - ``prox(z, step)``: the p that minimizes ``value(p) + sum((p - z)**2) / (2 * step)``.
    - ``derivatives(z)``: for a sum of smooth functions of one entry each, the pair of their
      first and their second derivatives, each of z's shape.

    Optional attributes:

    - ``dim``: the length of z.
    - ``least``: a value that it is never below. None is assumed.

    `nonsmooth.objectives.compose` applies it to ``A @ x + b``, and it adds to terms.
    `nonsmooth.testing.check_atom` tests it.

    Examples
    --------
    >>> import numpy as np
    >>> from nonsmooth import minimize
    >>> from nonsmooth.objectives import compose
    >>> class Cosh:
    ...     def value(self, z):
    ...         return np.cosh(z).sum()
    ...     def derivatives(self, z):
    ...         return np.sinh(z), np.cosh(z)
    >>> result = minimize(compose(Cosh(), [[1.0], [1.0]], [-1.0, -3.0]))
    >>> result.certified, round(float(result.x[0]), 3)
    (True, 2.0)
    """

    def value(self, z: Vector, /) -> float:
        """Return the value. It may be infinite outside a set that ``prox`` projects on."""


class Split(NamedTuple):
    """An objective as ``sum(l2 * x**2) / 2 + sum(l1 * abs(x)) + risk(x)``.

    Attributes
    ----------
    l2, l1 : ndarray of shape (dim,)
        Non-negative weights.
    risk : Objective or None
        Everything else.
    """

    l2: Vector
    l1: Vector
    risk: Objective | None


@runtime_checkable
class Splittable(Protocol):
    """An objective that tells its penalties from its risk, for bounds, BMRM and OWL-QN."""

    def split(self, dim: int) -> Split:
        """Return the parts for an ``x`` of length ``dim``."""
