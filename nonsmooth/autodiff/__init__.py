"""JAX and PyTorch functions as objectives. They need the extra ``jax`` or ``torch``.

At a kink, automatic differentiation can return a vector that is no subgradient: see the
manual's page on it before you declare a function convex.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from .._core.checks import check_flag, check_vector
from ..objectives import Function
from ..protocols import Vector
from ._base import Differentiated
from ._jax import _Jax
from ._torch import _Module, _Torch

__all__ = ["from_jax", "from_torch"]


def from_jax(
    fun: Callable[[Any], Any],
    *,
    dim: int | None = None,
    params: Any = None,
    convex: bool = False,
    jit: bool = True,
) -> _Adapted:
    """Make a term of a JAX function. It runs in float64, whatever JAX's global setting.

    Unless ``jax_enable_x64`` is set, JAX's caches are cleared before and after ``fun`` is traced,
    since they confuse the two precisions. Your other jitted functions then compile again.

    Parameters
    ----------
    fun : callable
        Takes an array of shape (dim,) and returns a scalar. Keep its data in NumPy arrays:
        JAX arrays that were made outside it are float32 by default.
    dim : int, optional
        The length of ``x``. With it, `nonsmooth.minimize` needs no ``x0``.
    params : pytree of arrays, optional
        With it, ``fun`` takes a pytree like this one, whose leaves in a row are ``x``.
    convex : bool, default False
        Declares that the function is convex and its derivatives are subgradients.
    jit : bool, default True
        Compile it. Pass False if it branches in Python on the values of ``x``.

    Returns
    -------
    nonsmooth.objectives.Function
        With ``params``, its ``x0`` holds their values, and ``unpack(x)`` returns a pytree.

    Examples
    --------
    >>> from nonsmooth.autodiff import from_jax
    >>> oracle = from_jax(lambda x: abs(x).sum()).at([1.0, -2.0])
    >>> oracle.value, oracle.subgradient()
    (3.0, array([ 1., -1.]))
    """
    return _Adapted(_Jax(fun, check_flag("jit", jit), params), dim, convex)


def from_torch(
    fun: Callable[[Any], Any], *, dim: int | None = None, module: Any = None, convex: bool = False
) -> _Adapted:
    """Make a term of a PyTorch function.

    Parameters
    ----------
    fun : callable
        Takes a float64 tensor of shape (dim,) on the CPU and returns a float64 scalar. The
        ``grad`` of other tensors that it uses is left alone.
    module : torch.nn.Module, optional
        With it, ``fun`` takes the module. For the time of the call it is in float64, and its
        trainable parameters in a row are ``x``.
    dim, convex
        As for `from_jax`.

    Returns
    -------
    nonsmooth.objectives.Function
        With ``module``, its ``x0`` holds the parameters' values, and ``unpack(x)`` returns a
        state for ``module.load_state_dict``.

    Examples
    --------
    >>> from nonsmooth.autodiff import from_torch
    >>> oracle = from_torch(lambda x: x.abs().sum()).at([1.0, -2.0])
    >>> oracle.value, oracle.subgradient()
    (3.0, array([ 1., -1.]))
    """
    return _Adapted(_Torch(fun) if module is None else _Module(fun, module), dim, convex)


class _Adapted(Function):
    """It pickles as the call that made it."""

    fun: Differentiated

    def __init__(self, fun: Differentiated, dim: int | None, convex: bool) -> None:
        self.x0 = None if fun.layout is None else fun.layout.values
        if self.x0 is not None and dim not in (None, self.x0.size):
            raise ValueError(f"dim is {dim}, but there are {self.x0.size} parameters")
        super().__init__(fun, True, dim=dim if self.x0 is None else self.x0.size, convex=convex)

    def unpack(self, x: ArrayLike) -> Any:
        """Return ``x`` as a pytree like ``params``, or as a state of ``module``."""
        return self.fun.unpack(check_vector("x", x, self.dim, finite=False).copy())

    def _with_jacobian(self, x: Vector) -> tuple[Vector, Vector]:
        """For a constraint or `compose`, which take a function of several values."""
        return self.fun.with_jacobian(x)

    def __reduce__(self) -> tuple[Any, ...]:
        adapter: Callable[..., Function] = from_jax if isinstance(self.fun, _Jax) else from_torch
        keywords = {"dim": self.dim, "convex": self.convex, **self.fun.keywords()}
        return partial(adapter, **keywords), (self.fun._fun,)
