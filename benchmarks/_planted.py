"""Convex problems whose optimum is known exactly, and the verdict on an answer to one.

A problem is stated in ``y = x - solution``. Each piece is a function of ``A @ y + r``, with a known
subgradient at ``r``, and a linear piece balances those with the constraints' multipliers. All
numbers are small integers times powers of two, so that nothing is rounded on the way to x.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import expit

from nonsmooth import Status, minimize
from nonsmooth import objectives as o

WAYS = ["terms", "atoms", "function", "nonlinear"]
TWISTS = [
    "plain",
    "rank deficient",
    "far start",
    "thin",
    "tangent",
    "almost parallel",
    "barely infeasible",
    "barely unbounded",
    "not attained",
]
# A margin is at least this many bits above the rounding of x. Less could not be stated.
_CLEAR_BITS = 14


class Shape(NamedTuple):
    """A convex function of z: its value, a subgradient, and its spellings."""

    value: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    term: Callable[[int], Any]
    atom: dict[str, Callable[..., Any]] | None = None


def _shrunk(z: Any, step: float) -> Any:
    return z * max(1 - step / (np.linalg.norm(z) or step), 0.0)


SHAPES = {
    "linear": Shape(np.sum, np.ones_like, lambda m: o.Linear(np.ones(m))),
    "squares": Shape(
        lambda z: z @ z / 2,
        lambda z: z,
        lambda m: o.L2(1.0),
        {"derivatives": lambda z: (z, np.ones(z.size))},
    ),
    "absolute": Shape(
        lambda z: np.abs(z).sum(),
        np.sign,
        lambda m: o.L1(1.0),
        {"prox": lambda z, step: z - np.clip(z, -step, step)},
    ),
    "largest": Shape(
        np.max, lambda z: np.eye(z.size)[z.argmax()], lambda m: o.MaxAffine(np.eye(m), np.zeros(m))
    ),
    "norm": Shape(
        lambda z: np.sqrt(z @ z),
        lambda z: z / (np.linalg.norm(z) or 1.0),
        lambda m: o.GroupL2(1.0),
        {"prox": _shrunk},
    ),
    "softplus": Shape(
        lambda z: np.logaddexp(0, z).sum(),
        expit,
        lambda m: o.Logistic([[1.0], [-1.0]], [-1, 1]),
        {"derivatives": lambda z: (expit(z), expit(z) * expit(-z))},
    ),
}


class Piece(NamedTuple):
    shape: str
    A: Any
    r: Any


@dataclass
class Planted:
    """The sum of the pieces, with ``rows @ y <= limits`` and ``norm(B @ y + r) <= radius``."""

    solution: Any
    start: Any
    pieces: list[Piece] = field(default_factory=list)
    rows: list[Any] = field(default_factory=list)
    limits: list[float] = field(default_factory=list)
    balls: list[tuple[Any, Any, float]] = field(default_factory=list)
    box: float = math.inf
    optimum: float = math.nan
    status: Status = Status.CONVERGED

    def value(self, y: Any) -> Any:
        return sum(SHAPES[shape].value(A @ y + r) for shape, A, r in self.pieces)

    def slope(self, y: Any) -> Any:
        return sum(SHAPES[shape].slope(A @ y + r) @ A for shape, A, r in self.pieces)

    def violation(self, y: Any) -> float:
        """Return about how far y is from the constraint that it violates most."""
        pairs = zip(self.rows, self.limits, strict=True)
        each = [(a @ y - limit) / np.abs(a).sum() for a, limit in pairs]
        each += [(SHAPES["norm"].value(B @ y + r) - R) / np.abs(B).sum() for B, r, R in self.balls]
        return float(max([0.0, np.abs(y).max() - self.box, *each]))


class _Builder:
    def __init__(self, seed: list[int], twist: str, shift: float) -> None:
        self.rng, self.twist = np.random.default_rng(seed), twist
        self.n = n = int(self.rng.integers(3, 9))
        self.bits = 52 - _CLEAR_BITS - round(math.log2(max(shift, 8)))
        signs = self.rng.choice([-1.0, 1.0], n) if self.rng.random() < 0.5 else 1.0
        self.problem = Planted(self.integers(n) + shift * signs, np.zeros(n))
        self.slope = np.zeros(n)
        # No piece or constraint changes along this direction.
        self.flat = np.zeros(n)
        if twist in ("rank deficient", "barely unbounded", "not attained"):
            self.flat = np.append(self.integers(n - 1, 2), 1.0)

    def integers(self, shape: Any, most: int = 4) -> Any:
        return self.rng.integers(-most, most + 1, shape).astype(float)

    def small(self, least: int, most: int) -> float:
        return 2.0 ** -min(int(self.rng.integers(least, most + 1)), self.bits)

    def matrix(self, m: int) -> Any:
        while True:
            A = self.integers((m, self.n), 3)
            if self.flat.any():
                A[:, -1] -= A @ self.flat
            if np.linalg.matrix_rank(A) == min(m, self.n - self.flat.any()) and A.any(axis=1).all():
                return A

    def add_piece(self, shape: str, m: int) -> None:
        A, r = self.matrix(m) * 2.0 ** self.rng.integers(-2, 2), self.integers(m)
        if shape == "norm":
            r, u = np.array([0.0, 0.0]), np.array([0.5, -0.25])
        elif shape == "largest":
            r[:2], u = r.max() + 1, np.append([0.75, 0.25], np.zeros(m - 2))
        elif shape == "absolute":
            r[: m // 2] = 0
            u = np.where(r == 0, self.integers(m, 3) / 4, np.sign(r))
        else:
            u = r
        self.problem.pieces.append(Piece(shape, A, r))
        self.slope += u @ A

    def add_row(self, a: Any, limit: float, multiplier: float = 0.0) -> None:
        self.problem.rows.append(a)
        self.problem.limits.append(limit)
        self.slope += multiplier * a

    def add_ball(self, multiplier: float) -> Any:
        """Add a ball with the solution on its edge, and return its normal there."""
        B, r = self.matrix(2), self.rng.choice([-1.0, 1.0], 2) * [3, 4]
        self.problem.balls.append((B, r, 5.0))
        self.slope += multiplier * r @ B
        return r @ B

    def add_constraints(self, way: str) -> None:
        rng, twist = self.rng, self.twist
        a, b, c = self.matrix(3)
        if twist == "tangent":
            self.add_row(-self.add_ball(0.0), 0.0)
            B, r, _ = self.problem.balls[0]
            self.slope += np.array([r[1], -r[0]]) @ B / 4  # No multipliers can balance this.
        elif way == "nonlinear" or rng.random() < 0.25:
            normal = self.add_ball(rng.integers(1, 5) / 4)
            a = normal if twist in ("thin", "barely infeasible") else a
        if twist in ("thin", "barely infeasible"):
            if not self.problem.balls:
                self.add_row(a, 0.0, rng.integers(1, 4))
            thin = twist == "thin"
            self.add_row(-a, np.abs(a).sum() * (self.small(15, 35) if thin else -self.small(6, 16)))
        elif twist == "almost parallel":
            tilt = self.small(8, 26)
            self.add_row(a, 0.0, 1 / tilt)
            self.add_row(tilt * b - a, 0.0, 1 / tilt)
        elif twist != "tangent" and rng.random() < 0.6:
            self.add_row(a, 0.0, rng.integers(1, 4))
            self.add_row(c, 2.0)
        if not self.flat.any() and rng.random() < 0.3:
            self.problem.box = 16.0

    def build(self, way: str) -> Planted:
        rng, problem, n = self.rng, self.problem, self.n
        self.add_piece(rng.choice(["squares", "absolute"]), 2 * n + 2)
        for shape in rng.choice(["squares", "absolute", "largest", "norm"], rng.integers(0, 3)):
            self.add_piece(shape, 2 if shape == "norm" else 3)
        self.add_constraints(way)
        problem.pieces.append(Piece("linear", -self.slope[None], np.zeros(1)))
        problem.optimum = float(problem.value(np.zeros(n)))
        if abs(problem.optimum) < 1:
            problem.pieces[-1].r[0], problem.optimum = 2.0, problem.optimum + 2
        last = np.eye(n)[-1:]
        if self.twist == "far start":
            problem.start = problem.solution + 10 ** rng.uniform(3, 9) * rng.standard_normal(n)
        elif self.twist == "not attained":
            problem.pieces.append(Piece("softplus", -last, np.zeros(1)))
        elif self.twist == "barely unbounded":
            problem.pieces.append(Piece("linear", -self.small(10, 24) * last, np.zeros(1)))
            problem.status, problem.optimum = Status.UNBOUNDED, -math.inf
        elif self.twist == "barely infeasible":
            problem.status, problem.optimum = Status.INFEASIBLE, math.inf
        return problem


def plant(way: str, twist: str, seed: int) -> Planted:
    """Every other seed moves the solution by 1e3 to 1e9."""
    shift = 10.0 ** (3 + seed // 2 % 7) if seed % 2 else 0.0
    return _Builder([WAYS.index(way), TWISTS.index(twist), seed], twist, shift).build(way)


def arguments(problem: Planted, way: str, seed: int) -> dict[str, Any]:
    """Return those of `minimize`. Beside nonlinear constraints, terms and functions alternate."""
    s = problem.solution

    def composed(shape: str, A: Any, r: Any) -> Any:
        own = SHAPES[shape]
        term = own.term(len(A))
        if way == "atoms" and own.atom:
            term = SimpleNamespace(value=own.value, **own.atom)
        return o.compose(term, A, r - A @ s)

    def ball(B: Any, r: Any, radius: float) -> Any:
        if way != "nonlinear":
            return composed("norm", B, r) <= radius if seed % 4 < 2 else squared(B, r, radius)
        return NonlinearConstraint(
            lambda x: (B @ (x - s) + r) @ (B @ (x - s) + r),
            -np.inf,
            radius**2,
            lambda x: 2 * (B @ (x - s) + r) @ B,
        )

    def squared(B: Any, r: Any, radius: float) -> Any:
        return composed("squares", B, r) <= radius**2 / 2

    if way == "function" or (way == "nonlinear" and seed % 4 < 2):
        fun = o.Function(
            lambda x: (problem.value(x - s), problem.slope(x - s)), jac=True, convex=seed % 3 > 0
        )
    else:
        first, *rest = (composed(*piece) for piece in problem.pieces)
        fun = sum(rest, first)
    constraints = [ball(*each) for each in problem.balls]
    if problem.rows:
        rows = np.array(problem.rows)
        constraints.append(LinearConstraint(rows, ub=problem.limits + rows @ s))
    bounds = Bounds(s - problem.box, s + problem.box) if problem.box < math.inf else None
    return {"fun": fun, "x0": problem.start, "bounds": bounds, "constraints": constraints}


def judge(problem: Planted, result: Any) -> str:
    """Return "right", "unsolved", or what is false. The value at x is found in long doubles."""
    y, optimum = result.x.astype(np.longdouble) - problem.solution, problem.optimum
    if result.lower_bound > optimum + (1e-9 * abs(optimum) if math.isfinite(optimum) else 0):
        return "false bound"
    if result.status not in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED):
        return "unsolved"
    if result.status != problem.status:
        return "false success" if result.success else "false status"
    if not result.success:
        return "right"
    inside = problem.violation(y) <= 1e-7 + 4 * np.spacing(np.abs(problem.solution).max())
    near = abs(problem.value(y) - optimum) <= 2e-6 * abs(optimum)
    return "right" if inside and near else "false success"


def trial(way: str, twist: str, seed: int, cap: float = 10.0) -> tuple[str, Any]:
    """Return the verdict and the result."""
    problem = plant(way, twist, seed)
    result = minimize(**arguments(problem, way, seed), options={"maxtime": cap})
    return judge(problem, result), result
