"""Regularization paths: one loss and one penalty, at many weights."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._core.checks import as_floats, check_vector
from .._core.options import parse_options
from .._core.result import Status
from .._core.threads import use_threads
from .._core.tolerance import ROUNDING
from .._solvers.composite.linear.warm import WarmStart
from ..objectives import as_term
from ..objectives._term import Sum, Term
from ..protocols import Objective, Vector
from .bounds import parse_bounds
from .constraints import as_list, dim_of
from .first_weight import Family, first_weight
from .methods import METHODS, method_name
from .minimize import _as_objective, _start, carried, minimize
from .path_progress import PathProgress
from .smooth_path import SmoothPath

# The default weights: how many, and the last one's share of the first.
_COUNT, _LAST = 100, 1e-3
# The tolerance of the solves that find the first weight. Their x is off by about its root.
_CLOSE = 1e-12
# Any other keyword is for `minimize` to judge.
_KNOWN = {"method", "tol", "options", "bounds", "constraints", "callback"}


class Path(Sequence[OptimizeResult]):
    """The results of `path`, in the order of its weights.

    Attributes
    ----------
    weights : ndarray of shape (count,)
    x : ndarray of shape (count, dim)
        The solution at each weight.

    Examples
    --------
    >>> from nonsmooth import path
    >>> from nonsmooth.objectives import L1, Squared
    >>> path(Squared([[1.0]], [3.0]), L1(1.0), [4.0, 1.0]).x.round(3)
    array([[0.],
           [2.]])
    """

    def __init__(self, weights: Vector, results: Sequence[OptimizeResult]) -> None:
        self.weights, self._results = weights, list(results)

    @cached_property
    def x(self) -> Vector:
        return np.array([result.x for result in self._results])

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> OptimizeResult: ...
    @overload
    def __getitem__(self, index: slice) -> Path: ...
    def __getitem__(self, index: int | slice) -> OptimizeResult | Path:
        if isinstance(index, slice):
            return Path(self.weights[index], self._results[index])
        return self._results[index]

    def __repr__(self) -> str:
        certified = sum(result.certified for result in self._results)
        return f"Path({len(self)} weights, {certified} certified)"


def path(
    loss: Objective | Callable[..., Any],
    penalty: Objective,
    weights: ArrayLike | None = None,
    **keywords: Any,
) -> Path:
    """Minimize ``loss + w * penalty`` for each weight ``w``.

    The weights are solved from the largest down, each from the solution before it.

    Parameters
    ----------
    loss : Objective or callable
        As ``fun`` of `minimize`.
    penalty : Objective
        Any term or sum, such as ``L1(1)`` or ``L1(0.9) + L2(0.1)``.
    weights : array_like of shape (count,), optional
        Non-negative, in any order. By default, 100 that fall geometrically to a thousandth of
        the first. That is the least at which the penalty zeroes all that it acts on, or, where
        there is none, one at which it has all but done so.
    **keywords
        Those of `minimize`. ``x0`` is the start at the largest weight. Budgets hold for each
        weight by itself. A callback that raises `StopIteration` ends the path, which then holds
        only the weights that were begun.

    Returns
    -------
    Path
        A sequence of the results of `minimize`, with the attributes ``weights`` and ``x``.

    Examples
    --------
    >>> from nonsmooth import path
    >>> from nonsmooth.objectives import L1, Squared
    >>> lasso = path(Squared([[0], [1], [2]], [0, 1, 5], fit_intercept=True), L1(1))
    >>> round(float(lasso.weights[0]), 4), lasso.x[0].round(4), lasso[-1].certified
    (1.6667, array([0., 2.]), True)
    """
    given = None if weights is None else _check_weights(weights)
    family = _Problems(loss, penalty, keywords)
    progress = PathProgress(_COUNT if given is None else given.size) if family.disp else None
    with use_threads(family.settings.threads):
        x = family.start
        if given is None:
            first, x = family.first_weight()
            given = first * np.geomspace(1, _LAST, _COUNT)
        order = np.argsort(-given, kind="stable").tolist()
        results: dict[int, OptimizeResult] = {}
        for index, result in zip(order, family.descend(given[order], x), strict=False):
            if weights is None and not (index or family.constraints):
                _prefer(result, family.at(float(given[0])), x)
            results[index] = result
            if progress:
                progress.update(given[index], result)
    if progress:
        progress.close()
    solved = sorted(results)
    return Path(given[solved], [results[index] for index in solved])


def largest_weight(loss: Objective, penalty: Objective, **keywords: Any) -> float:
    """Return the first of the weights that `path` takes by default."""
    return _Problems(loss, penalty, keywords).first_weight()[0]


class _Problems:
    """The checked arguments of a path, and its problem at each weight."""

    def __init__(self, loss: Any, penalty: Objective, keywords: dict[str, Any]) -> None:
        self._loss = _as_objective(loss, keywords.pop("args", ()), keywords.pop("jac", None))
        try:
            term = as_term(penalty)
        except TypeError:
            raise TypeError(f"penalty must be a term, such as L1(1), got {penalty!r}") from None
        whole, x0 = self._loss + term, keywords.pop("x0", None)
        self.constraints = as_list(keywords.get("constraints"))
        x = _start(x0, whole.dim or (dim_of(self.constraints) if x0 is None else None))
        whole._check_dim(x.size)
        bounds, plain = parse_bounds(keywords.get("bounds"), x.size), not self.constraints
        self._penalty, self._warm = term, WarmStart()
        self._family = Family(self._loss, _acting(term, whole), bounds, plain)
        self.start = x if bounds is None else np.clip(x, *bounds)
        name = method_name(keywords.get("method"))
        options, tol = keywords.get("options"), keywords.get("tol")
        self.settings = parse_options(options, tol, name, METHODS[name].options)
        self.disp, self._keywords = self.settings.disp, keywords
        if self.disp:
            keywords["options"] = {**keywords["options"], "disp": False}
        self._plain = name in ("auto", "newton") and keywords.keys() <= _KNOWN
        self._plain &= plain and keywords.get("callback") is None

    def at(self, weight: float) -> Term:
        return self._loss + weight * self._penalty if weight else self._loss

    def first_weight(self) -> tuple[float, Vector]:
        return first_weight(self._family, self._solve_closely, self.start)

    def descend(self, weights: Vector, x: Vector) -> Iterator[OptimizeResult]:
        """Yield the result at each of these falling weights."""
        smooth = SmoothPath.of(self._family, x, self.settings) if self._plain else None
        for weight in weights.tolist():
            result = smooth.solve(weight) if smooth and weight else None
            if result is None:
                result = self._solve(weight, smooth.x if smooth else x)
                x = x if result.status in (Status.UNBOUNDED, Status.NONFINITE) else result.x
                if smooth:
                    smooth.move_to(x)
            yield result
            if result.status == Status.CALLBACK:
                return

    def _solve(self, weight: float, start: Vector, **changes: Any) -> OptimizeResult:
        token = carried.set({WarmStart: self._warm})
        try:
            return minimize(self.at(weight), start, **{**self._keywords, **changes})
        finally:
            carried.reset(token)

    def _solve_closely(self, weight: float, start: Vector) -> Vector:
        x: Vector = self._solve(weight, start, tol=_CLOSE, callback=None).x
        return x


def _check_weights(weights: ArrayLike) -> Vector:
    if as_floats("weights", weights).ndim == 0:
        raise ValueError(f"weights must be a sequence of numbers, got {weights!r}")
    checked = check_vector("weights", weights).copy()
    if not checked.size:
        raise ValueError("weights is empty")
    if checked.min() < 0:
        raise ValueError(f"weights must be non-negative, got {checked.min()}")
    return checked


def _prefer(result: OptimizeResult, objective: Term, x: Vector) -> None:
    """Put x in the result if it is no worse. At the first weight, solutions are all but tied."""
    there = objective.at(x)
    if there.value <= result.fun + ROUNDING * abs(result.fun):
        bound = min(result.lower_bound, there.value)
        result.update(x=x, fun=there.value, lower_bound=bound, gap=there.value - bound)
        result.update(jac=there.subgradient())


def _acting(penalty: Term, whole: Term) -> Term:
    """Return the penalty as it acts in the sum, where it may leave intercepts alone."""
    mask = whole.unpenalized
    if mask is None or not mask.any():
        return penalty
    parts = penalty.parts if isinstance(penalty, Sum) else [(1.0, penalty)]
    return Sum([(factor, part._sparing(mask)) for factor, part in parts])
