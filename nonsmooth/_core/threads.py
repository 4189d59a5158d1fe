"""The thread pool that kernels run on."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_threads: ContextVar[int | None] = ContextVar("threads", default=None)
# An upper limit only: the pool starts a thread when no idle one can take a task.
_POOL_SIZE = 256


def thread_count() -> int:
    """Return the current run's ``threads``; by default the cores this process may use."""
    if (count := _threads.get()) is not None:
        return count
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def use_threads(count: int | None) -> Iterator[None]:
    """Run the kernels called in this context on ``count`` threads."""
    token = _threads.set(count or thread_count())
    try:
        yield
    finally:
        _threads.reset(token)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_POOL_SIZE, thread_name_prefix="nonsmooth")


if hasattr(os, "register_at_fork"):  # A forked child has the pool but not its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Apply ``function`` to each item, in order of result, with the caller as one thread."""
    helpers = min(thread_count(), len(items)) - 1 if len(items) > 1 else 0
    if helpers <= 0:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    pending = list(reversed(range(len(items))))

    def work() -> None:
        while True:
            try:
                index = pending.pop()
            except IndexError:
                return
            results[index] = function(items[index])

    futures = [_pool().submit(work) for _ in range(helpers)]
    try:
        work()
    finally:
        pending.clear()  # After an error or Ctrl-C, helpers take no further item.
        for future in futures:
            if not future.cancel():
                future.result()
    return results
