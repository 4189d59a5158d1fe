"""Timing and memory, alike for every solver. Child processes are forked: POSIX only."""

from __future__ import annotations

import math
import multiprocessing
import os
import resource
import sys
import time
import traceback
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from typing import Any

# A call is repeated so often, or until so many seconds have passed. A child's first runs pay for
# the fork: its pages are copied, and BLAS starts its threads again.
_REPEATS = 25
_REPEAT_SECONDS = 0.6
# Time for a child to start and to send its answer, which is not the solver's.
_GRACE = 0.25


def repeats(call: Callable[[], Any], seconds: float = _REPEAT_SECONDS) -> Iterator[tuple]:
    """Yield the time and answer of a call, several times if it is short."""
    spent = 0.0
    for _ in range(_REPEATS):
        start = time.perf_counter()
        answer = call()
        took = time.perf_counter() - start
        yield took, answer
        spent += took
        if spent > seconds:
            return


def best_of(call: Callable[[], Any], seconds: float = _REPEAT_SECONDS) -> tuple[float, Any]:
    return min(repeats(call, seconds), key=lambda pair: pair[0])


def capped(call: Callable[[], Any], cap: float) -> tuple[float, Any] | None:
    """Return `best_of` from a child process, or None if it ran out of time or memory."""
    timings = list(_from_child(lambda: repeats(call), cap + _GRACE))
    return min((t for t in timings if t[0] <= cap), key=lambda pair: pair[0], default=None)


def peak_memory(call: Callable[[], Any], cap: float) -> tuple[float, float]:
    """Return the most bytes that Python and NumPy held, and the growth of the resident set.

    Both are NaN if the call does not end in time.
    """

    def measure() -> Iterator[tuple[int, int]]:
        unit = 1 if sys.platform == "darwin" else 1024
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        tracemalloc.start()
        call()
        grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
        yield tracemalloc.get_traced_memory()[1], unit * grown

    return next(iter(list(_from_child(measure, cap))), (math.nan, math.nan))


def _from_child(produce: Callable[[], Iterator[Any]], patience: float) -> Iterator[Any]:
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(produce, sender), daemon=True)
    with warnings.catch_warnings(), closing(sender):
        warnings.simplefilter("ignore")  # About forking beside idle threads.
        child.start()
    try:
        while receiver.poll(patience):
            try:
                failure, item = receiver.recv()
            except EOFError:
                child.join()
                if child.exitcode:
                    print(f"  a child died with exit code {child.exitcode}", file=sys.stderr)
                return
            if failure:  # A broken solver must not pass for a slow one.
                raise RuntimeError(f"a solver failed:\n{item}")
            yield item
    finally:
        child.kill()
        child.join()
        receiver.close()


def _serve(produce: Callable[[], Iterator[Any]], sender: Any) -> None:
    warnings.simplefilter("ignore")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):  # A model that does not fit must not stop the machine.
        resource.setrlimit(resource.RLIMIT_DATA, (memory * 3 // 4,) * 2)
    try:
        for item in produce():
            sender.send((False, item))
    except MemoryError:
        print("  a child ran out of memory", file=sys.stderr)
    except Exception:
        sender.send((True, traceback.format_exc()))
