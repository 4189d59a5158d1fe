"""What error a run may leave, in the units of its own problem."""

from __future__ import annotations

import math
from collections.abc import Callable

from .options import Options

EPSILON = 2.0**-52
# The share of the summed magnitudes that covers the rounding of a sum.
ROUNDING = 8 * EPSILON
# A step or a fall that has grown by this factor shows a function that is unbounded below.
HUGE = 1e30
# A value is 0 when it is this share of its terms. Where the run can get no further, a larger
# share of the natural value will do.
ZERO, NEAR_ZERO = 1e-14, 1e-11
# A function's own noise is taken to be below this share of its terms and its natural value.
_NOISE = 1e-13
# Rounding of this share of a value leaves no verdict to trust.
_DROWNED = 1e-3
# Near an optimum of 0, progress is a fall by this share. Smaller gains would never get there.
_TOWARDS_ZERO = 0.15


class Tolerance:
    """The thresholds that follow from ``tol`` and ``atol``, and from what the run has seen.

    Attributes
    ----------
    highest
        The highest value so far. It shows how much of the value x can change.
    natural
        The size of the value at a natural start, where one is known.
    terms
        The size of the terms that add up to the value near the best point.
    sweep
        How much the subgradients there would change the value over the way from the start.
    precision
        The least share of the value that a run can resolve.
    zeros
        `zero` and `near_zero`, where the problem's structure gives them.
    changeable
        A function that knows better than ``highest`` how much of the value x can change.
    """

    def __init__(self, options: Options) -> None:
        self.tol, self._atol = options.tol, options.atol
        self.highest, self.natural = -math.inf, math.inf
        self.terms = self.sweep = 0.0
        self.precision = 4 * ROUNDING
        self.zeros: tuple[float, float] | None = None
        self.changeable: Callable[[], float] | None = None

    def scale(self, value: float) -> float:
        """Return the part of ``value`` that x can change."""
        part = self.changeable() if self.changeable else self.highest - value
        return min(abs(value), max(part, 0.0))

    def relative(self, value: float) -> float:
        """Return the error that ``tol`` allows. It is never more than ``tol * abs(value)``."""
        rounding = self.precision * max(abs(value), self.terms)
        return min(self.tol * abs(value), max(self.tol * self.scale(value), rounding))

    def allowed(self, value: float) -> float:
        """Return the error that may be left at ``value``."""
        return self.zero(value) if self.at_zero(value) else self.relative(value)

    def zero(self, value: float) -> float:
        """Return the size up to which a value counts as 0."""
        if self._atol is not None:
            return self._atol
        if self.zeros:
            return self.zeros[0]
        return min(ZERO * self.terms, math.sqrt(ZERO) * self.span(value))

    def at_zero(self, value: float) -> bool:
        return abs(value) <= self.zero(value)

    def both_zero(self, value: float, bound: float) -> bool:
        """Tell whether a value and its bound count as 0. A bound gives up more for rounding."""
        given_up = self.zeros[1] if self.zeros and self._atol is None else self.zero(value)
        return self.at_zero(value) and -given_up <= bound

    def near_zero(self, value: float) -> float:
        """Return the same for a run that can get no further."""
        if self._atol is not None:
            widened = min(1e3 * self._atol, self.tol * min(self.span(value), 1.0))
            return max(widened, self._atol)
        if self.zeros:
            return self.zeros[1]
        return max(NEAR_ZERO * min(self.sweep, self.span(value)), self.zero(value))

    def drowns(self, value: float) -> bool:
        """Tell whether x is so far out that a slope which made ``value`` is lost in rounding."""
        return ROUNDING * self.terms > _DROWNED * abs(value) > _DROWNED * self.near_zero(value)

    def widen(self, value: float, bound: float) -> None:
        """Let `near_zero` count as 0 from here on, if that is where the two are.

        A bound that is clearly positive shows that the optimum is not 0.
        """
        near_zero = self.near_zero(value)
        positive = max(self.zero(value), ROUNDING * near_zero)
        if abs(value) <= near_zero and -near_zero <= bound <= positive:
            self._atol = near_zero

    def progress(self, value: float, share: float) -> float:
        """Return the fall from ``value`` that counts as progress: ``share`` of its scale."""
        if abs(value) <= self.near_zero(value):
            return max(_TOWARDS_ZERO * abs(value), self.zero(value))
        return max(share * self.scale(value), ROUNDING * abs(value))

    def noise(self, value: float) -> float:
        """Return the disagreement of values that does not yet show a wrong cut."""
        return _NOISE * (self.terms + self.span(value)) + (self._atol or 0.0)

    def span(self, value: float) -> float:
        """Return the size of the values that lead to ``value`` from a natural start."""
        return max(min(self.highest - value, self.natural), 0.0)
