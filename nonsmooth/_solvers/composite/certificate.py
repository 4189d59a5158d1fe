"""The bound that cuts of a composite problem's atoms prove, by Lagrangian duality.

The cuts add up to a minorant of all but the regularizer. Where that cannot stop the minorant's
fall, its slope must vanish, up to the rounding of the terms that are summed to give it. Solves with
the last factor cancel what is left of it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from ..._composite.atoms.base import Cut
from ..._composite.atoms.kinks import Kinks
from ..._composite.form import Composite
from ..._core.tolerance import EPSILON, ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from .snapping import Mask
from .system import NewtonSystem

# The most solves for one bound. They end sooner if one does not shrink the slope by this factor.
_CORRECTIONS, _SHRUNK = 16, 0.3
_REFACTORS = 3
# The most that the terms of a slope may exceed its own size and its natural one.
_DROWNED = 1e7


class Duals(NamedTuple):
    """A cut for each part, and a multiplier for each level."""

    cuts: list[Cut]
    multipliers: Vector

    def weights(self) -> list[float]:
        return [*self.multipliers.tolist(), 1.0]

    def of_constraints(self, form: Composite) -> list[Vector]:
        pairs = zip(form.parts, self.cuts, strict=True)
        return [cut.slopes for part, cut in pairs if part.sources is not None]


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


def drowned(form: Composite, duals: Duals, natural: Vector) -> bool:
    """Tell whether x is so far out that the slopes are lost in the rounding of their terms."""
    sizes, weights = [cut.widths() for cut in duals.cuts], duals.weights()
    pairs = zip(sizes, duals.cuts, strict=True)
    if all(size is cut.slopes for size, cut in pairs):
        return False
    clean = widths_of(form, [cut.slopes for cut in duals.cuts], weights)[0]
    return not (widths_of(form, sizes, weights)[0] <= _DROWNED * (clean + natural)).all()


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


def absorbed(form: Composite, x: Vector, duals: Duals) -> float | None:
    """Return the bound of a problem with a norm of x, which needs no solve, or else None.

    The norm takes up the slope of all the rest, once that is shrunk towards its least value.
    """
    norms = [p.atom.is_norm and p.rows.identity and p.level < 0 for p in form.parts]
    if not any(norms) or form.least == -math.inf:
        return None
    index, images = norms.index(True), form.images(x)
    cuts = [Cut(0 * c.slopes, 0.0) if k == index else c for k, c in enumerate(duals.cuts)]
    rest = duals._replace(cuts=cuts)
    slope = sum(slopes_of(form, rest), form.l2 * x)
    value = lagrangian(form, rest, x, images) - dot(form.regularizer.l1, np.abs(x))
    value += sum(c.at(z) for p, c, z in zip(form.parts, cuts, images, strict=True) if p.exact)
    value -= dot(slope, images[index])
    widths, constant = widths_of(form, [cut.widths() for cut in cuts], duals.weights())
    rounding = _slack_share(form) * (constant + dot(widths, np.abs(x)) + abs(value))
    gauge = form.parts[index].atom.gauge(slope) * (1 + _slack_share(form))
    return form.least + (value - form.least) / max(gauge, 1.0) - rounding


def _slack_share(form: Composite) -> float:
    rows = max((part.rows.n for part in form.parts if not part.exact), default=0)
    return EPSILON * (16 + math.sqrt(rows))


def bounds(
    form: Composite,
    best: Vector,
    x: Vector,
    duals: Duals,
    system: NewtonSystem,
    thorough: bool,
    negligible: float,
    natural: Vector,
    reach: Vector,
) -> Iterator[tuple[float, Duals]]:
    """Yield bounds, with their duals, as the duals of x are corrected.

    The optimum is taken to be no further out than x or the ``best`` point, which is within bounds.
    If ``thorough``, the system is factored again without the duals that have reached their limits.
    Corrections end when they can gain only a ``negligible`` amount. ``natural`` and ``reach`` are
    the sizes that the slopes and x should have.
    """
    if thorough:
        pairs = zip(form.parts, duals.cuts, strict=True)
        duals = duals._replace(cuts=[part.atom.levelled(cut, negligible) for part, cut in pairs])
    images, sizes = form.images(best), np.maximum(np.abs(best), np.abs(x))
    widths, constant = widths_of(form, [cut.widths() for cut in duals.cuts], duals.weights())
    slack = _slack_share(form) * widths
    # Huge duals that cancel can hide any slope, and at a small x that would cost nothing.
    reach = np.minimum(reach, np.divide(slack, form.l2, out=reach.copy(), where=form.l2 > 0))
    sizes = np.where(widths > _DROWNED * natural, np.maximum(sizes, reach), sizes)
    left, fall, refactors = math.inf, math.inf, 0
    with ExitStack() as held:
        for _ in range(_CORRECTIONS):
            slopes, was_finite = slopes_of(form, duals), fall < math.inf
            residual = slopes.minorant + slopes.exact + form.l2 * x
            p, falls = form.regularizer.descend(best, slopes.minorant, slack=slack)
            if (fall := float(falls.sum())) < math.inf:
                value = lagrangian(form, duals, best, images)
                terms = EPSILON * (constant + dot(widths, sizes)) + ROUNDING * (abs(value) + fall)
                doubt = dot(np.minimum(np.abs(residual), slack), sizes) + 2 * dot(slack, np.abs(p))
                yield value - fall - terms - doubt, duals
                if fall + dot(np.abs(residual), sizes) <= negligible:
                    return
                units = slack + EPSILON * (np.abs(slopes.exact) + form.l2 * np.abs(x))
                left, before = _ratio(residual, units), left if was_finite else math.inf
            else:
                left, before = _ratio(slopes.minorant * np.isinf(falls), slack), left
            if not left > 0.1:
                return
            if not left < _SHRUNK * before:
                refactors += 1
                spent = _spent(form, duals)
                if refactors > _REFACTORS * thorough or not (spent or fall == math.inf):
                    return
                if fall == math.inf and (refactors > 1 or not spent):
                    duals, left = _dropped(form, duals, np.isinf(falls), spent), math.inf
                    residual = sum(slopes_of(form, duals), form.l2 * x)
                held.enter_context(system.holding(spent, restore=refactors == 1))
            step = system.solve(residual, accuracy=max(0.1 / left, 1e-9))
            x, duals = x + step.dx, _corrected(form, duals, step.dz, step.du, step.d_lam)


def _ratio(errors: Vector, units: Vector) -> float:
    return float(np.max(np.abs(errors) / np.where(units > 0, units, 1.0)))


def _spent(form: Composite, duals: Duals) -> dict[int, Mask]:
    """Return by part the rows whose duals have reached a limit, and so can correct no more."""
    spent = {}
    for index, (part, cut) in enumerate(zip(form.parts, duals.cuts, strict=True)):
        if isinstance(atom := part.atom, Kinks):
            rows = ((cut.slopes == atom.low) | (cut.slopes == atom.high)) & (atom.low < atom.high)
            if rows.any():
                spent[index] = rows
    return spent


def _dropped(form: Composite, duals: Duals, columns: Mask, spent: dict[int, Mask]) -> Duals:
    """Zero the duals of the rows in these columns, and add those rows to ``spent``.

    Duals that must be exactly 0 end up too small for any solve to move them.
    """
    cuts = list(duals.cuts)
    for index, part in enumerate(form.parts):
        if isinstance(part.atom, Kinks):
            rows = part.rows.terms(columns.astype(float)) > 0
            cuts[index] = part.atom.cut(np.where(rows, 0.0, cuts[index].slopes))
            spent[index] = spent.get(index, rows) | rows
    return duals._replace(cuts=cuts)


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
