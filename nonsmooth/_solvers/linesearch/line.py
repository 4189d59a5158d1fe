"""The objective along a direction, as line searches see it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ..._core.run import Point, Run
from ..._kernels.vectors import dot, move
from ...protocols import Pieces, Piecewise, Ray, Vector
from .exact import exact_search
from .wolfe import wolfe_search


class SearchLine:
    """A `Line` that evaluates through the run and remembers what it has seen."""

    def __init__(
        self, run: Run, origin: Point, p: Vector, slope: float, initial_step: float, ray: Ray | None
    ) -> None:
        self.initial_step = initial_step
        self._run, self._origin, self._p, self._ray = run, origin, p, ray
        self._values = {0.0: origin.value}
        self._slopes = {0.0: slope}
        self._points = {0.0: origin}
        self._subgradients: dict[float, Vector] = {}

    def point(self, step: float) -> Point:
        if step not in self._points:
            # Points hold per-row arrays, so beside the origin only two stay: the lowest,
            # which a search is likeliest to return, and the new one.
            lowest = min(self._points, key=self._values.__getitem__)
            self._points = {0.0: self._origin, lowest: self._points[lowest]}
            self._subgradients = {s: g for s, g in self._subgradients.items() if s == lowest}
            self._points[step] = self._run.evaluate(self._position(step), self._ray, step)
            self._values[step] = self._points[step].value
        return self._points[step]

    def _position(self, step: float) -> Vector:
        return move(self._origin.x, self._p, step)

    def _heading(self, step: float) -> Vector:
        return self._p

    def first_rise(self) -> float | None:
        """Return the least step tried where the line has stopped falling steeply, if any."""
        slope = self._slopes[0.0]
        known = sorted(step for step in self._values if self._slopes.get(step, 0.0) > slope / 2)
        return known[0] if known and slope / 2 < self.slope(known[0]) < math.inf else None

    def subgradient(self, step: float) -> Vector:
        """Return the subgradient at ``step`` that rises most along the line."""
        if step not in self._subgradients:
            g = self.point(step).argsup(self._p)
            self._subgradients[step] = g
        return self._subgradients[step]

    def value(self, step: float) -> float:
        return self._values[step] if step in self._values else self.point(step).value

    def slope(self, step: float) -> float:
        if step not in self._slopes:
            finite = math.isfinite(self.value(step))
            slope = dot(self.subgradient(step), self._heading(step)) if finite else math.nan
            self._slopes[step] = slope
        return self._slopes[step]


class ExactLine(SearchLine):
    """A line that is also `Piecewise`."""

    def pieces(self, start: float, stop: float) -> Pieces:
        return cast(Piecewise, self._ray).pieces(start, stop)


class _ProjectedLine(SearchLine):
    """A line that bends along the bounds where it meets them."""

    def _position(self, step: float) -> Vector:
        lower, upper = cast(tuple[Vector, Vector], self._run.bounds)
        return np.clip(super()._position(step), lower, upper)

    def _heading(self, step: float) -> Vector:
        lower, upper = cast(tuple[Vector, Vector], self._run.bounds)
        x = self._position(step)
        return np.where(np.where(self._p > 0, x < upper, x > lower), self._p, 0.0)


def line_from(run: Run, origin: Point, p: Vector, slope: float, initial_step: float) -> SearchLine:
    """Return the line from ``origin`` along ``p``, whose right derivative there is ``slope``."""
    if run.bounds is not None:
        return _ProjectedLine(run, origin, p, slope, initial_step, None)
    # A value from a ray is checked by one more call at the end, which a callable's user would see.
    ray = _ray(origin, p)
    if not (hasattr(ray, "pieces") or getattr(run.objective, "exact_argsup", True)):
        ray = None
    kind = ExactLine if hasattr(ray, "pieces") else SearchLine
    return kind(run, origin, p, slope, initial_step, ray)


def first_length(x: Vector) -> float:
    """Return the length of a first step, when nothing is known but x.

    It is modest beside x and beside 1: a search lengthens a step at little cost, while a wild
    one may overflow in the user's function.
    """
    size = math.sqrt(dot(x, x)) or 1.0
    return max(min(0.1 * size, 1.0), 1e-3, min(1e-6 * size, 1e150))


def has_exact_search(point: Point) -> bool:
    """Tell whether the lines from ``point`` know their breakpoints."""
    return hasattr(_ray(point, np.ones_like(point.x)), "pieces")


def _ray(point: Point, p: Vector) -> Ray | None:
    along = getattr(point.oracle, "along", None)
    return along(p) if along else None


def choose_search(run: Run, point: Point) -> Callable[[Any], float]:
    """Return the search that the option ``line_search`` asks for."""
    choice = run.options.line_search
    if not isinstance(choice, str):
        return choice
    if choice != "wolfe" and run.bounds is None and has_exact_search(point):
        return exact_search
    if choice == "exact":
        raise ValueError(
            "option line_search='exact' needs an objective that is piecewise quadratic along "
            "lines: every term's oracle must have along(p), with pieces(start, stop), "
            "and there can be no bounds. Use 'wolfe' or 'auto'."
        )
    return wolfe_search
