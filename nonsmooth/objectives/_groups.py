"""From a user's groups of indices to one flat layout."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.memory import check_room

Indices = NDArray[np.intp]

_FORM = "groups must be a list of lists of indices, or a 2-D array of them"


def read_groups(groups: Any) -> tuple[Indices, Indices]:
    """Return all groups' members in a row, and where each group starts, with the end last."""
    if isinstance(groups, (str, bytes, Mapping)):
        raise TypeError(f"{_FORM}, got {type(groups).__name__}")
    if hasattr(groups, "columns"):
        groups = np.asarray(groups)
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        check_room("groups", 2 * (groups.size + len(groups)))
        flat, starts = np.ravel(groups), np.arange(len(groups) + 1) * groups.shape[1]
    else:
        flat, starts = _flatten(groups)
    members = _as_indices(flat)
    _check_repeats(members, starts)
    if is_column_of_labels(groups):
        raise ValueError(
            f"groups has the shape {groups.shape} and repeats its entries, as a column of labels "
            "would. It takes each group's indices: [np.flatnonzero(labels == k) for k in "
            "np.unique(labels)]"
        )
    return members, starts


def is_column_of_labels(groups: Any) -> bool:
    column = isinstance(groups, np.ndarray) and groups.shape[1:] == (1,)
    return column and np.unique(groups).size < groups.size


def _flatten(groups: Any) -> tuple[NDArray[Any], Indices]:
    try:
        groups = list(groups)
        lengths = [0, *map(len, groups)]
    except TypeError as error:
        raise TypeError(f"{_FORM}: {error}") from error
    check_room("groups", 6 * sum(lengths))
    try:
        if groups and all(isinstance(group, np.ndarray) for group in groups):
            # A mask among the groups must not pass for the indices 0 and 1.
            flat = np.concatenate([group for group in groups if group.dtype == bool] or groups)
        else:
            flat = np.array(list(chain.from_iterable(groups)))
    except ValueError as error:
        raise ValueError(f"{_FORM}, but it is nested more deeply") from error
    if flat.ndim != 1:
        raise ValueError(f"{_FORM}, but it is nested more deeply")
    return flat, np.cumsum(lengths, dtype=np.intp)


def _as_indices(flat: NDArray[Any]) -> Indices:
    if not flat.size:
        return np.empty(0, dtype=np.intp)
    if np.ma.is_masked(flat):
        raise ValueError("groups contains masked values")
    if flat.dtype == object and all(isinstance(i, (int, np.integer)) for i in flat):
        pass  # Python's integers may be of any size.
    elif flat.dtype.kind not in "iuf":
        raise TypeError(f"groups must hold integer indices, got dtype {flat.dtype}")
    elif flat.dtype.kind == "f" and (broken := flat != np.floor(flat)).any():
        raise ValueError(f"groups must hold integer indices, got {flat[broken][0]}")
    if flat.min() < 0:
        raise ValueError(f"groups has the negative index {flat.min()}")
    if float(flat.max()) >= np.iinfo(np.intp).max:
        raise ValueError(f"groups has the index {flat.max()}, which is out of range for any x")
    return np.array(flat, dtype=np.intp)


def _check_repeats(members: Indices, starts: Indices) -> None:
    rising = np.ones(members.size + 1, dtype=bool)
    rising[1:-1] = members[1:] > members[:-1]
    rising[starts] = True
    if rising.all():
        return
    owners = np.repeat(np.arange(starts.size - 1), np.diff(starts))
    ordered = members[np.lexsort((members, owners))]
    repeats = np.flatnonzero((ordered[1:] == ordered[:-1]) & (owners[1:] == owners[:-1]))
    if repeats.size:
        index, group = ordered[repeats[0]], owners[repeats[0]]
        raise ValueError(f"groups has the index {index} repeated in group {group}")
