"""The variables of dual coordinate ascent on a local linear model."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._core.threads import parallel_map
from .._kernels.ascent import Ascent
from .._kernels.matrix import Matrix
from .._kernels.vectors import dot
from ..protocols import Vector
from .duals import BlockDuals, LinearDuals
from .model import LinearModel
from .shards import LocalShards
from .subspaces import row_gram

# Rows this much shorter than the longest, and empty ones, take the step of one that long.
_SHORTEST = 1e-30
# With at most this many rows, and at most half as many as each has entries, sweeps run on
# their Gram matrix.
_GRAM_ROWS = 1000
# Rows whose scores show how far x moves from one check to the next.
_SAMPLE = 100
# A warm start gives full duals to rows further from their kink than this share of a typical one.
_WARM_WIDTH = 0.05
# On wide data, steps this much longer than exact shorten the slow last digits. They would upset
# the momentum that tall data and L1 terms need, and do not help with several classes.
_RELAXATION = 1.5
# Updates that leave less than this share of a sum have left too much rounding for a proof.
_CANCELLED = 1e-2


class LinearAscent:
    """An `Ascent`. The kernel owns the sweeps; this keeps its arrays and looks at all rows."""

    def __init__(
        self,
        form: LinearModel,
        metric: Vector,
        l1: Vector,
        x: Vector,
        seed: int,
        duals: Vector | None,
    ) -> None:
        sizes, (matrix, loss) = form.sizes, form.whole
        self._form, self._loss, self._spans = form, loss, form.whole.spans()
        self._metric = np.repeat(metric, sizes.K) if sizes.K > 1 else metric
        self._pull: Vector | None = None
        self._duals = loss.no_duals()
        inverse, has_l1 = 1 / metric, bool(l1.any())
        self._gram = not has_l1 and sizes.n <= min(_GRAM_ROWS, sizes.row_length / 2)
        uniform = bool((metric[: matrix.d] == metric[0]).all())
        self._general = has_l1 or not (self._gram or uniform)
        if self._gram:
            if uniform:
                lower = np.tril(form.row_products * inverse[0] + matrix.intercept * inverse[-1])
            else:
                lower = row_gram(matrix, np.arange(sizes.n, dtype=np.intp), inverse)
            norms, inverse = lower.diagonal().copy(), np.ones(sizes.n)
            self._matrix = Matrix(lower + np.tril(lower, -1).T)
        else:
            self._matrix = form.by_rows
            if self._general:
                norms = self._matrix.row_squares(inverse)
            else:
                norms = form.row_squares * inverse[0] + matrix.intercept * inverse[-1]
        norms = np.maximum(norms, _SHORTEST * (norms.max() or 1.0))
        if sizes.K == 1 and sizes.n <= sizes.width and not (self._gram or has_l1):
            norms /= _RELAXATION
        self._by_class = self._matrix.indices is None
        self._W = self._arrange(np.zeros(inverse.size * sizes.K))
        self._U = self._W.copy() if self._general else None
        self._l1 = self._arrange(l1) if self._general else None
        self._kernel = Ascent(
            self._matrix,
            loss.rows,
            self._duals,
            norms,
            self._W,
            inverse,
            self._U,
            self._l1,
            self._gram,
            seed,
        )
        self._sample = np.arange(0, sizes.n, max(sizes.n // _SAMPLE, 1), dtype=np.intp)
        self._sampled = matrix.product(x, sizes.K, self._sample)
        Z = form.whole.scores(x)
        if duals is None and x.any():
            width = _WARM_WIDTH * loss.residual_size(Z) / loss.weight.sum()
            duals = loss.trial(self._duals, Z, 1 / (width or 1.0)).duals
        if duals is not None:
            self._duals[:] = duals
            self._shift(-LinearDuals(sizes, self._blocks()).gradient)
        total = (self._W if self._U is None else self._U).ravel()
        self._largest = dot(total, total)
        self._kernel.wake(self._kernel.screen(Z, 0))

    def _arrange(self, vector: Vector) -> Vector:
        """Lay a flat vector out as the kernel wants it."""
        matrix = vector.reshape(-1, self._form.sizes.K)
        return np.ascontiguousarray(matrix.T) if self._by_class else matrix

    def _flatten(self, matrix: Vector) -> Vector:
        return (matrix.T if self._by_class else matrix).flatten()

    def _blocks(self) -> LocalShards:
        loss, slopes = self._loss, self._loss.slopes(self._duals)
        blocks = self._form.layout.blocks.ask(lambda block: block, work=0)
        return LocalShards(
            [
                BlockDuals(block, self._duals[loss.dual_rows(*span)], slopes[slice(*span)])
                for block, span in zip(blocks, self._spans, strict=True)
            ]
        )

    @property
    def x(self) -> Vector:
        if not self._gram:
            return self._flatten(self._W)
        gradient = LinearDuals(self._form.sizes, self._blocks()).gradient
        return (-gradient if self._pull is None else self._pull - gradient) / self._metric

    def pull(self, pull: Vector) -> None:
        self._shift(pull if self._pull is None else pull - self._pull)
        self._pull = pull

    def _shift(self, change: Vector) -> None:
        if self._gram:
            self._W += self._form.whole.scores(change / self._metric).T
        elif self._U is None or self._l1 is None:
            self._W += self._arrange(change / self._metric)
        else:
            self._U += self._arrange(change)
            kept = self._U - np.clip(self._U, -self._l1, self._l1)
            np.divide(kept, self._arrange(self._metric), out=self._W)

    def _refresh(self, blocks: LocalShards) -> None:
        """Sum the rows' updates afresh, if they have cancelled all but a share of their sum."""
        total = self._W if self._U is None else self._U
        size = dot(total.ravel(), total.ravel())
        if size < _CANCELLED**2 * self._largest and not self._gram:
            gradient = LinearDuals(self._form.sizes, blocks).gradient
            total[:] = 0
            self._shift(-gradient if self._pull is None else self._pull - gradient)
            self._largest = 0.0
        self._largest = max(self._largest, size)

    def sweep(self, target: float, budget: float) -> tuple[float, int]:
        return self._kernel.sweep(target, budget)

    def check(self) -> tuple[Vector, float, LinearDuals]:
        blocks = self._blocks()
        self._refresh(blocks)
        x = self.x
        sampled = self._form.whole.matrix.product(x, self._loss.K, self._sample)
        drift = float(np.sqrt(np.mean((sampled - self._sampled) ** 2)))
        self._sampled, self._kernel.drift = sampled, drift
        self._kernel.keep = max(self._kernel.keep, drift)

        def look(part: tuple[BlockDuals, tuple[int, int]]) -> tuple[float, NDArray[np.intp]]:
            block, span = part[0].block, part[1]
            Z = block.scores(x)
            return block.loss.evaluate(Z).value, self._kernel.screen(Z, span[0])

        parts = [*zip(blocks.ask(lambda state: state, work=0), self._spans, strict=True)]
        values, rows = zip(*parallel_map(look, parts), strict=True)
        self._kernel.wake(np.concatenate(rows))
        gradient = x * -self._metric if self._U is None else -self._flatten(self._U)
        if self._pull is not None:
            gradient += self._pull
        return x, sum(values), LinearDuals(self._form.sizes, blocks, gradient)

    @property
    def duals(self) -> LinearDuals:
        return LinearDuals(self._form.sizes, self._blocks())
