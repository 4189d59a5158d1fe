"""The manual's table of CVXPY's atoms beside our terms is true."""

import re
from pathlib import Path

import numpy as np
import pytest

from nonsmooth import objectives

PAGE = (Path(__file__).parents[1] / "docs" / "cvxpy.md").read_text(encoding="utf-8")
TABLE = PAGE[PAGE.index("## Atoms and terms") : PAGE.index("## Problems")]


def test_each_atom_has_the_value_of_its_term():
    cp, rng = pytest.importorskip("cvxpy"), np.random.default_rng(0)
    x, X, y = rng.normal(size=9), rng.normal(size=(7, 9)), rng.random(7)
    data = {"X": X, "A": X, "y": y, "b": y, "c": X[0], "P": X.T @ X + np.eye(9), "n": 7, "m": 3}
    data |= {"x": cp.Constant(x), "M": cp.Constant(x.reshape(3, 3)), "s": np.resize([1, -1], 7)}
    rows = re.findall(r"^\| `(.*)` \| `(.*)` \|$", TABLE, re.MULTILINE)
    assert len(rows) == TABLE.count("\n| ") - 2
    for atom, term in rows:
        expected = eval(atom, vars(cp) | data).value
        assert eval(term, vars(objectives) | data).at(x).value == pytest.approx(expected), atom
