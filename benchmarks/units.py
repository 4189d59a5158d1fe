"""Does a change of units change a verdict?

Each cell crosses a way in, a method and a change. Its problems are judged in their original units
against Clarabel. The changes grow over a cell, up to: the objective times 1e±12, columns times
1e±8, shifts of 1e9, starts at 1e14, an outlier of 1e12, and bounds at 1e30. The exit status is 1
after a false claim, or if a cell is less than 95% right. A function without `jac` under a shift
need only make no false claim.
"""

from __future__ import annotations

import argparse
import multiprocessing
import warnings
from itertools import product
from pathlib import Path

from ._changed_units import CHANGES, SHIFTS, WAYS, Verdict, losses_for, trial
from ._report import Row, machine, publish, table

METHODS = ["auto", "sublbfgs"]
_NEEDED = 0.95


def _trials(job: tuple[str, list[str], int, int]) -> list[tuple[str, str, int, Verdict]]:
    way, changes, seed, count = job
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Far trial points overflow in the test functions.
        return [
            (change, method, seed, trial(way, change, method, seed, (seed % count + 1) / count))
            for change, method in product(changes, METHODS)
            if losses_for(way, change, method)
        ]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20, help="problems in a cell (20)")
    parser.add_argument("--seed", type=int, default=0, help="the first seed (0)")
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    parser.add_argument("--changes", nargs="+", choices=CHANGES, default=CHANGES)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(argv)
    seeds = range(args.seed, args.seed + args.count)
    jobs = [(way, args.changes, seed, args.count) for way, seed in product(args.ways, seeds)]
    cells: dict[tuple[str, str, str], list[Verdict]] = {}
    with multiprocessing.Pool() as pool:
        for (way, *_), found in zip(jobs, pool.imap(_trials, jobs), strict=True):
            for change, method, seed, verdict in found:
                cells.setdefault((way, method, change), []).append(verdict)
                if (
                    verdict.false_success
                    or verdict.false_bound
                    or not _meets(way, change, [verdict])
                ):
                    print(way, method, change, seed, verdict, sep=" | ", flush=True)

    rows: dict[tuple[str, str], Row] = {}
    for (way, method, change), verdicts in cells.items():
        row = rows.setdefault((way, method), {"way in": way, "method": method})
        row[change] = f"{sum(v.right for v in verdicts) / len(verdicts):.0%}"
    every = [verdict for verdicts in cells.values() for verdict in verdicts]
    false = sum(v.false_success for v in every), sum(v.false_bound for v in every)
    short = sum(not _meets(way, change, verdicts) for (way, _, change), verdicts in cells.items())
    summary = (
        f"{len(every)} problems, {sum(v.right for v in every)} right, {false[0]} false successes, "
        f"{false[1]} false bounds; {short} of {len(cells)} cells are short of their target."
    )
    publish(args.out / "units.md", [machine(), table(list(rows.values())), summary])
    return int(any(false) or short > 0)


def _meets(way: str, change: str, verdicts: list[Verdict]) -> bool:
    excused = way == "callable, no jac" and change in SHIFTS
    return excused or sum(v.right for v in verdicts) >= _NEEDED * len(verdicts)


if __name__ == "__main__":
    raise SystemExit(main())
