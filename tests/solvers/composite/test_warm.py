"""Runs that hand their duals and their set-up to the next."""

import numpy as np
import pytest

from nonsmooth import minimize
from nonsmooth._core.run import Run
from nonsmooth._solvers.composite.linear.warm import WarmStart
from nonsmooth.objectives import L1, L2, BinaryHinge, MulticlassHinge, Pinball

rng = np.random.default_rng(0)
X = rng.normal(size=(30, 80))
y = X[:, :3].sum(axis=1) + rng.normal(size=30)


def sharing(monkeypatch):
    warm, initialize = WarmStart(), Run.__init__

    def with_warm_start(run, *args, **keywords):
        initialize(run, *args, **keywords)
        run.memory[WarmStart] = warm

    monkeypatch.setattr(Run, "__init__", with_warm_start)


def follow(loss, penalty, method):
    results = []
    for weight in np.geomspace(0.05, 0.02, 5):
        start = results[-1].x if results else None
        results.append(minimize(loss + weight * penalty, start, method=method))
    return results


@pytest.mark.parametrize(
    ("loss", "penalty", "method"),
    [
        (BinaryHinge(X, y > 0, fit_intercept=True), L1(1), "alm"),
        (Pinball(X + 1e3, y + 1e3, fit_intercept=True), L1(1), "alm"),
        (MulticlassHinge(X[:, :20], np.digitize(y, [-1, 1])), L2(1), "sdca"),
    ],
    ids=["hinge", "restated", "multiclass"],
)
def test_the_duals_save_steps_and_change_no_answer(loss, penalty, method, monkeypatch):
    alone = follow(loss, penalty, method)
    sharing(monkeypatch)
    shared = follow(loss, penalty, method)
    for first, second in zip(alone, shared, strict=True):
        assert second.certified and second.lower_bound <= first.fun
        assert second.fun == pytest.approx(first.fun, rel=2e-6)
    assert sum(r.nfev for r in shared) < sum(r.nfev for r in alone)


def test_the_duals_of_another_loss_are_not_used(monkeypatch):
    objective = Pinball(X[:20], y[:20]) + L2(0.1)
    alone = minimize(objective)
    sharing(monkeypatch)
    minimize(BinaryHinge(X, y > 0) + L2(0.1))
    np.testing.assert_array_equal(minimize(objective).x, alone.x)
