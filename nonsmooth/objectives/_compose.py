"""A term of an affine image of x."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .._composite.design import check_size
from .._core.checks import as_floats
from ..protocols import Atom, Objective, Pieces, Ray, Split, SubdifferentialOracle, Vector
from ._maps import MatrixMap, OperatorMap, advance
from ._nonlinear import NonlinearComposed
from ._sizes import read_matrix
from ._storing import user_state
from ._term import Term, as_term
from ._ties import TiedOracle, widened


def compose(term: Objective | Atom, A: Any, b: ArrayLike | None = None, *, jac: Any = None) -> Term:
    """Return the term ``term(A @ x + b)``, or ``term(A(x))`` for a smooth vector function ``A``.

    Parameters
    ----------
    term : Objective
        Any term or sum, of m variables. A scalar penalty takes its size from ``A``.
    A : array_like, data frame, sparse matrix or LinearOperator of shape (m, dim), or callable
        A vector is one row. An operator needs ``matvec`` and ``rmatvec``. Contiguous float64
        arrays and float64 CSR with sorted indices are used without a copy. A callable returns
        shape (m,), and may be a term from `nonsmooth.autodiff`.
    b : float or array_like of shape (m,), default 0
        Only for a matrix or an operator.
    jac : callable or bool, optional
        Only for a callable: a function that returns its Jacobian, shape (m, dim); True if it
        returns ``(values, Jacobian)``; or nothing for finite differences.

    Returns
    -------
    Term
        A function of ``dim`` variables, none of which it declares an intercept. With a callable
        it is not convex, and `nonsmooth.minimize` needs an ``x0``.

    Examples
    --------
    >>> from nonsmooth.objectives import LInf, compose
    >>> worst_error = compose(LInf(1.0), [[1.0, 0.0], [1.0, 1.0]], [-1.0, -5.0])
    >>> worst_error.at([1.0, 2.0]).value
    2.0
    >>> compose(LInf(1.0), lambda x: x**2 - 1).at([1.0, 2.0]).value
    3.0
    """
    if isinstance(A, LinearOperator) or not (callable(A) or isinstance(A, Term)):
        if jac is not None:
            raise TypeError("jac applies to a callable, not to a matrix or a LinearOperator")
        return Composed(term, A, b)
    if b is not None:
        raise TypeError("b applies to a matrix, not to a callable; pass a Jacobian as jac=")
    return _Nonlinear(term, A, jac)


class _Nonlinear(NonlinearComposed):
    _derived = frozenset({"term", "fun", "jac", "_fun", "_jac", "smooth", "exact_argsup"})

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(compose, jac=self.jac), (self.term, self.fun), user_state(self)


class Composed(Term):
    """``term(A @ x + b)``. ``A`` is an ndarray, a ``csr_array`` or the user's operator."""

    dim: int
    _derived = frozenset({"term", "b", "_map", "convex", "smooth", "exact_argsup"})

    def __init__(self, term: Objective | Atom, A: Any, b: ArrayLike | None = None) -> None:
        self.term = as_term(term)
        self._map: MatrixMap | OperatorMap = (
            OperatorMap(A) if isinstance(A, LinearOperator) else MatrixMap(read_matrix("A", A))
        )
        rows, self.dim = self._map.shape
        if self.term.dim not in (None, rows):
            raise ValueError(f"A has {rows} rows, but the term's dim is {self.term.dim}")
        self.term._check_dim(rows)
        b = as_floats("b", 0.0 if b is None else b)
        if b.ndim and b.shape != (rows,):
            raise ValueError(
                f"b must be a scalar or have one entry per row of A, {rows}, got shape {b.shape}"
            )
        self.b: Vector = np.full(rows, b)
        check_size("b", self.b)
        self.convex, self.smooth = self.term.convex, self.term.smooth
        self.exact_argsup = self.term.exact_argsup

    @property
    def A(self) -> Any:
        return self._map.operand

    @property
    def _shipped(self) -> bool:
        return isinstance(self._map, MatrixMap) and self.term._shipped

    @property
    def _tails(self) -> bool:
        return self.term._tails

    def _at(self, x: Vector) -> _ComposedOracle:
        z = self._map.affine(x, self.b)
        return _ComposedOracle(self, x, z, self.term._at(z))

    def split(self, dim: int) -> Split:
        """Penalties on multiples of single coordinates stay penalties."""
        if (picked := self._picked()) is None:
            return super().split(dim)
        l2, l1, risk = self.term.split(self.b.size)
        if not (l2.any() or l1.any()):
            return super().split(dim)
        rows, columns, factors = picked
        weights = l2[rows] * factors**2, l1[rows] * np.abs(factors)
        l2, l1 = (np.bincount(columns, w, dim).astype(float, copy=False) for w in weights)
        return Split(l2, l1, None if risk is None else Composed(risk, self.A))

    def _picked(self) -> tuple[Any, Any, Vector] | None:
        """Return the rows, columns and values in A, if b is 0 and no row has two entries."""
        if not isinstance(self._map, MatrixMap) or self.b.any():
            return None
        matrix = self._map.matrix
        stored = matrix.values if matrix.indices is None else matrix.values[: matrix.entries]
        if np.count_nonzero(stored) > matrix.n:
            return None
        rows, columns = self.A.nonzero()
        if (np.diff(rows) == 0).any():
            return None
        return rows, columns, stored[stored != 0]

    def __reduce__(self) -> tuple[Any, ...]:
        return compose, (self.term, self.A, self.b), user_state(self)

    def __repr__(self) -> str:
        return f"compose({self.term!r}, {self.b.size} rows, {self.dim} columns)"


class _ComposedOracle(TiedOracle[Any]):
    """``inner`` is the term's oracle at z. The ties are that oracle, told of z's rounding."""

    def __init__(
        self, term: Composed, x: Vector, z: Vector, inner: Any, gathered: float = 0.0
    ) -> None:
        super().__init__(x)
        self.term, self.z, self.inner, self.gathered = term, z, inner, gathered
        self.before: Vector | None = None  # The image at the origin of the ray that led here.

    @property
    def value(self) -> float:
        return float(self.inner.value)

    def _find_ties(self) -> Any:
        if self.term.smooth or not hasattr(self.inner, "widened"):
            return self.inner
        x = self.x if self.sizes is None else np.abs(self.x) + self.sizes
        sizes = self.term._map.sizes(x) + np.abs(self.term.b)
        if self.before is not None:
            sizes += np.abs(self.before)
        return widened(self.inner, sizes) if np.isfinite(sizes).all() else self.inner

    @property
    def error(self) -> float:
        return float(getattr(self._ties, "error", 0.0))

    def subgradient(self) -> Vector:
        return self.term._map.transposed(self.inner.subgradient())

    def argsup(self, p: Vector) -> Vector:
        p, linear = self._direction(p), self.term._map
        if self.term.smooth:
            return self.subgradient()
        return linear.transposed(self._ties.argsup(linear.apply(p)))

    def along(self, p: Vector) -> Ray:
        dz = self.term._map.apply(self._direction(p))
        ray = self.inner.along(dz) if hasattr(self.inner, "along") else None
        return (_PiecewiseRay if hasattr(ray, "pieces") else _Ray)(self, dz, ray)


class _Ray:
    def __init__(self, origin: _ComposedOracle, dz: Vector, inner: Any) -> None:
        self._origin, self._dz, self._inner = origin, dz, inner

    def at(self, step: float, x: Vector) -> SubdifferentialOracle:
        origin, term = self._origin, self._origin.term
        if (moved := advance(origin.z, self._dz, step, origin.gathered)) is None:
            oracle = term._at(x)
        else:
            z, gathered = moved
            inner = term.term._at(z) if self._inner is None else self._inner.at(step, z)
            oracle = _ComposedOracle(term, x, z, inner, gathered)
        oracle.before = origin.z
        return oracle


class _PiecewiseRay(_Ray):
    def pieces(self, start: float, stop: float) -> Pieces:
        found: Pieces = self._inner.pieces(start, stop)
        return found
