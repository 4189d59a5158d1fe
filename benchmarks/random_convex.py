"""Random convex problems whose optimum is known by construction.

Each is ``h(M @ (x - best))`` for a shape h with its minimum 0 at the origin. Penalties and
bounds are added together with the linear term that keeps ``best`` optimal.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nonsmooth.objectives import L1, L2, Function
from nonsmooth.protocols import Vector

Shape = Callable[[Vector], tuple[float, Vector]]

SHAPES = ("max-affine", "abs-affine", "max-quadratic", "quadratic", "norm", "ridge", "quartic")
CONDITIONS = ("plain", "ill-conditioned", "badly scaled", "far start")
EXTRAS = ("none", "declared", "l2", "intercept", "l1", "bounds")


class RandomProblem(NamedTuple):
    """``minimize(objective, x0, bounds=bounds)`` should reach ``optimum``."""

    label: str
    objective: Any
    x0: Vector
    bounds: list[tuple[float, float]] | None
    optimum: float


def random_problem(seed: int, largest: int = 30) -> RandomProblem:
    """Return a problem with up to ``largest`` variables."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, largest + 1))
    kind, condition, extra = (str(random.choice(names)) for names in (SHAPES, CONDITIONS, EXTRAS))
    shape = _shape(kind, n, random)
    M, best, x0 = np.eye(n), random.normal(size=n), random.normal(size=n)
    if condition == "ill-conditioned":
        # Conditioning of up to 1e6, or 1e12 in a Hessian.
        M = np.geomspace(1, 10 ** -random.uniform(2, 6), n)[:, None] * _rotation(n, random)
        best *= 10 ** random.uniform(0, 3)
    elif condition == "badly scaled":
        units = 10 ** random.uniform(-3, 3, n)
        M, best, x0 = M / units, best * units, x0 * units * random.integers(2)
    elif condition == "far start":
        x0 *= 10 ** random.uniform(2, 4)
    scale = 10 ** random.uniform(-3, 3)
    level = scale * random.choice([0.0, 1.0, -1.0, 100.0])
    sizes = np.linalg.norm(M, axis=0)
    l2, l1, tilt, bounds = np.zeros(n), np.zeros(n), np.zeros(n), None
    if extra in ("l2", "intercept"):
        l2 = scale * sizes**2 * 10 ** random.uniform(-4, 0)
        l2[-1] *= extra == "l2"
        tilt = -l2 * best
    elif extra == "l1":
        l1, best = scale * sizes * 10 ** random.uniform(-2, 0), best * (random.random(n) < 0.5)
        tilt = -l1 * np.where(best == 0, random.uniform(-0.9, 0.9, n), np.sign(best))
    elif extra == "bounds":
        side = random.integers(-1, 2, n)  # The bound that is active, if any.
        room = 10 ** random.uniform(-1, 2, (2, n)) / sizes
        room[random.random((2, n)) < 0.3 * random.integers(2)] = np.inf
        room[np.array([side < 0, side > 0])] = 0
        bounds = list(zip(best - room[0], best + room[1], strict=True))
        tilt = -side * scale * sizes * random.random(n)

    def fun(x: Vector) -> tuple[float, Vector]:
        value, g = shape(M @ (x - best))
        return level + scale * value + tilt @ (x - best), scale * (g @ M) + tilt

    objective: Any = Function(fun, True, convex=extra != "none")
    if l2.any():
        objective += L2(l2)
    if l1.any():
        objective += L1(l1)
    optimum = level + l2 @ best**2 / 2 + l1 @ np.abs(best)
    return RandomProblem(f"{kind}, {condition}, {extra}, n={n}", objective, x0, bounds, optimum)


def _rotation(n: int, random: np.random.Generator) -> Vector:
    return np.linalg.qr(random.normal(size=(n, n)))[0]


def _shape(kind: str, n: int, random: np.random.Generator) -> Shape:
    """Return a convex function that is 0 at the origin and nowhere less."""
    active = int(random.integers(2, 2 * n + 1))
    A = random.normal(size=(active + n, n))
    A[:active] -= random.dirichlet(np.ones(active)) @ A[:active]
    b = np.concatenate([np.zeros(active), -random.exponential(size=n)])
    curvatures = random.exponential(size=A.shape) * (kind == "max-quadratic")
    kinked = np.arange(n) < random.integers(1, n)

    def maximum(z: Vector) -> tuple[float, Vector]:
        values = A @ z + b + curvatures @ z**2
        i = values.argmax()
        return values[i], A[i] + 2 * curvatures[i] * z

    def norm(z: Vector) -> tuple[float, Vector]:
        length = float(np.linalg.norm(z))
        return length, z / (length or 1.0)

    shapes: dict[str, Shape] = {
        "max-affine": maximum,
        "max-quadratic": maximum,
        "abs-affine": lambda z: (np.abs(A @ z).mean(), np.sign(A @ z) @ A / len(A)),
        "quadratic": lambda z: (z @ z / 2, z),
        "norm": norm,
        "ridge": lambda z: (
            np.where(kinked, np.abs(z), z**2).sum(),
            np.where(kinked, np.sign(z), 2 * z),
        ),
        "quartic": lambda z: ((z**4).sum(), 4 * z**3),
    }
    return shapes[kind]
