"""Sparse linear programs with the vices of Netlib's. Each is feasible and bounded by design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

Rng = np.random.Generator
INF = np.inf


@dataclass(frozen=True)
class Program:
    """Minimize ``c @ x`` with ``below <= A @ x <= above`` and ``low <= x <= high``."""

    c: np.ndarray
    A: sp.csr_array
    below: np.ndarray
    above: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> Program:
        """Return the program in u, where x = columns * u, with each row times its factor."""
        A = sp.csr_array(sp.diags_array(rows) @ self.A @ sp.diags_array(columns))
        limits = rows * self.below, rows * self.above, self.low / columns, self.high / columns
        return Program(columns * self.c, A, *limits)

    def violation(self, x: np.ndarray) -> float:
        """Return the largest excess, as a share of its row's terms or of 1."""
        image, sizes = self.A @ x, np.maximum(abs(self.A) @ np.abs(x), 1)
        rows = np.maximum(self.below - image, image - self.above) / sizes
        bounds = np.maximum(self.low - x, x - self.high) / np.maximum(np.abs(x), 1)
        return float(np.concatenate([rows, bounds]).max(initial=0.0))


def _program(c: np.ndarray, blocks: list[tuple], low: Any = 0.0, high: Any = INF) -> Program:
    """Stack blocks of the form (matrix, lower limits, upper limits)."""
    A = sp.csr_array(sp.vstack([sp.csr_array(block[0]) for block in blocks]), dtype=float)
    A.eliminate_zeros()
    limits = (
        np.concatenate([np.zeros(block[0].shape[0]) + block[side] for block in blocks])
        for side in (1, 2)
    )
    return Program(c.astype(float), A, *limits, np.zeros(c.size) + low, np.zeros(c.size) + high)


def _members(owners: np.ndarray, count: int) -> sp.csr_array:
    """Return the matrix that sums the columns of each owner."""
    columns = np.arange(owners.size)
    return sp.csr_array((np.ones(owners.size), (owners, columns)), shape=(count, owners.size))


def _network(rng: Rng, nodes: int, arcs: int) -> sp.csr_array:
    """Return the incidence matrix of a ring with chords. Its rows sum to 0."""
    tails = np.append(np.arange(nodes), rng.integers(nodes, size=arcs - nodes))
    hops = np.append(np.ones(nodes, int), rng.integers(1, nodes, size=arcs - nodes))
    return _members(tails, nodes) - _members((tails + hops) % nodes, nodes)


def staircase(rng: Rng) -> Program:
    """Production and stock over periods, with shared machines and limits on changes of pace."""
    periods, goods, machines = rng.integers(12, 20), 10, 4
    demand = rng.integers(0, 60, (periods, goods)) * (rng.random((periods, goods)) < 0.7)
    hours = rng.integers(1, 6, (machines, goods)) * (rng.random((machines, goods)) < 0.6)
    n, pace = demand.size, np.max(demand.cumsum(axis=0).T / np.arange(1, periods + 1), axis=1)
    change = sp.eye_array(n, format="csr") - sp.eye_array(n, k=-goods)
    use = sp.kron(sp.eye_array(periods), hours)
    return _program(
        np.append(np.repeat(0.99 ** np.arange(periods), goods) * 20, np.ones(n)),
        [
            (sp.hstack([sp.eye_array(n), -change]), demand.ravel(), demand.ravel()),
            (sp.hstack([use, 0 * use]), -INF, np.tile(np.ceil(hours @ pace), periods)),
            (sp.hstack([change[goods:], 0 * change[goods:]]), -15, 15),
        ],
    )


def transport(rng: Rng) -> Program:
    """Supply equals demand, in round lots: a row is redundant, and partial sums tie."""
    sources, sinks = rng.integers(60, 100), rng.integers(120, 200)
    sink = np.repeat(np.arange(sinks), 8)
    source = rng.integers(sources, size=sink.size)
    A = sp.vstack([_members(source, sources), _members(sink, sinks)])
    amounts = A @ (10 * rng.integers(1, 4, sink.size) * (rng.random(sink.size) < 0.25))
    return _program(rng.integers(1, 12, sink.size), [(A, amounts, amounts)])


def assignment(rng: Rng) -> Program:
    """Half of every basis is at 0, and costs tie."""
    n = rng.integers(100, 160)
    jobs = np.concatenate([rng.permutation(n) for _ in range(8)])
    A = sp.vstack([_members(np.tile(np.arange(n), 8), n), _members(jobs, n)])
    return _program(rng.integers(1, 8, jobs.size), [(A, 1, 1)])


def network_flow(rng: Rng) -> Program:
    """Every node has its row, so one is redundant. Some arcs are closed, and some pay."""
    nodes = rng.integers(250, 400)
    A = _network(rng, nodes, 4 * nodes)
    capacity = rng.choice([0, 1, 5, 20, 1000], 4 * nodes)
    supply = A @ (rng.integers(0, capacity + 1) * (rng.random(4 * nodes) < 0.3))
    return _program(rng.integers(-2, 30, 4 * nodes), [(A, supply, supply)], high=capacity)


def multicommodity(rng: Rng) -> Program:
    """Networks coupled by capacities, many of which are just enough."""
    nodes, arcs, goods = rng.integers(35, 55), 160, 6
    A = sp.kron(sp.eye_array(goods), _network(rng, nodes, arcs))
    flow = rng.integers(1, 10, goods * arcs) * (rng.random(goods * arcs) < 0.15)
    shared = _members(np.tile(np.arange(arcs), goods), arcs)
    capacity = np.ceil(0.5 * rng.integers(2, 4, arcs) * (shared @ flow))
    blocks = [(A, A @ flow, A @ flow), (shared, -INF, capacity)]
    return _program(np.tile(rng.integers(1, 20, arcs), goods), blocks)


def blending(rng: Rng) -> Program:
    """Products from shared stocks, with ranges on contents from percents to parts per million."""
    products, stocks, contents = rng.integers(18, 28), 30, 10
    assay = rng.lognormal(size=(contents, stocks)) * np.logspace(-5, 1, contents)[:, None]
    assay *= rng.random(assay.shape) < 0.5
    recipes = rng.dirichlet(np.full(stocks, 0.3), products) * rng.integers(1, 50, (products, 1))
    held, each, amounts = (recipes @ assay.T).ravel(), sp.eye_array(products), recipes.sum(axis=1)
    return _program(
        np.tile(rng.lognormal(3, 1, stocks), products),
        [
            (sp.kron(each, np.ones((1, stocks))), amounts, amounts),
            (sp.kron(each, assay), 0.95 * held, 1.02 * held),
            (sp.kron(np.ones((1, products)), sp.eye_array(stocks)), -INF, 1.2 * recipes.sum(0)),
        ],
    )


def _around(rng: Rng, at: np.ndarray, shares: list[float]) -> tuple[np.ndarray, ...]:
    """Return limits and multipliers that are optimal at a point. Many active ones are 0.

    ``shares`` are those of: at a lower limit, at an upper one, fixed, inside, with no limit.
    """
    sort = rng.choice(5, at.size, p=shares)
    room = rng.choice([1.0, 10.0, INF], (2, at.size))
    low = np.select([(sort == 0) | (sort == 2), sort == 4], [at, -INF], at - room[0])
    high = np.select([(sort == 1) | (sort == 2), sort == 4], [at, INF], at + room[1])
    signs = np.select([sort == 0, sort == 1, sort == 2], [-1, 1, rng.choice([-1, 1], at.size)], 0)
    return low, high, signs * rng.integers(1, 6, at.size) * (rng.random(at.size) < 0.7)


def degenerate(rng: Rng, decades: float = 0.0) -> Program:
    """A planted optimum that is primal and dual degenerate, with free and fixed variables."""
    m = rng.integers(200, 400)
    n = 3 * m // 2
    columns = np.repeat(np.arange(n), 4)
    # Powers of 2 keep the planted optimum exact.
    sizes = 2.0 ** np.round(np.log2(10) * rng.uniform(-decades, decades, columns.size))
    entries = rng.choice([-2, -1, -1, 1, 1, 3], columns.size) * sizes
    A = sp.csr_array((entries, (rng.integers(m, size=columns.size), columns)), shape=(m, n))
    x = rng.integers(1, 10, n) * (rng.random(n) < 0.5) * 1.0
    below, above, v = _around(rng, A @ x, [0.2, 0.2, 0.4, 0.19, 0.01])
    low, high, w = _around(rng, x, [0.5, 0.1, 0.05, 0.25, 0.1])
    return _program(-(A.T @ v) - w, [(A, below, above)], low, high)


def unbounded_face(rng: Rng) -> Program:
    """Free variables split in two, and slacks that cost nothing: the optimal set has rays."""
    base = degenerate(rng)
    free = np.flatnonzero(np.isinf(base.low) & np.isinf(base.high))
    loose = np.flatnonzero(np.isinf(base.above))
    extra = sp.hstack([-base.A[:, free], -_members(loose, base.A.shape[0])])
    low = base.low.copy()
    low[free] = 0
    return _program(
        np.concatenate([base.c, -base.c[free], np.zeros(loose.size)]),
        [(sp.hstack([base.A, extra]), base.below, base.above)],
        np.append(low, np.zeros(extra.shape[1])),
        np.append(base.high, np.full(extra.shape[1], INF)),
    )


def no_interior(rng: Rng) -> Program:
    """Inequalities that can hold only as equalities, some in pairs and some only all together."""
    base = transport(rng)
    sources = base.A.sum(axis=1).cumsum() <= base.c.size  # Each route has one, and they come first.
    twice = rng.random(sources.size) < 0.2
    return _program(
        base.c,
        [
            (base.A, np.where(sources, -INF, base.below), np.where(sources, base.above, INF)),
            (-base.A[twice], -base.above[twice], INF),
            (base.A[twice], base.below[twice], INF),
        ],
    )


FAMILIES: dict[str, Callable[[Rng], Program]] = {
    "staircase": staircase,
    "transport": transport,
    "assignment": assignment,
    "network-flow": network_flow,
    "multicommodity": multicommodity,
    "blending": blending,
    "degenerate": degenerate,
    "mixed-sizes": partial(degenerate, decades=3),  # No scaling can even these out.
    "unbounded-face": unbounded_face,
    "no-interior": no_interior,
}
# In each variant of a family, rows and columns are scaled by up to so many powers of 10 either way.
_DECADES = [0.0, 1.0, 1.5, 2.0]
NAMES = [f"{family}-{variant}" for family in FAMILIES for variant in range(len(_DECADES))]


def generate(name: str, seed: int = 0) -> tuple[Program, np.ndarray, np.ndarray]:
    """Return a program in its own units, and the factors for `Program.scaled`."""
    family, variant = name.rsplit("-", 1)
    rng = np.random.default_rng([seed, NAMES.index(name)])
    program, decades = FAMILIES[family](rng), _DECADES[int(variant)]
    rows, columns = (10 ** rng.uniform(-decades, decades, size) for size in program.A.shape)
    return program, rows, columns
