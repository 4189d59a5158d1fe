"""Which solvers run on a problem, and in which order."""

from __future__ import annotations

from . import _linear_routes
from ._result import Status
from ._run import Run, Solver
from .solvers.bmrm import bmrm
from .solvers.bundle import bundle
from .solvers.metric import DenseBFGS, Identity, LimitedBFGS, Metric
from .solvers.subbfgs import Pace, subbfgs

# Linear models have a far faster finish, so the quasi-Newton phase gets little patience.
_IMPATIENT = Pace(5, 3e-2)


def auto(run: Run) -> Solver:
    if run.options.finish and _is_linear(run):
        return (yield from _linear_routes.finish(run))
    return (yield from quasi_newton("sublbfgs", run))


def quasi_newton(name: str, run: Run) -> Solver:
    run.begin(name)
    linear = run.options.finish and name != "subgd" and _is_linear(run)
    pace = _IMPATIENT if linear else Pace(50, run.options.tol)
    outcome = yield from subbfgs(run, _metric(name, run), pace)
    if linear and not run.certified and outcome.status in (Status.STALLED, Status.CONVERGED):
        return (yield from _linear_routes.finish(run))
    return outcome


def cutting_planes(name: str, run: Run) -> Solver:
    run.begin(name)
    run.convex = not run.estimated  # Choosing the method declares it.
    return (yield from bmrm(run, search=name == "ls-bmrm"))


def proximal_bundle(run: Run) -> Solver:
    run.begin("bundle")
    return (yield from bundle(run))


def _is_linear(run: Run) -> bool:
    return run.bounds is None and _linear_routes.applies(run)


def _metric(name: str, run: Run) -> Metric:
    if name == "subbfgs":
        return DenseBFGS(run.dim)
    return LimitedBFGS(run.dim, run.options.maxcor) if name == "sublbfgs" else Identity()
