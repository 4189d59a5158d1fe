"""Which solvers run on a problem, and in which order."""

from __future__ import annotations

from ._run import Run, Solver
from .solvers.metric import DenseBFGS, Identity, LimitedBFGS, Metric
from .solvers.subbfgs import Pace, subbfgs


def auto(run: Run) -> Solver:
    return (yield from quasi_newton("sublbfgs", run))


def quasi_newton(name: str, run: Run) -> Solver:
    run.begin(name)
    return (yield from subbfgs(run, _metric(name, run), Pace(50, run.options.tol)))


def _metric(name: str, run: Run) -> Metric:
    if name == "subbfgs":
        return DenseBFGS(run.dim)
    return LimitedBFGS(run.dim, run.options.maxcor) if name == "sublbfgs" else Identity()
