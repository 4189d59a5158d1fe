from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector

def all_within(values: Vector, limit: float) -> bool: ...

class Matrix:
    values: Vector
    indices: Any
    starts: Any
    centre: Vector | None
    canonical: bool
    intercept: bool
    n: int
    d: int
    width: int
    entries: int
    def __init__(
        self,
        values: Vector,
        indices: Any = None,
        starts: Any = None,
        d: int = 0,
        intercept: bool = False,
    ) -> None: ...
    def slice(self, start: int, stop: int) -> Matrix: ...
    def centred(self, centre: Vector | None) -> Matrix: ...
    def column_ranges(self, rows: NDArray[np.intp]) -> tuple[Vector, Vector]: ...
    def residuals(self, x: Vector, target: Vector) -> Vector: ...
    def product(self, x: Vector, K: int, rows: NDArray[np.intp] | None = None) -> Vector: ...
    def add_transposed(self, A: Vector, out: Vector, less: Vector | None = None) -> None: ...
    def scatter(self, cells: NDArray[np.intp], amounts: Vector, K: int, out: Vector) -> None: ...
    def row_squares(self, scales: Vector | None = None) -> Vector: ...
    def add_column_squares(self, A: Vector, out: Vector) -> None: ...
