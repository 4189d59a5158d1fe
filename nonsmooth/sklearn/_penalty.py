"""From ``l1_ratio``, ``groups`` and ``coef_bounds`` to terms and bounds of a model's x."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds

from .._core.checks import as_floats, check_number
from ..objectives import L1, L2, GroupL2
from ..objectives._groups import Indices, read_groups
from ..objectives._labels import as_labels, distinct, encode
from ..objectives._linear import LinearRisk
from ..objectives._term import Term
from ..protocols import Vector


class _Features(NamedTuple):
    """The number of X's columns, and their positions by name if it is a data frame."""

    d: int
    positions: dict[str, int]

    def indices(self, name: str, keys: Any) -> list[Any]:
        """Return the positions of those of the keys that are names, and the others as they are."""
        position = self.positions
        if unknown := [key for key in keys if isinstance(key, str) and key not in position]:
            raise ValueError(f"{name} names {unknown[0]!r}, which is not a column of X")
        return [position[key] if isinstance(key, str) else key for key in keys]

    def in_order(self, name: str, given: Any) -> Any:
        """Return a dict or series that goes by column names as a list, and else ``given``."""
        keys = list(given.keys()) if hasattr(given, "keys") else []
        named = all(isinstance(key, str) for key in keys)
        if not (keys and named and (self.positions or isinstance(given, Mapping))):
            return given
        found = dict(zip(self.indices(name, keys), (given[key] for key in keys), strict=True))
        return [found.get(j) for j in range(self.d)]


class Penalty:
    """The penalty and the limits of a model's coefficients. Intercepts have neither."""

    def __init__(self, model: Any) -> None:
        """The estimator ``model`` has seen X."""
        names = getattr(model, "feature_names_in_", ())
        features = _Features(model.n_features_in_, {name: j for j, name in enumerate(names)})
        self._ratio = check_number("l1_ratio", model.l1_ratio)
        if self._ratio > 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, got {model.l1_ratio!r}")
        self._groups = None if model.groups is None else _read_groups(model.groups, features)
        if self._groups and not self._ratio:
            message = "groups has no effect with l1_ratio=0: it acts on the penalty's L1 part"
            warnings.warn(message, stacklevel=4)
        self._limits = None
        if model.coef_bounds is not None or model.positive:
            self._limits = _read_limits(model.coef_bounds, features, bool(model.positive))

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


def _read_groups(groups: Any, features: _Features) -> tuple[Indices, Indices]:
    """Read lists of features' indices or names, or one label for each feature."""
    d, groups = features.d, features.in_order("groups", groups)
    listed = isinstance(groups, (list, tuple)) or np.ndim(groups) == 1
    if listed and len(groups) and all(g is None or np.isscalar(g) for g in groups):
        labels = as_labels("groups", groups)
        if labels.size != d:
            raise ValueError(
                f"groups must be lists of indices, or one label for each of the {d} features; "
                f"got {labels.size} labels"
            )
        codes = encode(labels, distinct(labels, "groups"))
        return np.argsort(codes, kind="stable"), np.cumsum([0, *np.bincount(codes)], dtype=np.intp)
    if listed and all(isinstance(group, Collection) for group in groups):
        groups = [features.indices("groups", group) for group in groups]
    members, starts = read_groups(groups)
    if members.max(initial=0) >= d:
        raise ValueError(f"groups has the index {members.max()}, but X has {d} features")
    return members, starts


def _read_limits(limits: Any, features: _Features, positive: bool) -> Vector:
    """Return the lower and the upper limits, shape (2, d)."""
    try:
        low, high = (None, None) if limits is None else limits
    except (TypeError, ValueError):
        raise ValueError(f"coef_bounds must be a pair (low, high), got {limits!r}") from None
    low, high = _side(low, features, -np.inf), _side(high, features, np.inf)
    low = np.maximum(low, 0.0) if positive else low
    if (empty := np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))).size:
        j, also = empty[0], " with positive=True" * positive
        raise ValueError(
            f"coef_bounds{also} leave no room for feature {j}: low is {low[j]}, high is {high[j]}"
        )
    return np.array([low, high])


def _side(given: Any, features: _Features, none: float) -> Vector:
    d, given = features.d, features.in_order("coef_bounds", given)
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
