import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector

def solve_dual(
    A: Vector,
    b: Vector,
    q: Vector,
    low: Vector,
    high: Vector,
    slack: Vector,
    groups: NDArray[np.intp],
    u: Vector,
) -> Vector: ...
