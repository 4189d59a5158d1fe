from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector

_Indices: TypeAlias = NDArray[np.intp]

def equal_margins(margin: float, K: int) -> Vector: ...

class PairRows:
    starts: _Indices
    labels: _Indices
    weight: Vector
    margin: Vector
    most: int
    kind: tuple[bool, bool, bool]
    by_class: bool
    def __init__(
        self,
        starts: _Indices,
        labels: _Indices,
        weight: Vector,
        margin: Vector,
        uniform: bool,
        slack: bool,
        single: bool,
    ) -> None: ...
    def evaluate(self, Z: Vector, tie: float) -> tuple[float, float, _Indices, _Indices]: ...
    def steepest(self, Z: Vector, rows: _Indices, dZ: Vector, tie: float) -> _Indices: ...
    def changes(
        self, new: _Indices, old: _Indices | None = None, rows: _Indices | None = None
    ) -> tuple[_Indices, Vector]: ...
    def breakpoints(
        self, Z: Vector, dZ: Vector, start: float, stop: float
    ) -> tuple[float, Vector, Vector]: ...
