"""Letting a worker reuse freed arrays.

Dask starts workers with glibc told to return every large freed array to the system. An iteration
frees and allocates several per block, and would fault in all their pages each time.
"""

from __future__ import annotations

import ctypes
import os
import platform

# Parameters of mallopt(3).
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
# Their values under Dask's default, and the most that glibc raises them to when left alone.
_DASKS = {_TRIM_THRESHOLD: 1 << 16, _MMAP_THRESHOLD: 1 << 17}
_REUSING = {_TRIM_THRESHOLD: 1 << 26, _MMAP_THRESHOLD: 1 << 25}


def reuse_freed_memory(wanted: bool) -> None:
    """Switch between reuse and Dask's default. Any other setting is the user's, and stays."""
    settings = {name: value for name, value in os.environ.items() if name.startswith("MALLOC_")}
    if settings != {"MALLOC_TRIM_THRESHOLD_": str(_DASKS[_TRIM_THRESHOLD])}:
        return
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        for parameter, value in (_REUSING if wanted else _DASKS).items():
            libc.mallopt(parameter, value)
        if not wanted:
            libc.malloc_trim(0)
