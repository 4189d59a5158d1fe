"""Minimize functions with kinks, and prove the answer."""

from ._minimize import minimize
from ._result import Status
from ._scipy import scipy_method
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
