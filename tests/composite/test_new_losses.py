"""Losses added as the manual says get true certificates, whatever they leave undeclared."""

import numpy as np
import pytest
import scipy.optimize
from scipy.special import xlogy

from nonsmooth import minimize
from nonsmooth._composite.atoms.smooth import SmoothLoss
from nonsmooth._composite.blocks import Traits
from nonsmooth.objectives import L2
from nonsmooth.objectives._labels import read_targets
from nonsmooth.objectives._linear import LinearRisk
from nonsmooth.protocols import Pieces

RNG = np.random.default_rng(0)
X = RNG.normal(size=(3000, 3))
pytestmark = pytest.mark.usefixtures("many_blocks")


class CountLoss(SmoothLoss):
    """``exposure * exp(z) - y * z``, whose optimum is negative."""

    def __init__(self, y, weight, exposure=1.0):
        super().__init__(y, weight)
        self.exposure = exposure

    def _derivatives(self, z):
        mean = self.exposure * np.exp(z)
        return self.weight @ (mean - self.y * z), self.weight * (mean - self.y), self.weight * mean

    def dual_value(self, duals, scales):
        mean = duals[:, 0] * scales / self.weight + self.y
        return -self.weight @ (xlogy(mean, mean / self.exposure) - mean)

    def usage(self, duals):
        return np.maximum(-duals[:, 0] / self.weight / self.y, 0)


class HuberLoss(SmoothLoss):
    def _derivatives(self, z):
        r = z - self.y
        a = np.clip(r, -1, 1)
        return self.weight @ (a * r - a * a / 2), self.weight * a, self.weight * (np.abs(r) < 1)

    def dual_value(self, duals, scales):
        a = duals[:, 0] * scales
        return -a @ (self.y + a / self.weight / 2)

    def usage(self, duals):
        return np.abs(duals[:, 0]) / self.weight

    def pieces(self, Z, dZ, start, stop):
        z, dz = Z[:, 0], dZ[:, 0]
        _, slopes, curvature = self._derivatives(z + start * dz)
        ends = np.sort((self.y + np.array([[-1], [1]]) - z) / dz, axis=0)
        bends, inside = np.outer([1, -1], self.weight * dz**2), (start < ends) & (ends <= stop)
        return Pieces(slopes @ dz, curvature @ dz**2, ends[inside], 0 * ends[inside], bends[inside])


def term(make, y, **traits):
    class Added(LinearRisk):
        _traits = Traits(smooth=True, **traits)

        def _read_y(self, y, n):
            return read_targets(y, n)

        def _row_loss(self, y, weights):
            return make(y, weights)

    return Added(X, y, fit_intercept=True)


@pytest.mark.parametrize("method", ["auto", "sublbfgs", "owlqn"])
@pytest.mark.parametrize("exposure", [0.2, np.linspace(0.1, 3, len(X))], ids=["one", "per row"])
def test_a_negative_loss_with_parameters(exposure, method):
    y = 1.0 + np.random.default_rng(1).poisson(20 * np.exp(X[:, 0] / 3))

    def plain(x):
        z = X @ x[:3] + x[3]
        return np.mean(exposure * np.exp(z) - y * z) + 0.05 * x[:3] @ x[:3]

    optimum = scipy.optimize.minimize(plain, np.zeros(4), tol=1e-12).fun
    loss = term(lambda y, weights: CountLoss(y, weights, exposure), y)
    result = minimize(loss + L2(0.1), method=method)
    assert result.certified and result.lower_bound <= optimum < 0
    assert (
        result.fun == pytest.approx(plain(result.x), rel=1e-12) == pytest.approx(optimum, rel=1e-6)
    )


def test_pieces_are_not_assumed():
    ray = term(CountLoss, np.ones(len(X))).at(np.zeros(4)).along(np.ones(4))
    assert not hasattr(ray, "pieces")


@pytest.mark.parametrize("blocks", ["many", "one"])
def test_bends_reach_the_line_search(blocks, monkeypatch):
    if blocks == "one":  # Its breakpoints are then so many that jumps would be merged.
        monkeypatch.undo()
    loss, p = term(HuberLoss, 3 * X[:, 1] + 2, piecewise=True), np.array([0.1, 2, 0.3, 1])
    ray = loss.at(np.zeros(4)).along(p)
    for start, stop in ((0.0, 3.0), (0.5, 1.2)):
        slope, curvature, steps, _, bends, _ = ray.pieces(start, stop)
        end = slope + curvature * (stop - start) + bends @ (stop - steps)
        assert end == pytest.approx(loss.at(stop * p).subgradient() @ p, rel=1e-9)
