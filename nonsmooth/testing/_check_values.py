"""Checks of subgradients and convexity against the objective's values."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ..protocols import Vector
from ._probe import BAND, MARGIN, Counterexample, Probe, Sample, reach, require

# The steps of difference quotients, relative to max(1, |x|).
_STEPS = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
# A chord is tested at these shares of its length, crowded at both ends.
_SHARES = (0.5, 0.25, 0.75, 0.1, 0.9, 0.4, 0.6, 1e-2, 1 - 1e-2, 1e-3, 1 - 1e-3)


def check_slope(probe: Probe, x: Vector, p: Vector) -> None:
    """Compare ``subgradient() @ p`` with difference quotients. Needs no convexity.

    A mismatch counts if quotients and slopes are each steady on both sides and over two step
    sizes, which rules out kinks and curvature, and if it stays at every other step size,
    which rules out rounding.
    """
    here = probe.at(x)
    if not here.finite:
        return
    slope, unit = float(here.g @ p), 1 / np.max(np.abs(p) / reach(x))
    rows = []
    for h in unit * np.array(_STEPS):
        left, right = probe.at(x - h * p), probe.at(x + h * p)
        if not (left.finite and right.finite):
            break
        quotients = np.array([here.value - left.value, right.value - here.value]) / h
        slopes = np.array([left.g @ p, slope, right.g @ p])
        miss = quotients.mean() - slopes @ [1, 4, 1] / 6
        if abs(miss) <= probe.slope_tolerance(p, here.g):
            return
        rows.append((h, quotients, slopes, miss))
    for (_, fine, _, _), (h, coarse, slopes, miss) in pairwise(rows):
        unsteady = np.ptp([*fine, *coarse]) + np.ptp(slopes)
        if (
            abs(miss) > MARGIN * unsteady
            and all(abs(row[3]) > abs(miss) / 2 for row in rows if row[0] <= MARGIN * h)
            and all(abs(row[3]) > abs(miss) / MARGIN for row in rows)
            and abs(miss) * h > MARGIN * (probe.rounding(here) + BAND * unit * abs(miss))
            and all(  # Ripples can alias a few slopes, but not many at random places.
                MARGIN * abs(probe.at(x + step * p).g @ p - slope) < abs(miss)
                for step in h * probe.rng.uniform(-1, 1, 12)
            )
        ):
            raise Counterexample(
                "subgradient",
                f"Wrong subgradient: at x, subgradient() @ p is {slope:.6g}, but the values "
                f"change at the rate {fine.mean():.6g} along p.",
                x,
                p,
            )


def cut_excess(probe: Probe, here: Sample, g: Vector, there: Sample) -> float:
    """Return how far the cut ``g`` from ``here`` lies above ``there``; 0 if within noise."""
    p = there.x - here.x
    excess = here.value + float(g @ p) - there.value
    allowed = here.error + probe.slope_tolerance(p, g, here.g)
    if not (there.finite and excess > allowed + probe.rounding(here) + probe.rounding(there)):
        return 0.0
    noise = probe.noise(here, p) + probe.noise(there, p) + BAND * np.abs(g * (p != 0)) @ reach(p)
    return excess if excess > allowed + MARGIN * noise else 0.0


def cut_above(probe: Probe, samples: Sequence[Sample]) -> tuple[Sample, Sample] | None:
    """Return a pair of which the first one's cut lies above the second, if there is one."""
    if not samples:
        return None
    points, values = np.array([s.x for s in samples]), np.array([s.value for s in samples])
    for here in samples:
        moves = points - here.x
        scale = np.abs(moves) @ np.abs(here.g) + np.abs(values) + abs(here.value)
        shares = np.nan_to_num((here.value + moves @ here.g - values) / scale)
        there = samples[int(shares.argmax())]
        if cut_excess(probe, here, here.g, there):
            return here, there
    return None


def check_chord(probe: Probe, x: Vector, p: Vector) -> None:
    """Test convexity from values alone, between ``x`` and ``x + p``."""
    first, last = probe.at(x), probe.at(x + p)
    if not (first.finite and last.finite):
        return
    for share in _SHARES:
        inner = probe.at(x + share * p)
        chord = (1 - share) * first.value + share * last.value
        if inner.finite and inner.value > chord:
            noise = probe.noise(inner, p) + (1 - share) * probe.noise(first, p)
            if inner.value - chord > MARGIN * (noise + share * probe.noise(last, p)):
                raise Counterexample(
                    "convex",
                    f"Declared convex, but is not: the value at x + {share:g} * p is "
                    f"{inner.value:.9g}, above the chord from x to x + p, {chord:.9g}.",
                    x,
                    p,
                )


def check_dent(probe: Probe, here: Sample, there: Sample) -> None:
    """Test convexity near a cut that lies above the function."""
    p = there.x - here.x
    for share in (1.0, 0.1, 1e-2):
        require(partial(check_chord, probe), here.x, share * p)
        require(partial(check_chord, probe), here.x - share * p, 2 * share * p)


def blame_cut(probe: Probe, here: Sample, there: Sample) -> Counterexample:
    """Tell whether a cut lies above a declared convex function by its fault or the function's."""
    check_dent(probe, here, there)
    p = there.x - here.x
    return Counterexample(
        "subgradient",
        f"Wrong subgradient, or not convex: the cut from x promises at least "
        f"{here.value + here.g @ p:.9g} at x + p, where the value is {there.value:.9g}.",
        here.x,
        p,
    )
