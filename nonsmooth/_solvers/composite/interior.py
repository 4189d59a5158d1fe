"""A primal-dual interior point of a composite problem, and its Newton directions."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._composite.atoms.base import Diagonal
from ..._composite.atoms.kinks import Kinks
from ..._composite.form import Composite
from ..._kernels.legs import Legs
from ..._kernels.vectors import dot
from ...protocols import Vector
from .barriers import SmoothBarrier, barrier_of
from .certificate import Duals
from .general import CompositeProblem
from .scales import Scales
from .system import NewtonSystem, Step

# The ridge on x, and what an equality yields, as shares of the curvature and the resistance that
# the barrier gives a variable or an inequality of the same size. A border's Schur complement
# divides by the ridge, and so needs a larger one.
_RIDGE, _BORDER_RIDGE, _YIELDING = 1e-9, 1e-2, 1e-4
# The first slacks and duals are this many times their natural sizes: too large costs little.
_START = 10.0
# A constraint that is summed with softer rows is at most this many times its natural stiffness.
_STIFFEST = 1e8
# The rounding of a row, as a share of its terms.
_NOISE = 1e-13
# A slack that costs nothing settles at so many times its natural size.
_LEASH = 100.0
# A step goes at least this share of the way to the boundary.
_TO_BOUNDARY = 0.99
# A smooth part may rise this many times as much as its quadratic model says.
_TRUSTED = 2.0


class Direction(NamedTuple):
    """A step, its longest primal and dual lengths, and the sum of the products after those."""

    step: Step
    primal: float
    dual: float
    products: float


class InteriorPoint:
    """
    Attributes
    ----------
    products, count
        The sum of the complementary products, which is the gap once all residuals are 0, and
        their number.
    decrement
        The smooth parts' share of the last Newton decrement.
    residual
        The share of the first point's primal and dual residuals that the steps have left.
    """

    def __init__(self, problem: CompositeProblem, system: NewtonSystem) -> None:
        self._form, self._scales, self.system = problem.form, problem.scales, system
        form, scales, k = problem.form, problem.scales, len(problem.form.levels)
        self.x = np.zeros(form.dim)
        self.images = [part.origin() for part in form.parts]
        self.barriers = [
            barrier_of(p.atom, s) for p, s in zip(form.parts, scales.slopes, strict=True)
        ]
        self._smooth = [b for b in self.barriers if isinstance(b, SmoothBarrier)]
        prices = np.array([level.price for level in form.levels])
        self._levels = Legs(np.zeros(k), prices, np.zeros(k))
        atoms = [part.atom for part in form.parts]
        curved = any(a.smooth or (isinstance(a, Kinks) and a.curved) for a in atoms)
        self._linear = not (curved or form.l2.any())
        self._centre()
        self._tether = _tether(form, scales)
        self.decrement, self.residual = 0.0, 1.0
        self._smallness = self._damping = 1.0

    def _centre(self) -> None:
        form, scales = self._form, self._scales
        rows = sum(p.rows.n for p in form.parts if not (p.atom.smooth or p.atom.quadratic))
        mu = _START**2 * scales.force * scales.value / max(rows, 1)
        self._levels.centre(np.zeros(len(form.levels)), 1.0, mu, mu / scales.multipliers)
        if form.levels:
            np.maximum(self._levels.under, scales.level_rooms, out=self._levels.under)
        weights = self.weights
        for part, barrier, z, room in zip(
            form.parts, self.barriers, self.images, scales.rooms, strict=True
        ):
            barrier.centre(z, weights[part.level], mu, _START * room)
        self.count = self._levels.count + sum(barrier.count for barrier in self.barriers)

    @property
    def weights(self) -> list[float]:
        """The levels' multipliers, and 1 for the objective."""
        return [*self._levels.u.tolist(), 1.0]

    def duals(self) -> Duals:
        return Duals([barrier.cut() for barrier in self.barriers], self._levels.u.copy())

    def linearize(self) -> None:
        """Find the curvatures and factor Newton's matrix."""
        form, scales, weights = self._form, self._scales, self.weights
        mu = self._smallness * scales.value / max(self.count, form.dim)
        yielding = mu * _YIELDING ** (1 + 2 * self.system.careful)
        self.products = sum(
            barrier.linearize(z, weights[part.level], yielding)
            for part, barrier, z in zip(form.parts, self.barriers, self.images, strict=True)
        )
        self._soften()
        pulls: list[Vector | None] = [None] * len(form.parts)
        self._gradient = form.linear + form.l2 * self.x
        self._stiffness = none = np.zeros(len(form.levels))
        if form.levels:
            self.products += self._levels.linearize(none, 1.0, none, 0.0)
            resistance = 1 / self._levels.stiffness
            for index, part in enumerate(form.parts):
                if part.level >= 0:
                    pulls[index], variance = self.barriers[index].pull()
                    resistance[part.level] += variance
            self._stiffness = 1 / resistance
            self._gradient += self._levels.u @ np.array([level.linear for level in form.levels])
        share = _BORDER_RIDGE if self.system.layout.divides else _RIDGE
        ridge = self._damping * share * mu / np.square(np.maximum(scales.size, np.abs(self.x)))
        self.system.factor([b.curvature for b in self.barriers], ridge, pulls, self._stiffness)

    def _soften(self) -> None:
        """Let rows yield a little, where their stiffness would only cost digits."""
        scales, careful = self._scales, self.system.careful
        each = zip(self._form.parts, self.barriers, scales.slopes, scales.rooms, strict=True)
        for part, barrier, own, room in each:
            if careful and isinstance(part.atom, Kinks) and not part.atom.curved:
                give = _NOISE * (part.rows.terms(np.abs(self.x)) + np.abs(part.origin()))
            elif part.sources is not None and not self.system.layout.divides:
                give = room / _STIFFEST
            else:
                continue
            assert isinstance(barrier.curvature, Diagonal)
            stiffness = barrier.curvature.diagonal
            stiffness /= 1 + stiffness * give / np.maximum(own, np.abs(barrier.slopes))

    def direction(self, mu: float, second: float = 0.0) -> Direction:
        """Aim at products of ``mu``, correcting the last direction's error by ``second``."""
        form, barriers, level_shifts = self._form, self.barriers, None
        shifts = [barrier.shift(mu, second) for barrier in barriers]
        if form.levels:
            excess = np.array([dot(level.linear, self.x) + level.constant for level in form.levels])
            for part, barrier in zip(form.parts, barriers, strict=True):
                if part.level >= 0:
                    excess[part.level] += barrier.predicted()
            excess += self._levels.shift(mu, second) / self._levels.stiffness
            level_shifts = self._stiffness * excess
        gradient = self._gradient + mu * self._tether if mu else self._gradient
        step = self.system.solve(gradient, [b.slopes for b in barriers], shifts, level_shifts)
        d_lam = [*step.d_lam.tolist(), 0.0]
        limits = [self._levels.complete(step.d_lam, 0.0)]
        for part, barrier, dz, du in zip(form.parts, barriers, step.dz, step.du, strict=True):
            limits.append(barrier.complete(dz, du, d_lam[part.level]))
        primals, duals, *terms = zip(*limits, strict=True)
        primal, dual = (1 / max(*side, 1e-3) for side in (primals, duals))
        if not self._linear:
            primal = dual = min(primal, dual)
        a, b, (by_primal, by_dual, by_both) = min(primal, 1.0), min(dual, 1.0), map(sum, terms)
        products = self.products + a * by_primal + b * by_dual + a * b * by_both
        if not mu:
            self.decrement = sum(b.bend() for b in self._smooth if not b.atom.quadratic)
        return Direction(step, primal, dual, max(products, 0.0))

    def move(self, direction: Direction) -> None:
        left = direction.products / self.products if self.products else 0.0
        share = min(max(_TO_BOUNDARY, 1 - left), 1 - 1e-4)
        primal, dual = min(share * direction.primal, 1.0), min(share * direction.dual, 1.0)
        if not self._linear:
            # Where a smooth part is all but straight, only the ridge can keep steps short.
            primal, longest = self._trusted(primal), primal
            cut = primal / longest if longest else 1.0
            dual, self._damping = primal, max(self._damping / 10 / (cut or 1.0), 1.0)
        for barrier in self.barriers:
            barrier.move(primal, dual)
        self._levels.move(direction.step.d_lam, primal, dual)
        self.x = self.x + primal * direction.step.dx
        self.images = self._form.images(self.x)
        self.residual *= 1 - min(primal, dual)
        length = min(primal, dual)
        reached = self.products * (1 - length) + direction.products * length
        smallness = reached / self._scales.value if self.count else self._smallness / 10
        self._smallness = max(smallness, 1e-30)

    def _trusted(self, length: float) -> float:
        """Halve the step until the smooth parts rise about as their models say."""
        smooth = [barrier for barrier in self._smooth if not barrier.atom.quadratic]
        bend = sum(barrier.bend() for barrier in smooth)
        noise = 1e-13 * sum(abs(barrier.predicted()) * barrier._lam for barrier in smooth)
        for _ in range(100 if smooth else 0):
            allowed = _TRUSTED * length**2 * bend / 2 + length * self.products / 10 + noise
            if sum(barrier.rise(length) for barrier in smooth) <= allowed:
                break
            length /= 2
        return length if math.isfinite(length) else 0.0


def _tether(form: Composite, scales: Scales) -> Vector:
    """Return a slope against the barriers of one-sided rows, which would else push x off for ever.

    See Wächter and Biegler (Mathematical Programming 106, 2006), section 3.7.
    """
    slope = np.zeros(form.dim)
    for part, room in zip(form.parts, scales.rooms, strict=True):
        if isinstance(atom := part.atom, Kinks) and part.level < 0:
            sides = np.isinf(atom.low).astype(float) - np.isinf(atom.high)
            if sides.any():
                part.rows.add_transposed(sides / (_LEASH * (room + np.abs(part.origin()))), slope)
    return slope
