"""The model of the exact penalty function about a centre, and the step that minimizes it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._composite.rows import Indices
from ...protocols import Vector
from .blocks import Block, dense_rows
from .cuts import Bundle, Cuts
from .metric import Metric
from .polyhedron import EXACTING
from .problem import Problem, Sample
from .program import solve


class Locality(NamedTuple):
    """Which cuts count. One at a distance of ``radius`` errs by at least ``share`` of its terms."""

    radius: Vector
    share: float
    recent: int
    every: bool = False


@dataclass
class Step:
    """A solved subproblem.

    Attributes
    ----------
    d, z, y
        The step, the same in the metric's coordinates, and the point that it leads to.
    multipliers
        Those of the constraints that are not linear, positive at an upper limit.
    pulls
        The slope of each outer sum in its map's values.
    varying
        The part of the aggregate subgradient that comes from nonlinear functions.
    widths
        The size of the terms that add up to the aggregate, but for the bounds'.
    slope
        The aggregate subgradient of the Lagrangian.
    base
        Its linearization error, less the penalty at the centre.
    excess
        What the model leaves of each constraint's violation.
    precision
        The share of the widths below which the slope is not resolved.
    """

    d: Vector
    z: Vector
    y: Vector
    multipliers: Vector
    pulls: list[Vector]
    varying: Vector
    widths: Vector
    slope: Vector
    base: float
    excess: Vector
    precision: float


class _Group(NamedTuple):
    """A function's block: ``own`` rows for its tangent, then its cuts, with the same ``sign``."""

    row: int
    block: Block
    signs: Vector
    own: int
    cuts: Cuts
    chosen: Indices


class Model:
    """With ``weight`` 0 the objective is left out, to restore feasibility."""

    def __init__(self, problem: Problem, weight: float, bundle: Bundle) -> None:
        self.problem, self.weight, self.bundle = problem, weight, bundle
        lower, upper = problem.lower, problem.upper
        self.multipliers = np.zeros(lower.size)
        above = np.flatnonzero(upper < math.inf)
        below = np.flatnonzero((lower > -math.inf) & (lower < upper))
        self._rows, self._limits = np.r_[above, below], np.r_[upper[above], lower[below]]
        self._rises = np.arange(self._rows.size) < above.size
        self._falls = ~self._rises | (lower == upper)[self._rows]

    def solve(
        self,
        centre: Sample,
        metric: Metric,
        caps: Vector,
        locality: Locality,
        *,
        trial: Sample | None = None,
        tilt: Vector | None = None,
    ) -> Step:
        """Minimize the model, with multipliers up to ``caps`` and ``tilt`` added to its slope.

        A ``trial`` shifts the constraints and the maps to agree with it: a second-order correction.
        """
        live = self.bundle.live(every=locality.every)
        if not self.weight:
            live.pop(caps.size, None)
        values, images = centre.values, [image.values for image in centre.images]
        if trial:
            s, values = trial.x - centre.x, centre.values.copy()
            values[:-1] = (trial.values - centre.slopes @ s)[:-1]
            values[list(live)] = centre.values[list(live)]
            images = [i.values - J @ s for i, J in zip(trial.images, centre.jacobians, strict=True)]
        while True:
            groups = [self._group(centre, row, cuts, caps, locality) for row, cuts in live.items()]
            step = self._solve(centre, metric, caps, values, images, groups, tilt)
            # Cuts on one side of an equality and its tangent on the other would cancel falsely.
            if not (torn := [group.row for group in groups if _is_torn(group)]):
                return step
            live = {row: cuts for row, cuts in live.items() if row not in torn}

    def _solve(
        self,
        centre: Sample,
        metric: Metric,
        caps: Vector,
        values: Vector,
        images: list[Vector],
        groups: list[_Group],
        tilt: Vector | None,
    ) -> Step:
        problem, x, last = self.problem, centre.x, values.size - 1
        grouped = np.zeros(values.size, dtype=bool)
        grouped[[group.row for group in groups]] = True
        varying = (0.0 if grouped[last] else self.weight) * dense_rows(centre.slopes, [last])[0]
        rows, tangents = self._tangents(centre, values, caps, ~grouped[self._rows])
        walls, exact = (
            problem.polyhedron.block(x, problem.magnitudes(x)),
            problem.exact.block(x, np.abs(x)),
        )
        fits, q = [], varying + self.weight * problem.exact.linear
        for outer, z, J in zip(problem.fits, images, centre.jacobians, strict=True):
            if self.weight:
                fits.append(outer.block(z, np.abs(z) + abs(J) @ np.abs(x), J))
                q += outer.linear @ J
        moving = [tangents, *(group.block for group in groups)]
        blocks = [walls, *moving, *fits, *([exact] if self.weight else [])]
        z, precision = solve(blocks, q if tilt is None else q + tilt, metric)
        d = metric.step(z)

        multipliers = np.bincount(rows, tangents.u, values.size).astype(float)
        widths, base = np.abs(varying) + problem.polyhedron.widths(), max(-walls.dual_value(), 0.0)
        for block in moving:
            varying += block.u @ block.rows
            widths += np.abs(block.u) @ abs(block.rows)
            base -= block.dual_value()
        excess = problem.excess((values + centre.slopes @ d)[:-1])
        for row, block, signs, own, cuts, chosen in groups:
            multipliers[row] = block.u @ signs
            cuts.weights[:] = 0
            cuts.weights[chosen] = block.u[own:]
            if row < last:
                excess[row] = (block.rows @ d + block.offset).max()
        pulls = []
        for outer, image, J, block in zip(
            problem.fits, images, centre.jacobians, fits, strict=False
        ):
            pulls.append(outer.linear + block.u @ outer.matrix)
            varying += pulls[-1] @ J
            widths += (np.abs(outer.linear) + np.abs(block.u) @ outer.sizes) @ abs(J)
            base += outer.value(image) - block.dual_value()
        slope = varying + walls.u @ walls.rows
        if self.weight:
            slope += problem.exact.linear + exact.u @ exact.rows
            widths += np.abs(problem.exact.linear) + np.abs(exact.u) @ problem.exact.sizes
            base += problem.exact.value(x) - exact.dual_value()
        self.multipliers = np.nan_to_num(multipliers[:-1], posinf=0.0, neginf=0.0)
        y = problem.snapped(x, d, zeros=bool(self.weight))
        return Step(
            d, z, y, self.multipliers, pulls, varying, widths, slope, base, excess, precision
        )

    def _tangents(
        self, centre: Sample, values: Vector, caps: Vector, used: Any
    ) -> tuple[Indices, Block]:
        rows, limits = self._rows[used], self._limits[used]
        low, high = -caps[rows] * self._falls[used], caps[rows] * self._rises[used]
        u = np.minimum(np.maximum(self.multipliers[rows], low), high)
        slopes = centre.slopes[rows]
        if sp.issparse(slopes) and not rows.size:
            slopes = slopes.toarray()
        slack = centre.noise[rows] * (EXACTING if self.problem.polyhedron.exacting else 1.0)
        return rows, Block(slopes, values[rows] - limits, low, high, u, slack)

    def _group(
        self, centre: Sample, row: int, cuts: Cuts, caps: Vector, locality: Locality
    ) -> _Group:
        value, g = centre.values[row], dense_rows(centre.slopes, [row])[0]
        if row == caps.size:
            sign, total, signs, offsets = 1.0, self.weight, [1.0], [-centre.error]
            height = 0.0
        else:
            lower, upper = self.problem.lower[row], self.problem.upper[row]
            sign = np.sign(self.multipliers[row]) or (
                1.0 if upper - value <= value - lower else -1.0
            )
            height, other = (value - upper, lower - value)[:: int(sign)]
            total, signs, offsets = caps[row], [0.0, sign], [0.0, height]
            if other > -math.inf:
                signs, offsets = [*signs, -sign], [*offsets, other]
        radius, own = locality.radius, len(signs)
        chosen, errors, distances = cuts.seen_from(
            centre.x, value, g, sign, radius, locality.recent
        )
        G = sign * cuts.G[chosen]
        terms = np.sqrt((G - sign * g) ** 2 @ radius**2)
        errors = np.maximum(np.abs(errors), locality.share * terms * distances**2)
        u = np.r_[np.zeros(own), cuts.weights[chosen]]
        if row < caps.size:
            u[1] = max(abs(self.multipliers[row]) - u.sum(), 0.0)
        u *= total / max(u.sum(), total or 1.0)
        u[0] = max(total - u.sum(), 0.0)
        rows, offset = np.vstack([np.outer(signs, g), G]), np.r_[offsets, height - errors]
        limits = np.zeros(u.size), np.full(u.size, math.inf)
        slack = np.full(u.size, centre.noise[row] / 8)
        block = Block(rows, offset, *limits, u, slack, np.zeros(u.size, dtype=np.intp))
        return _Group(row, block, np.r_[signs, np.full(chosen.size, sign)], own, cuts, chosen)


def _is_torn(group: _Group) -> bool:
    u = group.block.u
    return group.own == 3 and u[2] > 0 and bool(u[3:].any())
