"""The oracle and rays of a weighted sum: values, subgradients and breakpoints all add."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from .._composite.pieces import add_pieces
from ..protocols import Pieces, Ray, SubdifferentialOracle, Vector
from ._ties import widened


class SumOracle:
    """Oracles at one point. ``terms`` serve the steps of those that have no ray of their own."""

    def __init__(
        self, weights: Sequence[float], terms: Sequence[Any], oracles: Sequence[Any]
    ) -> None:
        self._weights, self._terms, self._oracles = weights, terms, oracles

    @property
    def value(self) -> float:
        return float(sum(w * o.value for w, o in zip(self._weights, self._oracles, strict=True)))

    @property
    def error(self) -> float:
        errors = (getattr(oracle, "error", 0.0) for oracle in self._oracles)
        return float(sum(w * e for w, e in zip(self._weights, errors, strict=True)))

    def subgradient(self) -> Vector:
        return self._total(oracle.subgradient() for oracle in self._oracles)

    def argsup(self, p: Vector) -> Vector:
        return self._total(oracle.argsup(p) for oracle in self._oracles)

    def along(self, p: Vector) -> Ray:
        rays = [o.along(p) if hasattr(o, "along") else None for o in self._oracles]
        kind = _PiecewiseSumRay if all(hasattr(ray, "pieces") for ray in rays) else _SumRay
        return kind(self._weights, self._terms, rays)

    def widened(self, sizes: Vector) -> SumOracle:
        return SumOracle(self._weights, self._terms, [widened(o, sizes) for o in self._oracles])

    def _total(self, parts: Iterator[Vector]) -> Vector:
        # Every term returns an array of its own, so these can be overwritten.
        total = next(parts)
        if self._weights[0] != 1:
            total *= self._weights[0]
        for weight, part in zip(self._weights[1:], parts, strict=True):
            if weight != 1:
                part *= weight
            total += part
        return total


class _SumRay:
    def __init__(self, weights: Sequence[float], terms: Sequence[Any], rays: Sequence[Any]) -> None:
        self._weights, self._terms, self._rays = weights, terms, rays

    def at(self, step: float, x: Vector) -> SubdifferentialOracle:
        oracles = [
            term._at(x) if ray is None else ray.at(step, x)
            for term, ray in zip(self._terms, self._rays, strict=True)
        ]
        return SumOracle(self._weights, self._terms, oracles)


class _PiecewiseSumRay(_SumRay):
    def pieces(self, start: float, stop: float) -> Pieces:
        return add_pieces([ray.pieces(start, stop) for ray in self._rays], self._weights)
