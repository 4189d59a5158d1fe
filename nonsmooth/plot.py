"""Pictures of runs. They need the extra ``plot``."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ._core.checks import as_floats, check_choice, check_count, check_finite
from ._core.extras import needs_extra
from .protocols import Objective, Vector

with needs_extra("plot"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["coefficients", "convergence", "path"]

_AXES = {"time": "seconds", "nfev": "evaluations", "nit": "iterations"}
# A closed gap is drawn at the rounding level, since a logarithmic axis has no zero.
_LEAST_GAP = 1e-16
# Beside an optimum this near 0, only the absolute gap says anything.
_ZERO = 1e-9
# Room around a path, as a share of its extent.
_MARGIN = 0.15
_CONTOURS = 16
# The most coefficients that a legend names.
_NAMED = 10


def convergence(
    results: OptimizeResult | Sequence[OptimizeResult] | Mapping[str, OptimizeResult],
    *,
    against: str = "time",
    optimum: float | None = None,
    axes: Sequence[Axes] | None = None,
) -> Figure:
    """Draw the value and the relative gap of runs, with a named dot where a new phase begins.

    If a run has violated a constraint, a third panel shows the violation.

    Parameters
    ----------
    results : result, or list or dict of results
        From `nonsmooth.minimize`. A dict's keys are the labels; otherwise the methods are.
    against : {"time", "nfev", "nit"}, default "time"
    optimum : float, optional
        If it is known, the second panel shows the true error and not the proven gap.
    axes : two or three matplotlib axes, optional
        Where to draw: the value, the gap and the violation. By default, a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from nonsmooth import minimize, plot
    >>> from nonsmooth.objectives import L2, BinaryHinge
    >>> result = minimize(BinaryHinge([[1, 0], [0, 1], [-1, -1]], [1, 1, -1]) + L2(0.1))
    >>> [ax.get_ylabel() for ax in plot.convergence(result).axes]
    ['value', 'proven relative gap']
    """
    against = check_choice("against", against, list(_AXES))
    runs = _labelled(results)
    if axes is None:
        count = 2 + any(_violations(result).any() for _, result in runs)
        size = 2 + 4 * count, 3.8
        axes = plt.subplots(1, count, figsize=size, layout="constrained", sharex=True)[1]
    assert axes is not None
    if np.shape(np.asarray(axes, dtype=object)) not in ((2,), (3,)):
        raise ValueError(
            "axes must be two matplotlib axes, for the value and for the gap, or three with one "
            "for the violation"
        )
    values, gaps, *violations = axes
    drawn = False
    for label, result in runs:
        where, fun, bound = _trace(result, against)
        gap = _relative(fun, bound, optimum)
        style: dict[str, Any] = {"marker": "." if fun.size == 1 else None, "label": label}
        (line,) = values.plot(where, fun, **style)
        gaps.plot(where, gap, color=line.get_color(), **style)
        for ax in violations:
            ax.plot(where, _violations(result), color=line.get_color(), **style)
        drawn |= bool(np.isfinite(gap).any())
        for ax, heights in ((values, fun), (gaps, gap)):
            _mark_phases(ax, result, where, heights, line.get_color(), named=ax is gaps)
    if drawn:
        gaps.set_yscale("log")
    else:
        note = "no bound was proven;\npass optimum= to see the error"
        gaps.text(0.5, 0.5, note, ha="center", va="center", transform=gaps.transAxes)
        gaps.set_yticks([])
    values.set(xlabel=_AXES[against], ylabel="value")
    gaps.set(
        xlabel=_AXES[against], ylabel="proven relative gap" if optimum is None else "relative error"
    )
    for ax in violations:
        seen = np.concatenate([_violations(result) for _, result in runs])
        # Unlike a logarithmic axis, this one has room for a feasible point's 0.
        least = np.min(seen, where=seen > 0, initial=1.0)
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
        ax.set(xlabel=_AXES[against], ylabel="violation", ylim=(0, None))
    for ax in axes:
        ax.grid(alpha=0.25)
    values.legend()
    return _figure(values)


def _labelled(results: Any) -> list[tuple[str, OptimizeResult]]:
    if isinstance(results, OptimizeResult):  # Which is a dict too.
        results = [results]
    named = isinstance(results, Mapping)
    runs = list(results.values() if named else results)
    if not runs or not all(isinstance(run, Mapping) and "history" in run for run in runs):
        raise ValueError("results must be one or more results of nonsmooth.minimize")
    if named:
        return list(zip(map(str, results), runs, strict=True))
    return [(" → ".join(dict.fromkeys(phase.method for phase in run.phases)), run) for run in runs]


def _trace(result: OptimizeResult, against: str) -> tuple[Vector, Vector, Vector]:
    history = result.history
    if not history.fun.size:  # A run that ended at its start is one point.
        ends = {"time": sum(phase.seconds for phase in result.phases), **result}
        return np.array([ends[against]]), np.array([result.fun]), np.array([result.lower_bound])
    where = np.arange(1.0, history.fun.size + 1) if against == "nit" else getattr(history, against)
    return where, history.fun, history.lower_bound


def _violations(result: OptimizeResult) -> Vector:
    history = result.history
    return np.array(history.maxcv if history.fun.size else [result.get("maxcv", 0.0)])


def _relative(fun: Vector, bound: Vector, optimum: float | None) -> Vector:
    """Use one scale for a whole run, so that the curve only falls."""
    scale = abs(fun[-1] if optimum is None else optimum)
    with np.errstate(invalid="ignore"):
        gap = (fun - (bound if optimum is None else optimum)) / (scale if scale > _ZERO else 1.0)
    return np.maximum(gap, _LEAST_GAP)


def _mark_phases(
    ax: Axes, result: OptimizeResult, where: Vector, heights: Vector, color: Any, *, named: bool
) -> None:
    done = 0
    for phase in result.phases:
        if phase.nit and done:
            point = float(where[done - 1]), float(heights[done - 1])
            ax.plot(*point, "o", color=color, markerfacecolor="white", zorder=3)
            if named:
                box = {"facecolor": "white", "edgecolor": color, "alpha": 0.9, "pad": 2}
                ax.annotate(phase.method, point, (9, 7), textcoords="offset points", bbox=box)
        done += phase.nit


def coefficients(
    results: Any, *, names: Sequence[Any] | None = None, ax: Axes | None = None
) -> Figure:
    """Draw the coefficients of a regularization path against its weights, the largest on the left.

    Parameters
    ----------
    results : Path
        From `nonsmooth.path`.
    names : sequence of length dim, optional
        The coefficients' names. A legend gives those of the ten that grow largest.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib.figure.Figure
        It has a line for each coefficient that is not always 0.

    Examples
    --------
    >>> import nonsmooth
    >>> from nonsmooth import plot
    >>> from nonsmooth.objectives import L1, Squared
    >>> fits = nonsmooth.path(Squared([[1, 0], [1, 1]], [1, 3]), L1(1), [1, 0.1, 0.01])
    >>> plot.coefficients(fits, names=["age", "dose"]).axes[0].get_xlabel()
    'weight'
    """
    if not (hasattr(results, "weights") and hasattr(results, "x")):
        raise ValueError("results must be a result of nonsmooth.path")
    order = np.argsort(results.weights)
    weights, x = np.asarray(results.weights)[order], np.asarray(results.x)[order]
    if not weights.size:
        raise ValueError("results is an empty path")
    labels = [f"x[{j}]" for j in range(x.shape[1])] if names is None else list(map(str, names))
    if len(labels) != x.shape[1]:
        raise ValueError(f"names must have length {x.shape[1]}, as x does, got {len(labels)}")
    if ax is None:
        ax = plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
    sizes = np.abs(x).max(axis=0)
    ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    marker = "." if weights.size == 1 else None
    lines = ax.plot(weights, x[:, ranked[:_NAMED]], marker=marker, zorder=3) if ranked.size else []
    if ranked.size > _NAMED:
        ax.plot(weights, x[:, ranked[_NAMED:]], marker=marker, color="0.7", linewidth=0.7)
    if lines:
        named = [labels[j] for j in ranked[:_NAMED]]
        ax.legend(lines, named, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    if weights[0] > 0:
        ax.set_xscale("log")
    elif weights[-1] > 0:
        ax.set_xscale("symlog", linthresh=weights[weights > 0][0])
    ax.xaxis.set_inverted(True)
    ax.set(xlabel="weight", ylabel="coefficient")
    ax.grid(alpha=0.25)
    return _figure(ax)


def path(
    fun: Objective | Callable[[Vector], Any],
    points: ArrayLike | Mapping[str, ArrayLike],
    *,
    limits: ArrayLike | None = None,
    resolution: int = 120,
    ax: Axes | None = None,
) -> Figure:
    """Draw the iterates of runs over the contours of a function of two variables.

    Parameters
    ----------
    fun : Objective or callable
        A callable returns the value, or ``(value, subgradient)``.
    points : array_like of shape (m, 2), or a dict of them by label
        The iterates, as collected by ``callback=points.append``.
    limits : array_like of shape (2, 2), optional
        ``(min, max)`` of each variable. By default, the paths with some room around them.
    resolution : int, default 120
        The function is evaluated on a grid of this many points each way.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from nonsmooth import minimize, plot
    >>> from nonsmooth.objectives import L1
    >>> points = [[1.0, 1.0]]
    >>> result = minimize(L1([10, 1]), points[0], callback=points.append)
    >>> plot.path(L1([10, 1]), points, resolution=20).axes[0].get_xlabel()
    'x[0]'
    """
    given = points if isinstance(points, Mapping) else {"": points}
    paths = {label: _pairs("points", each) for label, each in given.items()}
    if not paths:
        raise ValueError("points is empty")
    box = _around(np.vstack(list(paths.values()))) if limits is None else _pairs("limits", limits)
    if box.shape != (2, 2) or not (box[:, 0] < box[:, 1]).all():
        raise ValueError("limits must be a (min, max) pair for each of the two variables")
    us, vs = np.linspace(box[:, 0], box[:, 1], check_count("resolution", resolution, 2)).T
    heights = np.ma.masked_invalid([[_value(fun, np.array([u, v])) for u in us] for v in vs])
    if ax is None:
        ax = plt.subplots(figsize=(5.5, 4.5), layout="constrained")[1]
    if heights.count():
        # Levels at quantiles, denser low down, show the valley however steep its walls are.
        shares = np.linspace(0, 1, _CONTOURS + 2)[1:-1] ** 2
        levels = np.unique(np.quantile(heights.compressed(), shares))
        ax.contour(us, vs, heights, levels, colors="0.7", linewidths=0.7, linestyles="solid")
    for label, steps in paths.items():
        (line,) = ax.plot(*steps.T, ".-", label=label)
        ax.plot(*steps[0], "o", color=line.get_color(), markerfacecolor="white")
        ax.plot(*steps[-1], "*", color=line.get_color(), markersize=13)
    ax.set(xlim=box[0], ylim=box[1], xlabel="x[0]", ylabel="x[1]")
    if any(paths):
        ax.legend()
    return _figure(ax)


def _pairs(name: str, value: Any) -> Vector:
    array = as_floats(name, value)
    if array.ndim != 2 or array.shape[1] != 2 or not array.size:
        raise ValueError(f"{name} must have shape (m, 2), got {array.shape}")
    check_finite(name, array)
    return array


def _around(points: Vector) -> Vector:
    low, high = points.min(axis=0), points.max(axis=0)
    widest = float((high - low).max()) or 1.0
    room = _MARGIN * np.where(high - low > 1e-9 * widest, high - low, widest)
    return np.column_stack([low - room, high + room])


def _value(fun: Any, x: Vector) -> float:
    answer = fun.at(x).value if hasattr(fun, "at") else fun(x)
    return float(np.asarray(answer[0] if isinstance(answer, (tuple, list)) else answer).item())


def _figure(ax: Axes) -> Figure:
    figure = ax.figure.figure  # The root, if the axes are in a subfigure.
    assert isinstance(figure, Figure)
    return figure
