"""Paths, lasso, L1 logistic and quantile fits, beside the specialists that users pick for them.

The 17 workloads are 50-point paths down to a hundredth of the largest weight, the lasso at 1/20
and 1/200 of it (all with an intercept), the L1 logistic problems of ``problems.json`` but
Covertype, and quantile fits without a penalty. The peers are glmnet and quantreg, timed inside R,
and adelie, celer, skglm, LIBLINEAR, and scikit-learn's coordinate descent and LARS, run by
``--python``. adelie needs NumPy 1, and so an environment of its own.

We run with the defaults, from the arrays by rows, and our time includes the set-up and the proof.
A peer gets the matrix in the order it likes for free, is compiled beforehand, and runs at the
tolerance that turns out to be the quickest way to a true error of 1e-6 at every weight. Errors come
from plain NumPy. Each time is the best of the runs that start within 1.5 seconds.

The search for those tolerances is slow, so it is saved in NONSMOOTH_CACHE or the user's cache
folder. Later runs time only the peers that came within a factor of 2 of the fastest, side by side
with us. A peer is capped at 5 times the fastest one's time plus a second, or at ``--cap``. Both
rules go by processor time, so the search may share the machine; the table goes by the clock.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from nonsmooth import minimize, objectives, path

from ._choosing import choose
from ._problems import Problem, load
from ._workers import Answer, Missing, Worker, write_workload

_TARGET = 1e-6
_CLOSE, _SLOW = 2, 5
# A timing is repeated at most so often, and for so many seconds.
_REPEATS, _SECONDS = 25, 1.5
_HERE = Path(__file__).parent
# The loosest tolerance of each peer. It falls by the root of 10 at a time.
_LOOSEST = {"glmnet": 1e-4, "adelie": 1e-4, "quantreg": 0.09, "LIBLINEAR": 0.1, "LARS": 1e-16}
_IN_R = ("glmnet", "quantreg")


@dataclass(frozen=True)
class Workload:
    """``problem`` at each L1 weight."""

    problem: Problem
    weights: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def solve(self, **keywords: Any) -> list[Any]:
        problem = self.problem
        if problem.loss == "pinball":
            return [minimize(problem.objective(), **keywords)]
        kind = objectives.Logistic if problem.loss == "logistic" else objectives.Squared
        loss = kind(problem.X, problem.y, fit_intercept=problem.intercept)
        if self.weights.size == 1:
            return [minimize(loss + objectives.L1(self.weights[0]), **keywords)]
        return list(path(loss, objectives.L1(1), self.weights, **keywords))

    def values(self, solutions: Any) -> np.ndarray:
        rows = np.reshape(solutions, (self.weights.size, -1))
        variants = (self.problem.changed(l1=weight) for weight in self.weights)
        return np.array([problem.value(x) for problem, x in zip(variants, rows, strict=True)])

    def peers(self) -> list[str]:
        problem, (n, d) = self.problem, self.problem.X.shape
        if problem.loss == "pinball":
            return ["quantreg pfn", "quantreg fn"]
        names = ["glmnet", "adelie"]
        names += ["glmnet in stages", "adelie in stages"] * (self.weights.size == 1)
        if problem.loss == "logistic":  # These would penalize an intercept, or have none.
            return ["LIBLINEAR", "celer"] * (not problem.intercept) + [*names, "skglm"]
        tall, dense = ["scikit-learn Gram", "glmnet covariance"], not sp.issparse(problem.X)
        return tall * (n > d) + ["LARS"] * dense + [*names, "celer", "scikit-learn", "skglm"]


def _penalized(data: str, loss: str, shares: Any) -> Workload:
    problem = load(f"{data}-l1-logistic").changed(loss=loss, intercept=True)
    pull = problem.X.T @ (problem.y - problem.y.mean()) / problem.y.size
    return Workload(problem, np.abs(pull).max() / (2 if loss == "logistic" else 1) * shares)


def _listed(name: str) -> Workload:
    problem = load(name)
    return Workload(problem, np.array([float(problem.l1)]))


def _tall_median() -> Workload:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500_000, 20))
    y = X @ rng.standard_normal(20) + rng.standard_t(3, len(X))
    return Workload(Problem("tall-median", "pinball", X, y, intercept=True))


WORKLOADS: dict[str, Callable[[], Workload]] = {
    **{
        f"path-{name}-{data}": partial(_penalized, data, loss, np.geomspace(1, 0.01, 50))
        for name, loss in (("lasso", "squared"), ("logistic", "logistic"))
        for data in ("leukemia", "rcv1")
    },
    "quantile-abalone": partial(_listed, "abalone-median"),
    "quantile-cadata": partial(_listed, "cadata-quantile"),
    "quantile-500000x20": _tall_median,
    **{
        f"lasso-1/{part}-{data}": partial(_penalized, data, "squared", np.array([1 / part]))
        for data in ("leukemia", "rcv1", "mnist")
        for part in (20, 200)
    },
    **{
        f"l1-logistic-{data}": partial(_listed, f"{data}-l1-logistic")
        for data in ("leukemia", "rcv1", "a9a", "mnist")
    },
}


def least_seconds(timed: Callable[[], float]) -> float:
    times = [timed()]
    while len(times) < _REPEATS and sum(times) < _SECONDS:
        times.append(timed())
    return min(times)


class Contest:
    """One workload. ``saved`` holds its optima, and each peer's tolerance and seconds, or None."""

    def __init__(self, workload: Workload, saved: dict, folder: Path, workers: dict) -> None:
        self.workload, self.saved, self._folder, self._workers = workload, saved, folder, workers
        if "optima" not in saved:
            saved["optima"] = workload.values([r.x for r in workload.solve(tol=1e-9)]).tolist()
        self._optima = np.array(saved["optima"])
        self.found = saved.setdefault("peers", {})
        self.missing: set[str] = set()
        write_workload(folder, workload.problem, workload.weights)

    def is_solved(self, solutions: Any) -> bool:
        errors = self.workload.values(solutions) / self._optima - 1
        if errors.min() < -_TARGET / 100:
            raise RuntimeError(f"a value is {-errors.min():.1e} below a certified optimum")
        return bool(errors.max() <= _TARGET)

    def ours(self) -> float:
        """Return our seconds, which are infinite unless every point is right and proven."""

        def timed() -> float:
            start = time.perf_counter()
            self._results = self.workload.solve()
            return time.perf_counter() - start

        seconds = least_seconds(timed)
        proven = all(result.certified for result in self._results)
        return seconds if proven and self.is_solved([r.x for r in self._results]) else math.inf

    def search(self, cap: float) -> None:
        for peer in self.workload.peers():
            if peer not in self.found:
                try:
                    self.found[peer] = self._loosest(peer, min(cap, _SLOW * self._fastest() + 1))
                except Missing:
                    self.missing.add(peer.split()[0])

    def theirs(self, cap: float) -> dict[str, float]:
        times = {}
        for peer, found in self.found.items():
            if found and found[1] <= _CLOSE * self._fastest():
                try:
                    times[peer] = least_seconds(partial(self._seconds, peer, found[0], cap))
                except Missing:
                    self.missing.add(peer.split()[0])
        return {peer: seconds for peer, seconds in times.items() if seconds < math.inf}

    def _fastest(self) -> float:
        return min((found[1] for found in self.found.values() if found), default=math.inf)

    def _ask(self, peer: str, tol: float, cap: float) -> Answer | None:
        return self._workers[peer.split()[0]].solve(self._folder, peer, tol, cap)

    def _seconds(self, peer: str, tol: float, cap: float) -> float:
        answer = self._ask(peer, tol, cap)
        return answer.seconds if answer else math.inf

    def _loosest(self, peer: str, cap: float) -> tuple[float, float] | None:
        tol = _LOOSEST.get(peer.split()[0], 1e-2)
        while tol > 5e-17 and (answer := self._ask(peer, tol, cap)):
            if self.is_solved(answer.solutions):
                again = [self._ask(peer, tol, cap) for _ in range(3 * (answer.used < _SECONDS / 4))]
                return tol, max(min(each.used for each in [answer, *again] if each), 1e-3)
            tol /= math.sqrt(10)
        return None


def _saved_file(name: str) -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("NONSMOOTH_CACHE") or home / "nonsmooth-benchmarks")
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"specialists-{name.replace('/', '-')}.json"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the workloads' names")
    parser.add_argument("--python", default=sys.executable, help="an interpreter with the peers")
    parser.add_argument("--cap", type=float, default=30.0, help="seconds for a peer's run")
    parser.add_argument("--afresh", action="store_true", help="search for tolerances again")
    parser.add_argument("--search-only", action="store_true", help="save tolerances, time nothing")
    options = parser.parse_args(arguments)
    workers = defaultdict(lambda: Worker(options.python, str(_HERE / "_specialists.py")))
    workers.update({name: Worker("Rscript", str(_HERE / "_specialists.R")) for name in _IN_R})
    ratios, capped, missing = {}, [], set()
    print("| workload | ours, ms | fastest peer | its ms | theirs over ours | next, ms |")
    print("| --- | ---: | --- | ---: | ---: | --- |")
    try:
        for name in choose(options.names, WORKLOADS):
            file = _saved_file(name)
            saved = json.loads(file.read_text()) if file.exists() and not options.afresh else {}
            with tempfile.TemporaryDirectory() as folder:
                contest = Contest(WORKLOADS[name](), saved, Path(folder, "data"), workers)
                contest.search(options.cap)
                file.write_text(json.dumps(saved))
                if options.search_only:
                    continue
                ours, times = contest.ours(), contest.theirs(options.cap)
            missing |= contest.missing
            if slow := [peer for peer, found in contest.found.items() if not found]:
                capped.append(f"{name} ({', '.join(slow)})")
            cells = ["none", "", "", ""]
            if times:
                best, *others = sorted(times, key=times.get)
                ratios[name] = times[best] / ours
                rest = ", ".join(f"{peer} {1e3 * times[peer]:.1f}" for peer in others[:2])
                cells = [best, f"{1e3 * times[best]:.1f}", f"{ratios[name]:.2f}", rest]
            print(f"| {name} | {1e3 * ours:.1f} | {' | '.join(cells)} |", flush=True)
    finally:
        for worker in workers.values():
            worker.close()
    if ratios:
        mean = statistics.geometric_mean(ratios.values()) if min(ratios.values()) else 0.0
        slower = ", ".join(name for name, ratio in ratios.items() if ratio < 1) or "none"
        print(f"\nGeometric mean of {len(ratios)}: {mean:.2f}. Slower on: {slower}.")
    print(f"Capped or never within {_TARGET:g}, and in no mean: {'; '.join(capped) or 'none'}.")
    print(f"Not installed: {', '.join(sorted(missing)) or 'none'}.")


if __name__ == "__main__":
    main()
