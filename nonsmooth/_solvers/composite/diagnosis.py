"""Proofs that a composite problem is infeasible or unbounded, each by a problem that is neither.

The first minimizes the constraints' violation: a bound above 0 is Farkas's certificate. The second
minimizes the objective's slope at infinity, over the directions in a box that stay feasible.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from ..._composite.atoms.distant import Distant
from ..._composite.atoms.kinks import Kinks
from ..._composite.atoms.tangents import QuadraticForm
from ..._composite.atoms.users import UsersProx
from ..._composite.form import Composite, Part, Terms
from ..._composite.rows import Map, Rows, chain
from ..._core.result import Outcome, Status
from ..._core.run import InnerRun, Solver
from ..._core.tolerance import ROUNDING
from ..._kernels.vectors import dot
from ...protocols import Vector
from .certificate import slopes_of, widths_of
from .frame import Frame
from .general import CompositeProblem
from .scales import Scales

Settle = Callable[[CompositeProblem], Solver]
Finding = Generator[None, None, Outcome | None]

# A constraint is in the conflict if its share of the largest multiplier is at least this.
_INVOLVED = 1e-3
# A direction must fall by this share of its terms. Its rows may round by the next.
_FALLING, _KEPT = 1e-12, 4 * ROUNDING
# The most rows of a constraint that a message lists.
_LISTED = 5


class Diagnosis:
    """Asks each of the two questions once, and only while the run has not answered it."""

    def __init__(self, problem: CompositeProblem, settle: Settle) -> None:
        self._problem, self._settle = problem, settle
        self._open = {_infeasible, _unbounded}
        self._contradiction: Outcome | None = None

    def __call__(self) -> Finding:
        problem, run = self._problem, self._problem.run
        if not problem.has_point and (found := (yield from self._ask(_infeasible))):
            self._contradiction = found
            if run.feasible:
                problem.widen()
        if self._contradiction and not problem.is_within(1.0):
            run.lower_bound = -math.inf
            return self._contradiction
        if run.feasible and run.fun < math.inf and run.lower_bound == -math.inf:
            return (yield from self._ask(_unbounded))
        return None

    def _ask(self, question: Callable[[CompositeProblem, Settle], Finding]) -> Finding:
        if question not in self._open:
            return None
        self._open.remove(question)
        return (yield from question(self._problem, self._settle))


class _Values:
    """A form as an objective that has only values."""

    def __init__(self, form: Composite, x: Vector | None = None) -> None:
        self._form, self.value = form, math.nan if x is None else form.value(x)

    def at(self, x: Vector) -> Any:
        return _Values(self._form, x)


def _inner(problem: CompositeProblem, form: Composite, tol: float, atol: float) -> InnerRun:
    options = dataclasses.replace(problem.run.options, tol=tol, atol=atol, ctol=0.0)
    return InnerRun(problem.run, _Values(form), form.clip(np.zeros(form.dim)), options, form.bounds)


def _infeasible(problem: CompositeProblem, settle: Settle) -> Finding:
    form, scales, run = problem.form, problem.natural, problem.run
    violation = Terms.none(form.dim)
    for part, room in zip(form.parts, scales.rooms, strict=True):
        if part.sources is not None and isinstance(part.atom, Kinks):
            low, high = (np.sign(end) / room for end in (part.atom.low, part.atom.high))
            violation.parts.append(part._replace(atom=Kinks(low, high)))
    prices = (1 / scales.level_rooms).tolist()
    least = Composite(Terms.none(form.dim), form.bounds, violation.parts, form.limited, prices)
    inner = yield from _nearest_to_feasible(problem, least, settle)
    proven = inner.run.lower_bound > 0
    if not (proven or problem.has_point):
        # A user's atom may be infinite at all those points.
        sets = Terms.none(form.dim)
        for part in form.objective.parts:
            if isinstance(part.atom, UsersProx):
                sets.parts.append(part._replace(atom=part.atom.domain(part.rows.n)))
        if sets.parts:
            within = Composite(sets, form.bounds, violation.parts, form.limited, prices)
            yield from _nearest_to_feasible(problem, within, settle)
    if not proven or problem.has_point:
        return None
    run.lower_bound = -math.inf  # Any bound holds, and none means anything.
    problem.adopt(inner.run.x)
    problem.recentre()
    problem.relax()
    run.multipliers = run.constraints.by_constraint(*inner.multipliers())
    message = f"Infeasible, by proof: {_conflict(inner, prices, run.constraints)}."
    return Outcome(Status.INFEASIBLE, f"{message} x is the least violating point that was seen.")


def _nearest_to_feasible(
    problem: CompositeProblem, form: Composite, settle: Settle
) -> Generator[None, None, CompositeProblem]:
    """Minimize the violation, until the outer run has a feasible point."""
    inner = CompositeProblem(_inner(problem, form, 1e-4, _FALLING), Frame(form))
    for _ in settle(inner):
        problem.record(inner.run.x)
        if problem.has_point or inner.run.certified:
            return inner
        yield
    problem.record(inner.run.x)
    return inner


def _conflict(inner: CompositeProblem, prices: Sequence[float], constraints: Any) -> str:
    form, duals = inner.form, inner.duals
    assert duals is not None
    shares, levels = np.zeros(inner.multipliers()[0].size), duals.multipliers / prices
    for part, cut in zip(form.parts, duals.cuts, strict=True):
        if part.sources is not None and isinstance(part.atom, Kinks):
            reach = np.maximum(part.atom.high, -part.atom.low)
            shares[part.sources] += cut.slopes / np.where(reach > 0, reach, 1.0)
    floor = _INVOLVED * max(np.abs(shares).max(initial=0.0), levels.max(initial=0.0))
    names = []
    for index, own in enumerate(constraints.by_constraint(np.abs(shares), levels)):
        if (rows := np.flatnonzero(own > floor)).size:
            listed = ", ".join(map(str, rows[:_LISTED])) + ", ..." * (rows.size > _LISTED)
            which = f" (row{'s' * (rows.size > 1)} {listed})" if own.size > 1 else ""
            names.append(f"constraints[{index}]{which}")
    widths, _ = widths_of(form, [cut.slopes for cut in duals.cuts], duals.weights())
    held = np.abs(slopes_of(form, duals).minorant) * inner.scales.size
    if form.bounds and held.max() > _INVOLVED * (widths * inner.scales.size).max():
        names.append("the bounds")
    return f"no point satisfies {' and '.join(names)}"


def _unbounded(problem: CompositeProblem, settle: Settle) -> Finding:
    form, size = problem.form, problem.natural.size
    walls = [part._replace(offset=None) for part in form.constraints]
    objective, *levels = (_receding(terms, walls) for terms in (form.objective, *form.limited))
    levels = [terms for terms in levels if not _as_walls(terms, walls)]
    lower, upper = form.regularizer.lower, form.regularizer.upper
    box = np.where(lower > -math.inf, 0.0, -size), np.where(upper < math.inf, 0.0, size)
    directions = Composite(objective, box, walls, levels)
    if directions.least >= 0:
        return None
    limit = -_FALLING * dot(Scales(directions).slope, size)
    run = _inner(problem, directions, 0.1, -limit / 100)
    inner = CompositeProblem(run, Frame(directions))
    run.constraints = _Walls(directions, size)
    for _ in settle(inner):
        if run.lower_bound > limit or run.certified:
            break
        yield
    if not (run.feasible and run.fun + run.bought < limit):
        return None
    reason = "there is a feasible direction in which the value falls for ever"
    if any(isinstance(part.atom, UsersProx) for part in form.parts):  # Its slope was estimated.
        reason = "the value falls in a feasible direction as far as it was tried, which is no proof"
    return Outcome(Status.UNBOUNDED, f"Unbounded below: {reason}. Check signs, or add a limit.")


def _receding(terms: Terms, walls: list[Part]) -> Terms:
    """Return the sum's slope at infinity. Where it is infinite or unknown, add to the walls."""
    far = Terms(terms.linear, np.zeros(terms.l2.size), terms.l1)
    held = [Rows.picking(np.flatnonzero(terms.l2), terms.l2.size)] if terms.l2.any() else []
    for part in terms.parts:
        if isinstance(part.atom, QuadraticForm):
            held.append(chain(Rows.of(part.atom.matrix), part.rows))  # type: ignore[arg-type]
        elif (atom := part.atom.recession()) is None and part.atom.smooth:
            held.append(part.rows)  # type: ignore[arg-type]
        else:
            far.parts.append(Part(atom or Distant(part.atom), part.rows))
    walls += map(_equalities, held)
    return far


def _equalities(rows: Map) -> Part:
    return _wall(Kinks(np.full(rows.n, -math.inf), np.full(rows.n, math.inf)), rows)


def _wall(atom: Kinks, rows: Map) -> Part:
    return Part(atom, rows, sources=np.arange(rows.n))


def _as_walls(level: Terms, walls: list[Part]) -> bool:
    """State a limit of 0 on terms that are never negative as walls. It has no interior."""
    if level.linear.any() or any(part.atom.least < 0 for part in level.parts):
        return False
    if level.l1.any():
        walls.append(_equalities(Rows.picking(np.flatnonzero(level.l1), level.l1.size)))
    for atom, rows, *_ in level.parts:
        if isinstance(atom, Kinks):
            ends = np.where(atom.low < 0, -math.inf, 0.0), np.where(atom.high > 0, math.inf, 0.0)
            walls.append(_wall(Kinks(*ends), rows))
        else:
            walls.append(_equalities(rows))
    return True


class _Walls:
    """How far a direction leaves the constraints, relative to the size of the box."""

    def __init__(self, form: Composite, size: Vector) -> None:
        self._form, self._size = form, size

    def violation(self, x: Vector) -> tuple[float, float]:
        form, size = self._form, self._size * float(np.abs(x / self._size).max())
        worst, excess = 0.0, [dot(level.linear, x) for level in form.levels]
        terms = [dot(np.abs(level.linear), size) for level in form.levels]
        for part in form.parts:
            z, sizes = part.image(x), part.rows.terms(size)
            if isinstance(part.atom, (Kinks, Distant)) and not part.exact:
                worst = max(worst, (part.atom.beyond(z) / np.where(sizes > 0, sizes, 1.0)).max())
            if part.level >= 0:
                excess[part.level] += part.atom.value(z)
                terms[part.level] += dot(part.atom.scale(z).slopes, sizes)
        worst = max([worst, *(e / (t or 1.0) for e, t in zip(excess, terms, strict=True))])
        return max(worst - _KEPT, 0.0), worst
