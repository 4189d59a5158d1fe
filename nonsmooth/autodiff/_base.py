"""What the adapters of JAX and PyTorch share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from importlib import import_module
from itertools import accumulate
from typing import Any

import numpy as np

from .._core.checks import as_floats
from .._core.extras import needs_extra
from ..protocols import Vector


def library(name: str) -> Any:
    with needs_extra(name):
        return import_module(name)


class Layout:
    """Arrays of any shapes, in a row."""

    def __init__(self, name: str, arrays: Sequence[Any]) -> None:
        arrays = [as_floats(name, array) for array in arrays]
        if not any(array.size for array in arrays):
            raise ValueError(f"{name} has no parameters to fit")
        self.values = np.concatenate([array.ravel() for array in arrays])
        self._shapes = [array.shape for array in arrays]

    def split(self, x: Any) -> list[Any]:
        """Cut a vector of any of the libraries into the arrays."""
        starts = accumulate(map(math.prod, self._shapes), initial=0)
        pieces = zip(starts, self._shapes, strict=False)
        return [x[start : start + math.prod(shape)].reshape(shape) for start, shape in pieces]


class Differentiated(ABC):
    layout: Layout | None = None

    def __init__(self, fun: Callable[[Any], Any]) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, got {type(fun).__name__}")
        self._fun = fun

    @abstractmethod
    def __call__(self, x: Vector) -> tuple[float, Vector]: ...

    @abstractmethod
    def with_jacobian(self, x: Vector) -> tuple[Vector, Vector]:
        """Return the values in a row, and their Jacobian."""

    @abstractmethod
    def keywords(self) -> dict[str, Any]:
        """Return the further keywords of the public function that makes this one."""

    def unpack(self, x: Any) -> Any:
        return x

    def __repr__(self) -> str:
        return str(getattr(self._fun, "__name__", self._fun))


def check_precision(dtype: Any) -> None:
    if not str(dtype).endswith("float64"):
        raise TypeError(
            f"fun must return float64, got {dtype}: lower precision hides the last steps to a "
            "kink. Convert its data and parameters to float64."
        )
