"""What an iteration costs, and how time and memory grow with threads and rows.

Memory is what a run takes beyond the data, set-up included. *Traced* is the peak of Python's and
NumPy's allocations. *Resident* is the growth of a child process, which also counts library code.
"""

from __future__ import annotations

import time
from argparse import Namespace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nonsmooth import minimize
from nonsmooth._composite.design import as_matrix
from nonsmooth._core.options import Options
from nonsmooth._core.run import Run
from nonsmooth._core.threads import use_threads
from nonsmooth._solvers.linesearch.exact import exact_search
from nonsmooth._solvers.linesearch.line import line_from

from . import _report
from ._problems import Problem, catalog, load
from ._report import Row
from ._timing import best_of, peak_memory

_ITERATIONS = 50
_MB = 1e6


def _sublbfgs(objective: Any, cap: float, threads: int, callback: Any = None) -> Any:
    options = {"finish": False, "maxiter": _ITERATIONS, "maxtime": cap, "threads": threads}
    with threadpool_limits(threads):
        return minimize(objective, method="sublbfgs", callback=callback, options=options)


def _per_iteration(problem: Problem, cap: float, threads: int) -> float:
    objective = problem.objective()
    seconds, result = best_of(lambda: _sublbfgs(objective, cap, threads), 2.0)
    return seconds / result.nit


def _products(problem: Problem) -> float:
    """Return the seconds of scipy's or NumPy's ``X @ p`` plus ``X.T @ r``, on one thread."""
    X, rng = problem.X, np.random.default_rng(0)
    tail = () if problem.outputs == 1 else (problem.outputs,)
    r, p = (rng.standard_normal((size, *tail)) for size in X.shape)
    with threadpool_limits(1):
        return best_of(lambda: (X @ p, X.T @ r))[0]


def _auto(problem: Problem, cap: float) -> Any:
    return minimize(problem.objective(), tol=problem.finest, options={"maxtime": cap})


def iteration(name: str, args: Namespace) -> list[Row]:
    """An iteration of `sublbfgs` on one thread, against scipy's `X @ p` plus `X.T @ r` (the
    target is at most 2) and against two threads (at least 1.5)."""
    problem = load(name)
    one, two = (_per_iteration(problem, args.cap, threads) for threads in (1, 2))
    products = _products(problem)
    return [
        {
            "ms": 1e3 * one,
            "scipy's ms": 1e3 * products,
            "over scipy": one / products,
            "ms on two threads": 1e3 * two,
            "speed-up": one / two,
        }
    ]


def search(name: str, args: Namespace) -> list[Row]:
    """The exact line search along the steps of a multiclass run, on one thread. Without its
    product `X @ P` it is set against scipy's two products, and against twice our own `X @ P`
    (the target is at most 2)."""
    problem = load(name)
    objective = problem.objective()
    points = [np.zeros(objective.dim)]
    _sublbfgs(objective, args.cap, 1, points.append)
    run, matrix = Run(objective, points[0], Options()), as_matrix("X", problem.X)
    searches, ours = [], []
    with threadpool_limits(1), use_threads(1):
        for x, after in zip(points[:-1:3], points[1::3], strict=True):
            origin, p = run.evaluate(x), after - x
            slope = float(origin.argsup(p) @ p)
            start = time.perf_counter()
            exact_search(line_from(run, origin, p, slope, 2.0))  # Solvers guess twice a step.
            middle = time.perf_counter()
            matrix.product(p, problem.outputs)
            ours.append(time.perf_counter() - middle)
            searches.append(middle - start)
    whole, product, theirs = float(np.mean(searches)), float(np.mean(ours)), _products(problem)
    return [
        {
            "ms with X @ P": 1e3 * whole,
            "ms of X @ P": 1e3 * product,
            "scipy's ms": 1e3 * theirs,
            "over scipy": (whole - product) / theirs,
            "over ours": (whole - product) / (2 * product),
        }
    ]


def _memory(problem: Problem, method: str, cap: float) -> tuple[float, float]:
    def call() -> Any:
        return _auto(problem, cap) if method == "auto" else _sublbfgs(problem.objective(), cap, 2)

    return peak_memory(call, 2 * cap + 10)


def memory(name: str, args: Namespace) -> list[Row]:
    """Peak memory of `sublbfgs` and of `auto`. A unit is `8 K (n + maxcor d)` bytes. The last
    column is the traced peak in units, after taking off the data's size for `auto`."""
    problem = load(name)
    n, d = problem.X.shape
    unit = 8 * problem.outputs * (n + Options().maxcor * d)
    rows = []
    for method, allowed in (("sublbfgs", 0), ("auto", problem.data_bytes)):
        traced, resident = _memory(problem, method, args.cap)
        rows.append(
            {
                "method": method,
                "data MB": problem.data_bytes / _MB,
                "traced MB": traced / _MB,
                "resident MB": resident / _MB,
                "traced over data": traced / problem.data_bytes,
                "units": max(traced - allowed, 0) / unit,
            }
        )
    return rows


def rows(name: str, args: Namespace) -> list[Row]:
    """All rows over a random tenth of them (the target is about 10 or less): time per iteration
    of `sublbfgs` on one thread, time of `auto` to its proof, and traced memory."""
    whole = load(name)
    figures, proven = [], True
    for problem in (whole.rows(len(whole.y) // 10), whole):
        seconds, result = best_of(lambda problem=problem: _auto(problem, args.cap))
        proven &= bool(result.success)
        figures.append(
            {
                "sublbfgs iteration": _per_iteration(problem, args.cap, 1),
                "sublbfgs memory": _memory(problem, "sublbfgs", args.cap)[0],
                "auto time": seconds,
                "auto memory": _memory(problem, "auto", args.cap)[0],
            }
        )
    tenth, full = figures
    return [{**{key: full[key] / tenth[key] for key in full}, "auto succeeded": proven}]


def main(argv: list[str] | None = None) -> None:
    tall = ["mnist-hinge", "covtype-hinge"]
    sections = {
        "iteration": (iteration, tall),
        "search": (search, ["usps-multiclass", "mnist-multiclass", "news20-multiclass"]),
        "memory": (memory, []),
        "rows": (rows, [*tall, "covtype-l1-logistic", "cadata-quantile"]),
    }
    args = _report.parser(__doc__, 20.0, list(sections)).parse_args(argv)
    sections["memory"] = memory, list(catalog())
    _report.run_sections("scaling", sections, args)


if __name__ == "__main__":
    main()
