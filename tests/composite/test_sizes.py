"""Default integers of 32 bits, and very many classes."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from nonsmooth import minimize
from nonsmooth import objectives as o

rng = np.random.default_rng(0)
TALL, WIDE = rng.normal(size=(900, 3)), rng.normal(size=(12, 60))


def objectives(X):
    n = X.shape[0]
    y, labels = np.sin(np.arange(n)), np.arange(n) % 3
    for loss in (
        o.BinaryHinge(X, y > 0, fit_intercept=True),
        o.Pinball(X, y, fit_intercept=True),
        o.Logistic(X, y > 0, fit_intercept=True),
        o.MulticlassHinge(X, labels, fit_intercept=True),
        o.MultilabelHinge(X, labels[:, None] != np.arange(3)),
    ):
        yield from (loss + o.L2(0.1), loss + o.L1(0.05))
    yield o.Pinball(X, y)


@pytest.mark.parametrize("X", [TALL, WIDE, sp.csr_matrix(WIDE)], ids=["tall", "wide", "sparse"])
def test_kernels_get_their_indices_whatever_the_default_integer(X, monkeypatch):
    """NumPy 1 has 32 bits on Windows."""
    arange = np.arange

    def narrow(*args, **keywords):
        values = arange(*args, **keywords)
        return values.astype(np.int32) if values.dtype == int and not keywords else values

    monkeypatch.setattr(np, "arange", narrow)
    for objective in objectives(X):
        assert minimize(objective, tol=1e-3).certified


@pytest.mark.parametrize("kind", [o.MulticlassHinge, o.MultilabelHinge])
def test_many_classes_need_no_table_of_their_pairs(kind):
    K, X = 20_000, TALL[:5]
    y = np.arange(5) if kind is o.MulticlassHinge else [{k} for k in range(5)]
    tracemalloc.start()
    try:
        loss = kind(X, y, classes=np.arange(K), label_loss=2.0)
        rows = loss._layout.whole.loss.rows
        stored = pickle.dumps(rows)
        result = minimize(loss + o.L2(10.0), tol=1e-3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.certified and peak < K * K // 8
    assert loss.at(np.zeros(loss.dim)).value == pytest.approx(2.0)
    np.testing.assert_array_equal(pickle.loads(stored).margin[7], 2.0 * (np.arange(K) != 7))
