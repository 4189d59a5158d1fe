"""What users have stored opens in every later release. Never write a fixture again: add one."""

import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nonsmooth
from nonsmooth import History, Phase, Status, minimize, objectives
from nonsmooth.objectives import L1, L2, Pinball, as_term
from tests.fixtures.write_pickles import later_terms, terms

FIXTURES = sorted(Path(__file__).parent.glob("fixtures/objectives-*.pickle"))
fixtures = pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("nonsmooth"):
            assert "._" not in module and name in sys.modules[module].__all__, (module, name)
        return super().find_class(module, name)


def stored(value):
    return PublicOnly(io.BytesIO(pickle.dumps(value))).load()


@fixtures
def test_old_terms_give_the_same_values(path):
    found = pickle.loads(path.read_bytes())["terms"]
    assert len(found) >= len(terms())
    for old, text, x, value, g in found:
        for term in (old, stored(old)):
            assert repr(term) == text
            assert term.at(x).value == pytest.approx(value, rel=1e-14)
            assert_allclose(
                term.at(x).subgradient(), g, rtol=1e-6 if "rosen" in text else 1e-13, atol=1e-15
            )


@fixtures
def test_an_old_result_and_its_objective_still_agree(path):
    found = pickle.loads(path.read_bytes())
    result, fun, phases = found["result"]
    assert result.status is Status.CONVERGED and result.fun == fun == result.history.fun[-1]
    assert type(result.history) is History and type(result.phases[0]) is Phase
    assert result.phases == phases and stored(result).phases == phases
    assert minimize(found["terms"][-2][0]).fun == pytest.approx(fun, rel=2e-6)
    assert found["method"] == stored(found["method"]) == nonsmooth.scipy_method("sublbfgs")


@pytest.mark.parametrize("path", FIXTURES[1:], ids=lambda path: path.stem)
def test_old_paths_and_constraints_come_back_whole(path):
    found = pickle.loads(path.read_bytes())
    lasso, weights, x = found["path"]
    assert type(lasso) is nonsmooth.Path and all(result.certified for result in lasso)
    assert_array_equal(lasso.weights, weights)
    assert_array_equal(lasso.x, x)
    objective, limit, result, multiplier, maxcv = found["constrained"]
    assert result.multipliers[0] == multiplier > 0
    assert_array_equal(result.history.maxcv, maxcv)
    assert minimize(objective, constraints=limit).fun == pytest.approx(result.fun, rel=2e-6)


@fixtures
def test_old_pickles_open_before_the_package_is_imported(path):
    program = f"import pickle; pickle.load(open({str(path)!r}, 'rb'))"
    subprocess.run(
        [sys.executable, "-c", program], cwd=Path(nonsmooth.__file__).parents[1], check=True
    )


def test_every_public_term_is_covered():
    names = {repr(term).partition("(")[0] for term in [*terms(), *later_terms()]}
    assert names >= set(objectives.__all__) - {"Term", "as_term", "from_prox"}


def test_only_arguments_are_stored_even_after_use():
    for term in later_terms()[:-1]:
        term.at(np.ones(term.dim or 3)).argsup(np.ones(term.dim or 3))
        term.note = "mine"
        assert term.__reduce_ex__(4)[2][2] == {"note": "mine"} and stored(term).note == "mine"
    assert stored(L1(1.0) <= 2).limit == 2


def test_terms_are_stored_by_public_names_and_come_back_exactly():
    for term in [*terms(), *later_terms()]:
        x = np.linspace(-1, 2, term.dim or 3)
        for twin in (stored(term), copy.copy(term), copy.deepcopy(term)):
            assert repr(twin) == repr(term)
            assert type(twin) is type(term) and twin.at(x).value == term.at(x).value
            assert_array_equal(twin.at(x).subgradient(), term.at(x).subgradient())


class Median(Pinball):
    def __init__(self, y):
        super().__init__(np.ones((len(y), 1)), y)
        self._count = len(y)


class Ridge:
    def at(self, x):
        return L2(1.0).at(x)


def test_users_classes_and_attributes_are_kept():
    penalty = L1(1.0)
    penalty.note = "mine"
    median, penalty, total = stored((Median([1, 2, 7]), penalty, as_term(Ridge()) + penalty))
    assert (median._count, penalty.note, total.at([2.0]).value) == (3, "mine", 4)
    assert minimize(median).x == pytest.approx([2], abs=1e-5)


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="format 3"):
        L1(1.0).__setstate__((3, {}, {}))
