"""A linear model with its penalties, and the bounds that its dual variables prove."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._dual import DualForm, Duals
from .._kernels.penalty import conjugate, penalty
from .._kernels.vectors import dot
from .._result import Outcome, Status
from .._run import Run
from ..protocols import Vector

# The share of its terms that a bound gives up for rounding, which includes the drift of a
# gradient that has been updated row by row.
_ROUNDING = 2e-14
# Balancing solves a dense system in the unpenalized coordinates, of at most this size.
_MOST_FREE = 2000
# It costs passes over the rows, so it waits until the gap may have shrunk by this factor.
_WORTH_BALANCING = 100
# A risk of at most this share of the objective suggests separable data.
_TRACE = 1e-2
# Stationarity must rule out a gain within this many times the size of x.
_FAR = 1e3


def dual_form(run: Run) -> DualForm | None:
    """Return the dual form of the run's risk, if it is a single linear model."""
    form = getattr(run.split.risk, "_dual_form", None)
    return form() if form else None


class LinearProblem:
    """``risk + sum(l2 * x**2) / 2 + sum(l1 * abs(x))``: the objective over the risk's factor."""

    def __init__(self, run: Run, form: DualForm) -> None:
        self.run, self.form, self.sizes = run, form, form.sizes
        l2, l1, _ = run.split
        self.l2, self.l1 = (l2, l1) if form.factor == 1 else (l2 / form.factor, l1 / form.factor)
        self.has_l1 = bool(self.l1.any())
        self.free = np.flatnonzero((self.l2 == 0) & (self.l1 == 0))
        self._last_balanced = math.inf
        run.prove(0.0)  # The duals 0 are always feasible.

    @property
    def fun(self) -> float:
        return self.run.fun / self.form.factor

    @property
    def gap(self) -> float:
        return self.run.gap / self.form.factor

    @property
    def tolerance(self) -> float:
        """The gap at which the run ends, about."""
        options = self.run.options
        return max(options.tol * self.fun, options.atol / self.form.factor - self.fun)

    @property
    def provable(self) -> bool:
        return self.run.convex and self.free.size <= _MOST_FREE

    @cached_property
    def column_squares(self) -> Vector:
        """The weighted squares of each coordinate's column; never zero."""
        squares = self.form.column_squares()
        return np.repeat(np.where(squares > 0, squares, squares.max() or 1.0), self.sizes.K)

    def penalty(self, x: Vector) -> float:
        return penalty(x, self.l2, self.l1 if self.has_l1 else None)

    def offer(self, x: Vector, risk: float) -> float:
        """Tell the run of a point, and return its value."""
        value = risk + self.penalty(x)
        self.run.offer(x, self.form.factor * value)
        return value

    def prove(self, duals: Duals, x: Vector) -> float:
        """Tell the run what ``duals`` prove, after making them feasible.

        Return what they would prove if ``x`` were right in the unpenalized coordinates.
        """
        v = duals.gradient
        bound, scale = self._bound(duals, v)
        hope = bound + scale * dot(v[self.free], x[self.free])
        gap = abs(self.fun - hope)
        near = gap <= self.tolerance
        if not self.free.size:
            self.run.prove(self.form.factor * bound)
        elif self.provable and (
            near or _WORTH_BALANCING * gap <= min(self._last_balanced, self.fun)
        ):
            self._last_balanced = gap
            self._prove_balanced(duals, x, self.free, thorough=near)
        return hope

    def insist(self, duals: Duals) -> None:
        """Balance the slopes of the best point's nonzero L1 coordinates too.

        Where an L1 weight is tiny beside its column, the duals' rounding alone can overdraw it
        by more than the tolerance, and shrinking all duals would cost as much.
        """
        x = self.run.x
        held = np.flatnonzero((self.l2 == 0) & ((x != 0) | (self.l1 == 0)))
        if self.free.size < held.size <= _MOST_FREE and self.provable:
            self.run.spend(0)
            self._prove_balanced(duals, x, held, thorough=True)

    def _prove_balanced(
        self, duals: Duals, x: Vector, held: NDArray[np.intp], *, thorough: bool
    ) -> None:
        """Make the slopes of the coordinates ``held``, which have no L2 weight, optimal for x."""
        l1 = self.l1[held]
        for gentle in (False, True) if thorough and not self.form.smooth else (False,):
            if balanced := duals.balanced(held, -l1 * np.sign(x[held]), gentle=gentle):
                v = balanced.gradient.copy()
                rounding = dot(np.maximum(np.abs(v[held]) - l1, 0.0), np.abs(x[held]))
                v[held] = 0
                self.run.prove(self.form.factor * (self._bound(balanced, v)[0] - 2 * rounding))
            if self.run.certified:
                return

    def _bound(self, duals: Duals, v: Vector) -> tuple[float, float]:
        """Return the minimum of a minorant of slope v plus the penalties, and the duals' scale."""
        # Without an L2 weight, the duals shrink until the slope is within the L1 weight.
        fall, scale = conjugate(v, self.l2, self.l1 if self.has_l1 else None)
        value = duals.value(scale)
        return value - fall - _ROUNDING * (abs(value) + fall), scale

    def lift(self, x: Vector, risk: float) -> None:
        """Where only a trace of loss stands before a proof, try x a little longer.

        On separable data the margins are right only up to their residuals, which cost far
        more than the penalty for clearing them all.
        """
        if risk > 0 and 0 < self.gap <= risk + self.tolerance / 2 and risk <= _TRACE * self.fun:
            self.run.spend()
            longer = (1 + self.run.options.tol / 5) * x
            self.offer(longer, self.form.risk(longer))

    def stationary(self, duals: Duals, x: Vector, hope: float) -> Outcome | None:
        """End a run that can prove nothing, if ``hope`` and the free slopes allow it."""
        error = abs(self.fun - hope)
        if self.provable or not error <= self.tolerance:
            return None
        # In units where all columns have the same length, and so x a natural size.
        lengths = np.sqrt(self.column_squares)
        reach = max(float(np.max(np.abs(x) * lengths)), self.fun, math.sqrt(self.fun))
        slope = float(np.abs(duals.gradient / lengths)[self.free].sum())
        threshold = self.tolerance / (_FAR * reach or 1.0)
        if not slope <= threshold:
            return None
        return Outcome(
            Status.CONVERGED,
            f"Stationary: a convex combination of nearby subgradients has length {slope:.2e} "
            f"(threshold {threshold:.2e}) and linearization error {error:.2e} (tolerance "
            f"{self.tolerance:.2e}). This is no proof of optimality.",
        )


class Patience:
    """Counts the rounds since any of some errors last fell by a tenth."""

    def __init__(self) -> None:
        self._least: Vector | float = math.inf
        self._waited = 0

    def waited(self, *errors: float) -> int:
        fell = np.array(errors) < 0.9 * self._least
        self._least = np.where(fell, errors, self._least)
        self._waited = 0 if fell.any() else self._waited + 1
        return self._waited
