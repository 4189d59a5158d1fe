"""Tools for testing objectives and solvers.

Strategies for hypothesis are in `nonsmooth.testing.strategies`, which is imported separately.
"""

from ._check import check_objective
from ._check_atom import check_atom
from ._classic import Problem, classic_problems
from ._probe import Counterexample

__all__ = ["Counterexample", "Problem", "check_atom", "check_objective", "classic_problems"]
