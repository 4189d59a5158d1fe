"""The front door: from scipy-style arguments to an objective and a method."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._core.checks import check_vector
from .._core.driver import drive
from .._core.memory import refusing
from .._core.meter import use_meter
from .._core.options import parse_options
from .._core.run import Run
from .._core.threads import use_threads
from ..objectives import as_term
from ..objectives._function import Function
from ..objectives._guarded_atom import is_atom
from ..objectives._term import Term
from ..protocols import Atom, Objective, Vector
from .bounds import parse_bounds
from .constraints import as_list, dim_of, parse_constraints, with_args
from .methods import METHODS, method_name, require_applicable, route_of

# What `path` carries from one run's memory to the next.
carried: ContextVar[Mapping[Hashable, Any] | None] = ContextVar("carried", default=None)


def minimize(
    fun: Objective | Atom | Callable[..., Any],
    x0: ArrayLike | None = None,
    args: Any = (),
    method: str | None = "auto",
    jac: Callable[..., Any] | bool | str | None = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimize a function that may have kinks.

    Parameters
    ----------
    fun : Objective or callable
        An object with ``at(x)``, such as a sum of `nonsmooth.objectives`, or
        ``fun(x, *args)``.
    x0 : array_like of shape (dim,), optional
        The start; zeros where the objective knows its size. It is never modified.
    args : tuple, optional
        Further arguments of a callable ``fun`` and ``jac``.
    method : str, default "auto"
        ``"auto"``, ``"subbfgs"``, ``"sublbfgs"``, ``"subgd"``, ``"bmrm"``, ``"ls-bmrm"``
        (or ``"ocas"``), ``"owlqn"``, ``"bundle"``, ``"sdca"``, ``"alm"``, ``"ipm"`` or
        ``"newton"``.
    jac : callable or bool, optional
        For a callable ``fun``: a function that returns a subgradient, True if ``fun``
        returns ``(value, subgradient)``, or nothing for finite differences.
    bounds : scipy.optimize.Bounds or sequence of (min, max), optional
        No function is called outside them, and ``x0`` is moved inside.
    constraints : constraint or list of them, optional
        scipy's ``LinearConstraint``, ``NonlinearConstraint`` or dict, or ``term <= number`` for a
        convex term. ``x0`` need not satisfy them.
    tol : float, default 1e-6
        The relative gap to reach: ``gap <= tol * min(abs(fun), abs(lower_bound))``.
    callback : callable, optional
        Called after each iteration with a copy of ``x``, or with a result if its only
        parameter is ``intermediate_result``. It may raise `StopIteration`.
    options : dict, optional
        Every method takes ``maxiter``, ``maxfev``, ``maxtime``, ``atol``, ``ctol``, ``eps``,
        ``convex``, ``disp``, ``seed`` and ``threads``. Quasi-Newton methods add ``maxcor``,
        ``line_search``, ``finish``, ``direction_tol``, ``direction_maxiter`` and
        ``min_curvature``; ``"owlqn"`` also takes ``direction``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        The best point seen as ``x``, with ``fun``, ``jac``, ``success``, ``status``,
        ``message``, ``nit``, ``nfev``, ``njev`` and ``ndir``; a proven ``lower_bound`` (or
        ``-inf``), ``gap`` and ``certified``; ``maxcv`` and ``multipliers``; ``history`` and
        ``phases``.

    Examples
    --------
    >>> from nonsmooth import minimize
    >>> from nonsmooth.objectives import L2, BinaryHinge
    >>> result = minimize(BinaryHinge([[1, 0], [0, 1], [-1, -1]], [1, 1, -1]) + L2(0.1))
    >>> result.certified, round(result.fun, 5)
    (True, 0.1)
    """
    name = method_name(method)
    settings = parse_options(options, tol, name, METHODS[name].options)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {type(callback).__name__}")
    objective = _as_objective(fun, args, jac)
    given = as_list(constraints)
    start = _start(x0, objective.dim or (dim_of(given) if x0 is None else None))
    objective._check_dim(start.size)
    if settings.eps is not None and settings.eps.size not in (1, start.size):
        raise ValueError(f"option eps must have length {start.size}, got {settings.eps.size}")
    box = parse_bounds(bounds, start.size)
    start = start if box is None else np.clip(start, *box)
    run = Run(objective, start, settings, box, parse_constraints(given, objective, start))
    run.memory.update(carried.get() or {})
    with use_threads(settings.threads), use_meter(run), run.cleanups, refusing(run.dim):
        require_applicable(name, run)
        return drive(run, name, route_of(name, run), callback)


def _as_objective(fun: Any, args: Any, jac: Any) -> Term:
    # A ufunc has a method at, of another meaning.
    if isinstance(fun, np.ufunc) or not (isinstance(fun, Objective) or is_atom(fun)):
        if not callable(fun):
            raise TypeError(f"fun must be callable or have a method at(x), got {fun!r}")
        extra = args if isinstance(args, tuple) else (args,)
        return Function(with_args(fun, extra), with_args(jac, extra) if callable(jac) else jac)
    if jac not in (None, False) or not (isinstance(args, tuple) and not args):
        raise ValueError("jac and args apply to a callable fun, not to an Objective")
    return as_term(fun)


def _start(x0: ArrayLike | None, dim: int | None) -> Vector:
    if x0 is None:
        if dim is None:
            raise ValueError("x0 is required: the objective does not know its size (dim)")
        return np.zeros(dim)
    start = check_vector("x0", x0, dim).copy()
    if start.size == 0:
        raise ValueError("x0 is empty")
    return start
