"""The one test of stationarity, for runs that can prove no bound.

An aggregate of cuts lies under a convex function. So its linearization error, plus its fall
over a box about x, is the most that can be gained in the box. The test asks that this be
within tolerance. It depends on the units of neither x nor the function, because the box is
as large as x, as the way from the start, and as the distance over which the subgradients
themselves would use up the function's value.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dnrm2

from .._kernels.vectors import dot
from .._result import Outcome, Status
from .._run import Run
from ..protocols import Vector
from .minorant import ROUNDING
from .separable import Separable

# A test that also passes in a box this much larger needs no confirmation.
_FAR = 1e6
# Without declared convexity, a cut counts in full only within this share of the box.
NEAR = 1e-3
# However loose the tolerance, an aggregate must be this small beside its subgradients.
_TINY = 1e-5
# When rounding stops a run at an optimum of 0, atol is widened by up to this factor.
_WIDENING = 1e3
# The share of such a value that a stretch must gain, with so many variables that it is long.
_CRAWL, _LONG_STRETCH = 0.15, 200


class Verdict(NamedTuple):
    """The most that can be gained in the box and in the far one, and what is allowed."""

    gain: float
    far_gain: float
    allowed: float
    error: float
    length: float
    threshold: float

    @property
    def passed(self) -> bool:
        return self.gain <= self.allowed

    @property
    def decisive(self) -> bool:
        return self.far_gain <= self.allowed

    def numbers(self) -> str:
        return (
            f"a convex combination of nearby subgradients has length {self.length:.2e} "
            f"(threshold {self.threshold:.2e}) and linearization error {self.error:.2e} "
            f"(tolerance {self.allowed:.2e})"
        )

    def converged(self) -> Outcome:
        return Outcome(
            Status.CONVERGED, f"Stationary: {self.numbers()}. This is no proof of optimality."
        )


def allowance(run: Run, value: float) -> float:
    """Return the error that the tolerances allow at ``value``."""
    options = run.options
    return options.atol if abs(value) <= options.atol else options.tol * abs(value)


def crawl(run: Run, value: float) -> float:
    """Return the gain that a long stretch must make where the optimum seems to be 0.

    Relative gains that would count elsewhere never get there.
    """
    near = min(_WIDENING * run.options.atol, _TINY * (run.start_value - value))
    return _CRAWL * abs(value) if abs(value) <= near and run.dim > _LONG_STRETCH else 0.0


def extent(run: Run, x: Vector) -> Vector:
    """Return the scale of each coordinate, as far as x and the start show it."""
    sizes = np.maximum(np.abs(x), np.abs(x - run.start))
    return np.maximum(sizes, dnrm2(sizes) / math.sqrt(x.size) or 1.0)


def diameter(run: Run, x: Vector) -> float:
    return float(dnrm2(extent(run, x)))


def remoteness(run: Run, x: Vector, value: float, distances: Vector) -> Vector:
    """Return least errors for far cuts, which say nothing about a function that is not convex."""
    ratios = np.minimum(distances / (NEAR * diameter(run, x) or 1.0), 1 / NEAR)
    errors: Vector = allowance(run, value) * ratios**2
    return errors


def judge(
    run: Run,
    separable: Separable,
    x: Vector,
    value: float,
    slope: Vector,
    error: float,
    widths: Vector,
) -> Verdict:
    """Test an aggregate ``slope`` of the risk, summed from terms of the size ``widths``."""
    allowed, way = allowance(run, value), x - run.start
    secant = (run.start_value - value) / (math.sqrt(dot(way, way)) or math.inf)
    steepness = max(math.sqrt(dot(widths, widths)), secant)
    share = min(max(run.options.tol, ROUNDING), _TINY)
    least = min(allowed / share / steepness, 1e100) if steepness > 0 else 0.0
    radius = wide = np.maximum(extent(run, x), least)
    if (intercepts := getattr(run.objective, "unpenalized", None)) is not None:
        # An intercept moves scores one for one, however small large features make the rest of x.
        radius = wide = np.maximum(wide, intercepts)
    if least and abs(value) <= min(run.options.atol, share * (run.start_value - value)):
        # A long descent does not end this close to 0 by chance, and a flat minimum there would
        # need the square of atol to pass in the whole box.
        radius = np.full(x.size, least)
    # No sum of subgradients comes out shorter than its rounding.
    slack = ROUNDING * widths
    y, fall = separable.descend(x, slope, radius, slack)
    gain = far_gain = error + float(fall.sum())
    if gain <= allowed:
        far_gain = error + float(separable.descend(x, slope, _FAR * wide, slack)[1].sum())
    # Where a penalty or a bound stops the fall, it is part of the linearization error.
    stopped = np.abs(y - x) < (1 - NEAR) * radius
    rates = np.where(stopped, 0.0, fall / radius)
    length, unstopped = math.sqrt(dot(rates, rates)), float(fall[~stopped].sum())
    threshold = allowed * length / unstopped if unstopped else allowed / float(radius.max())
    return Verdict(gain, far_gain, allowed, gain - unstopped, length, threshold)


def at_zero(run: Run, verdict: Verdict, value: float) -> Verdict:
    """Judge again a run that can get no further, if its optimum cannot be told from 0."""
    scale = min(abs(run.start_value - value), 1.0)
    allowed = max(min(_WIDENING * run.options.atol, run.options.tol * scale), run.options.atol)
    if verdict.passed or not abs(value) <= min(2 * verdict.gain, allowed):
        return verdict
    widened = verdict.threshold * allowed / (verdict.allowed or math.inf)
    return verdict._replace(allowed=allowed, threshold=widened)
