"""What one run on a linear model leaves for the next, as on a path of penalty weights."""

from __future__ import annotations

from ...._composite.contract import DualForm, Duals
from ...._core.run import InnerRun, Run


class WarmStart:
    """Runs on the same risk share one, as ``run.memory[WarmStart]``.

    It can only save work: the duals' sets do not depend on the penalties, and each run proves its
    own bound from them. They are kept with the restated form that they belong to.

    Attributes
    ----------
    risk, form
        The loss, and its dual form with all that it has derived from the data.
    """

    def __init__(self) -> None:
        self.risk: object = None
        self.form: DualForm | None = None
        self._duals: tuple[DualForm, Duals] | None = None

    def keep(self, form: DualForm, duals: Duals) -> None:
        self._duals = form, duals

    def duals(self, form: DualForm) -> Duals | None:
        return self._duals[1] if self._duals and self._duals[0] is form else None


class _ColdStart(WarmStart):
    """That of a run on its own, which need not keep any duals in memory."""

    def keep(self, form: DualForm, duals: Duals) -> None:
        pass


def warm_start(run: Run) -> WarmStart:
    """Return the run's own, which is empty unless it was given one."""
    while isinstance(run, InnerRun):
        run = run.outer
    warm: WarmStart = run.memory.setdefault(WarmStart, _ColdStart())
    return warm


def dual_form(run: Run) -> DualForm | None:
    """Return the dual form of the run's risk, if it is a single linear model."""
    warm, risk = warm_start(run), run.split.risk
    if risk is not warm.risk:
        make = getattr(risk, "_dual_form", None)
        warm.risk, warm.form = risk, make() if make else None
    return warm.form
