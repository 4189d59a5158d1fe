"""The subproblem of the bundle methods, solved in its dual on the simplex.

    minimize  max(G @ p - errors) + penalty(x + p) + sum(prox * p**2) / 2  within the bounds.

Once it is known which coordinates rest on a bound or at an L1 kink, this is the simplex QP.
That pattern is found by Newton's method on the dual, with a line search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from .._kernels.simplex_qp import Basis, Factor, solve_cut_qp, solve_simplex_qp
from .._kernels.vectors import dot
from .._run import Run
from ..protocols import Vector
from .cuts import Cuts

# The QP on products is used while the decrease is this share of its terms, or more.
_RESOLUTION = 1e-13
# The QP on the cuts themselves is affordable up to so many stored numbers.
_PRECISE_SIZE = 1 << 22
# Patterns tried in one solve, and the share of the best decrease that ends the search.
_PATTERNS = 50
_ENOUGH = 0.7
# Weights of the products that differ by less than this share count as unchanged.
_SAME = 1e-12
# Products are formed anew once updates have cancelled all but this share of one.
_CANCELLED = 1e-2
_BLOCK = 1 << 14


class Step(NamedTuple):
    """The solution y, the aggregate slope of the risk, and the decrease that it promises at y."""

    y: Vector
    slope: Vector
    decrease: float


class Master:
    """Solves the subproblem, and keeps the products and the factorization warm."""

    def __init__(self, run: Run, cuts: Cuts) -> None:
        self._run, self._cuts, self._separable = run, cuts, cuts.separable
        self._anchor = int(self._separable.l2.argmax())
        self._Q = np.empty((cuts.capacity, cuts.capacity))
        self._peak = np.zeros(cuts.capacity)
        self._factor = Factor(cuts.capacity)
        self._basis: Basis | None = None
        self._weights = np.zeros(run.dim)  # Q is (G * weights) @ G.T, but for the stale rows.
        self._stale: set[int] = set()
        self._basis_for: tuple[Vector, Vector] | None = None
        self._precise = False

    def solve(self, errors: Vector, prox: Vector) -> Step:
        """Update the weights ``cuts.alpha`` and return the step."""
        cuts = self._cuts
        if cuts.alpha[cuts.changed].any():  # Cuts of the support were merged.
            self._factor.clear()
            self._basis_for = None
        self._stale.update(cuts.changed)
        cuts.changed.clear()
        if not cuts.alpha.any():
            cuts.alpha[errors.argmin()] = 1
        with np.errstate(all="ignore"):  # The callers look for a step that is not finite.
            step = self._solve(errors, prox)
            width = dot(cuts.alpha, cuts.norms)
            terms = width * width / (self._separable.l2 + prox).min()
            was_precise = self._precise
            self._precise = step.decrease < _RESOLUTION * terms and cuts.G.size <= _PRECISE_SIZE
            return self._solve(errors, prox) if self._precise and not was_precise else step

    def _solve(self, errors: Vector, prox: Vector) -> Step:
        cuts, separable = self._cuts, self._separable
        x, alpha = cuts.x, cuts.alpha
        curvature, pull = separable.l2 + prox, separable.l2 * x

        def respond(slope: Vector) -> Vector:
            return separable.shrink(x - (slope + pull) / curvature, curvature)

        def promise(y: Vector, slope: Vector) -> float:
            return dot(alpha, errors) - dot(slope, y - x) - separable.change(x, y)

        if not (separable.has_l1 or separable.has_bounds):
            p, slope = self._on_pattern(errors, curvature, pull, None, None)
            decrease = dot(alpha, errors) + dot(prox + separable.l2 / 2, p * p)
            return Step(x + p, slope, decrease)

        slope = alpha @ cuts.G
        for _ in range(_PATTERNS):
            y, before, slope_before = respond(slope), alpha.copy(), slope
            pattern = self._pattern(y)
            tilt = pull + separable.l1 * pattern
            p, slope = self._on_pattern(errors, curvature, tilt, pattern != 0, y - x)
            # Where p is free it is more accurate than the slope.
            slope = np.where(pattern != 0, -tilt - curvature * p, slope)
            new = respond(slope)
            if np.array_equal(self._pattern(new), pattern) and (new == y)[pattern == 0].all():
                return Step(new, slope, promise(new, slope))
            energy = dot(prox * (new - x), new - x) / 2
            model = (cuts.G @ (new - x) - errors).max() + separable.change(x, new)
            if -model - energy >= _ENOUGH * (promise(new, slope) - energy):
                return Step(new, slope, promise(new, slope))
            turn, cost = slope - slope_before, dot(alpha - before, errors)

            def ascent(share: float, start: Vector, turn: Vector, cost: float) -> float:
                return dot(turn, respond(start + share * turn) - x) - cost

            args = (slope_before, turn, cost)
            if not ascent(0.0, *args) > 0:
                break
            if ascent(1.0, *args) < 0:
                share = brentq(ascent, 0.0, 1.0, args, xtol=1e-300, maxiter=200, disp=False)
                alpha[:] = (1 - share) * before + share * alpha
                slope = slope_before + share * turn
            self._run.spend(0)
        y = respond(slope)
        return Step(y, slope, promise(y, slope))

    def _pattern(self, y: Vector) -> Vector:
        """Return 0 where y is held in place, and elsewhere the sign of its L1 slope."""
        separable = self._separable
        signs = np.where(separable.l1 > 0, np.sign(y), 1.0)
        pattern: Vector = signs * ((y > separable.lower) & (y < separable.upper))
        return pattern

    def _on_pattern(
        self,
        errors: Vector,
        curvature: Vector,
        tilt: Vector,
        free: NDArray[np.bool_] | None,
        held: Vector | None,
    ) -> tuple[Vector, Vector]:
        """Return the step and the slope when the step is ``held`` where it is not ``free``."""
        G, alpha = self._cuts.G, self._cuts.alpha
        level = curvature[self._anchor]
        weights = level / curvature
        rest = np.zeros_like(tilt)
        if free is not None and held is not None:
            weights, tilt, rest = weights * free, tilt * free, np.where(free, 0.0, held)
        if self._precise:
            c = errors - G @ rest if rest.any() else errors
            scale = np.sqrt(weights)
            basis = self._basis_on(scale, tilt)
            total = solve_cut_qp(G + tilt if tilt.any() else G, scale, level * c, alpha, basis)
            return rest - scale * total / level, alpha @ G
        self._basis_for = None
        rest -= tilt / curvature
        c = errors - G @ rest if rest.any() else errors
        solve_simplex_qp(self._products(weights), level * (c - c.min()), alpha, self._factor)
        slope = alpha @ G
        return rest - weights * slope / level, slope

    def _basis_on(self, scale: Vector, tilt: Vector) -> Basis:
        self._factor.clear()
        self._basis = self._basis or Basis(self._cuts.capacity, scale.size)
        old = self._basis_for
        if not (old and np.array_equal(old[1], tilt) and not _differs(old[0], scale).any()):
            self._basis.clear()
            self._basis_for = scale, tilt
        return self._basis

    def _products(self, weights: Vector) -> Vector:
        """Bring Q up to date."""
        G = self._cuts.G
        Q, peak = self._Q[: len(G), : len(G)], self._peak[: len(G)]
        columns = np.flatnonzero(_differs(self._weights, weights))
        anew = 2 * columns.size > weights.size or 4 * len(self._stale) > len(G)
        if not anew:
            for row in self._stale:
                Q[row] = Q[:, row] = G @ (self._weights * G[row])
                peak[row] = Q[row, row]
            if columns.size:
                part = G[:, columns]
                Q += (part * (weights - self._weights)[columns]) @ part.T
                self._weights[columns] = weights[columns]
                np.maximum(peak, Q.diagonal(), out=peak)
                anew = not (Q.diagonal() >= _CANCELLED * peak).all()
        if anew:
            Q[:] = 0
            for start in range(0, weights.size, _BLOCK):  # No copy of all the cuts is made.
                part = G[:, start : start + _BLOCK] * np.sqrt(weights[start : start + _BLOCK])
                Q += part @ part.T
            self._weights, peak[:] = weights.copy(), Q.diagonal()
        if anew or columns.size:
            self._factor.clear()
        self._stale.clear()
        return Q


def _differs(old: Vector, new: Vector) -> NDArray[np.bool_]:
    differs: NDArray[np.bool_] = np.abs(new - old) > _SAME * new
    return differs
