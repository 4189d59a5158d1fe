"""Solvers for a plain ``f(x) -> (value, subgradient)``, each set to go as far as it can."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import scipy.optimize

import nonsmooth
from nonsmooth.protocols import Vector

Fun = Callable[[Vector], tuple[float, Vector]]
Solver = Callable[[Fun, Vector], Any]
_MANY = 10**6


def solvers() -> dict[str, Solver]:
    """Return the solvers by name, with a notice for each peer that is not installed."""
    found: dict[str, Solver] = {
        "nonsmooth": partial(nonsmooth.minimize, jac=True),
        "nonsmooth, bundle": partial(nonsmooth.minimize, jac=True, method="bundle"),
        "scipy BFGS": _scipy("BFGS", gtol=0),
        "scipy L-BFGS-B": _scipy("L-BFGS-B", gtol=0, ftol=0, maxfun=_MANY),
        "scipy Nelder-Mead": _nelder_mead,
    }
    with warnings.catch_warnings():  # PyGRANSO 1.2 imports a name that numpy 2 has dropped.
        warnings.simplefilter("ignore")
        vars(import_module("numpy.core.numeric")).setdefault("Inf", np.inf)
    for name, module, solve in (
        ("PyGRANSO", "pygranso.pygranso", _pygranso),
        ("nsopy, universal fast gradient", "nsopy.methods.universal", _nsopy),
    ):
        try:
            import_module(module)
        except ImportError as error:
            print(f"Skipping {name}: {error}")
        else:
            found[name] = solve
    return found


def _scipy(method: str, **options: float) -> Solver:
    options["maxiter"] = _MANY
    return partial(scipy.optimize.minimize, jac=True, method=method, options=options)


def _nelder_mead(fun: Fun, x0: Vector) -> None:
    options = {"xatol": 0, "fatol": 0, "maxiter": _MANY, "maxfev": _MANY, "adaptive": True}
    scipy.optimize.minimize(lambda x: fun(x)[0], x0, method="Nelder-Mead", options=options)


def _pygranso(fun: Fun, x0: Vector) -> None:
    import torch
    from pygranso.pygranso import pygranso
    from pygranso.pygransoStruct import pygransoStruct

    def combined(variables: Any) -> list[Any]:
        value, g = fun(variables.x.detach().numpy().ravel())
        return [float(value), torch.tensor(g).reshape(-1, 1), None, None, None, None]

    options = pygransoStruct()
    options.x0 = torch.tensor(x0).reshape(-1, 1)
    options.torch_device = torch.device("cpu")
    options.globalAD, options.print_level, options.maxit, options.opt_tol = False, 0, _MANY, 0.0
    # Its QP serves only the stopping test here. One subgradient spares it the time.
    options.ngrad, options.quadprog_info_msg = 1, False
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        pygranso({"x": [x0.size, 1]}, combined, options)


def _nsopy(fun: Fun, x0: Vector) -> None:
    """Its bundle method needs a Gurobi licence. Its methods start at 0, so x is shifted."""
    from nsopy.methods.universal import UniversalFGM

    epsilon = 1e-6 * max(1.0, abs(fun(x0)[0]))

    def negated(z: Vector) -> tuple[int, float, Vector]:
        value, g = fun(x0 + z)
        return 0, -value, -g

    # Its steps go uphill, and "min" is the sense that hands them the oracle as it is.
    method = UniversalFGM(negated, np.asarray, dimension=x0.size, epsilon=epsilon, sense="min")
    try:
        for _ in range(_MANY):
            method.dual_step()
    except OverflowError:  # Its estimate of the smoothness has outgrown a float.
        return
