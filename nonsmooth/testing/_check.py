"""`check_objective`: which checks run, where, and in which order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import check_count, check_vector
from ..objectives import Function, as_term
from ..objectives._term import Term
from ..protocols import Objective, Vector
from ._check_abilities import check_pieces, check_ray, check_split
from ._check_kinks import Crossing, check_argsup, check_kink, check_midway, check_two_sided, scan
from ._check_values import blame_cut, check_slope, cut_above
from ._probe import Counterexample, Probe, Sample, reach, require

# Cells into which a segment is cut, to see a dent in a convex function and bracket a kink.
_CELLS = 12


def check_objective(
    obj: Objective | Callable[..., Any],
    x0: ArrayLike | None = None,
    *,
    dim: int | None = None,
    jac: Callable[..., Any] | bool = True,
    trials: int = 20,
    seed: int = 0,
) -> None:
    """Look for a place where an objective breaks its contract.

    It compares subgradients with differences of values, hunts for kinks and tests ``argsup``
    on them, tests a declared ``convex``, and compares rays, ``pieces`` and ``split`` with
    ``at``. Points where the value is not finite are skipped. Passing is evidence, not proof.

    Parameters
    ----------
    obj : Objective or callable
        A callable returns ``(value, subgradient)``, unless ``jac`` is given.
    x0 : array_like of shape (dim,), optional
        A point to test at and around; zeros by default. Give one if the domain is limited,
        the variables are far from 1 in size, or you know of a kink.
    dim : int, optional
        The size of ``x``, if neither ``obj`` nor ``x0`` tells it.
    jac : callable, optional
        The subgradient of a callable ``obj`` that returns its value alone.
    trials : int
        The effort. A trial takes a few hundred evaluations.
    seed : int

    Raises
    ------
    Counterexample
        An `AssertionError` with the fault, and a point and direction as simple as were found.

    Examples
    --------
    >>> from nonsmooth.objectives import L1, L2
    >>> from nonsmooth.testing import check_objective
    >>> check_objective(L1(1.0) + L2(0.5), dim=3)
    """
    if not callable(obj) or (isinstance(obj, Objective) and not isinstance(obj, np.ufunc)):
        if jac is not True:
            raise ValueError("jac applies to a callable obj, not to an Objective")
        term = as_term(obj)
    elif jac is True or callable(jac):
        term = Function(obj, jac)
    else:
        raise TypeError(f"jac must be True or a callable, got {jac!r}")
    trials = check_count("trials", trials)
    probe = Probe(term, centre_of(term, x0, dim), check_count("seed", seed, minimum=0))
    with np.errstate(all="ignore"):  # Far points may overflow or leave the domain.
        _check(probe, term, trials)


def centre_of(term: Term, point: ArrayLike | None, dim: int | None, name: str = "x0") -> Vector:
    if dim is not None and term.dim not in (None, check_count("dim", dim)):
        raise ValueError(f"dim is {dim}, but the objective's is {term.dim}")
    size = term.dim if dim is None else check_count("dim", dim)
    if point is None and size is None:
        raise ValueError(f"{name} or dim is required: the objective does not know its size")
    centre = check_vector(name, np.zeros(size or 0) if point is None else point, size).copy()
    if not centre.size:
        raise ValueError(f"{name} is empty")
    return centre


def _check(probe: Probe, term: Term, trials: int) -> None:
    samples = [s for turn in range(2 * trials) if (s := probe.random_sample(turn))]
    if not samples:
        if np.isfinite((near := probe.at(probe.centre + 1e-6 * probe.axis())).value):
            raise Counterexample("subgradient", "No subgradient near x is finite.", near.x)
        raise ValueError("the objective is not finite around x0; give an x0 inside its domain")
    probe.calibrate(samples)
    _check_independence(probe, samples)
    for sample in samples:
        for p in (probe.axis(), probe.direction(sample.x)):
            require(partial(check_slope, probe), sample.x, p)

    crossings, dent = _survey(probe, samples[:trials])
    dent = dent or cut_above(probe, samples)
    if dent and term.convex:
        raise blame_cut(probe, *dent)

    places = _places(probe, samples, crossings, trials)
    for x, p in places:
        require(partial(check_kink, probe, convex=not dent, declared=term.convex), x, p)
    if term.exact_argsup:
        for x, p in places:
            require(partial(check_argsup, probe), x, p)
            require(partial(check_argsup, probe), x, -p)
        for crossing in crossings:
            check_midway(crossing)
        # Kinks such as those of abs(cos(x)) hold no float at all, so this needs convexity.
        if not dent:
            check_two_sided(probe, crossings)

    for index in sorted(probe.rng.permutation(len(places))[:trials]):
        x, p = places[index]
        require(partial(check_ray, probe), x, p)
        require(partial(check_pieces, probe), x, p)
    split = term.split(probe.dim)
    if split.risk is not term:
        for sample in samples[:trials]:
            check_split(probe, split, sample)


def _check_independence(probe: Probe, samples: Sequence[Sample]) -> None:
    """Solvers hold several oracles at once, so a later ``at`` must leave an earlier one alone."""
    for first, second in pairwise(samples[:4]):
        oracle = probe.objective.at(first.x)
        probe.at(second.x).oracle.subgradient()
        again, p = Sample(first.x, oracle), probe.direction(first.x)
        same_value = abs(again.value - first.value) <= 1e3 * probe.noise(first, p)
        same_slope = abs((again.g - first.g) @ p) <= 1e3 * probe.slope_tolerance(
            p, first.g, second.g
        )
        if not (same_value and same_slope):
            raise Counterexample(
                "oracle",
                "The oracle at x gave other answers after at() was called for another point. "
                "Each call of at() must return an oracle with its own state.",
                first.x,
            )


def _segment(probe: Probe, sample: Sample, turn: int) -> tuple[Vector, Vector]:
    """Return the middle and half of a segment. Those along an axis meet exact ties most often."""
    length = np.abs(sample.x - probe.centre).max()
    if turn % 2:
        return sample.x, 2 * length * probe.rng.normal(size=probe.dim)
    return probe.centre if turn % 4 else sample.x, 3 * length * probe.axis()


def _survey(
    probe: Probe, samples: Sequence[Sample]
) -> tuple[list[Crossing], tuple[Sample, Sample] | None]:
    """Return the kinks found on segments, and two points that speak against convexity."""
    crossings, dent = [], None
    for turn, sample in enumerate(samples):
        x, p = _segment(probe, sample, turn + turn // 10)
        line, crossing = scan(probe, x, p, _CELLS)
        if crossing:
            crossings.append(crossing)
            steps = [sign * h for h in (1e-1, 1e-2, 1e-3) for sign in (1, -1)]
            line += [s for h in steps if (s := probe.at(crossing.low.x + h * p)).finite]
        dent = dent or cut_above(probe, line)
    return crossings, dent


def _places(
    probe: Probe, samples: Sequence[Sample], crossings: Sequence[Crossing], trials: int
) -> list[tuple[Vector, Vector]]:
    """Return the points and directions at which oracles are examined, simplest first."""
    places = []
    simple = [probe.simple_point(turn) for turn in range(trials)]
    for x in (probe.centre, *simple):
        whole = probe.rng.choice([-2.0, -1.0, 1.0, 2.0], probe.dim)
        places += [(x, probe.axis()), (x, whole), (x, probe.direction(x))]
    places += [(sample.x, probe.direction(sample.x)) for sample in samples[:trials]]
    for low, high, _, _, p in crossings:
        # Bisection never reaches a kink at 0, where floats are dense.
        snapped = np.where(np.abs(low.x) <= 1e-20 * np.abs(p), 0.0, low.x)
        across = reach(low.x) * p / np.abs(p).max()
        places += [(snapped, across), (high.x, -across), (high.x, probe.direction(high.x))]
    return places
