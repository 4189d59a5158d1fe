"""From a sum of terms and its constraints to the composite form."""

from __future__ import annotations

import math
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._composite.atoms.base import Atom
from .._composite.atoms.grouped import Largest, Norms
from .._composite.atoms.interval import IntervalLoss
from .._composite.atoms.kinks import Kinks
from .._composite.atoms.models import Model
from .._composite.atoms.smooth import ClippedSquareLoss, LogisticLoss, PoissonLoss, SquaredLoss
from .._composite.atoms.spectral import SingularValues, TopEigenvalue
from .._composite.atoms.tangents import QuadraticForm, RowLosses
from .._composite.atoms.users import UsersLoss, UsersProx
from .._composite.constraints import Constraints
from .._composite.form import Composite, Part, Terms
from .._composite.rows import Map, Rows, as_map, chain, stack
from .._kernels.vectors import dot
from ..objectives import (
    L1,
    L2,
    GroupL2,
    Linear,
    LInf,
    MaxAffine,
    MaxEigenvalue,
    NuclearNorm,
    Quadratic,
    SumLargest,
    TotalVariation,
)
from ..objectives._compose import Composed
from ..objectives._linear import LinearRisk
from ..objectives._term import AtomTerm, Sum, Term
from ..protocols import Vector


def has_form(term: Any) -> bool:
    """Tell whether the term is made of atoms alone."""
    if isinstance(term, Sum):
        return all(map(has_form, term._acting))
    if isinstance(term, Composed):
        return has_form(term.term)
    return _add.dispatch(type(term)) is not _add.dispatch(object)


def composite_form(
    objective: Term, dim: int, bounds: tuple[Vector, Vector] | None, constraints: Constraints | None
) -> Composite:
    """The objective and the constraints' terms must pass `has_form`."""
    levels = []
    for term, limit in constraints.levels if constraints else ():
        levels.append(_gathered(term, dim))
        levels[-1].constant -= limit
    parts = constraints.linear.parts() if constraints and constraints.linear else []
    return Composite(_gathered(objective, dim), bounds, parts, levels)


def _gathered(term: Any, dim: int) -> Terms:
    terms = Terms.none(dim)
    _add(term, _Place(terms, 1.0, None, None))
    return terms


class _Place(NamedTuple):
    """Where a term stands: ``weight * term(rows @ x + offset)`` is to be added to ``terms``."""

    terms: Terms
    weight: float
    rows: Map | None
    offset: Vector | None

    @property
    def dim(self) -> int:
        return self.terms.linear.size if self.rows is None else self.rows.n

    def through(self, rows: Map, offset: Vector | None = None) -> _Place:
        """Return the place of a term of ``rows @ z + offset``, for the z of this place."""
        if self.offset is not None:
            offset = rows.times(self.offset) + (0.0 if offset is None else offset)
        offset = offset if offset is not None and offset.any() else None
        return self._replace(rows=chain(rows, self.rows), offset=offset)

    def map(self) -> Map:
        return Rows.picking(np.arange(self.dim), self.dim) if self.rows is None else self.rows

    def picking(self, members: Any) -> _Place:
        if members.size == self.dim and (members == np.arange(self.dim)).all():
            return self
        offset = None if self.offset is None else self.offset[members]
        return self._replace(rows=self.map().take(members), offset=offset)

    def add(self, atom: Atom) -> None:
        self.terms.parts.append(Part(atom, self.map(), self.offset))

    def add_linear(self, c: Vector) -> None:
        self.map().add_transposed(self.weight * c, self.terms.linear)
        if self.offset is not None:
            self.terms.constant += self.weight * dot(c, self.offset)

    def single_entries(self) -> tuple[Any, Any, Any] | None:
        """Return the rows, columns and values, if each row is a multiple of a coordinate."""
        rows = self.rows
        if rows is None:
            return slice(None), np.arange(self.dim), 1.0
        if self.offset is not None or not isinstance(rows, Rows):
            return None
        array = rows.array()
        if (array.nnz if rows.sparse else np.count_nonzero(array)) > rows.n:
            return None
        entries = sp.coo_matrix(array)
        return (
            None if (np.diff(entries.row) == 0).any() else (entries.row, entries.col, entries.data)
        )


@singledispatch
def _add(term: Any, place: _Place) -> None:
    raise TypeError(f"{term!r} has no composite form")


@_add.register
def _add_sum(term: Sum, place: _Place) -> None:
    for weight, part in zip(term._weights, term._acting, strict=True):
        _add(part, place._replace(weight=place.weight * weight))


@_add.register
def _add_composed(term: Composed, place: _Place) -> None:
    _add(term.term, place.through(as_map("A", term.A), term.b))


@_add.register(L1)
@_add.register(L2)
def _add_penalty(term: L1 | L2, place: _Place) -> None:
    weights, squared = np.full(place.dim, place.weight * term.lam), isinstance(term, L2)
    if entries := place.single_entries():
        rows, columns, values = entries
        total = place.terms.l2 if squared else place.terms.l1
        total += np.bincount(columns, weights[rows] * np.abs(values) ** (1 + squared), total.size)
    elif weights.any():
        place.add(Kinks.squares(weights) if squared else Kinks(-weights, weights))


@_add.register
def _add_linear(term: Linear, place: _Place) -> None:
    place.add_linear(term.c)


@_add.register
def _add_quadratic(term: Quadratic, place: _Place) -> None:
    place.add_linear(term.q)
    P, diagonal = term.P, term.P.diagonal()
    if (P.count_nonzero() if sp.issparse(P) else np.count_nonzero(P)) == np.count_nonzero(diagonal):
        _add(L2(np.maximum(diagonal, 0.0)), place)
    else:
        place.add(QuadraticForm(P if place.weight == 1 else place.weight * P))


@_add.register
def _add_groups(term: GroupL2, place: _Place) -> None:
    members, starts, weights = term._layout_for(place.dim)
    if members.size > weights.size:
        place.picking(members).add(Norms(starts, place.weight * weights))
    elif members.size:
        _add(L1(weights), place.picking(members))


@_add.register
def _add_variation(term: TotalVariation, place: _Place) -> None:
    _add(term._inner, place)


def _add_top(place: _Place, count: float, least: float = -math.inf) -> None:
    n, weight = place.dim, place.weight * min(count, 1.0)
    if max(count, 1.0) >= n:
        place.add_linear(np.full(n, min(count, 1.0)))
    else:
        starts = np.array([0, n], dtype=np.intp)
        place.add(Largest(starts, np.array([weight]), np.array([max(count, 1.0)]), least))


@_add.register
def _add_largest(term: SumLargest, place: _Place) -> None:
    _add_top(place, term.k)


@_add.register
def _add_maximum(term: MaxAffine, place: _Place) -> None:
    _add_top(place.through(Rows(term._matrix), term._b), 1.0)


@_add.register
def _add_largest_size(term: LInf, place: _Place) -> None:
    if term.lam:
        rows, offset = place.map(), place.offset
        offset = None if offset is None else np.concatenate([offset, -offset])
        both = stack([rows, rows.scaled(-1.0)])
        _add_top(_Place(place.terms, place.weight * term.lam, both, offset), 1.0, least=0.0)


@_add.register
def _add_nuclear(term: NuclearNorm, place: _Place) -> None:
    if term.lam:
        place.add(SingularValues(place.weight * term.lam, term.shape))


@_add.register
def _add_eigenvalue(term: MaxEigenvalue, place: _Place) -> None:
    place.add(TopEigenvalue(place.weight, term.n))


@_add.register
def _add_atom(term: AtomTerm, place: _Place) -> None:
    user = term.guard
    place.add(
        UsersLoss(user, place.weight) if term.smooth else UsersProx(user, place.weight, place.dim)
    )


@_add.register
def _add_loss(term: LinearRisk, place: _Place) -> None:
    """A loss of one local score per row is an atom of the scores. Any other is one of x."""
    whole, weight = term._layout.whole, place.weight
    if whole is None or term._outputs > 1:
        place.add(Model(term._dual_form(weight)))
        return
    rows, loss = _plain(Rows(whole.matrix)), whole.loss
    if isinstance(loss, IntervalLoss):
        low, high, epsilon = weight * loss.rows.low, weight * loss.rows.high, loss.rows.epsilon
        if epsilon:
            place.through(rows, epsilon - loss.target).add(Kinks(low, np.zeros(rows.n)))
            low = np.zeros(rows.n)
        place.through(rows, -epsilon - loss.target).add(Kinks(low, high))
    elif isinstance(loss, SquaredLoss):
        place.through(rows, -loss.y).add(Kinks.squares(weight * loss.weight))
    elif isinstance(loss, ClippedSquareLoss):
        atom = Kinks.rounded(weight * loss.scale * loss.weight, *loss.limits)
        place.through(rows, -loss.y).add(atom)
    else:
        smooth: Any = loss
        place.through(rows).add(RowLosses(smooth, weight, term._layout.traits.least, _ends(smooth)))


def _plain(rows: Rows) -> Rows:
    """Notice the identity, whose products are free."""
    matrix = rows.matrix
    if rows.sparse and rows.n == rows.d == rows.entries and (rows.counts == 1).all():
        diagonal = np.array_equal(matrix.indices[: rows.n], matrix.starts[:-1])
        rows.identity = diagonal and bool((matrix.values[: rows.n] == 1).all())
    return rows


def _ends(loss: Any) -> tuple[Vector, Vector] | None:
    """Return the limits of a smooth loss's slopes, far out."""
    if isinstance(loss, LogisticLoss):
        end = -loss.y * loss.weight
        return np.minimum(end, 0.0), np.maximum(end, 0.0)
    if isinstance(loss, PoissonLoss):
        return -loss.y * loss.weight, np.where(loss.weight > 0, math.inf, 0.0)
    return None
