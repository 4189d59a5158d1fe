from collections.abc import Callable

from .._composite.blocks import Trial
from ..protocols import Vector
from .matrix import Matrix

class Follower:
    def __init__(
        self,
        transposed: Matrix,
        weight: Vector,
        centred: bool,
        at: Callable[[Vector], Trial],
        room: int,
    ) -> None: ...
    def solve(
        self, x: Vector, gradient: Vector, trial: Trial, penalties: Vector, target: float, most: int
    ) -> tuple[tuple[Vector, Vector, Trial] | None, int, bool]: ...
