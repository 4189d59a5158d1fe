"""The error for a missing optional dependency."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import in this context into an error that names the extra to install."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"This part of nonsmooth needs the extra '{extra}': "
            f"pip install 'nonsmooth[{extra}]' ({error})",
            name=error.name,
        ) from error
