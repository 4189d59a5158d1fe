"""The same answers as on one machine, on a real cluster of two processes."""

import os
import pickle
import signal
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

pytest.importorskip("distributed")

import dask
import dask.array as da
from distributed import Client, LocalCluster, wait

from nonsmooth import minimize
from nonsmooth.dask import _link, _placement, _shards, distribute
from nonsmooth.dask._placement import plan
from nonsmooth.objectives import (
    L1,
    L2,
    AbsAffine,
    BinaryHinge,
    EpsilonInsensitive,
    GroupL2,
    Huber,
    Logistic,
    MaxAffine,
    MulticlassHinge,
    MultilabelHinge,
    Multinomial,
    Pinball,
    Poisson,
    Squared,
    SquaredHinge,
    TotalVariation,
)

N, D = 240, 5
rng = np.random.default_rng(0)
X = rng.standard_normal((N, D)) * (rng.random((N, D)) < 0.7)
TARGETS = X @ rng.standard_normal(D) + rng.standard_normal(N)
SIGNS = np.where(TARGETS > 0, "yes", "no")
CLASSES = np.digitize(TARGETS, [-1, 1])
INDICATOR = X[:, :3] + rng.standard_normal((N, 3)) > 0
WEIGHTS = rng.random(N) * (rng.random(N) < 0.9)
ROWS = da.from_array(X, chunks=(60, D))


@pytest.fixture(scope="module")
def shared():
    with (
        # Or the timer of one killed worker may end its nanny while the next kill is being repaired.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            memory_limit=0,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(shared):
    shared.wait_for_workers(2, timeout=120)
    with shared.as_current():
        yield shared


def link_of(term):
    return term._layout.blocks.ledger.link


def states(term):
    """Return how many states each worker has of a term. The data itself is two."""

    def count(name, dask_worker):
        return len(dask_worker.plugins["nonsmooth"].holdings[name].states)

    link = link_of(term)
    return set(link.client.run(count, link._name, workers=list(link.members)).values())


def is_held(client, name):
    def holds(dask_worker):
        keeper = dask_worker.plugins.get("nonsmooth")
        return keeper is not None and name in keeper.holdings

    return any(client.run(holds).values())


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def kill_a_worker(client, term):
    worker = next(iter(link_of(term).members))
    os.kill(client.run(os.getpid, workers=[worker])[worker], getattr(signal, "SIGKILL", 9))


def assert_same_function(remote, local):
    x, p = np.random.default_rng(1).standard_normal((2, local.dim))
    assert remote.dim == local.dim
    for point in (x, 0 * x):  # At 0, multiclass rows are tied.
        ours, theirs = remote.at(point), local.at(point)
        assert ours.value == pytest.approx(theirs.value, rel=1e-12)
        np.testing.assert_allclose(ours.argsup(p), theirs.argsup(p), rtol=1e-9, atol=1e-12)


def assert_optimal(result, local):
    best = minimize(local, tol=1e-8)
    assert result.certified, result.message
    assert result.fun == pytest.approx(local.at(result.x).value, rel=1e-12)
    assert result.fun == pytest.approx(best.fun, rel=1.1e-6)
    assert result.lower_bound <= best.fun * (1 + 1e-12)


def of_unknown_size(parts):
    shape = (np.nan, *parts[0].shape[1:])
    return da.concatenate([da.from_delayed(dask.delayed(part), shape, meta=part) for part in parts])


@pytest.mark.parametrize(
    ("loss", "y", "keywords"),
    [
        (BinaryHinge, SIGNS, {}),
        (Logistic, SIGNS, {}),
        (MulticlassHinge, CLASSES, {"classes": [2, 0, 1], "rescale": "slack"}),
        (MultilabelHinge, INDICATOR, {}),
        (Pinball, TARGETS, {"quantile": 0.8}),
        (EpsilonInsensitive, TARGETS, {"epsilon": 0.3}),
        (Squared, TARGETS, {}),
        (Huber, TARGETS, {}),
        (SquaredHinge, SIGNS, {}),
        (Multinomial, CLASSES, {}),
        (Poisson, np.round(np.abs(TARGETS)), {}),
    ],
)
def test_every_loss(client, loss, y, keywords):
    keywords = {"fit_intercept": True, **keywords}
    weights = da.from_array(WEIGHTS, chunks=100)
    remote = distribute(loss, ROWS, da.from_array(y, chunks=50), sample_weight=weights, **keywords)
    local = loss(X, y, sample_weight=WEIGHTS, **keywords)
    assert_same_function(remote, local)
    assert_optimal(minimize(remote + L2(0.05)), local + L2(0.05))


def test_abs_affine(client):
    assert_same_function(distribute(AbsAffine, ROWS), AbsAffine(X))
    assert_same_function(distribute(AbsAffine, ROWS, b=2.0), AbsAffine(X, 2.0))
    assert_optimal(minimize(distribute(AbsAffine, ROWS, TARGETS)), AbsAffine(X, TARGETS))


@pytest.mark.parametrize(
    ("method", "loss", "penalty"),
    [
        *((m, BinaryHinge, L2(0.01)) for m in ("sublbfgs", "bmrm", "ls-bmrm", "alm", "bundle")),
        ("owlqn", Logistic, L1(0.02)),
        ("auto", Logistic, L1(0.02)),
        ("auto", Multinomial, L1(0.02)),
        ("auto", BinaryHinge, L1(0.02)),
    ],
)
def test_every_method(client, method, loss, penalty):
    remote = distribute(loss, ROWS, SIGNS)
    options = {"line_search": "exact"} if method == "sublbfgs" else {}
    result = minimize(remote + penalty, method=method, options=options)
    assert_optimal(result, loss(X, SIGNS) + penalty)
    assert states(remote) == {2}


def test_wide_sparse_rows(client):
    wide = sp.random(N, 6000, density=0.004, format="csr", random_state=0)
    rows = of_unknown_size([wide[:100], wide[100:]])
    for loss, penalty in ((BinaryHinge, L2(0.01)), (Logistic, L1(0.003))):
        result = minimize(distribute(loss, rows, SIGNS) + penalty)
        assert_optimal(result, loss(wide, SIGNS) + penalty)


def test_sdca_refuses_before_it_starts(client):
    remote = distribute(BinaryHinge, ROWS, SIGNS)
    rounds = link_of(remote).rounds
    with pytest.raises(ValueError, match="all rows in this process"):
        minimize(remote + L2(0.1), method="sdca")
    assert link_of(remote).rounds == rounds


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, sp.coo_array])
def test_empty_and_one_class_blocks_of_unknown_size(client, form):
    order = np.argsort(CLASSES)
    rows = of_unknown_size([form(part) for part in np.split(X[order], [0, 30, 30, 200, N])])
    y = of_unknown_size(np.split(CLASSES[order], [10, 10, 20, 230]))
    remote = distribute(MulticlassHinge, rows, y)
    assert remote.classes.tolist() == [0, 1, 2]
    assert_same_function(remote, MulticlassHinge(X, CLASSES))


def test_chunked_columns_and_other_dtypes(client):
    single = X.astype(np.float32)
    for rows in (ROWS.rechunk((70, 2)), ROWS.rechunk((70, 2)).map_blocks(sp.csr_matrix)):
        remote = distribute(Squared, rows.astype(np.float32), list(TARGETS), sample_weight=WEIGHTS)
        assert_same_function(remote, Squared(single, TARGETS, sample_weight=WEIGHTS))


def test_forms_of_multilabel_y(client):
    # The first block alone looks like an indicator matrix.
    lists = [[0]] * 60 + [np.flatnonzero(row).tolist() for row in INDICATOR[60:]]
    sparse = da.from_array(INDICATOR, chunks=(50, 3)).map_blocks(sp.csr_matrix)
    for y, plain in (
        (lists, lists),
        (sp.coo_matrix(INDICATOR), INDICATOR),
        (INDICATOR.tolist(), INDICATOR),
        (sparse, INDICATOR),
    ):
        assert_same_function(distribute(MultilabelHinge, ROWS, y), MultilabelHinge(X, plain))


def test_parquet(client, tmp_path):
    pytest.importorskip("pyarrow")
    pd, dd = pytest.importorskip("pandas"), pytest.importorskip("dask.dataframe")
    table = pd.DataFrame(X, columns=list("abcde")).assign(label=SIGNS, weight=WEIGHTS)
    for k in range(4):
        table[60 * k : 60 * k + 60].to_parquet(tmp_path / f"{k}.parquet")
    frame = dd.read_parquet(tmp_path)
    frame, table = frame[frame.weight > 0.2], table[table.weight > 0.2]
    weights = frame.weight.repartition(npartitions=3)
    remote = distribute(Logistic, frame[list("abcde")], frame.label, sample_weight=weights)
    assert len(link_of(remote).blocks) == 4
    local = Logistic(table[list("abcde")], table.label, sample_weight=table.weight)
    assert_same_function(remote, local)


def test_rows_are_read_once_and_spread_evenly(client, tmp_path):
    def read(part):
        Path(tmp_path, uuid.uuid4().hex).touch()
        return part

    table = da.from_array(np.c_[X, TARGETS], chunks=(30, -1)).map_blocks(read, meta=X[:0])
    remote = distribute(Pinball, table[:, :-1], table[:, -1])
    minimize(remote + L2(0.1), options={"maxiter": 3})
    assert len(list(tmp_path.iterdir())) == 8

    lopsided = client.persist(ROWS + 0, workers=[min(client.nthreads())])
    wait(lopsided)
    remote = distribute(Squared, lopsided, TARGETS)
    assert [len(blocks) for blocks in link_of(remote).members.values()] == [2, 2]
    assert_same_function(remote, Squared(X, TARGETS))


def test_plan_weighs_sizes_and_threads():
    assert plan("abab", [5] * 4, {"a": 1, "b": 1}) == list("abab")
    assert plan("a" * 800, [5] * 800, {"a": 1, "b": 3}).count("a") == 200
    assert plan("aaaa", [9, 3, 3, 3], {"a": 1, "b": 1}) == list("baaa")
    assert sorted(plan("aaa", [1] * 3, dict.fromkeys("abcd", 1))) == list("abc")


def spoiled(values, value):
    values = values.astype(type(value))
    values[200] = value
    return values


@pytest.mark.parametrize(
    ("loss", "rows", "y", "keywords"),
    [
        (BinaryHinge, spoiled(X, np.nan), SIGNS, {}),
        (BinaryHinge, X, SIGNS[:-1], {}),
        (BinaryHinge, X, np.ones(N), {}),
        (BinaryHinge, X, spoiled(TARGETS > 0, 2), {}),
        (BinaryHinge, X[:0], SIGNS[:0], {}),
        (Squared, X, spoiled(TARGETS, np.inf), {}),
        (Squared, X, TARGETS, {"sample_weight": spoiled(WEIGHTS, -1.0)}),
        (Squared, X, TARGETS, {"sample_weight": 0 * WEIGHTS}),
        (MulticlassHinge, X, spoiled(CLASSES, 7), {"classes": [0, 1, 2]}),
        (Pinball, X, TARGETS, {"quantile": 2}),
        (AbsAffine, X, TARGETS, {"sample_weight": WEIGHTS}),
    ],
)
def test_bad_data_gives_the_local_error(client, loss, rows, y, keywords):
    with pytest.raises((ValueError, TypeError)) as local:
        loss(rows, y, **keywords)
    before = set(client.who_has())
    with pytest.raises(local.type) as remote:
        distribute(loss, da.from_array(rows, chunks=60), da.from_array(y, chunks=50), **keywords)
    assert str(remote.value) == str(local.value)
    eventually(lambda: set(client.who_has()) <= before)


def test_refusals(client):
    for loss in (MaxAffine, BinaryHinge(X, SIGNS), "hinge"):
        with pytest.raises(TypeError, match="class of a linear loss"):
            distribute(loss, ROWS, SIGNS)
    with pytest.raises(TypeError, match="X must be a Dask array"):
        distribute(BinaryHinge, X, SIGNS)
    with pytest.raises(ValueError, match="two-dimensional"):
        distribute(BinaryHinge, ROWS[:, 0], SIGNS)
    with pytest.raises(TypeError, match="y is required"):
        distribute(BinaryHinge, ROWS)
    with pytest.raises(TypeError, match="y must be a Dask array"):
        distribute(BinaryHinge, ROWS, dask.delayed(SIGNS))
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(distribute(BinaryHinge, ROWS, SIGNS))


def test_without_a_client():
    with pytest.raises(RuntimeError, match=r"Client\(n_workers=2\)"):
        distribute(BinaryHinge, ROWS, SIGNS)


def test_through_the_scheduler_and_after_closing(client):
    with Client(client.scheduler.address, direct_to_workers=False, set_as_default=False) as other:
        with other.as_current():
            remote = distribute(BinaryHinge, ROWS, SIGNS)
        assert_same_function(remote, BinaryHinge(X, SIGNS))
        assert not any(link_of(remote)._direct.values())
    with pytest.raises(RuntimeError, match="is closed"):
        minimize(remote + L2(0.1))
    eventually(lambda: not is_held(client, link_of(remote)._name))


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_a_failed_run_leaves_only_the_data(client, error):
    remote = distribute(BinaryHinge, ROWS, SIGNS)

    def fail(intermediate_result):
        if intermediate_result.nit == 3:
            assert min(states(remote)) > 2
            raise error

    with pytest.raises(error) as caught:
        minimize(remote + L2(1e-3), method="sublbfgs", callback=fail)
    eventually(lambda: states(remote) == {2})
    assert caught.tb is not None  # It still refers to the run's frames.


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_during_a_round(client, interruptible, tmp_path):
    def linger(state):
        (tmp_path / "started").touch()
        while not (tmp_path / "go").exists():
            time.sleep(0.01)

    def interrupt():
        eventually((tmp_path / "started").exists)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    remote = distribute(BinaryHinge, ROWS, SIGNS)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt).start()
            remote.at(np.ones(D)).points.ask(linger, work=0)
        assert states(remote)  # Busy workers still answer Dask.
    finally:
        (tmp_path / "go").touch()
    assert_same_function(remote, BinaryHinge(X, SIGNS))


def test_dead_oracles_and_terms_are_dropped(client):
    remote = distribute(BinaryHinge, ROWS, SIGNS)
    oracle = remote.at(np.ones(D))
    assert oracle.value > 0 and states(remote) == {3}
    del oracle
    eventually(lambda: states(remote) == {2})
    name, keys = link_of(remote)._name, {block.key for block in link_of(remote).blocks}
    assert is_held(client, name) and keys <= set(client.who_has())
    remote = None
    eventually(lambda: keys.isdisjoint(client.who_has()) and not is_held(client, name))


def test_threads_share_a_term(client):
    remote, lams = distribute(BinaryHinge, ROWS, SIGNS), (0.1, 0.01)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda lam: minimize(remote + L2(lam)), lams))
    for result, lam in zip(results, lams, strict=True):
        assert_optimal(result, BinaryHinge(X, SIGNS) + L2(lam))


def test_traffic_does_not_grow_with_rows(client):
    def traffic(n):
        rows = da.random.default_rng(0).standard_normal((n, D), chunks=(n // 4, D))
        remote = distribute(BinaryHinge, rows[:, 1:], rows.sum(axis=1) > 0)
        options = {"finish": False, "maxiter": 8}
        nit = minimize(remote + L2(1e-4), method="sublbfgs", options=options).nit
        link = link_of(remote)
        return np.array([link.rounds, link.sent + link.received]) / nit

    assert (traffic(400_000) < 2 * traffic(40_000)).all()


def test_a_long_lineage_is_spooled_and_replayed(client, monkeypatch):
    monkeypatch.setattr(_shards, "_LINEAGE_BYTES", 5000)
    remote = distribute(BinaryHinge, ROWS, SIGNS)
    counters = remote._layout.blocks.then(lambda block: 0)
    for k in range(2000):  # Deeper than Python may recurse.
        counters = counters.then(np.add, k)
    assert counters._step._recipe == b""
    assert counters.ask(int, work=0) == [sum(range(2000))] * 4
    eventually(lambda: states(remote) == {3})


@pytest.mark.parametrize("method", ["sublbfgs", "alm"])
def test_a_killed_worker_costs_only_time(client, method, monkeypatch):
    remote = distribute(BinaryHinge, ROWS, SIGNS, fit_intercept=True)
    before, values = set(link_of(remote).members), []

    def kill(intermediate_result):
        values.append(intermediate_result.fun)
        if intermediate_result.nit == 3:
            kill_a_worker(client, remote)

    local = BinaryHinge(X, SIGNS, fit_intercept=True) + L2(1e-3)
    undisturbed = minimize(remote + L2(1e-3), method=method).history.fun
    assert_optimal(minimize(remote + L2(1e-3), method=method, callback=kill), local)
    np.testing.assert_allclose(values[:5], undisturbed[:5], rtol=1e-9)
    assert len(values) > 4 and set(link_of(remote).members) != before
    assert states(remote) == {2}

    # Its nanny starts it again, and it gets its share back.
    client.wait_for_workers(2, timeout=120)
    monkeypatch.setattr(_link, "_LOOK", 0.0)
    assert_same_function(remote, BinaryHinge(X, SIGNS, fit_intercept=True))
    assert [len(blocks) for blocks in link_of(remote).members.values()] == [2, 2]


def test_scattered_rows_cannot_be_rebuilt(client):
    parts = client.scatter(np.split(X, 4), hash=False)
    rows = da.concatenate([da.from_delayed(part, (60, D), float) for part in parts])
    remote = distribute(BinaryHinge, rows, SIGNS)
    kill_a_worker(client, remote)
    with pytest.raises(RuntimeError, match="cannot make them again"):
        minimize(remote + L2(0.1))


def test_rows_that_come_back_changed_are_refused(client):
    noisy = ROWS.map_blocks(lambda part: part + np.random.default_rng().random(), meta=X[:0])
    remote = distribute(BinaryHinge, noisy, SIGNS)
    kill_a_worker(client, remote)
    with pytest.raises(RuntimeError, match="came back with other rows"):
        minimize(remote + L2(0.1))


def test_offsets_and_outliers_are_handled_on_the_workers(client):
    y = np.where(np.arange(N) % 50, TARGETS, 1e10)
    moved = distribute(Pinball, ROWS + 1e7, y + 1e7, fit_intercept=True)
    result = minimize(moved + L2(0.01))
    plain = minimize(Pinball(X, np.minimum(y, 50), fit_intercept=True) + L2(0.01), tol=1e-9)
    assert result.certified
    assert result.x[:D] == pytest.approx(plain.x[:D], abs=1e-2)


def test_y_as_a_column(client):
    term, x = distribute(BinaryHinge, ROWS, da.from_array(SIGNS[:, None], chunks=70)), np.ones(D)
    assert term.at(x).value == pytest.approx(BinaryHinge(X, SIGNS).at(x).value)


def test_without_workers_a_run_keeps_to_maxtime_or_says_that_it_waits(monkeypatch):
    with (
        LocalCluster(
            n_workers=1,
            processes=False,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
        client.as_current(),
    ):
        objective = distribute(BinaryHinge, ROWS, SIGNS) + L2(0.01)
        cluster.scale(0)
        while cluster.workers or client.nthreads():
            time.sleep(0.02)
        result = minimize(objective, options={"maxtime": 0.2})
        assert result.status.name == "LIMIT" and "maxtime" in result.message

        said = []

        def add_a_worker(message, *args, **keywords):
            said.append(message)
            cluster.scale(1)

        monkeypatch.setattr(_placement, "_SILENCE", 0.0)
        monkeypatch.setattr(_placement, "warnings", SimpleNamespace(warn=add_a_worker))
        assert minimize(objective).certified
        assert len(said) == 1 and "no running worker" in said[0]


@pytest.mark.parametrize(
    ("loss", "y", "penalty", "keywords"),
    [
        (Pinball, TARGETS, TotalVariation(0.05, D), {"bounds": Bounds(-0.5, np.inf)}),
        (BinaryHinge, SIGNS, L2(0.1), {"constraints": LinearConstraint(np.ones(D), 0, 0)}),
        (Huber, TARGETS, L2(0.01), {"constraints": L1(1) <= 1}),
        (Multinomial, CLASSES, GroupL2(0.1), {"bounds": Bounds(-0.3, 0.3)}),
    ],
)
def test_a_loss_combines_with_local_terms_and_constraints(client, loss, y, penalty, keywords):
    terms = distribute(loss, ROWS, y), loss(X, y)
    result, local = (minimize(term + penalty, **keywords) for term in terms)
    assert result.certified and local.certified and result.nit < 60
    assert result.fun == pytest.approx(local.fun, rel=2e-6)
