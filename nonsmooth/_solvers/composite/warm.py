"""What one run on a linear model leaves for the next, as on a path of penalty weights."""

from __future__ import annotations

from ..._composite.contract import DualForm, Duals, NewtonPoint
from ..._core.run import InnerRun, Run


class WarmStart:
    """Runs on the same risk share one, as ``run.memory[WarmStart]``.

    It can only save work: the duals' sets do not depend on the penalties, and each run proves its
    own bound from them.

    Attributes
    ----------
    risk, form
        The loss, and its dual form with all that it has derived from the data.
    duals
        The last duals of a loss with kinks.
    point, sigma
        The augmented Lagrangian's last point, with its Hessian, and its penalty parameter.
    """

    def __init__(self) -> None:
        self.risk: object = None
        self.form: DualForm | None = None
        self.duals: Duals | None = None
        self.point: NewtonPoint | None = None
        self.sigma = 0.0


def warm_start(run: Run) -> WarmStart:
    """Return the run's own, which is empty unless it was given one."""
    while isinstance(run, InnerRun):
        run = run.outer
    warm: WarmStart = run.memory.setdefault(WarmStart, WarmStart())
    return warm


def dual_form(run: Run) -> DualForm | None:
    """Return the dual form of the run's risk, if it is a single linear model."""
    warm, risk = warm_start(run), run.split.risk
    if risk is not warm.risk:
        make = getattr(risk, "_dual_form", None)
        warm.risk, warm.form = risk, make() if make else None
        warm.duals = warm.point = None
    return warm.form
