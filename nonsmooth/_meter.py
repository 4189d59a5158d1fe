"""What an objective may need to know of the run that it serves.

Objectives hold no run state, so it reaches them through a context variable.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Protocol

from .protocols import Vector


class Meter(Protocol):
    """A run's limits of ``x``, and its budget."""

    bounds: tuple[Vector, Vector] | None
    cleanups: ExitStack

    def spend_on_difference(self) -> None:
        """Charge one evaluation, and note that subgradients are only estimates."""


current_meter: ContextVar[Meter | None] = ContextVar("nonsmooth_meter", default=None)


@contextmanager
def use_meter(meter: Meter) -> Iterator[None]:
    token = current_meter.set(meter)
    try:
        yield
    finally:
        current_meter.reset(token)
