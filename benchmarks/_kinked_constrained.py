"""Problems with kinks in the objective or the constraints, as PyTorch functions.

Every solver sees the same opaque functions: none is told of a linear constraint or an L1 norm.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch


class Kinked(NamedTuple):
    """Minimize ``f`` with ``le <= 0`` and ``eq == 0``.

    ``optimum`` returns the least value, where it is known by other means.
    """

    f: Callable[[Any], Any]
    x0: Any
    le: Callable[[Any], Any] | None = None
    eq: Callable[[Any], Any] | None = None
    optimum: Callable[[], float] | None = None


def _draw(seed: int, *shapes: Any) -> list[Any]:
    rng = np.random.default_rng(seed)
    return [torch.tensor(rng.standard_normal(shape)) for shape in shapes]


def _convex(state: Callable[[Any, Any], tuple[Any, list[Any]]], n: int) -> Callable[[], float]:
    def optimum() -> float:
        import cvxpy as cp

        objective, constraints = state(cp, cp.Variable(n))
        return cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")

    return optimum


def rosenbrock() -> Kinked:
    """The example of Curtis and Overton (SIAM Journal on Optimization 22, 2012)."""
    return Kinked(
        lambda x: 8 * (x[0] ** 2 - x[1]).abs() + (1 - x[0]) ** 2,
        [-1.2, 1.0],
        lambda x: torch.maximum(2**0.5 * x[0], 2 * x[1]) - 1,
        optimum=lambda: (1 - 0.5**0.5) ** 2,
    )


def rosen_suzuki() -> Kinked:
    """Hock and Schittkowski's problem 43, with the largest of its constraints as the only one."""
    squares = torch.tensor([[1.0, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0], [1, 1, 2, 1]]).double()
    slopes = torch.tensor([[1.0, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1], [-5, -5, -21, 7]])
    limits = torch.tensor([8, 10, 5])

    def rows(x):
        return squares @ x**2 + slopes.double() @ x

    return Kinked(
        lambda x: rows(x)[3], np.zeros(4), lambda x: (rows(x)[:3] - limits).max(), None, lambda: -44
    )


def spectral_radius(n: int, inputs: int) -> Kinked:
    """Static output feedback, with a limit on the largest gain."""
    A, B, C = _draw(n, (n, n), (n, inputs), (inputs, n))
    return Kinked(
        lambda x: torch.linalg.eigvals(A + B @ x.view(inputs, -1) @ C).abs().max(),
        np.zeros(inputs**2),
        lambda x: x.abs().max() - 0.05,
    )


def robust_design(n: int) -> Kinked:
    """The cheapest design whose worst load, over scenarios, is within a limit."""
    A, c, W = _draw(n, (3 * n, n), n, (3 * n, n))
    W = W.abs() / n
    return Kinked(
        lambda x: c @ x,
        np.zeros(n),
        lambda x: (A @ x + W @ x**2).max() - 1,
        optimum=_convex(lambda cp, x: (c.numpy() @ x, [A.numpy() @ x + W.numpy() @ x**2 <= 1]), n),
    )


def turnover(n: int) -> Kinked:
    """A portfolio that may trade only so much."""
    F, mean, own = _draw(n, (5, n), n, n)
    F, mean, own, held = F / 5, 0.05 + mean / 20, 0.1 + own.abs(), np.full(n, 1 / n)

    def state(cp, w):
        risk = cp.sum_squares(F.numpy() @ w) + own.numpy() @ w**2
        return risk - mean.numpy() @ w, [cp.sum(w) == 1, cp.norm1(w - held) <= 0.5]

    return Kinked(
        lambda w: (F @ w).square().sum() + own @ w**2 - mean @ w,
        held,
        lambda w: (w - 1 / n).abs().sum() - 0.5,
        lambda w: w.sum() - 1,
        _convex(state, n),
    )


def sparse_on_sphere(n: int) -> Kinked:
    """The unit vector that makes ``Y @ x`` sparse, from a start in its basin."""
    Y, noise = _draw(n, (10 * n, n), n)
    Y = Y * (torch.tensor(np.random.default_rng(0).random(Y.shape)) < 0.3)
    return Kinked(
        lambda x: (Y @ x).abs().mean(),
        np.eye(n)[0] + 0.5 * noise.numpy() / n**0.5,
        eq=lambda x: x @ x - 1,
        optimum=lambda: float(Y[:, 0].abs().mean()),
    )


def minimax_in_ball(n: int, rows: int) -> Kinked:
    A, b = _draw(n, (rows, n), rows)
    A = A / n**0.5
    return Kinked(
        lambda x: (A @ x - 3 * b).abs().max(),
        np.zeros(n),
        lambda x: x @ x - 16,
        optimum=_convex(
            lambda cp, x: (cp.norm_inf(A.numpy() @ x - 3 * b.numpy()), [cp.norm(x) <= 4]), n
        ),
    )


def eigenvalue(n: int, size: int) -> Kinked:
    """The largest eigenvalue of an affine family, within a ball."""
    (M,) = _draw(n, (n + 1, size, size))
    M = M + M.transpose(1, 2)

    def state(cp, x):
        matrix = M[n].numpy() + sum(x[i] * M[i].numpy() for i in range(n))
        return cp.lambda_max(matrix), [cp.norm(x) <= 0.5]

    return Kinked(
        lambda x: torch.linalg.eigvalsh(M[n] + torch.tensordot(x, M[:n], 1))[-1],
        np.zeros(n),
        lambda x: x @ x - 0.25,
        optimum=_convex(state, n),
    )


def tail_risk(n: int) -> Kinked:
    """The best return of a long portfolio whose worst tenth of losses is limited."""
    L, mean = _draw(n, (100, n), n)
    mean = 1 + mean / 3

    def state(cp, w):
        limits = [cp.sum_largest(L.numpy() @ w, 10) <= 5, w >= 0, cp.sum(w) == 1]
        return -mean.numpy() @ w, limits

    return Kinked(
        lambda w: -mean @ w,
        np.full(n, 1 / n),
        lambda w: torch.stack([(L @ w).topk(10).values.mean() - 0.5, -w.min()]),
        lambda w: w.sum() - 1,
        _convex(state, n),
    )


def deviations(n: int) -> Kinked:
    """A least absolute fit with a budget for the coefficients."""
    A, b = _draw(n, (5 * n, n), 5 * n)
    b = b + A[:, :3].sum(1)
    return Kinked(
        lambda x: (A @ x - b).abs().mean(),
        np.zeros(n),
        lambda x: x.abs().sum() - 2.5,
        optimum=_convex(
            lambda cp, x: (cp.norm1(A.numpy() @ x - b.numpy()) / (5 * n), [cp.norm1(x) <= 2.5]), n
        ),
    )


def chained(n: int) -> Kinked:
    """A chain of maxima of two quadratics, with a limit on the mean square."""

    def f(x):
        a, b = x[:-1], x[1:]
        return (-a - b + (a * a + b * b - 1).clamp(min=0)).sum()

    def state(cp, x):
        a, b = x[:-1], x[1:]
        return cp.sum(-a - b + cp.pos(a**2 + b**2 - 1)), [weights.numpy() @ x**2 <= 0.4 * n]

    weights = torch.linspace(0, 2, n).double()
    return Kinked(f, np.full(n, -0.5), lambda x: weights @ x**2 - 0.4 * n, None, _convex(state, n))


PROBLEMS: dict[str, Callable[[], Kinked]] = {
    "rosenbrock": rosenbrock,
    "rosen-suzuki": rosen_suzuki,
    "spectral-radius-4": lambda: spectral_radius(6, 2),
    "spectral-radius-16": lambda: spectral_radius(12, 4),
    "robust-design-10": lambda: robust_design(10),
    "robust-design-50": lambda: robust_design(50),
    "turnover-20": lambda: turnover(20),
    "turnover-100": lambda: turnover(100),
    "sphere-10": lambda: sparse_on_sphere(10),
    "sphere-50": lambda: sparse_on_sphere(50),
    "eigenvalue-20": lambda: eigenvalue(20, 10),
    "tail-risk-20": lambda: tail_risk(20),
    "deviations-20": lambda: deviations(20),
    "chained-30": lambda: chained(30),
    "minimax-100": lambda: minimax_in_ball(100, 200),
    "minimax-500": lambda: minimax_in_ball(500, 100),
}
