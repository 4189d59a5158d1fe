"""The bundle: cuts under the risk, in bounded memory, kept relative to a centre."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._core.run import Point, Run
from ..._core.tolerance import ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector

# A sharp minimum needs dim + 1 cuts. There is room for twice that, if it takes no more than
# _WORK numbers, as each iteration reads them all. _FEW are kept in any case, up to _BYTES.
_WORK = 1 << 22
_FEW, _FEWEST, _MOST = 100, 5, 1500
_BYTES = 1 << 28
# A cut that has had no weight for this many iterations, plus the support's size, is dropped.
_IDLE = 50
# A cut above the function by more than this share of the terms involved is not rounding.
CUT_SLACK = 1e-9
# Up to so many numbers, rounding is estimated coordinate by coordinate rather than from norms.
_SMALL = 1 << 16
# The products of longer subgradients overflow.
_LONGEST = 1e140


class Cut(NamedTuple):
    """The whole objective is at least ``value - error + g @ (y - x)`` at y, if it is convex.

    ``g`` is ``argsup(p)``, which tells what an L1 term has put into it where x is zero.
    """

    x: Vector
    value: float
    error: float
    g: Vector
    p: Vector


def cut_at(point: Point, p: Vector) -> Cut:
    """Return the cut at ``point`` that rises most along ``p``."""
    if not p.all():  # Break the ties, so that the answer is known to be one-sided.
        p = np.where(p == 0, ROUNDING * np.abs(p).max() or 1.0, p)
    g = point.argsup(p)
    return Cut(point.x, point.value, point.error, g, p)


def capacity_for(dim: int) -> int:
    wanted = max(min(2 * dim + 20, _WORK // dim, _MOST), _FEW)
    return max(min(wanted, _BYTES // (8 * dim)), _FEWEST)


class Cuts:
    """Cuts ``risk(y) >= risk(x) - errors[i] + G[i] @ (y - x)`` about the centre x.

    Attributes
    ----------
    x, value
        The centre, and the whole objective there.
    alpha
        The weights of the last solution.
    changed : list of int
        The rows of G written since the subproblem last looked.
    """

    def __init__(self, run: Run, x: Vector, value: float, known: Iterable[Cut] = ()) -> None:
        self._run = run
        self.regularizer = run.regularizer
        self.x, self.value = x, value
        self.capacity = capacity_for(run.dim)
        self.changed: list[int] = []
        self._size = 0
        self._G = np.empty((self.capacity, run.dim))
        self._table = np.zeros((6, self.capacity))
        self._resize(0)
        for cut in known:
            self.add(cut)

    @property
    def _slope_error(self) -> float:
        return max(self._run.slope_error, ROUNDING)

    def _resize(self, size: int) -> None:
        self._size, self.G = size, self._G[:size]
        columns = self._table[:, :size]
        # A distance is an upper bound on how far from the centre the cut was made, and the
        # noise one on the rounding in its error.
        self.errors, self.noise, self.distances, self.norms, self._idle, self.alpha = columns

    def add(self, cut: Cut) -> int | None:
        """Store a cut and return its row, unless it is not finite or its L1 part is unknown."""
        if self.regularizer.has_l1 and self.regularizer.l1[(cut.x == 0) & (cut.p == 0)].any():
            return None
        g = self.regularizer.remove_from(cut.g, cut.x, cut.p)
        norm = math.sqrt(dot(g, g))
        if not (norm < _LONGEST and math.isfinite(cut.value + cut.error)):
            return None
        step = cut.x - self.x
        distance = math.sqrt(dot(step, step))
        rise = cut.value - self.value - self.regularizer.change(self.x, cut.x)
        error = dot(g, step) - rise + cut.error
        noise = ROUNDING * (abs(cut.value) + abs(self.value))
        noise += self._slope_error * dot(np.abs(g), np.abs(step))
        if not math.isfinite(error + noise + distance):
            return None
        if self._size and not self._run.nonconvex and self.G.size <= _SMALL:
            # The centre alone would not show it: a run comes to rest where a false cut is level.
            self._check(self.errors + rise - self.G @ step, distance, cut.value)
        self._idle += 1
        self._idle[self.alpha > 0] = 0
        row = self._free_row()
        self._G[row] = g
        self._table[:, row] = error, noise, distance, norm, 0, 0
        self.changed.append(row)
        self._check(self.errors, 0.0, self.value)
        return row

    def recentre(self, x: Vector, value: float) -> None:
        step = x - self.x
        distance = math.sqrt(dot(step, step))
        self.errors += value - self.value - self.regularizer.change(self.x, x) - self.G @ step
        # Rounding errors of successive moves add up as a random walk does.
        small = self.G.size <= _SMALL
        products = np.abs(self.G) @ np.abs(step) if small else self.norms * distance
        moved = ROUNDING * abs(value - self.value) + self._slope_error * products
        np.hypot(self.noise, moved, out=self.noise)
        self.distances += distance
        self.x, self.value = x, value
        self._check(self.errors, 0.0, self.value)

    def widths(self) -> Vector:
        """Return the size of the terms in each coordinate of the aggregate."""
        support = np.flatnonzero(self.alpha)
        if support.size * self.x.size > _SMALL:
            return np.full(self.x.size, dot(self.alpha, self.norms) / math.sqrt(self.x.size))
        widths: Vector = self.alpha[support] @ np.abs(self.G[support])
        return widths

    def safe_errors(self) -> Vector:
        """Return errors that rounding has not made too small. A cut too high is turned down."""
        errors: Vector = np.abs(self.errors) + self.noise
        return errors

    def _check(self, errors: Vector, distance: float, value: float) -> None:
        """Look for cuts above the function, given their errors at a point near the centre."""
        if self._run.nonconvex or errors.min(initial=0) >= 0:
            return
        reach = self.distances + distance
        slack = CUT_SLACK * (abs(self.value) + abs(value) + self.norms * reach) + self.noise
        if (errors < -slack - self._run.tolerance.noise(self.value)).any():
            self._run.refute(f"a cut lies above the function by {-errors.min():.2e}")

    def _free_row(self) -> int:
        if self._size:
            row = int(self._idle.argmax())
            full = self._size == self.capacity
            patience = _IDLE + np.count_nonzero(self.alpha)
            # Until there has been a solution, no cut has had its chance.
            if self._idle[row] > (0 if full else patience if self.alpha.any() else math.inf):
                return row
            if full:
                return self._merge()
        self._resize(self._size + 1)
        return self._size - 1

    def _merge(self) -> int:
        """Replace the lightest cuts by their aggregate, which keeps the solution as it is."""
        rows = np.argsort(self.alpha * self.norms)[: max(2, self._size // 10)]
        total = self.alpha[rows].sum()
        weights = self.alpha[rows] / total
        g = weights @ self.G[rows]
        error, noise, distance = (
            weights @ column[rows] for column in (np.abs(self.errors), self.noise, self.distances)
        )
        self.alpha[rows] = 0
        self.G[rows[0]] = g
        self._table[:, rows[0]] = error, noise, distance, math.sqrt(dot(g, g)), 0, total
        self.changed.append(int(rows[0]))
        return int(rows[1])
