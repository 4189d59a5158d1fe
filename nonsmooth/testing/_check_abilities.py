"""Checks that the optional abilities agree with ``at``: rays, their pieces, and the split."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..protocols import Pieces, Split, Vector
from ._probe import BAND, MARGIN, SLOPE_TOL, Counterexample, Probe, Sample, reach

# Steps, in units of p, that no lattice of kinks is likely to share.
_STEPS = (0.0137, 0.419, 1.731)
_BRACKETS = ((0.0, math.inf), (0.0, 0.731), (0.283, 1.917), (0.611, math.inf))
# The slope is compared between so many pairs of neighbouring breakpoints at most.
_INTERVALS = 12


def check_ray(probe: Probe, x: Vector, p: Vector) -> None:
    """Compare the oracles on a ray with fresh ones, and so for a ray from one of them."""
    origin = probe.at(x)
    for name, direction in (("along(p)", p), ("a second ray, back from x + 1.731 * p,", -0.37 * p)):
        if not (origin.finite and hasattr(origin.oracle, "along")):
            return
        ray, start = origin.oracle.along(direction), origin
        for step in _STEPS:
            fresh = probe.at(start.x + step * direction)
            if not fresh.finite:
                return
            origin = Sample(fresh.x, ray.at(step, fresh.x))
            if reason := _difference(probe, origin, fresh, start, direction):
                message = f"The ray disagrees with at(): at step {step:g} {name} has {reason}."
                raise Counterexample("ray", message, x, p)


def _difference(probe: Probe, cached: Sample, fresh: Sample, start: Sample, p: Vector) -> str:
    miss = abs(cached.value - fresh.value)
    if not miss <= probe.rounding(fresh):
        everywhere = np.ones(probe.dim)
        if not miss <= MARGIN * (probe.noise(fresh, everywhere) + probe.noise(start, everywhere)):
            return f"the value {cached.value:.9g}, not {fresh.value:.9g}"
    for q in (p, reach(p) * np.cos(np.arange(probe.dim))):
        slopes = [float(cached.g @ q), *cached.slopes(q)]
        tolerance = probe.slope_tolerance(q, fresh.g, start.g)
        if np.abs(np.subtract(slopes, fresh.g @ q)).max() <= tolerance:
            continue
        # Rounding may have put the two on different sides of a kink.
        nearby = [probe.at(fresh.x + sign * BAND * reach(fresh.x) * np.sign(q)) for sign in (1, -1)]
        nearby += [probe.at(fresh.x + sign * BAND * q) for sign in (1, -1)]
        seen = [float(fresh.g @ q), *fresh.slopes(q), *(float(s.g @ q) for s in nearby if s.finite)]
        for slope in slopes:
            if not abs(slope - seen[0]) <= tolerance + MARGIN * np.ptp(seen):
                return f"a subgradient with the slope {slope:.6g}, not {seen[0]:.6g}"
    return ""


def check_pieces(probe: Probe, x: Vector, p: Vector) -> None:
    """Compare the slopes that ``pieces`` implies with those of fresh oracles."""
    origin = probe.at(x)
    ray: Any = origin.oracle.along(p) if origin.finite and hasattr(origin.oracle, "along") else None
    if not hasattr(ray, "pieces"):
        return
    unit = 1 / np.max(np.abs(p) / reach(x))
    for start, stop in _BRACKETS:
        pieces: Pieces = ray.pieces(start, stop)
        call = f"along(p).pieces({start:g}, {stop:g})"
        steps, blur = pieces.steps, BAND * (unit + start)
        outside = steps[(steps < start - blur) | (steps > (stop + blur) * (1 + BAND))]
        if outside.size:
            reason = f"{call} has the breakpoint {outside[0]:.6g}, outside its bracket."
            raise Counterexample("pieces", reason, x, p)
        for step in _between(steps, start, stop, unit):
            fresh = probe.at(x + step * p)
            if not fresh.finite:
                continue
            blur = BAND * (unit + step)
            low, _ = _slope(pieces, start, step - blur)
            high, size = _slope(pieces, start, step + blur + pieces.resolution)
            tolerance = SLOPE_TOL * size + probe.slope_tolerance(p, fresh.g, origin.g)
            if pieces.bends is not None:
                tolerance += pieces.resolution * float(np.abs(pieces.bends).sum())
            seen = [float(fresh.g @ p), *fresh.slopes(p)]
            if not (low - tolerance <= max(seen) and min(seen) <= high + tolerance):
                raise Counterexample(
                    "pieces",
                    f"{call} disagrees with at(): it implies the slope {low:.6g} at step "
                    f"{step:.6g}, where the slope is {seen[0]:.6g}.",
                    x,
                    p,
                )


def _between(steps: Vector, start: float, stop: float, unit: float) -> Vector:
    """Return steps inside the pieces: close to the ends of each, and in between."""
    inner = np.unique(steps[(steps > start) & (steps < min(stop, start + 1e6 * unit))])
    end = stop if stop < math.inf else 2 * inner.max(initial=start) + 10 * unit
    edges = np.concatenate([[start], inner, [end]])
    chosen = np.unique(np.linspace(0, edges.size - 2, _INTERVALS).astype(int))
    trials = edges[chosen, None] + np.diff(edges)[chosen, None] * [0.003, 0.41, 0.997]
    return np.asarray(trials[trials > start + MARGIN * BAND * (unit + start)])


def _slope(pieces: Pieces, start: float, step: float) -> tuple[float, float]:
    """Return the slope at ``step``, and the size of the terms that add up to it."""
    passed = pieces.steps <= step
    terms = [np.array([pieces.slope, pieces.curvature * (step - start)]), pieces.jumps[passed]]
    if pieces.bends is not None:
        terms.append(pieces.bends[passed] * (step - pieces.steps[passed]))
    joined = np.concatenate(terms)
    return float(joined.sum()), float(np.abs(joined).sum())


def check_split(probe: Probe, split: Split, sample: Sample) -> None:
    """Check that penalties and risk add up to the objective."""
    x = sample.x
    penalty = float(split.l2 @ x**2 / 2 + split.l1 @ np.abs(x))
    total = penalty + (0.0 if split.risk is None else split.risk.at(x).value)
    miss = abs(total - sample.value)
    if not miss <= BAND * penalty and not miss <= MARGIN * probe.noise(sample, np.ones(x.size)):
        reason = f"The parts of split() add up to {total:.9g} at x, not to {sample.value:.9g}."
        raise Counterexample("split", reason, x)
