"""The hunt for kinks, and the checks of an oracle on them.

Values cannot tell a point on a kink from one a rounding error beside it, where an exact
``argsup`` rightly sees one side only. So a missed side is held against ``argsup`` only where
the tie is certain, or where it misses a great many.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..protocols import Vector
from ._check_values import check_dent, cut_above, cut_excess
from ._probe import Counterexample, Probe, Sample, last_bit, reach

# A bracket is quartered in the first rounds, to tell a jump from curvature, and then halved.
_QUARTERINGS = 4
# After the first count curvature no longer shows; the second reaches neighbouring floats.
_OUTER_ROUNDS, _ROUNDS = 20, 70
# A step that leaves a zero coordinate but can cross no other kink, and whose square is a float.
_INFINITESIMAL = 1e-100
# A step that is exact on small integers and crosses only kinks within rounding of them.
_HAIR = 2.0**-40
# An argsup is at fault when it misses so many likely ties. Each may take this many attempts.
_WITNESSES, _PATIENCE = 12, 6
# A coordinate with less than this share of a jump has no part in the kink.
_NEGLIGIBLE = 1e-4

_ADVICE = "If argsup knows only one subgradient, set exact_argsup = False on the objective."


class Crossing(NamedTuple):
    """Neighbouring points on both sides of a kink, and the subgradients a little further out."""

    low: Sample
    high: Sample
    before: Vector
    after: Vector
    p: Vector

    @property
    def jump(self) -> float:
        return float((self.after - self.before) @ self.p)

    @property
    def oblique(self) -> bool:
        """Whether the kink's position depends on more than one coordinate."""
        return _is_oblique(self.after - self.before)

    @property
    def acknowledged(self) -> bool:
        """Whether ``argsup`` sees two sides at either point."""
        spread = max(np.ptp(sample.slopes(self.p)) for sample in (self.low, self.high))
        return bool(spread > 1e-3 * abs(self.jump))


def _is_oblique(jump: Vector) -> bool:
    return bool(np.count_nonzero(np.abs(jump) > _NEGLIGIBLE * np.abs(jump).max()) > 1)


def locate(probe: Probe, low: Sample, high: Sample) -> Crossing | None:
    """Close in on a jump of the slope between two samples, if one is found."""
    p = high.x - low.x
    outer = low.g, high.g
    for round_ in range(_ROUNDS):
        middle = (low.x + high.x) / 2
        if (middle == low.x).all() or (middle == high.x).all():
            break
        inner = [middle]
        if round_ < _QUARTERINGS:
            inner = [(low.x + middle) / 2, middle, (middle + high.x) / 2]
        samples = [low, *map(probe.at, inner), high]
        if not all(sample.finite for sample in samples):
            return None
        rises = [b - a for a, b in pairwise(float(sample.g @ p) for sample in samples)]
        # Curvature raises the slope in all cells alike, so the least rise is the baseline.
        baseline = min(rises, key=abs)
        cell = rises.index(max(rises, key=lambda rise: abs(rise - baseline)))
        low, high = samples[cell : cell + 2]
        if not abs(rises[cell]) > probe.slope_tolerance(p, low.g, high.g):
            return None
        if round_ == _OUTER_ROUNDS:
            outer = low.g, high.g
    crossing = Crossing(low, high, *outer, p)
    return crossing if abs((high.g - low.g) @ p) > abs(crossing.jump) / 4 else None


def check_kink(probe: Probe, x: Vector, p: Vector, *, convex: bool, declared: bool) -> None:
    """Check what the oracle at ``x`` returns for ``p`` and ``-p``.

    ``convex`` says that nothing has spoken against convexity, ``declared`` that it is promised.
    """
    here = probe.at(x)
    if not np.isfinite(here.value):
        return
    answers = {
        "subgradient()": here.g,
        "argsup(p)": here.oracle.argsup(p),
        "argsup(-p)": here.oracle.argsup(-p),
    }
    unit = 1 / np.max(np.abs(p) / reach(x))
    around = [probe.at(x + h * unit * p) for h in (0.1, -0.1, 1e-3, -1e-3, 1e-5, -1e-5)]
    for name, g in answers.items():
        fault = name.partition("(")[0]
        if not np.isfinite(g).all():
            if _is_lipschitz(probe, here, unit * p):
                reason = f"{name} is not finite at x, where the value and nearby slopes are."
                raise Counterexample(fault, reason, x, p)
            return
        there = next((s for s in around if convex and cut_excess(probe, here, g, s)), None)
        if there is None or not (declared or _is_convex_near(probe, here, there)):
            continue
        if declared:
            check_dent(probe, here, there)
        step = (there.x - x) @ p / (p @ p)
        raise Counterexample(
            fault,
            f"{name} is not a subgradient at x: its cut promises at least "
            f"{here.value + g @ (there.x - x):.9g} at x + {step:.3g} * p, where the value is "
            f"{there.value:.9g}.",
            x,
            p,
        )


def _is_lipschitz(probe: Probe, here: Sample, p: Vector) -> bool:
    """Tell a kink from a cusp, the edge of the domain or an overflow."""
    for q in (p, probe.direction(here.x)):
        for sign in (1, -1):
            far, near = probe.at(here.x + sign * 1e-4 * q), probe.at(here.x + sign * 1e-12 * q)
            if not (far.finite and near.finite) or abs(near.g).max() > 1.1 * abs(far.g).max():
                return False
    return True


def _is_convex_near(probe: Probe, here: Sample, there: Sample) -> bool:
    """Tell whether the cuts from all round ``here`` support the function."""
    radius = np.max(np.abs(there.x - here.x) / reach(here.x))
    offsets = [size * probe.direction(here.x) for size in (radius, 1e-4) for _ in range(20)]
    ring = [probe.at(here.x + sign * d) for d in offsets for sign in (1, -1)]
    # The function may also bend down between the two, or just there.
    between = [here.x + share * (there.x - here.x) for share in (1e-2, 0.1, 0.3, 0.6, 1.0)]
    ring += [probe.at(x + 1e-4 * radius * probe.direction(x)) for x in between]
    return (
        all(sample.finite for sample in ring)
        and not any(cut_excess(probe, sample, sample.g, here) for sample in ring)
        and cut_above(probe, ring) is None
    )


def check_argsup(probe: Probe, x: Vector, p: Vector) -> None:
    """Check that no subgradient at ``x`` rises faster along ``p`` than ``argsup(p)``."""
    here = probe.at(x)
    if not here.finite:
        return
    g = here.oracle.argsup(p)
    # Not random, so that a failure repeats while it is being shrunk.
    other = np.roll(p, 1) + np.abs(p).max() * np.cos(np.arange(x.size))
    for name, rival in (
        ("subgradient()", here.g),
        ("argsup(-p)", here.oracle.argsup(-p)),
        ("argsup of another direction", here.oracle.argsup(other)),
    ):
        if _beats(probe, rival, g, p):
            raise Counterexample(
                "argsup",
                f"argsup(p) does not maximize g @ p at x: it gives {g @ p:.6g}, but {name} "
                f"gives {rival @ p:.6g}.",
                x,
                p,
            )
    _check_at_zeros(probe, here, np.where(x == 0, p, 0.0))
    if _is_short(x) and _is_short(p):
        _check_at_integers(probe, here, p, g)


def _beats(probe: Probe, rival: Vector, g: Vector, p: Vector) -> bool:
    return bool((rival - g) @ p > probe.slope_tolerance(p, g, rival))


def _check_at_zeros(probe: Probe, here: Sample, p: Vector) -> None:
    """Floats are dense at 0, so a kink that the least of steps leaves is exactly here."""
    if p.any():
        step = _INFINITESIMAL * p
        g, near = here.oracle.argsup(p), probe.at(here.x + step)
        if _beats(probe, near.g, g, p) and _is_steady(probe, here.x, step, near):
            raise _missed(here.x, p, g, near.g)


def _check_at_integers(probe: Probe, here: Sample, p: Vector, g: Vector) -> None:
    """A jump by a power of two in one coordinate comes from ``x - c``, which has an exact tie."""
    near = probe.at(here.x + _HAIR * p)
    jump = near.g - g
    octave = np.log2(np.abs(jump).max())
    exact = jump @ p > 1e-3 and not _is_oblique(jump) and abs(octave - np.round(octave)) < 1e-9
    if not (exact and _is_steady(probe, here.x, _HAIR * p, near)):
        return
    # The tie may be a rounding error ahead, where argsup then sees it.
    if (crossing := locate(probe, here, near)) and not any(
        np.ptp(end.slopes(p)) > 0 and _beats(probe, end.oracle.argsup(p), g, p)
        for end in (crossing.low, crossing.high)
    ):
        raise _missed(here.x, p, g, near.g)


def _is_steady(probe: Probe, x: Vector, step: Vector, near: Sample) -> bool:
    """Tell whether the slope at ``x + step`` is the same much nearer ``x``, unlike on a cusp."""
    nearer = probe.at(x + step / 256)
    return bool(abs((nearer.g - near.g) @ step) <= probe.slope_tolerance(step, near.g))


def _is_short(v: Vector) -> bool:
    """Tell whether ``v`` holds small multiples of 1/16, on which arithmetic is exact."""
    return bool(np.all((16 * v == np.round(16 * v)) & (np.abs(v) < 1e4)))


def _missed(x: Vector, p: Vector, answer: Vector, beyond: Vector) -> Counterexample:
    return Counterexample(
        "argsup",
        f"argsup misses a side of the kink at x: argsup(p) @ p is {answer @ p:.6g}, but the "
        f"slope along p is {beyond @ p:.6g}. {_ADVICE}",
        x,
        p,
    )


def check_midway(crossing: Crossing) -> None:
    """A subgradient midway between the two sides, as from ``sign(0)``, gives a tie away."""
    if crossing.oblique or crossing.jump <= 0 or crossing.acknowledged:
        return
    middle = (crossing.before + crossing.after) @ crossing.p / 2
    for sample in (crossing.low, crossing.high):
        if abs(sample.g @ crossing.p - middle) < 1e-6 * crossing.jump:
            raise _missed(sample.x, crossing.p, sample.oracle.argsup(crossing.p), crossing.after)


def check_two_sided(probe: Probe, found: Sequence[Crossing]) -> None:
    """Hunt for ties on oblique kinks, until ``argsup`` shows two sides or has missed too many."""
    kinks = [crossing for crossing in found if crossing.oblique]
    if not kinks or any(crossing.acknowledged for crossing in kinks):
        return
    missed = 0
    for turn in range(_PATIENCE * _WITNESSES):
        crossing = _likely_tie(probe, kinks[turn % len(kinks)])
        if crossing and crossing.acknowledged:
            return
        missed += crossing is not None
        if crossing and missed == _WITNESSES:
            low, high, before, after, p = crossing
            p = np.sign(p)
            raise Counterexample(
                "argsup",
                f"argsup gave the same answer for p and -p on all {missed} kinks tried. At x, "
                f"argsup(p) @ p is {low.slopes(p)[1]:.6g}, and the slope along p jumps from "
                f"{before @ p:.6g} to {after @ p:.6g} within {np.abs(high.x - low.x).max():.0e}. "
                f"It ignores p, or its test for ties needs a rounding tolerance. {_ADVICE}",
                low.x,
                p,
            )


def _likely_tie(probe: Probe, kink: Crossing) -> Crossing | None:
    """Find a place where ``a @ x == b`` is all but sure to hold in floating point.

    One large coordinate brings the sum to b without cancellation. A small one then moves it
    through every float.
    """
    normal = np.abs(kink.after - kink.before)
    i, j = probe.rng.permutation(np.flatnonzero(normal > _NEGLIGIBLE * normal.max()))[:2]
    offset = (kink.after - kink.before) @ kink.low.x
    if abs(offset) <= 1e-9 * normal @ np.abs(kink.low.x):
        return None  # A kink through 0 is tested there.
    x, p, nudge = np.zeros((3, probe.dim))
    x[i] = p[i] = offset / (kink.after - kink.before)[i] * probe.rng.uniform(0.7, 1.5)
    x[j] = offset / normal[j] * probe.rng.choice([-1, 1]) * probe.rng.uniform(1e-3, 1e-2)
    first = scan(probe, x, p, 1)[1]
    if not (first and first.oblique):
        return None
    if first.acknowledged:
        return first
    x, normal, nudge[j] = first.low.x, np.abs(first.after - first.before), 1e-8 * x[j]
    ends = probe.at(x - nudge), probe.at(x + nudge)
    second = locate(probe, *ends) if normal[i] * abs(x[i]) > 10 * normal[j] * abs(x[j]) else None
    if not (second and second.oblique):
        return None
    # If the small coordinate is added to a larger number before it is scaled, its kink lies on
    # a coarse grid. Large terms may then cancel unseen, and leave no tie to find.
    grid = max(last_bit(float(end.x[j])) for end in (second.low, second.high))
    unit_weights = abs(normal[j] / normal[i] - 1) < 1e-9
    limit = 2 * np.spacing(abs(x[i])) if unit_weights else 4 * np.spacing(abs(x[j]))
    return second if grid <= limit or second.acknowledged else None


def scan(probe: Probe, x: Vector, p: Vector, cells: int) -> tuple[list[Sample], Crossing | None]:
    """Sample the segment from ``x - p`` to ``x + p``, and locate one of its kinks."""
    steps = np.linspace(-1, 1, cells + 1) + probe.rng.uniform(-1, 1, cells + 1) / (2 * cells)
    samples = [sample for step in steps if (sample := probe.at(x + step * p)).finite]
    if len(samples) < 2:
        return samples, None
    curvatures = np.array([(b.g - a.g) @ p / ((b.x - a.x) @ p) for a, b in pairwise(samples)])
    oddest = np.argsort(-np.abs(curvatures - np.median(curvatures)))
    for i in (oddest[0], *probe.rng.permutation(oddest[1:])[:2]):
        if crossing := locate(probe, samples[i], samples[i + 1]):
            return samples, crossing
    return samples, None
