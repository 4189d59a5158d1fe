"""A subgradient from values alone.

Differences across a kink mix the gradients of several pieces, coordinate by coordinate, into
something that is no subgradient. So each difference also measures how much the function
bends, and where it has a kink the gradient is taken at a random point close by.

Neither the size of a coordinate nor the digits of the function are known, so both are measured.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.vectors import dot
from ..protocols import Vector
from .meter import Meter
from .noise import noise_along
from .threads import call_user

# The usual spacing changes the value by this share of its scale, within the factor _LATITUDE. It is
# measured again when the scale has changed by that factor.
_CHANGE, _LATITUDE = 1e-6, 100.0
# A spacing is changed by at most this factor at a time, and so often.
_STRIDE, _STRIDES = 1e3, 8
# A bend below this share of the largest change does not spoil the gradient.
_STRAIGHT = 1e-5
# The finest spacing leaves noise a share of the gradient between these.
_BEST_ACCURACY, _WORST_ACCURACY = 1e-5, 3e-2
# A smooth bend goes with the square of the spacing, to within this share.
_QUADRATIC = 0.05
# Distances of the points that are tried beside a kink, in finest spacings.
_OFFSETS = (5.0, 30.0, 300.0, 1e3, 2e3, 3e3, 4e3, 5e3)
_EPS = float(np.finfo(float).eps)


class _Difference(NamedTuple):
    slope: float
    bend: float  # The second difference.
    change: float  # The largest first difference.
    fall: float  # The largest decrease.


class Differences:
    """Estimates the subgradients of ``fun``, within the bounds and the budget of ``meter``.

    ``hidden_terms`` gives the size of terms that cancel inside the function, where it is known.
    """

    def __init__(
        self,
        fun: Callable[[Vector], float],
        dim: int,
        meter: Meter | None,
        hidden_terms: Callable[[], float] = float,
    ) -> None:
        self._fun, self._meter, self._hidden_terms = fun, meter, hidden_terms
        unlimited = np.full(dim, -np.inf), np.full(dim, np.inf)
        self._lower: Vector
        self._upper: Vector
        self._lower, self._upper = (meter.bounds if meter else None) or unlimited
        given = meter.options.eps if meter else None
        self._given = given is not None
        self._spacing = np.zeros(dim) + (0.0 if given is None else given)
        self._noise = 0.0  # Where it is more than float64's rounding.
        self._measured_at = math.nan

    def subgradient(self, x: Vector, value: float) -> tuple[Vector, float]:
        """Return a subgradient at or near ``x``, and its linearization error at ``x``."""
        return call_user(self._estimate, x, value)  # One change of BLAS's threads for all calls.

    def _estimate(self, x: Vector, value: float) -> tuple[Vector, float]:
        if not math.isfinite(value):
            return np.full(x.size, np.nan), 0.0
        self._report(0.0)
        scale = self._meter.tolerance.scale(value) if self._meter else abs(value)
        usual = self._usual(x, value, scale)
        g, bends, changes, _ = np.array(usual).T.copy()
        change = float(changes.max())
        if not 0 < change < math.inf:
            return g, 0.0
        noise = self._noise_at(x, value, g)
        self._report(noise / change)
        bent = np.flatnonzero(bends > _STRAIGHT * change + 4 * noise).tolist()
        if all(self._curves_smoothly(x, value, j, usual[j], noise) for j in bent):
            return g, 0.0
        # It may be noise, of terms that cancel inside the function and so do not show in g.
        if (measured := self._measure_noise(x, value)) > 10 * noise:
            noise = self._noise = measured
            self._measured_at = math.inf
        finest = 1.0 if self._given else min(noise / _accuracy(noise, scale) / change, 1.0)
        straight = _STRAIGHT * change * finest + 4 * noise
        self._report(noise / change / finest)
        for j in bent:  # Two kinks can pass for a curve, so one kink makes all bends suspect.
            g[j], bend, _, _ = self._difference(x, value, j, finest)
            if bend > straight:
                return self._beside(x, value, finest, straight) or (g, change)
        return g, 0.0

    def _report(self, slope_error: float) -> None:
        if self._meter:
            self._meter.note_estimate(min(slope_error, 1.0))

    def _noise_at(self, x: Vector, value: float, g: Vector) -> float:
        terms = abs(value) + dot(np.abs(np.nan_to_num(g)), np.abs(x)) + self._hidden_terms()
        return max(_EPS * terms, self._noise)

    def _usual(self, x: Vector, value: float, scale: float) -> list[_Difference]:
        """Return each coordinate's difference, with the spacings measured anew where need be."""
        latitude = 2.0 if self._noise else _LATITUDE  # Noise may be absolute or relative.
        known = self._measured_at / latitude <= scale <= self._measured_at * latitude
        first = not self._spacing.any()
        if first:
            share = _wanted(self._noise_at(x, value, 0 * x), scale) / scale if scale else _CHANGE
            self._spacing = min(share, 1.0) * np.where(x == 0, np.abs(x).max() or 1.0, np.abs(x))
        usual = [self._difference(x, value, j, 1.0) for j in range(x.size)]
        silent = not any(difference.change for difference in usual)
        if known and not silent:
            return usual
        g = np.array([difference.slope for difference in usual])
        if math.isnan(self._measured_at) or silent or self._noise:
            self._noise = 0.0
            rounding, measured = self._noise_at(x, value, g), self._measure_noise(x, value)
            self._noise = measured if measured > 10 * rounding else 0.0
        self._measured_at, noise = scale, self._noise_at(x, value, g)
        if self._given:
            return usual
        # At the start nothing is known of the scale but that it is at most the value.
        least, most = _wanted(noise, scale), _wanted(noise, scale or abs(value))
        wanted = least, max(least, most)
        return [self._rescaled(x, value, j, usual[j], wanted, noise) for j in range(x.size)]

    def _measure_noise(self, x: Vector, value: float) -> float:
        size = np.maximum(np.abs(x), np.where(x == 0, self._spacing / _CHANGE, 0.0))
        direction = self._inward(x, size * _random(x).uniform(0.5, 1.0, x.size))
        return noise_along(lambda step: self._value(self._clip(x + step * direction)), value)

    def _rescaled(
        self,
        x: Vector,
        value: float,
        j: int,
        found: _Difference,
        wanted: tuple[float, float],
        noise: float,
    ) -> _Difference:
        """Change the spacing of coordinate j until the value changes by about as ``wanted``."""
        factor, (least, most) = 1.0, wanted
        for _ in range(_STRIDES if most else 0):
            if found.change <= _LATITUDE * most:
                break
            # The change may fall far faster than the spacing, so a long stride could lose it all.
            factor *= (
                max(most / found.change, 1 / _STRIDE) if found.change < math.inf else 1 / _STRIDE
            )
            found = self._difference(x, value, j, factor)
        trial, tried = found, factor
        for _ in range(_STRIDES if factor == 1 else 0):
            if not trial.change <= least / 10:
                break
            tried *= min(least / trial.change, _STRIDE) if trial.change else _STRIDE
            trial = self._difference(x, value, j, tried)
            # A hidden slope shows as a fall. A rise alone is another piece, or a curve.
            if trial.fall > noise:
                found, factor = trial, tried
            elif trial.change > 10 * noise:
                break
        self._spacing[j] = max(factor * self._spacing[j], math.ulp(x[j]))
        return found

    def _curves_smoothly(
        self, x: Vector, value: float, j: int, usual: _Difference, noise: float
    ) -> bool:
        """Tell whether a quarter of the spacing gives the same parabola."""
        near = self._difference(x, value, j, 0.25)
        slack = _QUADRATIC * usual.bend + 64 * noise
        turn = abs(usual.slope - near.slope) * self._spacing[j]
        return bool(abs(usual.bend - 16 * near.bend) <= slack and turn <= slack)

    def _beside(
        self, x: Vector, value: float, share: float, straight: float
    ) -> tuple[Vector, float] | None:
        """Return the gradient at a nearby point that is clear of kinks, if one is found."""
        random, spacing = _random(x), np.maximum(share * self._spacing, 4 * _EPS * np.abs(x))
        for offset in _OFFSETS:
            y = self._clip(x + self._inward(x, offset * spacing * random.standard_normal(x.size)))
            there, g = self._value(y), np.empty(x.size)
            for j in range(x.size):
                g[j], bend, _, _ = self._difference(y, there, j, share)
                if not (bend <= straight or (offset == _OFFSETS[-1] and bend < math.inf)):
                    break
            else:
                return g, abs(value - there - dot(g, x - y))
        return None

    def _difference(self, x: Vector, value: float, j: int, share: float) -> _Difference:
        """Fit a parabola along coordinate j: centred, or to one side at the domain's edge."""
        start, room = float(x[j]), self._upper[j] / 4 - self._lower[j] / 4
        h = max(min(share * float(self._spacing[j]), room), 4 * math.ulp(start))
        if room < h:  # The bounds leave it no room to move.
            return _Difference(0.0, 0.0, 0.0, 0.0)
        h = (start + h) - start
        for near, far in ((1, -1), (1, 2), (-1, -2)):
            ends = (start + near * h, start + far * h)
            if min(ends) < self._lower[j] or max(ends) > self._upper[j]:
                continue
            a, b = (self._along(x, j, end) - value for end in ends)
            if not math.isfinite(a + b):
                continue
            if far == -1:
                return _Difference((a - b) / (2 * h), abs(a + b), max(abs(a), abs(b)), -min(a, b))
            return _Difference(near * (4 * a - b) / (2 * h), abs(b - 2 * a), abs(a), -min(a, b))
        return _Difference(math.nan, math.nan, math.nan, math.nan)

    def _inward(self, x: Vector, shift: Vector) -> Vector:
        return np.where((self._lower <= x + shift) & (x + shift <= self._upper), shift, -shift)

    def _clip(self, x: Vector) -> Vector:
        return np.clip(x, self._lower, self._upper)

    def _along(self, x: Vector, j: int, coordinate: float) -> float:
        y = x.copy()
        y[j] = coordinate
        return self._value(y)

    def _value(self, x: Vector) -> float:
        if self._meter:
            self._meter.spend()
        return self._fun(x)


def _wanted(noise: float, scale: float) -> float:
    """Return the change of the value that the usual spacing should cause."""
    return max(_CHANGE * scale, 10 * noise / _accuracy(noise, scale))


def _accuracy(noise: float, scale: float) -> float:
    """Return the share of the gradient that is left to noise, in return for staying near."""
    balance = 30 * math.sqrt(noise / scale) if scale else math.inf
    return min(max(balance, _BEST_ACCURACY), _WORST_ACCURACY)


def _random(x: Vector) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(x.tobytes()))
