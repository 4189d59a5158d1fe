"""Nonlinear constraints and nonlinear fits, beside the solvers that a user would try.

smooth   Hock and Schittkowski's problems beside SLSQP, with exact derivatives.
nojac    The same with no derivatives, so that differences count as evaluations.
kinks    Opaque functions with kinks, beside PyGRANSO, SLSQP, trust-constr and COBYQA.
fits     L1 and minimax fits by `compose`, beside the same sum as one callable, and SLSQP on the
         smooth problem with a further variable for each residual or for their maximum.

Evaluations are calls of the objective, counted outside the solver up to its own stop. A problem is
solved if the answer violates no constraint by more than 1e-6 and is within 1e-5 of the optimum,
relatively (1e-8 at an optimum of 0), and for us only with `success` too. Where no optimum is known
it is the best feasible value of any solver. A success is false if it is infeasible, or if SLSQP
started next to it gains more than that; at another local minimum it is merely not solved.

Peers keep their defaults, but for more iterations and SLSQP's ftol = 1e-9, without which it stops
short of that accuracy. scipy's solvers get half of --cap seconds. PyGRANSO gets three times --cap
or three times our time, and if it is cut short only its evaluations and time until then count.
The section kinks needs torch, cvxpy and pygranso.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import statistics
import sys
import time
import types
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from nonsmooth import minimize
from nonsmooth.objectives import L1, LInf, compose

from ._nonlinear_fits import FITS
from ._report import Row, geometric_mean, machine, table
from ._smooth_constrained import PROBLEMS, Smooth, complex_step

SLSQP = {"method": "SLSQP", "options": {"maxiter": 1000, "ftol": 1e-9}}


class Counted:
    def __init__(self, fun: Callable[..., Any], cap: float = np.inf) -> None:
        self.fun, self.calls, self._deadline = fun, 0, time.perf_counter() + cap

    def __call__(self, x: Any) -> Any:
        self.calls += 1
        if time.perf_counter() > self._deadline:
            raise TimeoutError
        return self.fun(x)


def close(value: float, optimum: float) -> bool:
    return bool(value <= optimum + max(1e-5 * abs(optimum), 1e-8))


def is_false(problem: Smooth, x: Any) -> bool:
    if problem.violation(x) > 1e-6:
        return True
    beside = x + 1e-3 * (1 + np.abs(x)) * np.random.default_rng(0).uniform(0.5, 1, x.size)
    polished = scipy.optimize.minimize(**problem.arguments() | {"x0": beside}, **SLSQP)
    gains = problem.violation(polished.x) < 1e-7 and not close(problem.f(*x), polished.fun)
    return bool(gains and not close(problem.f(*x), problem.optimum))


def smooth_row(name: str, derivatives: bool) -> Row:
    problem, row = PROBLEMS[name], {"problem": name}
    for solver, solve, more in (("ours", minimize, {}), ("SLSQP", scipy.optimize.minimize, SLSQP)):
        arguments = problem.arguments(derivatives=derivatives)
        fun = Counted(arguments.pop("fun"))
        result = solve(fun, **arguments, **more)
        right = problem.violation(result.x) <= 1e-6 and close(result.fun, problem.optimum)
        row[solver] = fun.calls
        row[f"{solver} solved"] = bool(right and (result.success or solver != "ours"))
        row[f"_{solver} false"] = bool(result.success and is_false(problem, result.x))
    return row


def smooth(names: list[str], derivatives: bool = True) -> tuple[list[Row], str]:
    rows = [smooth_row(name, derivatives) for name in names]
    ratio = statistics.median(row["ours"] / row["SLSQP"] for row in rows)
    tallies = [
        f"{solver} solves {sum(row[f'{solver} solved'] for row in rows)} of {len(rows)}, with "
        f"{sum(row[f'_{solver} false'] for row in rows)} false successes"
        for solver in ("ours", "SLSQP")
    ]
    return rows, f"{'; '.join(tallies)}. Median ratio of evaluations: {ratio:.2f}."


def as_smooth(residuals: Callable[[Any], Any], x0: Any, norm: str) -> Any:
    """Return SLSQP's x for the fit with further variables, in units of the start."""
    n, r0, units = len(x0), residuals(x0), np.where(x0 == 0, 1.0, np.abs(x0))
    spread = np.eye(r0.size) if norm == "L1" else np.ones((r0.size, 1))
    size, jac = np.abs(r0).max() or 1.0, complex_step(getattr(residuals, "fun", residuals))

    def room(v: Any) -> Any:
        r = residuals(v[:n] * units) / size
        return np.r_[spread @ v[n:] - r, spread @ v[n:] + r]

    def slopes(v: Any) -> Any:
        J = jac(v[:n] * units) * units / size
        return np.block([[-J, spread], [J, spread]])

    cost = np.r_[np.zeros(n), np.ones(spread.shape[1])]
    start = np.r_[x0 / units, np.abs(r0) / size if norm == "L1" else 1.0]
    limits = {"type": "ineq", "fun": room, "jac": slopes}
    options = {"maxiter": 300, "ftol": 1e-12}
    found = scipy.optimize.minimize(
        cost.__matmul__, start, jac=lambda v: cost, constraints=limits, options=options
    )
    return found.x[:n] * units


def fit_row(name: str) -> Row:
    model, norm = name.split()
    (residuals, start), term = FITS[model], L1(1.0) if norm == "L1" else LInf(1.0)
    x0, jac = np.array(start, dtype=float), complex_step(residuals)
    calls = {solver: Counted(residuals) for solver in ("ours", "callable", "SLSQP")}

    def whole(x: Any) -> tuple[float, Any]:
        oracle = term.at(np.nan_to_num(calls["callable"](x), nan=1e300))
        return oracle.value, oracle.subgradient() @ jac(x)

    ours = minimize(compose(term, calls["ours"], jac=jac), x0)
    points = {
        "ours": ours.x,
        "callable": minimize(whole, x0, jac=True, options={"maxfev": 2000}).x,
        "SLSQP": as_smooth(calls["SLSQP"], x0, norm),
        "polished": as_smooth(residuals, ours.x, norm),
    }
    values = {solver: term.at(residuals(x)).value for solver, x in points.items()}
    best = np.nanmin(list(values.values()))
    row: Row = {"problem": name, "optimum": float(best)}
    for solver, counted in calls.items():
        row[solver] = counted.calls
        row[f"{solver} solved"] = close(values[solver], best) and (ours.success or solver != "ours")
    row["_false"] = (
        ours.success and values["polished"] < np.inf and not close(ours.fun, values["polished"])
    )
    return row


def fits(names: list[str]) -> tuple[list[Row], str]:
    rows = [fit_row(name) for name in names]
    tallies = [
        f"{solver} solves {sum(row[f'{solver} solved'] for row in rows)} of {len(rows)} in a "
        f"median of {statistics.median(row[solver] for row in rows):g} evaluations"
        for solver in ("ours", "callable", "SLSQP")
    ]
    return rows, f"{'; '.join(tallies)}. False successes: {sum(row['_false'] for row in rows)}."


class Answer(NamedTuple):
    x: Any
    calls: int
    seconds: float
    success: bool


def in_numpy(function: Callable[[Any], Any]) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Return the values and the Jacobian of a PyTorch function, which share a forward pass."""
    import torch

    last: dict[str, Any] = {}

    def values(x: Any) -> Any:
        last["x"] = torch.tensor(x, requires_grad=True)
        last["y"] = function(last["x"]).reshape(-1)
        return last["y"].detach().numpy()

    def jacobian(x: Any) -> Any:
        if not (last and np.array_equal(x, last["x"].detach().numpy())):
            values(x)
        rows = [torch.autograd.grad(y, last["x"], retain_graph=True)[0] for y in last["y"]]
        return torch.stack(rows).numpy()

    return values, jacobian


def by_scipys_interface(problem: Any, solver: str, cap: float) -> Answer:
    values, jacobian = in_numpy(problem.f)
    fun, points = Counted(lambda x: values(x)[0], cap), [np.array(problem.x0, dtype=float)]
    constraints = [
        scipy.optimize.NonlinearConstraint(c, lower, 0.0, jac)
        for function, lower in ((problem.le, -np.inf), (problem.eq, 0.0))
        if function
        for c, jac in [in_numpy(function)]
    ]
    given = {"jac": lambda x: jacobian(x)[0], "constraints": constraints}
    given["callback"] = lambda x, state=None: points.append(x)
    if solver != "ours":
        given |= SLSQP if solver == "SLSQP" else {"method": solver, "options": {"maxiter": 10**5}}
    start, success = time.perf_counter(), False
    with contextlib.suppress(TimeoutError):
        result = (minimize if solver == "ours" else scipy.optimize.minimize)(
            fun, points[0], **given
        )
        success = result.success
        points.append(result.x)
    return Answer(points[-1], fun.calls, time.perf_counter() - start, success)


def by_pygranso(problem: Any, cap: float) -> Answer:
    import torch

    # Version 1.2 imports a name that NumPy 2 has dropped, and Gurobi, which it does not need.
    np.core.numeric.Inf = np.inf
    sys.modules.setdefault("gurobipy", types.SimpleNamespace(GRB=None))
    from pygranso.pygranso import pygranso
    from pygranso.pygransoStruct import pygransoStruct

    def limits(function: Any, x: Any) -> Any:
        if function is None:
            return None
        found = pygransoStruct()
        found.c1 = function(x).reshape(-1, 1)
        return found

    def combined(variables: Any) -> Any:
        x = variables.x.reshape(-1)
        return problem.f(x), limits(problem.le, x), limits(problem.eq, x)

    fun, options = Counted(combined), pygransoStruct()
    options.x0 = torch.tensor(np.array(problem.x0, dtype=float)).reshape(-1, 1)
    options.torch_device, options.print_level = torch.device("cpu"), 0
    options.maxit, options.maxclocktime = 100_000, cap
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        found = pygranso(var_spec={"x": [len(problem.x0), 1]}, combined_fn=fun, user_opts=options)
    x = getattr(found, "best", found.final).x.detach().numpy().ravel()
    return Answer(x, fun.calls, time.perf_counter() - start, found.termination_code == 0)


def feasible_value(problem: Any, x: Any) -> float:
    le, eq = (in_numpy(c)[0](x) if c else 0.0 for c in (problem.le, problem.eq))
    return in_numpy(problem.f)[0](x)[0] if max(np.max(le), np.max(np.abs(eq))) <= 1e-6 else np.inf


def kinks(names: list[str], cap: float) -> tuple[list[Row], str]:
    from ._kinked_constrained import PROBLEMS

    rows, others = [], ("SLSQP", "trust-constr", "COBYQA")
    by_pygranso(PROBLEMS["rosenbrock"](), cap)  # First calls pay for imports.
    for name in names:
        problem = PROBLEMS[name]()
        answers = {"ours": by_scipys_interface(problem, "ours", 10 * cap)}
        answers["PyGRANSO"] = by_pygranso(problem, 3 * max(cap, answers["ours"].seconds))
        for solver in others:
            small = solver != "COBYQA" or len(problem.x0) <= 100  # One step would pass the cap.
            if small:
                answers[solver] = by_scipys_interface(problem, solver, cap / 2)
        values = {solver: feasible_value(problem, answer.x) for solver, answer in answers.items()}
        best = problem.optimum() if problem.optimum else min(values.values())
        row: Row = {"problem": name, "variables": len(problem.x0)}
        for solver, answer in answers.items():
            solved = close(values[solver], best) and (answer.success or solver != "ours")
            row[solver] = f"{answer.calls}, {answer.seconds:.2f} s{'' if solved else ', **no**'}"
            row[f"_{solver}"] = solved
        row["evaluations"] = answers["ours"].calls / answers["PyGRANSO"].calls
        row["time"] = answers["ours"].seconds / answers["PyGRANSO"].seconds
        rows.append(row)
    tallies = [
        f"{solver} {sum(row.get(f'_{solver}', False) for row in rows)}"
        for solver in ("ours", "PyGRANSO", *others)
    ]
    ratios = [
        f"{key} {geometric_mean([row[key] for row in rows]):.2f} in geometric mean and "
        f"{max(row[key] for row in rows):.2f} at worst"
        for key in ("evaluations", "time")
    ]
    return rows, f"Solved, of {len(rows)}: {', '.join(tallies)}. To PyGRANSO: {'; '.join(ratios)}."


def kinked_names() -> list[str]:
    from ._kinked_constrained import PROBLEMS

    return list(PROBLEMS)


def main() -> None:
    sections = {
        "smooth": (lambda: PROBLEMS, smooth),
        "nojac": (lambda: PROBLEMS, lambda names: smooth(names, derivatives=False)),
        "kinks": (kinked_names, lambda names: kinks(names, args.cap)),
        "fits": (lambda: [f"{name} {norm}" for name in FITS for norm in ("L1", "minimax")], fits),
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="problems, or parts of their names")
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--cap", type=float, default=2.0, help="seconds for a peer (2)")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print(machine())
    for section in args.sections:
        known, measure = sections[section]
        if names := [n for n in known() if not args.names or any(w in n for w in args.names)]:
            rows, summary = measure(names)
            print(f"\n## {section}\n\n{table(rows)}\n\n{summary}", flush=True)


if __name__ == "__main__":
    main()
