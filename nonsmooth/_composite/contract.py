"""The private contract between linear models and the solvers that use their dual form.

The risk is a sum over rows of ``max(slopes @ z - cost(duals))``, where z are the row's scores
and its duals range over a set that holds 0. A dual form keeps those variables to itself and
returns sums, so that a solver cannot tell whether the rows are here or on a cluster.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector


class Sizes(NamedTuple):
    """n rows, ``width`` columns (the intercept's too), K outputs and the stored ``entries``."""

    n: int
    width: int
    K: int
    entries: int

    @property
    def dim(self) -> int:
        return self.width * self.K

    @property
    def row_length(self) -> float:
        return self.entries / self.n + 1

    @property
    def row_work(self) -> int:
        """The cost of a pass over the scores, in multiplications."""
        return 4 * self.n * self.K

    @property
    def product_work(self) -> int:
        return self.entries * self.K + self.row_work

    def gram_work(self, rows: float, columns: float | None = None) -> float:
        """The cost of so many outer products of rows: by sparse loops or by BLAS, the cheaper."""
        columns = self.width if columns is None else columns
        length = self.row_length * columns / self.width
        return rows * min(length**2 / 2 + 8 * length, columns**2 / BLAS_SPEEDUP + 2 * columns)

    def hessian_work(self) -> float:
        """The cost of a smooth risk's whole Hessian. Several outputs need a sum for each pair."""
        pairs = max(self.K * (self.K - 1) // 2, 1)
        at_once = self.n * (pairs * (self.width**2 / BLAS_SPEEDUP + 2) + self.width**2)
        return min(pairs * self.gram_work(self.n), at_once)


# Multiplications that dense matrix products and factorizations do in the time of one sparse one.
BLAS_SPEEDUP = 50


class Duals(Protocol):
    """Feasible dual variables. They prove ``risk(x) >= gradient @ x + value()`` for all x."""

    @property
    def gradient(self) -> Vector: ...

    def value(self, scale: float = 1.0) -> float:
        """Return minus the cost of the duals times ``scale``, which is at most 1."""

    def clipped_value(self, scale: float) -> float:
        """Return what `value` would gain if clipped targets were back in their places."""

    def balanced(self, free: NDArray[np.intp], slopes: Vector, *, interior: bool) -> Duals | None:
        """Return nearby duals whose gradient in these coordinates is ``slopes``, or a share of it.

        That holds up to rounding. If ``interior``, the duals with room to move take the change,
        which costs the bound almost nothing, but works only for a change that is small enough.
        """


class Sums(NamedTuple):
    """What the rows add up to at a point.

    ``gap`` is the risk less the duals' minorant there, ``change`` the squared distance of the
    duals from the multipliers over the step, ``rank`` that of the curvature, and ``stale`` the
    number of rows whose curvature differs from what the last Hessian holds.
    """

    value: float
    gap: float
    change: float
    rank: int
    stale: int

    @property
    def smoothed(self) -> float:
        """The value of a widened risk, and of a smooth one as it is."""
        return self.value - self.gap - self.change / 2


class RowSpace(Protocol):
    """The curvature as ``A.T @ A``, for an A with few rows."""

    def gram(self, scales: Vector) -> Vector:
        """Return ``A @ diag(scales) @ A.T``; only its lower triangle counts."""

    def apply(self, p: Vector) -> Vector: ...

    def apply_transposed(self, u: Vector) -> Vector: ...


class Columns(Protocol):
    """Some coordinates of a smooth risk's quadratic model."""

    @property
    def entries(self) -> int: ...

    def hessian(self) -> Vector: ...

    def descent(
        self,
        x: Vector,
        ridge: Vector,
        linear: Vector,
        l1: Vector,
        units: Vector,
        reach: float,
        seed: int,
    ) -> Descent:
        """Return coordinate descent on the model plus a ridge, a linear and an L1 term.

        A coordinate moves by at most its own size, or by what changes its scores by ``reach``.
        """


class Descent(Protocol):
    def descend(self, target: float, sweeps: int) -> tuple[float, int]:
        """Go on changing x in place. Return the last sweep's worst violation, and the work."""


class NewtonPoint(Protocol):
    """The risk at a point: as it is if smooth, otherwise smoothed by an augmented Lagrangian.

    The Hessian's methods leave out the factor sigma.
    """

    @property
    def sums(self) -> Sums: ...

    @property
    def duals(self) -> Duals:
        """The derivatives of the rows' smoothed losses."""

    def along(self, p: Vector) -> NewtonRay: ...

    def accepted(self, sigma: float) -> NewtonPoint:
        """Return the same x with the duals as the multipliers, and a new sigma."""

    def widened(self, width: float) -> NewtonPoint:
        """Return the same x, with the curved parts of a risk that ``bends`` so many times as wide.

        The Hessian, here and at the points reached from here, gives the linear parts some
        curvature too: less and less, as the rows settle on their sides.
        """

    def mean_curvature(self) -> float:
        """Return the weighted mean of the rows' curvatures, for one output."""

    def hessian(self) -> Vector:
        """Return the dense Hessian, which is not to be changed; only its lower triangle counts."""

    def hessian_diagonal(self) -> Vector: ...

    def hessian_product(self, p: Vector) -> Vector: ...

    def row_space(self) -> RowSpace:
        """Only where the rows are local."""

    def columns(self, columns: NDArray[np.intp]) -> Columns:
        """Return the model in these coordinates. Only where the rows are local."""


class NewtonRay(Protocol):
    def rise(self, step: float) -> float:
        """Return the smoothed risk's slope at ``step`` less that at 0."""

    def at(self, step: float, x: Vector) -> NewtonPoint: ...


class Ascent(Protocol):
    """Coordinate ascent on the dual of ``risk + sum(metric * x**2) / 2 + l1 - pull @ x``."""

    @property
    def x(self) -> Vector:
        """A copy of the primal point."""

    def pull(self, pull: Vector) -> None: ...

    def sweep(self, target: float, budget: float) -> tuple[float, int]:
        """Sweep unsettled rows until their gap or the work is reached; return both."""

    def check(self) -> tuple[Vector, float, Duals]:
        """Look at all rows again. Return x, the risk there and the duals."""

    @property
    def duals(self) -> Duals:
        """The present duals. Further sweeps change them."""


class Restatement(Protocol):
    """The risk less ``constant`` in other coordinates z, with its far targets perhaps clipped."""

    @property
    def form(self) -> DualForm: ...

    @property
    def constant(self) -> float: ...

    @property
    def clipped(self) -> bool: ...

    @property
    def changes_nothing(self) -> bool: ...

    def outer(self, z: Vector) -> Vector:
        """Return x."""

    def inner(self, x: Vector) -> Vector:
        """Return z."""

    def holds_at(self, z: Vector) -> bool:
        """Tell whether every clipped target is still beyond the fit."""

    def relax_clipping(self) -> None:
        """Move the clipped targets much further out."""

    def move_origin(self, z: Vector) -> bool:
        """Move the origin to the free part of z, if that leaves far smaller targets."""


class DualForm(Protocol):
    """A linear model's risk, which counts ``factor`` times in the objective."""

    factor: float
    sizes: Sizes
    smooth: bool
    piecewise: bool  # Piecewise linear or quadratic.
    local: bool
    least: float  # A value that the risk is never below.
    regression: bool  # A function of the scores less their targets.
    bends: bool  # Smooth, with rows that are quadratic between two limits and linear beyond.
    delta: float  # The residual at which such a regression turns linear.

    def risk(self, x: Vector) -> float: ...

    def far_loss(self, x: Vector) -> float:
        """Return the part of the risk that would go if outliers were moved in."""

    def restated(self, free: NDArray[np.bool_]) -> Restatement:
        """``free`` marks the columns without a penalty, shape (width,)."""

    def residuals(self, x: Vector) -> tuple[float, float]:
        """Return the weighted sum of the scores' distances from their kinks, and of the weights."""

    def column_squares(self) -> Vector:
        """Return the weighted sum of squares of each column, shape (width,)."""

    @property
    def row_curvature(self) -> float:
        """A typical row's weight times its squared length, over its residual at 0. Local only."""

    def ascent_metric(self, l2: Vector, ridge: float) -> Vector:
        """Raise the columns' L2 weights to where sweeps converge fast: ``ridge`` row curvatures."""

    def drop_columns(self) -> None:
        """Free the copy of the data that `NewtonPoint.columns` has made."""

    def point(self, x: Vector, sigma: float = 1.0, duals: Duals | None = None) -> NewtonPoint:
        """Return the point with this form's ``duals`` as its multipliers, or with zeros."""

    def ascent(
        self, metric: Vector, l1: Vector, x: Vector, seed: int, duals: Duals | None = None
    ) -> Ascent:
        """Start near ``x``; ``metric`` has one entry per column. Only where rows are local."""
