"""What fits in memory, and the refusal of what does not."""

from __future__ import annotations

import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from .threads import raised_by_user

# Assumed where the system does not tell its memory.
_MEMORY = 2**40
# Fewer bytes are not worth a look at the process's limit.
_SLIGHT = 2**24


class TooLarge(ValueError, MemoryError):
    """An allocation has failed although the input had passed its checks."""


@cache
def _physical() -> int:
    try:
        found = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _MEMORY
    return found if found > 0 else _MEMORY


def _available() -> int:
    """Return the machine's memory, or what is left under ``ulimit -v`` if that is less."""
    if sys.platform == "win32":
        return _physical()
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return _physical()
    with suppress(OSError):
        limit -= mmap.PAGESIZE * int(Path("/proc/self/statm").read_text().split()[0])
    return min(limit, _physical())


def check_room(name: str, numbers: int) -> None:
    """Refuse the argument ``name`` if so many float64 ``numbers`` do not fit."""
    if 8 * numbers > _SLIGHT and 8 * numbers > _available():
        raise ValueError(
            f"{name} is too large to hold: it needs {8 * numbers / 2**30:,.2f} GiB, "
            f"and this process may have {_available() / 2**30:.3g} GiB"
        )


@contextmanager
def refusing(dim: int) -> Iterator[None]:
    """Name the sizes when a solver runs out of memory."""
    try:
        yield
    except MemoryError as error:
        if isinstance(error, TooLarge) or raised_by_user(error):
            raise
        raise TooLarge(
            f"fun with its {dim:,} variables is too large to solve in the "
            f"{_available() / 2**30:.3g} GiB that are left. {error}".strip()
        ) from None
