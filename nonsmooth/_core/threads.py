"""The thread pool that kernels run on."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from traceback import walk_tb
from typing import Any, TypeVar

from .blas import blas_limit

T = TypeVar("T")
R = TypeVar("R")

_threads: ContextVar[int | None] = ContextVar("threads", default=None)
# An upper limit only: the pool starts a thread when no idle one can take a task.
_POOL_SIZE = 256


def thread_count() -> int:
    """Return the current run's ``threads``; by default this process's share of the cores."""
    if (count := _threads.get()) is not None:
        return count
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if limit.isdecimal() and int(limit) > 0:  # joblib sets it in its worker processes.
        return min(int(limit), cores or 1)
    return 1 if _in_joblib_worker() else cores or 1


def _in_joblib_worker() -> bool:
    """Its other workers, such as threads, are not told their share."""
    active = getattr(sys.modules.get("joblib.parallel"), "get_active_backend", None)
    return bool(active and active()[0].nesting_level)


@contextmanager
def use_threads(count: int | None) -> Iterator[None]:
    """Run the kernels called in this context on ``count`` threads, and BLAS on one in each."""
    token, nested = _threads.set(count or thread_count()), blas_limit.held
    try:
        blas_limit.hold()
        yield
    finally:
        if not nested:
            blas_limit.release()
        _threads.reset(token)


def call_user(function: Callable[..., R], /, *args: Any, **keywords: Any) -> R:
    """Call a user's code with BLAS as the user has set it, unless the run has only one thread."""
    if not blas_limit.lowers or _threads.get() == 1:
        return function(*args, **keywords)
    try:
        blas_limit.release()
        return function(*args, **keywords)
    finally:
        blas_limit.hold()


def raised_by_user(error: BaseException) -> bool:
    """Tell whether the error has come out of `call_user`."""
    return any(frame.f_code is call_user.__code__ for frame, _ in walk_tb(error.__traceback__))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_POOL_SIZE, thread_name_prefix="nonsmooth")


if hasattr(os, "register_at_fork"):  # A forked child has the pool but not its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _submitted(task: Callable[[], None]) -> list[Future[None]]:
    """Return the task's future, or none: the pool takes no task once the main thread has ended."""
    try:
        return [_pool().submit(task)]
    except RuntimeError as error:
        if "shutdown" not in str(error):
            raise
        return []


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

    def assist() -> None:
        with use_threads(1):
            work()

    futures = []
    try:
        for _ in range(helpers):
            futures += _submitted(assist)
        work()
    finally:
        pending.clear()  # After an error or Ctrl-C, helpers take no further item.
        for future in futures:
            if not future.cancel():
                future.result()
    return results
