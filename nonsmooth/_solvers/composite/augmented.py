"""The augmented Lagrangian of a composite problem: x, the multipliers and the parameter sigma.

Each atom is smoothed about its last cut. A level limits the sum of its smoothed atoms.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._composite.atoms.base import Cut
from ..._composite.atoms.users import ProxCut
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..linesearch.secant import search
from .certificate import Duals, slopes_of
from .general import CompositeProblem, Start
from .system import NewtonSystem, Step

# The ridge on x, as a share of a typical curvature. It follows the step lengths, as in Levenberg
# and Marquardt's method.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-13
# The first sigma of a start near the solution.
_WARM_SIGMA = 100.0


class Trial(NamedTuple):
    """The cuts at x. ``change`` is the squared distance of their duals from the multipliers."""

    x: Vector
    images: list[Vector]
    duals: Duals
    change: float


class Augmented:
    """
    Attributes
    ----------
    point
        The present x, with the duals that would be the next multipliers.
    sigma
        The penalty parameter, as a multiple of each atom's own.
    """

    def __init__(
        self, problem: CompositeProblem, system: NewtonSystem, start: Start | None
    ) -> None:
        self._problem, self._form, self.system = problem, problem.form, system
        form, scales = problem.form, problem.scales
        x, slopes = np.zeros(form.dim), scales.slopes
        self._centres: list[Cut | None] = [None] * len(form.parts)
        self._multipliers = np.zeros(len(form.levels))
        self._damping = _FIRST_DAMPING
        if start:
            x, self._multipliers = start.x, start.duals.multipliers
            self._centres[:] = cuts = start.duals.cuts
            slopes = [np.maximum(s, np.abs(c.slopes)) for s, c in zip(slopes, cuts, strict=True)]
        self._penalties = [
            part.atom.penalty(size, room)
            for part, size, room in zip(form.parts, slopes, scales.rooms, strict=True)
        ]
        self._level_penalties = scales.multipliers / scales.level_rooms
        self._prices = np.array([level.price for level in form.levels])
        self._set_sigma(_WARM_SIGMA if start else 1.0)
        self.point = self._trial(x, form.images(x))

    def _set_sigma(self, sigma: float) -> None:
        self.sigma = sigma
        self._sigmas = [sigma * penalty for penalty in self._penalties]
        self.system.forget_constants()

    def _trial(self, x: Vector, images: list[Vector]) -> Trial:
        form, parts = self._form, self._form.parts
        cuts = [
            part.atom.smoothed(z, centre, sigma)
            for part, z, centre, sigma in zip(
                parts, images, self._centres, self._sigmas, strict=True
            )
        ]
        multipliers, change = self._multipliers, 0.0
        if form.levels:
            excess = np.array([dot(level.linear, x) + level.constant for level in form.levels])
            for part, cut, z in zip(parts, cuts, images, strict=True):
                if part.level >= 0:
                    excess[part.level] += cut.at(z) - cut.change / 2
            stiffness = self.sigma * self._level_penalties
            multipliers = np.clip(multipliers + stiffness * excess, 0.0, self._prices)
            change = float((np.square(multipliers - self._multipliers) / stiffness).sum())
        duals = Duals(cuts, multipliers)
        weights = duals.weights()
        change += sum(
            weights[part.level] * cut.change for part, cut in zip(parts, cuts, strict=True)
        )
        return Trial(x, images, duals, change)

    def newton_step(self, accuracy: float) -> tuple[Step, float]:
        """Return the step and its decrement."""
        form, scales, (x, _, duals, _) = self._form, self._problem.scales, self.point
        weights, pairs = duals.weights(), list(zip(form.parts, duals.cuts, strict=True))
        curvatures = [
            cut.curvature() if part.level < 0 else cut.curvature().scaled(weights[part.level])
            for part, cut in pairs
        ]
        pulls = [None if part.level < 0 else cut.slopes for part, cut in pairs]
        free = (duals.multipliers > 0) & (duals.multipliers < self._prices)
        ridge = self._damping * scales.slope / np.maximum(scales.size, np.abs(x))
        self.system.factor(curvatures, ridge, pulls, self.sigma * self._level_penalties * free)
        gradient = sum(slopes_of(form, duals), form.l2 * x)
        step = self.system.solve(gradient, accuracy=accuracy)
        return step, -dot(gradient, step.dx)

    def move(self, step: Step, decrement: float, *, visible: bool) -> None:
        """Search along the step. It is ``visible`` if it can show in the value."""
        form, origin = self._form, self.point
        trials: dict[float, Trial] = {}

        def slope(trial: Trial) -> float:
            weights = trial.duals.weights()
            total = sum(
                w * dot(level.linear, step.dx)
                for level, w in zip(form.levels, weights, strict=False)
            )
            for part, cut, dz in zip(form.parts, trial.duals.cuts, step.dz, strict=True):
                total += weights[part.level] * dot(cut.slopes, dz)
            return total

        def rise(length: float) -> float:
            self._problem.run.spend(0)
            images = [z + length * dz for z, dz in zip(origin.images, step.dz, strict=True)]
            if len(trials) > 2:
                trials.clear()
            trial = trials[length] = self._trial(origin.x + length * step.dx, images)
            total = slope(trial) - first + length * curvature
            return total if total < math.inf else math.inf

        first, curvature = slope(origin), dot(form.l2 * step.dx, step.dx)
        length = search(rise, decrement, 1.0)
        if length not in trials:
            rise(length)
        self.point = trials[length]
        if length < 0.3:
            self._damping *= 3
        elif length > 0.7 and visible:
            self._damping = max(self._damping / 10, _LEAST_DAMPING)

    def inside(self) -> Vector:
        """Return x, moved into the domains that it has only come near, by the last factor.

        Each image goes as far past its projection as it was short of it, and a little further.
        """
        x, images, duals, _ = self.point
        push, weights = np.zeros(x.size), duals.weights()
        for part, cut, z in zip(self._form.parts, duals.cuts, images, strict=True):
            if isinstance(cut, ProxCut) and (size := float(np.abs(cut.slopes).max())):
                short = cut.sigma * (z - cut.anchor)
                further = 2 * float(np.abs(short).max()) / size
                part.rows.add_transposed(weights[part.level] * (short + further * cut.slopes), push)
        return x + self.system.solve(push, accuracy=1e-3).dx

    def update_multipliers(self, factor: float) -> None:
        x, _, duals, _ = self.point
        self._centres, self._multipliers = list(duals.cuts), duals.multipliers
        self._set_sigma(factor * self.sigma)
        self.point = self._trial(x, self._form.images(x))
