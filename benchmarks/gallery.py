"""Applied problems of every shape, beside the fastest of Clarabel, HiGHS, OSQP and SCS.

Our time runs from the arrays to a certified 1e-6, and includes building the terms. A peer's time
leaves out CVXPY's modelling, and is that of its loosest tolerance whose answer is within 1e-6; it
need prove nothing. Peers' times are saved, and `--ours` compares with the saved ones.

The exit status is 1 unless every method certifies every problem, and `auto` is 5 times faster in
geometric mean and slower on none that takes it over 5 ms.
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable, Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from nonsmooth import minimize

from ._choosing import choose
from ._gallery import GALLERY, Entry, optima
from ._report import Row, cell, geometric_mean, machine, publish, read, save, table
from ._timing import _from_child

Clock = Callable[[], float]

_TARGET = 5.0
_INSTANT = 0.005
# What a wrong or unproven answer counts as, in the mean of the speed-ups.
_FAILED = 0.01
_TOLERANCES = [10.0**-digits for digits in range(3, 12)]
_PEERS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [{"tol_feas": t, "tol_gap_rel": t, "tol_gap_abs": 1e-3 * t} for t in _TOLERANCES],
    "HIGHS": [{}],
    "OSQP": [
        {"eps_rel": t, "eps_abs": t, "polishing": True, "max_iter": 10**7} for t in _TOLERANCES
    ],
    "SCS": [{"eps_rel": t, "eps_abs": t, "max_iters": 10**7} for t in _TOLERANCES],
}


def peer_seconds(entry: Entry, optimum: float, peer: str, patience: float, clock: Clock) -> float:
    """Return infinity if the peer declines the problem, misses 1e-6 or takes too long."""
    model = cp.Problem(cp.Minimize(entry.cost), entry.conditions)
    try:
        with np.errstate(invalid="ignore"):  # CVXPY multiplies infinite bounds by 0.
            data, chain, inverse = model.get_problem_data(peer, solver_opts={})
    except cp.SolverError:
        return math.inf

    def tighten() -> Iterator[float]:
        for settings in _PEERS[peer]:
            fresh = {key: deepcopy(item) for key, item in data.items() if key != "param_prob"}
            try:
                start = clock()
                raw = chain.solve_via_data(model, data | fresh, solver_opts=dict(settings))
                seconds = clock() - start
                model.unpack_results(raw, chain, inverse)
            except cp.SolverError:
                return
            if entry.x.value is not None and max(entry.assess(entry.x.value, optimum)) <= 1e-6:
                yield seconds
                return
            yield math.inf

    return min(_from_child(tighten, patience), default=math.inf)


def fastest_peer(entry: Entry, optimum: float, cap: float, clock: Clock) -> Row:
    best: Row = {"peer": None, "peer s": cap}
    for peer in _PEERS:
        seconds = peer_seconds(entry, optimum, peer, 2 * best["peer s"] + 1, clock)
        if seconds < best["peer s"]:
            best = {"peer": peer, "peer s": seconds}
    return best


def our_run(entry: Entry, optimum: float, method: str, cap: float, clock: Clock) -> Row:
    start = clock()
    result = minimize(
        entry.objective(),
        method=method,
        bounds=entry.bounds,
        constraints=entry.constraints(),
        options={"maxtime": cap},
    )
    seconds = clock() - start
    error, violation = entry.assess(result.x, optimum)
    sound = bool(result.lower_bound <= optimum + 1e-8 * abs(optimum))
    return {
        "right": bool(result.certified and sound and error <= 1.1e-6 and violation <= 1e-7),
        "status": result.status.name,
        "certified": bool(result.certified),
        "error": error,
        "violation": violation,
        "bound holds": sound,
        "nit": result.nit,
        "phases": " + ".join(f"{phase.method} {phase.nit}" for phase in result.phases),
        "seconds": seconds,
    }


def our_best(entry: Entry, optimum: float, method: str, cap: float, clock: Clock) -> Row:
    """Return the first run, with the least time of three if it is right within a second."""
    try:
        row = our_run(entry, optimum, method, cap, clock)
        for _ in range(2 if row["right"] and row["seconds"] < 1 else 0):
            again = our_run(entry, optimum, method, cap, clock)
            row["seconds"] = min(row["seconds"], again["seconds"])
    except Exception as error:  # It counts as a failure, and the other problems still run.
        return {"right": False, "status": f"{type(error).__name__}: {error}"[:120]}
    return row


def summary(method: str, rows: list[Row]) -> tuple[str, bool]:
    """Return a sentence on one method's rows, and whether they meet the targets."""
    right = sum(row["right"] for row in rows)
    text, met = f"`{method}`: {right} of {len(rows)} right and certified.", right == len(rows)
    if raced := [row for row in rows if row.get("peer")]:
        mean = geometric_mean([row.get("speed-up", _FAILED) for row in raced])
        slower = [
            row["problem"]
            for row in raced
            if row["right"] and row["seconds"] > max(row["peer s"], _INSTANT)
        ]
        text += f" Speed-up {mean:.2f} in geometric mean over {len(raced)} problems;"
        text += f" slower on {', '.join(slower) or 'none'}."
        met &= method != "auto" or (mean >= _TARGET and not slower)
    return text, met


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="problems, or parts of their names")
    parser.add_argument("--methods", nargs="*", default=["auto", "sublbfgs"])
    parser.add_argument("--ours", action="store_true", help="run no peer")
    parser.add_argument("--cap", type=float, default=20.0, help="seconds per solve (20)")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(argv)
    clock = time.process_time if args.cpu else time.perf_counter
    known, names = optima(), choose(args.names, GALLERY)
    saved = {name: args.out / "gallery" / f"{name}.json" for name in names}

    for name in [] if args.ours else names:  # Peers fork, so they go before our threads start.
        best = fastest_peer(GALLERY[name](), known[name], args.cap, clock)
        save(saved[name], best)
        print(f"{name}: {best['peer'] or 'no peer in'} {best['peer s']:.3g} s", flush=True)

    found: dict[str, list[Row]] = {method: [] for method in args.methods}
    for name in names:
        entry, peer = GALLERY[name](), read(saved[name]) or {}
        for method, rows in found.items():
            row = our_best(entry, known[name], method, args.cap, clock) | peer
            if row["right"] and peer.get("peer"):
                row["speed-up"] = peer["peer s"] / row["seconds"]
            print(f"{name} [{method}]", *(f"{k}: {cell(v)};" for k, v in row.items()), flush=True)
            rows.append({"problem": name, **row})

    parts, met = [machine()], True
    for method, rows in found.items():
        text, holds = summary(method, rows)
        parts, met = [*parts, f"## {method}", table(rows), text], met and holds
    print()
    publish(args.out / "gallery.md", parts)
    return int(not met)


if __name__ == "__main__":
    raise SystemExit(main())
