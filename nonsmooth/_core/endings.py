"""The outcomes that several solvers share."""

from __future__ import annotations

from .result import Outcome, Status
from .stationarity import Verdict

NO_SUBGRADIENT = Outcome(
    Status.NONFINITE, "The subgradient is not finite, or too large to square. Check or scale it."
)
NONFINITE_STEP = Outcome(Status.NONFINITE, "The value or subgradient after a step is not finite.")
DROWNED = Outcome(Status.STALLED, "Stalled: x is so far out that rounding hides the slopes.")
# The driver words it, once it has seen the gap closed on a fresh value.
CERTIFIED = Outcome(Status.CONVERGED, "")
# Not an ending for users: the route goes on with another method.
SWITCH = Outcome(Status.LIMIT, "It is time to switch methods.")


def unbounded(*, proven: bool) -> Outcome:
    if proven:
        reason = "the slope stays negative beyond the last breakpoint of a line"
    else:
        reason = "the function kept falling over a huge step, which is no proof"
    return Outcome(Status.UNBOUNDED, f"Unbounded below: {reason}. Check signs, or add a penalty.")


def stalled(reason: str, verdict: Verdict | None, advice: str = "Loosen tol") -> Outcome:
    numbers = f", and {verdict.numbers()}" if verdict else ""
    return Outcome(
        Status.STALLED,
        f"Stalled: {reason}{numbers}. {advice}, or test the subgradients with "
        "nonsmooth.testing.check_objective.",
    )


def gap_stays(method: str, advice: str = "Loosen tol") -> Outcome:
    """The stall of a method for linear models, whose subgradients need no testing."""
    return Outcome(Status.STALLED, f"Stalled: {method} no longer narrows the gap. {advice}.")
