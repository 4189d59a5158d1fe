from ..protocols import Vector

def penalty(x: Vector, l2: Vector, l1: Vector | None) -> float: ...
def feasible_scale(v: Vector, l2: Vector, l1: Vector) -> float: ...
def descend(
    x: Vector,
    slope: Vector,
    l2: Vector,
    l1: Vector | None,
    lower: Vector,
    upper: Vector,
    radius: Vector,
    slack: Vector,
) -> tuple[Vector, Vector]: ...
