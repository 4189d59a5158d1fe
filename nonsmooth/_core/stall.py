"""The one detector of stalls."""

from __future__ import annotations

import math
from collections import deque

# An error has narrowed when it is below this share of the least one so far.
_NARROWED = 0.9


class Stall:
    """Counts the steps since the last progress: a notable fall of the value, or a narrower error.

    Each method says what is notable, which errors it has, and how long it can wait.

    Attributes
    ----------
    steps, waited
        The steps in all, and those since the last progress.
    fell
        Whether the value's falls have just added up to another notable one.
    """

    def __init__(self, value: float = math.inf, narrowed: float = _NARROWED) -> None:
        self._value, self._narrowed = value, narrowed
        self._recent = deque([value])  # The lowest values since the last notable fall.
        self._least: list[float] = []
        self.steps = self.waited = 0
        self.fell = False

    def update(self, *errors: float, value: float = math.inf, notable: float = 0.0) -> int:
        """Note a step, and return `waited`."""
        self.fell, progress = self._value - value > notable, False
        if self.fell:
            self._value = value
        if self.fell or not self._least:
            self._least = [math.inf] * len(errors)
        for index, error in enumerate(errors):
            if error < self._narrowed * self._least[index]:
                self._least[index], progress = error, True
        self.steps += 1
        self._recent.append(min(value, self._recent[-1]))
        while len(self._recent) > 1 and self._recent[0] - self._recent[-1] > notable:
            self._recent.popleft()
        self.waited = 0 if progress else min(self.waited + 1, len(self._recent) - 1)
        return self.waited

    def forget_errors(self) -> None:
        """Start afresh, as the errors are measured in another way from here on."""
        self._least, self.waited = [], 0
