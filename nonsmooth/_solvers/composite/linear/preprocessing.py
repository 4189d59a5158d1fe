"""Quantile fits without a penalty, on far more rows than columns.

The preprocessing of Portnoy and Koenker (Statistical Science 12, 1997): fit a sample, merge the
rows that are clearly above or below that fit, and solve what is left. If merged rows change side,
merge anew. Each merged problem is a relaxation, so its duals prove a bound on the whole.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.lapack import dgesv

from ...._composite.blocks import Block
from ...._composite.contract import Sizes
from ...._composite.merging import TallRows, duals_of
from ...._core.endings import CERTIFIED, SWITCH
from ...._core.run import Run, Solver
from ...._kernels.frisch_newton import FrischNewton
from ....protocols import Vector
from .problem import LinearProblem

# Rows are kept within so many standard errors of the sample's fit.
_BAND = 3.0
# The sample is fitted to this share of its first gap, and the merged problems to this share of the
# tolerance, or as far as rounding lets them.
_ROUGH, _FINE, _FINEST = 1e-2, 0.1, 1e-14
_MOST_STEPS = 80
# After a few crossings, so many rows are kept for each of them and for each column.
_NEAR = 30
# Dense copies may hold as many numbers as the data, or so many.
_ROOM = 1 << 22


def sample_and_band(sizes: Sizes) -> tuple[int, int]:
    """Return the rows to sample and to keep, of least sum. It may be best to keep all at once."""
    n, width = sizes.n, sizes.width
    sample = math.ceil((_BAND * n * math.sqrt(width) / 2) ** (2 / 3))
    return (sample, 2 * sample) if 4 * sample < n else (0, n)


def fits(sizes: Sizes, count: int) -> bool:
    return count * sizes.width <= max(sizes.entries, _ROOM)


def preprocessed(problem: LinearProblem, rows: TallRows) -> Solver:
    """It asks to switch where rounding or ties keep it from a proof."""
    run, sizes = problem.run, problem.sizes
    sampled, count = sample_and_band(sizes)
    if sampled:
        x = _fit(run, rows.sample(sampled, run.options.seed), None, 0.0, _ROUGH).x
        problem.record(x, rows.look_at(x))
        yield

    most = count
    while fits(sizes, count):
        block, tolerance = rows.merged(run.x, count), problem.tolerance
        fit = _fit(run, block, run.x if sampled else None, _FINE * tolerance, _FINEST)
        if not (fit.mu > 0 and np.isfinite(fit.x).all()):  # An exact fit leaves no interior.
            break
        x = _vertex(block, fit)
        problem.record(x, rows.look_at(x))
        problem.prove(duals_of(block, fit.duals()), x)
        yield
        if run.certified:
            return CERTIFIED
        # The tolerance shrinks when the fit shows much of the value to be due to outliers.
        if not (crossings := rows.crossings()) and problem.tolerance > tolerance / 2:
            break
        few = _NEAR * (crossings + sizes.width)
        count = few if few < count == most else 2 * most
        most = max(most, count)
    return SWITCH


def _fit(run: Run, block: Block, start: Vector | None, gap: float, share: float) -> FrischNewton:
    """Take steps until the gap is at most ``gap``, or a ``share`` of the first."""
    run.spend()
    rows = block.loss.rows
    fit = FrischNewton(block.matrix.values, rows.target, rows.low, rows.high, start)
    first = fit.mu
    last = max(gap / (2 * block.matrix.n), share * first)
    for _ in range(_MOST_STEPS):
        fit.step()
        if not max(fit.mu, fit.infeasible * first) > last:
            break
        run.spend(0)
    return fit


def _vertex(block: Block, fit: FrischNewton) -> Vector:
    """Return the fit through the rows nearest their kinks, unless it is worse than the iterate."""
    (matrix, loss), x = block, fit.x
    rows = np.argpartition(-fit.curvatures, x.size - 1)[: x.size]
    *_, vertex, singular = dgesv(matrix.values[rows], loss.target[rows])
    if singular or not np.isfinite(vertex).all():
        return x
    return min(vertex, x, key=lambda point: loss.evaluate(block.scores(point)).value)
