"""The types in a result."""

from __future__ import annotations

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..protocols import Vector


class Status(IntEnum):
    """Why a run ended. Only ``CONVERGED`` is a success.

    Examples
    --------
    >>> from nonsmooth import Status
    >>> Status(2).name
    'STALLED'
    """

    CONVERGED = 0
    LIMIT = 1
    STALLED = 2
    NONFINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    CALLBACK = 99


class _Columns(NamedTuple):
    time: Vector
    fun: Vector
    lower_bound: Vector
    nfev: NDArray[np.int64]


class History(_Columns):
    """Seconds, best value, best bound and evaluations after each iteration.

    Attributes
    ----------
    maxcv : ndarray
        The best point's largest violation of a constraint. It is not one of the tuple's items.

    Examples
    --------
    >>> from nonsmooth import History
    >>> History._fields
    ('time', 'fun', 'lower_bound', 'nfev')
    """

    @cached_property
    def maxcv(self) -> Vector:
        return np.zeros(len(self.time))


class Phase(NamedTuple):
    """One method's share of a run: its name, iterations and seconds.

    Examples
    --------
    >>> from nonsmooth import minimize
    >>> from nonsmooth.objectives import Squared
    >>> minimize(Squared([[1.0], [2.0]], [1.0, 1.0])).phases[0].method
    'newton'
    """

    method: str
    nit: int
    seconds: float


class Outcome(NamedTuple):
    """How a solver ended. ``slope`` is the aggregate subgradient of a stationary point.

    A message that has ``advised`` names a remedy already.
    """

    status: Status
    message: str
    slope: Vector | None = None
    advised: bool = False
