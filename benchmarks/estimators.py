"""The estimators beside scikit-learn's: objective values, the cost of `fit`, and warm paths."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
from sklearn import linear_model, svm

from nonsmooth import minimize
from nonsmooth.sklearn import HingeClassifier, QuantileRegressor, SparseLogisticRegression

from . import _report
from ._problems import Problem, load
from ._report import Row
from ._rivals import l1_logistic_regression
from ._timing import capped

# A path ends at the problem's own lam, and starts so many times higher.
_PATH_SPAN = 1000
_PATH_LENGTH = 10
_PAIRS = 3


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
    which its value is above ours, relatively."""
    base = load(name)
    lams = (base.l1 or base.l2) * np.geomspace(_PATH_SPAN, 1, _PATH_LENGTH)
    problems = [base.with_lam(float(lam)) for lam in lams]

    def walk(make: Any, **parameters: bool) -> list[np.ndarray]:
        model = make(base).set_params(**parameters)
        return [_fit(model.set_params(C=_C(problem)), problem) for problem in problems]

    walks = {
        "warm": partial(walk, _ours, warm_start=True),
        "cold": partial(walk, _ours),
        "scikit-learn": partial(walk, _theirs),
    }
    cap = _PATH_LENGTH * args.cap
    timings = {who: capped(call, cap) for who, call in walks.items()}
    row: Row = {f"{who} seconds": t[0] if t else f">{cap:g}" for who, t in timings.items()}
    if warm := timings.pop("warm"):
        for who, timing in timings.items():
            if timing:
                fits = zip(problems, timing[1], warm[1], strict=True)
                row[f"{who} over warm"] = timing[0] / warm[0]
                row[f"{who} excess"] = max(p.value(x) / p.value(ours) - 1 for p, x, ours in fits)
    return [row]


def main(argv: list[str] | None = None) -> None:
    both = ["a9a-hinge", "rcv1-hinge", "a9a-l1-logistic", "rcv1-l1-logistic"]
    others = ["leukemia-hinge", "leukemia-l1-logistic", "a9a-hinge-intercept", "protein-multiclass"]
    large = ["mnist-hinge", "covtype-hinge", "rcv1-hinge", "covtype-l1-logistic"]
    sections = {
        "values": (values, [*both, *others, "abalone-median", "cadata-quantile"]),
        "overhead": (overhead, large),
        "path": (path, both),
    }
    args = _report.parser(__doc__, 20.0, list(sections)).parse_args(argv)
    _report.run_sections("estimators", sections, args)


if __name__ == "__main__":
    main()
