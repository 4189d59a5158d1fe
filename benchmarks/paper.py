"""The experiments of Yu, Vishwanathan, Günter and Schraudolph (JMLR 11, 2010), in short runs.

Every method starts at 0, on one thread, and never hands over to another. Errors are relative to
the optimum, and times leave out building the objective, which all methods share.
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nonsmooth import minimize

from . import _report
from ._baselines import random_owlqn, smooth_descent, solve
from ._problems import Problem, load
from ._report import Row

Method = Callable[..., Any]

_YARDSTICK = 0.02
_LAMS = [10.0**-power for power in range(1, 7)]
# An optimum that is not on record is found to this gap, which is far inside the yardstick.
_REFERENCE_TOL = 1e-4
_REFERENCE_SECONDS = 20.0
_FLOOR = 1e-7
_TO_2 = "seconds to 2%"


def _named(method: str, **fixed: Any) -> Method:
    if "bmrm" not in method:
        fixed["finish"] = False

    def run(objective: Any, callback: Any, **options: Any) -> Any:
        return minimize(objective, method=method, callback=callback, options=fixed | options)

    return run


_HINGE = {"subLBFGS": _named("sublbfgs"), "BMRM": _named("bmrm"), "ls-BMRM": _named("ls-bmrm")}
_L1 = {"OWL-QN": _named("owlqn"), "OWL-QN*": _named("owlqn", direction="bundle")}


def _run(problem: Problem, method: Method, cap: float, *, stop: bool = False) -> Row:
    def halt(intermediate_result: Any) -> None:
        if problem.error(intermediate_result.fun) <= _YARDSTICK:
            raise StopIteration

    objective = problem.objective()
    with threadpool_limits(1):
        result = method(objective, halt if stop else None, maxtime=cap, threads=1)
    errors, times = problem.error(result.history.fun), result.history.time
    error = problem.error(problem.value(result.x))
    within = np.flatnonzero(errors <= _YARDSTICK)
    return {
        _TO_2: float(times[within[0]]) if within.size else None,
        "iterations to 2%": int(within[0]) + 1 if within.size else None,
        "final error": error,
        "iterations": result.nit,
        "direction iterations": result.ndir,
        "end": result.status.name.lower(),
        # A run that takes no step is one point.
        "_times": times if times.size else [sum(phase.seconds for phase in result.phases)],
        "_errors": errors if errors.size else [error],
    }


def _compare(name: str, methods: dict[str, Method], cap: float) -> list[Row]:
    problem = load(name)
    return [{"method": label, **_run(problem, method, cap)} for label, method in methods.items()]


def bundles(name: str, args: Namespace) -> list[Row]:
    """The paper: subLBFGS falls much faster than BMRM and about as fast as ls-BMRM on the binary
    and multiclass losses, is no better than BMRM on multilabel ones, and slows down near the
    optimum. It rarely needs a direction iteration."""
    return _compare(name, _HINGE, args.cap)


def lam(name: str, args: Namespace) -> list[Row]:
    """Seconds to 2%. The paper: all methods are faster at a large lam, and subLBFGS mostly beats
    BMRM, by up to two orders of magnitude. A dash is a run that did not get there."""
    base, rows = load(name), []
    for lam in _LAMS:
        problem = base.with_lam(lam)
        options = {"maxtime": _REFERENCE_SECONDS}
        best = minimize(problem.objective(), tol=_REFERENCE_TOL, options=options)
        problem = problem.changed(optimum=problem.value(best.x))
        row: Row = {"lam": lam}
        if not best.success:
            row["note"] = "the optimum is not proven"
        if problem.error(problem.value(np.zeros_like(best.x))) <= _YARDSTICK:
            row["note"] = "0 is within 2%"
        else:
            for label, method in (_L1 if base.l1 else _HINGE).items():
                row[label] = _run(problem, method, args.cap, stop=True)[_TO_2]
        rows.append(row)
    return rows


def tolerance(name: str, args: Namespace) -> list[Row]:
    """The paper: the direction tolerance does not matter on binary problems; on the others a tight
    one saves iterations and costs time. Ours is relative to the model's decrease."""
    tolerances = (1.0, 0.5, 1e-2, 1e-5)
    methods = {f"tolerance {tol:g}": _named("sublbfgs", direction_tol=tol) for tol in tolerances}
    return _compare(name, methods, args.cap)


def buffer(name: str, args: Namespace) -> list[Row]:
    """The paper: the buffer's size hardly matters from 5 to 25."""
    methods = {f"maxcor {size}": _named("sublbfgs", maxcor=size) for size in (1, 5, 15, 25)}
    return _compare(name, methods, args.cap)


def smooth(name: str, args: Namespace) -> list[Row]:
    """The paper: LBFGS with an exact search and gradient descent get stuck at kinks, where
    subLBFGS and subGD go on; an inexact search helps LBFGS but can still fail."""

    def plain(quasi_newton: bool, exact: bool) -> Method:
        return partial(solve, partial(smooth_descent, quasi_newton=quasi_newton, exact=exact))

    methods = {
        "subLBFGS": _named("sublbfgs"),
        "LBFGS, exact": plain(True, True),
        "LBFGS, inexact": plain(True, False),
        "subGD": _named("subgd"),
        "GD": plain(False, True),
    }
    return _compare(name, methods, args.cap)


def owlqn(name: str, args: Namespace) -> list[Row]:
    """The paper: OWL-QN and OWL-QN* are alike. From a random first subgradient (r), OWL-QN breaks
    down, while OWL-QN* only needs more direction iterations. Here a random subgradient costs
    one more pass over the data, so compare those runs by iterations."""
    random = {
        "OWL-QN r": partial(solve, random_owlqn, finish=False),
        "OWL-QN* r": partial(solve, random_owlqn, finish=False, direction="bundle"),
    }
    return _compare(name, _L1 | random, args.cap)


def _draw_curves(ax: Any, rows: list[Row], *, by_time: bool) -> None:
    for index, row in enumerate(rows):
        errors = np.maximum(row["_errors"], _FLOOR)
        where = row["_times"] if by_time else np.arange(1, errors.size + 1)
        ax.loglog(
            where,
            errors,
            linestyle=["-", "--", "-.", ":"][index % 4],
            marker="x" if row["end"] == "stalled" else ".",
            markevery=[-1],
            label=row["method"] + " (stalled)" * (row["end"] == "stalled"),
        )
    ax.axhline(_YARDSTICK, color="0.6", linewidth=0.7)
    ax.set(xlabel="seconds" if by_time else "iterations", ylabel="relative error")


def _draw_lams(ax: Any, rows: list[Row]) -> None:
    for label in _HINGE | _L1:
        if any(label in row for row in rows):
            times = np.array([row.get(label) for row in rows], dtype=float)
            ax.plot([row["lam"] for row in rows], times, "o-", markersize=4, label=label)
    ax.set(xscale="log", yscale="log", xlabel="lam", ylabel=_TO_2)


def _draw(section: str, rows: list[Row], out: Path) -> None:
    names = list(dict.fromkeys(row["problem"] for row in rows))
    views = [False, True] if section in ("tolerance", "owlqn") else [True]
    figure, axes = _report.panels(len(names) * len(views), 3 if len(names) > 4 else len(names))
    for ax, (by_time, name) in zip(axes, [(v, n) for v in views for n in names], strict=True):
        own = [row for row in rows if row["problem"] == name]
        if section == "lam":
            _draw_lams(ax, own)
        else:
            _draw_curves(ax, own, by_time=by_time)
        ax.set_title(name)
        ax.tick_params(which="minor", labelbottom=False)
        ax.legend(fontsize=8)
    figure.savefig(out / f"paper-{section}.png", dpi=100)


def main(argv: list[str] | None = None) -> None:
    one_of_each = ["a9a-hinge", "protein-multiclass", "scene-multilabel"]
    more = ["mnist-hinge", "covtype-hinge", "rcv1-hinge", "letter-multiclass", "usps-multiclass"]
    kinked = ["leukemia-hinge", "rcv1-hinge", "usps-multiclass", "tmc2007-multilabel"]
    sections = {
        "bundles": (bundles, ["a9a-hinge", *more, *one_of_each[1:], "tmc2007-multilabel"]),
        "lam": (lam, [*one_of_each, "a9a-l1-logistic"]),
        "tolerance": (tolerance, one_of_each),
        "buffer": (buffer, one_of_each),
        "smooth": (smooth, kinked),
        "owlqn": (owlqn, ["a9a-l1-logistic", "mnist-l1-logistic", "rcv1-l1-logistic"]),
    }
    args = _report.parser(__doc__, 2.0, list(sections)).parse_args(argv)
    for section, rows in _report.run_sections("paper", sections, args).items():
        _draw(section, rows, args.out)


if __name__ == "__main__":
    main()
