"""Does every run succeed in time, and is every bound true?

Values come from the returned x by plain NumPy. A bound is checked against the known optimum, and
against the lowest value that any run attained. The exit status is 1 if a row fails.
"""

from __future__ import annotations

import time
from argparse import Namespace
from typing import Any

from nonsmooth import minimize

from . import _report
from ._problems import Problem, catalog, load
from ._report import Row

_LAMS = [10.0**-power for power in range(1, 8)]
# A bound may pass a value, and two evaluations may differ, by so much relatively.
_ROUNDING = 1e-10
_ATOL = 1e-9


def _run(problem: Problem, method: str, tol: float, cap: float, **more: Any) -> Row:
    callback = more.pop("callback", None)
    start = time.perf_counter()
    result = minimize(
        problem.objective(),
        method=method,
        tol=tol,
        callback=callback,
        options={"maxtime": cap, **more},
    )
    seconds = time.perf_counter() - start
    value = problem.value(result.x)
    return {
        "method": method,
        "status": result.status.name,
        "seconds": seconds,
        "nit": result.nit,
        "nfev": result.nfev,
        "gap": result.gap / (abs(value) or 1),
        "error": None if problem.optimum is None else problem.error(value),
        "route": " ".join(f"{phase.method}:{phase.nit}" for phase in result.phases),
        "_value": value,
        "_fun": result.fun,
        "_bound": result.lower_bound,
        "_certified": bool(result.certified),
    }


def judge(problem: Problem, rows: list[Row], tol: float, cap: float, *, proof: bool) -> list[Row]:
    """Add whether each run told the truth, and whether it did its job."""
    known = [] if problem.optimum is None else [problem.optimum]
    lowest = min([*known, *(row["_value"] for row in rows)])
    slack = _ROUNDING * abs(lowest) + 1e-15
    for row in rows:
        value, succeeded = row["_value"], row["status"] == "CONVERGED"
        close = value - lowest <= tol * abs(lowest) + slack or abs(value) <= _ATOL
        row["truthful"] = bool(
            row["_bound"] <= lowest + slack
            and abs(row["_fun"] - value) <= _ROUNDING * abs(value) + 1e-15
            and (close or not succeeded)
        )
        penalized = bool(problem.l1 or problem.l2)
        done = succeeded and (row["_certified"] or not penalized) if proof else close
        row["passes"] = bool(row["truthful"] and done and row["seconds"] <= cap)
    return rows


def _prove(problem: Problem, args: Namespace) -> list[Row]:
    rows = [_run(problem, method, problem.finest, args.cap) for method in args.methods]
    return judge(problem, rows, problem.finest, args.cap, proof=True)


def problems(name: str, args: Namespace) -> list[Row]:
    """Success at 1e-6, or 1e-4 where the optimum is known less well; certified if penalized."""
    return _prove(load(name), args)


def lam(name: str, args: Namespace) -> list[Row]:
    """The same from lam = 1e-1 to 1e-7."""
    problem = load(name)
    return [{"lam": lam, **row} for lam in _LAMS for row in _prove(problem.with_lam(lam), args)]


def unscaled(name: str, args: Namespace) -> list[Row]:
    """The same on the columns as they are in the file."""
    return _prove(load(name, scaled=False), args)


def coarse(name: str, args: Namespace) -> list[Row]:
    """The paper's methods alone (`finish=False`), until they are within 2% of the optimum."""
    problem = load(name)

    def halt(intermediate_result: Any) -> None:
        if problem.error(intermediate_result.fun) <= 0.02:
            raise StopIteration

    options = {"finish": False, "callback": halt}
    if problem.loss == "logistic":
        rows = [
            _run(problem, "owlqn", 1e-6, args.cap, **options),
            _run(problem, "owlqn", 1e-6, args.cap, direction="bundle", **options),
        ]
        rows[1]["method"] = "owlqn, bundle"
    else:
        rows = [_run(problem, "sublbfgs", 1e-6, args.cap, **options)]
    return judge(problem, rows, 0.02, args.cap, proof=False)


def bundle(name: str, args: Namespace) -> list[Row]:
    """`bmrm` and `ls-bmrm` certify 1e-3, and `ls-bmrm` takes fewer iterations."""
    problem = load(name)
    rows = [_run(problem, method, 1e-3, args.cap) for method in ("bmrm", "ls-bmrm")]
    plain, searching = judge(problem, rows, 1e-3, args.cap, proof=True)
    searching["passes"] &= searching["nit"] < plain["nit"]
    return rows


def main(argv: list[str] | None = None) -> int:
    names = ["problems", "lam", "lam-l1", "unscaled", "coarse", "bundle"]
    parser = _report.parser(__doc__, 60.0, names)
    parser.add_argument("--methods", nargs="+", default=["auto", "sublbfgs"])
    args = parser.parse_args(argv)
    specs = catalog()
    binary = [name for name, spec in specs.items() if "positive_labels" in spec]
    in_paper = [
        name
        for name, spec in specs.items()
        if not spec["intercept"] and (spec["l2"] or spec["loss"] == "logistic")
    ]
    sections = {
        "problems": (problems, list(specs)),
        "lam": (lam, [name for name in binary if specs[name]["l2"]]),
        "lam-l1": (lam, [name for name in binary if specs[name]["l1"]]),
        "unscaled": (unscaled, [name for name in binary if specs[name]["scaling"] != "none"]),
        "coarse": (coarse, in_paper),
        "bundle": (bundle, ["a9a-hinge", "protein-multiclass", "scene-multilabel"]),
    }
    found = _report.run_sections("certify", sections, args)
    for section, rows in found.items():
        passed, false = sum(r["passes"] for r in rows), sum(not r["truthful"] for r in rows)
        slowest = max(row["seconds"] for row in rows)
        print(f"{section}: {passed} of {len(rows)} pass, {false} untrue, slowest {slowest:.3g} s")
    return int(not all(row["passes"] for rows in found.values() for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
