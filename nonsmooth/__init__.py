"""Minimize functions with kinks, and prove the answer."""

from ._api.minimize import minimize
from ._api.scipy_method import scipy_method
from ._core.result import Status
from .protocols import Line, LineSearch, Objective, Piecewise, SubdifferentialOracle

__version__ = "0.1.0"

__all__ = [
    "Line",
    "LineSearch",
    "Objective",
    "Piecewise",
    "Status",
    "SubdifferentialOracle",
    "minimize",
    "scipy_method",
]
