"""Terms and their algebra: ``a + b``, ``c * a``, and users' objectives as terms."""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._composite.contract import DualForm
from .._core.checks import check_count, check_vector
from ..protocols import Objective, Split, Splittable, SubdifferentialOracle, Vector
from ._guard import GuardedOracle
from ._storing import Stored
from ._sum_oracle import SumOracle

Mask = NDArray[np.bool_]


class Term(Stored, ABC):
    """An objective with the operators ``+`` and ``*``, and the type of every term and sum.

    See `nonsmooth.Objective` for the attributes. To make one of your own, use `as_term`.

    Examples
    --------
    >>> from nonsmooth.objectives import L1, L2, Term
    >>> isinstance(2 * L1(1.0) + L2(1.0), Term)
    True
    """

    dim: int | None = None
    unpenalized: Mask | None = None
    convex: bool = True
    smooth: bool | None = False
    exact_argsup: bool = True
    # Makes ``np.float64(2) * term`` come here and not to numpy.
    __array_ufunc__ = None

    @property
    def _shipped(self) -> bool:
        """Whether no user's code is involved, so that the subgradients need no checking."""
        return False

    def at(self, x: Vector) -> SubdifferentialOracle:
        """Return the oracle at ``x``, shape (dim,)."""
        # Oracles work lazily, so they need an x that the caller cannot change afterwards.
        return self._at(check_vector("x", x, self.dim, finite=False).copy())

    @abstractmethod
    def _at(self, x: Vector) -> SubdifferentialOracle:
        """Return the oracle at a checked ``x`` that nobody will write to."""

    def split(self, dim: int) -> Split:
        """Return the L2 weights, the L1 weights and the rest."""
        return Split(np.zeros(dim), np.zeros(dim), self)

    def _sparing(self, unpenalized: Mask) -> Term:
        """Return the term as it acts in a sum with these intercepts."""
        return self

    def _dual_form(self, factor: float = 1.0) -> DualForm | None:
        """Return the dual form of ``factor`` times the term, if it is a single linear model."""
        return None

    def _parts(self) -> Sequence[tuple[float, Term]]:
        return [(1.0, self)]

    def __add__(self, other: Objective) -> Term:
        if not isinstance(other, Objective):
            return NotImplemented
        return Sum([*self._parts(), *as_term(other)._parts()])

    def __radd__(self, other: Objective | int) -> Term:
        if isinstance(other, int) and other == 0:  # The start of the built-in sum.
            return self
        return as_term(other) + self if isinstance(other, Objective) else NotImplemented

    def __mul__(self, factor: float) -> Term:
        if not isinstance(factor, Real):
            return NotImplemented
        if not 0 < factor < math.inf:
            raise ValueError(f"a term's factor must be positive and finite, got {factor!r}")
        return Sum([(float(factor) * weight, term) for weight, term in self._parts()])

    __rmul__ = __mul__


class Sum(Term):
    """Terms with positive weights."""

    def __init__(self, parts: Sequence[tuple[float, Term]]) -> None:
        self.parts = list(parts)
        terms = [term for _, term in parts]
        dims = {term.dim for term in terms if term.dim is not None}
        if len(dims) > 1:
            raise ValueError(f"the terms of a sum disagree on dim, the size of x: {sorted(dims)}")
        self.dim = dims.pop() if dims else None
        masks = [term.unpenalized for term in terms if term.unpenalized is not None]
        if any(not np.array_equal(mask, masks[0]) for mask in masks[1:]):
            raise ValueError("the terms of a sum disagree on unpenalized, the intercepts in x")
        self.unpenalized = masks[0] if masks else None
        self.convex = all(term.convex for term in terms)
        self.exact_argsup = all(term.exact_argsup for term in terms)
        known = {term.smooth for term in terms}
        self.smooth = False if False in known else None if None in known else True
        self._weights = [weight for weight, _ in parts]
        self._acting = [t._sparing(masks[0]) for t in terms] if masks and masks[0].any() else terms

    @property
    def _shipped(self) -> bool:
        return all(term._shipped for _, term in self.parts)

    def _parts(self) -> Sequence[tuple[float, Term]]:
        return self.parts

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return SumOracle(self._weights, self._acting, [term._at(x) for term in self._acting])

    def _dual_form(self, factor: float = 1.0) -> DualForm | None:
        (weight, term), *others = self.parts
        return None if others else term._dual_form(factor * weight)

    def split(self, dim: int) -> Split:
        l2, l1 = np.zeros(dim), np.zeros(dim)
        risks = []
        for weight, term in zip(self._weights, self._acting, strict=True):
            part = term.split(dim)
            for total, weights in ((l2, part.l2), (l1, part.l1)):
                if weights.any():
                    total += weight * weights
            if part.risk is not None:
                risks.append((weight, as_term(part.risk)))
        if len(risks) == 1 and risks[0][0] == 1:
            return Split(l2, l1, risks[0][1])
        return Split(l2, l1, Sum(risks) if risks else None)

    def __reduce__(self) -> tuple[Any, ...]:
        if len(self.parts) == 1:
            return operator.mul, self.parts[0]
        return sum, ([term if weight == 1 else weight * term for weight, term in self.parts],)

    def __repr__(self) -> str:
        return " + ".join(repr(t) if w == 1 else f"{w:g} * {t!r}" for w, t in self.parts)


class _Foreign(Term):
    """A user's objective, behind a guard that copies and checks what crosses it."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        if (dim := getattr(objective, "dim", None)) is not None:
            self.dim = check_count("the objective's dim", dim)
        if (mask := getattr(objective, "unpenalized", None)) is not None:
            self.unpenalized = np.array(mask)
            if self.unpenalized.dtype != bool or self.unpenalized.ndim != 1:
                raise TypeError("the objective's unpenalized must be a boolean vector")
            self.dim = check_vector("the objective's unpenalized", mask, self.dim).size
        self.convex = bool(getattr(objective, "convex", False))
        self.exact_argsup = bool(getattr(objective, "exact_argsup", True))
        self.smooth = getattr(objective, "smooth", None)

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return GuardedOracle(self.objective.at(x.copy()), x.size)

    def split(self, dim: int) -> Split:
        if not isinstance(self.objective, Splittable):
            return super().split(dim)
        l2, l1, risk = self.objective.split(dim)
        l2, l1 = check_vector("split's l2", l2, dim), check_vector("split's l1", l1, dim)
        if min(l2.min(), l1.min()) < 0:
            raise ValueError("split's l2 and l1 must be non-negative")
        return Split(l2, l1, None if risk is None else as_term(risk))

    def __reduce__(self) -> tuple[Any, ...]:
        return as_term, (self.objective,)

    def __repr__(self) -> str:
        return f"as_term({self.objective!r})"


def as_term(obj: Any) -> Term:
    """Give an objective the operators ``+`` and ``*``.

    Parameters
    ----------
    obj : Objective
        Any object with ``at(x)``. Its optional attributes and abilities carry over.

    Returns
    -------
    Term
        The same function, as a term.

    Examples
    --------
    >>> from nonsmooth.objectives import L2, as_term
    >>> class Ridge:
    ...     def at(self, x):
    ...         return L2(1.0).at(x)
    >>> (3 * as_term(Ridge()) + Ridge()).at([2.0]).value
    8.0
    """
    if isinstance(obj, Term):
        return obj
    if isinstance(obj, (type, np.ufunc)) or not callable(getattr(obj, "at", None)):
        raise TypeError(f"an objective must be an instance with a method at(x), got {obj!r}")
    return _Foreign(obj)
