"""The quadratic models of Newton steps on a working set: on its Gram matrix, or on its columns.

A Gram matrix costs much at first and little afterwards, as it grows by rows and serves while the
curvature has changed little. Sweeps over columns cost the same at every step. Work is counted in
sparse multiplications, and a costly thing is done once doing without it has cost as much.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._composite.contract import BLAS_SPEEDUP
from ...._composite.restricted import Indices, Restricted
from ...._kernels.descent import ColumnDescent
from ...._kernels.gram import differing
from ...._kernels.quadratic import DenseModel
from ...._kernels.working import pressing
from ....protocols import Vector
from ..newton_system import DENSE_CAP
from .fit import Fit

# A model that is not the last is minimized until its worst violation is this share of the present
# one: by sweeps over columns, and on a Gram matrix, where more digits cost less.
_FORCING, _DENSE_FORCING = 0.2, 1e-2
# The last one goes on to what the proof needs, if that is within this share of its own target.
_LAST_FORCING = 1e-2
# Sweeps between looks at the clock, and the most for one model.
_SWEEPS, _MOST_SWEEPS = 5, 500
# Zeros whose slopes are within this share of their weights stay in the sweeps.
_SPARE = 0.02
# A rare column whose rows all lie on a flat part of the loss would overshoot by far, above all
# from the optimum of a stronger penalty. So in sweeps a column moves its scores by about this at
# most, over which the logistic loss keeps its curvature within a factor of e.
REACH = 1.0
# Every row keeps this share of the mean curvature.
DAMPING = 1e-10
# A change of the curvature by the first share costs nothing, and by the second wastes a step.
_FRESH, _STALE = 0.03, 0.4
# A row has changed if its curvature has by this share. Mending costs so much for each entry.
_CHANGED, _MENDING = 0.2, 20
# Typical costs: sweeps for a model, passes that a transposition is worth, and multiplications for
# a row's loss and for a step's calls.
_TYPICAL_SWEEPS, _TRANSPOSITION, _ROW, CALLS = 10, 5, 10, 150_000
# A Gram matrix this cheap is summed afresh: to weigh the choices would cost more.
_TRIFLE = 30_000
# From this size on, a Gram matrix no longer fits the cache.
_CACHED = 1000
# A Gram matrix that must grow on a path takes what the strong rule foresees for so many points.
_POINTS_AHEAD = 2
# There it serves at least so many points, unless they are so far apart that the curvature changes.
_PATH_USES = 4
# The strong rule looks no further ahead than to slopes of this share of their weights.
COARSE = 0.8


class Request(NamedTuple):
    """A model in the coordinates ``chosen`` or more, with violations in ``units``.

    The ``last`` one must take the ``worst`` violation to the one that is ``needed`` for the proof.
    """

    penalties: Vector
    units: Vector
    chosen: Indices
    worst: float
    needed: float
    last: bool
    foreseen: float

    def target(self, forcing: float) -> float:
        return self.needed if self.last else max(self.needed, forcing * self.worst)


class Minimum(NamedTuple):
    """A model's minimum, its curvature, and whether it is ``solved`` as far as the proof needs."""

    x: Vector
    curvature: Vector
    solved: bool


class Quadratics:
    def __init__(self, fit: Fit, seed: int) -> None:
        self._fit, self._seed, self._dense = fit, seed, DenseModel(fit.centred)
        self.members: Indices = np.empty(0, dtype=np.intp)  # Those of the Gram matrix.
        self._held = fit.loss.weight  # The curvature that it was summed with.
        self._pieces: list[Vector] = []  # Its rows, as they were added.
        self._swept, self._wasted, self._uses = 0.0, 0.0, 1

    def moved_from(self, old: Restricted) -> None:
        """Follow a change of the working set, which must hold all members."""
        self.members = np.searchsorted(self._fit.rows.columns, old.columns[self.members])

    def minimize(self, request: Request, pause: Callable[[], object]) -> Minimum:
        rows, chosen = self._fit.rows, request.chosen
        if rows.n * chosen.size * (chosen.size / BLAS_SPEEDUP + 1) < _TRIFLE:
            self.members = self.members[:0]
            return self._on_gram(request, chosen[::-1].copy(), request.needed, pause)
        members = self._with(chosen)
        if request.foreseen < 1:
            self._uses = _PATH_USES if request.foreseen > COARSE or self._fit.quadratic else 1
        if members.size > self.members.size and request.foreseen < 1 < self._uses:
            least = request.foreseen**_POINTS_AHEAD
            ahead = pressing(self._fit.g, self._fit.x, request.penalties, least)[0]
            members = self._with(ahead) if ahead.size < 2 * members.size else members
        if members.size > min(DENSE_CAP, 4 * chosen.size + 100) or self._is_worn(chosen):
            self.members, members = self.members[:0], chosen[::-1].copy()
        m, sweeps = members.size, 2 * _TYPICAL_SWEEPS * rows.work_of(chosen) + CALLS
        solve = min(_TYPICAL_SWEEPS * m * chosen.size / 4 * (1 + m / _CACHED), m**3 / BLAS_SPEEDUP)
        budget = self._gram_work(members, self.members.size)[0] / self._uses + solve
        saved = sweeps + (0 if rows.is_transposed else _TRANSPOSITION * rows.work)
        if budget > saved + self._swept and (found := self._on_columns(request, pause, budget)):
            self._swept = max(self._swept - solve, 0.0)
            return found
        return self._on_gram(request, members, request.target(_DENSE_FORCING), pause)

    def _with(self, chosen: Indices) -> Indices:
        new = np.ones(self._fit.x.size, dtype=bool)
        new[self.members] = False
        return np.concatenate([self.members, chosen[new[chosen]][::-1]])  # An intercept first.

    def _is_worn(self, chosen: Indices) -> bool:
        """Tell whether steps have lost as much to an old curvature as a new Gram matrix costs."""
        rows, curvature = self._fit.rows, self._fit.trial.curvature
        if self._fit.quadratic or not self.members.size:
            return False
        step = 2 * rows.work + _ROW * rows.n + CALLS + self._dense.work
        if (cost := self._gram_work(chosen, 0)[0]) <= step / 2:
            return True
        drift = float(np.abs(curvature - self._held).sum()) / (float(curvature.sum()) or 1e-300)
        self._wasted += step * math.log(max(drift / _FRESH, 1.0), _STALE / _FRESH)
        return not (
            self._is_mended(max(step, self._wasted)) or (self._wasted < cost and drift < _STALE)
        )

    def _is_mended(self, budget: float) -> bool:
        """Correct the Gram matrix in the rows whose curvature has changed, if they are few enough.

        A rare column may owe all its curvature to such rows, however little they add up to.
        """
        rows, members, curvature = self._fit.rows, self.members, self._curvature()
        changed, (work, blas) = (
            differing(curvature, self._held, _CHANGED),
            self._gram_work(members, 0),
        )
        work = work * changed.size / rows.n + _MENDING * members.size**2
        if work > budget or 2 * changed.size > rows.n:
            return False
        gram, change = np.zeros((members.size, members.size)), np.zeros(rows.n)
        for piece in self._pieces:
            gram[piece.shape[1] - len(piece) : piece.shape[1], : piece.shape[1]] = piece
        change[changed] = curvature[changed] - self._held[changed]
        for sign in (1, -1):
            gram += sign * rows.gram_rows(sign * change, members, members.size, blas, work / 2)
        self._held, self._pieces, self._wasted = self._held + change, [gram], 0.0
        self._dense.extend(0, gram)
        return True

    def _gram_work(self, members: Indices, first: int) -> tuple[float, bool]:
        """Return the cost of the rows from ``first`` on, and whether BLAS is the way."""
        rows, m = self._fit.rows, members.size
        if m == first or m > DENSE_CAP:
            return 0.0 if m == first else math.inf, True
        by_blas = rows.n * ((m * m - first * first) / BLAS_SPEEDUP + m / 2)
        if not rows.sparse:
            return by_blas, True
        pairs = (rows.work_of(members) ** 2 - rows.work_of(members[:first]) ** 2) / rows.n
        pairs *= 0.75 * (1 + m / _CACHED)
        return min(by_blas, pairs) + rows.work + 4 * m * (m - first), by_blas < pairs

    def _on_gram(
        self, request: Request, members: Indices, target: float, pause: Callable[[], object]
    ) -> Minimum:
        fit, first = self._fit, self.members.size
        if not first:
            self._held, self._pieces, self._wasted = self._curvature(), [], 0.0
        if members.size > first:
            work, blas = self._gram_work(members, first)
            added = fit.rows.gram_rows(self._held, members, members.size - first, blas, work)
            self._dense.extend(first, added)
            self._pieces += [] if fit.quadratic else [added]
        self.members, self._swept = members, 0.0
        if not members.size:
            return Minimum(fit.x, self._held, True)
        model = members, fit.x, fit.g, request.penalties, request.units
        y, left = self._dense.minimize(*model, target, pause)
        return Minimum(y, self._held, left <= request.needed)

    def _on_columns(
        self, request: Request, pause: Callable[[], object], budget: float
    ) -> Minimum | None:
        """Return None if the sweeps since the last Gram matrix come to cost over ``budget``."""
        fit, curvature = self._fit, self._curvature()
        y, slopes = fit.x.copy(), fit.trial.slopes[:, 0].copy()
        chosen, target = (
            request.chosen[: request.chosen.size - fit.centred],
            request.target(_FORCING),
        )
        if not fit.quadratic:  # No more digits than a Newton step can be right to.
            target = request.worst * min(_FORCING, request.worst)
            near = (_LAST_FORCING if request.last else _FORCING) * target <= request.needed
            target = request.needed if near else target
        if fit.centred:
            shift = -slopes.sum() / curvature.sum()
            slopes += shift * curvature
            y[-1] += shift
        moved, own = y[chosen], request.penalties.take(chosen, axis=1)
        model = *fit.rows.transposed(chosen), curvature, slopes, moved
        terms = own[1], np.zeros(chosen.size), own[0], request.units[chosen]
        reach = math.inf if fit.quadratic else REACH
        descent = ColumnDescent(*model, *terms, reach, self._seed, None, None, fit.centred, own[2:])
        for _ in range(_MOST_SWEEPS // _SWEEPS):
            left, work = descent.descend(target, _SWEEPS, _SPARE)
            self._swept += work * fit.rows.entry_work
            if not left > target:
                break
            if self._swept > budget:
                return None
            pause()
        y[chosen] = moved
        y[-1] += descent.shift
        return Minimum(y, curvature, left <= request.needed)

    def _curvature(self) -> Vector:
        curvature: Vector = self._fit.trial.curvature
        if self._fit.quadratic:
            return curvature
        floored: Vector = (
            curvature + DAMPING * (np.add.reduce(curvature) or 1) * self._fit.loss.weight
        )
        return floored
