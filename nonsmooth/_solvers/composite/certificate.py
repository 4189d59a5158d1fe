"""The bound that cuts of a composite problem's atoms prove, by Lagrangian duality.

The cuts add up to a minorant of all but the regularizer. Where that cannot stop the minorant's
fall, its slope must vanish, up to the rounding of the terms that are summed to give it. Solves with
the last factor cancel what is left of it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._composite.atoms.base import Cut
from ..._composite.form import Composite
from ..._core.tolerance import ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from .system import NewtonSystem

_EPSILON = 2.0**-52
# The most solves for one bound. They end sooner if one does not shrink the slope by this factor.
_CORRECTIONS, _SHRUNK = 12, 0.3


class Duals(NamedTuple):
    """A cut for each part, and a multiplier for each level."""

    cuts: list[Cut]
    multipliers: Vector

    def weights(self) -> list[float]:
        return [*self.multipliers.tolist(), 1.0]


class Slopes(NamedTuple):
    """The slope of the minorant, and that of the parts which restate the regularizer."""

    minorant: Vector
    exact: Vector


def slopes_of(form: Composite, duals: Duals) -> Slopes:
    slopes, weights = Slopes(form.linear.copy(), np.zeros(form.dim)), duals.weights()
    for level, weight in zip(form.levels, weights, strict=False):
        slopes.minorant[:] += weight * level.linear
    for part, cut in zip(form.parts, duals.cuts, strict=True):
        u = cut.slopes if part.level < 0 else weights[part.level] * cut.slopes
        part.rows.add_transposed(u, slopes[part.exact])
    return slopes


def widths_of(
    form: Composite, sizes: Sequence[Vector], weights: Sequence[float]
) -> tuple[Vector, float]:
    """Return the size of the terms in each slope, and in the value at 0, for these row slopes."""
    widths, constant = np.abs(form.linear) + form.regularizer.l1, abs(form.constant)
    for level, weight in zip(form.levels, weights, strict=False):
        widths += weight * np.abs(level.linear)
        constant += weight * abs(level.constant)
    for part, size in zip(form.parts, sizes, strict=True):
        if not part.exact:
            size = weights[part.level] * np.abs(size)
            part.rows.add_terms(size, widths)
            constant += 0.0 if part.offset is None else dot(size, np.abs(part.offset))
    return widths, constant


def lagrangian(form: Composite, duals: Duals, x: Vector, images: Sequence[Vector]) -> float:
    """Return the minorant plus the regularizer at x."""
    weights = duals.weights()
    value = dot(form.linear, x) + form.constant + form.regularizer.value(x)
    for level, weight in zip(form.levels, weights, strict=False):
        value += weight * (dot(level.linear, x) + level.constant)
    for part, cut, z in zip(form.parts, duals.cuts, images, strict=True):
        if weights[part.level] and not part.exact:
            value += weights[part.level] * cut.at(z)
    return value


def bounds(
    form: Composite, best: Vector, x: Vector, duals: Duals, system: NewtonSystem
) -> Iterator[tuple[float, Duals]]:
    """Yield bounds, with their duals, as the duals of x are corrected.

    Slopes are uncertain in favour of the ``best`` point, which is within the bounds on x.
    """
    images, sizes = form.images(best), np.abs(best)
    rows = max((part.rows.n for part in form.parts if not part.exact), default=0)
    widths, constant = widths_of(form, [cut.widths() for cut in duals.cuts], duals.weights())
    slack, left = _EPSILON * (16 + math.sqrt(rows)) * widths, math.inf
    fell = 0.0
    for _ in range(_CORRECTIONS):
        slopes = slopes_of(form, duals)
        residual = slopes.minorant + slopes.exact + form.l2 * x
        p, falls = form.regularizer.descend(best, slopes.minorant, slack=slack)
        bound, fall = -math.inf, float(falls.sum())
        if fall < math.inf:
            value = lagrangian(form, duals, best, images)
            rounding = _EPSILON * (constant + dot(widths, sizes)) + ROUNDING * (abs(value) + fall)
            doubt = dot(np.minimum(np.abs(residual), slack), sizes) + 2 * dot(slack, np.abs(p))
            bound = value - fall - rounding - doubt
        yield bound, duals
        errors = np.abs(residual if fall < math.inf else slopes.minorant * np.isinf(falls))
        units = slack + _EPSILON * (np.abs(slopes.exact) + form.l2 * np.abs(x)) * (fall < math.inf)
        left, before = float(np.max(errors / np.where(units > 0, units, 1.0))), left
        if not 0.1 < left < _SHRUNK * before and not (fall < math.inf and fell == math.inf and left > 0.1):
            return
        fell = fall
        step = system.solve(residual, accuracy=max(0.1 / left, 1e-9))
        x, duals = x + step.dx, _corrected(form, duals, step.dz, step.du, step.d_lam)


def _corrected(
    form: Composite, duals: Duals, dz: Sequence[Vector], du: Sequence[Vector], d_lam: Vector
) -> Duals:
    prices = [level.price for level in form.levels]
    moved = Duals([], np.clip(duals.multipliers + d_lam, 0.0, prices))
    before, after = duals.weights(), moved.weights()
    for index, (part, cut) in enumerate(zip(form.parts, duals.cuts, strict=True)):
        if after[part.level]:
            slopes = (before[part.level] * cut.slopes + du[index]) / after[part.level]
            cut = part.atom.corrected(cut, dz[index], slopes)
        moved.cuts.append(cut)
    return moved
