from collections.abc import Callable

from ..protocols import Vector

class DenseModel:
    size: int
    work: float
    def __init__(self, centred: bool) -> None: ...
    def extend(self, first: int, rows: Vector) -> None: ...
    def minimize(
        self,
        x: Vector,
        gradient: Vector,
        penalties: Vector,
        units: Vector,
        target: float,
        pause: Callable[[], object],
    ) -> tuple[Vector, float]: ...
