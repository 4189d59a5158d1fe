"""What a solve pays beside its own steps: for a busy machine, for its proof, for a named method.

Times are the best of a few turns, with set-up. Names select among the problems of problems.json.
"""

from __future__ import annotations

import json
import multiprocessing
import os
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from nonsmooth import minimize
from nonsmooth._core.threads import thread_count
from nonsmooth._solvers.composite.linear.fit import Fit
from nonsmooth._solvers.composite.linear.problem import LinearProblem
from nonsmooth.objectives import L1, L2, BinaryHinge, Logistic, Pinball
from nonsmooth.testing import classic_problems

from . import _report
from ._problems import Problem, load, select
from ._report import Row
from ._timing import best_of

_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def _median_times(_: object = None) -> dict[str, float]:
    X = (random := np.random.default_rng(0)).normal(size=(20000, 100))
    y = X[:, 0] + random.normal(size=len(X))
    plain = classic_problems("large", n=300)["Chained LQ"]
    solves = {
        "hinge": lambda: minimize(BinaryHinge(X, y > 0, fit_intercept=True) + L2(1e-5)),
        "L1 logistic": lambda: minimize(Logistic(X, y > 0) + L1(1e-4)),
        "median": lambda: minimize(Pinball(X[:, :40], y)),
        "plain function": lambda: minimize(plain.fun, plain.x0, jac=True, options={"maxiter": 200}),
    }
    return {
        name: float(np.median([best_of(solve, 0)[0] for _ in range(9)]))
        for name, solve in solves.items()
    }


def _print_times(workers: int) -> None:
    if not workers:
        print(json.dumps(_median_times()))
        return
    with multiprocessing.Pool(workers) as pool:
        print(json.dumps(pool.map(_median_times, range(workers), 1)[0]))


def _in_new_process(workers: int, limit: str | None) -> dict[str, float]:
    """BLAS reads its variables when it is loaded."""
    env = {name: value for name, value in os.environ.items() if name not in _LIMITS}
    program = f"from benchmarks.overheads import _print_times; _print_times({workers})"
    printed = subprocess.check_output(
        [sys.executable, "-c", program],
        cwd=Path(__file__).parents[1],
        env=env | dict.fromkeys(_LIMITS, limit) if limit else env,
    )
    return json.loads(printed)


@contextmanager
def _spinning(count: int) -> Iterator[None]:
    # Each ends by itself too, should this process be killed.
    program = "import time\nend = time.time() + 600\nwhile time.time() < end: pass"
    with ExitStack() as stack:
        for _ in range(count):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", program]))
            stack.callback(process.kill)
        yield


def busy(args: Namespace) -> list[Row]:
    """Medians of nine solves on 20,000 by 100, and on a function of 300 variables, while each
    core has a spinning process or a worker of a pool. The default, with no variable set, is over
    one thread for BLAS and for us. The target is at most 2."""
    rows, cores = [], thread_count()
    for setting, spinners, workers in (("busy", cores, 0), ("in a pool", 0, cores)):
        with _spinning(spinners):
            default, one = (_in_new_process(workers, limit) for limit in (None, "1"))
        rows += [
            {"solve": f"{name}, {setting}", "seconds": seconds, "ratio": seconds / one[name]}
            for name, seconds in default.items()
        ]
    return rows


def _solve(problem: Problem, args: Namespace, method: str = "auto") -> Any:
    options = {"maxtime": args.cap, "threads": args.threads}
    return minimize(problem.objective(), method=method, tol=problem.finest, options=options)


def _proof_share(problem: Problem, args: Namespace) -> float:
    spent: list[float] = []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            start = args.clock()
            answer = method(*arguments, **keywords)
            spent.append(args.clock() - start)
            return answer

        return call

    looks: list[float] = []
    plain_look = Fit.look

    def look(fit: Fit) -> Any:
        start, fresh = args.clock(), fit._seen is None
        gradient = plain_look(fit)
        looks.extend([args.clock() - start] * fresh)
        return gradient

    proofs = {name: timed(getattr(LinearProblem, name)) for name in ("prove", "prove_on_support")}
    with (
        patch.multiple(LinearProblem, **proofs),
        patch.multiple(Fit, bound=timed(Fit.bound), look=look),
    ):
        start = args.clock()
        _solve(problem, args)
        return (sum(spent) + sum(looks[1:])) / (args.clock() - start)


def _seconds(problem: Problem, args: Namespace, method: str) -> tuple[float, bool]:
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.5:
        start = args.clock()
        result = _solve(problem, args, method)
        times.append(args.clock() - start)
    return min(times), bool(result.certified)


def named(args: Namespace) -> list[Row]:
    """`sublbfgs` beside `auto`, both to a proof. The target is at most twice the time, or 10 ms
    more."""
    rows = []
    for name in select(args.names):
        problem = load(name)
        (auto, first), (own, second) = (_seconds(problem, args, m) for m in ("auto", "sublbfgs"))
        met = first and second and own <= max(2 * auto, auto + 0.01)
        rows.append({"problem": name, "auto": auto, "sublbfgs": own, "ratio": own / auto})
        rows[-1]["met"] = met
        print(*map(_report.cell, rows[-1].values()), sep=" | ", file=sys.stderr, flush=True)
    return rows


def proof(args: Namespace) -> list[Row]:
    """The share of `auto`'s time that goes into making duals feasible and summing their bound.
    On a working set that counts every look at all columns but the first, though they also choose
    the set. The target is at most 0.2."""
    return [
        {"problem": name, "share": best_of(lambda p=problem: _proof_share(p, args), 0.5)[1]}
        for name, problem in ((name, load(name)) for name in select(args.names))
    ]


def main(argv: list[str] | None = None) -> None:
    sections = {section.__name__: section for section in (busy, named, proof)}
    parser = _report.parser(__doc__, 60.0, list(sections))
    parser.add_argument("--cpu", action="store_true", help="CPU time on one thread, for tuning")
    args = parser.parse_args(argv)
    args.clock, args.threads = (time.process_time, 1) if args.cpu else (time.perf_counter, None)
    parts = [_report.machine()]
    for name in args.sections:
        summary = " ".join(str(sections[name].__doc__).split())
        parts += [f"## {name}", summary, _report.table(sections[name](args))]
    _report.publish(args.out / "overheads.md", parts)


if __name__ == "__main__":
    main()
