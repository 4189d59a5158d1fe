"""The outcomes that several solvers share."""

from __future__ import annotations

from typing import Protocol

from .result import Outcome, Status

# A test that fails by less than this factor would pass at a tolerance that is still of use.
_NEARLY = 1e3

NO_SUBGRADIENT = Outcome(
    Status.NONFINITE, "The subgradient is not finite, or too large to square. Check or scale it."
)
NONFINITE_STEP = Outcome(Status.NONFINITE, "The value or subgradient after a step is not finite.")
DROWNED = Outcome(Status.STALLED, "Stalled: x is so far out that rounding hides the slopes.")
# The driver words it, once it has seen the gap closed on a fresh value.
CERTIFIED = Outcome(Status.CONVERGED, "")
# Not an ending for users: the route goes on with another method.
SWITCH = Outcome(Status.LIMIT, "It is time to switch methods.")


class Judged(Protocol):
    """A test of stationarity: what may be left to gain, and what is allowed."""

    @property
    def gain(self) -> float: ...

    @property
    def allowed(self) -> float: ...

    def numbers(self) -> str: ...


def unbounded(*, proven: bool) -> Outcome:
    if proven:
        reason = "the slope stays negative beyond the last breakpoint of a line"
    else:
        reason = "the function kept falling over a huge step, which is no proof"
    return Outcome(Status.UNBOUNDED, f"Unbounded below: {reason}. Check signs, or add a penalty.")


def stalled(reason: str, verdict: Judged | None, advice: str = "") -> Outcome:
    """The driver adds the advice that is not the solver's own."""
    numbers = f", and {verdict.numbers()}" if verdict else ""
    if not advice and verdict and verdict.allowed < verdict.gain < _NEARLY * verdict.allowed:
        advice = "Loosen tol"
    message = f"Stalled: {reason}{numbers}." + (f" {advice}." if advice else "")
    return Outcome(Status.STALLED, message, advised=bool(advice))


def gap_stays(method: str, advice: str = "") -> Outcome:
    return stalled(f"{method} no longer narrows the gap", None, advice)
