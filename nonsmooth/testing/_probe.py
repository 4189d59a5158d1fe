"""What the checks share: evaluations, their rounding noise, and the error they raise."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..protocols import Objective, Vector

# Slopes that differ by less than this share agree. Single precision passes.
SLOPE_TOL = 1e-5
# An oracle may count a kink as active from this far, relative to max(1, |x|), without saying so.
BAND = 1e-7
# An effect is believed when it is this many times the noise.
MARGIN = 10.0
# Distances from the centre at which points are drawn, in turn.
_RADII = (1.0, 0.1, 3.0, 1.0, 10.0, 0.3, 1e-2, 1e3, 1.0, 1e-4)
# Shrinking tries so many coordinates one by one.
_SHRINK_COORDINATES = 50


class Counterexample(AssertionError):
    """Raised by `check_objective` and `check_atom`: a place where a function breaks its contract.

    Attributes
    ----------
    fault : str
        What is wrong: ``"oracle"``, ``"subgradient"``, ``"argsup"``, ``"convex"``, ``"ray"``,
        ``"pieces"`` or ``"split"``; for an atom ``"prox"``, ``"derivatives"``, ``"cut"`` or
        ``"least"``.
    x : ndarray of shape (dim,)
        The point.
    p : ndarray of shape (dim,) or None
        The direction, where one is involved.

    Examples
    --------
    >>> from nonsmooth.testing import Counterexample, check_objective
    >>> try:
    ...     check_objective(lambda x: (x @ x, x), dim=2)
    ... except Counterexample as error:
    ...     print(error.fault)
    subgradient
    """

    def __init__(self, fault: str, reason: str, x: Vector, p: Vector | None = None) -> None:
        super().__init__(fault, reason, x, p)
        self.fault, self._reason, self.x, self.p = fault, reason, x, p

    def __str__(self) -> str:
        places = {"x": self.x} if self.p is None else {"x": self.x, "p": self.p}
        return "\n".join([self._reason, *(f"  {k} = {_show(v)}" for k, v in places.items())])


def _show(vector: Vector) -> str:
    if vector.size <= 12:
        return str((vector + 0.0).tolist())
    entries = [f"[{i}] = {float(vector[i])!r}" for i in np.flatnonzero(vector)[:7]]
    if len(entries) < 7:
        return f"zeros({vector.size})" + (" but for " if entries else "") + ", ".join(entries)
    return f"{str(vector[:6].tolist())[:-1]}, ...] (the error's attribute has all {vector.size})"


class Sample:
    """An oracle with its point."""

    def __init__(self, x: Vector, oracle: Any) -> None:
        self.x, self.oracle, self.value = x, oracle, float(oracle.value)

    @cached_property
    def g(self) -> Vector:
        return np.asarray(self.oracle.subgradient())

    @cached_property
    def finite(self) -> bool:
        return math.isfinite(self.value) and bool(np.isfinite(self.g).all())

    @property
    def error(self) -> float:
        return float(getattr(self.oracle, "error", 0.0))

    def slopes(self, p: Vector) -> tuple[float, float]:
        """Return the left and right derivatives along ``p``, as ``argsup`` gives them."""
        return float(self.oracle.argsup(-p) @ p), float(self.oracle.argsup(p) @ p)


class Probe:
    """Draws points and directions, and evaluates one objective there."""

    def __init__(self, objective: Objective, centre: Vector, seed: int) -> None:
        self.objective, self.centre, self.dim = objective, centre, centre.size
        self.rng = np.random.default_rng(seed)
        self._precision: float = sys.float_info.epsilon
        self._quantum = 0.0
        self._slope_noise = np.zeros(self.dim)
        self._axes = self.rng.permutation(self.dim)
        self._turn = 0

    def at(self, x: Vector) -> Sample:
        return Sample(x, self.objective.at(x))

    def random_sample(self, turn: int) -> Sample | None:
        """Return a sample in general position, nearer the centre if the domain demands it."""
        # Odd rounds keep each coordinate's own magnitude, which suits a badly scaled centre.
        own = (turn + turn // len(_RADII)) % 2 == 1
        size = np.abs(self.centre)
        unit = np.where(size > 0, size, 1.0) if own else np.maximum(size, 1.0)
        offset = _RADII[turn % len(_RADII)] * unit * self.rng.normal(size=self.dim)
        for share in (1.0, 0.1, 1e-2, 1e-4):
            if (sample := self.at(self.centre + share * offset)).finite:
                return sample
        return None

    def simple_point(self, turn: int) -> Vector:
        """Return a point of zeros, small integers and repeats: where kinks tend to lie."""
        if turn < 3:
            return np.full(self.dim, (0.0, 1.0, -1.0)[turn])
        x = self.rng.choice([-2.0, -1.0, -1.0, -0.5, 0.5, 1.0, 1.0, 2.0, 3.0], self.dim)
        if turn % 3 == 0:
            x = self.centre + self.rng.normal(size=self.dim)
        return np.where(self.rng.random(self.dim) < self.rng.random(), 0.0, x)

    def axis(self) -> Vector:
        """Return each unit vector in turn, with a random sign."""
        p = np.zeros(self.dim)
        p[self._axes[self._turn % self.dim]] = self.rng.choice([-1.0, 1.0])
        self._turn += 1
        return p

    def direction(self, x: Vector) -> Vector:
        """Return a random direction as long as ``x``, or 1, in each coordinate."""
        return reach(x) * self.rng.normal(size=self.dim)

    def calibrate(self, samples: Sequence[Sample]) -> None:
        """Read the working precision off the last set bits of values in general position."""
        values = {abs(sample.value) for sample in samples} - {0.0}
        if len(values) >= 4:
            bits: dict[float, float] = {value: last_bit(value) for value in values}
            self._quantum = min(bits.values())
            finest: float = min(bit / value for value, bit in bits.items())
            self._precision = max(self._precision, finest)
        # Where terms cancel to a gradient near 0, their rounding errors remain.
        typical = np.median([np.abs(sample.g) for sample in samples], axis=0)
        self._slope_noise = 1e3 * self._precision * typical

    def slope_tolerance(self, p: Vector, *gradients: Vector) -> float:
        """Return by how much the slopes of these gradients along ``p`` may differ."""
        size = np.abs(p)
        largest = max(float(np.abs(g) @ size) for g in gradients)
        return SLOPE_TOL * largest + float(self._slope_noise @ size)

    def rounding(self, sample: Sample) -> float:
        """Return the least uncertainty of a value."""
        return self._precision * abs(sample.value) + self._quantum

    def noise(self, sample: Sample, p: Vector) -> float:
        """Measure how far values can be trusted when the coordinates of ``p`` move."""
        width = BAND * reach(sample.x) * (p != 0)
        noise = self.rounding(sample) + float(np.abs(sample.g) @ width)
        worst = 0.0
        for _ in range(6):
            near = self.at(sample.x + width * self.rng.uniform(-1, 1, self.dim))
            if near.finite:
                expected = sample.value + float(sample.g @ (near.x - sample.x))
                worst = max(worst, abs(near.value - expected))
        return noise + worst


def reach(x: Vector) -> Vector:
    """Return the scale of each coordinate."""
    return np.maximum(np.abs(x), 1.0)


def last_bit(value: float) -> float:
    """Return the largest power of two that divides ``value``."""
    numerator, denominator = value.as_integer_ratio()
    return (numerator & -numerator) / denominator


def require(check: Callable[[Vector, Vector], None], x: Vector, p: Vector) -> None:
    """Run ``check(x, p)``. If it fails, raise the failure of the simplest pair that does too."""
    try:
        check(x, p)
        return
    except Counterexample as error:
        failure = error
    pair = [x, p]
    for side in (1, 0, 1):
        for simplify in _simplifications(x.size):
            trial = pair.copy()
            trial[side] = simplify(pair[side]) + 0.0
            if trial[1].any() and _length(trial[side]) < _length(pair[side]):
                try:
                    check(*trial)
                except Counterexample as error:
                    if error.fault == failure.fault:
                        failure, pair = error, trial
    raise failure from None


def _length(vector: Vector) -> tuple[int, int]:
    return int(np.count_nonzero(vector)), len(str(vector.tolist()))


def _simplifications(dim: int) -> Iterator[Callable[[Vector], Vector]]:
    def without(indices: Any) -> Callable[[Vector], Vector]:
        return lambda v: np.where(np.isin(np.arange(dim), indices), 0.0, v)

    def only(half: int) -> Callable[[Vector], Vector]:
        return lambda v: without(np.array_split(np.flatnonzero(v), 2)[half])(v)

    def rounded(digits: int) -> Callable[[Vector], Vector]:
        return lambda v: np.array([float(f"{entry:.{digits}g}") for entry in v])

    yield np.zeros_like
    for _ in range(dim.bit_length()):
        yield from (only(1), only(0))
    yield from (without(i) for i in range(min(dim, _SHRINK_COORDINATES)))
    yield from (np.sign, np.round, rounded(1), rounded(2), rounded(4))
