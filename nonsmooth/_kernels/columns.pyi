from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector
from .matrix import Matrix

_Indices: TypeAlias = NDArray[np.intp]

def add_both_dense(matrix: Matrix, a: Vector, b: Vector, out: Vector) -> None: ...
def add_both_sparse(matrix: Matrix, a: Vector, b: Vector, out: Vector) -> None: ...
def take_columns(matrix: Matrix, columns: _Indices) -> Matrix: ...
def column_counts(matrix: Matrix, stride: int) -> Vector: ...
def add_gram_rows(
    matrix: Matrix, weights: Vector, columns: _Indices, out: Vector, blas: bool
) -> None: ...
