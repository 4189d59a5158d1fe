from collections.abc import Callable
from typing import Any

from ..protocols import Vector

def factor_in_place(lower: Vector, parallel_map: Callable[..., Any] | None = None) -> bool: ...
def solve_factored(factor: Vector, b: Vector) -> Vector: ...
