"""From ``l1_ratio``, ``groups`` and ``coef_bounds`` to terms and bounds of a model's x."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._core.checks import as_floats, check_number
from ..objectives import L1, L2, GroupL2
from ..objectives._groups import Indices, read_groups
from ..objectives._labels import as_labels, distinct, encode
from ..objectives._linear import LinearRisk
from ..objectives._term import Term
from ..protocols import Vector


class Penalty:
    """The penalty and the limits of the coefficients of d features. Intercepts have neither."""

    def __init__(self, d: int, l1_ratio: Any, groups: Any, limits: Any, positive: bool) -> None:
        self._ratio = check_number("l1_ratio", l1_ratio)
        if self._ratio > 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, got {l1_ratio!r}")
        self._groups = None if groups is None else _read_groups(groups, d)
        if self._groups and not self._ratio:
            message = "groups has no effect with l1_ratio=0: it acts on the penalty's L1 part"
            warnings.warn(message, stacklevel=4)
        self._limits = (
            None if limits is None and not positive else _read_limits(limits, d, positive)
        )

    def term(self, loss: LinearRisk, strength: float) -> Term:
        """Return ``strength`` times the penalty, to be added to ``loss``."""
        l1, l2 = strength * self._ratio, strength * (1 - self._ratio)
        if not l1:
            return L2(l2)
        sparse = L1(l1) if self._groups is None else _grouped(loss, l1, *self._groups)
        return L2(l2) + sparse if l2 else sparse

    def bounds(self, loss: LinearRisk, copies: int = 1) -> Bounds | None:
        """Return the bounds of the loss's x, or of several such in a row."""
        if self._limits is None:
            return None
        sides = np.full((2, loss.dim), [[-np.inf], [np.inf]])
        sides[:, : loss.n_features * loss._outputs] = np.repeat(self._limits, loss._outputs, axis=1)
        return Bounds(*np.tile(sides, copies))


def _grouped(loss: LinearRisk, lam: float, members: Indices, starts: Indices) -> Term:
    """A group holds its features' coefficients for all outputs. Other features keep their L1."""
    K = loss._outputs
    entries = (K * members[:, None] + np.arange(K, dtype=np.intp)).ravel()
    alone = np.arange(loss.dim) < loss.n_features * K
    alone[entries] = False
    term = GroupL2._of(lam, entries, K * starts)
    return term + L1(lam * alone) if alone.any() else term


def _read_groups(groups: Any, d: int) -> tuple[Indices, Indices]:
    """Read lists of features' indices, or one label for each feature."""
    listed = isinstance(groups, (list, tuple)) or np.ndim(groups) == 1
    if listed and len(groups) and all(map(np.isscalar, groups)):
        labels = as_labels("groups", groups)
        if labels.size != d:
            raise ValueError(
                f"groups must be lists of indices, or one label for each of the {d} features; "
                f"got {labels.size} labels"
            )
        codes = encode(labels, distinct(labels, "groups"))
        return np.argsort(codes, kind="stable"), np.cumsum([0, *np.bincount(codes)], dtype=np.intp)
    members, starts = read_groups(groups)
    if members.max(initial=0) >= d:
        raise ValueError(f"groups has the index {members.max()}, but X has {d} features")
    return members, starts


def _read_limits(limits: Any, d: int, positive: bool) -> Vector:
    """Return the lower and the upper limits, shape (2, d)."""
    try:
        low, high = (None, None) if limits is None else limits
    except (TypeError, ValueError):
        raise ValueError(f"coef_bounds must be a pair (low, high), got {limits!r}") from None
    low, high = _side(low, d, -np.inf), _side(high, d, np.inf)
    low = np.maximum(low, 0.0) if positive else low
    if (empty := np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))).size:
        j, also = empty[0], " with positive=True" * positive
        raise ValueError(
            f"coef_bounds{also} leave no room for feature {j}: low is {low[j]}, high is {high[j]}"
        )
    return np.array([low, high])


def _side(given: Any, d: int, none: float) -> Vector:
    if isinstance(given, (list, tuple)) or getattr(given, "dtype", None) == np.dtype(object):
        given = [none if limit is None else limit for limit in given]
    side = as_floats("coef_bounds", none if given is None else given)
    if side.shape not in ((), (d,)):
        raise ValueError(
            f"each side of coef_bounds must be a number or one for each of the {d} features, "
            f"got shape {side.shape}"
        )
    if np.isnan(side).any():
        raise ValueError("coef_bounds contains NaN; use None or infinity for no limit")
    return np.full(d, side)
