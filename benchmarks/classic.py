"""Plain functions: the classic test problems, random convex ones, and a performance profile.

Every solver gets only ``f(x) -> (value, subgradient)``. Errors are relative to
max(1, |optimum|). TR48 needs NONSMOOTH_DATA. The profile includes PyGRANSO and nsopy if they
are installed: ``pip install pygranso gurobipy osqp torch nsopy``.
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from nonsmooth import minimize
from nonsmooth.protocols import Vector
from nonsmooth.testing import classic_problems
from nonsmooth.testing._classic import Problem

from ._function_peers import Solver, solvers
from ._report import Row, geometric_mean, machine, panels, publish, table
from .random_convex import CONDITIONS, random_problem

TARGET = 1e-6
# Seed of the rotation and shift (0 for none), and the scales of x and of f.
VARIANTS = ((1, 1, 1), (2, 1e3, 1e-3), (3, 1e-3, 1e3), (4, 1e3, 1e3), (5, 1e-3, 1e-3))
# NonOpt 2.0 (Curtis and Zebiane), default method, accuracy setting: final value, evaluations.
NONOPT = {
    "Generalized MAXQ": (0.0098, 5825),
    "Generalized MXHILB": (2.0e-6, 1963),
    "Chained LQ": (-1412.799, 5553),
    "Chained CB3 I": (1998.001, 11832),
    "Chained CB3 II": (1998.000, 487),
    "Chained Mifflin 2": (-706.5434, 13223),
    "Active Faces": (3.0e-9, 414),
    "Brown 2": (2.3e-8, 1256),
    "Chained Crescent I": (3.3e-9, 208),
    "Chained Crescent II": (9.5e-6, 3460),
}
# What each run of the profile may use.
EVALUATIONS, SECONDS = 5000, 2.0


def transformed(problem: Problem, seed: int, x_scale: float, f_scale: float) -> Problem:
    """Return the problem rotated, shifted, and in other units."""
    random, n = np.random.default_rng(seed), problem.x0.size
    rotation, shift = np.linalg.qr(random.normal(size=(n, n)))[0], 10 * random.normal(size=n)

    def fun(z: Vector) -> tuple[float, Vector]:
        value, g = problem.fun(rotation @ (z / x_scale - shift))
        return f_scale * value, f_scale / x_scale * (g @ rotation)

    x0 = x_scale * (problem.x0 @ rotation + shift)
    return problem._replace(fun=fun, x0=x0, optimum=f_scale * problem.optimum)


def error_of(value: float, optimum: float) -> float:
    return max(value - optimum, 0.0) / max(1.0, abs(optimum))


class _Stop(BaseException):
    """Ends a run, even of a solver that catches every Exception."""


class Watched:
    """A problem's function, which notes its seconds and when it first reaches the target."""

    def __init__(self, problem: Problem, *, capped: bool = False) -> None:
        self._problem, self._capped = problem, capped
        self._deadline = time.perf_counter() + SECONDS
        self.calls, self.seconds, self.reached = 0, 0.0, math.inf

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        start = time.perf_counter()
        value, g = self._problem.fun(x)
        self.seconds += time.perf_counter() - start
        self.calls += 1
        if error_of(value, self._problem.optimum) <= TARGET:
            self.reached = min(self.reached, self.calls)
        spent = self.calls >= EVALUATIONS or start > self._deadline
        if self._capped and (spent or self.reached < math.inf):
            raise _Stop
        return value, g


def small(args: argparse.Namespace) -> list[Row]:
    """The default method. The five variants are rotated and shifted, and four of them have x and
    f scaled by 1e-3 or 1e3."""
    rows = []
    for name, problem in classic_problems("small").items():
        cases = [problem, *(transformed(problem, *variant) for variant in VARIANTS)]
        results = [minimize(case.fun, case.x0, jac=True) for case in cases]
        errors = [error_of(r.fun, c.optimum) for r, c in zip(results, cases, strict=True)]
        rows.append(
            {
                "problem": name,
                "n": problem.x0.size,
                "error": errors[0],
                "success": results[0].success,
                "evaluations": results[0].nfev,
                "variants: worst error": max(errors[1:]),
                "all succeed": all(result.success for result in results[1:]),
                "most evaluations": max(result.nfev for result in results[1:]),
            }
        )
    return rows


def large(args: argparse.Namespace) -> list[Row]:
    """The default method at n = 1000. The solver's own time leaves out the function's. NonOpt's
    errors are from its published values, which have seven digits."""
    rows = []
    for name, problem in classic_problems("large").items():
        fun, start = Watched(problem), time.perf_counter()
        result = minimize(fun, problem.x0, jac=True)
        seconds = time.perf_counter() - start
        reached = [error_of(value, problem.optimum) <= TARGET for value in result.history.fun]
        rows.append(
            {
                "problem": name,
                "error": error_of(result.fun, problem.optimum),
                "status": result.status.name,
                "evaluations to 1e-6": fun.reached if fun.reached < math.inf else None,
                "in all": result.nfev,
                "seconds to 1e-6": result.history.time[reached][0] if any(reached) else None,
                "seconds": seconds,
                "own ms per iteration": 1e3 * (seconds - fun.seconds) / max(result.nit, 1),
                "NonOpt: error": error_of(NONOPT[name][0], problem.optimum),
                "evaluations": NONOPT[name][1],
            }
        )
    return rows


def smooth_problem(seed: int, spread: float) -> Problem:
    """Return a smooth function whose variables differ in size by up to ``spread``."""
    random, n = np.random.default_rng(seed), 2 + seed % 9
    A = random.normal(size=(n + 2, n)) * np.logspace(0, seed % 3, n)
    centre, sizes = random.normal(size=n), spread ** random.permutation(np.linspace(0, 1, n))
    floor = float(random.choice([0, 1, -10]))
    shape, slope = (
        (np.square, lambda r: 2 * r),
        (lambda r: np.hypot(r, 1) - 1, lambda r: r / np.hypot(r, 1)),
        (lambda r: r**4, lambda r: 4 * r**3),
        (lambda r: np.logaddexp(r, -r) - np.log(2), np.tanh),
    )[seed % 4]

    def fun(x: Vector) -> tuple[float, Vector]:
        r = A @ (x / sizes - centre)
        return floor + float(shape(r).sum()), slope(r) @ A / sizes

    return Problem(f"smooth {seed}", fun, sizes * random.normal(size=n), floor)


def smooth(args: argparse.Namespace) -> list[Row]:
    """The default method on smooth functions of 2 to 10 variables. A success is false if its error
    is above 10 tol."""
    rows = []
    for spread in (1.0, 1e10):
        problems = [smooth_problem(seed, spread) for seed in range(args.count)]
        runs = [(minimize(p.fun, p.x0, jac=True), p.optimum) for p in problems]
        errors = [error_of(r.fun, optimum) for r, optimum in runs if r.success]
        rows.append(
            {
                "sizes differ by": spread,
                "problems": len(runs),
                "successes": len(errors),
                "false successes": sum(error > 10 * TARGET for error in errors),
                "median evaluations": float(np.median([r.nfev for r, _ in runs])),
            }
        )
    return rows


def audit(args: argparse.Namespace) -> list[Row]:
    """The default method on random convex problems with up to 20 variables, some with penalties
    or bounds. A success is false if its error is above 10 tol, and a bound if it passes the
    optimum by more than the rounding of the optimum itself."""
    found: dict[str, list[tuple[bool, bool, float, bool]]] = {name: [] for name in CONDITIONS}
    for seed in range(args.count):
        problem = random_problem(seed, 20)
        result = minimize(problem.objective, problem.x0, bounds=problem.bounds)
        above = error_of(result.lower_bound, problem.optimum) > 1e-13
        facts = result.success, result.certified, error_of(result.fun, problem.optimum), above
        found[problem.label.split(", ")[1]].append(facts)
    return [
        {
            "kind": name,
            "problems": len(runs),
            "successes": sum(run[0] for run in runs),
            "certified": sum(run[1] for run in runs),
            "worst error of a success": max((run[2] for run in runs if run[0]), default=None),
            "false successes": sum(run[0] and run[2] > 10 * TARGET for run in runs),
            "false bounds": sum(run[3] for run in runs),
        }
        for name, runs in found.items()
    ]


def profile(args: argparse.Namespace) -> list[Row]:
    """Evaluations until the error is first 1e-6, within 5000 evaluations and 2 s, on the small
    problems and on the large ones at n = 50. Peers' tolerances are set to 0, so that they stop
    only when they can get no further. The ratio is to the best solver on each problem."""
    problems = [*classic_problems("small").values(), *classic_problems("large", n=50).values()]
    entrants = solvers()
    counts = np.array([[_count(solve, p) for p in problems] for solve in entrants.values()])
    ratios = counts / np.minimum(counts.min(axis=0), EVALUATIONS)
    figure, (ax,) = panels(1)
    grid = np.geomspace(1, 100, 300)
    for name, row in zip(entrants, ratios, strict=True):
        ax.step(grid, (row <= grid[:, None]).mean(axis=1), where="post", label=name)
    ax.set(xscale="log", ylim=(0, 1.02), ylabel=f"share of {len(problems)} problems solved to 1e-6")
    ax.set_xlabel("evaluations, as a multiple of the best solver's")
    ax.legend(fontsize="small")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "classic-profile.png", dpi=120)
    return [
        {
            "solver": name,
            f"solved, of {len(problems)}": int(np.isfinite(row).sum()),
            "fewest evaluations on": int((row == 1).sum()),
            "mean ratio where solved": (
                geometric_mean(row[np.isfinite(row)]) if np.isfinite(row).any() else None
            ),
        }
        for name, row in zip(entrants, ratios, strict=True)
    ]


def _count(solve: Solver, problem: Problem) -> float:
    fun = Watched(problem, capped=True)
    with suppress(_Stop):
        solve(fun, problem.x0.copy())
    return fun.reached


SECTIONS: dict[str, Callable[[argparse.Namespace], list[Row]]] = {
    section.__name__: section for section in (small, large, smooth, audit, profile)
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--count", type=int, default=400, help="random problems (400)")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(arguments)
    parts = [machine()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Far trial points overflow in the test functions.
        for name in args.sections:
            section = SECTIONS[name]
            parts += [f"## {name}", " ".join(str(section.__doc__).split()), table(section(args))]
    publish(args.out / "classic.md", parts)


if __name__ == "__main__":
    main()
