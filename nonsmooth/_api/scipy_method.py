"""Our methods as the ``method`` of `scipy.optimize.minimize`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeResult

from .methods import method_name
from .minimize import minimize


def scipy_method(name: str | None = "auto") -> Callable[..., OptimizeResult]:
    """Return a method for `scipy.optimize.minimize`, and so for ``basinhopping``.

    Parameters
    ----------
    name : str, default "auto"
        A method of `minimize`.

    Returns
    -------
    callable
        It passes ``args``, ``jac``, ``bounds``, ``tol``, ``callback`` and ``options`` on to
        `minimize` and returns its result. It can be pickled.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.optimize
    >>> from nonsmooth import scipy_method
    >>> def distance(x):
    ...     return np.abs(x - 3).sum(), np.sign(x - 3)
    >>> scipy.optimize.minimize(distance, [0, 1], jac=True, method=scipy_method()).x.round(5)
    array([3., 3.])
    """
    return _ScipyMethod(method_name(name))


@dataclass(frozen=True, repr=False)
class _ScipyMethod:
    name: str

    def __call__(
        self,
        fun: Any,
        x0: Any,
        args: Any = (),
        *,
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        tol: float | None = None,
        callback: Callable[..., Any] | None = None,
        **options: Any,
    ) -> OptimizeResult:
        if hess is not None or hessp is not None:
            warnings.warn(
                f"Method {self.name} does not use Hessian information (hess, hessp).",
                RuntimeWarning,
                stacklevel=3,
            )
        if type(fun).__name__ == "MemoizeJac" and jac == fun.derivative:
            # scipy splits jac=True in two and remembers one point only. Asking for an earlier
            # point's subgradient would call the function again, beyond nfev and maxfev.
            fun, jac = _paired(fun, jac), True
        return minimize(
            fun,
            x0,
            args,
            self.name,
            jac,
            bounds=bounds,
            constraints=constraints,
            tol=tol,
            callback=callback,
            # scipy may pass arguments that it gains later, as None.
            options={name: value for name, value in options.items() if value is not None},
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return scipy_method, (self.name,)

    def __repr__(self) -> str:
        return f"scipy_method({self.name!r})"


def _paired(fun: Callable[..., Any], jac: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *args: (fun(x.copy(), *args), jac(x, *args))
