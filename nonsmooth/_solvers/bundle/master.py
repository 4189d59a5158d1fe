"""The subproblem of the bundle methods, solved in its dual on the simplex.

    minimize  max(G @ p - errors) + penalty(x + p) + sum(prox * p**2) / 2  within the bounds.

Once it is known which coordinates rest on a bound or at an L1 kink, this is the simplex QP.
That pattern is found by Newton's method on the dual, with a line search. Under a small
proximal weight the dual is nearly kinked, and a primal active-set method takes over. The QP is
that of Kiwiel (SIAM Journal on Scientific and Statistical Computing 10, 1989).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from ..._core.run import Run
from ..._core.tolerance import ROUNDING
from ..._kernels.simplex_qp import Basis, Factor, solve_cut_qp, solve_simplex_qp
from ..._kernels.vectors import dot
from ...protocols import Vector
from .cuts import Cuts

# The QP on products is used while the decrease is this share of its terms, or more.
_RESOLUTION = 1e-13
# The QP on the cuts themselves is affordable while their numbers, times the support, are so few.
_PRECISE_SIZE = 1 << 26
# Patterns tried by each method in one solve, and the share of the best decrease that will do.
_DUAL_PATTERNS, _PRIMAL_PATTERNS = 8, 60
_ENOUGH = 0.7
# Weights of the products that differ by less than this share count as unchanged.
_SAME = 1e-12
# Products are formed anew once updates have cancelled all but this share of one.
_CANCELLED = 1e-2
_BLOCK = 1 << 14


class Step(NamedTuple):
    """The solution y, and the decrease that the model promises there."""

    y: Vector
    decrease: float


class Master:
    """Solves the subproblem, and keeps the products and the factorization warm.

    Attributes
    ----------
    resolved
        False if the last step was spoilt by rounding or cut short, as at any smaller weight.
    longest
        The length beyond which the caller has no use for an accurate step.
    work
        About how many multiplications the QP has taken so far.
    """

    def __init__(self, run: Run, cuts: Cuts) -> None:
        self._run, self._cuts, self._regularizer = run, cuts, cuts.regularizer
        self._anchor = int(self._regularizer.l2.argmax())
        self._Q = np.empty((cuts.capacity, cuts.capacity))
        self._peak = np.zeros(cuts.capacity)
        self._factor = Factor(cuts.capacity)
        self._basis: Basis | None = None
        self._weights = np.zeros(run.dim)  # Q is (G * weights) @ G.T, but for the stale rows.
        self._stale: set[int] = set()
        self._basis_for: tuple[Vector, Vector] | None = None
        self._precise, self.resolved, self.work = False, True, 0
        self.longest = math.inf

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
            self.resolved = True
            step = self._solve(errors, prox)
            width = dot(cuts.alpha, cuts.norms)
            terms = width * width / (self._regularizer.l2 + prox).min()
            was_precise = self._precise
            unresolved = step.decrease < _RESOLUTION * terms
            affordable = cuts.G.size * max(int(np.count_nonzero(cuts.alpha)), 16) <= _PRECISE_SIZE
            self._precise = bool(unresolved and affordable)
            self.resolved &= bool(affordable or not unresolved)
            return self._solve(errors, prox) if self._precise and not was_precise else step

    def _solve(self, errors: Vector, prox: Vector) -> Step:
        cuts, regularizer = self._cuts, self._regularizer
        if not (regularizer.has_l1 or regularizer.bounds):
            p, _ = self._on_pattern(errors, regularizer.l2 + prox, regularizer.l2 * cuts.x)
            decrease = dot(cuts.alpha, errors) + dot(prox + regularizer.l2 / 2, p * p)
            return Step(cuts.x + p, decrease)
        y, solved = cuts.x, False
        if not self._precise or y.size > _PRIMAL_PATTERNS:
            y, solved = self._dual_newton(errors, prox)
        if not solved:
            y = self._active_set(errors, prox, y)
        return Step(y, -self._model(errors, y))

    def _model(self, errors: Vector, y: Vector, prox: Vector | None = None) -> float:
        """Return the model's change from the centre to y, with the proximal term if given."""
        p = y - self._cuts.x
        change = float((self._cuts.G @ p - errors).max()) + self._regularizer.change(
            self._cuts.x, y
        )
        return change if prox is None else change + dot(prox * p, p) / 2

    def _dual_newton(self, errors: Vector, prox: Vector) -> tuple[Vector, bool]:
        """Return y, and whether it is good enough. Many coordinates can change at a time."""
        regularizer, x, alpha = self._regularizer, self._cuts.x, self._cuts.alpha
        curvature, pull = regularizer.l2 + prox, regularizer.l2 * x

        def respond(slope: Vector) -> Vector:
            return regularizer.shrink(x - (slope + pull) / curvature, curvature)

        def ascent(share: float, start: Vector, turn: Vector, cost: float) -> float:
            return dot(turn, respond(start + share * turn) - x) - cost

        slope = alpha @ self._cuts.G
        y = respond(slope)
        for _ in range(_DUAL_PATTERNS):
            pattern, before, start = self._pattern(y), alpha.copy(), slope
            tilt = pull + regularizer.l1 * pattern
            _, slope = self._on_pattern(errors, curvature, tilt, pattern != 0, y - x)
            held, y = y[pattern == 0], respond(slope)
            if np.array_equal(self._pattern(y), pattern) and (y[pattern == 0] == held).all():
                return y, True
            line = (start, slope - start, dot(alpha - before, errors))
            if ascent(1.0, *line) < 0 < ascent(0.0, *line):
                share = brentq(ascent, 0.0, 1.0, line, xtol=1e-12, maxiter=40, disp=False)
                alpha[:] = (1 - share) * before + share * alpha
                slope = start + share * line[1]
                y = respond(slope)
            p = y - x
            dual = dot(slope + prox * p / 2, p) + regularizer.change(x, y) - dot(alpha, errors)
            if self._model(errors, y, prox) <= _ENOUGH * dual:
                return y, True
            self._run.spend(0)
        return y, False

    def _active_set(self, errors: Vector, prox: Vector, y: Vector) -> Vector:
        """Descend from y or the centre, holding the coordinates that meet a bound or a kink."""
        regularizer, x = self._regularizer, self._cuts.x
        l1, lower, upper = regularizer.l1, regularizer.lower, regularizer.upper
        curvature, pull = regularizer.l2 + prox, regularizer.l2 * x
        if not self._model(errors, y, prox) < -errors.min():
            y = x
        pattern = self._pattern(y)
        for _ in range(_PRIMAL_PATTERNS):
            p, slope = self._on_pattern(errors, curvature, pull + l1 * pattern, pattern != 0, y - x)
            low = np.where((l1 > 0) & (pattern > 0), np.maximum(lower, 0), lower)
            high = np.where(pattern < 0, np.minimum(upper, 0), upper)
            target = np.where(pattern == 0, y, x + p)
            inside = np.minimum(np.maximum(target, low), high)
            blocked = np.abs(inside - target) > ROUNDING * np.abs(p).max()
            if math.sqrt(dot(y - x, y - x)) > self.longest:  # The caller will not take it.
                break
            if blocked.any():
                shares = np.where(blocked, (inside - y) / (target - y), 1.0)
                first = blocked & (shares <= shares.min())
                y = np.where(first, inside, np.clip(y + shares.min() * (target - y), low, high))
                if self._model(errors, inside, prox) < self._model(errors, y, prox):
                    y, first = inside, blocked
                pattern[first] = 0
            else:
                y, rate = inside, slope + pull + curvature * p
                noise = ROUNDING * (self._cuts.widths() + np.abs(pull) + l1)
                rises = (pattern == 0) & (y < upper) & (rate + np.where(y < 0, -l1, l1) < -noise)
                falls = (pattern == 0) & (y > lower) & (rate + np.where(y > 0, l1, -l1) > noise)
                if not (released := rises | falls).any():
                    break
                side = np.where(y == 0, np.where(rises, 1.0, -1.0), np.sign(y))
                pattern[released] = np.where(l1 > 0, side, 1.0)[released]
            self._run.spend(0)
        else:
            self.resolved = False
        return y

    def _pattern(self, y: Vector) -> Vector:
        """Return 0 where y is held in place, and elsewhere the sign of its L1 slope."""
        regularizer = self._regularizer
        signs = np.where(regularizer.l1 > 0, np.sign(y), 1.0)
        pattern: Vector = signs * ((y > regularizer.lower) & (y < regularizer.upper))
        return pattern

    def _on_pattern(
        self,
        errors: Vector,
        curvature: Vector,
        tilt: Vector,
        free: NDArray[np.bool_] | None = None,
        held: Vector | None = None,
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
        Q = self._products(weights)
        steps = solve_simplex_qp(Q, level * (c - c.min()), alpha, self._factor)
        self.work += 2 * steps * len(G) * int(np.count_nonzero(alpha))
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
