"""Trials of every solver at the settings that turn out best.

A trial is one fit from the raw arrays, with the error of the x that it returned. A solver's time
for a target is that of its quickest trial within the target.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nonsmooth import minimize

from ._problems import Problem
from ._rivals import Peer, peers_of
from ._timing import capped

Trial = dict[str, Any]

COARSE, MEDIUM = 2e-2, 1e-3
_TIGHTEST = 1e-13
# A ladder is refined until neighbouring rungs differ by less than this factor in time,
_CLOSE = 1.15
# or this factor in tolerance, or until this share of the cap has been spent on refining it.
_CLOSE_TOLERANCE = 1.5
_REFINING = 0.5
_LIMIT_STRIDE = 3
# `auto` may go on beyond the peers' cap, so that a loss shows at its true size.
OUR_ALLOWANCE = 3


def targets(problem: Problem) -> tuple[float, float, float]:
    return COARSE, MEDIUM, problem.finest


def quickest(trials: Sequence[Trial], target: float) -> Trial | None:
    within = [trial for trial in trials if trial["error"] is not None and trial["error"] <= target]
    return min(within, key=lambda trial: trial["seconds"], default=None)


def _trial(problem: Problem, fit: Callable[[], tuple], cap: float, **settings: Any) -> Trial:
    """``fit`` returns x and a dict of further facts. A capped trial has no error."""
    if (timing := capped(fit, cap)) is None:
        return {**settings, "seconds": cap, "error": None}
    seconds, (x, facts) = timing
    return {**settings, **facts, "seconds": seconds, "error": problem.error(problem.value(x))}


def _warm_up(problem: Problem, fit: Callable[[Problem], Any]) -> None:
    """Import and compile, on a corner of the problem with the same types."""
    small = problem.rows(60)
    corner = small.X[:, :30]
    corner = corner.copy() if isinstance(corner, np.ndarray) else corner
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit(small.changed(X=corner, l2=1.0 * bool(small.l2), l1=1e-6 * bool(small.l1)))


class _Race:
    """The peers on one problem. Only the fastest counts, so none runs on once it is beaten."""

    def __init__(self, problem: Problem, cap: float) -> None:
        self.problem, self.cap = problem, cap
        self.trials: list[Trial] = []

    def record(self, target: float) -> float:
        best = quickest(self.trials, target)
        return best["seconds"] if best else self.cap

    def attempt(self, peer: Peer, target: float, tol: float, limit: int | None = None) -> Trial:
        def fit() -> tuple:
            x, iterations = peer.fit(self.problem, tol, limit)
            return x, {"nit": iterations}

        # Twice the record leaves room for an iteration limit to win after all.
        cap = min(self.cap, 2 * self.record(target) + 0.1)
        self.trials.append(_trial(self.problem, fit, cap, solver=peer.name, tol=tol, limit=limit))
        return self.trials[-1]

    def climb(self, peer: Peer) -> None:
        _warm_up(self.problem, lambda small: peer.fit(small, 1e-9, 20))
        tol, last = peer.loosest, self.problem.finest
        while tol >= _TIGHTEST:
            error = self.attempt(peer, last, tol)["error"]
            if error is None or error <= last:
                return
            tol /= peer.stride

    def refine(self, peer: Peer) -> None:
        """Search between the rungs. What a coarse target leaves of its time goes to the next."""
        goals, spent = targets(self.problem), 0.0
        for done, target in enumerate(goals, start=1):
            search = chain(self._tolerances(peer, target), self._limits(peer, target))
            share = _REFINING * self.cap * done / len(goals)
            while spent < share and (trial := next(search, None)):
                spent += trial["seconds"]

    def _own(self, peer: Peer) -> list[Trial]:
        return [trial for trial in self.trials if trial["solver"] == peer.name]

    def _may_win(self, trial: Trial, target: float) -> bool:
        """Tell whether more work than this trial's could still set a record."""
        return trial["error"] is not None and _CLOSE * trial["seconds"] < self.record(target)

    def _tolerances(self, peer: Peer, target: float) -> Iterator[Trial]:
        while True:
            rungs = sorted((t for t in self._own(peer) if not t["limit"]), key=lambda t: -t["tol"])
            ends = [t["error"] is None or t["error"] <= target for t in rungs]
            if not any(ends) or ends[0]:
                return
            loose, tight = rungs[ends.index(True) - 1 : ends.index(True) + 1]
            if not self._may_win(loose, target) or loose["tol"] < _CLOSE_TOLERANCE * tight["tol"]:
                return
            yield self.attempt(peer, target, math.sqrt(loose["tol"] * tight["tol"]))

    def _limits(self, peer: Peer, target: float) -> Iterator[Trial]:
        if not peer.takes_limit:
            return
        # Where even the loosest tolerance takes too long, a few iterations may still do.
        while self._own(peer)[0]["error"] is None and not quickest(self._own(peer), target):
            last = max(self._own(peer), key=lambda trial: trial["limit"] or 0)
            if last["limit"] and not self._may_win(last, target):
                return
            yield self.attempt(peer, target, peer.loosest, _LIMIT_STRIDE * (last["limit"] or 1))
        best = quickest(self._own(peer), target)
        low, high = 0, best["nit"] if best else 0
        while high - low > 1 and high > _CLOSE * low:
            trial = self.attempt(peer, target, best["tol"], middle := (low + high) // 2)
            yield trial
            if quickest([trial], target):
                high = middle
            elif self._may_win(trial, target):
                low = middle
            else:
                return


def try_peers(problem: Problem, cap: float) -> list[Trial]:
    race, peers = _Race(problem, cap), peers_of(problem)
    for peer in peers:
        race.climb(peer)
    for peer in peers:
        race.refine(peer)
    return race.trials


def try_ours(problem: Problem, cap: float, threads: int | None) -> list[Trial]:
    """Try the paper's method alone for 2%, and `auto` with a proof and stopped in hindsight."""

    def attempt(solver: str, cap: float, tol: float, stop: float = -1.0, **options: Any) -> Trial:
        def halt(intermediate_result: Any) -> None:
            if problem.error(intermediate_result.fun) <= stop:
                raise StopIteration

        def fit() -> tuple:
            result = minimize(
                problem.objective(),
                method=solver,
                tol=tol,
                callback=halt if stop > 0 else None,
                options={"threads": threads, "maxtime": cap, **options},
            )
            return result.x, {
                "nit": result.nit,
                "success": bool(result.success),
                "phases": result.phases,
                "path": problem.error(result.history.fun),
                "times": result.history.time,
            }

        # maxtime ends the run with an answer. The child's own cap is for one that hangs.
        return _trial(
            problem, fit, 2 * cap + 1, solver=solver, tol=tol, limit=options.get("maxiter")
        )

    _warm_up(problem, lambda small: minimize(small.objective(), options={"maxiter": 20}))
    alone = "owlqn" if problem.loss == "logistic" else "sublbfgs"
    allowance = OUR_ALLOWANCE * cap
    with threadpool_limits(threads):
        trials = [attempt(alone, cap, problem.finest, COARSE, finish=False)]
        if quickest(trials, COARSE) and trials[0]["seconds"] < 1:  # The callback's cost shows.
            nit = trials[0]["nit"]
            trials.append(attempt(alone, cap, problem.finest, finish=False, maxiter=nit))
        for target in (MEDIUM, problem.finest):
            trials.append(proof := attempt("auto", allowance, target))
            reached = np.flatnonzero(np.asarray(proof.get("path", [])) <= target)
            if reached.size and _CLOSE * proof["times"][reached[0]] < proof["times"][-1]:
                trials.append(attempt("auto", allowance, target, maxiter=int(reached[0]) + 1))
    return trials
