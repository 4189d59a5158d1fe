"""The classic nonsmooth test problems, each as a function with one subgradient."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import hilbert

from .._core.checks import check_choice, check_count
from ..protocols import Vector

Answer = tuple[float, Vector]

# Chained Mifflin 2 has no closed form: its optimum is known at these sizes only.
CHAINED_MIFFLIN2_OPTIMA = {2: -1.0, 1000: -706.5460084}


class Problem(NamedTuple):
    """A test problem with a known optimum.

    Attributes
    ----------
    name : str
    fun : callable
        ``fun(x) -> (value, subgradient)``, as ``minimize(fun, x0, jac=True)`` takes it.
    x0 : ndarray of shape (dim,)
        The customary start.
    optimum : float
        The least value. Minimizers are not given, as several are not unique.
    convex : bool
    """

    name: str
    fun: Callable[[ArrayLike], Answer]
    x0: Vector
    optimum: float
    convex: bool = True


def classic_problems(
    size: str = "all", *, n: int = 1000, data: str | os.PathLike[str] | None = None
) -> dict[str, Problem]:
    """Return the classic test problems of nonsmooth optimization, by name.

    The 17 small ones were collected by Lukšan and Vlček (2000), and the 10 large ones by
    Haarala, Miettinen and Mäkelä (2004). Chained Crescent II also has a local minimum of 2.

    Parameters
    ----------
    size : {"all", "small", "large"}
    n : int
        The number of variables of the large problems. Chained Mifflin 2 is left out unless
        ``n`` is 2 or 1000, where its optimum is known.
    data : path, optional
        The file ``tr48.json`` (with the keys ``a``, ``d`` and ``s``) or its directory. The
        default is the directory in the environment variable ``NONSMOOTH_DATA``. Without
        that file TR48 is left out.

    Returns
    -------
    dict of str to Problem

    Examples
    --------
    >>> from nonsmooth.testing import classic_problems
    >>> problem = classic_problems("small")["DEM"]
    >>> problem.fun([0.0, -3.0])[0], problem.optimum
    (-3.0, -3.0)
    """
    size = check_choice("size", size, ("all", "small", "large"))
    n = check_count("n", n, minimum=2)
    problems = []
    if size != "large":
        problems += _small() + _tr48(data)
    if size != "small":
        problems += _large(n)
    return {problem.name: problem for problem in problems}


def _problem(
    name: str, fun: Callable[[Vector], Answer], x0: ArrayLike, optimum: float, convex: bool = True
) -> Problem:
    return Problem(name, partial(_call, fun), np.array(x0, dtype=float), float(optimum), convex)


def _call(fun: Callable[[Vector], Answer], x: ArrayLike) -> Answer:
    # A long trial step may overflow; the infinite value tells the solver all it needs.
    with np.errstate(over="ignore", invalid="ignore"):
        value, gradient = fun(np.asarray(x, dtype=float))
    return float(value), gradient


def _small() -> list[Problem]:
    signed = _signed_indices(20)
    return [
        _problem("CB2", _cb2, [1, -0.1], 1.9522244939),
        _problem("CB3", _chained_cb3_1, [2, 2], 2),
        _problem("DEM", _dem, [1, 1], -3),
        _problem("QL", _ql, [-1, 5], 7.2),
        _problem("LQ", _chained_lq, [-0.5, -0.5], -math.sqrt(2)),
        _problem("Mifflin1", _mifflin1, [0.8, 0.6], -1),
        _problem("Mifflin2", _chained_mifflin2, [-1, -1], -1),
        _problem("Wolfe", _wolfe, [3, 2], -8),
        _problem("Rosen-Suzuki", _rosen_suzuki, np.zeros(4), -44),
        _problem("Shor", _shor, [0, 0, 0, 0, 1], 22.6001620958),
        _problem("Maxquad", partial(_maxquad, *_maxquad_data()), np.ones(10), -0.8414083346),
        _problem("Maxq", _maxq, signed, 0),
        _problem("Maxl", partial(_max_abs, np.eye(20)), signed, 0),
        _problem("Goffin", _goffin, np.arange(1, 51) - 25.5, 0),
        _problem("MXHILB", partial(_max_abs, hilbert(50)), np.ones(50), 0),
        _problem("L1HILB", partial(_sum_abs, hilbert(50)), np.ones(50), 0),
    ]


def _large(n: int) -> list[Problem]:
    ones, odd = np.ones(n), np.arange(n) % 2 == 0  # the literature counts from 1
    crescent = np.where(odd, -1.5, 2)
    problems = [
        _problem("Generalized MAXQ", _maxq, _signed_indices(n), 0),
        _problem("Generalized MXHILB", _max_abs_hilbert, ones, 0),
        _problem("Chained LQ", _chained_lq, -0.5 * ones, -(n - 1) * math.sqrt(2)),
        _problem("Chained CB3 I", _chained_cb3_1, 2 * ones, 2 * (n - 1)),
        _problem("Chained CB3 II", _chained_cb3_2, 2 * ones, 2 * (n - 1)),
        _problem("Active Faces", _active_faces, ones, 0, convex=False),
        _problem("Brown 2", _brown2, np.where(odd, -1, 1), 0, convex=False),
        _problem("Chained Crescent I", _crescent1, crescent, 0, convex=False),
        _problem("Chained Crescent II", _crescent2, crescent, 0, convex=False),
    ]
    if n in CHAINED_MIFFLIN2_OPTIMA:
        optimum = CHAINED_MIFFLIN2_OPTIMA[n]
        problems.insert(5, _problem("Chained Mifflin 2", _chained_mifflin2, -ones, optimum))
    return problems


def _tr48(data: str | os.PathLike[str] | None) -> list[Problem]:
    place = os.environ.get("NONSMOOTH_DATA") if data is None else data
    if not place:
        return []
    path = Path(place) / "tr48.json" if Path(place).is_dir() else Path(place)
    if not path.is_file():
        if data is None:
            return []
        raise FileNotFoundError(f"data must be tr48.json or its directory, but {path} is missing")
    table = json.loads(path.read_text(encoding="utf-8"))
    arrays = (np.array(table[key], dtype=float) for key in "ads")
    return [_problem("TR48", partial(_transport_dual, *arrays), np.zeros(48), -638565)]


def _signed_indices(n: int) -> Vector:
    i = np.arange(1.0, n + 1)
    return np.where(i <= n / 2, i, -i)


def _largest(values: Any, gradients: Any) -> Answer:
    k = np.argmax(values)
    return np.asarray(values)[k], np.array(np.asarray(gradients)[k], dtype=float)


def _cb2(x: Vector) -> Answer:
    u, v = x
    e = 2 * np.exp(v - u)
    values = [u**2 + v**4, (2 - u) ** 2 + (2 - v) ** 2, e]
    return _largest(values, [[2 * u, 4 * v**3], 2 * (x - 2), [-e, e]])


def _dem(x: Vector) -> Answer:
    u, v = x
    return _largest([5 * u + v, -5 * u + v, x @ x + 4 * v], [[5, 1], [-5, 1], [2 * u, 2 * v + 4]])


def _ql(x: Vector) -> Answer:
    u, v = x
    excess, slope = _largest([0, 4 - 4 * u - v, 6 - u - 2 * v], [[0, 0], [-4, -1], [-1, -2]])
    return float(x @ x) + 10 * excess, 2 * x + 10 * slope


def _mifflin1(x: Vector) -> Answer:
    excess, slope = _largest([0, x @ x - 1], [0 * x, 2 * x])
    return -x[0] + 20 * excess, 20 * slope - [1, 0]


def _wolfe(x: Vector) -> Answer:
    u, v = x
    if u > abs(v):
        root = math.hypot(3 * u, 4 * v)
        return 5 * root, np.array([45 * u, 80 * v]) / root
    left = np.minimum(u, 0)
    return 9 * u + 16 * abs(v) - left**9, np.array([9 - 9 * left**8, 16 * np.sign(v)])


def _rosen_suzuki(x: Vector) -> Answer:
    # The objective, then the three constraints.
    squares = np.array([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]])
    linear = np.array([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    values = squares @ x**2 + linear @ x - [0, 8, 10, 5]
    gradients = 2 * squares * x + linear
    excess, slope = _largest([0, *values[1:]], [0 * x, *gradients[1:]])
    return values[0] + 10 * excess, gradients[0] + 10 * slope


_SHOR_WEIGHTS = np.array([1, 5, 10, 2, 4, 3, 1.7, 2.5, 6, 3.5])
_SHOR_CENTRES = np.array(
    [
        [0, 0, 0, 0, 0],
        [2, 1, 1, 1, 3],
        [1, 2, 1, 1, 2],
        [1, 4, 1, 2, 2],
        [3, 2, 1, 0, 1],
        [0, 2, 1, 0, 1],
        [1, 1, 1, 1, 1],
        [1, 0, 1, 2, 1],
        [0, 0, 2, 1, 0],
        [1, 1, 2, 0, 0],
    ]
)


def _shor(x: Vector) -> Answer:
    offsets = x - _SHOR_CENTRES
    return _largest(_SHOR_WEIGHTS * (offsets**2).sum(axis=1), 2 * _SHOR_WEIGHTS[:, None] * offsets)


def _maxquad_data() -> tuple[Vector, Vector]:
    i, k = np.arange(1.0, 11), np.arange(1.0, 6)[:, None]
    upper = np.triu(np.exp(i[:, None] / i) * np.cos(i[:, None] * i), 1)
    rest = upper + upper.T
    diagonal = np.diag(i / 10 + np.abs(rest).sum(axis=1))
    sines = np.sin(k)[:, :, None]
    return sines * rest + np.abs(sines) * diagonal, np.exp(i / k) * np.sin(i * k)


def _maxquad(A: Vector, b: Vector, x: Vector) -> Answer:
    Ax = A @ x
    return _largest((Ax - b) @ x, 2 * Ax - b)


def _maxq(x: Vector) -> Answer:
    k, gradient = np.argmax(np.abs(x)), np.zeros(x.size)
    gradient[k] = 2 * x[k]
    return x[k] ** 2, gradient


def _goffin(x: Vector) -> Answer:
    k, gradient = np.argmax(x), np.full(x.size, -1.0)
    gradient[k] += x.size
    return (x[k] - x).sum(), gradient


def _max_abs(A: Vector, x: Vector) -> Answer:
    r = A @ x
    k = np.argmax(np.abs(r))
    return abs(r[k]), np.sign(r[k]) * A[k]


def _max_abs_hilbert(x: Vector) -> Answer:
    # The rows of the Hilbert matrix are windows on one vector, so it needs no n * n memory.
    reciprocals = 1 / np.arange(1.0, 2 * x.size)
    r = np.correlate(reciprocals, x)
    k = np.argmax(np.abs(r))
    return abs(r[k]), np.sign(r[k]) * reciprocals[k : k + x.size]


def _sum_abs(A: Vector, x: Vector) -> Answer:
    r = A @ x
    return np.abs(r).sum(), np.sign(r) @ A


def _transport_dual(a: Vector, d: Vector, s: Vector, x: Vector) -> Answer:
    profits = x[:, None] - a
    best = profits.argmax(axis=0)
    return float(d @ profits.max(axis=0) - s @ x), np.bincount(best, d, x.size) - s


def _chain(values: Vector, du: Vector, dv: Vector) -> Answer:
    """Sum terms in (u, v) = (x[i], x[i + 1]), given their partial derivatives."""
    gradient = np.append(du, 0.0)
    gradient[1:] += dv
    return values.sum(), gradient


def _chained_lq(x: Vector) -> Answer:
    u, v = x[:-1], x[1:]
    excess = u**2 + v**2 - 1
    weight = np.where(excess > 0, 1.0, 0.0)
    return _chain(weight * excess - u - v, 2 * weight * u - 1, 2 * weight * v - 1)


def _chained_mifflin2(x: Vector) -> Answer:
    u, v = x[:-1], x[1:]
    excess = u**2 + v**2 - 1
    weight = 2 + 1.75 * np.sign(excess)
    return _chain(weight * excess - u, 2 * weight * u - 1, 2 * weight * v)


def _cb3_pieces(x: Vector) -> Vector:
    """Return (value, du, dv) of the three pieces of each link, shape (3, 3, n - 1)."""
    u, v = x[:-1], x[1:]
    e, square = 2 * np.exp(v - u), u * u
    return np.array(
        [
            [square**2 + v**2, 4 * square * u, 2 * v],
            [(2 - u) ** 2 + (2 - v) ** 2, 2 * (u - 2), 2 * (v - 2)],
            [e, -e, e],
        ]
    )


def _chained_cb3_1(x: Vector) -> Answer:
    pieces = _cb3_pieces(x)
    return _chain(*pieces[pieces[:, 0].argmax(axis=0), :, np.arange(x.size - 1)].T)


def _chained_cb3_2(x: Vector) -> Answer:
    pieces = _cb3_pieces(x)
    return _chain(*pieces[pieces[:, 0].sum(axis=1).argmax()])


def _active_faces(x: Vector) -> Answer:
    k, total = np.argmax(np.abs(x)), x.sum()
    if abs(total) >= abs(x[k]):
        top, gradient = abs(total), np.full(x.size, np.sign(total))
    else:
        top, gradient = abs(x[k]), np.zeros(x.size)
        gradient[k] = np.sign(x[k])
    return np.log1p(top), gradient / (1 + top)


def _brown2(x: Vector) -> Answer:
    u, v = x[:-1], x[1:]
    logs = np.log(np.where(x == 0, 1, np.abs(x)))  # its factor is 0 where x is
    a, b = np.abs(u) ** (v * v), np.abs(v) ** (u * u)
    first, second = a * np.abs(u), b * np.abs(v)
    du = (v * v + 1) * a * np.sign(u) + 2 * u * second * logs[1:]
    dv = (u * u + 1) * b * np.sign(v) + 2 * v * first * logs[:-1]
    return _chain(first + second, du, dv)


def _crescent1(x: Vector) -> Answer:
    u, v = x[:-1], x[1:]
    q = u**2 + v * (v - 2)
    sign = 1.0 if q.sum() >= 0 else -1.0
    return _chain(v + sign * q, 2 * sign * u, 1 + 2 * sign * (v - 1))


def _crescent2(x: Vector) -> Answer:
    u, v = x[:-1], x[1:]
    q = u**2 + v * (v - 2)
    sign = np.where(q >= 0, 1.0, -1.0)
    return _chain(v + sign * q, 2 * sign * u, 1 + 2 * sign * (v - 1))
