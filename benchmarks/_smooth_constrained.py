"""Problems of Hock and Schittkowski (Test Examples for Nonlinear Programming Codes, 1981).

Each has its number there, its usual start and its published optimum. Every constraint but the
bounds is given as a function, linear or not, and derivatives come from complex steps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt


class Smooth(NamedTuple):
    """Minimize ``f`` with ``eq == 0`` and ``ge >= 0``. The functions take the coordinates apart."""

    f: Callable[..., Any]
    x0: list[float]
    optimum: float
    eq: Callable[..., Any] | None = None
    ge: Callable[..., Any] | None = None
    bounds: Any = None

    def arguments(self, *, derivatives: bool = True) -> dict[str, Any]:
        """Return the keywords of `scipy.optimize.minimize`."""

        def both(function: Callable[..., Any]) -> dict[str, Any]:
            def fun(x: Any) -> Any:
                return np.array(function(*x))

            return {"fun": fun, "jac": complex_step(fun) if derivatives else None}

        kinds = {"eq": self.eq, "ineq": self.ge}
        constraints = [{"type": kind, **both(c)} for kind, c in kinds.items() if c]
        start = np.array(self.x0, dtype=float)
        return {**both(self.f), "x0": start, "bounds": self.bounds, "constraints": constraints}

    def violation(self, x: Any) -> float:
        equal = np.abs(self.eq(*x)) if self.eq else 0.0
        return float(max(np.max(equal), -np.min(self.ge(*x)) if self.ge else 0.0, 0.0))


def complex_step(fun: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: np.array([np.imag(fun(x + 1e-100j * e)) for e in np.eye(x.size)]).T * 1e100


def _rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _hs78(a, b, c, d, e):
    return a * a + b * b + c * c + d * d + e * e - 10, b * c - 5 * d * e, a**3 + b**3 + 1


def _hs83(a, b, c, d, e):
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c * c - 90
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d - 20
    return u, 92 - u, v, 20 - v, w, 5 - w


def _hs104(a, b, c, d, e, f, g, h):
    return 0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b


def _hs108(a, b, c, d, e, f, g, h, i):
    sides = [(c, d), (i, 0), (e, f), (a, b - i), (a - e, b - f), (a - g, b - h), (c - e, d - f)]
    sides += [(c - g, d - h), (g, h - i)]
    return [1 - u * u - v * v for u, v in sides] + [a * d - b * c, c * i, -e * i, e * h - f * g]


_ENERGIES = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
_ATOMS = np.array(
    [[1, 2, 2, 0, 0, 1, 0, 0, 0, 1], [0, 0, 0, 1, 2, 1, 1, 0, 0, 0], [0, 0, 1, 0, 0, 0, 1, 1, 2, 1]]
)
_R2, _R3, _FREE, _PLUS = sqrt(2), sqrt(3), (None, None), (0, None)

# fmt: off
PROBLEMS = {
    "hs6": Smooth(lambda a, b: (1 - a) ** 2, [-1.2, 1], 0, lambda a, b: 10 * (b - a * a)),
    "hs7": Smooth(lambda a, b: log(1 + a * a) - b, [2, 2], -_R3,
                  lambda a, b: (1 + a * a) ** 2 + b * b - 4),
    "hs8": Smooth(lambda a, b: 0 * a - 1, [2, 1], -1, lambda a, b: (a * a + b * b - 25, a * b - 9)),
    "hs9": Smooth(lambda a, b: sin(pi * a / 12) * cos(pi * b / 16), [0, 0], -0.5,
                  lambda a, b: 4 * a - 3 * b),
    "hs10": Smooth(lambda a, b: a - b, [-10, 10], -1,
                   ge=lambda a, b: 1 - 3 * a * a + 2 * a * b - b * b),
    "hs11": Smooth(lambda a, b: (a - 5) ** 2 + b * b - 25, [4.9, 0.1], -8.498464223,
                   ge=lambda a, b: b - a * a),
    "hs12": Smooth(lambda a, b: a * a / 2 + b * b - a * b - 7 * a - 7 * b, [0, 0], -30,
                   ge=lambda a, b: 25 - 4 * a * a - b * b),
    "hs13": Smooth(lambda a, b: (a - 2) ** 2 + b * b, [-2, -2], 1,
                   ge=lambda a, b: (1 - a) ** 3 - b, bounds=[_PLUS] * 2),
    "hs14": Smooth(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], 9 - 2.875 * sqrt(7),
                   lambda a, b: a - 2 * b + 1, lambda a, b: 1 - a * a / 4 - b * b),
    "hs15": Smooth(_rosenbrock, [-2, 1], 306.5, ge=lambda a, b: (a * b - 1, a + b * b),
                   bounds=[(None, 0.5), _FREE]),
    "hs17": Smooth(_rosenbrock, [-2, 1], 1, ge=lambda a, b: (b * b - a, a * a - b),
                   bounds=[(-0.5, 0.5), (None, 1)]),
    "hs18": Smooth(lambda a, b: a * a / 100 + b * b, [2, 2], 5,
                   ge=lambda a, b: (a * b - 25, a * a + b * b - 25), bounds=[(2, 50), (0, 50)]),
    "hs19": Smooth(lambda a, b: (a - 10) ** 3 + (b - 20) ** 3, [20.1, 5.84], -6961.81388,
                   ge=lambda a, b: ((a - 5) ** 2 + (b - 5) ** 2 - 100,
                                    82.81 - (b - 5) ** 2 - (a - 6) ** 2),
                   bounds=[(13, 100), (0, 100)]),
    "hs22": Smooth(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], 1,
                   ge=lambda a, b: (2 - a - b, b - a * a)),
    "hs23": Smooth(lambda a, b: a * a + b * b, [3, 1], 2,
                   ge=lambda a, b: (a + b - 1, a * a + b * b - 1, 9 * a * a + b * b - 9, a * a - b,
                                    b * b - a), bounds=[(-50, 50)] * 2),
    "hs24": Smooth(lambda a, b: ((a - 3) ** 2 - 9) * b**3 / (27 * _R3), [1, 0.5], -1,
                   ge=lambda a, b: (a / _R3 - b, a + _R3 * b, 6 - a - _R3 * b), bounds=[_PLUS] * 2),
    "hs26": Smooth(lambda a, b, c: (a - b) ** 2 + (b - c) ** 4, [-2.6, 2, 2], 0,
                   lambda a, b, c: (1 + b * b) * a + c**4 - 3),
    "hs27": Smooth(lambda a, b, c: (a - 1) ** 2 / 100 + (b - a * a) ** 2, [2, 2, 2], 0.04,
                   lambda a, b, c: a + c * c + 1),
    "hs28": Smooth(lambda a, b, c: (a + b) ** 2 + (b + c) ** 2, [-4, 1, 1], 0,
                   lambda a, b, c: a + 2 * b + 3 * c - 1),
    "hs29": Smooth(lambda a, b, c: -a * b * c, [1, 1, 1], -16 * _R2,
                   ge=lambda a, b, c: 48 - a * a - 2 * b * b - 4 * c * c),
    "hs30": Smooth(lambda a, b, c: a * a + b * b + c * c, [1, 1, 1], 1,
                   ge=lambda a, b, c: a * a + b * b - 1, bounds=[(1, 10), (-10, 10), (-10, 10)]),
    "hs31": Smooth(lambda a, b, c: 9 * a * a + b * b + 9 * c * c, [1, 1, 1], 6,
                   ge=lambda a, b, c: a * b - 1, bounds=[(-10, 10), (1, 10), (-10, 1)]),
    "hs32": Smooth(lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2, [0.1, 0.7, 0.2], 1,
                   lambda a, b, c: 1 - a - b - c, lambda a, b, c: 6 * b + 4 * c - a**3 - 3,
                   [_PLUS] * 3),
    "hs33": Smooth(lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c, [0, 0, 3], _R2 - 6,
                   ge=lambda a, b, c: (c * c - a * a - b * b, a * a + b * b + c * c - 4),
                   bounds=[_PLUS, _PLUS, (0, 5)]),
    "hs34": Smooth(lambda a, b, c: -a, [0, 1.05, 2.9], -log(log(10)),
                   ge=lambda a, b, c: (b - exp(a), c - exp(b)),
                   bounds=[(0, 100), (0, 100), (0, 10)]),
    "hs35": Smooth(lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b * b
                   + c * c, [0.5] * 3, 1 / 9, ge=lambda a, b, c: 3 - a - b - 2 * c,
                   bounds=[_PLUS] * 3),
    "hs37": Smooth(lambda a, b, c: -a * b * c, [10] * 3, -3456,
                   ge=lambda a, b, c: (72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c),
                   bounds=[(0, 42)] * 3),
    "hs39": Smooth(lambda a, b, c, d: -a, [2] * 4, -1,
                   lambda a, b, c, d: (b - a**3 - c * c, a * a - b - d * d)),
    "hs40": Smooth(lambda a, b, c, d: -a * b * c * d, [0.8] * 4, -0.25,
                   lambda a, b, c, d: (a**3 + b * b - 1, a * a * d - c, d * d - b)),
    "hs41": Smooth(lambda a, b, c, d: 2 - a * b * c, [2] * 4, 52 / 27,
                   lambda a, b, c, d: a + 2 * b + 2 * c - d, bounds=[(0, 1)] * 3 + [(0, 2)]),
    "hs42": Smooth(lambda *x: sum((v - i) ** 2 for i, v in enumerate(x, 1)), [1] * 4,
                   28 - 10 * _R2, lambda a, b, c, d: (a - 2, c * c + d * d - 2)),
    "hs43": Smooth(lambda a, b, c, d: a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c
                   + 7 * d, [0] * 4, -44,
                   ge=lambda a, b, c, d: (8 - a * a - b * b - c * c - d * d - a + b - c + d,
                                          10 - a * a - 2 * b * b - c * c - 2 * d * d + a + d,
                                          5 - 2 * a * a - b * b - c * c - 2 * a + b + d)),
    "hs46": Smooth(lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
                   [_R2 / 2, 1.75, 0.5, 2, 2], 0,
                   lambda a, b, c, d, e: (a * a * d + sin(d - e) - 1, b + c**4 * d * d - 2)),
    "hs49": Smooth(lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
                   [10, 7, 2, -3, 0.8], 0,
                   lambda a, b, c, d, e: (a + b + c + 4 * d - 7, c + 5 * e - 6)),
    "hs50": Smooth(lambda a, b, c, d, e: (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 2,
                   [35, -31, 11, 5, -5], 0,
                   lambda *x: [x[i] + 2 * x[i + 1] + 3 * x[i + 2] - 6 for i in range(3)]),
    "hs52": Smooth(lambda a, b, c, d, e: (4 * a - b) ** 2 + (b + c - 2) ** 2 + (d - 1) ** 2
                   + (e - 1) ** 2, [2] * 5, 1859 / 349,
                   lambda a, b, c, d, e: (a + 3 * b, c + d - 2 * e, b - e)),
    "hs56": Smooth(lambda *x: -x[0] * x[1] * x[2], [1, 1, 1, *[0.50973968] * 3, 0.98511078], -3.456,
                   lambda *x: [*(x[i] - 4.2 * sin(x[i + 3]) ** 2 for i in range(3)),
                               x[0] + 2 * x[1] + 2 * x[2] - 7.2 * sin(x[6]) ** 2]),
    "hs60": Smooth(lambda a, b, c: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4, [2] * 3,
                   0.03256820025, lambda a, b, c: a * (1 + b * b) + c**4 - 4 - 3 * _R2,
                   bounds=[(-10, 10)] * 3),
    "hs61": Smooth(lambda a, b, c: 4 * a * a + 2 * b * b + 2 * c * c - 33 * a + 16 * b - 24 * c,
                   [0] * 3, -143.6461422,
                   lambda a, b, c: (3 * a - 2 * b * b - 7, 4 * a - c * c - 11)),
    "hs62": Smooth(lambda a, b, c: -32.174 * (
                       255 * log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
                       + 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03))
                       + 290 * log((c + 0.03) / (0.13 * c + 0.03))),
                   [0.7, 0.2, 0.1], -26272.51448, lambda a, b, c: a + b + c - 1,
                   bounds=[(0, 1)] * 3),
    "hs63": Smooth(lambda a, b, c: 1000 - a * a - 2 * b * b - c * c - a * b - a * c, [2] * 3,
                   961.7151721,
                   lambda a, b, c: (8 * a + 14 * b + 7 * c - 56, a * a + b * b + c * c - 25),
                   bounds=[_PLUS] * 3),
    "hs64": Smooth(lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
                   [1] * 3, 6299.842428, ge=lambda a, b, c: 1 - 4 / a - 32 / b - 120 / c,
                   bounds=[(1e-5, None)] * 3),
    "hs65": Smooth(lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [-5, 5, 0],
                   0.9535288567, ge=lambda a, b, c: 48 - a * a - b * b - c * c,
                   bounds=[(-4.5, 4.5), (-4.5, 4.5), (-5, 5)]),
    "hs66": Smooth(lambda a, b, c: 0.2 * c - 0.8 * a, [0, 1.05, 2.9], 0.5181632741,
                   ge=lambda a, b, c: (b - exp(a), c - exp(b)),
                   bounds=[(0, 100), (0, 100), (0, 10)]),
    "hs71": Smooth(lambda a, b, c, d: a * d * (a + b + c) + c, [1, 5, 5, 1], 17.0140173,
                   lambda a, b, c, d: a * a + b * b + c * c + d * d - 40,
                   lambda a, b, c, d: a * b * c * d - 25, [(1, 5)] * 4),
    "hs72": Smooth(lambda *x: 1 + sum(x), [1] * 4, 727.67936,
                   ge=lambda a, b, c, d: (0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
                                          0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d),
                   bounds=[(1e-3, (4 - i) * 1e5) for i in range(4)]),
    "hs73": Smooth(lambda a, b, c, d: 24.55 * a + 26.75 * b + 39 * c + 40.5 * d, [1] * 4, 29.894378,
                   lambda *x: sum(x) - 1,
                   lambda a, b, c, d: (2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d - 5,
                                       12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 21 - 1.645 * sqrt(
                                           0.28 * a * a + 0.19 * b * b + 20.5 * c * c
                                           + 0.62 * d * d)), [_PLUS] * 4),
    "hs74": Smooth(lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [0] * 4,
                   5126.4981,
                   lambda a, b, c, d: (1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
                                       1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
                                       1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8),
                   lambda a, b, c, d: (d - c + 0.55, c - d + 0.55),
                   [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2),
    "hs77": Smooth(lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4
                   + (e - 1) ** 6, [2] * 5, 0.24150513,
                   lambda a, b, c, d, e: (a * a * d + sin(d - e) - 2 * _R2,
                                          b + c**4 * d * d - 8 - _R2)),
    "hs78": Smooth(lambda *x: np.prod(x), [-2, 1.5, 2, -1, -1], -2.91970041, _hs78),
    "hs79": Smooth(lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4
                   + (d - e) ** 4, [2] * 5, 0.0787768209,
                   lambda a, b, c, d, e: (a + b * b + c**3 - 2 - 3 * _R2,
                                          b - c * c + d + 2 - 2 * _R2, a * e - 2)),
    "hs80": Smooth(lambda *x: exp(np.prod(x)), [-2, 2, 2, -1, -1], 0.0539498478, _hs78,
                   bounds=[(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3),
    "hs83": Smooth(lambda a, b, c, d, e: 5.3578547 * c * c + 0.8356891 * a * e + 37.293239 * a
                   - 40792.141, [78, 33, 27, 27, 27], -30665.53867, ge=_hs83,
                   bounds=[(78, 102), (33, 45)] + [(27, 45)] * 3),
    "hs93": Smooth(lambda a, b, c, d, e, f: (0.0204 + 0.0607 * e * e) * a * d * (a + b + c)
                   + (0.0187 + 0.0437 * f * f) * b * c * (a + 1.57 * b + d),
                   [5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.075961,
                   ge=lambda a, b, c, d, e, f: (0.001 * a * b * c * d * e * f - 2.07,
                                                1 - 0.00062 * a * d * e * e * (a + b + c)
                                                - 0.00058 * b * c * f * f * (a + 1.57 * b + d)),
                   bounds=[_PLUS] * 6),
    "hs100": Smooth(lambda a, b, c, d, e, f, g: (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4
                    + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f * f + g**4 - 4 * f * g - 10 * f - 8 * g,
                    [1, 2, 0, 4, 0, 1, 1], 680.6300573,
                    ge=lambda a, b, c, d, e, f, g: (
                        127 - 2 * a * a - 3 * b**4 - c - 4 * d * d - 5 * e,
                        282 - 7 * a - 3 * b - 10 * c * c - d + e,
                        196 - 23 * a - b * b - 6 * f * f + 8 * g,
                        -4 * a * a - b * b + 3 * a * b - 2 * c * c - 5 * f + 11 * g)),
    "hs104": Smooth(_hs104, [6, 3, 0.4, 0.2, 6, 6, 1, 0.5], 3.9511634396,
                    ge=lambda a, b, c, d, e, f, g, h: (
                        1 - 0.0588 * e * g - 0.1 * a, 1 - 0.0588 * f * h - 0.1 * a - 0.1 * b,
                        1 - 4 * c / e - 2 / (c**0.71 * e) - 0.0588 * g / c**1.3,
                        1 - 4 * d / f - 2 / (d**0.71 * f) - 0.0588 * h / d**1.3,
                        _hs104(a, b, c, d, e, f, g, h) - 1, 4.2 - _hs104(a, b, c, d, e, f, g, h)),
                    bounds=[(0.1, 10)] * 8),
    "hs106": Smooth(lambda *x: sum(x[:3]), [5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.24802,
                    ge=lambda a, b, c, d, e, f, g, h: (
                        1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
                        a * f - 833.33252 * d - 100 * a + 83333.333,
                        b * g - 1250 * e - b * d + 1250 * d, c * h - 1250000 - c * e + 2500 * e),
                    bounds=[(100, 1e4)] + [(1000, 1e4)] * 2 + [(10, 1000)] * 5),
    "hs108": Smooth(lambda a, b, c, d, e, f, g, h, i: -(a * d - b * c + c * i - e * i + e * h
                                                        - f * g) / 2,
                    [1] * 9, -_R3 / 2, ge=_hs108, bounds=[_FREE] * 8 + [_PLUS]),
    "hs111": Smooth(lambda *x: exp(x) @ (_ENERGIES + x - log(exp(x).sum())), [-2.3] * 10,
                    -47.76109086, lambda *x: _ATOMS @ exp(x) - [2, 1, 1],
                    bounds=[(-100, 100)] * 10),
    "hs112": Smooth(lambda *x: x @ (_ENERGIES + log(x) - log(sum(x))), [0.1] * 10, -47.76109086,
                    lambda *x: _ATOMS @ x - [2, 1, 1], bounds=[(1e-6, None)] * 10),
    "hs113": Smooth(lambda a, b, c, d, e, f, g, h, i, j: a * a + b * b + a * b - 14 * a - 16 * b
                    + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2 + 2 * (f - 1) ** 2
                    + 5 * g * g + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45,
                    [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091,
                    ge=lambda a, b, c, d, e, f, g, h, i, j: (
                        105 - 4 * a - 5 * b + 3 * g - 9 * h, -10 * a + 8 * b + 17 * g - 2 * h,
                        8 * a - 2 * b - 5 * i + 2 * j + 12,
                        120 - 3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c * c + 7 * d,
                        40 - 5 * a * a - 8 * b - (c - 6) ** 2 + 2 * d,
                        30 - (a - 8) ** 2 / 2 - 2 * (b - 4) ** 2 - 3 * e * e + f,
                        -a * a - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
                        3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j)),
}
# fmt: on
