"""`nonsmooth.dask` on local clusters of one-thread workers, with Covertype's rows repeated.

Bytes are those of our messages in both directions, without Dask's envelopes. The client's memory
is the peak of Python's and NumPy's allocations during a run. At the largest size, the set-ups are
timed in turns and alone on the machine, so that its drift cancels in their ratios.
"""

from __future__ import annotations

import argparse
import time
import tracemalloc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client
from threadpoolctl import threadpool_limits

from nonsmooth import minimize
from nonsmooth.dask import distribute
from nonsmooth.objectives import L2, BinaryHinge

from . import _report
from ._problems import Problem, load
from ._report import Row
from ._timing import best_of

_NAME = "covtype-hinge"
_BLOCKS = 20
_ITERATIONS, _TURNS = 40, 5
# Tracing memory is slow, so traffic is counted over fewer.
_TRACED_ITERATIONS = 20
# Multiples of Covertype's rows.
_SIZES = (0.03, 0.1, 0.3, 1, 3, 10)
# The estimate's cluster: workers, threads of each, rows, blocks, and bytes a second at the client.
_WORKERS, _THREADS, _ROWS, _MANY_BLOCKS, _BANDWIDTH = 100, 4, 1e9, 400, 1.25e9


@contextmanager
def _cluster(workers: int) -> Iterator[Client]:
    with Client(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        memory_limit=0,
    ) as client:
        yield client


def _take(values: Any, start: int, stop: int) -> Any:
    return values[np.arange(start, stop) % values.shape[0]]


def _count(problem: Problem, times: float) -> int:
    return round(times * len(problem.y))


def _local(problem: Problem, times: float) -> Any:
    return BinaryHinge(*(_take(part, 0, _count(problem, times)) for part in (problem.X, problem.y)))


def _remote(problem: Problem, times: float) -> Any:
    """The workers read the data themselves, so no rows pass through the client."""
    source = dask.delayed(load)(_NAME)
    cuts = (np.arange(_BLOCKS + 1) * _count(problem, times) // _BLOCKS).tolist()

    def chunked(lazy: Any, like: Any) -> da.Array:
        return da.concatenate(
            [
                da.from_delayed(
                    dask.delayed(_take)(lazy, a, b), (b - a, *like.shape[1:]), meta=like[:0]
                )
                for a, b in pairwise(cuts)
            ]
        )

    return distribute(BinaryHinge, chunked(source.X, problem.X), chunked(source.y, problem.y))


def _run(problem: Problem, loss: Any, method: str, maxiter: int, threads: int = 1) -> Any:
    options = {"maxiter": maxiter, "threads": threads}
    if method == "sublbfgs":
        options["finish"] = False
    return minimize(loss + L2(problem.l2), method=method, options=options)


def _ms_per_iteration(problem: Problem, loss: Any, threads: int = 1) -> float:
    with threadpool_limits(threads):
        seconds, result = best_of(
            lambda: _run(problem, loss, "sublbfgs", _ITERATIONS, threads), 4.0
        )
    return 1e3 * seconds / result.nit


def _turn(problem: Problem, local: Any) -> tuple[Row, Row]:
    """Return the ms of an iteration on each set-up at the largest size, and of an empty round."""
    speeds, rounds = {}, {}
    for name, workers in ("one worker", 1), ("two workers", 2):
        with _cluster(workers):
            loss = _remote(problem, _SIZES[-1])
            speeds[name] = _ms_per_iteration(problem, loss)
            rounds[f"ms, {name}"], cpu = _round(loss)
    rounds["client's ms a worker"] = cpu / workers
    speeds["two threads"] = _ms_per_iteration(problem, local, 2)
    speeds["one thread"] = _ms_per_iteration(problem, local, 1)
    speeds["one worker over two (at least 1.5)"] = speeds["one worker"] / speeds["two workers"]
    speeds["workers over threads (at most 1.5)"] = speeds["two workers"] / speeds["two threads"]
    return speeds, rounds


def _medians(rows: Sequence[Row]) -> Row:
    return {key: float(np.median([row[key] for row in rows])) for key in rows[0]}


def _traffic(problem: Problem, loss: Any, method: str) -> Row:
    link = loss._layout.blocks.ledger.link
    before = np.array([link.rounds, link.sent, link.received])
    tracemalloc.start()
    nit = _run(problem, loss, method, _TRACED_ITERATIONS).nit
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rounds, sent, received = ([link.rounds, link.sent, link.received] - before) / nit
    return {
        "method": method,
        "rows": loss._layout.sizes.n,
        "rounds": rounds,
        "kB sent": sent / 1e3,
        "kB received": received / 1e3,
        "client's MB": peak / 1e6,
    }


def _round(loss: Any) -> tuple[float, float]:
    """Return the median ms of a round that does no work, and its mean ms of this process's CPU."""
    times, cpu = [], time.process_time()
    for _ in range(300):
        start = time.perf_counter()
        loss._layout.blocks.ask(len, work=0)
        times.append(time.perf_counter() - start)
    return 1e3 * float(np.median(times)), 1e3 * (time.process_time() - cpu) / len(times)


def _break_even(speeds: list[Row]) -> float | None:
    """Return the rows from which two workers beat one local thread, interpolated."""
    rows = np.log([row["rows"] for row in speeds])
    excess = np.log([row["two workers"] / row["one thread"] for row in speeds])
    slower = np.flatnonzero(excess > 0)
    if not slower.size or (k := slower[-1]) == len(speeds) - 1:
        return None
    return float(np.exp(np.interp(0, excess[[k + 1, k]], rows[[k + 1, k]])))


def _estimate(largest: Row, traffic: Row, rounds: Row) -> Row:
    """Apply the model of docs/dask.md."""
    R = traffic["rounds"]
    c = (largest["one worker"] - R * rounds["ms, one worker"]) / largest["rows"]
    sent = traffic["kB sent"] / 2 * _WORKERS
    received = traffic["kB received"] / _BLOCKS * _MANY_BLOCKS
    parts = {
        "ms on rows": c * _ROWS / (_WORKERS * _THREADS),
        "ms on messages": R
        * (rounds["ms, one worker"] + _WORKERS * rounds["client's ms a worker"]),
        "ms on bytes": 1e6 * (sent + received) / _BANDWIDTH,
    }
    return {"ns a row": 1e6 * c, **parts, "ms an iteration": sum(parts.values())}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--counts", action="store_true", help="count traffic, and time nothing")
    args = parser.parse_args(argv)
    problem = load(_NAME)

    traffic, speeds = [], []
    with _cluster(2):
        for times in (1, 10) if args.counts else _SIZES:
            loss = _remote(problem, times)
            if times in (1, 10):
                traffic += [_traffic(problem, loss, m) for m in ("sublbfgs", "ls-bmrm", "alm")]
            if not args.counts and times != _SIZES[-1]:
                ms = _ms_per_iteration(problem, loss)
                speeds.append({"rows": _count(problem, times), "two workers": ms})
    traffic.sort(key=lambda row: row["method"], reverse=True)
    tables = {f"Traffic per iteration: two workers, {_BLOCKS} blocks": traffic}

    if not args.counts:
        for times, row in zip(_SIZES[:-1], speeds, strict=True):
            loss = _local(problem, times)
            row["one thread"] = _ms_per_iteration(problem, loss, 1)
            row["two threads"] = _ms_per_iteration(problem, loss, 2)
        loss = _local(problem, _SIZES[-1])
        turns, empty = zip(*[_turn(problem, loss) for _ in range(_TURNS)], strict=True)
        largest, rounds = {"rows": _count(problem, _SIZES[-1]), **_medians(turns)}, _medians(empty)
        speeds.append({key: largest[key] for key in speeds[0]})
        estimate = _estimate(largest, traffic[1], rounds)
        tables |= {
            "Milliseconds per iteration of `sublbfgs`": speeds,
            "Each turn at the largest size": list(turns),
            "Their medians, and the break-even size": [
                {**largest, "rows from which two workers beat one thread": _break_even(speeds)}
            ],
            "A round without work": [rounds],
            f"Estimate for {_WORKERS} workers of {_THREADS} threads and {_ROWS:.0e} rows": [
                estimate
            ],
        }
    _report.save(args.out / "cluster.json", tables)
    parts = [f"## {title}\n\n{_report.table(rows)}" for title, rows in tables.items()]
    _report.publish(
        args.out / "cluster.md", [f"{_report.machine()}, dask {dask.__version__}", *parts]
    )


if __name__ == "__main__":
    main()
