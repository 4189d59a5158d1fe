"""Which solvers run on a problem, and in which order."""

from __future__ import annotations

import math
from collections import deque
from contextlib import closing
from functools import partial

from .._core.endings import SWITCH, stalled
from .._core.result import Outcome, Status
from .._core.run import Run, Solver
from .._core.stall import Stall
from .._core.stationarity import at_zero
from .._solvers.bundle.bmrm import bmrm
from .._solvers.bundle.certificate import provable
from .._solvers.bundle.cuts import Cut
from .._solvers.bundle.proximal import bundle
from .._solvers.bundle.subproblem import stationarity_of
from .._solvers.composite.linear.newton import within_bounds
from .._solvers.linesearch.line import has_exact_search
from .._solvers.quasi_newton import owlqn
from .._solvers.quasi_newton.deferred import DeferredBFGS
from .._solvers.quasi_newton.metric import DENSE_LIMIT, DenseBFGS, Identity, LimitedBFGS, Metric
from .._solvers.quasi_newton.sampling import recent_cuts
from .._solvers.quasi_newton.stopping import SwitchRule
from .._solvers.quasi_newton.subbfgs import subbfgs
from ..objectives import as_term
from . import composite_routes, constrained_routes, linear_routes
from .any_basis import in_any_basis

# Linear models have a far faster finish, so the quasi-Newton phase gets little patience.
_SHORT_PHASE = SwitchRule(5, 3e-2)
# `auto` keeps a dense metric up to this size (32 MB). Only that learns many kinks at once.
_DENSE_SIZE = 2000
# From this size on, rewriting a dense metric waits for memory.
_CACHED_SIZE = 400
# Up to this size a bundle method needs fewer evaluations for the last digits, at little cost.
_SMALL_SIZE = 100
_KINKS = 2.0
# A relative gap that rounding does not explain.
_FAR = 1e-8
# Steps that end on kinks soon crawl, and only a bundle method puts exact zeros under an L1 term.
_MEDIUM_PHASE = SwitchRule(10, 1e-3)
# OWL-QN hands over when so many iterations gain this share of the tolerance.
_ORTHANT_PHASE = SwitchRule(20, 1e-3)
# Subgradient descent that creeps towards a kink is stopped before rounding lets it past.
_SUBGD_WINDOW = 10


def auto(run: Run) -> Solver:
    if run.options.finish and linear_routes.applies(run):
        return (yield from _linear_finish(run))
    return (yield from _general(run))


def _general(run: Run) -> Solver:
    """Solve by the composite form if there is one. Where that stalls, the oracle gets a turn."""
    if run.options.finish:
        yield from within_bounds(run)  # The driver stops here if that closes the gap.
    if not (composite_routes.applies(run) and (run.options.finish or run.constraints)):
        if run.constraints:  # The terms have turned out not to be convex.
            return (yield from constrained_routes.solve(run, "auto"))
        return (yield from in_any_basis(_by_oracle, run))
    return (yield from _second_opinion(run, (yield from composite_routes.solve(run))))


def alm(run: Run) -> Solver:
    if run.bounds or run.constraints or linear_routes.alm_lacks(run):
        return composite_routes.solve(run, "alm")
    return linear_routes.alm(run)


def alm_lacks(run: Run) -> str | None:
    plain = not (run.bounds or run.constraints or linear_routes.alm_lacks(run))
    return None if plain else composite_routes.alm_lacks(run)


def _by_oracle(run: Run) -> Solver:
    if run.options.finish and run.bounds is None and run.split.l1.any() and not owlqn_lacks(run):
        return (yield from _by_orthants(run))
    name = "subbfgs" if run.dim <= _DENSE_SIZE else "sublbfgs"
    return (yield from _quasi_newton(name, run, early_switch=run.dim <= _SMALL_SIZE))


def _quasi_newton(name: str, run: Run, *, early_switch: bool = False) -> Solver:
    run.begin(name)
    if name == "subgd" or not run.options.finish:
        return (yield from _alone(run, _metric(name, run)))
    return (yield from _in_turns(name, run, early_switch=early_switch))


def quasi_newton(name: str, run: Run) -> Solver:
    finish = run.options.finish and name != "subgd"
    if not (finish and linear_routes.applies(run)):
        if run.constraints or (finish and composite_routes.applies(run)):
            return (yield from _handing_over(name, run))
        return (yield from in_any_basis(partial(_quasi_newton, name), run, after_stall=finish))
    run.begin(name)
    # Where all rows tie, as at 0 with several classes, each try for a direction costs a step.
    steps = linear_routes.prepare(run)
    rule = _SHORT_PHASE._replace(limit=steps, directions=steps)
    outcome = yield from subbfgs(run, _metric(name, run), rule)
    if run.certified:
        return outcome
    return (yield from _linear_finish(run))


def _handing_over(name: str, run: Run) -> Solver:
    """Take a few quasi-Newton steps where nothing limits x, and finish by the composite form."""
    run.begin(name)
    if math.isfinite(run.fun) and not (run.bounds or run.constraints):
        rule = _SHORT_PHASE._replace(limit=run.options.maxcor)
        outcome = yield from subbfgs(run, _metric(name, run), rule)
        if run.certified:
            return outcome
    return (yield from _general(run))


def _linear_finish(run: Run) -> Solver:
    """Finish by the dual methods. Where they stall far from the end, cuts get a turn."""
    outcome = yield from linear_routes.finish(run)
    # Only the composite form's proof can follow a tail to an optimum that is not attained.
    stuck = outcome and outcome.status == Status.STALLED and run.gap > _FAR * abs(run.fun)
    if outcome is None or (stuck and as_term(run.objective)._tails):
        return (yield from _general(run))
    return (yield from _second_opinion(run, outcome))


def _second_opinion(run: Run, outcome: Outcome) -> Solver:
    if run.constraints or not math.isfinite(run.fun):
        return outcome
    if outcome.status != Status.STALLED or run.dim > _SMALL_SIZE or run.gap <= _FAR * abs(run.fun):
        return outcome
    second = yield from in_any_basis(partial(_bundle, limit=_turn(run)), run)
    # Where there is a bound, only a closed gap is a success, and the driver sees to that.
    stationary = second.status == Status.CONVERGED and run.gap == math.inf and not provable(run)
    return second if stationary else outcome


def _alone(run: Run, metric: Metric) -> Solver:
    """Run Algorithm 1 as far as it gets, then judge the point by the cuts along the way."""
    cuts, tol = recent_cuts(run.dim), run.options.tol
    window = _SUBGD_WINDOW if isinstance(metric, Identity) else 50
    rule = SwitchRule(window, tol if _lands_on_kinks(run) else 1e-4 * tol)
    outcome = yield from subbfgs(run, metric, rule, cuts)
    if outcome.status != Status.STALLED:
        return outcome
    verdict = stationarity_of(run, cuts)
    if verdict and not provable(run):
        verdict = at_zero(run, verdict, run.fun)
        if verdict.passed:
            return verdict.converged()
    stall = stalled("quasi-Newton steps no longer gain", verdict, "Try method='auto', finish=True")
    return stall._replace(advised=False)  # Wrong slopes stall it just so.


def _in_turns(name: str, run: Run, *, early_switch: bool) -> Solver:
    """Hand over to a bundle method, and back for as long as either makes progress."""
    cuts, tol = recent_cuts(run.dim), run.options.tol
    # A dense metric gains little for a while as it learns the kinks, a few steps for each.
    long_phase = SwitchRule(10 + (run.dim if name == "subbfgs" else 20), 0.1 * tol)
    rule = long_phase._replace(kinks=_KINKS) if early_switch else long_phase
    if _lands_on_kinks(run) or run.split.l1.any():
        rule = _SHORT_PHASE if early_switch else _MEDIUM_PHASE
    limit = _turn(run)
    # Only a dense metric of some size is worth waiting for. Any other may crawl for ever.
    timed = name != "subbfgs" or run.dim <= _SMALL_SIZE
    finished: Outcome | None = None
    rescale = True
    while True:
        before = run.fun
        turn = rule._replace(limit=2 * limit) if timed else rule
        outcome = yield from subbfgs(run, _metric(name, run, rescale=rescale), turn, cuts)
        if outcome.status != Status.STALLED:
            return outcome
        idle = before - run.fun <= run.tolerance.progress(run.fun, 0.1 * tol)
        if finished and idle and finished is not SWITCH:
            return finished
        finished = yield from _finish(run, cuts, math.inf if finished and idle else limit)
        if finished is not SWITCH and finished.status != Status.STALLED:
            return finished
        cuts.clear()
        # Rescaling a limited-memory B0 at each step helps on some kinks and is fatal on others.
        rescale = not rescale or _lands_on_kinks(run)
        rule, limit = long_phase, 2 * limit
        run.begin(name)


def orthant_wise(run: Run) -> Solver:
    """Run OWL-QN. It stalls where a function that may be smooth turns out to have kinks."""
    if not linear_routes.applies(run):
        return (yield from in_any_basis(_orthant_wise, run, after_stall=run.options.finish))
    outcome = yield from owlqn.owlqn(run)
    return (yield from _linear_finish(run)) if _wants_finish(run, outcome) else outcome


def _orthant_wise(run: Run) -> Solver:
    outcome = yield from owlqn.owlqn(run)
    return (yield from _after_orthants(run)) if _wants_finish(run, outcome) else outcome


def _wants_finish(run: Run, outcome: Outcome) -> bool:
    return outcome.status == Status.STALLED and run.options.finish and not run.certified


def _by_orthants(run: Run) -> Solver:
    """Try OWL-QN on an L1 term plus a function that may be smooth, then finish by cuts."""
    stall = Stall(run.fun)
    with closing(owlqn.owlqn(run)) as steps:
        for _ in steps:
            yield
            notable = run.tolerance.progress(run.fun, _ORTHANT_PHASE.gain * run.options.tol)
            slow = stall.update(value=run.fun, notable=notable) >= _ORTHANT_PHASE.window
            if slow or (run.dim <= _SMALL_SIZE and stall.steps >= _turn(run)):
                break
    return (yield from _after_orthants(run))


def _after_orthants(run: Run) -> Solver:
    name = "subbfgs" if run.dim <= _DENSE_SIZE else "sublbfgs"
    outcome = yield from _finish(run, recent_cuts(run.dim), 10 * _turn(run))
    if outcome is not SWITCH:
        return outcome
    return (yield from _quasi_newton(name, run))


def _turn(run: Run) -> int:
    """Return the iterations of a first turn: enough to finish most problems of this size."""
    return 100 + 5 * min(run.dim, _SMALL_SIZE)


def _finish(run: Run, cuts: deque[Cut], limit: float) -> Solver:
    l2, l1, _ = run.split
    if run.bounds is None and l2.any() and not l1.any() and provable(run):
        run.begin("ls-bmrm")
        outcome = yield from bmrm(run, search=True, known=cuts, limit=limit)
        if outcome.status != Status.STALLED or run.certified:
            return outcome
    run.begin("bundle")
    return (yield from bundle(run, cuts, limit))


def _lands_on_kinks(run: Run) -> bool:
    exact = run.options.line_search in ("auto", "exact") and run.bounds is None
    return exact and has_exact_search(run.best())


def cutting_planes(name: str, run: Run) -> Solver:
    run.begin(name)
    run.convex = not (run.estimated or run.refutation)  # Choosing the method declares it.
    return (yield from in_any_basis(partial(_bmrm, search=name == "ls-bmrm"), run))


def _bmrm(run: Run, *, search: bool) -> Solver:
    run.best().subgradient()  # It shows whether they come from differences.
    if provable(run) or run.refutation:
        return bmrm(run, search=search)
    return _bundle(run)  # There would be no gap to stop on.


def proximal_bundle(run: Run) -> Solver:
    return in_any_basis(_bundle, run)


def _bundle(run: Run, limit: float = math.inf) -> Solver:
    run.begin("bundle")
    return (yield from bundle(run, (), limit))


def dense_lacks(run: Run) -> str | None:
    if run.dim <= DENSE_LIMIT:
        return None
    return (
        f"keeps a dense matrix, which for {run.dim} variables takes {8e-9 * run.dim**2:.1f} GB "
        f"(the limit is {DENSE_LIMIT} variables); use 'sublbfgs'"
    )


def bmrm_lacks(run: Run) -> str | None:
    if not run.split.l2.any():
        return "needs an L2 term with a positive weight"
    if run.options.convex is False:
        return "needs a convex risk, but the option convex is False"
    return None


def owlqn_lacks(run: Run) -> str | None:
    if getattr(run.split.risk, "smooth", None) is False:
        return "needs a smooth function beside the L1 and L2 terms, and this one has kinks"
    if run.options.line_search != "auto":
        return "takes no line_search, as it backtracks along a path that bends at zeros"
    return None


def _metric(name: str, run: Run, *, rescale: bool = True) -> Metric:
    if name == "subbfgs":
        return DenseBFGS(run.dim) if run.dim < _CACHED_SIZE else DeferredBFGS(run.dim)
    if name == "subgd":
        return Identity()
    shape = run.dim, run.options.maxcor
    return (
        LimitedBFGS(*shape, bold=_lands_on_kinks(run))
        if rescale
        else LimitedBFGS(*shape, rescale=False)
    )
