import pickle

import numpy as np
import pytest

import nonsmooth
from nonsmooth import Status, minimize, path
from nonsmooth.objectives import (
    L1,
    L2,
    BinaryHinge,
    GroupL2,
    LInf,
    Logistic,
    Pinball,
    Squared,
    TotalVariation,
)

rng = np.random.default_rng(0)
X = rng.normal(size=(40, 6)) + 0.5
Y = X @ [2, -3, 0, 0, 1, 0] + rng.normal(size=40) + 4
SIGNS = np.where(np.quantile(Y, 0.4) < Y, 1, -1)
GROUPS = [[0, 1], [2, 3], [4, 5]]
POSITIVE = {"bounds": [(0, None)] * 6 + [(None, None)]}


@pytest.fixture
def short(monkeypatch):
    monkeypatch.setattr(nonsmooth._api.path, "_COUNT", 3)


def test_start_of_a_weighted_path():
    loss = Squared([[0], [1], [2]], [0, 1, 5], sample_weight=[1, 1, 2], fit_intercept=True)
    found = path(loss, L1(1))
    assert len(found) == 100 and found.x.shape == (100, 2)
    assert found.weights[0] == pytest.approx(1.8125, rel=1e-10)
    assert found.x[0, 0] == 0 and found.x[0, 1] == pytest.approx(2.75, rel=1e-10)
    assert np.allclose(np.diff(np.log(found.weights)), np.log(1e-3) / 99)
    assert all(result.certified for result in found)
    assert path(loss, L1(1), [1.8125, 1.8]).x[1, 0] == pytest.approx(1 / 55, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "y", "penalty", "keywords"),
    [
        (Logistic, SIGNS, L1(1), {}),
        (Squared, Y, L1(0.5) + L2(0.5), {}),
        (Squared, Y, L1(2), POSITIVE),
        (Logistic, SIGNS, GroupL2([1, 2, 3], GROUPS), {}),
        (Squared, Y, GroupL2(1, GROUPS) + L1(1), {}),
        (Squared, Y, LInf(1), {}),
        (Pinball, Y, L1(1), {}),
        (BinaryHinge, SIGNS, L1(1), {}),
    ],
)
def test_the_first_weight_is_the_least_that_zeroes_everything(short, kind, y, penalty, keywords):
    loss = kind(X, y, fit_intercept=True, sample_weight=1 + np.arange(40) % 3)
    found = path(loss, penalty, **keywords)
    assert np.abs(found.x[0, :6]).max() < 1e-20 and all(result.certified for result in found)
    above, below = (
        minimize(loss + share * found.weights[0] * penalty, tol=1e-9, **keywords)
        for share in (1, 0.98)
    )
    assert above.fun == pytest.approx(found[0].fun, rel=1e-6)
    assert below.fun < found[0].fun * (1 - 1e-6)


def test_a_penalty_that_zeroes_differences_starts_at_a_constant(short):
    y = np.array([0.0, 0.0, 3.0, 3.0])
    found = path(4 * Squared(np.eye(4), y), TotalVariation(1, (4,)))
    assert found.weights[0] == pytest.approx(3, rel=2e-3)
    assert found.x[0] == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_ridge_path_starts_near_zero_in_any_units(short, scale):
    found = path(Squared(scale * X, Y), L2(1))
    sizes = np.linalg.norm(found.x, axis=1) / np.linalg.norm(np.linalg.lstsq(scale * X, Y)[0])
    assert 1e-4 < sizes[0] < 0.05 and sizes[-1] > 0.3


def test_results_keep_the_order_of_the_weights_and_match_single_solves():
    loss, weights = Pinball(X, Y, fit_intercept=True), [0.01, 0.3, 0.0, 0.3, 0.1]
    found = pickle.loads(pickle.dumps(path(loss, L1(1), weights)))
    assert found.weights.tolist() == weights and found[1:3].x.shape == (2, 7)
    for weight, result, x in zip(weights, found, found.x, strict=True):
        assert result.certified and (result.x == x).all()
        assert result.fun == pytest.approx(minimize(loss + L1(weight)).fun, rel=2e-6)


def test_a_callable_loss():
    def loss(x, target):
        return (x - target) @ (x - target) / 2, x - target

    found = path(loss, L1(1), [2.0, 0.5], x0=[0, 0], jac=True, args=(np.array([3.0, -1.0]),))
    assert found.x == pytest.approx(np.array([[1, 0], [2.5, -0.5]]), abs=1e-2)


def test_progress_and_a_callback_that_stops(capsys):
    path(Squared(X, Y), L1(1), [1, 0.5, 0.1], options={"disp": True})
    lines = capsys.readouterr().out.splitlines()
    assert "weight" in lines[0] and "3/3" in lines[-2] and lines[-1] == "3 of 3 points certified."

    def stop(x):
        if x.any():
            raise StopIteration

    found = path(Squared(X, Y), L1(1), [0.1, 100, 1], callback=stop)
    assert found.weights.tolist() == [100, 1] and found[1].status == Status.CALLBACK


@pytest.mark.parametrize(
    ("penalty", "weights", "error", "words"),
    [
        (L1(1), [], ValueError, "weights is empty"),
        (L1(1), 50, ValueError, "weights must be a sequence"),
        (L1(1), [1, -1], ValueError, "weights must be non-negative"),
        (L1(1), [np.nan], ValueError, "weights contains NaN"),
        (L1, None, TypeError, "penalty must be a term"),
        (L1([1, 2]), None, ValueError, "disagree on dim"),
    ],
)
def test_bad_input_is_named(penalty, weights, error, words):
    with pytest.raises(error, match=words):
        path(Squared(X, Y), penalty, weights)
