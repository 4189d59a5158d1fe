"""The harness for specialists, on a made-up workload. No test depends on how fast anything is."""

import json

import numpy as np
import pytest

pytest.importorskip("psutil")
pytest.importorskip("sklearn")

from benchmarks import specialists
from benchmarks._problems import Problem


def test_peers_are_searched_once_and_missing_ones_are_named(monkeypatch, tmp_path, capsys):
    rng = np.random.default_rng(0)
    problem = Problem(
        "tiny", "squared", rng.normal(size=(20, 4)), rng.normal(size=20), intercept=True
    )
    workload = specialists.Workload(problem, np.array([0.1, 0.01]))
    monkeypatch.setenv("NONSMOOTH_CACHE", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))  # No R is there.
    monkeypatch.setattr(specialists, "WORKLOADS", {"tiny": lambda: workload})
    monkeypatch.setattr(specialists, "_REPEATS", 1)
    monkeypatch.setattr(specialists.Workload, "peers", lambda self: ["glmnet", "LARS"])
    specialists.main([])
    output = capsys.readouterr().out
    assert "| LARS |" in output and "Geometric mean of 1" in output
    assert "Not installed: glmnet." in output
    assert list(json.loads((tmp_path / "specialists-tiny.json").read_text())["peers"]) == ["LARS"]
