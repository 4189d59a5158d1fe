"""Values and gradients by PyTorch, of a vector or of a module's parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..protocols import Vector
from ._base import Differentiated, Layout, check_precision, library

_CUT_OFF = (
    "fun's result is not connected to x by PyTorch operations. Avoid detach, item and numpy in "
    "it, and write a constant branch as c + 0 * x.sum(). To fit a module's parameters, pass it as "
    "module=."
)


class _Torch(Differentiated):
    def __init__(self, fun: Callable[[Any], Any]) -> None:
        super().__init__(fun)
        library("torch")

    def keywords(self) -> dict[str, Any]:
        return {}

    def _apply(self, x: Any) -> Any:
        return self._fun(x)

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        torch = library("torch")
        with torch.inference_mode(False), torch.enable_grad():
            leaf = torch.tensor(x, dtype=torch.float64, device="cpu", requires_grad=True)
            value = self._apply(leaf.clone())  # PyTorch would not let fun overwrite the leaf.
            if not isinstance(value, torch.Tensor) or value.numel() != 1:
                raise TypeError(f"fun must return a tensor with one element, got {value!r}")
            if not torch.isfinite(value):  # Beyond the edge of its domain.
                return value.item(), np.full(x.size, np.nan)
            check_precision(value.dtype)
            gradient = None
            if value.requires_grad:
                (gradient,) = torch.autograd.grad(value, leaf, allow_unused=True)
        if gradient is None:  # Taking it for zero would call any point stationary.
            raise ValueError(_CUT_OFF)
        return value.item(), gradient.numpy().copy()

    def with_jacobian(self, x: Vector) -> tuple[Vector, Vector]:
        torch = library("torch")
        with torch.inference_mode(False), torch.enable_grad():
            leaf = torch.tensor(x, dtype=torch.float64, device="cpu", requires_grad=True)
            values = self._apply(leaf.clone())
            if not isinstance(values, torch.Tensor):
                raise TypeError(f"fun must return a tensor, got {values!r}")
            check_precision(values.dtype)
            flat = values.reshape(-1)
            rows = [
                torch.autograd.grad(value, leaf, retain_graph=True, allow_unused=True)[0]
                for value in (flat if flat.requires_grad else ())
            ]
        if not rows or rows[0] is None:
            raise ValueError(_CUT_OFF)
        return flat.detach().numpy().copy(), torch.stack(rows).numpy()


class _Module(_Torch):
    layout: Layout

    def __init__(self, fun: Callable[[Any], Any], module: Any) -> None:
        super().__init__(fun)
        if not isinstance(module, library("torch").nn.Module):
            raise TypeError(f"module must be a torch.nn.Module, got {type(module).__name__}")
        for name, part in module.named_modules():
            if part.training and "Dropout" in type(part).__name__ and getattr(part, "p", 0):
                raise ValueError(f"module's dropout {name!r} makes fun random; call module.eval()")
        trained = {name: p for name, p in module.named_parameters() if p.requires_grad}
        self._module, self._names = module, list(trained)
        self.layout = Layout("module", [p.detach().cpu().double() for p in trained.values()])

    def keywords(self) -> dict[str, Any]:
        return {"module": self._module}

    def unpack(self, x: Any) -> Any:
        parts = self.layout.split(library("torch").from_numpy(x))
        state = self._module.state_dict(keep_vars=True)
        # A shared parameter is in the state under each of its names.
        fitted = {id(state[name]): part for name, part in zip(self._names, parts, strict=True)}
        return {
            name: fitted.get(id(state[name]), v) for name, v in self._module.state_dict().items()
        }

    def _apply(self, x: Any) -> Any:
        torch, module = library("torch"), self._module
        tensors = dict(zip(self._names, self.layout.split(x), strict=True))
        for name, fixed in (*module.named_parameters(), *module.named_buffers()):
            if name not in tensors:  # A copy, since a call may update running statistics.
                dtype = torch.float64 if fixed.is_floating_point() else fixed.dtype
                tensors[name] = fixed.detach().to("cpu", dtype, copy=True)
        caller = torch.nn.ModuleDict({"inner": module})
        caller.forward = partial(self._fun, module)
        inner = {f"inner.{name}": tensor for name, tensor in tensors.items()}
        return torch.func.functional_call(caller, inner, ())
