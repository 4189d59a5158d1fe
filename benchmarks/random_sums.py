"""Do random sums of two to four terms, with bounds and constraints, agree with CVXPY?

A success is false if its relative error is over 2e-6 or its violation over 1e-6. A report is false
if `x` leaves the bounds, `fun` is not the value at `x`, or a linear program's multipliers are not
optimal. A run is settled if nothing is false, and it is certified or rightly infeasible or
unbounded. Problems on which the reference is unsure are left out. References are saved.

The exit status is 1 after anything false or an exception, or if under 98% are settled.
"""

from __future__ import annotations

import argparse
import hashlib
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

from nonsmooth import minimize

from ._random_sums import KINDS, RandomSum, kind_of, random_sum
from ._random_verdicts import FAULTS, Reference, Verdict, judge, reference
from ._report import Row, machine, publish, read, save, table

_NEEDED = 0.98
_SOURCES = ["_random_terms.py", "_random_sums.py", "_random_verdicts.py"]


def references(seeds: Iterable[int], out: Path) -> dict[int, Reference]:
    """Return the references, from a file that is named after the code that made them."""
    code = b"".join(Path(__file__).with_name(name).read_bytes() for name in _SOURCES)
    digest = hashlib.sha256(code + np.__version__.encode()).hexdigest()[:12]
    path = out / "random_sums" / f"references-{digest}.json"
    known = {int(seed): Reference(*fields) for seed, fields in (read(path) or {}).items()}
    if missing := [seed for seed in seeds if seed not in known]:
        print(f"Solving {len(missing)} problems with CVXPY.", flush=True)
        try:
            known.update((seed, reference(random_sum(seed))) for seed in missing)
        finally:
            save(path, known)
    return known


def _constraint_text(constraint: Any) -> str:
    if not isinstance(constraint, LinearConstraint):
        return repr(constraint)
    storage = "sparse" if sp.issparse(constraint.A) else "dense"
    equalities = np.sum(constraint.lb == constraint.ub)
    return f"LinearConstraint({storage} {constraint.A.shape}, {equalities} equalities)"


def describe(problem: RandomSum) -> list[str]:
    words = [f"seed {problem.seed}", problem.kind, f"n = {problem.anchor.size}"]
    if problem.scales is not None:
        words.append(f"variables in {problem.scales.min():.0e} to {problem.scales.max():.0e}")
    if any(np.any(rule.units != 1) for rule in problem.rules):
        words.append("scaled rows")
    try:
        given = problem.arguments()
    except Exception:  # The verdict has the exception.
        return [*words, " + ".join(problem.names)]
    limits = ["bounds"] * (given["bounds"] is not None)
    limits += map(_constraint_text, given["constraints"])
    return [*words, repr(given["fun"]), ", ".join(limits) or "unconstrained"]


def outcome(verdict: Verdict, known: Reference) -> list[str]:
    words = [f"{fault.upper()}: {evidence}" for fault, evidence in verdict.faults.items()]
    if (result := verdict.result) is not None:
        words += [
            f"{result.status.name}: {result.message}",
            " + ".join(f"{phase.method} {phase.nit}" for phase in result.phases),
            f"error {verdict.error:.1e}, violation {verdict.violation:.1e}",
        ]
    return [*words, *verdict.warned, f"reference {known.status} {known.optimum:.10g}"]


def show(problem: RandomSum, known: Reference, method: str, maxtime: float) -> None:
    print(*describe(problem), f"factor {problem.factor:.3g}", sep="\n")
    try:
        given = problem.arguments()
        print("x0:", given["x0"], "\nbounds:", given["bounds"])
        for rows in given["constraints"]:
            if isinstance(rows, LinearConstraint):
                A = rows.A.toarray() if sp.issparse(rows.A) else rows.A
                print("lb, A, ub:", np.column_stack([rows.lb, A, rows.ub]), sep="\n")
        result = minimize(**given, method=method, options={"maxtime": maxtime, "disp": True})
        for name in ("x", "fun", "lower_bound", "certified", "maxcv", "multipliers"):
            print(f"{name}:", result.get(name))
    except Exception:
        traceback.print_exc()
    if known.status != "unsure":
        print(*outcome(judge(problem, known, method, maxtime=maxtime), known), sep="\n")
    else:
        print("The reference is unsure.")


def tally(kind: str, verdicts: list[Verdict | None]) -> Row:
    judged = [verdict for verdict in verdicts if verdict]
    seconds = [verdict.seconds for verdict in judged if verdict.result is not None]
    settled = sum(verdict.settled for verdict in judged)
    return {
        "kind": kind,
        "judged": len(judged),
        "left out": len(verdicts) - len(judged),
        "settled": settled,
        "share": f"{settled / len(judged):.1%}" if judged else None,
        **{fault: sum(fault in verdict.faults for verdict in judged) for fault in FAULTS},
        "warned": sum(bool(verdict.warned) for verdict in judged),
        "median ms": 1000 * float(np.median(seconds)) if seconds else None,
        "most ms": 1000 * max(seconds) if seconds else None,
    }


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed (0)")
    parser.add_argument("--count", type=int, default=1000, help="how many seeds (1000)")
    parser.add_argument("--seed", type=int, help="show this one problem, and its run")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--terms", nargs="+", default=[""], help="only sums with one of these")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--maxtime", type=float, default=5.0, help="seconds per solve (5)")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(argv)
    warnings.filterwarnings("ignore", module="cvxpy")
    if args.seed is not None:
        known = references([args.seed], args.out)[args.seed]
        with np.printoptions(linewidth=160):
            show(random_sum(args.seed), known, args.method, args.maxtime)
        return 0

    seeds = [s for s in range(args.first, args.first + args.count) if kind_of(s) in args.kinds]
    known = references(seeds, args.out)
    found: dict[str, list[Verdict | None]] = {kind: [] for kind in args.kinds}
    for problem in map(random_sum, seeds):
        if not any(word in name for word in args.terms for name in problem.names):
            continue
        verdict, answer = None, known[problem.seed]
        if answer.status != "unsure":
            verdict = judge(problem, answer, args.method, maxtime=args.maxtime)
            if not verdict.settled or verdict.warned:
                line = " | ".join([*describe(problem), *outcome(verdict, answer)])
                print(" ".join(line.split()), flush=True)
        found[problem.kind].append(verdict)

    rows = [tally(kind, verdicts) for kind, verdicts in found.items()]
    whole = tally("all", [verdict for verdicts in found.values() for verdict in verdicts])
    print()
    publish(args.out / "random_sums.md", [machine(), f"`{args.method}`", table([*rows, whole])])
    faulty = any(whole[fault] for fault in FAULTS)
    return int(faulty or whole["settled"] < _NEEDED * whole["judged"])


if __name__ == "__main__":
    raise SystemExit(main())
