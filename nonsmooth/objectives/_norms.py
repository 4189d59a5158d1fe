"""Euclidean norms of groups, and the L-infinity norm."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._core.checks import as_floats, check_number, check_vector
from .._kernels.vectors import dot
from ..protocols import Split, SubdifferentialOracle, Vector
from ._compose import Composed
from ._groups import Indices, is_column_of_labels, read_groups
from ._largest import LargestOracle
from ._penalties import L1Oracle
from ._quadratic import Linear
from ._term import Mask, Term
from ._ties import TiedOracle, near_zero


class GroupLayout(NamedTuple):
    """Group g is ``members[starts[g]:starts[g + 1]]``. None is empty or has the weight 0."""

    members: Indices
    starts: Indices
    weights: Vector


class GroupL2(Term):
    """The penalty ``sum(lam[g] * norm(x[g]))`` over groups ``g``: the group lasso.

    Parameters
    ----------
    lam : float or array_like of shape (n_groups,)
        Non-negative.
    groups : list of lists of int, or array_like of shape (n_groups, size), optional
        Indices into ``x``. Groups may overlap or be empty, and need not cover ``x``, so the
        term takes its size from the sum it stands in. By default there is one group, of all
        coordinates but the intercepts.

    Examples
    --------
    >>> from nonsmooth.objectives import GroupL2
    >>> GroupL2([1.0, 2.0], [[0, 1], [2]]).at([3.0, 4.0, -1.0]).value
    7.0
    """

    _shipped = True
    _derived = frozenset({"_groups", "_active", "_span"})

    def __init__(self, lam: ArrayLike, groups: Any = None) -> None:
        self._set(lam, None if groups is None else read_groups(groups))

    def __setstate__(self, state: Any) -> None:
        if state[1] and is_column_of_labels(state[1]["groups"]):  # As 0.2.0 stored such groups.
            state[1]["groups"] = state[1]["groups"].tolist()
        super().__setstate__(state)

    @classmethod
    def _of(cls, lam: ArrayLike, members: Indices, starts: Indices) -> GroupL2:
        """Return the term of groups that need no checking."""
        term = cls.__new__(cls)
        term._set(lam, (members, starts))
        return term

    def _set(self, lam: ArrayLike, groups: tuple[Indices, Indices] | None) -> None:
        self._groups = groups
        self._span = 0 if groups is None else int(groups[0].max(initial=-1)) + 1
        self.lam: float | Vector
        if lam is None or as_floats("lam", lam).ndim == 0:
            self.lam = check_number("lam", lam)
            return
        self.lam = check_vector("lam", lam).copy()
        count = 1 if groups is None else groups[1].size - 1
        if self.lam.size != count:
            raise ValueError(
                f"lam must be a scalar or one weight per group, {count}, got {self.lam.size}"
            )
        if self.lam.min(initial=0) < 0:
            raise ValueError(f"lam must be non-negative, got {self.lam.min()}")

    @property
    def groups(self) -> Any:
        """The groups: None, a 2-D array if they are of one size, or else a list of lists."""
        if self._groups is None:
            return None
        members, starts = self._groups
        if starts.size > 1 and (np.diff(starts) == starts[1]).all():
            table = members.reshape(starts.size - 1, starts[1]).copy()
            return table.tolist() if is_column_of_labels(table) else table
        flat = members.tolist()
        return [flat[start:stop] for start, stop in pairwise(starts.tolist())]

    @property
    def _least_dim(self) -> int:
        return self._span

    def _check_dim(self, dim: int) -> None:
        if self._span > dim:
            raise ValueError(
                f"groups has the index {self._span - 1}, which is out of range for {dim} entries"
            )

    def _layout_for(self, dim: int) -> GroupLayout:
        """Return the groups that count. The arrays are shared, and must not be changed."""
        self._check_dim(dim)
        if self._groups is None:
            return _without_idle(np.arange(dim), np.array([0, dim], dtype=np.intp), self.lam)
        return self._active

    @cached_property
    def _active(self) -> GroupLayout:
        assert self._groups is not None
        return _without_idle(*self._groups, self.lam)

    def _sparing(self, unpenalized: Mask) -> Term:
        if self._groups is not None:
            return self
        members = np.flatnonzero(~unpenalized)
        return GroupL2._of(self.lam, members, np.array([0, members.size], dtype=np.intp))

    def _as_l1(self, layout: GroupLayout, dim: int) -> Vector | None:
        """Return the weights of the L1 norm that the term is, if each group has one member."""
        if layout.members.size > layout.weights.size:
            return None
        return _add_up(layout.members, layout.weights, dim)

    def _at(self, x: Vector) -> SubdifferentialOracle:
        layout = self._layout_for(x.size)
        l1 = self._as_l1(layout, x.size)
        return _GroupOracle(layout, x) if l1 is None else L1Oracle(l1, x)

    def split(self, dim: int) -> Split:
        l1 = self._as_l1(self._layout_for(dim), dim)
        return super().split(dim) if l1 is None else Split(np.zeros(dim), l1, None)

    def _data(self) -> dict[str, Any]:
        return {"groups": self.groups}

    def __repr__(self) -> str:
        lam = repr(self.lam) if isinstance(self.lam, float) else f"{self.lam.size} weights"
        groups = "" if self._groups is None else f", {self._groups[1].size - 1} groups"
        return f"GroupL2({lam}{groups})"


def _without_idle(members: Indices, starts: Indices, lam: float | Vector) -> GroupLayout:
    lengths = starts[1:] - starts[:-1]
    weights = np.full(lengths.size, lam)
    kept = (lengths > 0) & (weights > 0)
    if kept.all():
        return GroupLayout(members, starts, weights)
    starts = np.concatenate([starts[:1], np.cumsum(lengths[kept])])
    return GroupLayout(members[np.repeat(kept, lengths)], starts, weights[kept])


def _add_up(members: Indices, amounts: Vector, dim: int) -> Vector:
    return np.bincount(members, amounts, dim).astype(float, copy=False)


class _GroupOracle(TiedOracle[tuple[NDArray[np.bool_], float]]):
    def __init__(self, layout: GroupLayout, x: Vector) -> None:
        super().__init__(x)
        self._layout = layout

    def _norms_of(self, v: Vector) -> Vector:
        entries, starts = v[self._layout.members], self._layout.starts[:-1]
        try:
            with np.errstate(over="raise", under="raise"):
                return np.asarray(np.sqrt(np.add.reduceat(entries * entries, starts)))
        except FloatingPointError:  # The slower way holds in any units.
            with np.errstate(over="ignore", under="ignore"):
                return np.asarray(np.hypot.reduceat(np.abs(entries), starts))

    @cached_property
    def _norms(self) -> Vector:
        return self._norms_of(self.x)

    @cached_property
    def value(self) -> float:
        return dot(self._layout.weights, self._norms)

    def _find_ties(self) -> tuple[NDArray[np.bool_], float]:
        sizes = None if self.sizes is None else self._norms_of(self.sizes)
        return near_zero(self._norms, sizes, self._layout.weights, self.value)

    @property
    def error(self) -> float:
        return 0.0 if self.sizes is None else self._ties[1]

    def _gradient(self, v: Vector, norms: Vector, among: Any = True) -> Vector:
        """Return the gradient at v of the groups ``among``, with 0 for those that are 0."""
        members, starts, weights = self._layout
        lengths = starts[1:] - starts[:-1]
        with np.errstate(invalid="ignore"):
            units = v[members] / np.repeat(np.where(norms == 0, 1.0, norms), lengths)
            return _add_up(members, units * np.repeat(weights * among, lengths), v.size)

    def subgradient(self) -> Vector:
        return self._gradient(self.x, self._norms)

    def argsup(self, p: Vector) -> Vector:
        p, tied = self._direction(p), self._ties[0]
        g = self._gradient(self.x, self._norms, ~tied)
        return g + self._gradient(p, self._norms_of(p), tied) if tied.any() else g


class LInf(Term):
    """The penalty ``lam * max(abs(x))``.

    Parameters
    ----------
    lam : float
        Non-negative. The term takes its size from the sum it stands in, and leaves intercepts
        alone.

    Examples
    --------
    >>> from nonsmooth.objectives import LInf
    >>> LInf(2.0).at([1.0, -3.0]).value
    6.0
    """

    _shipped = True

    def __init__(self, lam: float) -> None:
        self.lam = check_number("lam", lam)

    @property
    def _least_dim(self) -> int:
        return 1

    def _check_dim(self, dim: int) -> None:
        if not dim:
            raise ValueError("x is empty, so it has no largest entry")

    def _sparing(self, unpenalized: Mask) -> Term:
        kept = np.flatnonzero(~unpenalized)
        if not kept.size:
            return Linear(np.zeros(unpenalized.size))
        parts = np.ones(kept.size), kept, np.arange(kept.size + 1)
        return Composed(self, sp.csr_array(parts, (kept.size, unpenalized.size)))

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return _LInfOracle(self.lam, x)

    def __repr__(self) -> str:
        return f"LInf({self.lam!r})"


class _LInfOracle(LargestOracle):
    """The largest of ``lam * x`` and ``-lam * x``."""

    def __init__(self, lam: float, x: Vector, sizes: Vector | None = None) -> None:
        super().__init__(1.0, x, sizes)
        self.lam = lam

    def _image(self, v: Vector) -> Vector:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.lam * np.concatenate([v, -v])

    def _transposed(self, weights: Vector) -> Vector:
        return self.lam * (weights[: self.x.size] - weights[self.x.size :])

    def moved(self, x: Vector, sizes: Vector) -> LargestOracle:
        return _LInfOracle(self.lam, x, sizes)

    @cached_property
    def value(self) -> float:
        return self.lam * float(np.abs(self.x).max())
