"""Holds BLAS to one thread while a solver works.

A solve makes hundreds of small BLAS calls. Threaded, each waits for all its threads, which on a
busy machine means waiting for the scheduler. So large work is cut up for the package's own pool,
where a thread that gets no core takes no work.
"""

from __future__ import annotations

import os
import warnings
from threading import RLock, get_ident
from typing import Any

import scipy.linalg  # noqa: F401  Its BLAS, and NumPy's, must be loaded to be found.
from threadpoolctl import ThreadpoolController


class BlasLimit:
    """The threads that want one BLAS thread, and the counts to go back to after them.

    Most libraries have one count for the process, which the last holder restores. Others have one
    for each thread: that shows when a second holder finds no limit yet.
    """

    def __init__(self, libraries: list[Any]) -> None:
        self._libraries, self._lock = libraries, RLock()
        self._holders: dict[int, dict[Any, int]] = {}  # With the counts that each has lowered.
        self._per_thread: set[Any] = set()

    @property
    def held(self) -> bool:
        """Whether the calling thread holds the limit."""
        return get_ident() in self._holders

    @property
    def lowers(self) -> bool:
        """Whether the calling thread holds it, and has counts to restore."""
        return bool(self._holders.get(get_ident()))

    def hold(self) -> None:
        with self._lock:
            lowered = self._holders.setdefault(get_ident(), {})
            for library in self._libraries:
                if (count := library.get_num_threads() or 1) > 1:
                    second = any(library in other for other in self._holders.values())
                    lowered[library] = count
                    _set_count(library, 1)
                    if second and library.get_num_threads() == 1:
                        self._per_thread.add(library)

    def release(self, thread: int | None = None) -> None:
        with self._lock:
            for library, count in self._holders.pop(thread or get_ident(), {}).items():
                if self._holders and library not in self._per_thread:
                    next(iter(self._holders.values()))[library] = count
                else:
                    _set_count(library, count)

    def after_fork(self) -> None:
        """Of the parent's threads only the one that forked is left."""
        self._lock = RLock()
        for thread in self._holders.keys() - {get_ident()}:
            self.release(thread)


def _set_count(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # From 3.8 on, threadpoolctl would ignore all other threads for as long as this one lives.
    if let_go := getattr(library, "clear_controlling_thread", None):
        let_go()


def _loaded_libraries() -> list[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about other packages' OpenMP runtimes.
        return list(ThreadpoolController().select(user_api="blas").lib_controllers)


# The search takes milliseconds, so it is done once.
blas_limit = BlasLimit(_loaded_libraries())

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=blas_limit.after_fork)
