from ..protocols import Vector

class FrischNewton:
    mu: float
    infeasible: float
    x: Vector
    curvatures: Vector
    def __init__(
        self, A: Vector, target: Vector, low: Vector, high: Vector, start: Vector | None = None
    ) -> None: ...
    def step(self) -> None: ...
    def duals(self) -> Vector: ...
