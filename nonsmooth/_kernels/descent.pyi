from ..protocols import Vector
from .matrix import Matrix

def descend_dense(
    H: Vector, gradient: Vector, x: Vector, l1: Vector, units: Vector, target: float, sweeps: int
) -> tuple[float, int]: ...
def descend_columns(
    columns: Matrix,
    curvature: Vector,
    diagonal: Vector,
    ridge: Vector,
    linear: Vector,
    slopes: Vector,
    x: Vector,
    l1: Vector,
    units: Vector,
    target: float,
    sweeps: int,
    seed: int,
) -> tuple[float, int]: ...
