import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector

class Cones:
    t: Vector
    u: Vector
    w: Vector
    w0: Vector
    eta: Vector
    top: Vector
    rest: Vector
    stiffness: Vector
    bend: Vector
    n: int
    count: int
    def __init__(self, starts: NDArray[np.intp], weight: Vector) -> None: ...
    def centre(self, z: Vector, lam: float, mu: float) -> None: ...
    def linearize(self, z: Vector, lam: float) -> float: ...
    def shift(self, mu: float, second: float, dz: Vector, du: Vector, d_lam: float) -> Vector: ...
    def complete(
        self, dz: Vector, du: Vector, d_lam: float
    ) -> tuple[float, float, float, float, float]: ...
    def move(self, du: Vector, primal: float, dual: float) -> None: ...
