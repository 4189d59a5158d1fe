from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector
from .matrix import Matrix

_Indices: TypeAlias = NDArray[np.intp]

class Supernodal:
    size: float
    work: float
    def __init__(
        self, starts: _Indices, indices: _Indices, order: _Indices, most: float
    ) -> None: ...
    def positions(self, rows: _Indices, columns: _Indices) -> _Indices: ...
    def pair_positions(self, matrix: Matrix) -> _Indices: ...
    def factor(self, values: Vector, pause: Callable[[], None]) -> None: ...
    def solve(self, b: Vector) -> Vector: ...

def add_outer(matrix: Matrix, weights: Vector, positions: _Indices, values: Vector) -> None: ...
