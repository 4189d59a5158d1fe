"""Degenerate, badly scaled quadratic programs: half of Maros and Mészáros's, and Netlib's finnis.

They are read from ``programs.npz`` in the folder that NONSMOOTH_DATA names. An answer is right if
it is certified, within 2e-6 of the known optimum, and feasible to 1e-6. Our time stands beside
PIQP's at its defaults, if that is installed, set-up included. The exit status is 1 after a false
claim, or if less than 98% are right.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

from nonsmooth import Status, minimize, objectives

from ._choosing import choose
from ._report import Row, geometric_mean, machine, publish, table
from ._timing import best_of

_NEEDED = 0.98


def programs() -> Iterator[tuple[str, SimpleNamespace]]:
    """Each minimizes ``x @ P @ x / 2 + c @ x``, with ``lb <= A @ x <= ub`` and low and high."""
    with np.load(Path(os.environ["NONSMOOTH_DATA"]) / "programs.npz") as file:
        fields: dict[str, dict[str, Any]] = {}
        for key in sorted(file):
            name, field = key.split("/")
            fields.setdefault(name, {})[field] = file[key]
    for name, own in fields.items():
        p = SimpleNamespace(**own)
        half = sp.csc_matrix((p.P_data, p.P_indices, p.P_indptr), (p.c.size, p.c.size))
        p.P = half + sp.triu(half, 1).T
        p.A = sp.csc_matrix((p.data, p.indices, p.indptr), (p.lb.size, p.c.size))
        yield name, p


def solve(p: SimpleNamespace) -> Any:
    return minimize(
        objectives.Quadratic(p.P, p.c) if p.P.nnz else objectives.Linear(p.c),
        bounds=Bounds(p.low, p.high),
        constraints=LinearConstraint(p.A, p.lb, p.ub),
        options={"maxtime": 10},
    )


def by_piqp(p: SimpleNamespace) -> Any:
    import piqp

    solver, tied = piqp.SparseSolver(), p.lb == p.ub
    rows = p.A[tied], p.ub[tied], p.A[~tied], p.lb[~tied], p.ub[~tied]
    solver.setup(p.P.tocsc(), p.c, *rows, p.low, p.high)
    return solver.solve()


def judge(p: SimpleNamespace, result: Any) -> str:
    x, optimum = result.x, float(p.optimum)
    z = p.A @ x
    excess = np.abs(z - np.clip(z, p.lb, p.ub)) / (1 + abs(p.A) @ np.abs(x))
    feasible = excess.max() <= 1e-6 and np.array_equal(x, np.clip(x, p.low, p.high))
    error = abs((p.P @ x / 2 + p.c) @ x - optimum)
    false = (
        (result.success and not (feasible and error <= 2e-6 * abs(optimum) + 1e-12))
        or result.lower_bound > optimum + 2e-8 * abs(optimum) + 1e-12
        or result.status in (Status.INFEASIBLE, Status.UNBOUNDED)
    )
    return "false" if false else "right" if result.certified else "unsolved"


def measure(name: str, p: SimpleNamespace) -> Row:
    seconds, result = best_of(lambda: solve(p), 0.2)
    row = {"problem": name, "verdict": judge(p, result), "nit": result.nit, "ms": 1e3 * seconds}
    if find_spec("piqp"):
        row["times PIQP's"] = seconds / best_of(lambda: by_piqp(p), 0.05)[0]
    return row


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems, or parts of their names")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(argv)
    every = dict(programs())
    rows = [measure(name, every[name]) for name in choose(args.names, every)]
    right = [row for row in rows if row["verdict"] == "right"]
    false = sum(row["verdict"] == "false" for row in rows)
    summary = f"{len(right)} of {len(rows)} proven, {false} false."
    if right and find_spec("piqp"):
        mean = geometric_mean([row["times PIQP's"] for row in right])
        summary += f" On those we take {mean:.1f} times PIQP's time, in geometric mean."
    publish(args.out / "programs.md", [machine(), table(rows), summary])
    return int(false > 0 or len(right) < _NEEDED * len(rows))


if __name__ == "__main__":
    raise SystemExit(main())
