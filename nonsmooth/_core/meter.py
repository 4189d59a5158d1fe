"""What an objective may need to know of the run that it serves.

Objectives hold no run state, so it reaches them through a context variable.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from ..protocols import Vector
from .options import Options
from .tolerance import Tolerance

R = TypeVar("R")

# Seconds between looks at the clock.
_GLANCE = 0.05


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


def in_time(function: Callable[[], R]) -> R:
    """Call compiled code that looks at neither the clock nor Ctrl-C, but releases the GIL.

    It runs in a thread, which is left to finish by itself if the run ends first.
    """
    future: Future[R] = Future()

    def work() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=work, name="nonsmooth", daemon=True)
    try:
        thread.start()
    except RuntimeError:  # There is no room for a thread, or the interpreter is ending.
        return function()
    while thread.is_alive():
        keep_time()
        thread.join(_GLANCE)
    return future.result()


@contextmanager
def use_meter(meter: Meter) -> Iterator[None]:
    token = current_meter.set(meter)
    try:
        yield
    finally:
        current_meter.reset(token)
