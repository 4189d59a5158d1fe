"""Checks of targets, labels and weights."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._composite.design import as_matrix, check_size
from .._core.checks import as_floats, check_finite
from ..protocols import Vector

Labels = NDArray[Any]
Indices = NDArray[np.intp]


class LabelSets(NamedTuple):
    """Row i has ``labels[starts[i]:starts[i + 1]]``: column numbers, if ``columns`` is set."""

    starts: Indices
    labels: Labels
    columns: int | None


def _check_rows(name: str, shape: tuple[int, ...], n: int) -> None:
    if shape != (n,):
        raise ValueError(f"{name} must have one entry per row: expected shape ({n},), got {shape}")


def _one_per_row(name: str, values: Labels, n: int) -> Labels:
    """Return a vector of length n, which may have been given as a column."""
    values = values[:, 0] if values.shape == (n, 1) else values
    _check_rows(name, values.shape, n)
    return values


def read_weights(sample_weight: Any, n: int) -> Vector:
    if sample_weight is None:
        return np.ones(n)
    weights = read_targets(sample_weight, n, "sample_weight")
    if (weights < 0).any():
        raise ValueError(f"sample_weight must not be negative, got {weights.min():g}")
    return weights


def read_targets(y: Any, n: int, name: str = "y") -> Vector:
    targets = np.array(_one_per_row(name, as_floats(name, y), n), order="C")
    check_size(name, targets)
    return targets


def as_labels(name: str, values: Any) -> Labels:
    """Return labels as an array, refusing missing ones."""
    if sp.issparse(values) or np.ma.is_masked(values):
        raise ValueError(f"{name} must be a plain array of labels, not sparse or masked")
    try:
        labels = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must hold single labels: {error}") from error
    if labels.dtype.kind == "U" and not isinstance(values, np.ndarray):
        labels = np.asarray(values, dtype=object)  # numpy would turn 1 and NaN into strings.
    if labels.dtype.kind == "c":
        raise TypeError(f"{name} must hold labels that can be sorted, got complex numbers")
    if labels.dtype.kind == "f":
        check_finite(name, labels)
    if labels.dtype.kind == "O":
        try:
            missing = any(label is None or bool(label != label) for label in set(labels.flat))
        except TypeError:  # pandas' NA has no truth value, and a list no hash.
            missing = True
        if missing:
            raise ValueError(f"{name} contains NaN, a missing value or something that is no label")
    return labels


def read_labels(y: Any, n: int) -> Labels:
    return _one_per_row("y", as_labels("y", y), n)


def read_label_sets(y: Any, n: int) -> LabelSets:
    """Read an indicator matrix, or one collection of labels per row."""
    if not hasattr(y, "shape") and not isinstance(y, Sequence):
        raise TypeError(f"y must be an indicator matrix or a list of sets, got {type(y).__name__}")
    if _is_indicator(y):
        indicator = as_matrix("y", y if sp.issparse(y) else sp.csr_matrix(as_floats("y", y)))
        _check_rows("y", (indicator.n,), n)
        values = indicator.values[: indicator.entries]
        if not np.isin(values, (0, 1)).all():
            raise ValueError("y as an indicator matrix must hold only 0 and 1")
        starts = np.append(0, np.cumsum(values != 0))[indicator.starts]
        return LabelSets(starts, indicator.indices[: values.size][values != 0], indicator.d)
    _check_rows("y", y.shape[:1] if hasattr(y, "shape") else (len(y),), n)
    if hasattr(y, "to_list"):  # The rows of a Polars series are series themselves.
        y = y.to_list()
    if not all(isinstance(row, (set, frozenset, tuple, list, np.ndarray)) for row in y):
        raise ValueError("y must be an indicator matrix, or hold a set or tuple of labels per row")
    labels = as_labels("y", list(chain.from_iterable(y)))
    if labels.ndim != 1:
        raise ValueError("y must hold a flat set or tuple of labels per row")
    return LabelSets(np.cumsum([0, *map(len, y)]), labels, None)


def _is_indicator(y: Any) -> bool:
    if hasattr(y, "shape"):
        return len(y.shape) == 2
    # Sets and tuples name labels. Lists do too, unless they form a matrix of 0 and 1.
    if not all(isinstance(row, (list, np.ndarray)) for row in y):
        return False
    return len({len(row) for row in y}) == 1 and all(v in (0, 1) for row in y for v in row)


def distinct(labels: Labels, name: str = "y") -> Labels:
    """Return the labels that occur, sorted."""
    try:
        return np.unique(labels)
    except TypeError as error:
        raise TypeError(f"{name} mixes labels that cannot be sorted: {error}") from error


def agree_on_classes(seen: Sequence[Labels], classes: Any = None) -> Labels:
    """Return ``classes``, checked; by default the labels seen in any block, sorted."""
    if classes is None:
        name, classes = "y", distinct(np.concatenate([s for s in seen if s.size] or seen))
    else:
        name, classes = "classes", as_labels("classes", classes).copy()
        if classes.ndim != 1 or distinct(classes, name).size != classes.size:
            raise ValueError("classes must be a flat list of distinct labels")
    if classes.size < 2:
        count = "only one class" if classes.size else "no class"
        raise ValueError(f"{name} has {count}; at least two classes are needed")
    agreed: Labels = classes
    return agreed


def encode(labels: Labels, classes: Labels) -> Indices:
    """Return each label's position in ``classes``."""
    present = distinct(labels)
    position = {label: k for k, label in enumerate(classes.tolist())}
    if unknown := [label for label in present.tolist() if label not in position]:
        raise ValueError(f"y has labels that are not in classes: {unknown[:5]}")
    codes = np.array([position[label] for label in present.tolist()], dtype=np.intp)
    return codes[np.searchsorted(present, labels)]


def read_label_loss(label_loss: Any, K: int) -> Vector | float:
    """Return the (K, K) table of margins, or the one margin of every pair."""
    table = np.array(as_floats("label_loss", 1.0 if label_loss is None else label_loss), order="C")
    check_size("label_loss", table.ravel())
    if table.shape not in ((), (K, K)):
        raise ValueError(f"label_loss must have shape ({K}, {K}), got {table.shape}")
    if (table < 0).any():
        raise ValueError("label_loss must not be negative")
    if table.ndim == 0:
        return float(table)
    if table.diagonal().any():
        raise ValueError("label_loss must be zero on its diagonal: a right answer costs nothing")
    return table
