"""How time and memory grow with the size of a sum of terms.

Each measurement has a process of its own, and includes building the terms. Memory is the peak
beyond the data, twice: what NumPy held, and what the process grew by, which sees compiled code too
but includes some MB of libraries. The exit status is 1 unless all is certified, and ten times the
size costs at most 15 times the time and the memory.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds

from nonsmooth import minimize, objectives

from ._choosing import choose
from ._gallery import recording
from ._report import Row, cell, machine, publish, table
from ._timing import capped, peak_memory

# Makes the keywords of `minimize` from data that already exist.
Statement = Callable[[], dict[str, Any]]

_COSTS = ["seconds", "held MB", "grown MB"]
_GROWTH = 15
_COLUMNS = 20


def _smoothing(y: np.ndarray, lam: float, **keywords: Any) -> Statement:
    def state() -> dict[str, Any]:
        distance = y.size * objectives.Squared(sp.eye_array(y.size), y.ravel())
        return {"fun": distance + objectives.TotalVariation(lam, y.shape, **keywords)}

    return state


def signal(n: int) -> Statement:
    """Noisy levels, which last 200 points on average at any length."""
    rng = np.random.default_rng(0)
    levels = rng.normal(size=n)[np.cumsum(rng.random(n) < 1 / 200)]
    return _smoothing(levels + 0.3 * rng.normal(size=n), 2.0)


def trend(n: int) -> Statement:
    """A noisy broken line, with a bend every 200 points."""
    rng = np.random.default_rng(0)
    knots = np.arange(0, n + 200, 200)
    line = np.interp(np.arange(n), knots, rng.normal(size=knots.size))
    return _smoothing(line + 0.3 * rng.normal(size=n), 100.0, order=2)


def _regression(n: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, _COLUMNS))
    return X, X @ np.linspace(-1, 1, _COLUMNS) + rng.laplace(size=n)


def bounded_quantile(n: int) -> Statement:
    X, y = _regression(n)
    return lambda: {"fun": objectives.Pinball(X, y, quantile=0.8), "bounds": Bounds(0, 0.7)}


def minimax(n: int) -> Statement:
    X, y = _regression(n)
    return lambda: {"fun": objectives.compose(objectives.LInf(1), X, -y)}


def image(side: int, isotropic: bool) -> Statement:
    clean = recording("camera")[:side, :side] / 255
    noise = 0.1 * np.random.default_rng(0).normal(size=clean.shape)
    return _smoothing(clean + noise, 0.1, isotropic=isotropic)


def measure(name: str, size: int, state: Statement, args: argparse.Namespace) -> Row:
    def run() -> Row:
        result = minimize(**state(), method=args.method, options={"maxtime": args.cap})
        return {
            "certified": bool(result.certified),
            "status": result.status.name,
            "phases": " + ".join(f"{phase.method} {phase.nit}" for phase in result.phases),
        }

    row: Row = {"problem": name, "size": size, "certified": False, "status": "no answer"}
    row |= dict.fromkeys(_COSTS, math.nan)
    try:
        if timing := capped(run, 1.5 * args.cap):
            row |= {"seconds": timing[0], **timing[1]}
        if row["certified"]:  # Apart, as tracing allocations slows a run.
            row["held MB"], row["grown MB"] = np.divide(peak_memory(run, 5 * args.cap), 1e6)
    except RuntimeError as error:
        row["status"] = str(error).splitlines()[-1][:120]
    print(*(f"{key}: {cell(value)};" for key, value in row.items()), flush=True)
    return row


def tenfold(make: Callable[[int], Statement], n: int, name: str, args: Any) -> list[Row]:
    n = round(n * args.scale)
    small, large = (measure(name, size, make(size), args) for size in (n, 10 * n))
    ratios = {f"{key} ratio": large[key] / small[key] for key in _COSTS}
    return [small, large | ratios | {"met": all(ratio <= _GROWTH for ratio in ratios.values())}]


def photograph(isotropic: bool, name: str, args: Any) -> list[Row]:
    side = min(512, round(512 * math.sqrt(args.scale)))
    return [measure(name, side**2, image(side, isotropic), args)]


CASES: dict[str, Callable[[str, argparse.Namespace], list[Row]]] = {
    "signal": partial(tenfold, signal, 100_000),
    "trend": partial(tenfold, trend, 20_000),
    "bounded-quantile": partial(tenfold, bounded_quantile, 50_000),
    "minimax": partial(tenfold, minimax, 50_000),
    "image-isotropic": partial(photograph, True),
    "image-anisotropic": partial(photograph, False),
}


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems, or parts of their names")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every size (1)")
    parser.add_argument("--cap", type=float, default=120.0, help="seconds per solve (120)")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(argv)
    rows = [row for name in choose(args.names, CASES) for row in CASES[name](name, args)]
    print()
    publish(args.out / "growth.md", [machine(), table(rows)])
    return int(not all(row["certified"] and row.get("met", True) for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
