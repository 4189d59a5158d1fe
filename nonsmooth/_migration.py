"""Opens pickles of format 1, which held private classes. The manual's page on storing has both."""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._composite.design import as_array


class _Fields(tuple[Any, ...]):
    """Stands in for a named tuple."""

    def __new__(cls, *fields: Any) -> _Fields:
        return super().__new__(cls, fields)


class _Attributes:
    """Stands in for any other object."""


_STAND_INS: dict[str, dict[str, type]] = {
    "_dual": {"Sizes": _Fields},
    "objectives._linear_oracle": {"Layout": _Fields},
    "objectives._rows": {"Block": _Fields},
    "objectives._shards": {"LocalShards": _Attributes},
    "objectives._interval": {"IntervalLoss": _Attributes},
    "objectives._pairs": {"PairLoss": _Attributes},
    "objectives._smooth": {"LogisticLoss": _Attributes, "SquaredLoss": _Attributes},
}


def register_old_modules(moved: dict[str, dict[str, type]]) -> None:
    """Let `pickle` find what format 1 names: the stand-ins, and the classes that have ``moved``."""
    for name, classes in (_STAND_INS | moved).items():
        sys.modules[f"nonsmooth.{name}"] = module = ModuleType(f"nonsmooth.{name}")
        vars(module).update(classes)


def upgrade_term(name: str, state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of the term ``name``, with its data as arguments of its class."""
    if "_matrix" in state:
        return state | {"A": as_array(state["_matrix"]), "b": state["_b"]}
    if "_layout" not in state:
        return state
    matrix, loss = state["_layout"][1]
    rows = getattr(loss, "rows", None)
    if name == "AbsAffine":
        return state | {"A": as_array(matrix), "b": -loss.rows.target}
    if name.startswith("Multi"):
        labels, weights = loss.rows.labels, loss.rows.weight
        shape = weights.size, state["classes"].size
        y = sp.csr_matrix((np.ones(labels.size), labels, loss.rows.starts), shape)
        y = state["classes"][labels] if name == "MulticlassHinge" else y
    else:
        y, weights = (rows.target, rows.high - rows.low) if rows else (loss.y, loss.weight)
        y = state["classes"][(y > 0).astype(np.intp)] if "classes" in state else y
    uniform = (weights == weights[0]).all()
    return state | {"X": as_array(matrix), "y": y, "sample_weight": None if uniform else weights}
