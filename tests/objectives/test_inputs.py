"""Every form of input gives the same objective, stays as it was, or is refused by name."""

import copy
import pickle
import tracemalloc
import warnings
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from nonsmooth import minimize
from nonsmooth.objectives import (
    L1,
    L2,
    BinaryHinge,
    EpsilonInsensitive,
    Logistic,
    MulticlassHinge,
    MultilabelHinge,
    Pinball,
)
from tests.reference import AFFINE, LOSSES, TERMS, random_model


def answers(objective):
    """Return what a solver would see, at a point with ties and one step on."""
    x, p = np.random.default_rng(0).integers(-2, 3, (2, objective.dim)) / 2
    oracle = objective.at(x)
    moved = oracle.along(p).at(0.37, x + 0.37 * p)
    return np.r_[oracle.value, oracle.argsup(p) @ p, moved.value, moved.argsup(p) @ p]


def assert_same(a, b):
    assert_allclose(answers(a), answers(b), rtol=1e-12, atol=1e-13)


def contents(X):
    return X.to_csv() if hasattr(X, "to_csv") else pickle.dumps(X)


def pandas():
    return pytest.importorskip("pandas")


def read_only(X):
    X = X.copy()
    for array in (X.data, X.indices, X.indptr) if sp.issparse(X) else (X,):
        array.flags.writeable = False
    return X


def wide(X):
    for name in ("row", "col") if X.format == "coo" else ("indices", "indptr"):
        setattr(X, name, getattr(X, name).astype(np.int64))
    return X


def scrambled(X, kind=sp.csr_matrix):
    """Each entry is split in two, and the indices run backwards."""
    S = kind(X)
    order = np.concatenate([np.arange(a, b)[::-1] for a, b in pairwise(S.indptr)])
    parts = np.column_stack([S.data[order] + 1, -np.ones(order.size)]).ravel()
    return kind((parts, np.repeat(S.indices[order], 2), 2 * S.indptr), shape=X.shape)


def unaligned(X):
    copied = np.frombuffer(bytearray(X.nbytes + 1), offset=1).reshape(X.shape)
    copied[:] = X
    return copied


def as_sparse(kind):
    def convert(X):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sp.SparseEfficiencyWarning)
            return getattr(sp, kind)(X)

    return convert


FORMATS = ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"]
FORMS = {
    "lists": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(np.repeat(X, 2, 0), 3, 1)[::2, ::3],
    "reversed": lambda X: X[::-1].copy()[::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    "np.matrix": lambda X: sp.csr_matrix(X).todense(),
    "nothing masked": np.ma.array,
    **{t: lambda X, t=t: X.astype(t) for t in ("f2", "f4", "g", "i1", "i8", ">f8", "O")},
    "frame": lambda X: pandas().DataFrame(X),
    "mixed frame": lambda X: pandas().DataFrame(X).astype({0: int, 1: "Int64", 2: "float32"}),
    "sparse frame": lambda X: pandas().DataFrame(X).astype(pandas().SparseDtype(float, 0.0)),
    "sparse frame of ones": lambda X: pandas().DataFrame(X).astype(pandas().SparseDtype(float, 1)),
    **{f"{f}_{k}": as_sparse(f"{f}_{k}") for f in FORMATS for k in ("matrix", "array")},
    **{f"{f}, 64-bit": lambda X, f=f: wide(as_sparse(f"{f}_array")(X)) for f in FORMATS[:4]},
    "bsr in blocks": lambda X: sp.bsr_matrix(X, blocksize=(2, 2)),
    "csr, float32": lambda X: sp.csr_matrix(X, dtype=np.float32),
    "csr, integer": lambda X: sp.csr_matrix(X, dtype=np.int8),
    "csr, read-only": lambda X: read_only(sp.csr_matrix(X)),
    "csr, scrambled": scrambled,
    "csr, scrambled and read-only": lambda X: read_only(scrambled(X)),
    "csc, scrambled": lambda X: scrambled(X, sp.csc_matrix),
    "coo, duplicates": lambda X: scrambled(X).tocoo(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_X(form):
    for name in TERMS:
        model = random_model(name, 1, n=12, ties=True)
        model.X[3] = model.X[:, 3] = 0  # A row without features, and a last column of zeros.
        X = FORMS[form](model.X)
        before = contents(X)
        assert_same(model.but(X=X).loss(), model.loss())
        assert contents(X) == before


@pytest.mark.parametrize("name", TERMS)
def test_boolean_memory_mapped_and_empty_X(name, tmp_path):
    model = random_model(name, 1, ties=True)
    flags = model.X > 0
    np.save(tmp_path / "X.npy", 1.0 * flags)
    for X in (flags, sp.csr_matrix(flags), np.load(tmp_path / "X.npy", mmap_mode="r")):
        assert_same(model.but(X=X).loss(), model.but(X=1.0 * flags).loss())
    assert_same(model.but(X=sp.csr_matrix(flags.shape)).loss(), model.but(X=0.0 * flags).loss())


def test_single_precision_is_summed_in_double():
    model = random_model("BinaryHinge", n=2000)
    X = (model.X + 100).astype(np.float32)
    assert_same(model.but(X=X).loss(), model.but(X=X.astype(float)).loss())


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_matrix, sp.csr_array])
def test_float64_data_is_not_copied(form):
    X = form(np.random.default_rng(0).normal(size=(2000, 200)))
    tracemalloc.start()
    try:
        answers(BinaryHinge(X, np.arange(2000) % 2, fit_intercept=True))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2000 * 200 * 8 / 4


LABELS = {
    "0 and 1": lambda y: y,
    "floats": lambda y: 2.5 * y - 7,
    "unsigned": lambda y: y.astype(np.uint8),
    "huge": lambda y: y + 2**62,
    "list": lambda y: y.tolist(),
    "strings": lambda y: [f"class {k}" for k in y],
    "string array": lambda y: np.array(list("abcd"))[y],
    "bytes": lambda y: np.array(list("abcd"), dtype="S")[y],
    "objects": lambda y: np.array(list("abcd"), dtype=object)[y],
    "series": lambda y: pandas().Series(y, index=np.arange(y.size)[::-1]),
    "string series": lambda y: pandas().Series(y.astype(str), dtype="string"),
    "categorical": lambda y: pandas().Series(y.astype(str), dtype="category"),
}


@pytest.mark.parametrize("form", LABELS)
@pytest.mark.parametrize("loss", [BinaryHinge, Logistic, MulticlassHinge])
def test_forms_of_labels(loss, form):
    X = random_model("Squared", ties=True).X
    y = np.arange(30)[::-1] % (3 if loss is MulticlassHinge else 2)
    assert_same(loss(X, LABELS[form](y)), loss(X, y - 1))


def test_the_larger_label_is_positive():
    for y in (["yes", "no"], [True, False], [3, -8]):
        assert BinaryHinge([[1.0], [-1.0]], y).at([1.0]).value == 0


def test_classes_set_the_order_and_may_be_unseen():
    loss = MulticlassHinge([[1.0]], ["b"], classes=["c", "b", "a"], label_loss=1 - np.eye(3))
    assert (loss.dim, loss.classes.tolist()) == (3, ["c", "b", "a"])
    assert_array_equal(loss.at([0.0, 1.0, 3.0]).subgradient(), [0, -1, 1])


LABEL_SETS = {
    "lists": np.ndarray.tolist,
    "boolean": lambda Y: Y.astype(bool),
    "floats": lambda Y: np.asfortranarray(Y, dtype=float),
    "csr": sp.csr_matrix,
    "csc": sp.csc_array,
    "stored zeros": lambda Y: sp.coo_matrix((Y.ravel(), np.indices(Y.shape).reshape(2, -1))),
    "frame": lambda Y: pandas().DataFrame(Y),
    "sets": lambda Y: [set(np.flatnonzero(row)) for row in Y],
    "tuples": lambda Y: [tuple(np.flatnonzero(row)[::-1]) for row in Y],
    "repeats": lambda Y: [2 * tuple(np.flatnonzero(row)) for row in Y],
    "strings": lambda Y: [frozenset("abcd"[k] for k in np.flatnonzero(row)) for row in Y],
    "series of sets": lambda Y: pandas().Series([set(np.flatnonzero(row)) for row in Y]),
}


@pytest.mark.parametrize("form", LABEL_SETS)
def test_forms_of_label_sets(form):
    model = random_model("MultilabelHinge", 4, ties=True)
    model.y[:2] = [[0], [1]]
    assert_same(model.but(y=LABEL_SETS[form](model.y)).loss(), model.loss())


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("form", [np.array, scrambled])
def test_a_run_modifies_no_input(name, form):
    model = random_model(name, 2, ties=True)
    if name in LOSSES:
        model = model.given(sample_weight=np.arange(30.0))
    model = model.but(X=form(model.X), l2=np.full(model.dim, 0.1), l1=np.full(model.dim, 0.01))
    inputs = (model.X, model.y, model.keywords, model.l2, model.l1, x0 := np.ones(model.dim))
    before = pickle.dumps(inputs)
    minimize(model.objective(), x0, options={"maxiter": 20})
    assert pickle.dumps(inputs) == before


@pytest.mark.parametrize("name", TERMS)
def test_an_oracle_owns_its_point_and_its_answers(name):
    model = random_model(name, 2).but(l2=0.1)
    x, p = np.ones(model.dim), np.ones(model.dim)
    for objective in (model.loss(), model.objective()):
        expected = objective.at(x).subgradient()
        oracle = objective.at(mine := x.copy())
        mine[:] = oracle.subgradient()[:] = oracle.argsup(p)[:] = 7
        assert_array_equal(oracle.subgradient(), expected)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_matrix])
def test_pickling(name, form):
    model = random_model(name, 3).but(l2=0.1, l1=0.2)
    objective = 2 * model.but(X=form(model.X)).objective()
    expected = answers(objective)
    for twin in (pickle.loads(pickle.dumps(objective)), copy.deepcopy(objective)):
        assert_array_equal(answers(twin), expected)


def test_a_pickle_holds_the_data_once():
    X = np.random.default_rng(0).normal(size=(10_000, 40))
    assert len(pickle.dumps(BinaryHinge(X, X[:, 0] > 0))) < 1.2 * X.nbytes


def with_entry(array, value):
    array = np.array(array, dtype=float)
    array.flat[-1] = value
    return array


BAD_X = {
    "NaN": (lambda X: with_entry(X, np.nan), "NaN"),
    "infinity": (lambda X: with_entry(X, -np.inf), "infinity"),
    "sparse NaN": (lambda X: sp.csc_matrix(with_entry(X, np.nan)), "NaN"),
    "masked": (lambda X: np.ma.masked_greater(X, 0), "masked"),
    "missing": (lambda X: [[None] * 4] * len(X), "NaN|missing"),
    "vector": (lambda X: X[:, 0], "two-dimensional"),
    "three axes": (lambda X: X[:, :, None], "two-dimensional"),
    "ragged": (lambda X: [[1.0], *X[1:].tolist()], "rectangular"),
    "no columns": (lambda X: X[:, :0], "no columns"),
    "complex": (lambda X: X + 1j, "real"),
    "sparse complex": (lambda X: sp.csr_matrix(X + 1j), "real"),
    "text": (lambda X: X.astype(str), "real"),
    "None": (lambda X: None, ""),
}


@pytest.mark.parametrize("case", BAD_X)
def test_bad_X_is_refused(case):
    spoil, cause = BAD_X[case]
    for model in map(random_model, TERMS):
        argument = "A" if model.name in AFFINE else "X"
        with pytest.raises((ValueError, TypeError), match=rf"^{argument} .*({cause})"):
            model.but(X=spoil(model.X)).loss()


@pytest.mark.parametrize("name", TERMS)
def test_bad_y_is_refused(name):
    model, argument = random_model(name, plain=True), "b" if name in AFFINE else "y"
    spoiled = [model.y[:-1], with_entry(model.y, np.nan), with_entry(model.y, np.inf), None]
    for y in (*spoiled, model.y + 1j, np.ones((30, 2, 2))):
        with pytest.raises((ValueError, TypeError), match=rf"^{argument} "):
            model.but(y=y).loss()
    with pytest.raises(ValueError, match="no rows"):
        model.but(X=model.X[:0], y=model.y[:0]).loss()


@pytest.mark.parametrize("name", LOSSES)
def test_bad_weights_are_refused(name):
    ones = np.ones(30)
    spoiled = [with_entry(ones, value) for value in (-1, np.nan, np.inf)]
    for weights in (*spoiled, 0 * ones, ones[1:], np.ones((30, 2)), "balanced"):
        with pytest.raises((ValueError, TypeError), match="sample_weight"):
            random_model(name).given(sample_weight=weights).loss()


@pytest.mark.parametrize("form", FORMATS[:4])
@pytest.mark.parametrize("index", [-1, 10**6])
def test_sparse_indices_out_of_range_are_refused(form, index):
    for model in map(random_model, TERMS):
        X = sp.csr_matrix(model.X).asformat(form)
        (X.col if form == "coo" else X.indices)[-1] = index
        with pytest.raises(ValueError, match="malformed"):
            model.but(X=X).loss()


@pytest.mark.parametrize("form", FORMATS[:2])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda X: X.indptr.__setitem__(-1, 10**6),
        lambda X: X.indptr.__setitem__(1, 10**6),
        lambda X: X.indptr.__setitem__(0, -5),
        lambda X: X.indptr.__setitem__(2, 0),
        lambda X: setattr(X, "indptr", X.indptr[:-1]),
        lambda X: setattr(X, "data", X.data[:-1]),
        lambda X: setattr(X, "indices", X.indices[:-1]),
    ],
)
def test_inconsistent_sparse_arrays_are_refused(form, spoil):
    X = sp.csr_matrix(np.ones((3, 3))).asformat(form)
    spoil(X)
    with pytest.raises(ValueError, match=r"X .*malformed"):
        BinaryHinge(X, [0, 1, 1])
    with pytest.raises(ValueError, match=r"y .*malformed"):
        MultilabelHinge(np.eye(3), X)


X3 = np.eye(3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: BinaryHinge(X3, [1, 1, 1]), "one class"),
        (lambda: Logistic(X3, ["a"] * 3), "one class"),
        (lambda: MulticlassHinge(X3, [2, 2, 2]), "one class"),
        (lambda: MultilabelHinge(X3, [set()] * 3), "no class"),
        (lambda: BinaryHinge(X3, [0, 1, 2]), "two classes.*MulticlassHinge"),
        (lambda: BinaryHinge(X3, ["a", None, "b"]), "^y .*missing"),
        (lambda: MulticlassHinge(X3, ["a", np.nan, "b"]), "^y .*NaN"),
        (lambda: MulticlassHinge(X3, ["a", 1, 2]), "^y .*sorted"),
        (lambda: MulticlassHinge(X3, [0, 1, 2], classes=[0, 1]), "not in classes"),
        (lambda: MulticlassHinge(X3, [0, 1, 1], classes=[0, 1, 1]), "classes"),
        (lambda: MulticlassHinge(X3, [0, 1, 2], rescale="both"), "rescale"),
        (lambda: MulticlassHinge(X3, [0, 1, 2], label_loss=1 - np.eye(2)), "label_loss"),
        (lambda: MulticlassHinge(X3, [0, 1, 2], label_loss=X3 - 1), "label_loss"),
        (lambda: MulticlassHinge(X3, [0, 1, 2], label_loss=X3 + 1), "label_loss"),
        (lambda: MultilabelHinge(X3, X3, label_loss=np.nan * X3), "label_loss"),
        (lambda: MultilabelHinge(X3, 2 * X3), "0 and 1"),
        (lambda: MultilabelHinge(X3, [0, 1, 2]), "^y .*set"),
        (lambda: MultilabelHinge(X3, ["ab", "b", "c"]), "^y .*set"),
        (lambda: MultilabelHinge(X3, X3, classes=["a", "b"]), "classes"),
        (lambda: MultilabelHinge(X3, [{0}, {1}, {5}], classes=[0, 1]), "not in classes"),
        (lambda: BinaryHinge(X3, [0, 1, 1], fit_intercept="yes"), "fit_intercept"),
        (lambda: Pinball(X3, [0, 1, 2], quantile="median"), "quantile"),
        (lambda: EpsilonInsensitive(X3, [0, 1, 2], epsilon=-1), "epsilon"),
        (lambda: EpsilonInsensitive(X3, [0, 1, 2], epsilon=np.nan), "epsilon"),
    ],
)
def test_bad_labels_and_keywords_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("penalty", [L1, L2])
@pytest.mark.parametrize("lam", [-1, np.nan, np.inf, None, "1", [], [1, -1], [1, np.nan], [[1]]])
def test_bad_lam_is_refused(penalty, lam):
    with pytest.raises((ValueError, TypeError), match="lam"):
        penalty(lam)


@pytest.mark.parametrize("name", TERMS)
def test_points_and_directions_of_the_wrong_size_are_refused(name):
    model = random_model(name, ties=True).but(l1=0.1)
    for objective in (model.loss(), model.objective()):
        oracle, short = objective.at(np.zeros(model.dim)), np.ones(model.dim - 1)
        for call in (objective.at, oracle.argsup, oracle.along):
            with pytest.raises(ValueError, match=f"length {model.dim}"):
                call(short)
