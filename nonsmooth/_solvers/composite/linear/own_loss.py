"""A user's smooth atom of one matrix, with L1 and L2 terms, on the working sets of shipped losses.

Its conjugate is known only at its own slopes. Scaled slopes get the cut that mixes their tangent
with the atom's least value.
"""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from ...._composite.atoms.smooth import SmoothLoss
from ...._composite.atoms.users import UsersLoss
from ...._composite.blocks import Block, Traits
from ...._composite.contract import Sizes
from ...._composite.dual_form import LinearDualForm
from ...._composite.form import Composite, Part
from ...._composite.oracle import Layout
from ...._composite.rows import Rows
from ...._composite.shards import LocalShards
from ...._core.tolerance import ROUNDING
from ...._kernels.vectors import dot
from ....protocols import Vector
from ..general import CompositeProblem
from .working_set import WorkingSet, penalty_table


class _AtomLoss(SmoothLoss):
    def __init__(self, part: Part) -> None:
        super().__init__(np.zeros(part.rows.n), np.ones(part.rows.n))
        self._atom, self._offset = part.atom, part.origin()
        self._tangent: tuple[Vector, float] = self.y, -math.inf

    def _derivatives(self, z: Vector) -> tuple[float, Vector, Vector]:
        assert isinstance(self._atom, UsersLoss)
        cut = self._atom.smoothed(z + self._offset, None, z)
        rounding = ROUNDING * (abs(cut.height) + dot(np.abs(cut.slopes), np.abs(z)))
        self._tangent = cut.slopes, cut.height - dot(cut.slopes, z) - rounding
        return cut.height, cut.slopes, cut.curvatures

    def feasible(self, duals: Vector, slopes: Vector) -> Vector:
        return slopes

    def dual_value(self, duals: Vector, scales: Vector | float) -> float:
        (slopes, height), share = self._tangent, float(scales)
        if not np.array_equal(duals[:, 0], slopes):
            return -math.inf
        return share * height + (1 - share) * self._atom.least

    def usage(self, duals: Vector) -> Vector:
        return np.zeros(len(duals))


def _only_part(form: Composite) -> Part | None:
    parts, penalties = form.objective.parts, form.regularizer
    if len(parts) != 1 or form.levels or form.constraints or form.bounds or form.linear.any():
        return None
    suits = isinstance(parts[0].atom, UsersLoss) and parts[0].atom.least > -math.inf
    return parts[0] if suits and penalties.l1.all() else None


def on_working_sets(problem: CompositeProblem) -> Generator[None, None, None]:
    """Do nothing for any other problem. It may end without a proof."""
    run, form = problem.run, problem.form
    if (part := _only_part(form)) is None or not isinstance(part.rows, Rows):
        return
    run.begin("newton")
    matrix = part.rows.matrix
    whole = Block(matrix, _AtomLoss(part))
    sizes = Sizes(matrix.n, matrix.width, 1, matrix.entries)
    layout = Layout(LocalShards([whole]), whole, sizes, Traits(smooth=True)).of_whole(whole)
    none = np.zeros(0, dtype=np.intp)
    solver = WorkingSet(LinearDualForm(layout, 1.0), np.zeros(form.dim), none, run.options.seed)
    penalties, tol = penalty_table(form.regularizer.l1, form.l2, None), run.options.tol
    for value, bound in solver.solve(penalties, lambda value: tol * abs(value), run.spend):
        run.record(solver.fit.whole(), value + form.constant)
        run.tolerance.terms = abs(value)
        run.prove(bound + form.constant)
        yield
