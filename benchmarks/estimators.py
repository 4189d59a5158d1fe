"""The estimators beside scikit-learn's: values, the cost of `fit`, paths and cross-validation.

Each section's function states its method, which is printed above its table.
"""

from __future__ import annotations

import time
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
from sklearn import linear_model, svm

from nonsmooth import minimize
from nonsmooth.sklearn import HingeClassifier, QuantileRegressor, SparseLogisticRegression

from . import _report
from ._cross_validation import lasso_cv, logistic_cv
from ._problems import Problem, load
from ._report import Row
from ._rivals import l1_logistic_regression
from ._timing import capped

# A path ends at the problem's own lam, and starts so many times higher.
_PATH_SPAN = 1000
_PATH_LENGTH = 10
_PAIRS, _WALKS = 3, 5


def _C(problem: Problem) -> float:
    return 1 / ((problem.l1 or problem.l2) * len(problem.y))


def _ours(problem: Problem) -> Any:
    if problem.loss == "pinball":
        return QuantileRegressor(
            quantile=problem.quantile, alpha=problem.l1, fit_intercept=problem.intercept
        )
    kind = SparseLogisticRegression if problem.loss == "logistic" else HingeClassifier
    return kind(_C(problem), fit_intercept=problem.intercept)


def _theirs(problem: Problem) -> Any:
    """scikit-learn's estimator of the same problem, at its default tolerance and limit."""
    common = {"fit_intercept": problem.intercept}
    if problem.loss == "pinball":
        return linear_model.QuantileRegressor(quantile=problem.quantile, alpha=problem.l1, **common)
    if problem.loss == "logistic":
        return l1_logistic_regression(C=_C(problem), solver="liblinear", **common)
    multi_class = "crammer_singer" if problem.outputs > 1 else "ovr"
    return svm.LinearSVC(
        C=_C(problem), loss="hinge", multi_class=multi_class, random_state=0, **common
    )


def _fit(model: Any, problem: Problem) -> np.ndarray:
    model.fit(problem.X, problem.y)
    x = model.coef_.T.ravel()
    return np.append(x, model.intercept_) if problem.intercept else x


def values(name: str, args: Namespace) -> list[Row]:
    """Relative error of the objective, with both estimators at their defaults. Ours is *as good*
    if its value is not above theirs by more than its tolerance, 1e-6."""
    problem, row = load(name), {}
    for who, make in (("our", _ours), ("their", _theirs)):
        if timing := capped(partial(_fit, make(problem), problem), args.cap):
            row[f"{who} error"] = problem.error(problem.value(timing[1]))
            row[f"{who} seconds"] = timing[0]
        else:
            row |= {f"{who} error": None, f"{who} seconds": f">{args.cap:g}"}
    ours, theirs = row["our error"], row["their error"]
    return [{**row, "as good": None if None in (ours, theirs) else ours <= theirs + 1e-6}]


def overhead(name: str, args: Namespace) -> list[Row]:
    """`fit` against building the objective and calling `minimize` (the target is under 10%).
    Each is the best of a few runs, taken in turns."""
    problem = load(name)
    calls = {
        "minimize": lambda: minimize(problem.objective()).nit,
        "fit": lambda: int(np.max(_ours(problem).fit(problem.X, problem.y).n_iter_)),
    }
    timings = {who: [] for who in calls}
    for _ in range(_PAIRS):
        for who, call in calls.items():
            if (timing := capped(call, args.cap)) is None:
                return [{f"{who} seconds": f">{args.cap:g}"}]
            timings[who].append(timing)
    (plain, plain_nit), (fit, fit_nit) = min(timings["minimize"]), min(timings["fit"])
    return [
        {
            "minimize seconds": plain,
            "fit seconds": fit,
            "added %": 100 * (fit / plain - 1),
            "iterations": f"{plain_nit}, {fit_nit}",
        }
    ]


def path(name: str, args: Namespace) -> list[Row]:
    """Ten rising values of C over three decades, up to the problem's own. scikit-learn's LIBLINEAR
    has no warm start, and keeps its default tolerance and limit. Its *excess* is the most by
    which its value is above ours, relatively. Each fit counts with its best time in five walks,
    and our warm and cold fits are taken in turns."""
    base = load(name)
    lams = (base.l1 or base.l2) * np.geomspace(_PATH_SPAN, 1, _PATH_LENGTH)
    problems = [base.with_lam(float(lam)) for lam in lams]

    def walk(models: dict[str, Any]) -> dict[str, list[tuple[float, np.ndarray]]]:
        fits = {who: [] for who in models}
        for problem in problems:
            for who, model in models.items():
                start = time.perf_counter()
                x = _fit(model.set_params(C=_C(problem)), problem)
                fits[who].append((time.perf_counter() - start, x))
        return fits

    def ours() -> dict[str, list[tuple[float, np.ndarray]]]:
        return walk({"warm": _ours(base).set_params(warm_start=True), "cold": _ours(base)})

    cap, seconds, values = _PATH_LENGTH * args.cap, {}, {}
    for _ in range(_WALKS):
        for call in (ours, lambda: walk({"scikit-learn": _theirs(base)})):
            for who, fits in (capped(call, cap) or (0, {}))[1].items():
                seconds[who] = np.minimum(seconds.get(who, np.inf), [t for t, _ in fits])
                values[who] = np.array(
                    [p.value(x) for p, (_, x) in zip(problems, fits, strict=True)]
                )
    row: Row = {
        f"{who} seconds": float(seconds[who].sum()) if who in seconds else f">{cap:g}"
        for who in ("warm", "cold", "scikit-learn")
    }
    for who in [who for who in seconds if who != "warm" and "warm" in seconds]:
        row[f"{who} over warm"] = float(seconds[who].sum() / seconds["warm"].sum())
        row[f"{who} excess"] = float(np.max(values[who] / values["warm"]) - 1)
    return [row]


def main(argv: list[str] | None = None) -> None:
    both = ["a9a-hinge", "rcv1-hinge", "a9a-l1-logistic", "rcv1-l1-logistic"]
    others = ["leukemia-hinge", "leukemia-l1-logistic", "a9a-hinge-intercept", "protein-multiclass"]
    large = ["mnist-hinge", "covtype-hinge", "rcv1-hinge", "covtype-l1-logistic"]
    searched = ["leukemia-l1-logistic", "rcv1-l1-logistic"]
    sections = {
        "values": (values, [*both, *others, "abalone-median", "cadata-quantile"]),
        "overhead": (overhead, large),
        "path": (path, both),
        "lasso-cv": (lasso_cv, searched),
        "logistic-cv": (logistic_cv, searched),
    }
    args = _report.parser(__doc__, 20.0, list(sections)).parse_args(argv)
    _report.run_sections("estimators", sections, args)


if __name__ == "__main__":
    main()
