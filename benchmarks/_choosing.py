"""Problems chosen on a command line."""

from __future__ import annotations

from collections.abc import Collection, Sequence


def choose(words: Sequence[str], names: Collection[str]) -> list[str]:
    """Return the names that contain one of the words; all of them for no word."""
    if unknown := [word for word in words if not any(word in name for name in names)]:
        raise SystemExit(f"No problem matches {unknown}. There are: {', '.join(names)}")
    return [name for name in names if not words or any(word in name for word in words)]
