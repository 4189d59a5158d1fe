"""Terms and their algebra: ``a + b``, ``c * a``, and users' objectives as terms."""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from .._composite.contract import DualForm
from .._composite.oracle import Layout
from .._composite.stacking import kind_of, stacked
from .._core.checks import check_count, check_vector
from .._core.memory import check_room
from .._core.threads import call_user
from ..protocols import Atom, Objective, Split, Splittable, SubdifferentialOracle, Vector
from ._guard import GuardedOracle
from ._guarded_atom import GuardedAtom, is_atom
from ._level import Level
from ._storing import Stored
from ._sum_oracle import SumOracle

Mask = NDArray[np.bool_]

# The memory of one entry in the list of a sum's parts, in float64.
_NUMBERS_PER_PART = 12
# The repr of a longer sum shows only its ends.
_MOST_SHOWN = 8
# So many small losses of one kind are stacked.
_CROWD = 8


class Term(Stored, ABC):
    """An objective with the operators ``+`` and ``*``, and the type of every term and sum.

    For a convex term, ``term <= number`` is a constraint.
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

    @property
    def _tails(self) -> bool:
        """Whether it may approach its least value without reaching it."""
        return False

    def at(self, x: Vector) -> SubdifferentialOracle:
        """Return the oracle at ``x``, shape (dim,)."""
        x = check_vector("x", x, self.dim, finite=False)
        self._check_dim(x.size)
        # Oracles work lazily, so they need an x that the caller cannot change afterwards.
        return self._at(x.copy())

    @property
    def _least_dim(self) -> int:
        """The length of the shortest x that a term without a ``dim`` takes."""
        return 0

    def _check_dim(self, dim: int) -> None:
        """Refuse a length below `_least_dim`, in the name of the argument that needs more."""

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

    def __add__(self, other: Objective | Atom) -> Term:
        if not (isinstance(other, (Term, Objective)) or is_atom(other)):
            return NotImplemented
        return Sum([(1.0, self), (1.0, as_term(other))], linked=True)

    def __radd__(self, other: Objective | Atom | int) -> Term:
        if isinstance(other, int) and other == 0:  # The start of the built-in sum.
            return self
        addable = isinstance(other, Objective) or is_atom(other)
        return as_term(other) + self if addable else NotImplemented

    def __mul__(self, factor: float) -> Term:
        if not isinstance(factor, Real):
            return NotImplemented
        if not 0 < factor < math.inf:
            raise ValueError(f"a term's factor must be positive and finite, got {factor!r}")
        return Sum([(float(factor), self)], linked=True)

    __rmul__ = __mul__

    def __le__(self, limit: float) -> Level:
        return Level(self, limit)

    def __ge__(self, limit: float) -> NoReturn:
        raise TypeError(
            "term >= limit is not a convex constraint: only term <= limit is supported. "
            "For a lower limit on a linear function, use scipy's LinearConstraint"
        )


class Sum(Term):
    """Terms with positive weights.

    ``+`` and ``*`` only link their operands, in constant time. `parts` lists them on first use.
    """

    def __init__(self, parts: Sequence[tuple[float, Term]], *, linked: bool = False) -> None:
        # One attribute, so that another thread sees both or neither of a list and its flag.
        self._operands = list(parts), linked
        terms = [term for _, term in parts]
        dims = {term.dim for term in terms if term.dim is not None}
        if len(dims) > 1:
            raise ValueError(f"the terms of a sum disagree on dim, the size of x: {sorted(dims)}")
        self.dim = dims.pop() if dims else None
        masks = [term.unpenalized for term in terms if term.unpenalized is not None]
        if any(mask is not masks[0] and not np.array_equal(mask, masks[0]) for mask in masks[1:]):
            raise ValueError("the terms of a sum disagree on unpenalized, the intercepts in x")
        self.unpenalized = masks[0] if masks else None
        self.convex = all(term.convex for term in terms)
        self.exact_argsup = all(term.exact_argsup for term in terms)
        known = {term.smooth for term in terms}
        self.smooth = False if False in known else None if None in known else True
        self._count: int = sum(term._count if isinstance(term, Sum) else 1 for term in terms)
        check_room("the sum", _NUMBERS_PER_PART * self._count)
        neediest = max(terms, key=lambda term: term._least_dim)
        self._neediest: Term = neediest._neediest if isinstance(neediest, Sum) else neediest
        if self.dim is not None:
            self._check_dim(self.dim)

    @property
    def parts(self) -> list[tuple[float, Term]]:
        """The weights and the terms."""
        parts, linked = self._operands
        if linked:
            pending, parts = parts[::-1], []
            while pending:
                factor, term = pending.pop()
                inner, linked = term._operands if isinstance(term, Sum) else ([(1.0, term)], False)
                scaled = [(factor * weight, part) for weight, part in inner]
                if linked:
                    pending += reversed(scaled)
                else:
                    parts += scaled
            self._operands = parts, False
        return parts

    @cached_property
    def _gathered(self) -> list[tuple[float, Term]]:
        """The parts, with each crowd of small like losses as one loss."""
        if len(self.parts) < _CROWD:
            return self.parts
        kinds: dict[Hashable, list[tuple[float, Term]]] = defaultdict(list)
        for index, part in enumerate(self.parts):
            kinds[_stacking_kind(part[1]) or index].append(part)
        crowds = ([_stack(alike)] if len(alike) >= _CROWD else alike for alike in kinds.values())
        return [part for crowd in crowds for part in crowd]

    @cached_property
    def _weights(self) -> list[float]:
        return [weight for weight, _ in self._gathered]

    @cached_property
    def _acting(self) -> list[Term]:
        mask = self.unpenalized
        if mask is None or not mask.any():
            return [term for _, term in self._gathered]
        return [term._sparing(mask) for _, term in self._gathered]

    @property
    def _shipped(self) -> bool:
        return all(term._shipped for _, term in self._gathered)

    @property
    def _tails(self) -> bool:
        return any(term._tails for _, term in self._gathered)

    @property
    def _least_dim(self) -> int:
        return self._neediest._least_dim

    def _check_dim(self, dim: int) -> None:
        self._neediest._check_dim(dim)

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return SumOracle(self._weights, self._acting, [term._at(x) for term in self._acting])

    def _dual_form(self, factor: float = 1.0) -> DualForm | None:
        weight, term = self._gathered[0]
        return None if len(self._gathered) > 1 else term._dual_form(factor * weight)

    def split(self, dim: int) -> Split:
        l2, l1 = np.zeros(dim), np.zeros(dim)
        risks = []
        self._check_dim(dim)
        for weight, term in zip(self._weights, self._acting, strict=True):
            if type(term).split is Term.split:  # It is all risk: spare it two vectors of zeros.
                risks.append((weight, term))
                continue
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

    def __setstate__(self, state: Any) -> None:
        Sum.__init__(self, state["parts"])  # Only format 1 stored a sum's attributes.

    def __repr__(self) -> str:
        def show(parts: Sequence[tuple[float, Term]]) -> str:
            return " + ".join(repr(t) if w == 1 else f"{w:g} * {t!r}" for w, t in parts)

        parts = self.parts
        if len(parts) <= _MOST_SHOWN:
            return show(parts)
        return f"{show(parts[:3])} + ... {len(parts) - 5} more terms ... + {show(parts[-2:])}"


def _stacking_kind(term: Term) -> Hashable:
    """A user's subclass may have changed the function, and is left as it is."""
    layout = getattr(term, "_layout", None)
    ours = isinstance(layout, Layout) and type(term).__module__ == __package__
    return kind_of(layout) if ours and layout else None


def _stack(parts: Sequence[tuple[float, Any]]) -> tuple[float, Term]:
    total, whole = sum(weight for weight, _ in parts), object.__new__(type(parts[0][1]))
    layout = stacked([term._layout for _, term in parts], [weight / total for weight, _ in parts])
    vars(whole).update(vars(parts[0][1]), _layout=layout, _given=None)
    return total, whole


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
        return GuardedOracle(call_user(self.objective.at, x.copy()), x.size)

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


class AtomTerm(Term):
    """The function of a user's `Atom`."""

    @property
    def _tails(self) -> bool:
        return self.guard.smooth

    def __init__(self, atom: Any) -> None:
        self.atom, self.guard = atom, GuardedAtom(atom)
        if (dim := getattr(atom, "dim", None)) is not None:
            self.dim = check_count("the atom's dim", dim)
        self.smooth = self.guard.smooth or None

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return self.guard.at(x)

    def __reduce__(self) -> tuple[Any, ...]:
        return as_term, (self.atom,)

    def __repr__(self) -> str:
        return f"as_term({self.atom!r})"


def as_term(obj: Any) -> Term:
    """Give an objective or an atom the operators ``+`` and ``*``.

    Parameters
    ----------
    obj : Objective or Atom
        Any object with ``at(x)``, or an atom. Its optional attributes and abilities carry over.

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
    if callable(getattr(obj, "at", None)) and not isinstance(obj, (type, np.ufunc)):
        return _Foreign(obj)
    if is_atom(obj):
        return AtomTerm(obj)
    raise TypeError(
        "an objective must be an instance with a method at(x), or an atom with value(z) and "
        f"prox(z, step) or derivatives(z), got {obj!r}"
    )
