"""Coordinates in which the subgradients seen are about equally long in every direction.

A box in such coordinates has the shape of the function's level set, whatever the units of x and
however its coordinates are mixed. That makes the test of stationarity independent of the basis.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector
from .probes import has_no_effect, probe
from .run import Run
from .stationarity import NEAR, extent, near_bounds
from .tolerance import ROUNDING

# Up to so many variables all directions are whitened. With more, only the coordinates are scaled.
FULL = 200
# Subgradients that are kept, beyond twice the dimension where all directions are whitened.
_KEPT = 16
# An aggregate is short if it is this share of the subgradients in every direction. The root of
# it is enough to show that no single coordinate is hidden.
_SHORT = 1e-4
# A direction is weak if the subgradients have at most this share of their length in it. Errors of
# differences make a weak direction look stronger, so the share grows with them, up to the second.
_WEAK, _WEAK_IN_NOISE = 1e-3, 5e-2
# Less than this share is their rounding.
_RESOLVED = 50 * ROUNDING
# Differences resolve no smaller share. From this error on, their verdict needs a second run.
_ESTIMATED, _NOISY = 1e-7, 1e-4
_EXPLORATIONS = 3
# Coordinates are badly scaled if the slopes of one are this many times less than is typical.
_BADLY_SCALED = 1e4
# Beyond this length in scaled coordinates, the rounding of a value passes any useful tolerance.
_LONGEST = 1e8


class Basis(NamedTuple):
    """The change of variables ``x = origin + scales * z``, plus ``mixing @ z`` in the ``free``.

    ``widths`` are the sizes of the slopes in x.
    """

    widths: Vector
    scales: Vector
    free: NDArray[np.intp]
    mixing: Vector | None

    @classmethod
    def identity(cls, dim: int) -> Basis:
        return cls(np.zeros(dim), np.ones(dim), np.empty(0, np.intp), None)

    def apply(self, p: Vector) -> Vector:
        step = self.scales * p
        if self.mixing is not None:
            step[self.free] = self.mixing @ p
        return step

    def apply_transposed(self, g: Vector) -> Vector:
        slope = self.scales * g
        if self.mixing is not None:
            slope[self.free] = 0
            slope += g[self.free] @ self.mixing
        return slope


def _power_of_two(scales: Vector) -> Vector:
    """Such scales map the bounds and the zeros exactly."""
    return np.exp2(np.round(np.log2(scales)))


class Whitening:
    """Listens to the subgradients of a run, and keeps a thinned history of them."""

    def __init__(self, run: Run) -> None:
        self._run, self._full = run, run.dim <= FULL
        self._seen: list[tuple[float, Vector]] = []
        self._capacity = _KEPT + 4 * run.dim * self._full
        self._level: dict[int, bool] = {}

    def add(self, value: float, g: Vector) -> None:
        if not math.isfinite(value + float(g.sum())):
            return
        seen = self._seen
        seen.append((value, g.copy() if self._full else np.abs(g)))
        if len(seen) > self._capacity:  # The older half is halved.
            count = len(seen) // 4 * 2
            pairs = zip(seen[:count:2], seen[1:count:2], strict=True)
            seen[:count] = [a if self._full else (a[0], np.maximum(a[1], b[1])) for a, b in pairs]

    def accepts(self, slope: Vector) -> bool:
        """Tell whether an aggregate is short in whitened coordinates too.

        A direction may look weak only because the run never went along it. So before the answer
        is no, such directions are explored.
        """
        run = self._run
        if run.slope_error > _NOISY:
            return False
        centre, margin = run.best(), run.tolerance.allowed(run.fun)
        for attempt in range(_EXPLORATIONS + 1):
            length, steepest, weak = self._whiten(slope)
            # In a weak direction, the subgradients from differences are mostly their error.
            if length <= (_SHORT if self._full else math.sqrt(_SHORT)) and not (
                run.estimated and len(weak)
            ):
                return True
            if attempt < _EXPLORATIONS:
                self._explore([steepest, *weak] if attempt else [steepest])
            if run.fun < centre.value - margin:
                break
        return False

    @property
    def badly_scaled(self) -> bool:
        """Whether the coordinates' slopes differ so much that no method should go on in them."""
        A, scales = self._scaled()
        scales = scales[A.any(axis=0)]
        return bool(scales.size and scales.max() > _BADLY_SCALED * np.median(scales) > 0)

    @property
    def too_wide(self) -> bool:
        """Whether x is so large, or has come so far, that cuts of other values pass for nearby."""
        return bool((NEAR * extent(self._run, self._run.x) > self._scaled()[1]).any())

    @property
    def slopes(self) -> Vector:
        return sum((np.abs(g) for _, g in self._seen), np.zeros(self._run.dim))

    @property
    def unevenness(self) -> float:
        """How many times longer the subgradients are in one direction than in another."""
        lengths = self._decompose(self._scaled()[0])[1] if self._full else np.ones(1)
        return float(lengths[0] / max(lengths[-1], _RESOLVED * lengths[0] or 1.0))

    @property
    def has_weak(self) -> bool:
        return self.unevenness * self._weak >= 1

    @property
    def _weak(self) -> float:
        return min(max(_WEAK, self._run.slope_error / _WEAK), _WEAK_IN_NOISE)

    def explore_weak_directions(self) -> None:
        self._explore(list(self._whiten(np.zeros(self._run.dim))[2]))

    def basis(self) -> Basis:
        """Return whitened coordinates that keep the penalties and the bounds separable."""
        run = self._run
        A, scales = self._scaled()
        l2, l1, _ = run.split
        widths = self._scale_of_value() / scales * A.any(axis=0)
        free = np.flatnonzero((l2 == 0) & (l1 == 0) & (near_bounds(run) == 0))
        if self._full and free.size:
            U, lengths, directions = self._decompose(A[:, free])
            seen = lengths > _RESOLVED * lengths[0]
            least = _ESTIMATED * lengths[0] * run.estimated
            inverse = directions.T / np.where(seen, np.maximum(lengths, least), lengths[0] or 1.0)
            # The other coordinates lose their part along the free ones, as by centring.
            along = U[:, seen].T @ A
            rest = np.linalg.norm(A - U[:, seen] @ along, axis=0)
            rest = np.where(rest > _RESOLVED, rest, 1.0)
            units = _power_of_two(scales / rest)
            mixing = -(directions[seen].T / lengths[seen]) @ along * (units / scales)
            mixing[:, free] = inverse
            return Basis(widths, units, free, scales[free, None] * mixing)
        return Basis(widths, _power_of_two(scales), free, None)

    def _scale_of_value(self) -> float:
        run = self._run
        return run.tolerance.scale(run.fun) or run.tolerance.span(run.fun) or 1.0

    def _scaled(self) -> tuple[Vector, Vector]:
        """Return the subgradients with their columns scaled to 1, and the scales of x for that."""
        run, size = self._run, self._scale_of_value()
        values = np.array([value for value, _ in self._seen] or [run.fun])
        G = np.array([g for _, g in self._seen] or [np.zeros(run.dim)])
        # A far cut confines the level set only as much as it rises above the value.
        G /= (size + np.maximum(values - run.fun, 0.0))[:, None]
        widths = np.abs(G).max(axis=0)
        level = self._level_columns(widths)
        G[:, level] = widths[level] = 0
        usable = widths > 1e-200
        scales = np.where(usable, 1 / np.where(usable, widths, 1.0), extent(run, run.x))
        return G * scales, scales

    def _level_columns(self, widths: Vector) -> list[int]:
        """Return the coordinates whose slopes are only rounding, and not just in small units."""
        run, effects = self._run, widths * extent(self._run, self._run.x)
        most = min(effects.max(), 1) / _BADLY_SCALED
        faint = np.flatnonzero((widths > 1e-200) & (effects < most))
        for j in faint[effects[faint].argsort()].tolist():
            if j not in self._level:
                self._level[j] = has_no_effect(run, j, 1 / widths[j])
            if not self._level[j]:
                break
        return [j for j, level in self._level.items() if level]

    @staticmethod
    def _decompose(A: Vector) -> tuple[Vector, Vector, Vector]:
        padded = np.vstack([A, np.zeros((max(A.shape[1] - len(A), 0), A.shape[1]))])
        U, lengths, directions = np.linalg.svd(padded, full_matrices=False)
        return U[: len(A)], lengths, directions

    def _whiten(self, slope: Vector) -> tuple[float, Vector, Vector]:
        """Return the whitened length of ``slope``, its steepest descent, and weak directions."""
        A, scales = self._scaled()
        slope = slope * scales / self._scale_of_value()
        slope[[j for j, level in self._level.items() if level]] = 0
        if not self._full:
            return float(np.abs(slope).max()), -scales * slope, np.empty((0, slope.size))
        _, lengths, directions = self._decompose(A)
        weak = scales * directions[lengths <= self._weak * lengths[0]]
        floor = _RESOLVED * (lengths[0] or 1.0)
        parts, lengths = directions @ slope, np.maximum(lengths, floor)
        parts = np.sign(parts) * np.maximum(np.abs(parts) - ROUNDING * lengths[0], 0.0) / lengths
        return float(np.linalg.norm(parts)), -scales * ((parts / lengths) @ directions), weak

    def _explore(self, directions: list[Vector]) -> None:
        run, size = self._run, self._scale_of_value()
        centre, scales = run.best(), self._scaled()[1]
        for p in directions:
            if np.isfinite(p).all() and p.any():
                longest = _LONGEST / float(np.abs(p / scales).max())
                point, step = probe(run, centre, p, _SHORT * size, 10 * size, longest)
                if math.isfinite(point.value):
                    point.argsup(step)
        if centre.value - run.fun <= run.tolerance.allowed(centre.value):
            run.adopt(centre)  # So far out, a slight gain may be noise.
