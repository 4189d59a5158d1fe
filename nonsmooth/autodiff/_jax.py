"""Values and gradients by JAX, in float64."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from .._core.meter import current_meter
from ..protocols import Vector
from ._base import Differentiated, Layout, check_precision, library


@contextmanager
def _own_caches(jax: Any) -> Iterator[None]:
    """Keep traces in float32 and in float64 from meeting.

    JAX remembers its conversion of a NumPy array, whatever the precision, for as long as a cached
    trace refers to it. The array then has the wrong type in the other precision.
    """
    clear = (lambda: None) if jax.config.jax_enable_x64 else jax.clear_caches
    clear()
    try:
        yield
    finally:
        clear()


class _Jax(Differentiated):
    def __init__(self, fun: Callable[[Any], Any], jit: bool, params: Any = None) -> None:
        super().__init__(fun)
        jax = library("jax")
        self._jit = jit
        self._compiled: dict[tuple[int, bool], tuple[int, Any]] = {}
        # JAX moved this switch out of jax.experimental.
        home = jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")
        self._x64 = home.enable_x64
        if params is not None:
            leaves, self._tree = jax.tree_util.tree_flatten(params)
            self.layout = Layout("params", leaves)

    def unpack(self, x: Any) -> Any:
        return self._tree.unflatten(self.layout.split(x)) if self.layout else x

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        value, gradient = self._evaluate(x, vector=False)
        return float(value), gradient

    def with_jacobian(self, x: Vector) -> tuple[Vector, Vector]:
        return self._evaluate(x, vector=True)

    def _evaluate(self, x: Vector, vector: bool) -> tuple[Vector, Vector]:
        jax = library("jax")
        both = self._compile(jax, x, vector) if self._jit else self._interpret(jax, vector)
        with self._x64(True):
            value, derivative = both(x if self._jit else jax.numpy.asarray(x))
            check_precision(value.dtype)
            return np.array(value), np.array(derivative)

    def _both(self, jax: Any, vector: bool) -> Any:
        if not vector:
            return jax.value_and_grad(lambda x: self._fun(self.unpack(x)))

        def values(x: Any) -> Any:
            return jax.numpy.ravel(self._fun(self.unpack(x)))

        def both(x: Any) -> Any:
            z = values(x)  # A Jacobian takes a pass for each row or each column.
            return z, (jax.jacfwd if z.size > x.size else jax.jacrev)(values)(x)

        return both

    def _compile(self, jax: Any, x: Vector, vector: bool) -> Any:
        """Compile ahead of time: an executable outlasts the caches, and holds no trace.

        It does hold the data that ``fun`` saw. So each run traces afresh, and compares the code.
        """
        run, key = current_meter.get(), (x.size, vector)
        if key not in self._compiled or (run and (id(self), key) not in run.memory):
            with _own_caches(jax), self._x64(True):
                lowered = jax.jit(self._both(jax, vector)).lower(x)
                code = hash(lowered.as_text())
                if key not in self._compiled or self._compiled[key][0] != code:
                    self._compiled[key] = code, lowered.compile()
            if run:
                run.memory[id(self), key] = True
        return self._compiled[key][1]

    def _interpret(self, jax: Any, vector: bool) -> Any:
        """Any call may trace a part of ``fun``, so the caches are ours for the whole run."""
        if (run := current_meter.get()) and id(self) not in run.memory:
            run.memory[id(self)] = run.cleanups.enter_context(_own_caches(jax))
        return self._both(jax, vector)

    def _params(self) -> Any:
        return self.unpack(self.layout.values) if self.layout else None

    def keywords(self) -> dict[str, Any]:
        return {"jit": self._jit, "params": self._params()}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Jax, (self._fun, self._jit, self._params())
