"""A composite problem in one run: its points, its bounds and the error that it may leave."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._composite.constraints import magnitudes
from ..._composite.form import Composite
from ..._core.endings import unbounded
from ..._core.result import Outcome, Status
from ..._core.run import Run
from ..._core.tolerance import HUGE, NEAR_ZERO, ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from .certificate import Duals, absorbed, bounds, drowned, widths_of
from .frame import Frame
from .outliers import Outliers
from .scales import Scales
from .snapping import Mask, on_grid, snapped
from .system import NewtonSystem

# So many times its natural size, x has terms that can hide a violation.
_FAR_OUT = 1e4
# Steps only approach an optimum at 0, so 0 itself is tried when x is this share of its size.
_VANISHED = 1e-6
# So small a share of ctol is accepted without another attempt.
_ALL_BUT = 1e-4
# Steps have outgrown their scales by this factor.
_OUTGROWN = 1e3


class Start(NamedTuple):
    """A point and duals that nearly solve the problem."""

    x: Vector
    duals: Duals


class CompositeProblem:
    """Solvers see `form`, whose origin may move. The run sees the problem as it was stated.

    At first a point must meet the constraints up to rounding: see `relax`.

    Attributes
    ----------
    value, violation
        The objective's value at the last recorded point, and that point's relative violation.
    terms
        The size of the terms that add up to the value in `form`.
    blur
        What the rounding of those terms, and of the constraints' terms, is worth.
    scales, natural
        Those that the steps start from, and those that the data suggest about the origin.
    duals
        Those that proved the best bound, or else the last ones.
    strayed
        Whether x has been far beyond its natural size.
    near
        Where an interior point came within the tolerance, and yet found no proof.
    """

    def __init__(self, run: Run, frame: Frame) -> None:
        self.run, self._frame, self.form = run, frame, frame.form
        self._held: tuple[Vector, Vector] | None = None  # The best point, and that in `form`.
        self._reserve: tuple[Vector, float] | None = None  # A late point within ctol, its value.
        self.value = self.violation = math.inf
        self.duals: Duals | None = None
        self._proven, self._slight = False, _ALL_BUT
        self._blurred = math.inf, 0.0  # A value that only `blur` keeps from a proof, and that.
        self.strayed, self._origin_untried = False, True
        self._far_loss = self.terms = self.seen = self.blur = 0.0
        self._outliers = Outliers(self.form) if frame.origin is None else None
        run.finds_zeros, run.ctol = True, 0.0
        run.tolerance.zeros, run.tolerance.natural = (0.0, 0.0), math.inf
        run.tolerance.changeable = lambda: abs(run.fun) - self._far_loss
        run.prove(frame.stated.least)
        self._settle_in(0.0)
        self._abyss = -HUGE * self.scales.value  # Later scales follow the value down.

    def rescale(self, floor: float, force: float = 1.0) -> None:
        """Prepare for a new start. See `Scales` for the arguments."""
        self.near: Start | None = None
        self.scales = Scales(self.form, floor, force)
        self._first_value = self.form.value(np.zeros(self.form.dim))

    def _settle_in(self, floor: float) -> None:
        """Take the scales that are natural about the origin. Tolerances follow only these."""
        self.rescale(floor)
        self.natural = self.scales
        tolerance, size = self.run.tolerance, self.scales.size
        tolerance.natural = min(tolerance.natural, self.scales.value)
        self._units = size * tolerance.natural / self.scales.value
        self._nearest = math.inf, np.zeros(size.size), self._first_value
        if constraints := self.run.constraints:
            constraints.units, constraints.reach = self._units, self.scales.reach

    def approach(self, x: Vector, error: float) -> None:
        """Note how far the last recorded point is from solving the problem."""
        if error <= self._nearest[0] / 2:
            self._nearest = error, x, self.value
        if error <= self.blur and not self.violation:
            self._blurred = min(self._blurred, (self.value + error, self.blur))

    def recentre(self) -> None:
        """Move the origin to where the steps came nearest to a solution: there nothing cancels."""
        run, (_, x, value) = self.run, self._nearest
        if run.fun < math.inf:
            run.best()  # Rounding may have flattered its value.
        most = run.fun + abs(run.fun)
        if run.feasible and not run.lower_bound - abs(run.lower_bound) / 2 <= value < most:
            x, value = self._best, run.fun
        if math.isfinite(value) and self.form.is_inside(x):
            self._move(self._frame.about(x))
        self.seen = max(self.seen, run.lower_bound)
        self._settle_in(max(abs(value) % math.inf - self._far_loss, ROUNDING * self.terms))

    def _move(self, frame: Frame) -> None:
        self._frame, self.form, self._held, self._outliers = frame, frame.form, None, None

    def outgrown(self, x: Vector, products: float) -> bool:
        """Tell whether the steps have `seen` values far beyond the scales."""
        way, fall = dot(self.scales.slope, np.abs(x)), abs(self.value - self._first_value)
        seen = max(way / 100, products / 10, fall)
        if outgrown := _OUTGROWN * self.scales.value < seen < math.inf:
            self.seen = seen
        return outgrown

    def relax(self) -> None:
        """Accept violations up to ctol from here on."""
        run = self.run
        run.ctol = run.options.ctol
        if run.maxcv and run.fun < math.inf:
            run.adopt(run.best())  # Its violation is measured again.
            run.bought = self._bought(self._best)
        if self._reserve:
            run.record(*self._reserve, bought=self._bought(self._frame.inner(self._reserve[0])))

    @property
    def lacks_only_digits(self) -> bool:
        """Whether a point that all but meets the constraints to rounding would close the gap."""
        run = self.run
        if not self._reserve:
            return False
        x, value = self._reserve
        gap = abs(value - run.lower_bound) + self._bought(self._frame.inner(x))
        return gap <= self.tolerance and self.is_within(self._slight)

    def is_within(self, share: float) -> bool:
        """Tell whether the latest point that counts violates no more than this share of ctol."""
        x = self._reserve[0] if self._reserve else self.run.x
        return bool(self.run.constraints.violation(x)[0] <= share * self.run.options.ctol)

    @property
    def _best(self) -> Vector:
        held = self._held
        return held[1] if held and held[0] is self.run.x else self._frame.inner(self.run.x)

    def record(self, x: Vector, images: Sequence[Vector] | None = None) -> None:
        """Tell the run of the nearest point within the bounds."""
        stated, placed = self._frame.stated, self._frame.placed(x)
        self.value, self.violation = self._offer(x, stated.clip(placed), images)
        if self._origin_untried and np.abs(placed / self.scales.size).max() < _VANISHED:
            origin, self._origin_untried = stated.clip(np.zeros(x.size)), False
            self.run.record(self._frame.outer(origin), stated.value(origin))

    def record_snapped(self, x: Vector, active: Sequence[Mask | None]) -> bool:
        """Put x on its ``active`` kinks. Tell whether that is as good as any point, for a proof."""
        run, before = self.run, self._held
        enough = run.lower_bound + 0.9 * run.gap_tolerance if run.certified else -math.inf
        frame, clip = self._frame, self._frame.stated.clip
        self._offer(x, clip(snapped(frame.kinks, frame.placed(x), active)), None, enough)
        if frame.origin is not None and not run.certified:
            self._offer(x, clip(on_grid(self.form.parts, x, active, frame.origin)), None)
        return self._held is not before or not run.x.any()

    def _offer(
        self, x: Vector, placed: Vector, images: Sequence[Vector] | None, enough: float = -math.inf
    ) -> tuple[float, float]:
        """Return the value and the violation of x, which is ``placed`` in the stated form."""
        run, outer = self.run, self._frame.outer(placed)
        rounded = self._frame.centred(placed)
        value = self.form.value(rounded, images if rounded is x else None)
        # What a violation buys is judged before x is rounded to the stated form's digits.
        x = rounded if self._frame.origin is None else self.form.clip(x)
        # A point further out must gain more than the rounding that it adds.
        noise = ROUNDING * dot(self.scales.slope, np.abs(outer) - np.abs(run.x))
        violation = run.record(outer, value, enough, (bought := self._bought(x)) + noise)
        if run.x is outer:
            self._held, run.bought = (outer, x), bought
        elif run.ctol < violation <= run.options.ctol and not self._far_worse(value):
            self._reserve = outer, value
        return value, violation

    def _far_worse(self, value: float) -> bool:
        return self._reserve is not None and value > self._reserve[1] + abs(self._reserve[1])

    def _bought(self, x: Vector) -> float:
        """Return the violations times their multipliers, twice: a curved limit sells that much."""
        if self.duals is None or not self.run.constraints:
            return 0.0
        return 2 * self.form.purchase(x, self._rows, self.duals.multipliers)

    def _take(self, duals: Duals) -> None:
        """Keep the multipliers of the constraints. They outlast a move of the origin."""
        self.duals, self._rows = duals, duals.of_constraints(self.form)
        self.run.bought = self._bought(self._best)

    @property
    def diverged(self) -> bool:
        return self.value < self._abyss

    @property
    def has_fallen(self) -> bool:
        """Whether a feasible point is so low that there is likely no end to it."""
        run = self.run
        return run.fun < self._abyss and run.lower_bound == -math.inf and run.feasible

    @property
    def suspect(self) -> bool:
        """Whether the steps have gone where only those of a problem without a solution should."""
        return self.strayed and not (self.run.feasible and self.run.lower_bound > -math.inf)

    @property
    def has_point(self) -> bool:
        """Whether the best point shows the problem to be feasible."""
        run = self.run
        hidden = run.maxcv > 0 and np.abs(self._best / self.natural.size).max() > _FAR_OUT
        return run.feasible and run.fun < math.inf and not hidden

    def adopt(self, x: Vector) -> None:
        """Let x replace the best point and the one in reserve, whatever its value."""
        self._reserve, frame = None, self._frame
        self.run.adopt(self.run.evaluate(frame.outer(frame.stated.clip(frame.placed(x)))))

    def widen(self) -> None:
        """Let constraints that contradict each other, but within ctol, admit the best point.

        How much they vary is known only near the solution, so until then no point is accepted.
        """
        self._slight, self.run.ctol = 1.0, 0.0
        self._move(self._frame.widened(self._best))
        self.duals, self._proven, self.run.bought, self.seen = None, False, 0.0, 0.0
        self._settle_in(abs(self.run.fun) % math.inf)

    def last_word(self, stall: Outcome) -> Outcome:
        """Return the outcome of a run in which no method has proven anything."""
        run = self.run
        if self.has_fallen:
            return unbounded(proven=False)
        (value, blur), natural = self._blurred, run.options.tol * run.tolerance.natural
        if not (run.fun <= value + blur and run.gap <= 10 * min(10 * blur, natural)):
            return stall
        return Outcome(
            Status.CONVERGED,
            "Optimal as far as the constraints can be stated: they leave so little room that their "
            f"rounding is worth about {blur:.1e} of the value.",
        )

    def multipliers(self) -> tuple[Vector, Sequence[float]]:
        """Return those of the linear constraints' rows, and of the levels."""
        assert self.duals is not None
        first = self.form.constraints[:1]
        rows = np.zeros(first[0].rows.n if first else 0)
        for part, slopes in zip(self.form.constraints, self._rows, strict=True):
            rows[part.sources] += slopes
        return rows, self.duals.multipliers.tolist()

    def measure(self, x: Vector, images: Sequence[Vector], duals: Duals) -> None:
        """Note how large the value's terms are, and what outliers add to it."""
        form = self.form
        parts = zip(form.parts, images, duals.cuts, strict=True)
        sizes = [part.atom.steepness(z, cut) for part, z, cut in parts]
        widths, constant = _own_widths(form, sizes, x)
        self.terms = constant + dot(widths, np.abs(x))
        placed = np.abs(self._frame.placed(x))
        pulls, heights = widths_of(form, [cut.slopes for cut in duals.cuts], duals.weights())
        self.blur = ROUNDING * (heights + dot(pulls, np.minimum(placed, self.natural.reach)))
        self.run.tolerance.terms = constant + dot(widths, placed)
        self._measure_best()
        self._far_loss = self._outliers.loss(images) if self._outliers else 0.0
        if not self._proven:
            self._take(duals)

    def _measure_best(self) -> None:
        """Tell the tolerance what is lost in the rounding of the best point's own residuals."""
        run, tolerance = self.run, self.run.tolerance
        tolerance.zeros = 0.0, 0.0
        # Far out along a ray, terms grow without end. That makes no value 0.
        least, most = ROUNDING**2 * tolerance.natural, NEAR_ZERO**0.5 * self.natural.value
        if abs(run.fun) <= most and run.feasible:
            x, form = self._frame.placed(self._best), self._frame.stated
            sizes = [part.atom.scale(part.image(x)).slopes for part in form.parts]
            widths, constant = _own_widths(form, sizes, x)
            zero = ROUNDING * (constant + dot(widths, np.abs(x)))
            near_zero = NEAR_ZERO * (constant + dot(widths, magnitudes(x, self._units)))
            tolerance.zeros = min(max(zero, least), most), min(max(near_zero, least), most)

    @property
    def tolerance(self) -> float:
        """The gap at which the run ends, about."""
        tolerance, value = self.run.tolerance, self.value
        if not abs(value) < math.inf:
            value = self.scales.value
        scale = max(abs(value) - self._far_loss, 1e-16 * abs(value))
        return max(tolerance.tol * scale, tolerance.zero(value) / 10, self.blur / 2)

    def prove(
        self, x: Vector, duals: Duals, system: NewtonSystem, *, thorough: bool = False
    ) -> None:
        """Tell the run what the duals of x prove, once they are feasible."""
        run = self.run
        if self.diverged or self.has_fallen:
            return
        if drowned(self.form, duals, self.scales.slope) or run.tolerance.drowns(self.value):
            return
        best = self._best if run.feasible and run.fun < math.inf else self.form.clip(x)
        if (bound := absorbed(self.form, x, duals)) is not None:
            self._prove(bound, duals)
            if run.certified or not (thorough or system.layout.exact):
                return
        # Scales that were enlarged overstate how far the optimum may be.
        share = max(abs(self.value), self.natural.value) / self.scales.value
        reach = np.minimum(min(share, 1.0) * self.scales.size, self.scales.reach)
        effort = thorough, self.tolerance / 20, self.scales.slope, reach
        for bound, proving in bounds(self.form, best, x, duals, system, *effort):
            self._prove(bound, proving)
            if run.certified:
                return
            run.spend(0)

    def _prove(self, bound: float, duals: Duals) -> None:
        if bound > self.run.lower_bound:
            self._proven = True
            self._take(duals)
            self.run.prove(bound)


def _own_widths(form: Composite, sizes: Sequence[Vector], x: Vector) -> tuple[Vector, float]:
    """Return `widths_of` the objective alone, where the rows have slopes of these sizes."""
    own = [size * (part.sources is None) for part, size in zip(form.parts, sizes, strict=True)]
    widths, constant = widths_of(form, own, [0.0] * len(form.levels) + [1.0])
    return widths + form.l2 * np.abs(x), constant
