"""This checkout beside another, such as the last release, in turns within one run.

The other checkout needs its kernels built in place. On the real problems each side takes its best
time to a proof, set-up included. On the classic problems the cost is in evaluations.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nonsmooth.testing import classic_problems

from . import _report
from ._problems import select
from ._report import Row

# It runs in either checkout, so it uses only what every release has.
_SERVER = """
import functools, json, sys, time, warnings
from benchmarks._problems import load
from nonsmooth import minimize
from nonsmooth.testing import classic_problems

warnings.simplefilter("ignore")
load, classics = functools.lru_cache(1)(load), classic_problems()
for name, method in map(json.loads, sys.stdin):
    p = classics.get(name) or load(name)
    start = time.perf_counter()
    if name in classics:
        r = minimize(p.fun, p.x0, jac=True, method=method)
    else:
        r = minimize(p.objective(), method=method, tol=p.finest)
    seconds = time.perf_counter() - start
    print(json.dumps([seconds, r.nit, r.nfev, bool(r.success), bool(r.certified)]), flush=True)
"""
# Turns go on until so many are done, or so many seconds are spent on a problem.
_TURNS, _SECONDS = 15, 4.0


@contextmanager
def _server(checkout: Path) -> Iterator[Any]:
    with subprocess.Popen(
        [sys.executable, "-c", _SERVER],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def ask(name: str, method: str) -> list[Any]:
            print(json.dumps([name, method]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


def _compare(sides: list[Any], name: str, method: str, turns: int) -> Row:
    runs: list[list[Any]] = [[], []]
    while len(runs[0]) < turns and sum(run[0] for side in runs for run in side) < _SECONDS:
        for ask, found in zip(sides, runs, strict=True):
            found.append(ask(name, method))
    theirs, ours = map(min, runs)
    row = {
        "problem": name,
        "seconds": ours[0],
        "time ratio": ours[0] / theirs[0],
        "iterations": f"{ours[1]} ({theirs[1]})",
        "evaluations": f"{ours[2]} ({theirs[2]})",
        "evaluation ratio": ours[2] / theirs[2],
        "success": ours[3],
        "certified": "yes" if ours[4] else "-",
    }
    print(*map(_report.cell, row.values()), sep=" | ", file=sys.stderr, flush=True)
    return row


def _section(sides: list[Any], section: str, args: Namespace) -> list[str]:
    if section == "classic":
        rows = [_compare(sides, name, "auto", 1) for name in classic_problems()]
    else:
        rows = [_compare(sides, name, section, _TURNS) for name in select(args.names)]
    means = {
        key: _report.geometric_mean([row[key] for row in rows])
        for key in ("time ratio", "evaluation ratio")
    }
    return [f"## {section}", _report.table([*rows, {"problem": "**geometric mean**", **means}])]


def main(argv: list[str] | None = None) -> None:
    parser = _report.parser(__doc__, 60.0, ["auto", "sublbfgs", "classic"])
    parser.add_argument("--against", type=Path, required=True, help="the other checkout")
    args = parser.parse_args(argv)
    parts = [_report.machine(), "Ratios are ours over the other's, which is in brackets."]
    with _server(args.against.resolve()) as theirs, _server(Path(__file__).parents[1]) as ours:
        for section in args.sections:
            parts += _section([theirs, ours], section, args)
    _report.publish(args.out / "release.md", parts)


if __name__ == "__main__":
    main()
