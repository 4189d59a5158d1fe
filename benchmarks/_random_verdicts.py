"""CVXPY's answer to a random sum, and the verdict on ours. Everything is in tame units."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from nonsmooth import minimize

from ._multipliers import multiplier_errors
from ._random_sums import RandomSum

# Errors are relative to the optimum or to this, as the reference has only absolute accuracy at 0.
FLOOR = 1e-2
FAULTS = ["false success", "false bound", "false status", "false report", "exception"]
_CLARABEL = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
_OPINIONS = [
    *(("CLARABEL", dict.fromkeys(_CLARABEL, tol)) for tol in (1e-10, 1e-12, 1e-9)),
    ("SCS", {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 20_000}),
]


class Reference(NamedTuple):
    """``status`` is "optimal", "infeasible", "unbounded" or "unsure"."""

    status: str
    optimum: float = math.nan
    accuracy: float = 0.0


@dataclass
class Verdict:
    """``faults`` maps some of `FAULTS` to their evidence."""

    settled: bool = False
    faults: dict[str, str] = field(default_factory=dict)
    error: float = math.nan
    violation: float = math.nan
    seconds: float = math.nan
    warned: list[str] = field(default_factory=list)
    result: Any = None


def _solve(model: cp.Problem, solver: str, settings: dict[str, float]) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model.solve(solver, warm_start=False, **settings)
        except cp.SolverError:
            return "failed"
    return model.status


def reference(problem: RandomSum) -> Reference:
    """Return an optimum on which two solves agree, or a status with a clear margin."""
    x = cp.Variable(problem.anchor.size)
    conditions = problem.conditions(x)
    if problem.kind == "infeasible":
        status = _solve(cp.Problem(cp.Minimize(0), conditions), "CLARABEL", {})
        return Reference("infeasible" if status.startswith("infeasible") else "unsure", math.inf)
    cost = problem.objective.cost(x) + np.zeros(x.size) @ x  # A constant would leave x unset.
    model, answers = cp.Problem(cp.Minimize(cost), conditions), []
    for solver, settings in _OPINIONS:
        status = _solve(model, solver, settings)
        if status.startswith("unbounded") or problem.kind == "unbounded":
            clear = not problem.has_huge_limit and _keeps_falling(model, x)
            return Reference("unbounded" if clear else "unsure", -math.inf)
        if status.startswith("optimal") and np.abs(x.value).max() < 1e5:
            value, violation = problem.assess(x.value)
            answers += [(value, status == "optimal")] if violation <= 1e-9 else []
        for (a, sure), (b, also_sure) in combinations(answers, 2):
            size = max(abs(a), FLOOR)
            if (sure or also_sure) and abs(a - b) <= 1e-7 * size:
                return Reference("optimal", min(a, b), abs(a - b) + 1e-8 * max(size, 10 * FLOOR))
    return Reference("unsure")


def _keeps_falling(model: cp.Problem, x: cp.Variable) -> bool:
    """Tell whether the least value in a box falls in proportion to the box."""
    values = []
    for radius in (1e2, 1e3, 1e4):
        boxed = cp.Problem(model.objective, [*model.constraints, x <= radius, x >= -radius])
        if not _solve(boxed, "CLARABEL", {}).startswith("optimal"):
            return False
        values.append(boxed.value)
    first, second = -np.diff(values)
    return bool(second > 10 and second > 3 * first)


def judge(problem: RandomSum, known: Reference, method: str = "auto", **options: Any) -> Verdict:
    """Solve a problem whose reference is sure, and check every claim of the result."""
    verdict, start = Verdict(), time.perf_counter()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            arguments = problem.arguments()
            result = verdict.result = minimize(**arguments, method=method, options=options)
    except Exception as error:
        verdict.faults["exception"] = f"{type(error).__name__}: {error}"
        return verdict
    verdict.seconds, faults = time.perf_counter() - start, verdict.faults
    verdict.warned = sorted({f"{w.category.__name__}: {w.message}" for w in caught})
    value = math.nan
    if np.isfinite(result.x).all():
        value, verdict.violation = problem.assess(problem.tame(result.x))
    if known.status == "optimal":
        verdict.error = (value - known.optimum) / max(abs(known.optimum), FLOOR)

    if result.success and not (verdict.error <= 2e-6 and verdict.violation <= 1e-6):
        faults["false success"] = f"the reference is {known.status}"
    if not (bound := result.lower_bound / problem.factor) <= known.optimum + known.accuracy:
        faults["false bound"] = f"{bound!r} against {known.optimum!r}"
    claim = result.status.name.lower()
    if claim in ("infeasible", "unbounded") and claim != known.status:
        faults["false status"] = f"the reference is {known.status}"
    if wrong := _misreport(problem, arguments, verdict, value, known):
        faults["false report"] = wrong
    verdict.settled = bool(result.certified or claim == known.status) and not faults
    return verdict


def _misreport(
    problem: RandomSum, arguments: dict[str, Any], verdict: Verdict, value: float, known: Reference
) -> str | None:
    """Check the promises about ``x``, ``fun`` and ``multipliers``."""
    result, bounds = verdict.result, arguments["bounds"]
    if bounds is not None and not np.all((bounds.lb <= result.x) & (result.x <= bounds.ub)):
        return "x is outside the bounds"
    if not result.success or known.status != "optimal":
        return None
    size = max(abs(known.optimum), FLOOR)
    if not abs(result.fun / problem.factor - value) <= 1e-7 * size:
        return f"fun is {result.fun / problem.factor!r}, but the value at x is {value!r}"
    if not problem.rules:
        return None
    shapes = [np.shape(v) for v in result.multipliers]
    if shapes != [np.shape(getattr(rule, "low", [0])) for rule in problem.rules]:
        return f"the multipliers have the shapes {shapes}"
    if problem.is_linear_program:
        A, low, high = (
            np.concatenate([getattr(rule, name) for rule in problem.rules])
            for name in ("A", "low", "high")
        )
        scaled = zip(result.multipliers, problem.rules, strict=True)
        v = np.concatenate([v * rule.units / problem.factor for v, rule in scaled])
        c = np.array([problem.objective.value(unit) for unit in np.eye(result.x.size)])
        limits, x = (problem.low, problem.high), problem.tame(result.x)
        stray, gap = multiplier_errors(c, A, (low, high), limits, v, x)
        if not (stray <= 1e-5 and gap <= 1e-5 * max(size, 1)):
            return f"the multipliers leave a slope of {stray:.1e} and a gap of {gap:.1e}"
    return None
