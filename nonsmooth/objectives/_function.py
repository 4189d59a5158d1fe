"""A plain callable as a term."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.checks import check_count, check_flag
from .._core.differences import Differences
from .._core.meter import current_meter
from .._core.threads import call_user
from ..protocols import SubdifferentialOracle, Vector
from ._guard import checked_subgradient, checked_value
from ._term import Term

# scipy's names for its kinds of finite differences. All of them select ours.
_SCHEMES = ("2-point", "3-point", "cs")


class Function(Term):
    """A callable as a term, to be added to losses and penalties.

    It knows one subgradient at each point, so solvers let those at nearby trial points stand
    in for ``argsup``.

    Parameters
    ----------
    fun : callable
        ``fun(x)`` returns the value, for ``x`` of shape (dim,). It may overwrite ``x``.
    jac : callable or bool, optional
        A function that returns a subgradient, shape (dim,); True if ``fun`` returns
        ``(value, subgradient)``; or nothing for finite differences, which take at least
        ``2 * dim`` values each and prove no bound.
    dim : int, optional
        The length of ``x``. With it, `nonsmooth.minimize` needs no ``x0``.
    convex : bool, default False
        Declares the function convex, which allows a proven lower bound.

    Examples
    --------
    >>> import numpy as np
    >>> from nonsmooth import minimize
    >>> from nonsmooth.objectives import L2, Function
    >>> distance = Function(lambda x: abs(x[0] - 3), lambda x: np.sign(x - 3), dim=1, convex=True)
    >>> result = minimize(distance + L2(1.0))
    >>> result.certified, round(result.fun, 5)
    (True, 2.5)
    """

    smooth = None
    exact_argsup = False
    _is_users = True  # All the work of an evaluation is in the user's code.

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | bool | str | None = None,
        *,
        dim: int | None = None,
        convex: bool = False,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, got {type(fun).__name__}")
        if isinstance(jac, str) and jac not in _SCHEMES:
            raise ValueError(f"jac as a string must be one of {_SCHEMES}, got {jac!r}")
        if not (jac is None or callable(jac) or isinstance(jac, (bool, np.bool_, str))):
            raise TypeError(f"jac must be callable, True or None, got {type(jac).__name__}")
        self.fun = fun
        self.jac = jac if callable(jac) else bool(jac) and not isinstance(jac, str)
        self.dim = None if dim is None else check_count("dim", dim)
        self.convex = check_flag("convex", convex)

    def _at(self, x: Vector) -> SubdifferentialOracle:
        return _FunctionOracle(self, x)

    def _value(self, x: Vector) -> float:
        answer = call_user(self.fun, x.copy())
        if isinstance(answer, tuple) and len(answer) == 2:
            raise ValueError(
                "fun must return a scalar, got a pair; if that is (value, subgradient), "
                "pass jac=True"
            )
        return checked_value(answer)

    def _differences(self, dim: int) -> Differences:
        """Return the run's own differences, which remember the spacings that they have found."""
        meter = current_meter.get()
        memory = meter.memory if meter else {}
        if id(self) not in memory:
            memory[id(self)] = Differences(self._value, dim, meter)
        differences: Differences = memory[id(self)]
        return differences

    def __repr__(self) -> str:
        return f"Function({getattr(self.fun, '__name__', self.fun)})"


class _FunctionOracle:
    def __init__(self, function: Function, x: Vector) -> None:
        self._function, self._x = function, x
        self._g: Vector | None = None
        self.error = 0.0
        if function.jac is not True:
            self.value = function._value(x)
            return
        answer = call_user(function.fun, x.copy())
        listed = isinstance(answer, (tuple, list))
        if not listed or len(answer) < 2:  # Further items are ignored, as in scipy.
            found = type(answer).__name__ + (f" of length {len(answer)}" if listed else "")
            raise TypeError(f"with jac=True, fun must return (value, subgradient), got {found}")
        self.value = checked_value(answer[0])
        # Beyond the edge of its domain a function need not have a subgradient.
        outside = answer[1] is None and not np.isfinite(self.value)
        self._g = np.full(x.size, np.nan) if outside else checked_subgradient(answer[1], x.size)

    def subgradient(self) -> Vector:
        if self._g is None:
            function, x = self._function, self._x
            if callable(function.jac):
                self._g = checked_subgradient(call_user(function.jac, x.copy()), x.size)
            else:
                self._g, self.error = function._differences(x.size).subgradient(x, self.value)
        return self._g.copy()

    def argsup(self, p: Vector) -> Vector:
        return self.subgradient()
