"""A user's vector function, with its Jacobian given or estimated by differences."""

from __future__ import annotations

import weakref
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..protocols import Vector
from .checks import as_floats
from .meter import current_meter
from .threads import call_user

# scipy's names for its kinds of finite differences. All of them select ours.
_SCHEMES = ("2-point", "3-point", "cs")
# A sparse Jacobian of up to so many rows times columns is made dense.
_DENSE = 40_000
_EPS = float(np.finfo(float).eps)
# The usual spacing, as a share of the coordinate's size, and the finer ones that a bend calls for.
_USUAL, _FINER = 4e-6, (1e-2, 1e-4, 1e-6)
# A bend below this share of its row's largest change does not spoil the slope.
_STRAIGHT = 1e-4
# Distances of the points that are tried beside a kink, in spacings.
_OFFSETS = (20.0, 200.0, 2000.0)
# A coordinate that changes nothing beyond rounding is tried with spacings this much wider.
_WIDER = (1e3, 1e6, 1e9)


class ChangedLength(ValueError):
    """A function has returned another number of values than before."""


def check_jacobian(name: str, jac: Any) -> Callable[..., Any] | bool:
    """Return the function, True if the values come with their Jacobian, or else False."""
    if isinstance(jac, str) and jac not in _SCHEMES:
        raise ValueError(f"{name} as a string must be one of {_SCHEMES}, got {jac!r}")
    if not (jac is None or callable(jac) or isinstance(jac, (bool, np.bool_, str))):
        raise TypeError(f"{name} must be callable, True or None, got {type(jac).__name__}")
    return jac if callable(jac) else bool(jac) and not isinstance(jac, str)


class VectorFunction:
    """A function in one run: it remembers its length, and the spacings of its differences.

    The differences of a ``charged`` function count as evaluations of the objective.
    """

    def __init__(
        self,
        name: str,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | bool,
        *,
        size: int | None = None,
        charged: bool = False,
    ) -> None:
        self.name, self.fun, self.jac, self.size, self.charged = name, fun, jac, size, charged
        self.differences = Differences(self)

    def at(self, x: Vector) -> Image:
        answer = call_user(self.fun, x.copy())
        if self.jac is not True:
            return Image(self, x, self._values(answer))
        if not isinstance(answer, (tuple, list)) or len(answer) != 2:
            raise TypeError(f"with jac=True, {self.name} must return (values, Jacobian)")
        values = self._values(answer[0])
        return Image(self, x, values, self.checked_jacobian(answer[1], x.size))

    def _values(self, answer: Any) -> Vector:
        if answer is None:
            raise TypeError(f"{self.name} must return real numbers, got None")
        values = as_floats(f"the value of {self.name}", answer)
        if values.size != max(values.shape, default=1):
            raise ValueError(f"{self.name} must return a vector, got shape {values.shape}")
        if self.size not in (None, values.size):
            raise ChangedLength(
                f"{self.name} returned a vector of length {values.size}, but must keep to "
                f"length {self.size}"
            )
        self.size = values.size
        return values.flatten()

    def checked_jacobian(self, given: Any, dim: int) -> Any:
        name, shape = f"the Jacobian of {self.name}", (self.size or 0, dim)
        if given is None:
            raise TypeError(f"{name} must be a matrix, got None")
        if sp.issparse(given) and given.shape == shape and shape[0] * dim > _DENSE:
            matrix = sp.csr_array(given, dtype=float, copy=True)
            matrix.check_format()
            return matrix
        array = as_floats(name, given.toarray() if sp.issparse(given) else given)
        if array.shape != shape and not (1 in shape and array.squeeze().ndim <= 1):
            raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
        if array.size != shape[0] * dim:
            raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
        return array.reshape(shape).copy()


class Image:
    """The values at x. Nobody may write to them, or to the Jacobian."""

    def __init__(
        self, function: VectorFunction, x: Vector, values: Vector, jacobian: Any = None
    ) -> None:
        self.x, self.values, self._function, self._jacobian = x, values, function, jacobian

    @property
    def differentiated(self) -> bool:
        return self._jacobian is not None

    def jacobian(self) -> Any:
        """Return an array or a CSR matrix."""
        if self._jacobian is None:
            function, x = self._function, self.x
            if callable(function.jac):
                given = call_user(function.jac, x.copy())
                self._jacobian = function.checked_jacobian(given, x.size)
            else:
                self._jacobian = function.differences.jacobian(x, self.values)
        return self._jacobian


class Differences:
    """Central differences within the run's bounds, which notice kinks by how the values bend.

    Across a kink they would mix the slopes of two pieces, so they are then taken close by.
    """

    def __init__(self, function: VectorFunction) -> None:
        # The function holds this object, and a cycle would hold the data.
        self._function: VectorFunction = weakref.proxy(function)
        self._floor: Vector | None = None  # The size of a coordinate that is passing through 0.
        self._ceiling: Vector

    def jacobian(self, x: Vector, values: Vector) -> Vector:
        if not np.isfinite(values).all():
            return np.full((values.size, x.size), np.nan)
        meter, first = current_meter.get(), self._floor is None
        if meter and self._function.charged:
            meter.note_estimate(_USUAL**2)
        if self._floor is None:
            self._floor = self._ceiling = np.where(x == 0, np.abs(x).max() or 1.0, np.abs(x))
        given = meter.options.eps if meter else None
        h = _USUAL * np.maximum(np.abs(x), self._floor) if given is None else given + 0 * x
        J, bends = self._columns(x, values, h, np.arange(x.size))
        if given is not None:
            return J
        if first:
            self._widen(x, values, h, J, bends)
        terms = np.abs(values) + np.abs(np.nan_to_num(J)) @ np.abs(x)
        J = self._straightened(x, values, h, J, bends, terms)
        with np.errstate(all="ignore"):
            reach = np.where((terms > 0)[:, None] & (J != 0), terms[:, None] / np.abs(J), np.inf)
        self._floor = np.fmin(reach.min(axis=0, initial=np.inf), self._ceiling)
        return J

    def _widen(self, x: Vector, values: Vector, h: Vector, J: Vector, bends: Vector) -> None:
        """Find the size of the coordinates that start at 0, or far below their natural one."""
        usual = h.copy()
        for factor in _WIDER:
            shown = np.abs(J) * h + bends > 1e7 * _EPS * np.abs(values)[:, None]
            silent = np.flatnonzero(~shown.any(axis=0) & np.isfinite(J).all(axis=0))
            if not silent.size or (factor > _WIDER[0] and not J[:, silent].any() and J.any()):
                return
            wide, bent = self._columns(x, values, factor * usual, silent)
            good = np.isfinite(wide).all(axis=0) & wide.any(axis=0)
            columns = silent[good]
            J[:, columns], bends[:, columns] = wide[:, good], bent[:, good]
            h[columns] = factor * usual[columns]
            self._ceiling[columns] = h[columns] / _USUAL

    def _straightened(
        self, x: Vector, values: Vector, h: Vector, J: Vector, bends: Vector, terms: Vector
    ) -> Vector:
        """Narrow the spacings where the values bend, and move off a kink that is at x itself."""
        change = (np.abs(J) * h + bends).max(axis=1)

        def bent(bends: Vector, share: float) -> Any:
            return bends > (_STRAIGHT * share * change + 16 * _EPS * terms)[:, None]

        rough, finest = bent(bends, 1.0), 1.0
        columns = np.flatnonzero(rough.any(axis=0))
        rows = rough.any(axis=1)
        for share in _FINER:
            if not rows.any():
                return J
            if (share * change[rows] < 1e5 * _EPS * terms[rows]).any():
                break
            fine, bends = self._columns(x, values, share * h, columns)
            if ((fine == 0) & (bends == 0))[rows].all():  # The function has few digits.
                return J
            J[np.ix_(rows, columns)], finest = fine[rows], share
            rows &= bent(bends, share).any(axis=1)
        random = np.random.default_rng(zlib.crc32(x.tobytes()))
        lower, upper = _bounds(x)
        for offset in _OFFSETS if rows.any() else ():
            shift = offset * finest * h * random.standard_normal(x.size)
            y = np.where((lower <= x + shift) & (x + shift <= upper), x + shift, x - shift)
            y = np.clip(y, lower, upper)
            beside, bends = self._columns(y, self._values(y), finest * h, np.arange(x.size))
            clear = rows & ~bent(bends, finest).any(axis=1) & np.isfinite(beside).all(axis=1)
            J[clear], rows = beside[clear], rows & ~clear
            if not rows.any():
                break
        return J

    def _columns(self, x: Vector, values: Vector, h: Vector, columns: Any) -> tuple[Vector, Vector]:
        """Return slopes and second differences: centred, or to one side at the domain's edge."""
        J, bends = np.zeros((2, values.size, columns.size))
        lower, upper = _bounds(x)
        for k, j in enumerate(columns):
            room = upper[j] / 4 - lower[j] / 4
            step = (x[j] + max(min(h[j], room), 4 * np.spacing(abs(x[j])))) - x[j]
            for near, far in ((1, -1), (1, 2), (-1, -2)) if step <= 2 * room else ():
                ends = x[j] + near * step, x[j] + far * step
                if min(ends) < lower[j] or max(ends) > upper[j]:
                    continue
                a, b = (self._values(np.r_[x[:j], end, x[j + 1 :]]) - values for end in ends)
                if not (np.isfinite(a).all() and np.isfinite(b).all()):
                    J[:, k] = np.nan
                    continue
                slope, bend = (a - b, a + b) if far == -1 else (near * (4 * a - b), b - 2 * a)
                J[:, k], bends[:, k] = slope / (2 * step), np.abs(bend)
                break
        return J, bends

    def _values(self, x: Vector) -> Vector:
        if meter := current_meter.get():
            meter.spend(int(self._function.charged))
        return self._function.at(x).values


def _bounds(x: Vector) -> tuple[Vector, Vector]:
    """Return the run's bounds, unless x is plainly an image of the run's variables."""
    meter = current_meter.get()
    box = meter.bounds if meter else None
    if box and box[0].size == x.size and (box[0] <= x).all() and (x <= box[1]).all():
        return box
    return np.full(x.size, -np.inf), np.full(x.size, np.inf)
