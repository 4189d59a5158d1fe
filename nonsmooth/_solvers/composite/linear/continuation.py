"""A weak L1 term on wide data, reached in stages."""

from __future__ import annotations

import numpy as np

from ...._core.regularizer import Regularizer
from ...._kernels.descent import find_violations
from ....protocols import Vector
from .problem import LinearProblem

# An L1 term is weak if the slopes at the start are this multiple of its weights. It is then
# reached in stages, each with this share of the last weights.
WEAK, STAGE = 1e4, 0.1


def weakness(problem: LinearProblem, gradient: Vector) -> float:
    """Return the largest slope over its L1 weight, if there are more such weights than rows."""
    weighted = np.flatnonzero(problem.l1)
    wide = problem.sizes.n < weighted.size
    return float(np.max(np.abs(gradient[weighted]) / problem.l1[weighted])) if wide else 0.0


class Continuation:
    """L1 weights that fall to the problem's own in stages.

    With more columns than rows and a weak penalty, a model is minimized by any exact fit long
    before the penalty shows which one is sparse. Each stage first holds the zeros, which would
    otherwise all move by a trace while the other coordinates adjust.
    """

    def __init__(self, problem: LinearProblem, gradient: Vector) -> None:
        self._l1, self._factor, self._holding = problem.l1, 1.0, False
        self._final = problem.regularizer
        self._weighted = np.flatnonzero(problem.l1)
        if (excess := weakness(problem, gradient)) > WEAK:
            self._factor = excess * STAGE

    def stage(self, g: Vector, x: Vector) -> Regularizer:
        """Return the present stage's regularizer, or the next one's if x is about right."""
        if self._factor == 1 and not self._holding:
            return self._final
        among = np.flatnonzero(self._l1 * x) if self._holding else self._weighted
        l1 = self._factor * self._l1[among]
        violation = find_violations(g[among], x[among], l1, 1 / l1).max(initial=0.0)
        if self._holding:
            self._holding = violation > STAGE**3
        elif violation <= STAGE:
            self._factor, self._holding = max(self._factor * STAGE, 1.0), True
        held = self._holding & (x == 0) & (self._l1 > 0)
        return Regularizer(self._final.l2, np.where(held, 1e300, self._factor * self._l1))
