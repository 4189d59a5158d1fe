"""Per-block state, and the only three things that can be done with it.

Linear models reach their rows through `Shards` alone, so the same code runs on threads and
on a cluster. A state is a pure function of its parent and the arguments that made it: it may
remember what it has computed, but it can always be made again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from .._core.threads import parallel_map
from ..protocols import Vector

R = TypeVar("R")

# Below this many multiplications, waking a thread costs more than it saves.
PARALLEL_WORK = 500_000


class Shards(Protocol):
    """One state per row block. ``work`` estimates a call's multiplications over all blocks."""

    def then(self, function: Callable[..., Any], *args: Any) -> Shards:
        """Return the states ``function(state, *args)``, which are made when first used."""

    def ask(self, function: Callable[..., R], *args: Any, work: float) -> list[R]:
        """Return ``function(state, *args)`` for each block, in order. Answers are small."""

    def total(
        self, function: Callable[..., R], size: int, *args: Any, work: float
    ) -> tuple[Vector, list[R]]:
        """Call ``function(state, out, *args)``, which adds to a vector ``out`` of this size.

        Return the sum over all blocks, and the answers.
        """


class LocalShards:
    """States in this process, worked on by threads. Results do not depend on how many."""

    def __init__(self, states: Sequence[Any]) -> None:
        self._states = list(states)
        self._recipe: tuple[LocalShards, Callable[..., Any], tuple[Any, ...]] | None = None

    def then(self, function: Callable[..., Any], *args: Any) -> LocalShards:
        child = LocalShards([None] * len(self._states))
        child._recipe = self, function, args
        return child

    def ask(self, function: Callable[..., R], *args: Any, work: float) -> list[R]:
        def call(index: int) -> R:
            return function(self._state(index), *args)

        blocks = range(len(self._states))
        answers = parallel_map(call, blocks) if work > PARALLEL_WORK else [*map(call, blocks)]
        self._recipe = None  # Lets go of the parent's arrays.
        return answers

    def total(
        self, function: Callable[..., R], size: int, *args: Any, work: float
    ) -> tuple[Vector, list[R]]:
        # Each lane of blocks needs a vector of its own, which must be worth its work.
        count = lanes = len(self._states)
        while lanes > 1 and work < max(PARALLEL_WORK, lanes * lanes * size):
            lanes //= 2

        def lane(number: int) -> tuple[Vector, list[R]]:
            out = np.zeros(size)
            blocks = range(count * number // lanes, count * (number + 1) // lanes)
            return out, [function(self._state(index), out, *args) for index in blocks]

        (total, answers), *others = parallel_map(lane, range(lanes))
        for out, more in others:
            total += out
            answers += more
        self._recipe = None
        return total, answers

    def _state(self, index: int) -> Any:
        recipe = self._recipe
        if self._states[index] is None and recipe is not None:
            parent, function, args = recipe
            self._states[index] = function(parent._state(index), *args)
        return self._states[index]
