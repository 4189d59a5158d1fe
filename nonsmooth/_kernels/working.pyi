from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector

_Indices: TypeAlias = NDArray[np.intp]

def survey(g: Vector, x: Vector, penalties: Vector) -> tuple[float, float, float, float]: ...
def inverse_weights(penalties: Vector) -> Vector: ...
def pressing(
    g: Vector, x: Vector, penalties: Vector, least: float
) -> tuple[_Indices, Vector, int]: ...
def foresee(
    slopes: Vector, curvature: Vector, z: Vector, moved: Vector, found: Vector, bends: Vector
) -> tuple[Vector, float]: ...
def whole_slope(g: Vector, x: Vector, penalties: Vector, factor: float) -> Vector: ...
