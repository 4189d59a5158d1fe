"""A term of a smooth vector function of x."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._core.checks import check_vector
from .._core.jacobians import Image, VectorFunction, check_jacobian
from .._core.meter import current_meter
from ..protocols import Atom, Objective, Vector
from ._term import Term, as_term


def differentiated(name: str, fun: Any, jac: Any) -> tuple[Callable[..., Any], Any]:
    """Return a function and its ``jac``. A term brings its own."""
    if not isinstance(fun, Term):
        if not callable(fun):
            raise TypeError(f"{name} must be callable, got {type(fun).__name__}")
        return fun, jac
    if callable(jac):
        raise ValueError(f"{name} is a term, which has its own derivatives: leave out jac")
    return getattr(fun, "_with_jacobian", None) or partial(_value_and_slope, fun), True


def _value_and_slope(term: Term, x: Vector) -> tuple[float, Vector]:
    oracle = term.at(x)
    finite = math.isfinite(oracle.value)
    return oracle.value, oracle.subgradient() if finite else np.full(x.size, np.nan)


class NonlinearComposed(Term):
    """``term(fun(x))``."""

    convex = False

    def __init__(self, term: Objective | Atom, fun: Any, jac: Any = None) -> None:
        self.term, self.fun, self.jac = as_term(term), fun, jac
        self._fun, self._jac = differentiated("fun", fun, check_jacobian("jac", jac))
        self.dim = fun.dim if isinstance(fun, Term) else None
        self.smooth, self.exact_argsup = self.term.smooth, self.term.exact_argsup

    def _at(self, x: Vector) -> NonlinearOracle:
        meter = current_meter.get()
        memory = meter.memory if meter else {}
        if id(self) not in memory:
            memory[id(self)] = VectorFunction("compose's fun", self._fun, self._jac, charged=True)
        image = memory[id(self)].at(x)
        if (size := image.values.size) == 0 or self.term.dim not in (None, size):
            wanted = "some" if self.term.dim is None else f"the term's dim, {self.term.dim}"
            raise ValueError(f"compose's fun returned {size} values, but needs {wanted}")
        self.term._check_dim(size)
        return NonlinearOracle(self.term, image)

    def __repr__(self) -> str:
        return f"compose({self.term!r}, {getattr(self.fun, '__name__', self.fun)})"


class NonlinearOracle:
    def __init__(self, term: Term, image: Image) -> None:
        self.image = image
        self._inner = term._at(image.values) if np.isfinite(image.values).all() else None
        self.value = math.nan if self._inner is None else float(self._inner.value)

    @property
    def error(self) -> float:
        return float(getattr(self._inner, "error", 0.0))

    def subgradient(self) -> Vector:
        if self._inner is None:
            return np.full(self.image.x.size, np.nan)
        slope: Vector = self._inner.subgradient() @ self.image.jacobian()
        return slope

    def argsup(self, p: Vector) -> Vector:
        if self._inner is None:
            return self.subgradient()
        J, p = self.image.jacobian(), check_vector("p", p, self.image.x.size, finite=False)
        slope: Vector = self._inner.argsup(J @ p) @ J
        return slope
