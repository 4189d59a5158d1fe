from ..protocols import Vector

def first_root(
    start: float,
    slope: float,
    curvature: float,
    steps: Vector,
    jumps: Vector,
    bends: Vector | None = None,
    flat: float = 0.0,
) -> float: ...
def merge(steps: Vector, jumps: Vector, cells: int) -> tuple[Vector, Vector, float]: ...
def narrow(
    steps: Vector, jumps: Vector, start: float, stop: float
) -> tuple[float, Vector, Vector]: ...
def envelope(
    offsets: Vector, slopes: Vector, start: float, stop: float
) -> tuple[float, Vector, Vector]: ...
