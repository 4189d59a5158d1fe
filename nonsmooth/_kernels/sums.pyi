from ..protocols import Vector
from .matrix import Matrix

def weighted_rows(matrix: Matrix, weights: Vector) -> tuple[Vector, Vector]: ...
