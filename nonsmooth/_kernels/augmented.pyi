from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector
from .interval import IntervalRows
from .pairs import PairRows

_Indices: TypeAlias = NDArray[np.intp]

def interval_trial(
    rows: IntervalRows, duals: Vector, Z: Vector, sigma: float
) -> tuple[Vector, Vector, float, float, float, int]: ...
def interval_slope(
    rows: IntervalRows,
    duals: Vector,
    Z: Vector,
    dZ: Vector,
    slopes: Vector,
    step: float,
    sigma: float,
    among: _Indices | None,
) -> tuple[float, _Indices]: ...
def pair_trial(
    rows: PairRows, duals: Vector, Z: Vector, sigma: float
) -> tuple[Vector, Vector, float, float]: ...
def pair_slope(
    rows: PairRows,
    duals: Vector,
    Z: Vector,
    dZ: Vector,
    slopes: Vector,
    step: float,
    sigma: float,
    among: _Indices | None,
) -> tuple[float, _Indices]: ...
def pair_totals(rows: PairRows, duals: Vector, by_margin: bool) -> Vector: ...
def pair_factors(rows: PairRows, trial: Vector) -> tuple[int, _Indices, _Indices, Vector]: ...
