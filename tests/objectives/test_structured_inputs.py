"""What the terms of `test_structured` accept and refuse, long sums, and ``term <= number``."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from nonsmooth.objectives import (
    L1,
    L2,
    Function,
    GroupL2,
    Linear,
    LInf,
    MaxEigenvalue,
    NuclearNorm,
    Quadratic,
    SumLargest,
    TotalVariation,
    _semidefinite,
    compose,
)

EYE = np.eye(2)
BAD_VALUES = [
    (lambda: GroupL2(-1), "lam"),
    (lambda: GroupL2([1, np.nan], [[0], [1]]), "lam contains NaN"),
    (lambda: GroupL2([1, -1], [[0], [1]]), "lam must be non-negative"),
    (lambda: GroupL2([1, 1]), "one weight per group"),
    (lambda: GroupL2(1, [[0, -1]]), "negative index -1"),
    (lambda: GroupL2(1, [[0.5]]), "integer"),
    (lambda: GroupL2(1, [[np.nan]]), "integer"),
    (lambda: GroupL2(1, [[10**30]]), "out of range"),
    (lambda: GroupL2(1, [[], [1], [2, 1, 2]]), "2 repeated in group 2"),
    (lambda: GroupL2(1, np.array([[0, 1], [1, 1]])), "1 repeated in group 1"),
    (lambda: GroupL2(1, np.zeros((2, 2, 2))), "nested"),
    (lambda: GroupL2(1, [range(10**15)]), "groups is too large"),
    (lambda: GroupL2(1, [[2]]).at([0.0, 0.0]), "index 2, which is out of range"),
    (lambda: L1(1) + 2 * GroupL2(1, [[2]]) + L2(1) + Linear([1, 1]), "out of range"),
    (lambda: compose(GroupL2(1, [[2]]) + SumLargest(1), EYE), "out of range"),
    (lambda: LInf(np.nan), "lam"),
    (lambda: LInf(1).at([]), "empty"),
    *[(lambda k=k: SumLargest(k), "k must be") for k in (0, -1, np.nan, np.inf)],
    (lambda: SumLargest(2.5).at([0.0, 0.0]), "k must be at most"),
    (lambda: (SumLargest(3) + L1(1)).at([0.0, 0.0]), "k must be at most"),
    (lambda: compose(SumLargest(3), EYE), "k must be at most"),
    *[(lambda s=s: TotalVariation(1, s), "shape") for s in (0, (), (2, -1), (2.5,))],
    *[(lambda n=n: TotalVariation(1, 99, order=n), "order") for n in (0, 1.5, 57)],
    (lambda: TotalVariation(1, (3, 3), order=2, isotropic=True), "isotropic"),
    (lambda: TotalVariation(1, (10**8, 10**8)), "shape is too large"),
    (lambda: NuclearNorm(1, 4), "rows, columns"),
    (lambda: NuclearNorm(1, (10**8, 10**8)), "shape is too large"),
    (lambda: MaxEigenvalue(0), "n must be"),
    (lambda: MaxEigenvalue(10**8), "n is too large"),
    (lambda: Linear([]), "c is empty"),
    (lambda: Linear(1.0), "c must be a vector"),
    (lambda: Linear([np.inf]), "c contains infinity"),
    (lambda: Linear(EYE), "c must be one-dimensional"),
    (lambda: Quadratic(np.ones((2, 3))), "square"),
    (lambda: Quadratic([1, 2]), r"square matrix, got shape \(2,\)"),
    (lambda: Quadratic([[np.nan]]), "P contains NaN"),
    (lambda: Quadratic(EYE, [1]), "q must have length 2"),
    (lambda: Quadratic(np.broadcast_to(1.0, (10**8, 10**8))), "P is too large"),
    (lambda: compose(L1([1, 1, 1]), EYE), "A has 2 rows"),
    (lambda: compose(L1(1), EYE, [1]), "b must be"),
    (lambda: compose(L1(1), EYE, np.nan), "b contains NaN"),
    (lambda: compose(L1(1), [[np.nan]]), "A contains NaN"),
    (lambda: compose(L1(1), np.empty((0, 2))), "A has no rows"),
    (lambda: compose(L1(1), 2.0), "A must be two-dimensional"),
    (lambda: compose(L1(1), sp.coo_array((10**15, 2))), "A is too large"),
    (lambda: L1(1) <= np.nan, "NaN"),
    (lambda: Function(np.sum) + L1(1) <= 1, "declared convex"),
]
BAD_TYPES = [
    (lambda: GroupL2(1, [0, 0, 1]), "list of lists"),
    (lambda: GroupL2(1, {"a": [0]}), "list of lists"),
    (lambda: GroupL2(1, [[True, False]]), "integer"),
    (lambda: GroupL2(1, [np.array([2]), np.array([True, False])]), "integer"),
    (lambda: GroupL2(1, [["a"]]), "integer"),
    (lambda: LInf([1, 2]), "lam"),
    (lambda: SumLargest("2"), "k"),
    (lambda: TotalVariation(1, None), "shape"),
    (lambda: Quadratic(1j * EYE), "real"),
    (lambda: compose(np.abs, EYE), "objective"),
    (lambda: compose(L1(1), aslinearoperator(1j * EYE)), "real"),
    (lambda: compose(L1(1), LinearOperator((2, 2), np.negative)), "rmatvec"),
    (lambda: L1(1) <= L2(1), "must be a number"),
    (lambda: L1(1) <= [1], "must be a number"),
    (lambda: L1(1) >= 1, "only term <= limit"),
    (lambda: 0 <= L1(1) <= 1, "only term <= limit"),
    (lambda: 2 >= L1(1) <= 1, "no truth value"),
]


@pytest.mark.parametrize(
    ("error", "build", "message"),
    [(ValueError, *case) for case in BAD_VALUES] + [(TypeError, *case) for case in BAD_TYPES],
)
def test_refusals(error, build, message):
    with pytest.raises(error, match=message):
        build()


def test_forms_of_input():
    x, pairs = [3.0, 4.0, 0.0, 1.0], np.array([[0, 1], [3, 2]])
    forms = [pairs.astype(kind) for kind in (np.uint8, float, object)]
    forms += [list(pairs), pd.DataFrame(pairs), [range(2), {2, 3}], iter([(1, 0), (), (3,)])]
    assert [GroupL2(1, groups).at(x).value for groups in forms] == [6] * len(forms)
    for A in (pd.DataFrame([x]), pd.Series(x), sp.lil_matrix([x]), np.repeat(x, 2)[::2]):
        term = compose(L1(1), A, -1)
        assert type(term.A) in (np.ndarray, sp.csr_array) and term.b.shape == (1,)
        assert term.at(np.ones(4)).value == 7


def test_arguments_are_neither_changed_nor_followed():
    P, q, groups = np.array([[2, 1 + 1e-12], [1, 2]]), np.ones(2), np.array([[1, 0]])
    total = Quadratic(P, q) + Linear(q) + GroupL2(q[:1], groups) + compose(L1(1), EYE, q)
    assert P[0, 1] != P[1, 0] and groups.tolist() == [[1, 0]]
    P[:], q[:], groups[:] = 0, 0, 0
    assert total.at([0.0, 1.0]).value == 2 + 1 + 1 + 3


def gram(n):
    """Return a singular matrix that is not diagonally dominant."""
    D = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n))
    return sp.csr_array(D.T @ D)


@pytest.mark.parametrize("spread", [0, 30])
@pytest.mark.parametrize("way", ["dense", "small", "band", "sparse", "lanczos"])
def test_semidefiniteness_is_judged_in_any_units(way, spread, monkeypatch):
    if way != "small":
        monkeypatch.setattr(_semidefinite, "_FEW_ROWS", 0)
    if way in ("sparse", "lanczos"):
        monkeypatch.setattr(_semidefinite, "_BAND_WORK", 0)
    if way == "lanczos":
        monkeypatch.setattr(_semidefinite, "_SPARSE_WORK", 0)
    n, rng = 60, np.random.default_rng(0)
    units = sp.csr_array(sp.diags(10 ** rng.uniform(-spread, spread, n + 1)))[
        rng.permutation(n + 1)
    ]

    def build(P):
        P = units @ sp.block_diag([P, [[0.0]]]) @ units.T
        return Quadratic(P.toarray() if way == "dense" else P)

    term = build(gram(n))
    assert type(term.P) is (np.ndarray if way == "dense" else sp.csr_array)
    assert abs(term.P - term.P.T).max() == 0
    with pytest.raises(ValueError, match="negative eigenvalue"):
        build(gram(n) - 1e-4 * sp.identity(n))
    mended = build(gram(n) - 1e-8 * sp.identity(n)).P
    P, roots = sp.csr_array(mended).toarray(), np.sqrt(mended.diagonal() + 1e-300)
    assert way == "lanczos" or np.linalg.eigvalsh(P / roots / roots[:, None])[0] > -1e-14
    assert mended.diagonal() == pytest.approx(term.P.diagonal(), rel=1e-8, abs=0)
    with pytest.raises(ValueError, match="symmetric"):
        build(gram(n) + sp.coo_array(([1e-4], ([0], [1])), (n, n)))


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_small_entries_do_not_hide_beside_large_ones(form, monkeypatch):
    monkeypatch.setattr(_semidefinite, "_FEW_ROWS", 0)
    for P in ([[1e20, 0], [0, -1e-20]], [[1e20, 1e-20], [1e-20, 0]], [[0, 1e90], [1e90, 0]]):
        with pytest.raises(ValueError, match="positive semidefinite"):
            Quadratic(form(P))
    assert Quadratic(form(np.zeros((2, 2)))).at([1.0, 1.0]).value == 0


def test_a_long_sum_needs_no_recursion():
    terms = [Linear([float(i)]) for i in range(3000)]
    leftwards = L2(2)
    for term in terms:
        leftwards = 1 * (term + leftwards)
    for total in (sum(terms) + L2(2), leftwards):
        total = pickle.loads(pickle.dumps(total))
        l2, _, risk = total.split(1)
        assert l2 == [2] and len(risk.parts) == 3000 and len(repr(total)) < 200
        assert total.at([1.0]).value == 1 + sum(range(3000))
        assert total.at([1.0]).subgradient() == [2 + sum(range(3000))]


def test_operands_are_shared_and_left_as_they_were():
    a, b, c = L1(1), L2(1), LInf(1)
    pair = a + 2 * b
    left, right = pair + c, c + 3 * (pair + pair)
    assert right.parts == [(1, c), (3, a), (6, b), (3, a), (6, b)]
    assert pair.parts == [(1, a), (2, b)] and left.parts == [(1, a), (2, b), (1, c)]
    with pytest.raises(ValueError, match="sum is too large"):
        for _ in range(60):
            pair = pair + pair


def test_a_level():
    term = 2 * L1(1)
    for level in (term <= 3, np.float64(3) >= term, term <= np.array(3)):
        assert level.term is term and level.limit == 3
        twin = pickle.loads(pickle.dumps(level))
        assert repr(twin) == "2 * L1(1.0) <= 3.0"
        assert_array_equal(twin.term.at([1.0]).subgradient(), [2])


def test_group_labels_in_a_column_are_refused():
    with pytest.raises(ValueError, match="column of labels"):
        GroupL2(1.0, np.array([[0], [0], [1], [1]]))
    twice = GroupL2(1.0, [[0], [0], [1]])
    assert GroupL2(1.0, twice.groups).at([1.0, 4.0]).value == 6
    stored = GroupL2.__new__(GroupL2)
    stored.__setstate__((2, {"lam": 1.0, "groups": np.array([[0], [0], [1]])}, {}))
    assert stored.at([1.0, 4.0]).value == 6
