"""Minimize functions with kinks, and prove the answer."""

from . import _migration
from ._api.minimize import minimize
from ._api.path import Path, path
from ._api.scipy_method import _ScipyMethod, scipy_method
from ._core.result import History, Phase, Status
from .objectives import Term
from .protocols import Atom, Line, LineSearch, Objective, Piecewise, SubdifferentialOracle

__version__ = "0.2.0"

__all__ = [
    "Atom",
    "History",
    "Line",
    "LineSearch",
    "Objective",
    "Path",
    "Phase",
    "Piecewise",
    "Status",
    "SubdifferentialOracle",
    "Term",
    "minimize",
    "path",
    "scipy_method",
]

# Pickles name them by this module.
History.__module__ = Phase.__module__ = Status.__module__ = scipy_method.__module__ = __name__
Path.__module__ = __name__
_migration.register_old_modules(
    {
        "_result": {"History": History, "Phase": Phase, "Status": Status},
        "_scipy": {"_ScipyMethod": _ScipyMethod},
    }
)
