"""Is any claim false, on problems whose optimum is planted exactly?

Each cell crosses a way to state the problem with a twist. Half of its problems have their solution
moved by 1e3 to 1e9. The exit status is 1 after a false success, bound or status, or an exception,
or if less than 97% are right.
"""

from __future__ import annotations

import argparse
import multiprocessing
import warnings
from collections import Counter
from itertools import product
from pathlib import Path

from ._planted import TWISTS, WAYS, trial
from ._report import machine, publish, table

_NEEDED = 0.97


def _verdict(job: tuple[str, str, int]) -> tuple[str, str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Far trial points overflow in the test functions.
        try:
            verdict, result = trial(*job)
        except Exception as error:
            return "exception", repr(error)
    return verdict, f"{result.nit} steps | {result.message[:150]}"


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=84, help="problems in a cell (84)")
    parser.add_argument("--seed", type=int, default=0, help="the first seed (0)")
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    parser.add_argument("--twists", nargs="+", choices=TWISTS, default=TWISTS)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(argv)
    jobs = list(product(args.ways, args.twists, range(args.seed, args.seed + args.count)))
    right, verdicts = Counter[tuple[str, str]](), Counter[str]()
    with multiprocessing.Pool() as pool:
        for job, (verdict, message) in zip(jobs, pool.imap(_verdict, jobs, 4), strict=True):
            right[job[:2]] += verdict == "right"
            verdicts[verdict] += 1
            if verdict != "right":
                print(*job, verdict, message, sep=" | ", flush=True)
    rows = [
        {"twist": twist} | {way: f"{right[way, twist] / args.count:.0%}" for way in args.ways}
        for twist in args.twists
    ]
    summary = f"{len(jobs)} problems: {', '.join(f'{n} {v}' for v, n in verdicts.most_common())}."
    publish(args.out / "planted.md", [machine(), table(rows), summary])
    honest = verdicts["right"] + verdicts["unsolved"] == len(jobs)
    return int(not honest or verdicts["right"] < _NEEDED * len(jobs))


if __name__ == "__main__":
    raise SystemExit(main())
