"""Bounds and proofs of infeasibility for a convex problem that is known in part by its cuts.

With each opaque function replaced by the maximum of its cuts, the problem is a relaxation in
composite form. What is proven of that holds for the problem.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult

from .._composite.constraints import Constraints, LevelLimit, NonlinearLimits
from .._core.driver import drive
from .._core.endings import stalled
from .._core.result import Outcome, Status
from .._core.run import Run
from .._core.tolerance import ROUNDING
from .._solvers.constrained.blocks import dense_rows
from .._solvers.constrained.descent import Descent
from .._solvers.constrained.problem import Problem, Sample
from ..objectives import L2, Linear, MaxAffine, as_term, compose
from ..objectives._term import Sum, Term
from ..protocols import Vector
from . import composite_routes
from .statement import has_form

# Rounds of cutting planes that may be spent on a bound, beside one for each variable up to a limit.
_ROUNDS, _MORE_ROUNDS = 10, 20
# The iterations that a relaxation may take.
_STEPS = 150
# A cut that lies above the function by this share of their terms is not rounding.
_CONTRADICTION = 1e-9


class Proofs:
    """
    Attributes
    ----------
    infeasibility
        The outcome, once no point is proven to be feasible.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._run = problem, problem.run
        self.infeasibility: Outcome | None = None

    def nearest_feasible(self, x: Vector) -> Vector | Outcome:
        """Return a point near x within the linear constraints and the polyhedral levels.

        One that is only within ctol of them will do, as long as the steps find it so.
        """
        run, problem = self._run, self._problem
        distance = compose(L2(1.0), sp.identity(run.dim, format="csr"), -x)
        result = self._solve(distance, dict.fromkeys(problem.opaque_levels), 1e-3, x)
        if result.status == Status.INFEASIBLE:
            self.infeasibility = Outcome(Status.INFEASIBLE, result.message)
            run.multipliers = result.multipliers
        if problem.polyhedron.holds(result.x, run.options.ctol):
            return np.array(result.x)
        run.prefer(result.x)
        return self.infeasibility or stalled(
            "no point was found within the linear constraints", None, "Raise ctol"
        )

    def attempt(self, descent: Descent) -> Sample | None:
        """Prove what the cuts can. Return a point that is clearly better, if one turns up."""
        run, problem = self._run, self._problem
        if not descent.model.weight:
            self._prove_infeasible(descent)
            return None
        centre, merit = descent.centre, descent.merit
        for _ in range(_ROUNDS + min(run.dim, _MORE_ROUNDS)):
            if not run.convex or (relaxed := self._relaxed_objective(descent)) is None:
                break
            levels = self._relaxed_levels(descent)
            result = self._solve(
                relaxed, levels, descent.allowed / 10 / (abs(centre.value) or 1.0), run.x
            )
            if not run.convex or result.lower_bound == -math.inf:
                break
            # A value well below the relaxation's has been bought by a violation.
            ends = result.lower_bound, result.lower_bound + result.gap
            if max(centre.value - ends[0], ends[1] - centre.value) <= 0.99 * descent.allowed:
                if abs(centre.value) <= descent.zero():
                    run.tolerance.zeros = (2 * descent.allowed,) * 2
                run.prove(result.lower_bound)
                break
            if not (trial := self._refine(descent, problem.polyhedron.lifted(result.x))):
                break
            if merit(trial) < merit(centre) - descent.allowed:
                return trial
        return None

    def _refine(self, descent: Descent, x: Vector) -> Sample | None:
        """Add cuts from the way to the relaxation's minimizer, up to the first that rises."""
        centre, merit = descent.centre, descent.merit
        share = min(1e-3 / (np.abs((x - centre.x) / descent.radius).max() or 1.0), 1.0)
        for _ in range(4):
            trial = self._problem.evaluate(centre.x + share * (x - centre.x))
            if not trial.differentiable:
                return None
            descent.note(trial, always=True)
            if share == 1 or merit(trial) > merit(centre):
                break
            share = min(10 * share, 1.0)
        return trial

    def _prove_infeasible(self, descent: Descent) -> None:
        if self._problem.opaque_levels and self._run.refutation is None:
            levels = self._relaxed_levels(descent)
            result = self._solve(L2(1.0), levels, 1e-3, self._run.x)
            if result.status == Status.INFEASIBLE and self._run.refutation is None:
                self.infeasibility = Outcome(Status.INFEASIBLE, result.message)

    def _relaxed_objective(self, descent: Descent) -> Term | None:
        """Keep the polyhedral and L2 terms, and replace the others by their cuts."""
        run, objective = self._run, as_term(self._run.objective)
        whole = objective if isinstance(objective, Sum) else Sum([(1.0, objective)])
        parts = list(zip(whole._weights, whole._acting, strict=True))
        opaque = self._problem.statement.opaque
        kept = [(w, t) for i, (w, t) in enumerate(parts) if i not in opaque or isinstance(t, L2)]
        l2 = sum((w * t.lam for w, t in kept if isinstance(t, L2)), np.zeros(run.dim))
        cuts = self._cuts(descent, descent.centre.values.size - 1, l2)
        return None if cuts is None else Sum([(1.0, cuts), *kept])

    def _relaxed_levels(self, descent: Descent) -> dict[int, Term | None]:
        problem, relaxed = self._problem, {}
        first = problem.lower.size - len(problem.opaque_levels)
        for row, index in enumerate(problem.opaque_levels, first):
            term: Any = problem.constraints.levels[index].term
            relaxed[index] = term if has_form(term) else self._cuts(descent, row, 0.0)
        return relaxed

    def _cuts(self, descent: Descent, row: int, l2: Vector | float) -> Term | None:
        """Return the maximum of a function's cuts, with ``l2 @ x**2 / 2`` taken out of it."""
        run, centre = self._run, descent.centre
        if run.estimated:
            return None
        points, G = centre.x[None], dense_rows(centre.slopes, [row])
        values = centre.values[[row]] - centre.error * (row == centre.values.size - 1)
        if cuts := descent.model.bundle.cuts.get(row):
            points, G = np.vstack([points, cuts.points]), np.vstack([G, cuts.G])
            values = np.r_[values, cuts.values]
        points, G = points[:, : run.dim], G[:, : run.dim]
        terms = np.abs(values) + np.sum((np.abs(G) + l2 * np.abs(points)) * np.abs(points), axis=1)
        G, values = G - l2 * points, values - np.sum(l2 * points**2, axis=1) / 2
        heights = values - np.sum(G * points, axis=1)
        above = G @ points.T + heights[:, None] - values
        sizes = terms + terms[:, None] + np.abs(G) @ np.abs(points.T)
        if (
            above > _CONTRADICTION * sizes + 10 * centre.error + run.tolerance.noise(run.fun)
        ).any():
            run.refute(f"a cut lies above the function by {above.max():.3g}")
            return None
        heights -= ROUNDING * terms
        return MaxAffine(G, heights)

    def _solve(
        self, objective: Term, levels: dict[int, Term | None], tol: float, x: Vector
    ) -> OptimizeResult:
        """Minimize without the nonlinear constraints, and with these terms in place of levels'."""
        run, constraints, given = self._run, self._problem.constraints, []
        places = iter(range(len(constraints.levels)))
        for own in constraints.given:
            if isinstance(own, NonlinearLimits):
                own = LevelLimit(Linear(np.zeros(run.dim)), math.inf)
            elif isinstance(own, LevelLimit) and own.limit < math.inf:
                term = levels.get(next(places), own.term)
                own = (
                    LevelLimit(own.term, math.inf) if term is None else LevelLimit(term, own.limit)
                )
            given.append(own)
        left = max(run.options.maxtime - run.seconds, 0.0)
        options = dataclasses.replace(
            run.options,
            tol=min(max(tol, 1e-13), 1e-3),
            maxiter=_STEPS,
            maxfev=math.inf,
            maxtime=left,
            disp=False,
            convex=True,
        )
        relaxed = Constraints(given, constraints.units)
        inner = Run(objective, x, options, run.bounds, relaxed)
        inner.starts_anywhere = True
        with inner.cleanups:
            result = drive(inner, "auto", composite_routes.solve, None)
        run.spend(0)
        if result.status == Status.INFEASIBLE:
            pairs = zip(constraints.given, result.multipliers, strict=True)
            result.multipliers = [
                np.zeros(own.lower.size) if isinstance(own, NonlinearLimits) else found
                for own, found in pairs
            ]
        return result
