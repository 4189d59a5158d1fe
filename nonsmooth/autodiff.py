"""JAX and PyTorch functions as objectives. They need the extra ``jax`` or ``torch``.

At a kink, automatic differentiation can return a vector that is no subgradient: see the
manual's page on it before you declare a function convex.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._core.checks import as_floats, check_flag, check_vector
from ._core.extras import needs_extra
from ._core.meter import current_meter
from .objectives import Function
from .protocols import Vector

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

    fun: _Differentiated

    def __init__(self, fun: _Differentiated, dim: int | None, convex: bool) -> None:
        self.x0 = None if fun.layout is None else fun.layout.values
        if self.x0 is not None and dim not in (None, self.x0.size):
            raise ValueError(f"dim is {dim}, but there are {self.x0.size} parameters")
        super().__init__(fun, True, dim=dim if self.x0 is None else self.x0.size, convex=convex)

    def unpack(self, x: ArrayLike) -> Any:
        """Return ``x`` as a pytree like ``params``, or as a state of ``module``."""
        return self.fun.unpack(check_vector("x", x, self.dim, finite=False).copy())

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(self.fun.adapter(), dim=self.dim, convex=self.convex), (self.fun._fun,)


def _library(name: str) -> Any:
    with needs_extra(name):
        return import_module(name)


class _Layout:
    """Arrays of any shapes, in a row."""

    def __init__(self, name: str, arrays: Sequence[Any]) -> None:
        arrays = [as_floats(name, array) for array in arrays]
        if not any(array.size for array in arrays):
            raise ValueError(f"{name} has no parameters to fit")
        self.values = np.concatenate([array.ravel() for array in arrays])
        self._shapes = [array.shape for array in arrays]

    def split(self, x: Any) -> list[Any]:
        """Cut a vector of any of the libraries into the arrays."""
        starts = accumulate(map(math.prod, self._shapes), initial=0)
        pieces = zip(starts, self._shapes, strict=False)
        return [x[start : start + math.prod(shape)].reshape(shape) for start, shape in pieces]


class _Differentiated(ABC):
    layout: _Layout | None = None

    def __init__(self, fun: Callable[[Any], Any]) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be callable, got {type(fun).__name__}")
        self._fun = fun

    @abstractmethod
    def __call__(self, x: Vector) -> tuple[float, Vector]: ...

    @abstractmethod
    def adapter(self) -> Callable[..., Function]:
        """Return the public function that makes this one."""

    def unpack(self, x: Any) -> Any:
        return x

    def __repr__(self) -> str:
        return str(getattr(self._fun, "__name__", self._fun))


def _check_precision(dtype: Any) -> None:
    if not str(dtype).endswith("float64"):
        raise TypeError(
            f"fun must return float64, got {dtype}: lower precision hides the last steps to a "
            "kink. Convert its data and parameters to float64."
        )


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


class _Jax(_Differentiated):
    def __init__(self, fun: Callable[[Any], Any], jit: bool, params: Any = None) -> None:
        super().__init__(fun)
        jax = _library("jax")
        self._jit = jit
        self._compiled: dict[int, Any] = {}
        # JAX moved this switch out of jax.experimental.
        home = jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")
        self._x64 = home.enable_x64
        if params is not None:
            leaves, self._tree = jax.tree_util.tree_flatten(params)
            self.layout = _Layout("params", leaves)

    def unpack(self, x: Any) -> Any:
        return self._tree.unflatten(self.layout.split(x)) if self.layout else x

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        jax = _library("jax")
        both = self._compile(jax, x) if self._jit else self._interpret(jax)
        with self._x64(True):
            value, gradient = both(x if self._jit else jax.numpy.asarray(x))
            _check_precision(value.dtype)
            return float(value), np.array(gradient)

    def _both(self, jax: Any) -> Any:
        return jax.value_and_grad(lambda x: self._fun(self.unpack(x)))

    def _compile(self, jax: Any, x: Vector) -> Any:
        """Compile ahead of time: an executable outlasts the caches, and holds no trace."""
        if x.size not in self._compiled:
            with _own_caches(jax), self._x64(True):
                self._compiled[x.size] = jax.jit(self._both(jax)).lower(x).compile()
        return self._compiled[x.size]

    def _interpret(self, jax: Any) -> Any:
        """Any call may trace a part of ``fun``, so the caches are ours for the whole run."""
        if (run := current_meter.get()) and id(self) not in run.memory:
            run.memory[id(self)] = run.cleanups.enter_context(_own_caches(jax))
        return self._both(jax)

    def _params(self) -> Any:
        return self.unpack(self.layout.values) if self.layout else None

    def adapter(self) -> Callable[..., Function]:
        return partial(from_jax, jit=self._jit, params=self._params())

    def __reduce__(self) -> tuple[Any, ...]:
        return _Jax, (self._fun, self._jit, self._params())


class _Torch(_Differentiated):
    def __init__(self, fun: Callable[[Any], Any]) -> None:
        super().__init__(fun)
        _library("torch")

    def adapter(self) -> Callable[..., Function]:
        return from_torch

    def _apply(self, x: Any) -> Any:
        return self._fun(x)

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        torch = _library("torch")
        with torch.inference_mode(False), torch.enable_grad():
            leaf = torch.tensor(x, dtype=torch.float64, device="cpu", requires_grad=True)
            value = self._apply(leaf.clone())  # PyTorch would not let fun overwrite the leaf.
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
                "and numpy in it, and write a constant branch as c + 0 * x.sum(). To fit a "
                "module's parameters, pass it as module=."
            )
        return value.item(), gradient.numpy().copy()


class _Module(_Torch):
    layout: _Layout

    def __init__(self, fun: Callable[[Any], Any], module: Any) -> None:
        super().__init__(fun)
        if not isinstance(module, _library("torch").nn.Module):
            raise TypeError(f"module must be a torch.nn.Module, got {type(module).__name__}")
        for name, part in module.named_modules():
            if part.training and "Dropout" in type(part).__name__ and getattr(part, "p", 0):
                raise ValueError(f"module's dropout {name!r} makes fun random; call module.eval()")
        trained = {name: p for name, p in module.named_parameters() if p.requires_grad}
        self._module, self._names = module, list(trained)
        self.layout = _Layout("module", [p.detach().cpu().double() for p in trained.values()])

    def adapter(self) -> Callable[..., Function]:
        return partial(from_torch, module=self._module)

    def unpack(self, x: Any) -> Any:
        parts = self.layout.split(_library("torch").from_numpy(x))
        state = self._module.state_dict(keep_vars=True)
        # A shared parameter is in the state under each of its names.
        fitted = {id(state[name]): part for name, part in zip(self._names, parts, strict=True)}
        return {
            name: fitted.get(id(state[name]), v) for name, v in self._module.state_dict().items()
        }

    def _apply(self, x: Any) -> Any:
        torch, module = _library("torch"), self._module
        tensors = dict(zip(self._names, self.layout.split(x), strict=True))
        for name, fixed in (*module.named_parameters(), *module.named_buffers()):
            if name not in tensors:  # A copy, since a call may update running statistics.
                dtype = torch.float64 if fixed.is_floating_point() else fixed.dtype
                tensors[name] = fixed.detach().to("cpu", dtype, copy=True)
        caller = torch.nn.ModuleDict({"inner": module})
        caller.forward = partial(self._fun, module)
        inner = {f"inner.{name}": tensor for name, tensor in tensors.items()}
        return torch.func.functional_call(caller, inner, ())
