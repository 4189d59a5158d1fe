from collections.abc import Callable
from typing import Generic, TypeVar

from ..protocols import Vector
from .matrix import Matrix

_Trial = TypeVar("_Trial")

class Follower(Generic[_Trial]):
    def __init__(
        self,
        transposed: Matrix,
        weight: Vector,
        centred: bool,
        at: Callable[[Vector], _Trial],
        room: int,
        damping: float,
        flat: float,
    ) -> None: ...
    def solve(
        self,
        x: Vector,
        gradient: Vector,
        trial: _Trial,
        penalties: Vector,
        target: float,
        most: int,
    ) -> tuple[tuple[Vector, Vector, _Trial] | None, int, bool]: ...
