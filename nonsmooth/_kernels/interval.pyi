import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector

class IntervalRows:
    target: Vector
    low: Vector
    high: Vector
    epsilon: float
    def __init__(self, target: Vector, low: Vector, high: Vector, epsilon: float = 0.0) -> None: ...
    def evaluate(self, Z: Vector, tie: float) -> tuple[float, float, Vector, NDArray[np.intp]]: ...
    def steepest(
        self, Z: Vector, rows: NDArray[np.intp], dZ: Vector
    ) -> tuple[NDArray[np.intp], Vector]: ...
    def breakpoints(
        self, Z: Vector, dZ: Vector, start: float, stop: float
    ) -> tuple[float, Vector, Vector]: ...
