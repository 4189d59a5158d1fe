import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector
from .interval import IntervalRows
from .matrix import Matrix
from .pairs import PairRows

class Ascent:
    keep: float
    drift: float
    def __init__(
        self,
        matrix: Matrix,
        loss: IntervalRows | PairRows,
        duals: Vector,
        norms: Vector,
        W: Vector,
        inverse: Vector,
        U: Vector | None,
        l1: Vector | None,
        gram: bool,
        seed: int,
    ) -> None: ...
    def screen(self, Z: Vector, first: int) -> NDArray[np.intp]: ...
    def wake(self, rows: NDArray[np.intp]) -> None: ...
    def sweep(self, target: float, budget: float) -> tuple[float, int]: ...
