"""`check_atom`: tests the cuts that a user's atom gives, since every proof rests on them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._composite.atoms.users import UsersLoss
from .._core.checks import check_count
from ..objectives._guarded_atom import GuardedAtom, is_atom
from ..objectives._term import AtomTerm
from ..protocols import Atom, Vector
from ._check import centre_of
from ._probe import Counterexample

# A difference is rounding below this share of its terms.
_ROUNDING = 1e-9
# Cuts are tested at these shares of the way to another point: near ones show a slight error.
_SHARES = (1.0, 1e-2, 1e-4)
# A second derivative must match a difference over one of these spacings, to this share.
_SPACINGS, _MATCH = (1e-4, 1e-6, 1e-8), 1e-2


class _Cut(NamedTuple):
    """``noise`` is the size of the terms whose difference gave the slopes."""

    z: Vector
    slopes: Vector
    noise: Vector
    source: str


def check_atom(
    atom: Atom | Any,
    z0: ArrayLike | None = None,
    *,
    dim: int | None = None,
    trials: int = 20,
    seed: int = 0,
) -> None:
    """Look for a place where an atom breaks its contract.

    It tests that ``prox`` returns minimizers, that ``derivatives`` match the values, that the
    function is convex and that it stays above ``least``. Passing is evidence, not proof.

    Parameters
    ----------
    atom : Atom
        Or a term that `nonsmooth.objectives.from_prox` returned.
    z0 : array_like of shape (dim,), optional
        A point to test around; zeros by default.
    dim : int, optional
        The size of z, if neither ``atom`` nor ``z0`` tells it.
    trials : int
        The effort. A trial takes a few dozen calls.
    seed : int

    Raises
    ------
    Counterexample
        An `AssertionError` with the fault and its point.

    Examples
    --------
    >>> import numpy as np
    >>> from nonsmooth.objectives import from_prox
    >>> from nonsmooth.testing import check_atom
    >>> check_atom(from_prox(lambda z: z @ z / 2, lambda z, step: z / (1 + step)), dim=3)
    """
    if not (isinstance(atom, AtomTerm) or is_atom(atom)):
        raise TypeError(
            f"atom must have value(z), and prox(z, step) or derivatives(z), got {atom!r}"
        )
    term = atom if isinstance(atom, AtomTerm) else AtomTerm(atom)
    centre, guard = centre_of(term, z0, dim, "z0"), term.guard
    rng = np.random.default_rng(check_count("seed", seed, minimum=0))
    sizes = np.maximum(np.abs(centre), 1.0)
    spreads = 10 ** rng.uniform(-2, 2, (2 * check_count("trials", trials), 1))
    points = [centre, *(centre + spreads * sizes * rng.standard_normal((spreads.size, sizes.size)))]
    # These keep the signs of the centre, as a domain may ask.
    points += [centre * 10 ** rng.uniform(-2, 2, centre.size) for _ in range(trials * centre.any())]
    cuts: list[_Cut] = []
    with np.errstate(all="ignore"):  # Far points may overflow.
        if callable(getattr(term.atom, "prox", None)):
            cuts += [_proximal_cut(guard, z, 10 ** rng.uniform(-3, 3)) for z in points]
        if guard.smooth:
            cuts += _tangents(guard, points, rng)
        for cut in cuts:
            others = [cuts[k].z for k in rng.integers(len(cuts), size=3)]
            beside = sizes * rng.standard_normal(sizes.size) * (rng.random(sizes.size) < 0.5)
            _check_cut(guard, cut, [*others, cut.z + beside, cut.z - beside, 2 * cut.z, 0 * cut.z])


def _proximal_cut(guard: GuardedAtom, z: Vector, step: float) -> _Cut:
    p = guard.prox(z, step)
    if not (np.isfinite(p).all() and np.isfinite(guard.value(p))):
        advice = "If it projects on a set, let value allow for rounding there."
        raise Counterexample("prox", f"The value at prox(x, {step:.3g}) is not finite. {advice}", z)
    source = f"x is prox(z, {step:.3g}) for some z, and is not the minimizer that it should be"
    return _Cut(p, (z - p) / step, (np.abs(z) + np.abs(p)) / step, source)


def _tangents(guard: GuardedAtom, points: list[Vector], rng: np.random.Generator) -> Iterator[_Cut]:
    loss = UsersLoss(guard, 1.0)
    for z in points:
        if not loss.is_inside(z):
            continue
        first, second = guard.derivatives(z)
        if not np.isfinite([first.sum(), second.sum()]).all():
            continue
        # Only some entries move, so that any effect on the others shows.
        p = np.maximum(np.abs(z), 1.0) * rng.standard_normal(z.size) * (rng.random(z.size) < 0.5)
        spacings = [h for h in (*_SPACINGS, *np.negative(_SPACINGS)) if loss.is_inside(z + h * p)]
        matched = np.zeros(z.size, dtype=bool)
        for h in spacings:
            change, foreseen = guard.derivatives(z + h * p)[0] - first, h * p * second
            noise = _ROUNDING * 1e-4 * (np.abs(first) + np.abs(first).max())
            matched |= np.abs(change - foreseen) <= _MATCH * np.abs(foreseen) + noise
        if spacings and not matched.all() and (z != points[0]).all():
            j = int(np.argmin(matched))
            fault = "is not the slope of the first" if p[j] else "hides an effect of other entries"
            raise Counterexample(
                "derivatives", f"The second derivative of entry {j} {fault}.", z, p
            )
        yield _Cut(z, first, np.abs(first), "the first derivatives at x are wrong")


def _check_cut(guard: GuardedAtom, cut: _Cut, others: list[Vector]) -> None:
    height = guard.value(cut.z)
    if height < guard.least - _ROUNDING * abs(guard.least):
        raise Counterexample("least", f"The value {height:.6g} is below least.", cut.z)
    for p in (share * (other - cut.z) for other in others for share in _SHARES):
        value, promised = guard.value(cut.z + p), height + cut.slopes @ p
        terms = abs(height) + abs(value) + cut.noise @ (np.abs(p) + 1e-4 * np.abs(cut.z))
        if value < promised - _ROUNDING * terms:
            raise Counterexample(
                "cut",
                f"The value at x + p is {value:.12g}, below the {promised:.12g} of a cut at x. "
                f"Either {cut.source}, or the function is not convex.",
                cut.z,
                p,
            )
