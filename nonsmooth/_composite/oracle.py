"""The oracle and rays of a linear model. Blocks keep the scores; only sums leave them.

An iteration makes one product with X, and updates the subgradient from the rows that changed side.
For the exact search, a block with many breakpoints merges them onto a grid and is asked again for
the cell that holds the step, so what it returns does not grow with its rows.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.checks import check_vector
from .._kernels.select import merge, narrow
from .._kernels.vectors import dot, shifted
from ..protocols import Pieces, Ray, Vector
from .blocks import WORN, Block, Traits
from .contract import Sizes
from .pieces import add_pieces
from .shards import LocalShards, Shards

# An updated subgradient is summed afresh once it is this share of the longest before it.
_CANCELLED = 1e-4
# A block with more breakpoints than this in a bracket merges them onto a grid of so many cells.
_MOST_BREAKPOINTS = 1024
_CELLS = 256


class Layout(NamedTuple):
    """A linear model's blocks and their sizes. ``whole`` is all rows, where they are local."""

    blocks: Shards
    whole: Block | None
    sizes: Sizes
    traits: Traits

    def of_whole(self, whole: Block) -> Layout:
        """Return the layout of these local rows."""
        blocks = LocalShards([whole.slice(*span) for span in whole.spans()])
        return self._replace(blocks=blocks, whole=whole)


class _Summary(NamedTuple):
    """A block's loss, its ties' error and number, and the size of some of its scores."""

    value: float
    error: float
    tied: int
    size: float


class BlockPoint:
    """A block at one point. ``previous`` is its choice of pieces one step earlier."""

    def __init__(self, block: Block, Z: Vector, previous: NDArray[Any] | None = None) -> None:
        self.block, self.Z, self._previous = block, Z, previous
        self.evaluation = block.loss.evaluate(Z)

    @classmethod
    def at(cls, block: Block, x: Vector) -> BlockPoint:
        return cls(block, block.scores(x))

    def summary(self) -> _Summary:
        at, sample = self.evaluation, self.Z[:: len(self.Z) // 16 + 1].ravel()
        return _Summary(at.value, at.error, at.tied.size, math.sqrt(dot(sample, sample)))

    def add_gradient(self, out: Vector, as_change: bool) -> _Summary:
        matrix, loss = self.block
        loss.add_gradient(
            matrix, self.evaluation.choice, self._previous if as_change else None, out
        )
        return self.summary()

    def add_steepest(self, out: Vector, p: Vector) -> None:
        matrix, loss = self.block
        if self.evaluation.tied.size:
            dZ = matrix.product(p, loss.K, self.evaluation.tied)
            cells, amounts = loss.steepest(self.Z, self.evaluation, dZ)
            matrix.scatter(cells, amounts, loss.K, out)


class BlockRay:
    """A block along one direction: the one product with X of an iteration."""

    def __init__(self, origin: BlockPoint, p: Vector) -> None:
        self._origin, self._dZ = origin, origin.block.scores(p)
        self._known: tuple[float, float, Pieces] | None = None

    def at(self, step: float) -> BlockPoint:
        origin = self._origin
        return BlockPoint(origin.block, shifted(origin.Z, self._dZ, step), origin.evaluation.choice)

    def pieces(self, start: float, stop: float) -> Pieces:
        if self._known and self._known[0] <= start and stop <= self._known[1]:
            first, _, (slope, curvature, steps, jumps, _, _) = self._known
            passed, steps, jumps = narrow(steps, jumps, start, stop)
            found = Pieces(slope + passed + curvature * (start - first), curvature, steps, jumps)
        else:
            found = self._origin.block.loss.pieces(self._origin.Z, self._dZ, start, stop)
            # A change of curvature can be neither filtered nor merged as a jump of the slope is.
            self._known = (start, stop, found) if found.bends is None else None
        if found.steps.size <= _MOST_BREAKPOINTS or found.bends is not None:
            return found
        steps, jumps, width = merge(found.steps, found.jumps, _CELLS)
        return Pieces(found.slope, found.curvature, steps, jumps, None, width)


class LinearOracle:
    """A linear model at the point x, whose scores may be updates of those of the point ``before``.

    Given the subgradient there, it adds only the rows that changed side.
    """

    def __init__(
        self, layout: Layout, points: Shards, x: Vector, before: LinearOracle | None = None
    ) -> None:
        self.layout, self.points, self._x = layout, points, x
        self._previous = None if before is None or layout.traits.smooth else before.gradient
        # The sizes of the scores, summed over the updates, and of the longest subgradient.
        self._gathered: float = before._gathered + before._size if before else 0.0
        self._longest: float = before._longest if before and self._previous is not None else 0.0
        self.gradient: Vector | None = None

    @classmethod
    def at(cls, layout: Layout, x: Vector) -> LinearOracle:
        return cls(layout, layout.blocks.then(BlockPoint.at, x), x)

    @cached_property
    def _summaries(self) -> list[_Summary]:
        if self._previous is not None:  # The update is cheap, and saves a second visit.
            summaries = self._find_gradient()
        else:
            summaries = self.points.ask(BlockPoint.summary, work=self.layout.sizes.product_work)
        if self._gathered > WORN * sum(part.size for part in summaries):
            self.points = self.layout.blocks.then(BlockPoint.at, self._x)
            self._gathered = self._longest = 0.0
            return self._find_gradient()
        return summaries

    @property
    def _size(self) -> float:
        return sum(part.size for part in self._summaries)

    @property
    def value(self) -> float:
        return sum(part.value for part in self._summaries)

    @property
    def error(self) -> float:
        return sum(part.error for part in self._summaries)

    def subgradient(self) -> Vector:
        return self._known_gradient().copy()

    def argsup(self, p: Vector) -> Vector:
        layout = self.layout
        p = check_vector("p", p, layout.sizes.dim, finite=False)
        tied = sum(part.tied for part in self._summaries)
        if not tied:
            return self.subgradient()
        work = layout.sizes.product_work * tied / layout.sizes.n
        g, _ = self.points.total(BlockPoint.add_steepest, layout.sizes.dim, p, work=work)
        g += self._known_gradient()
        return g

    def along(self, p: Vector) -> Ray:
        p = check_vector("p", p, self.layout.sizes.dim, finite=False)
        return (_PiecewiseRay if self.layout.traits.piecewise else _Ray)(self, p)

    def _known_gradient(self) -> Vector:
        if self._gathered:  # Worn scores are replaced first.
            _ = self._summaries
        if self.gradient is None:
            self._summaries = self._find_gradient()
        assert self.gradient is not None
        return self.gradient

    def _find_gradient(self) -> list[_Summary]:
        layout, previous = self.layout, self._previous
        gradient, summaries = self.points.total(
            BlockPoint.add_gradient,
            layout.sizes.dim,
            previous is not None,
            work=layout.sizes.entries + layout.sizes.row_work,
        )
        if previous is not None:
            gradient += previous
        self.gradient, self._previous = gradient, None
        length = math.sqrt(dot(gradient, gradient))
        if length < _CANCELLED * self._longest:
            self._longest = 0.0
            return self._find_gradient()
        self._longest = max(self._longest, length)
        return summaries


class _Ray:
    def __init__(self, origin: LinearOracle, p: Vector) -> None:
        self._origin, self._layout = origin, origin.layout
        self._rays = origin.points.then(BlockRay, p)

    def at(self, step: float, x: Vector) -> LinearOracle:
        return LinearOracle(self._layout, self._rays.then(BlockRay.at, step), x, self._origin)


class _PiecewiseRay(_Ray):
    _asked = -np.inf

    def pieces(self, start: float, stop: float) -> Pieces:
        # A narrower bracket only filters the breakpoints that the blocks have kept.
        work = self._layout.sizes.n / 2 if stop <= self._asked else self._layout.sizes.product_work
        self._asked = max(stop, self._asked)
        return add_pieces(self._rays.ask(BlockRay.pieces, start, stop, work=work))
