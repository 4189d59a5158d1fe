"""Linear models: a design matrix, and a loss on each row's scores."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._composite.blocks import Block, RowLoss, Traits
from .._composite.contract import DualForm, Sizes
from .._composite.design import as_array, as_matrix
from .._composite.dual_form import LinearDualForm
from .._composite.oracle import Layout, LinearOracle
from .._composite.shards import LocalShards, Shards
from .._core.checks import check_flag, check_vector
from .._kernels.matrix import Matrix
from ..protocols import SubdifferentialOracle, Vector
from ._labels import read_weights
from ._term import Term


class RowSource(ABC):
    """Stands in for ``X`` where the rows, with their y and weights, are in other processes."""

    @abstractmethod
    def load(self, read: Callable[[Any, Any, Any], Any]) -> Shards:
        """Return the states ``read(X, y, sample_weight)`` of the blocks."""


class _Data(NamedTuple):
    """A block's checked input."""

    matrix: Matrix
    y: Any
    weights: Vector


class _Survey(NamedTuple):
    """What blocks must agree on, or add up, before a loss can be built."""

    n: int
    d: int
    entries: int
    weight: float
    seen: Any


class LinearRisk(Term):
    """The weighted mean of a loss over rows.

    A subclass sets its own keywords, calls ``__init__``, and defines `_read_y` and
    `_row_loss`. It declares its `Traits`. One with classes also defines `_seen` and `_agree`.
    """

    dim: int
    _shipped = True
    _outputs = 1
    _traits = Traits()
    _averaged = True
    _given: tuple[Any, Vector | None] | None = None  # The checked y and weights of local rows.
    _matrix_name = "X"

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        sample_weight: ArrayLike | None = None,
        fit_intercept: bool = False,
    ) -> None:
        self.fit_intercept = check_flag("fit_intercept", fit_intercept)
        # Blocks get copies of this object from before it holds any data.
        read = copy.copy(self)._read
        remote = isinstance(X, RowSource)
        data: Shards = X.load(read) if remote else LocalShards([read(X, y, sample_weight)])
        surveys = data.ask(copy.copy(self)._survey, work=0)
        n, entries = sum(s.n for s in surveys), sum(s.entries for s in surveys)
        weight = sum(s.weight for s in surveys)
        if n == 0:
            raise ValueError(f"{self._matrix_name} has no rows")
        if len(widths := {s.d for s in surveys}) > 1:
            raise ValueError(f"the blocks of X differ in their columns: {sorted(widths)}")
        if weight == 0:
            raise ValueError("sample_weight is zero for every row")
        self._agree([s.seen for s in surveys])
        blocks = data.then(copy.copy(self)._build, weight if self._averaged else 1.0)

        self.n_features = widths.pop()
        width = self.n_features + self.fit_intercept
        self.dim = width * self._outputs
        self.unpenalized = np.arange(self.dim) >= self.n_features * self._outputs
        sizes = Sizes(n, width, self._outputs, entries)
        self._layout = Layout(blocks, None, sizes, self._declared(blocks))
        if remote:
            blocks.ask(len, work=0)  # Building can refuse the data too, and should do so now.
        else:
            (whole,), (given,) = (part.ask(lambda state: state, work=0) for part in (blocks, data))
            self._layout = self._layout.of_whole(whole)
            self._given = copy.copy(given.y), None if sample_weight is None else given.weights

    def __init_subclass__(cls) -> None:
        if "_traits" in vars(cls):
            cls.smooth = cls._traits.smooth

    def unpack(self, x: ArrayLike) -> tuple[Vector, float | Vector]:
        """Return ``(coef, intercept)``: shapes (d,) and a float, or (d, K) and (K,).

        Without ``fit_intercept`` the intercept is zero.
        """
        K, d = self._outputs, self.n_features
        W = check_vector("x", x, self.dim, finite=False).reshape(-1, K).copy()
        intercept = W[d] if self.fit_intercept else np.zeros(K)
        return (W[:d, 0], float(intercept[0])) if K == 1 else (W[:d], intercept)

    @abstractmethod
    def _read_y(self, y: Any, n: int) -> Any:
        """Check a block's y."""

    def _declared(self, blocks: Shards) -> Traits:
        """Return `_traits`, with those that depend on the arguments."""
        return self._traits

    def _seen(self, y: Any) -> Any:
        """Return what other blocks need to know of this one's y."""

    def _agree(self, seen: Sequence[Any]) -> None:
        """Settle the classes and `_outputs` from what all blocks have seen."""

    @abstractmethod
    def _row_loss(self, y: Any, weights: Vector) -> RowLoss:
        """Build a block's loss. The weights of all blocks sum to one."""

    def _read(self, X: Any, y: Any, sample_weight: Any) -> _Data:
        matrix = as_matrix(self._matrix_name, X, intercept=self.fit_intercept)
        return _Data(matrix, self._read_y(y, matrix.n), read_weights(sample_weight, matrix.n))

    def _survey(self, data: _Data) -> _Survey:
        matrix, y, weights = data
        return _Survey(matrix.n, matrix.d, matrix.entries, float(weights.sum()), self._seen(y))

    def _build(self, data: _Data, total_weight: float) -> Block:
        return Block(data.matrix, self._row_loss(data.y, data.weights / total_weight))

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return LinearOracle.at(self._layout, x)

    def _dual_form(self, factor: float = 1.0) -> DualForm:
        return LinearDualForm(self._layout, factor)

    def _data(self) -> dict[str, Any] | None:
        if self._given is None or self._layout.whole is None:
            return None
        y, weights = self._given
        return {"X": as_array(self._layout.whole.matrix), "y": y, "sample_weight": weights}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._layout.sizes.n} rows, {self.n_features} columns)"
