"""The one test of stationarity, for runs that can prove no bound.

An aggregate of cuts lies under a convex function. So its linearization error, plus its fall
over a box about x, is the most that can be gained in the box. The test asks that this be
within tolerance. The box is as large as x, as the way from the start, and as the distance over
which the subgradients themselves would use up the function's value. Its shape is right only in
whitened coordinates, which the route sees to before it accepts a verdict.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dnrm2

from .._kernels.vectors import dot
from ..protocols import Vector
from .regularizer import Regularizer
from .result import Outcome, Status
from .run import Run
from .tolerance import ROUNDING

# A test that also passes in a box this much larger needs no confirmation.
FAR = 1e6
# Without declared convexity, a cut counts in full only within this share of the box.
NEAR = 1e-3
# However loose the tolerance, an aggregate must be this small beside its subgradients.
_TINY = 1e-5
NO_PROOF = "This is no proof of optimality."


class Verdict(NamedTuple):
    """The most that can be gained in the box and in the far one, and what is allowed.

    ``slope`` is the aggregate, in the coordinates where no penalty or bound stops its fall.
    At an optimum of 0, the box is a ``small_box`` in proportion to the tolerance.
    """

    gain: float
    far_gain: float
    allowed: float
    error: float
    slope: Vector
    threshold: float
    small_box: bool

    @property
    def passed(self) -> bool:
        return self.gain <= self.allowed

    @property
    def decisive(self) -> bool:
        return self.far_gain <= self.allowed

    def numbers(self) -> str:
        return (
            f"a convex combination of nearby subgradients has length {dnrm2(self.slope):.2e} "
            f"(threshold {self.threshold:.2e}) and linearization error {self.error:.2e} "
            f"(tolerance {self.allowed:.2e})"
        )

    def converged(self) -> Outcome:
        message = f"Stationary: {self.numbers()}. {NO_PROOF}"
        return Outcome(Status.CONVERGED, message, self.slope)


def extent(run: Run, x: Vector) -> Vector:
    """Return the scale of each coordinate, as far as x and the start show it."""
    sizes = np.maximum(np.abs(x), np.abs(x - run.start))
    return np.maximum(sizes, dnrm2(sizes) / math.sqrt(x.size) or 1.0)


def diameter(run: Run, x: Vector) -> float:
    return float(dnrm2(extent(run, x)))


def near_bounds(run: Run) -> NDArray[np.int8]:
    """Count each coordinate's bounds, but for those so far away that they stand for none."""
    if run.bounds is None:
        return np.zeros(run.dim, np.int8)
    near = np.abs(np.array(run.bounds) - run.x) <= FAR * extent(run, run.x)
    counts: NDArray[np.int8] = near.sum(axis=0, dtype=np.int8)
    return counts


def remoteness(run: Run, x: Vector, value: float, distances: Vector) -> Vector:
    """Return least errors for far cuts, which say nothing about a function that is not convex."""
    ratios = np.minimum(distances / (NEAR * diameter(run, x) or 1.0), 1 / NEAR)
    errors: Vector = run.tolerance.allowed(value) * ratios**2
    return errors


def judge(
    run: Run,
    regularizer: Regularizer,
    x: Vector,
    value: float,
    slope: Vector,
    error: float,
    widths: Vector,
    box: Vector | None = None,
) -> Verdict:
    """Test an aggregate ``slope`` of the risk, summed from terms of the size ``widths``.

    A caller that knows the scale of each coordinate gives the radii of the ``box``.
    """
    allowed, way = run.tolerance.allowed(value), x - run.start
    descent = run.start_value - value
    steepness = max(
        math.sqrt(dot(widths, widths)), descent / (math.sqrt(dot(way, way)) or math.inf)
    )
    share = min(max(run.options.tol, ROUNDING), _TINY)
    least = min(allowed / share / steepness, 1e100) if steepness > 0 else 0.0
    radius = wide = np.maximum(extent(run, x), least) if box is None else np.maximum(box, 1e-300)
    small_box = least > 0 and run.tolerance.at_zero(value) and abs(value) <= share * descent
    if small_box:
        # A long descent does not end this close to 0 by chance, and a flat minimum there would
        # need the square of the tolerance to pass in the whole box.
        radius = np.full(x.size, least)
    # No sum of subgradients comes out shorter than its rounding.
    slack = ROUNDING * widths
    p, fall = regularizer.descend(x, slope, radius, slack)
    gain = far_gain = error + float(fall.sum())
    if gain <= allowed:
        far_gain = error + float(regularizer.descend(x, slope, FAR * wide, slack)[1].sum())
    # Where a penalty or a bound stops the fall, it is part of the linearization error.
    stopped = np.abs(p) < (1 - NEAR) * radius
    rates = np.where(stopped, 0.0, np.copysign(fall / radius, -p))
    length, unstopped = math.sqrt(dot(rates, rates)), float(fall[~stopped].sum())
    threshold = allowed * length / unstopped if unstopped else allowed / float(radius.max())
    return Verdict(gain, far_gain, allowed, gain - unstopped, rates, threshold, small_box)


def with_curvature(verdict: Verdict, scale: float) -> Verdict:
    """Judge again, as if the function curved up by its ``scale`` over the box."""
    fall = verdict.gain - verdict.error
    share = min(fall / (scale or math.inf), 1.0) or 1.0
    return verdict._replace(gain=verdict.error + share * fall, threshold=verdict.threshold / share)


def at_zero(run: Run, verdict: Verdict, value: float) -> Verdict:
    """Judge again a run that can get no further, if its optimum cannot be told from 0."""
    allowed = run.tolerance.near_zero(value)
    if verdict.passed or not abs(value) <= min(2 * verdict.gain, allowed):
        return verdict
    if verdict.small_box and verdict.gain - verdict.error > verdict.allowed:
        return verdict  # That box would grow with the tolerance.
    widened = verdict.threshold * allowed / (verdict.allowed or math.inf)
    return verdict._replace(allowed=allowed, threshold=widened)
