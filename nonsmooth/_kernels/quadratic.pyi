from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector

class DenseModel:
    size: int
    work: float
    def __init__(self, centred: bool) -> None: ...
    def extend(self, first: int, rows: Vector) -> None: ...
    def minimize(
        self,
        places: NDArray[np.intp],
        x: Vector,
        gradient: Vector,
        penalties: Vector,
        units: Vector,
        target: float,
        pause: Callable[[], object],
    ) -> tuple[Vector, float]: ...
