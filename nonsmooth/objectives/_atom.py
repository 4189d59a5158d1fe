"""A user's value and proximal map as a term."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

from .._core.checks import check_count
from ..protocols import Vector
from ._term import AtomTerm, Term


def from_prox(
    value: Callable[[Vector], float],
    prox: Callable[[Vector, float], Vector],
    *,
    dim: int | None = None,
) -> Term:
    """Return a convex function as a term, given its value and its proximal map.

    Parameters
    ----------
    value : callable
        ``value(z)`` returns a number. It may be infinite outside a set, which ``prox`` must
        then return points of: allow for rounding there.
    prox : callable
        ``prox(z, step)`` returns the p that minimizes ``value(p) + sum((p - z)**2) / (2 * step)``.
    dim : int, optional
        The length of z. Without it the term takes its size from its sum, and acts on all of x.

    Returns
    -------
    Term
        It is solved and proven like a shipped one. `nonsmooth.testing.check_atom` tests it.

    Examples
    --------
    >>> import numpy as np
    >>> from nonsmooth import minimize
    >>> from nonsmooth.objectives import Linear, from_prox
    >>> ball = from_prox(
    ...     lambda z: 0.0 if z @ z <= 1 + 1e-12 else np.inf,
    ...     lambda z, step: z / max(1.0, np.linalg.norm(z)),
    ... )
    >>> result = minimize(Linear([3.0, 4.0]) + ball)
    >>> result.certified, round(result.fun, 4)
    (True, -5.0)
    """
    for name, function in (("value", value), ("prox", prox)):
        if not callable(function):
            raise TypeError(f"{name} must be callable, got {type(function).__name__}")
    size = None if dim is None else check_count("dim", dim)
    return _FromProx(SimpleNamespace(value=value, prox=prox, dim=size))


class _FromProx(AtomTerm):
    def __reduce__(self) -> tuple[Any, ...]:
        return partial(from_prox, dim=self.dim), (self.atom.value, self.atom.prox)

    def __repr__(self) -> str:
        return f"from_prox({getattr(self.atom.value, '__name__', self.atom.value)})"
