"""The classic problems have their published values. Their subgradients are in test_check.py."""

import json
import pickle

import numpy as np
import pytest

from nonsmooth.testing import classic_problems

PROBLEMS = classic_problems()
ROOT = np.sqrt(0.5)
# Published values at the start, and minimizers where they have a closed form.
KNOWN = {
    "CB2": (5.41, None),
    "CB3": (20, 1),
    "DEM": (6, [0, -3]),
    "QL": (56, [1.2, 2.4]),
    "LQ": (1, ROOT),
    "Mifflin1": (-0.8, [1, 0]),
    "Mifflin2": (4.75, [1, 0]),
    "Wolfe": (60.207973, [-1, 0]),
    "Rosen-Suzuki": (0, [0, 1, 2, -1]),
    "Shor": (80, None),
    "Maxquad": (5337.066429, None),
    "Maxq": (400, 0),
    "Maxl": (20, 0),
    "Goffin": (1225, 3),
    "MXHILB": (4.499205, 0),
    "L1HILB": (68.817218, 0),
    "Generalized MAXQ": (1e6, 0),
    "Generalized MXHILB": (7.485471, 0),
    "Chained LQ": (999, ROOT),
    "Chained CB3 I": (19980, 1),
    "Chained CB3 II": (19980, 1),
    "Chained Mifflin 2": (4745.25, None),
    "Active Faces": (np.log(1001), 0),
    "Brown 2": (1998, 0),
    "Chained Crescent I": (5992.25, 0),
    "Chained Crescent II": (5992.25, 0),
}


@pytest.mark.parametrize("name", KNOWN)
def test_values(name):
    problem = pickle.loads(pickle.dumps(PROBLEMS[name]))
    start, minimizer = KNOWN[name]
    assert problem.fun(problem.x0)[0] == pytest.approx(start)
    if minimizer is not None:
        value, g = problem.fun(np.broadcast_to(minimizer, problem.x0.shape))
        assert value == pytest.approx(problem.optimum)
        assert np.isfinite(g).all()


def test_sizes(monkeypatch):
    monkeypatch.delenv("NONSMOOTH_DATA", raising=False)
    assert list(classic_problems()) == list(KNOWN)
    assert len(classic_problems("small")) == 16
    large = classic_problems("large", n=7)
    assert [problem.x0.size for problem in large.values()] == [7] * 9
    assert large["Chained CB3 I"].optimum == 12
    for arguments, name in (({"size": "medium"}, "size"), ({"n": 1}, "n ")):
        with pytest.raises(ValueError, match=name):
            classic_problems(**arguments)


def test_tr48_is_read_from_a_path_or_the_environment(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"tr48\.json"):
        classic_problems(data=tmp_path)
    table = {"a": np.eye(48).tolist(), "d": [2] * 48, "s": [1] * 48}
    (tmp_path / "tr48.json").write_text(json.dumps(table))
    problem = classic_problems("small", data=tmp_path / "tr48.json")["TR48"]
    value, g = problem.fun(3 * np.eye(48)[0])
    assert (value, g[0], g[1]) == (2 * (2 + 47 * 3) - 3, 95, -1)
    monkeypatch.setenv("NONSMOOTH_DATA", str(tmp_path))
    assert "TR48" in classic_problems("small")
