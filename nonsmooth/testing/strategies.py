"""Hypothesis strategies: points on kinks, and piecewise objectives with known optima.

All numbers are small multiples of powers of two, so that ties and optima hold exactly in
floating point. Needs the extra ``testing``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core.checks import check_count, check_flag
from .._core.extras import needs_extra
from ..objectives import L1, L2, AbsAffine, MaxAffine
from ..objectives._term import Term
from ..protocols import Vector

with needs_extra("testing"):
    from hypothesis import strategies as st
    from hypothesis.extra.numpy import arrays

__all__ = ["KnownOptimum", "directions", "kink_points", "piecewise_problems"]

_COORDINATES = (0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 0.25, 3.0)


class KnownOptimum(NamedTuple):
    """A convex objective, a start, and a minimizer with its value. Other minimizers may exist."""

    objective: Term
    x0: Vector
    minimizer: Vector
    optimum: float


def kink_points(dim: int) -> st.SearchStrategy[Vector]:
    """Draw points with many zeros, ones and equal entries, shape (dim,).

    They lie on the kinks of norms and maxima, and of losses on small integer data.

    Examples
    --------
    >>> from hypothesis import find
    >>> from nonsmooth.testing.strategies import kink_points
    >>> find(kink_points(2), lambda x: x[0] == x[1] != 0)
    array([1., 1.])
    """
    return arrays(
        np.float64,
        check_count("dim", dim),
        elements=st.sampled_from(_COORDINATES),
        fill=st.nothing(),
    )


def directions(dim: int) -> st.SearchStrategy[Vector]:
    """Draw non-zero directions, shape (dim,), of which many run along kinks.

    Examples
    --------
    >>> from hypothesis import find
    >>> from nonsmooth.testing.strategies import directions
    >>> find(directions(1), lambda p: True)
    array([1.])
    """
    return kink_points(dim).map(lambda p: p if p.any() else np.eye(1, p.size)[0])


def piecewise_problems(
    max_dim: int = 6, *, strongly_convex: bool | None = None, scaled: bool = False
) -> st.SearchStrategy[KnownOptimum]:
    """Draw sums of `MaxAffine`, `AbsAffine`, `L1` and `L2` whose minimizer lies on kinks.

    Parameters
    ----------
    max_dim : int
        The largest number of variables.
    strongly_convex : bool, optional
        Whether there is an L2 term. By default, sometimes.
    scaled : bool
        Whether to scale each variable, and the value, by up to 1024 either way.

    Examples
    --------
    >>> from hypothesis import given
    >>> from nonsmooth.testing.strategies import piecewise_problems
    >>> @given(piecewise_problems())
    ... def test_start_is_no_better(problem):
    ...     assert problem.objective.at(problem.x0).value >= problem.optimum
    >>> test_start_is_no_better()
    """
    ridge = st.booleans()
    if strongly_convex is not None:
        ridge = st.just(check_flag("strongly_convex", strongly_convex))
    return _problems(check_count("max_dim", max_dim), ridge, 10 * check_flag("scaled", scaled))


@st.composite
def _problems(
    draw: st.DrawFn, max_dim: int, ridge: st.SearchStrategy[bool], octaves: int
) -> KnownOptimum:
    def integers(low: int, high: int, *shape: int) -> Vector:
        entries = arrays(np.int64, shape, elements=st.integers(low, high), fill=st.nothing())
        return draw(entries).astype(float)

    dim = draw(st.integers(1, max_dim))
    x, start = draw(kink_points(dim)), 3 * draw(kink_points(dim))
    units, factor = 2 ** integers(-octaves, octaves, dim), 2 ** integers(-octaves, octaves, 1)[0]
    terms: list[Term] = []
    g = np.zeros(dim)  # A subgradient at x of the terms so far.
    if draw(ridge):
        lam = draw(st.sampled_from([1.0, 2.0**-3, 2.0**-7]))
        terms.append(L2(lam / units**2))
        g += lam * x
    if draw(st.booleans()):
        weights = integers(0, 2, dim)
        terms.append(L1(weights / units))
        g += weights * np.sign(x)
    if rows := draw(st.integers(0, dim + 2)):
        A, residuals = integers(-3, 3, rows, dim), integers(-1, 1, rows)
        terms.append(AbsAffine(A / units, residuals - A @ x))
        g += np.sign(residuals) @ A

    # The planes that are highest at x have the mean slope -g, which makes x a minimizer.
    highest, lower = draw(st.integers(1, dim + 2)), draw(st.integers(0, 3))
    A = integers(-3, 3, highest + lower, dim)
    A[0] -= A[:highest].sum(axis=0) + highest * g
    heights = integers(-4, 4, 1) - np.append(np.zeros(highest), integers(1, 3, lower))
    objective: Term = MaxAffine(A / units, heights - A @ x)
    objective = float(factor) * sum(terms, objective)
    return KnownOptimum(objective, start * units, x * units, objective.at(x * units).value)
