"""Residuals of nonlinear models, each with a start.

The first are of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981). The others are models of NIST's
reference sets for nonlinear regression, on data that is drawn here from the model, with noise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import arctan, cos, exp, log, pi, sin, sqrt

Fit = tuple[Callable[[Any], Any], list[float]]


def _drawn(model: Callable[..., Any], t: Any, truth: list[float], start: list[float]) -> Fit:
    y = model(t, *truth)
    y = y + 0.01 * y.std() * np.random.default_rng(t.size).standard_t(3, t.size)
    return lambda x: model(t, *x) - y, start


def _of(residuals: Callable[..., Any], start: list[float]) -> Fit:
    return lambda x: np.array(residuals(*x)), start


def _watson(*x):
    t, powers = np.arange(1, 30)[:, None] / 29, np.arange(len(x))
    r = (powers * t ** (powers - 1.0)) @ x - (t**powers @ x) ** 2 - 1
    return [*r, x[0], x[1] - x[0] ** 2 - 1]


def _peaks(t, a, b, c, d, e, f, g, h):
    return a * exp(-b * t) + c * exp(-(((t - d) / e) ** 2)) + f * exp(-(((t - g) / h) ** 2))


def _cubics(t, a, b, c, d, e, f, g):
    return (a + t * (b + t * (c + t * d))) / (1 + t * (e + t * (f + t * g)))


_I10, _I15, _T20 = np.arange(1, 11), np.arange(1, 16), np.arange(1, 21) / 5
_T13, _T21, _T51 = np.arange(1, 14) / 10, np.linspace(-1, 1, 21), np.arange(51) / 10
_BARD = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
_U = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
_ENZYME = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
# fmt: off
_MEYER = np.array([34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147,
                   4427, 3820, 3307, 2872])
_IMPULSE = (exp(-_T51) / 2 - exp(-2 * _T51) + exp(-3 * _T51) / 2
            + 1.5 * exp(-1.5 * _T51) * sin(7 * _T51) + exp(-2.5 * _T51) * sin(5 * _T51))

FITS: dict[str, Fit] = {
    "rosenbrock": _of(lambda a, b: (10 * (b - a * a), 1 - a), [-1.2, 1]),
    "beale": _of(lambda a, b: [1.5, 2.25, 2.625] - a * (1 - b ** np.arange(1, 4)), [1, 1]),
    "brown-badly-scaled": _of(lambda a, b: (a - 1e6, b - 2e-6, a * b - 2), [1, 1]),
    "jennrich-sampson": _of(lambda a, b: 2 + 2 * _I10 - exp(_I10 * a) - exp(_I10 * b), [0.3, 0.4]),
    "madsen": _of(lambda a, b: (a * a + b * b + a * b, sin(a), cos(b)), [3, 1]),
    "bard": _of(lambda a, b, c: _BARD - a - _I15 / ((16 - _I15) * b
                                                    + np.minimum(_I15, 16 - _I15) * c), [1, 1, 1]),
    "meyer": _of(lambda a, b, c: a * exp(b / (50 + 5 * np.arange(16) + c)) - _MEYER,
                 [0.02, 4000, 250]),
    "box": _of(lambda a, b, c: exp(-_I10 * a / 10) - exp(-_I10 * b / 10)
               - c * (exp(-_I10 / 10) - exp(-1.0 * _I10)), [0, 10, 20]),
    "powell-singular": _of(lambda a, b, c, d: (a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2,
                                               sqrt(10) * (a - d) ** 2), [3, -1, 0, 1]),
    "kowalik-osborne": _of(lambda a, b, c, d: _ENZYME - a * _U * (_U + b) / (_U * (_U + c) + d),
                           [0.25, 0.39, 0.415, 0.39]),
    "brown-dennis": _of(lambda a, b, c, d: (a + _T20 * b - exp(_T20)) ** 2
                        + (c + d * sin(_T20) - cos(_T20)) ** 2, [25, 5, -5, -1]),
    "rational-exp": _of(lambda a, b, c, d, e: (a + b * _T21) / (1 + _T21 * (c + _T21 * (
                        d + _T21 * e))) - exp(_T21), [0.5, 0, 0, 0, 0]),
    "watson": _of(_watson, [0] * 6),
    "impulse": _of(lambda a, b, c, d, e, f: a * exp(-b * _T51) * cos(c * _T51 + d)
                   + e * exp(-f * _T51) - _IMPULSE, [2, 2, 7, 0, -2, 1]),
    "misra": _drawn(lambda t, a, b: a * (1 - exp(-b * t)), np.linspace(77, 760, 14),
                    [238.9, 5.5e-4], [500, 1e-4]),
    "chwirut": _drawn(lambda t, a, b, c: exp(-a * t) / (b + c * t), np.linspace(0.5, 6, 54),
                      [0.167, 5.2e-3, 0.012], [0.1, 0.01, 0.02]),
    "danwood": _drawn(lambda t, a, b: a * t**b, np.linspace(1.3, 1.7, 6), [0.77, 3.86], [1, 5]),
    "rat42": _drawn(lambda t, a, b, c: a / (1 + exp(b - c * t)), np.linspace(9, 79, 9),
                    [72.5, 2.62, 0.067], [100, 1, 0.1]),
    "rat43": _drawn(lambda t, a, b, c, d: a * exp(-log(1 + exp(b - c * t)) / d),
                    np.arange(1.0, 16), [700, 5.28, 0.76, 1.28], [700, 5, 0.75, 1.3]),
    "eckerle": _drawn(lambda t, a, b, c: a / b * exp(-(((t - c) / b) ** 2) / 2),
                      np.linspace(430, 470, 35), [1.55, 4.09, 451.5], [1.5, 5, 450]),
    "roszman": _drawn(lambda t, a, b, c, d: a - b * t - arctan(c / (t - d)) / pi,
                      np.linspace(-4870, -460, 25), [0.2, -6.2e-6, 1204, -181],
                      [0.1, -1e-5, 1000, -100]),
    "osborne": _drawn(lambda t, a, b, c, d, e: a + b * exp(-d * t) + c * exp(-e * t),
                      10.0 * np.arange(33), [0.375, 1.94, -1.46, 0.0129, 0.0221],
                      [0.5, 1.5, -1, 0.01, 0.02]),
    "kirby": _drawn(lambda t, a, b, c, d, e: (a + t * (b + t * c)) / (1 + t * (d + t * e)),
                    np.linspace(10, 370, 151), [1.67, -0.139, 2.6e-3, -1.72e-3, 2.17e-5],
                    [2, -0.1, 0.003, -0.001, 1e-5]),
    "thurber": _drawn(_cubics, np.linspace(-3, 2.2, 37), [1288, 1491, 583, 75.4, 0.97, 0.4, 0.05],
                      [1300, 1500, 500, 75, 1, 0.4, 0.05]),
    "gauss": _drawn(_peaks, np.arange(1.0, 251), [98.8, 0.0105, 100.5, 67.5, 23.1, 72, 179, 18.4],
                    [97, 0.009, 100, 65, 20, 70, 178, 16.5]),
}
# fmt: on
