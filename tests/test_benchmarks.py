"""The harness, on made-up problems. No test here depends on how fast anything is."""

import json
import lzma
import time

import numpy as np
import pytest

pytest.importorskip("resource", reason="the benchmarks fork")
pytest.importorskip("sklearn")
pytest.importorskip("matplotlib")

from benchmarks import _hindsight, _rivals, _timing, certify, peers
from benchmarks._problems import Problem, load
from nonsmooth import minimize


def made_up(loss, **fields):
    rng = np.random.default_rng(0)
    y = {
        "multiclass hinge": np.arange(40) % 3,
        "multilabel hinge": rng.random((40, 3)) < 0.4,
        "pinball": rng.standard_normal(40),
    }.get(loss, np.resize([-1.0, 1.0], 40))
    return Problem("made-up", loss, rng.standard_normal((40, 4)), y, **fields)


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Three rows whose hinge problem has the optimum 0.1, at (1, 1)."""
    (tmp_path / "tiny.svm.xz").write_bytes(lzma.compress(b"7 1:5\n7 2:2\n3 1:-5 2:-2\n"))
    spec = {
        "name": "tiny",
        "file": "tiny.svm.xz",
        "scaling": "columns to max abs 1",
        "loss": "binary hinge",
        "l2": 0.1,
        "l1": 0,
        "intercept": False,
        "positive_labels": [7],
        "optimum": 0.1,
    }
    (tmp_path / "problems.json").write_text(json.dumps([spec]))
    monkeypatch.setenv("NONSMOOTH_DATA", str(tmp_path))
    monkeypatch.setenv("NONSMOOTH_CACHE", str(tmp_path / "cache"))
    return tmp_path


def test_reads_scales_and_evaluates(data):
    for _ in ("parsed", "cached"):
        problem = load("tiny")
        assert problem.X.tolist() == [[1, 0], [0, 1], [-1, -1]]
        assert problem.error(problem.value([1, 1])) == pytest.approx(0, abs=1e-15)
        assert problem.error(problem.value([0, 0])) == pytest.approx(9)


@pytest.mark.filterwarnings("ignore:::(sklearn|cvxpy)")
@pytest.mark.parametrize(
    ("loss", "fields", "fit"),
    [
        ("binary hinge", {"l2": 0.1}, "liblinear_hinge"),
        ("binary hinge", {"l2": 0.1}, "rehline"),
        ("multiclass hinge", {"l2": 0.1}, "liblinear_hinge"),
        ("logistic", {"l1": 0.01}, "liblinear_logistic"),
        ("binary hinge", {"l1": 0.01, "intercept": True}, "clarabel"),
        ("multilabel hinge", {"l2": 0.1}, "clarabel"),
        ("pinball", {"quantile": 0.8, "intercept": True}, "clarabel"),
    ],
)
def test_each_peer_is_given_the_same_problem(loss, fields, fit):
    pytest.importorskip({"clarabel": "cvxpy", "rehline": "rehline"}.get(fit, "sklearn"))
    problem = made_up(loss, **fields)
    x, _ = getattr(_rivals, fit)(problem, 1e-8, None)
    assert problem.value(x) == pytest.approx(problem.objective().at(x).value, rel=1e-12)
    assert problem.value(x) == pytest.approx(minimize(problem.objective()).fun, rel=2e-6)


def test_a_slow_child_is_killed_and_a_broken_one_is_not_taken_for_slow():
    assert _timing.capped(lambda: time.sleep(600), 0.01) is None
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        _timing.capped(lambda: 1 / 0, 60)


@pytest.mark.parametrize("wasted", [30, 5000], ids=["in time", "beyond the cap"])
def test_hindsight_finds_a_peers_best_settings(wasted, monkeypatch):
    """This peer gains a factor of two each iteration, and its tolerance is far too careful."""
    problem = made_up("binary hinge", l2=0.1, optimum=1.0)

    def fit(problem, tol, limit):
        nit = min(limit or 10**9, wasted + round(-np.log2(tol)))
        return 1 + 2.0**-nit, nit

    def clock(call, cap):
        x, facts = call()
        return (facts["nit"] / 100, (x, facts)) if facts["nit"] / 100 <= cap else None

    monkeypatch.setattr(Problem, "value", lambda self, x: x)
    monkeypatch.setattr(_hindsight, "capped", clock)
    monkeypatch.setattr(_hindsight, "peers_of", lambda _: [_rivals.Peer("halving", fit, 0.1)])
    trials = _hindsight.try_peers(problem, 20)
    for target, needed in ((2e-2, 6), (1e-3, 10), (1e-6, 20)):
        assert needed <= _hindsight.quickest(trials, target)["nit"] <= 1.15 * needed


def test_scores_count_only_what_reached_the_target():
    def ours(seconds, error, success, limit=None):
        facts = {"seconds": seconds, "error": error, "success": success, "limit": limit}
        return {"solver": "auto", "tol": 1e-6, **facts}

    theirs = [{"solver": "peer", "seconds": s, "error": e} for s, e in ((1.0, 1e-4), (20.0, None))]
    record = {"targets": [2e-2, 1e-3, 1e-6], "cap": 20.0, "our_cap": 20.0, "peers": theirs}
    record["ours"] = {"": [ours(0.1, 1e-5, True), ours(2.0, 1e-7, False, 9), ours(4.0, 0.0, True)]}
    cells = [str(peers.score(record, "", column)) for column in peers.COLUMNS]
    assert cells == ["**missed**", "**missed**", "0.1 (10)", "4 (>5)", "2 (>10)"]


def test_peers_end_to_end(data, monkeypatch):
    monkeypatch.setattr(_hindsight, "peers_of", lambda problem: _rivals.peers_of(problem)[:1])
    arguments = ["--out", str(data), "--threads", "one"]
    peers.main(arguments)
    record = json.loads((data / "peers" / "tiny.json").read_text())
    assert peers.score(record, "one thread", peers.COLUMNS[3]).peer == "LIBLINEAR"
    assert "**missed**" not in (data / "peers.md").read_text()
    assert (data / "peers" / "tiny.png").exists() and (data / "peers-one-thread.png").exists()
    peers.main([*arguments, "--ours"])
    assert "tiny (saved peers)" in (data / "peers.md").read_text()


def test_certify_passes_true_bounds_and_catches_false_ones(data):
    arguments = ["--out", str(data), "--sections", "problems"]
    assert certify.main(arguments) == 0
    catalog = data / "problems.json"
    catalog.write_text(catalog.read_text().replace('"optimum": 0.1', '"optimum": 0.0999'))
    assert certify.main(arguments) == 1
