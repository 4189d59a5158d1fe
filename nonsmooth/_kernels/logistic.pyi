from ..protocols import Vector

def logistic_derivatives(
    z: Vector, y: Vector, weight: Vector, small: Vector
) -> tuple[float, Vector, Vector]: ...
