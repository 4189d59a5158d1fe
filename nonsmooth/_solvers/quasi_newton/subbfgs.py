"""subBFGS, subLBFGS and subGD, which differ only in their metric.

Algorithm 1 of Yu, Vishwanathan, Günter and Schraudolph (JMLR 11, 2010).
"""

from __future__ import annotations

import math
from collections import deque

from ..._core.endings import NO_SUBGRADIENT, NONFINITE_STEP, unbounded
from ..._core.run import Run, Solver
from ..._kernels.vectors import dot
from ..bundle.cuts import Cut
from .metric import Identity, Metric
from .model import LocalModel
from .stepper import Stepper
from .stopping import Stopping, SwitchRule


def subbfgs(run: Run, metric: Metric, rule: SwitchRule, cuts: deque[Cut] | None = None) -> Solver:
    """Go on from the best point, and leave the latest ``cuts`` for a bundle method.

    It reports convergence only where the test is decisive, and leaves doubt to the caller.
    """
    cuts = deque(maxlen=0) if cuts is None else cuts
    stepper = Stepper(run, run.best(), cuts, learns=not isinstance(metric, Identity))
    model = LocalModel(run, metric, exact=stepper.exact, k_max=rule.directions)
    if not math.isfinite(dot(model.g, model.g)):
        return NO_SUBGRADIENT
    stopping = Stopping(run, rule, model, stepper)

    while True:
        direction = model.descent_direction()
        if outcome := stopping.before_step(direction):
            return outcome
        step = stepper.step(model.point, direction)
        if step == math.inf:
            return unbounded(proven=stepper.exact)
        if step == 0:
            if stepper.recover(model, direction, rule.kinks):
                continue
            return stopping.without_descent(direction)
        if not model.move(stepper.line, step, direction):
            return NONFINITE_STEP
        cuts.append(stepper.cut(step, direction.p))
        best = run.x
        yield
        if outcome := stopping.after_step(best):
            return outcome
