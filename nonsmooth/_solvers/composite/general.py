"""A composite problem in one run: its points, its bounds and the error that it may leave."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._composite.atoms.base import Atom, Cut
from ..._composite.atoms.kinks import Kinks
from ..._composite.centring import Shear
from ..._composite.form import Composite
from ..._core.endings import unbounded
from ..._core.result import Outcome
from ..._core.run import Run
from ..._core.tolerance import HUGE, ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from .certificate import Duals, absorbed, bounds, drowned, lagrangian, widths_of
from .scales import Scales
from .snapping import Mask, snapped
from .system import NewtonSystem

# A value is 0 when it is this share of its terms, and a larger one if the run can get no further.
_ZERO, _NEAR_ZERO = 1e-13, 1e-11
_SETTLED = 1e-4
# The terms of a value of 0 at the origin count as this share of the natural value.
_AT_ORIGIN = 1e-3
# So many times its natural size, x has terms that can hide a violation.
_FAR_OUT = 1e4
# A row is an outlier if its target is this many times further out than a typical one.
_OUTLYING = 1e3
# Steps only approach an optimum at 0, so 0 itself is tried when x is this share of its size.
_VANISHED = 1e-6
# A fall by this many times the natural value suggests a problem that is unbounded.
_SUSPECT = 1e3


class Start(NamedTuple):
    """A point and duals that nearly solve the problem."""

    x: Vector
    duals: Duals


class CompositeProblem:
    """
    Attributes
    ----------
    value, violation
        The objective's value at the last recorded point, and that point's relative violation.
    duals
        Those that proved the best bound, or else the last ones.
    strayed
        Whether x has been far beyond its natural size.
    near
        Where an interior point came within the tolerance, and yet found no proof.
    """

    def __init__(
        self, run: Run, form: Composite, scale: float = 0.0, shear: Shear | None = None
    ) -> None:
        """``shear`` leads from the coordinates of the run to those of the form."""
        self._shear = shear
        self.run, self.form, self.scales = run, form, Scales(form, scale)
        self.value = self.violation = math.inf
        self.duals: Duals | None = None
        self.near: Start | None = None
        self._recorded: Vector | None = None
        self.strayed, self._origin_untried = False, True
        self._proven, self._far_loss = False, 0.0
        self._outliers = [(i, limit) for i in range(len(form.parts)) if (limit := self._limit(i))]
        self._natural = run.tolerance.natural = self.scales.value
        run.finds_zeros = True
        if run.constraints:
            run.constraints.units = self.scales.size
        run.tolerance.zeros = 0.0, 0.0
        run.tolerance.changeable = lambda: abs(run.fun) - self._far_loss
        run.prove(form.least)

    def _limit(self, index: int) -> float:
        """Return the residual beyond which a part's rows are outliers, or 0 if it has none."""
        atom, _, offset, level, sources, exact = self.form.parts[index]
        if not isinstance(atom, Kinks) or atom.quadratic or offset is None:
            return 0.0
        if level >= 0 or sources is not None or exact:
            return 0.0
        sizes = np.abs(offset[:: max(offset.size // 1000, 1)])
        limit = _OUTLYING * float(np.median(sizes[sizes > 0])) if sizes.any() else math.inf
        return limit if np.abs(offset).max() > limit else 0.0

    def _outer(self, x: Vector) -> Vector:
        return self._shear.moved(x, -1.0) if self._shear else x

    @property
    def _best(self) -> Vector:
        return self._shear.moved(self.run.x, 1.0) if self._shear else self.run.x

    def record(self, x: Vector, images: Sequence[Vector] | None = None) -> None:
        """Tell the run of the nearest point within the bounds."""
        inside = self._recorded = self.form.clip(x)
        self.value = self.form.value(inside, images if inside is x else None)
        self.violation = self.run.record(self._outer(inside), self.value)
        if self._origin_untried and np.abs(x / self.scales.size).max() < _VANISHED:
            origin, self._origin_untried = self.form.clip(np.zeros(x.size)), False
            self.run.record(self._outer(origin), self.form.value(origin))

    def record_snapped(self, x: Vector, active: Sequence[Mask | None]) -> bool:
        """Put x on its ``active`` kinks. Tell whether that is as good as any point, for a proof."""
        run, x = self.run, self.form.clip(snapped(self.form, x, active))
        value = self.value if x is self._recorded else self.form.value(x)
        enough = run.lower_bound + 0.9 * run.gap_tolerance if run.certified else -math.inf
        run.record(outer := self._outer(x), value, also_below=enough)
        return run.x is outer or not run.x.any()

    @property
    def diverged(self) -> bool:
        return self.value < -HUGE * self.scales.value

    @property
    def suspect(self) -> bool:
        """Whether the steps have gone where only those of a problem without a solution should."""
        unproven = self.run.lower_bound == -math.inf
        return unproven and (self.strayed or self.value < -_SUSPECT * self._natural)

    @property
    def has_point(self) -> bool:
        """Whether the best point shows the problem to be feasible."""
        run = self.run
        hidden = run.maxcv > 0 and np.abs(self._best / self.scales.size).max() > _FAR_OUT
        return run.feasible and run.fun < math.inf and not hidden

    def adopt(self, x: Vector) -> None:
        self.run.adopt(self.run.evaluate(self._outer(self.form.clip(x))))

    def last_word(self, stall: Outcome) -> Outcome:
        """Return the outcome of a run in which no method has proven anything."""
        run = self.run
        fallen = run.fun < -HUGE * self.scales.value and run.lower_bound == -math.inf
        return unbounded(proven=False) if fallen and run.feasible else stall

    def multipliers(self) -> tuple[Vector, Sequence[float]]:
        """Return those of the linear constraints' rows, and of the levels."""
        assert self.duals is not None
        first = self.form.constraints[:1]
        rows = np.zeros(first[0].rows.n if first else 0)
        for part, cut in zip(self.form.parts, self.duals.cuts, strict=True):
            if part.sources is not None:
                rows[part.sources] += cut.slopes
        return rows, self.duals.multipliers.tolist()

    def measure(self, x: Vector, images: Sequence[Vector], duals: Duals) -> None:
        """Tell the tolerance how large the value's terms are, and what outliers add to it."""
        form, tolerance = self.form, self.run.tolerance
        parts = list(zip(form.parts, images, duals.cuts, strict=True))
        terms = self._terms(x, [p.atom.steepness(z, cut) for p, z, cut in parts], duals.weights())
        # The duals of far limits count only once they have settled.
        if not abs(self.run.fun - lagrangian(form, duals, x, images)) <= _SETTLED * terms:
            sizes = [p.atom.steepness(z, _unforced(p.atom, z, cut)) for p, z, cut in parts]
            terms = self._terms(x, sizes, [0.0] * len(form.levels) + [1.0])
        near = abs(self.value - self.run.fun) <= max(abs(self.run.fun), _NEAR_ZERO * terms)
        if near and terms < math.inf:
            # Far out along a ray, terms grow without end. That makes no value 0.
            least, most = ROUNDING**2 * self._natural, _NEAR_ZERO**0.5 * self._natural
            zero, near_zero = (
                min(max(share * terms, least), most) for share in (_ZERO, _NEAR_ZERO)
            )
            tolerance.terms, tolerance.zeros = terms, (zero, near_zero)
        self._far_loss = 0.0
        for index, limit in self._outliers:
            part, z = form.parts[index], images[index]
            far = np.abs(part.origin()) > limit
            inside = np.where(far, np.clip(z, -limit, limit), z)
            self._far_loss += part.atom.value(z) - part.atom.value(inside)
        if not self._proven:
            self.duals = duals

    def _terms(self, x: Vector, sizes: Sequence[Vector], weights: Sequence[float]) -> float:
        if not (self.run.fun or self.run.x.any()):  # At the origin there are none.
            return _AT_ORIGIN * self._natural
        widths, constant = widths_of(self.form, sizes, weights)
        # The best point's value is the one that is judged, and x may be far out.
        at = np.minimum(np.abs(x), np.abs(self._best))
        return constant + dot(widths + self.form.l2 * at, at)

    @property
    def tolerance(self) -> float:
        """The gap at which the run ends, about."""
        tolerance, value = self.run.tolerance, self.value
        if not abs(value) < math.inf:
            value = self.scales.value
        scale = max(abs(value) - self._far_loss, 1e-16 * abs(value))
        return max(tolerance.tol * scale, tolerance.zero(value) / 10, 1e-15 * tolerance.terms)

    def prove(
        self, x: Vector, duals: Duals, system: NewtonSystem, *, thorough: bool = False
    ) -> None:
        """Tell the run what the duals of x prove, once they are feasible."""
        run = self.run
        best = self._best if run.feasible and run.fun < math.inf else self.form.clip(x)
        if drowned(self.form, duals, self.scales.slope):
            return
        if (bound := absorbed(self.form, x, duals)) is not None:
            if bound > run.lower_bound:
                self.duals, self._proven = duals, True
            run.prove(bound)
            if run.certified or not (thorough or system.layout.exact):
                return
        effort = thorough, self.tolerance / 20, self.scales
        for bound, proving in bounds(self.form, best, x, duals, system, *effort):
            if bound > run.lower_bound:
                self.duals, self._proven = proving, True
            run.prove(bound)
            if run.certified:
                return
            run.spend(0)


def _unforced(atom: Atom, z: Vector, cut: Cut) -> Cut:
    """Return the slopes that the atom has at z by itself, where they may differ from the cut's."""
    if isinstance(atom, Kinks):
        return Cut(atom.scale(z).slopes if atom.curved else np.zeros(z.size), 0.0)
    return cut
