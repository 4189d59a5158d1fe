import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector
from .matrix import Matrix

class ColumnDescent:
    shift: float
    def __init__(
        self,
        transposed: Matrix,
        chosen: NDArray[np.intp],
        curvature: Vector,
        slopes: Vector,
        x: Vector,
        ridge: Vector,
        linear: Vector,
        l1: Vector,
        units: Vector,
        reach: float,
        seed: int,
        classes: NDArray[np.intp] | None = None,
        shares: Vector | None = None,
        centred: bool = False,
        bounds: Vector | None = None,
    ) -> None: ...
    def descend(self, target: float, sweeps: int, spare: float = 0) -> tuple[float, int]: ...

def find_violations(gradient: Vector, x: Vector, l1: Vector, units: Vector) -> Vector: ...
