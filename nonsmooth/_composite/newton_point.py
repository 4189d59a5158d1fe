"""A linear model's second-order information, summed over its blocks."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels.gram import add_gram, add_pair_grams, differing, gather
from .._kernels.vectors import dot, shifted
from ..protocols import Vector
from .atoms.softmax import SoftmaxCurvature
from .blocks import Block, Factors
from .contract import Sums
from .duals import BlockDuals, LinearDuals
from .model import LinearModel
from .shards import Shards
from .softmax_hessian import SoftmaxColumns, SoftmaxRowSpace, add_class_pairs
from .subspaces import LocalColumns, LocalRowSpace, suits_blas

# A row's share of the Hessian is left as it is while its curvature is within this of it.
_STALE = 0.2
# The Hessian is summed afresh once this many times its rank in rows have been updated, so that
# the rounding left by rows that are gone stays small beside those that are there.
_WORN = 4
# Likewise the scores and the gradient, once the loss has fallen to this share.
_FADED = 1e-2
# An update that leaves less than this share of a sum has left mostly rounding.
_CANCELLED = 1e-4


class BlockTrial:
    """A block's smoothed loss at one point.

    ``previous`` are the slopes one step earlier, and ``held`` the curvatures in the Hessian.
    With ``estimates`` of the duals, a loss that bends is widened by the factor ``sigma``.
    """

    def __init__(
        self,
        block: Block,
        multipliers: Vector,
        Z: Vector,
        sigma: float,
        previous: Vector | None = None,
        held: Vector | None = None,
        estimates: Vector | None = None,
    ) -> None:
        self.block, self.multipliers, self.Z, self.sigma = block, multipliers, Z, sigma
        if estimates is None:
            self.trial = block.loss.trial(multipliers, Z, sigma)
        else:
            self.trial = block.loss.widened(Z, sigma, estimates)
        self.previous, self.estimates = previous, estimates
        self.held: Any = held

    @classmethod
    def at(cls, block: Block, x: Vector, sigma: float) -> BlockTrial:
        return cls(block, block.loss.no_duals(), block.scores(x), sigma)

    @classmethod
    def warm(cls, start: BlockDuals, x: Vector, sigma: float) -> BlockTrial:
        return cls(start.block, start.duals, start.block.scores(x), sigma)

    def accepted(self, sigma: float) -> BlockTrial:
        trial = self.trial
        return BlockTrial(self.block, trial.duals, self.Z, sigma, trial.slopes, self.held)

    def moved(self, x: Vector) -> BlockTrial:
        Z = self.block.scores(x)
        return BlockTrial(
            self.block, self.multipliers, Z, self.sigma, None, self.held, self.estimates
        )

    def widened(self, width: float) -> BlockTrial:
        estimates = self.block.loss.first_estimates() if self.estimates is None else self.estimates
        return BlockTrial(self.block, self.multipliers, self.Z, width, None, self.held, estimates)

    def total_curvature(self) -> float:
        return float(self.trial.curvature.sum())

    def duals(self) -> BlockDuals:
        return BlockDuals(self.block, self.trial.duals, self.trial.slopes)

    def add_gradient(self, out: Vector, as_change: bool) -> Sums:
        trial = self.trial
        self.block.matrix.add_transposed(trial.slopes, out, self.previous if as_change else None)
        stale = trial.rank if self.held is None else self._stale.size
        return Sums(trial.value, trial.gap, trial.change, trial.rank, stale)

    @cached_property
    def _stale(self) -> NDArray[np.intp]:
        return differing(self.trial.curvature, self.held, _STALE)

    def holding(self, afresh: bool) -> BlockTrial:
        """Return the state after `add_hessian`."""
        state = copy.copy(self)
        curvature = self.trial.curvature
        state.held = curvature if afresh else self.held.copy()
        if not afresh:
            state.held[self._stale] = curvature[self._stale]
        return state

    def add_hessian(self, out: Vector, afresh: bool, blas: bool) -> None:
        matrix, loss = self.block
        curvature = self.trial.curvature
        if isinstance(curvature, SoftmaxCurvature):
            add_class_pairs(matrix, curvature, out, blas)
        elif loss.K > 1:
            add_pair_grams(matrix, curvature.rows, curvature.cells, curvature.amounts, loss.K, out)
        elif afresh:
            rows = np.flatnonzero(curvature)
            add_gram(matrix, rows, curvature[rows], out, blas)
        else:
            add_gram(
                matrix, self._stale, curvature[self._stale] - self.held[self._stale], out, blas
            )

    @cached_property
    def factors(self) -> Factors:
        curvature = self.trial.curvature
        if isinstance(curvature, Factors):
            return curvature
        rows = np.flatnonzero(curvature)
        return Factors(
            rows.size, np.arange(rows.size, dtype=np.intp), rows, np.sqrt(curvature[rows])
        )

    def add_diagonal(self, out: Vector) -> None:
        if isinstance(self.trial.curvature, SoftmaxCurvature):
            self.block.matrix.add_column_squares(self.trial.curvature.diagonal(), out)
            return
        _, _, cells, amounts = self.factors
        squares = np.bincount(cells, amounts**2, self.Z.size).astype(float, copy=False)
        self.block.matrix.add_column_squares(squares.reshape(self.Z.shape), out)

    def add_product(self, out: Vector, p: Vector) -> None:
        matrix, loss = self.block
        if isinstance(self.trial.curvature, SoftmaxCurvature):
            matrix.add_transposed(self.trial.curvature.apply(matrix.product(p, loss.K)), out)
            return
        rank, rows, cells, amounts = self.factors
        u = np.bincount(rows, amounts * gather(matrix, cells, p, loss.K), rank)
        matrix.scatter(cells, amounts * u[rows], loss.K, out)


class BlockTrialRay:
    def __init__(self, origin: BlockTrial, p: Vector) -> None:
        self._origin, self._dZ = origin, origin.block.scores(p)
        self._moving: tuple[float, NDArray[np.intp] | None] = 0.0, None

    def rise(self, step: float) -> float:
        at, (longest, rows) = self._origin, self._moving
        if at.estimates is not None:
            there = at.block.loss.widened(shifted(at.Z, self._dZ, step), at.sigma, at.estimates)
            return dot((there.slopes - at.trial.slopes)[:, 0], self._dZ[:, 0])
        among = rows if step <= longest else None
        rise, rows = at.block.loss.rise(
            at.multipliers, at.Z, self._dZ, at.trial.slopes, step, at.sigma, among
        )
        if among is None:
            self._moving = step, rows
        return float(rise)

    def at(self, step: float) -> BlockTrial:
        at = self._origin
        Z = shifted(at.Z, self._dZ, step)
        estimates = at.estimates
        if estimates is not None:
            estimates = at.block.loss.next_estimates(at.trial, self._dZ, estimates)
        return BlockTrial(
            at.block, at.multipliers, Z, at.sigma, at.trial.slopes, at.held, estimates
        )


class LinearNewtonPoint:
    """A `NewtonPoint`. It updates the gradient and Hessian of the point ``before`` it."""

    def __init__(
        self,
        form: LinearModel,
        states: Shards,
        before: LinearNewtonPoint | None = None,
        x: Vector | None = None,
    ) -> None:
        self.form, self.states = form, states
        self._hessian: Vector | None = before._hessian if before else None
        self._wear: int = before._wear if before else 0
        # Updates keep the rounding of the largest loss and the longest gradient so far.
        self._peak: float = before._peak if before else 0.0
        self._longest: float = before._longest if before and not form.smooth else 0.0
        self._add_up(before._gradient if before and not form.smooth else None)
        if x is not None and self.sums.value < _FADED * self._peak:
            self.states, self._peak = states.then(BlockTrial.moved, x), 0.0
            self._add_up(None)
        elif math.sqrt(dot(self._gradient, self._gradient)) < _CANCELLED * self._longest:
            self._add_up(None)

    def _add_up(self, previous: Vector | None) -> None:
        sizes = self.form.sizes
        self._gradient, sums = self.states.total(
            BlockTrial.add_gradient,
            sizes.dim,
            previous is not None,
            work=sizes.entries + sizes.row_work,
        )
        self.sums: Sums = Sums(*map(sum, zip(*sums, strict=True)))
        if previous is not None:
            self._gradient += previous
        length = math.sqrt(dot(self._gradient, self._gradient))
        self._longest = length if previous is None else max(self._longest, length)
        self._peak = max(self._peak, self.sums.value)

    @property
    def duals(self) -> LinearDuals:
        return LinearDuals(self.form.sizes, self.states.then(BlockTrial.duals), self._gradient)

    def along(self, p: Vector) -> _Ray:
        return _Ray(self, self.states.then(BlockTrialRay, p))

    def accepted(self, sigma: float) -> LinearNewtonPoint:
        return LinearNewtonPoint(self.form, self.states.then(BlockTrial.accepted, sigma), self)

    def widened(self, width: float) -> LinearNewtonPoint:
        return LinearNewtonPoint(self.form, self.states.then(BlockTrial.widened, width), self)

    def mean_curvature(self) -> float:
        return sum(self.states.ask(BlockTrial.total_curvature, work=0))

    def hessian(self) -> Vector:
        sizes, (_, _, _, rank, stale) = self.form.sizes, self.sums
        if sizes.K > 1:
            return self._hessian_of_classes()
        if self._hessian is not None and not stale:
            return self._hessian
        afresh = self._hessian is None or stale >= rank or self._wear > _WORN * rank
        blas, work = suits_blas(sizes), sizes.gram_work(rank if afresh else stale)
        flat, _ = self.states.total(BlockTrial.add_hessian, sizes.dim**2, afresh, blas, work=work)
        hessian = flat.reshape(sizes.dim, sizes.dim)
        if self._hessian is not None and not afresh:
            hessian += self._hessian
            if hessian.trace() < _CANCELLED * self._hessian.trace():
                self._hessian = None
                return self.hessian()
        self.states = self.states.then(BlockTrial.holding, afresh)
        self.sums = self.sums._replace(stale=0)
        self._hessian, self._wear = hessian, 0 if afresh else self._wear + stale
        return hessian

    def _hessian_of_classes(self) -> Vector:
        """Adding to all of a row's scores changes nothing, so each row of blocks sums to zero."""
        sizes = self.form.sizes
        width, K = sizes.width, sizes.K
        later, earlier = np.tril_indices(K, -1)
        work = self.sums.rank * sizes.row_length**2
        blas = self.form.smooth and suits_blas(sizes)
        flat, _ = self.states.total(
            BlockTrial.add_hessian, later.size * width**2, True, blas, work=work
        )
        blocks = flat.reshape(-1, width, width)
        blocks += np.tril(blocks, -1).transpose(0, 2, 1)
        hessian = np.zeros((width, K, width, K))
        hessian[:, later, :, earlier] = hessian[:, earlier, :, later] = blocks
        hessian[:, range(K), :, range(K)] = -hessian.sum(axis=3).transpose(1, 0, 2)
        return hessian.reshape(sizes.dim, sizes.dim)

    def hessian_diagonal(self) -> Vector:
        sizes = self.form.sizes
        return self.states.total(BlockTrial.add_diagonal, sizes.dim, work=self._product_work)[0]

    def hessian_product(self, p: Vector) -> Vector:
        return self.states.total(BlockTrial.add_product, p.size, p, work=self._product_work)[0]

    @property
    def _product_work(self) -> float:
        sizes = self.form.sizes
        return 2 * min(sizes.K, 2) * self.sums.rank * sizes.row_length

    def row_space(self) -> LocalRowSpace | SoftmaxRowSpace:
        if self.form.smooth and self.form.sizes.K > 1:
            return SoftmaxRowSpace(self.form.whole.matrix, self._softmax())
        parts = self.states.ask(lambda state: (state.factors, state.Z.size), work=0)
        return LocalRowSpace(self.form.whole.matrix, self.form.sizes, parts)

    def columns(self, columns: NDArray[np.intp]) -> LocalColumns:
        trials = self.states.ask(lambda state: state.trial, work=0)
        slopes, K = np.concatenate([trial.slopes for trial in trials]), self.form.sizes.K
        if K > 1:
            distinct, places = np.unique(columns // K, return_inverse=True)
            transposed, chosen = self.form.transposed(distinct)
            return SoftmaxColumns(transposed, chosen[places], columns % K, slopes, self._softmax())
        curvature = np.concatenate([trial.curvature for trial in trials])
        transposed, chosen = self.form.transposed(columns)
        return LocalColumns(transposed, chosen, slopes[:, 0], curvature)

    def _softmax(self) -> SoftmaxCurvature:
        parts = self.states.ask(lambda state: state.trial.curvature, work=0)
        return SoftmaxCurvature(*map(np.concatenate, zip(*parts, strict=True)))


class _Ray:
    def __init__(self, origin: LinearNewtonPoint, rays: Shards) -> None:
        self._origin, self._rays = origin, rays
        self._work = origin.form.sizes.product_work  # The first question pays for the product.

    def rise(self, step: float) -> float:
        work, self._work = self._work, self._origin.form.sizes.row_work
        return sum(self._rays.ask(BlockTrialRay.rise, step, work=work))

    def at(self, step: float, x: Vector) -> LinearNewtonPoint:
        states = self._rays.then(BlockTrialRay.at, step)
        return LinearNewtonPoint(self._origin.form, states, self._origin, x)
