"""JAX and PyTorch functions as objectives. They need the extra ``jax`` or ``torch``.

At a kink, automatic differentiation can return a vector that is no subgradient: see the
manual's page on it before you declare a function convex.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from ._core.checks import check_flag
from ._core.extras import needs_extra
from .objectives import Function
from .protocols import Vector

__all__ = ["from_jax", "from_torch"]


def from_jax(
    fun: Callable[[Any], Any], *, dim: int | None = None, convex: bool = False, jit: bool = True
) -> Function:
    """Make a term of a JAX function. It runs in float64, whatever JAX's global setting.

    Parameters
    ----------
    fun : callable
        Takes an array of shape (dim,) and returns a scalar. Keep its data in NumPy arrays:
        JAX arrays that were made outside it are float32 by default.
    dim : int, optional
        The length of ``x``. With it, `nonsmooth.minimize` needs no ``x0``.
    convex : bool, default False
        Declares that the function is convex and its derivatives are subgradients.
    jit : bool, default True
        Compile it. Pass False if it branches in Python on the values of ``x``.

    Returns
    -------
    nonsmooth.objectives.Function

    Examples
    --------
    >>> from nonsmooth.autodiff import from_jax
    >>> oracle = from_jax(lambda x: abs(x).sum()).at([1.0, -2.0])
    >>> oracle.value, oracle.subgradient()
    (3.0, array([ 1., -1.]))
    """
    return _Adapted(_Jax(fun, check_flag("jit", jit)), True, dim=dim, convex=convex)


def from_torch(
    fun: Callable[[Any], Any], *, dim: int | None = None, convex: bool = False
) -> Function:
    """Make a term of a PyTorch function.

    Parameters
    ----------
    fun : callable
        Takes a float64 tensor of shape (dim,) on the CPU and returns a float64 scalar. The
        ``grad`` of other tensors that it uses is left alone.
    dim, convex
        As for `from_jax`.

    Returns
    -------
    nonsmooth.objectives.Function

    Examples
    --------
    >>> from nonsmooth.autodiff import from_torch
    >>> oracle = from_torch(lambda x: x.abs().sum()).at([1.0, -2.0])
    >>> oracle.value, oracle.subgradient()
    (3.0, array([ 1., -1.]))
    """
    return _Adapted(_Torch(fun), True, dim=dim, convex=convex)


class _Adapted(Function):
    """It pickles as the call that made it."""

    fun: _Differentiated

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(self.fun.adapter(), dim=self.dim, convex=self.convex), (self.fun._fun,)


def _library(name: str) -> Any:
    with needs_extra(name):
        return import_module(name)


class _Differentiated(ABC):
    def __init__(self, fun: Callable[[Any], Any]) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, got {type(fun).__name__}")
        self._fun = fun

    @abstractmethod
    def __call__(self, x: Vector) -> tuple[float, Vector]: ...

    @abstractmethod
    def adapter(self) -> Callable[..., Function]:
        """Return the public function that makes this one."""

    def __repr__(self) -> str:
        return str(getattr(self._fun, "__name__", self._fun))


def _check_precision(dtype: Any) -> None:
    if not str(dtype).endswith("float64"):
        raise TypeError(
            f"fun must return float64, got {dtype}: lower precision hides the last steps to a "
            "kink. Convert its data and parameters to float64."
        )


class _Jax(_Differentiated):
    def __init__(self, fun: Callable[[Any], Any], jit: bool) -> None:
        super().__init__(fun)
        jax = _library("jax")
        self._jit = jit
        self._both = jax.jit(jax.value_and_grad(fun)) if jit else jax.value_and_grad(fun)
        self._as_array = jax.numpy.asarray
        # JAX moved this switch out of jax.experimental.
        home = jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")
        self._x64 = home.enable_x64

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        with self._x64(True):
            value, gradient = self._both(self._as_array(x))
            _check_precision(value.dtype)
            return float(value), np.array(gradient)

    def adapter(self) -> Callable[..., Function]:
        return partial(from_jax, jit=self._jit)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Jax, (self._fun, self._jit)


class _Torch(_Differentiated):
    def __init__(self, fun: Callable[[Any], Any]) -> None:
        super().__init__(fun)
        _library("torch")

    def adapter(self) -> Callable[..., Function]:
        return from_torch

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        torch = _library("torch")
        with torch.inference_mode(False), torch.enable_grad():
            leaf = torch.tensor(x, dtype=torch.float64, device="cpu", requires_grad=True)
            value = self._fun(leaf.clone())  # PyTorch would not let fun overwrite the leaf.
            if not isinstance(value, torch.Tensor) or value.numel() != 1:
                raise TypeError(f"fun must return a tensor with one element, got {value!r}")
            if not torch.isfinite(value):  # Beyond the edge of its domain.
                return value.item(), np.full(x.size, np.nan)
            _check_precision(value.dtype)
            gradient = None
            if value.requires_grad:
                (gradient,) = torch.autograd.grad(value, leaf, allow_unused=True)
        if gradient is None:  # Taking it for zero would call any point stationary.
            raise ValueError(
                "fun's result is not connected to x by PyTorch operations. Avoid detach, item "
                "and numpy in it, and write a constant branch as c + 0 * x.sum()."
            )
        return value.item(), gradient.numpy().copy()
