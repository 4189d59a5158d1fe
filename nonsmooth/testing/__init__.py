"""Tools for testing objectives and solvers."""

from ._classic import Problem, classic_problems

__all__ = ["Problem", "classic_problems"]
