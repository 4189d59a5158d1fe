"""A linear model with its regularizer, and the bounds that its duals prove by Fenchel duality."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...._composite.contract import DualForm, Duals
from ...._core.regularizer import Regularizer
from ...._core.result import Outcome
from ...._core.run import Run
from ...._core.stationarity import judge
from ...._core.tolerance import Tolerance
from ...._kernels.vectors import dot
from ....protocols import Vector

# The share of its terms that a bound gives up for rounding, which includes the drift of a
# gradient that has been updated row by row.
_ROUNDING = 2e-14
# The share of a value that a gap can be trusted to reach.
_RESOLVED = 20 * _ROUNDING
# Balancing solves a dense system in the unpenalized coordinates, of at most this size.
_MOST_FREE = 2000
# It costs passes over the rows, so it waits until the gap may have shrunk by this factor.
_WORTH_BALANCING = 100
# With more free coordinates than this it costs more than a Newton step, and waits for the last.
_FEW_FREE = 8
# A risk of at most this share of the objective suggests separable data.
_TRACE = 1e-2
# Stationarity must rule out a gain within this many times the size of x.
_FAR = 1e3
# A start is far if its value is this multiple of that at 0.
FAR_START = 100.0
# Residuals of this share of those at 0 are 0, and larger ones if the run can get no further.
_ZERO, _NEAR_ZERO = 1e-13, 1e-11


class LinearProblem:
    """``risk + sum(l2 * x**2) / 2 + sum(l1 * abs(x))``: the objective over the risk's factor."""

    def __init__(self, run: Run, form: DualForm, *, clipped: bool = False) -> None:
        self.run, self.form, self.sizes = run, form, form.sizes
        l2, l1, _ = run.split
        self.l2, self.l1 = (l2, l1) if form.factor == 1 else (l2 / form.factor, l1 / form.factor)
        self.regularizer = Regularizer(self.l2, self.l1)
        self.free = np.flatnonzero((self.l2 == 0) & (self.l1 == 0))
        self._last_balanced = math.inf
        self._far_loss = 0.0
        self._measured: Vector | None = None
        # The best bound for the risk with its clipped targets back in their places.
        self.unclipped_bound = form.factor * form.least
        self._clipped = clipped
        # The part of the risk that no fit can remove.
        self.floor = form.least if form.least > -math.inf else 0.0
        run.prove(self.unclipped_bound)

    def values_at_starts(self) -> tuple[float, float]:
        """Return the objective's value at the run's start, and at 0."""
        x, factor = self.run.x, self.form.factor
        at_origin = factor * self.form.risk(np.zeros(x.size))
        if not x.any():
            return at_origin, at_origin
        return factor * (self.form.risk(x) + self.regularizer.value(x)), at_origin

    def start(self, value: float, at_origin: float) -> None:
        """Leave a far start for 0: it would cost steps, and digits.

        So does an exact fit under a weak L1 term, which says nothing of the sparse one, and a start
        with more nonzeros than an L1 term alone ever needs.
        """
        run, natural = self.run, abs(at_origin)
        wide = self.regularizer.has_l1 and self.sizes.n < run.dim
        exact = wide and abs(value) < natural / FAR_START**3
        dense = wide and not self.l2.any() and np.count_nonzero(run.start) > self._most_nonzeros
        if not value <= FAR_START * natural or exact or dense:
            run.start, value = np.zeros(run.dim), at_origin
        run.start_value = value
        run.record(run.start, value)
        self.inform(run.tolerance, at_origin)

    @property
    def _most_nonzeros(self) -> int:
        return self.sizes.n * self.sizes.K + self.free.size

    def inform(self, tolerance: Tolerance, natural: float) -> None:
        """Tell the tolerance which values are 0, and which part of the value x can change."""
        self.set_zeros(tolerance, natural)
        tolerance.highest = max(tolerance.highest, abs(natural))
        tolerance.natural, tolerance.changeable = abs(natural), self.changeable

    def set_zeros(self, tolerance: Tolerance, natural: float) -> None:
        """Tell the tolerance which values are 0, given the ``natural`` one at 0."""
        natural = abs(natural)
        # A penalty keeps the optimum of a loss that is never negative above 0, unless an
        # intercept alone can take it there.
        positive = self.free.size < self.run.dim and self.form.least >= 0
        shares = (_ZERO**2, _ZERO) if positive else (_ZERO, _NEAR_ZERO)
        tolerance.zeros = self._shrunk(natural, shares[0]), self._shrunk(natural, shares[1])

    def _shrunk(self, value: float, share: float) -> float:
        """Return what is left of a value when its residuals shrink to this share."""
        form = self.form
        if not (form.smooth and form.regression):
            return share * value
        # Beyond delta, a value is that of a residual of about value / delta.
        size = max(value / form.factor / form.delta / form.delta / 2, 1.0)
        return value * share * min(share * size, 1.0)

    def changeable(self) -> float:
        """Return the best value, less its floor and the far parts of outliers' residuals."""
        run, least = self.run, self.form.factor * self.floor
        if least:  # A bound's own rounding must stay within the tolerance.
            return max(run.fun - least, _RESOLVED * abs(run.fun) / max(run.options.tol, _RESOLVED))
        if self._measured is not self.run.x:
            self._measured, self._far_loss = self.run.x, self.form.far_loss(self.run.x)
        return abs(self.run.fun) - self.form.factor * self._far_loss

    @property
    def fun(self) -> float:
        return self.run.fun / self.form.factor

    @property
    def gap(self) -> float:
        return self.run.gap / self.form.factor

    @property
    def tolerance(self) -> float:
        """The gap at which the run ends, about."""
        run, factor = self.run, self.form.factor
        scale = max(abs(self.fun) - self._far_loss, _ROUNDING * abs(self.fun))
        if self.floor:
            scale = min(scale, self.changeable() / factor)
        return max(run.options.tol * scale, run.tolerance.zero(run.fun) / factor - abs(self.fun))

    @property
    def provable(self) -> bool:
        return self.run.convex and self.free.size <= _MOST_FREE

    @cached_property
    def column_squares(self) -> Vector:
        """The weighted squares of each coordinate's column; never zero."""
        squares = self.form.column_squares()
        return np.repeat(np.where(squares > 0, squares, squares.max() or 1.0), self.sizes.K)

    def record(self, x: Vector, risk: float) -> float:
        """Tell the run of a point, and return its value."""
        value = risk + self.regularizer.value(x)
        self.run.record(x, self.form.factor * value)
        return value

    def prove(self, duals: Duals, x: Vector, *, last_gain: float = 0.0) -> float:
        """Tell the run what ``duals`` prove, after making them feasible.

        Return the dual estimate: what they would prove if the unpenalized part of x were right.
        The ``last_gain`` of a Newton step shows whether that can be so.
        """
        v = duals.gradient
        bound, scale = self._bound(duals, v)
        estimate = bound + scale * dot(v[self.free], x[self.free])
        gap = abs(self.fun - estimate)
        near = gap <= self.tolerance
        early = last_gain > math.sqrt(self.run.options.tol) * abs(self.fun - self.floor)
        if not self.free.size:
            self._prove(bound, duals, scale)
        elif (
            self.provable
            and not (early and self.free.size > _FEW_FREE)
            and (near or _WORTH_BALANCING * gap <= min(self._last_balanced, abs(self.fun)))
        ):
            self._last_balanced = gap
            self._prove_balanced(duals, x, self.free, both_ways=near)
        return estimate

    def prove_on_support(self, duals: Duals) -> None:
        """Balance the slopes of the best point's nonzero L1 coordinates too.

        Where an L1 weight is tiny beside its column, the duals' rounding alone can overdraw it
        by more than the tolerance, and shrinking all duals would cost as much.
        """
        x = self.run.x
        held = np.flatnonzero((self.l2 == 0) & ((x != 0) | (self.l1 == 0)))
        if self.free.size < held.size <= _MOST_FREE and self.provable:
            self.run.spend(0)
            self._prove_balanced(duals, x, held, both_ways=True)

    def _prove_balanced(
        self, duals: Duals, x: Vector, held: NDArray[np.intp], *, both_ways: bool
    ) -> None:
        """Make the slopes of the coordinates ``held``, which have no L2 weight, optimal for x."""
        l1 = self.l1[held]
        first = self.form.delta < math.inf  # Huber's duals on their limits have no room at all.
        limited = first or not self.form.smooth
        for interior in (first, not first) if both_ways and limited else (first,):
            if balanced := duals.balanced(held, -l1 * np.sign(x[held]), interior=interior):
                v = balanced.gradient.copy()
                rounding = dot(np.maximum(np.abs(v[held]) - l1, 0.0), np.abs(x[held]))
                v[held] = 0
                bound, scale = self._bound(balanced, v)
                self._prove(bound - 2 * rounding, balanced, scale)
            if self.run.certified:
                return

    def _prove(self, bound: float, duals: Duals, scale: float) -> None:
        self.run.prove(self.form.factor * bound)
        if self._clipped:
            rest = duals.clipped_value(scale)
            bound += rest - _ROUNDING * abs(rest)
        self.unclipped_bound = max(self.unclipped_bound, self.form.factor * bound)

    def _bound(self, duals: Duals, v: Vector) -> tuple[float, float]:
        """Return the minimum of a minorant of slope v plus the penalties, and the duals' scale."""
        # Without an L2 weight, the duals shrink until the slope is within the L1 weight.
        scale = self.regularizer.feasible_scale(v)
        slope = scale * v if scale < 1 or self.free.size else v
        slope[self.free] = 0
        return self.regularizer.lower_bound(duals.value(scale), slope, rounding=_ROUNDING), scale

    def try_longer(self, x: Vector, risk: float) -> None:
        """Where only a trace of loss stands before a proof, try x a little longer.

        On separable data the margins are right only up to their residuals, which cost far
        more than the penalty for clearing them all.
        """
        if risk > 0 and 0 < self.gap <= risk + self.tolerance / 2 and risk <= _TRACE * self.fun:
            self.run.spend()
            longer = (1 + self.run.options.tol / 5) * x
            self.record(longer, self.form.risk(longer))

    def stationary(self, duals: Duals, x: Vector, estimate: float) -> Outcome | None:
        """End a run that can prove nothing, if ``estimate`` and the free slopes allow it."""
        error = abs(self.fun - estimate)
        if self.provable or not error <= self.tolerance:
            return None
        # In units where all columns have the same length, and so x a natural size.
        run, factor, lengths = self.run, self.form.factor, np.sqrt(self.column_squares)
        radius = _FAR * (float(np.max(np.abs(x) * lengths)) or abs(self.fun)) / lengths
        slope, level = np.zeros(x.size), run.regularizer.only_bounds()
        slope[self.free] = factor * duals.gradient[self.free]
        verdict = judge(run, level, x, run.fun, slope, factor * error, factor * lengths, radius)
        return verdict.converged() if verdict.passed else None
