"""The minimum degree order, against SuperLU's."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

from nonsmooth._kernels.ordering import minimum_degree


def order_of(A):
    A = sp.csr_matrix(A)
    return minimum_degree(A.indptr.astype(np.intp), A.indices.astype(np.intp), lambda: None)


def fill(A, method):
    matrix = sp.csc_matrix(abs(A) + 1e6 * sp.eye(A.shape[0]))
    return splu(matrix, method, 0.0, relax=1, options={"SymmetricMode": True}).L.nnz


def assert_as_good(A, slack):
    A, order = sp.csr_matrix(A), order_of(A)
    assert sorted(order) == list(range(A.shape[0]))
    assert fill(A[order][:, order], "NATURAL") <= slack * fill(A, "MMD_AT_PLUS_A")


@given(st.integers(0, 10**6), st.integers(1, 150), st.sampled_from([0, 0.01, 0.05, 0.5]))
def test_random_patterns(seed, n, density):
    A = 1.0 * (np.random.default_rng(seed).random((n, n)) < density)
    assert_as_good(A + A.T, 1.15)


@pytest.mark.parametrize(("shape", "slack"), [((60, 60), 1.2), ((12, 12, 12), 1.0)])
def test_grids(shape, slack):
    lines = [sp.diags([1.0, 1.0], [-1, 1], (n, n)) for n in shape]
    A = lines[0]
    for line in lines[1:]:
        A = sp.kronsum(A, line)
    assert_as_good(A, slack)


def test_a_tree_has_no_fill():
    parents = np.random.default_rng(0).integers(0, np.arange(1, 500))
    A = sp.csr_matrix((np.ones(499), (np.arange(1, 500), parents)), (500, 500))
    order = order_of(A + A.T)
    assert fill((A + A.T)[order][:, order], "NATURAL") == 500 + 499


@pytest.mark.parametrize(("starts", "indices"), [([0, 1, 2], [1, 2]), ([0, 3, 2], [1, 0])])
def test_bad_indices_are_refused(starts, indices):
    with pytest.raises(ValueError):
        minimum_degree(np.array(starts, np.intp), np.array(indices, np.intp), lambda: None)
