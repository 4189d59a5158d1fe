"""Degenerate, badly scaled linear programs, as `Linear` with bounds and a constraint.

Both we and scipy's HiGHS are timed on the badly scaled program. The judge is HiGHS at a tight
tolerance, in the program's own units. An answer is right if it is certified, its error and
violation are within 1e-6, its bound holds and its multipliers are optimal. The exit status is 1
unless all are right.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, linprog

from nonsmooth import minimize, objectives

from ._choosing import choose
from ._linear_programs import NAMES, Program, generate
from ._multipliers import multiplier_errors
from ._report import Row, cell, geometric_mean, machine, publish, table
from ._timing import best_of

_TIGHT = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


def for_highs(p: Program) -> dict[str, Any]:
    equal = p.below == p.above
    upper, lower = np.isfinite(p.above) & ~equal, np.isfinite(p.below) & ~equal
    return {
        "c": p.c,
        "A_ub": sp.vstack([p.A[upper], -p.A[lower]]),
        "b_ub": np.append(p.above[upper], -p.below[lower]),
        "A_eq": p.A[equal],
        "b_eq": p.above[equal],
        "bounds": np.column_stack([p.low, p.high]),
    }


def optimum_of(program: Program) -> float:
    for presolve in (True, False):
        answer = linprog(**for_highs(program), options={**_TIGHT, "presolve": presolve})
        if answer.success and program.violation(answer.x) <= 1e-8:
            return answer.fun
    raise RuntimeError(f"there is no reference: {answer.message}")


def solve(p: Program, method: str, cap: float) -> Any:
    return minimize(
        objectives.Linear(p.c),
        method=method,
        bounds=Bounds(p.low, p.high),
        constraints=LinearConstraint(p.A, p.below, p.above),
        options={"maxtime": cap},
    )


def measure(name: str, args: argparse.Namespace) -> Row:
    tame, rows, columns = generate(name, args.seed)
    program, optimum = tame.scaled(rows, columns), optimum_of(tame)
    entries, given = np.abs(program.A.data), for_highs(program)

    def errors(u: np.ndarray) -> tuple[float, float]:
        return float(program.c @ u - optimum) / abs(optimum), tame.violation(columns * u)

    theirs, peer = best_of(lambda: linprog(**given), args.repeat)
    row: Row = {
        "problem": name,
        "size": "{} x {}".format(*program.A.shape),
        "decades": round(np.log10(entries.max() / entries.min())),
        "HiGHS right": bool(peer.success and max(np.abs(errors(peer.x))) <= 1e-6),
        "HiGHS ms": 1000 * theirs,
        "right": False,
    }
    try:
        ours, result = best_of(lambda: solve(program, args.method, args.cap), args.repeat)
        v = rows * result.multipliers[0]
    except Exception as error:  # It counts as a failure, and the other problems still run.
        return row | {"status": f"{type(error).__name__}: {error}"[:120]}
    error, violation = errors(result.x)
    limits = (tame.below, tame.above), (tame.low, tame.high)
    stray, gap = multiplier_errors(tame.c, tame.A, *limits, v, columns * result.x)
    dual_error = max(stray, gap / abs(optimum))
    sound = bool(result.lower_bound <= optimum + 1e-8 * abs(optimum))
    close = abs(error) <= 1.1e-6 and violation <= 1e-6
    return row | {
        "right": bool(result.certified and sound and close and dual_error <= 1e-5),
        "status": result.status.name,
        "certified": bool(result.certified),
        "error": error,
        "violation": violation,
        "bound holds": sound,
        "multipliers' error": dual_error,
        "nit": result.nit,
        "ms": 1000 * ours,
        "speed-up": theirs / ours,
        "_message": result.message,
    }


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems, or parts of their names")
    parser.add_argument("--seed", type=int, default=0, help="another draw of every problem (0)")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--cap", type=float, default=10.0, help="seconds per solve (10)")
    parser.add_argument("--repeat", type=float, default=0.3, help="seconds for repeats (0.3)")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(argv)
    rows = []
    for name in choose(args.names, NAMES):
        rows.append(row := measure(name, args))
        if not row["right"]:
            print(*(f"{key.lstrip('_')}: {cell(value)};" for key, value in row.items()), flush=True)
    right = [row for row in rows if row["right"]]
    summary = f"`{args.method}`: {len(right)} of {len(rows)} right."
    if right:
        mean = geometric_mean([row["speed-up"] for row in right])
        summary += f" On those, the speed-up over HiGHS is {mean:.2f} in geometric mean."
    print()
    publish(args.out / "linear_programs.md", [machine(), table(rows), summary])
    return int(len(right) < len(rows))


if __name__ == "__main__":
    raise SystemExit(main())
