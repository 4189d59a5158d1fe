"""The proximal subproblem: which cuts count by how much, and how long a step is worth trying.

On a function that is not convex, cuts are turned down by their distance (Kiwiel, 1985).
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ..._core.run import Run
from ..._core.stationarity import NEAR, Verdict, diameter, judge, remoteness
from ..._core.tolerance import HUGE, ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from ..linesearch.line import first_length
from .certificate import Certificate
from .cuts import Cut, Cuts
from .master import Master, Step

# The most that the step size t changes at once.
T_FACTOR = 10.0
# Below this share of the tolerance, a promise is not worth an evaluation: t grows instead.
NEGLIGIBLE = 0.1
# Values of t that may be tried for one step.
_SOLVES = 20
# No step is longer than this multiple of the scale of x, which spares the user's function.
_LONGEST = 2.0
# Once a cut has been seen above the function, nearby means this much nearer.
_NONCONVEX_NEARNESS = 1e-2


class Subproblem:
    """The subproblem with its step size ``t``, the inverse of the proximal weight."""

    def __init__(self, run: Run, cuts: Cuts, g: Vector) -> None:
        self._run, self._cuts = run, cuts
        self.master = Master(run, cuts)
        self.certificate = Certificate(run, cuts)
        natural = abs(cuts.value) / (math.sqrt(dot(g, g)) or math.inf)
        self.horizon = HUGE * max(diameter(run, cuts.x), natural)
        self.longest = math.inf
        self._bend = 0.0
        self.local = False  # Whether only nearby cuts count.
        # Known cuts show how long the steps have become.
        distances = cuts.distances[cuts.distances > 0]
        length = float(np.median(distances)) if distances.size else first_length(cuts.x)
        self.t = length / (math.sqrt(dot(g, g)) or 1.0)
        if not 0 < self.t < math.inf:
            self.t = 1.0
        self._errors = self.errors()

    @property
    def _nearness(self) -> float:
        return _NONCONVEX_NEARNESS if self._run.nonconvex else 1.0

    def errors(self) -> Vector:
        cuts = self._cuts
        if self.local:
            far = remoteness(self._run, cuts.x, cuts.value, cuts.distances / self._nearness)
            # It is for good, as these are the cuts that may have barred the way.
            np.maximum(cuts.noise, far - np.abs(cuts.errors), out=cuts.noise)
        errors = cuts.safe_errors()
        if not self._run.nonconvex:
            return errors
        # The cuts above the function show how sharply it can bend away from the others.
        squares = cuts.distances**2
        above = (cuts.errors < -cuts.noise) & (squares > 0)
        if above.any():
            self._bend = float(np.median(-cuts.errors[above] / squares[above]))
        np.maximum(errors, self._bend * squares, out=errors)
        return errors

    def propose(self) -> Step:
        """Solve, with t changed until the step is worth trying and not too long."""
        run, cuts = self._run, self._cuts
        self._errors = self.errors()
        size = diameter(run, cuts.x)
        longest = min(max(_LONGEST * size, 1e-3), self.longest)
        if self.local:
            longest = min(longest, self._nearness * NEAR / 2 * size)
        noise = ROUNDING * (abs(cuts.value) + dot(cuts.widths(), np.abs(cuts.x)))
        wanted, may_grow = max(NEGLIGIBLE * run.tolerance.allowed(cuts.value), noise), True
        wanted += min(dot(cuts.alpha, cuts.noise), 0.5 * run.tolerance.allowed(cuts.value))
        self.master.longest = longest
        for _ in range(_SOLVES):
            self.t = min(max(self.t, 1e-200), 1e200)
            step = self.master.solve(self._errors, np.full(run.dim, 1 / self.t))
            p = step.y - cuts.x
            length = math.sqrt(dot(p, p))
            if not length <= longest:
                self.t *= min(max(0.5 * longest / length, 1e-3), 0.5) if length < math.inf else 1e-3
                may_grow = False
            elif may_grow and step.decrease < wanted and 2 * length < longest:
                if not self.master.resolved or self._settled():
                    break
                self.t *= T_FACTOR
            else:
                break
            run.spend(0)
        self.certificate.update()
        return step

    def _settled(self) -> bool:
        if self.certificate.proves:
            self.certificate.update()
            return self._run.certified
        verdict = self.verdict()
        return verdict.decisive or (self.local and verdict.passed)

    def verdict(self) -> Verdict:
        cuts, alpha = self._cuts, self._cuts.alpha
        error, widths = dot(alpha, self._errors), cuts.widths()
        return judge(self._run, cuts.regularizer, cuts.x, cuts.value, alpha @ cuts.G, error, widths)


def stationarity_of(run: Run, known: Iterable[Cut]) -> Verdict | None:
    """Judge the best point by the ``known`` cuts, without evaluating anything."""
    cuts = Cuts(run, run.x, run.fun, known)
    if not len(cuts.G):
        return None
    model = Subproblem(run, cuts, cuts.G[-1])
    model.local = not run.convex
    model.propose()
    return model.verdict()
