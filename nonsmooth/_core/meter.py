"""What an objective may need to know of the run that it serves.

Objectives hold no run state, so it reaches them through a context variable.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

from ..protocols import Vector
from .options import Options
from .tolerance import Tolerance


class Meter(Protocol):
    """A run's limits of ``x``, its budget, and ``memory`` for what terms learn, by their id."""

    bounds: tuple[Vector, Vector] | None
    options: Options
    tolerance: Tolerance
    cleanups: ExitStack
    memory: dict[Hashable, Any]

    def spend(self, evaluations: int = 1) -> None:
        """Charge the budget."""

    def note_estimate(self, slope_error: float) -> None:
        """Note that subgradients are only estimates, with this relative error."""


current_meter: ContextVar[Meter | None] = ContextVar("nonsmooth_meter", default=None)


def keep_time() -> None:
    """End the run in hand, if there is one and its time is up. Long set-ups call this."""
    if meter := current_meter.get():
        meter.spend(0)


@contextmanager
def use_meter(meter: Meter) -> Iterator[None]:
    token = current_meter.set(meter)
    try:
        yield
    finally:
        current_meter.reset(token)
