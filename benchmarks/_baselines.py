"""Methods that only the paper's experiments need: those that it shows to fail at kinks."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nonsmooth import Status
from nonsmooth._core.driver import drive
from nonsmooth._core.options import Options
from nonsmooth._core.result import Outcome
from nonsmooth._core.run import Run, Solver
from nonsmooth._core.threads import use_threads
from nonsmooth._solvers.linesearch.exact import exact_search
from nonsmooth._solvers.linesearch.line import line_from
from nonsmooth._solvers.linesearch.wolfe import wolfe_search
from nonsmooth._solvers.quasi_newton.metric import Identity, LimitedBFGS
from nonsmooth._solvers.quasi_newton.owlqn import owlqn


def solve(
    solver: Callable[[Run], Solver], objective: Any, callback: Any = None, **options: Any
) -> Any:
    """Do for a solver of our own what `minimize` does for a named one."""
    run = Run(objective, np.zeros(objective.dim), Options(**options))
    with use_threads(run.options.threads):
        return drive(run, "baseline", solver, callback)


def smooth_descent(run: Run, *, quasi_newton: bool, exact: bool) -> Solver:
    """LBFGS or gradient descent, which take any subgradient for the gradient."""
    metric = LimitedBFGS(run.dim, run.options.maxcor) if quasi_newton else Identity()
    point = run.best()
    g, guess = point.subgradient(), 1.0
    while True:
        p = -metric.apply(g)
        # An exact search finds out the true slope, whatever the method believes.
        slope = float((point.argsup(p) if exact else g) @ p)
        line = line_from(run, point, p, slope, guess)
        step = (exact_search if exact else wolfe_search)(line) if slope < 0 else 0.0
        if not 0 < step < math.inf or line.value(step) >= point.value:
            return Outcome(Status.STALLED, "The direction does not descend.")
        point, previous = line.point(step), g
        g, guess = point.subgradient(), 2 * step if exact else 1.0
        if p @ (g - previous) > 0:
            metric.update(step * p, g - previous)
        yield


def random_owlqn(run: Run) -> Solver:
    """OWL-QN from a random element of the subdifferential, in place of its shortest one."""
    rng, split = np.random.default_rng(run.options.seed), run.split

    def random_subgradient(point: Any, pseudo_gradient: np.ndarray) -> np.ndarray:
        smooth = split.risk.at(point.x).subgradient() + split.l2 * point.x
        return np.where(
            point.x == 0, smooth + split.l1 * rng.uniform(-1, 1, run.dim), pseudo_gradient
        )

    return owlqn(run, first_subgradient=random_subgradient)
