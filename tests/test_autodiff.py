import pickle

import numpy as np
import pytest

from nonsmooth import minimize
from nonsmooth.autodiff import from_jax, from_torch
from nonsmooth.objectives import L2


@pytest.fixture(params=["jax", "torch"])
def library(request):
    """The adapter, and the library's array functions."""
    if request.param == "jax":
        return from_jax, pytest.importorskip("jax.numpy")
    return from_torch, pytest.importorskip("torch")


def norm1(x):
    return abs(x - 1).sum()


def test_proves_a_known_optimum(library):
    adapt, xp = library
    center = np.array([3.0, -0.25, -2.0])
    term = adapt(lambda x: abs(x - xp.asarray(center)).sum(), dim=3, convex=True)
    result = minimize(term + L2(1.0))
    assert result.certified
    assert result.lower_bound - 1e-12 <= 4.03125 == pytest.approx(result.fun, rel=1e-6)


def test_works_in_float64_and_survives_pickling(library):
    term = pickle.loads(pickle.dumps(library[0](norm1)))
    oracle = term.at([1 + 2.0**-40, 1 - 2.0**-41])
    assert oracle.value == 1.5 * 2.0**-40
    assert oracle.subgradient().tolist() == [1, -1]


def test_refuses_a_float32_result(library):
    adapt, xp = library
    narrow = (lambda x: x.float()) if adapt is from_torch else (lambda x: x.astype(xp.float32))
    with pytest.raises(TypeError, match="float64"):
        minimize(adapt(lambda x: narrow(x).sum()), [1.0])


def test_refuses_a_vector_result(library):
    with pytest.raises(TypeError, match=r"scalar|one element"):
        minimize(library[0](abs), [1.0, 2.0])


def test_the_manuals_derivatives_that_are_no_subgradients(library):
    adapt, xp = library
    relu = xp.relu if adapt is from_torch else pytest.importorskip("jax").nn.relu
    identity = adapt(lambda x: (relu(x) - relu(-x)).sum())
    assert identity.at([0.0]).subgradient() == 0  # The only subgradient is 1.
    assert np.isnan(adapt(lambda x: xp.sqrt((x**2).sum())).at([0.0]).subgradient()).all()


def test_jax_keeps_its_global_precision_and_may_branch_without_jit():
    jax = pytest.importorskip("jax")
    before = jax.numpy.ones(1).dtype
    term = from_jax(lambda x: x[0] if x[0] > 0 else -2 * x[0], jit=False)
    assert term.at([-1.0]).subgradient() == -2
    assert jax.numpy.ones(1).dtype == before


def test_torch_works_without_grad_mode_and_leaves_parameters_alone():
    torch = pytest.importorskip("torch")
    weight = torch.tensor([2.0], dtype=torch.float64, requires_grad=True)
    with torch.no_grad():
        assert from_torch(lambda x: x.mul_(weight).sum()).at([1.0]).subgradient() == 2
    assert weight.grad is None


def test_torch_refuses_a_result_that_is_cut_off_from_x():
    pytest.importorskip("torch")
    with pytest.raises(ValueError, match="not connected"):
        minimize(from_torch(lambda x: x.detach().abs().sum()), [1.0])


@pytest.mark.parametrize("convex", [True, False])
def test_a_torch_graph_that_is_cut_in_part_gives_no_success(convex):
    torch = pytest.importorskip("torch")
    layer, ones = torch.nn.Linear(1, 1, bias=False).double(), torch.ones(1, dtype=torch.float64)

    def fun(x):
        torch.nn.utils.vector_to_parameters(x, layer.parameters())
        return (layer(ones) - 3).abs().sum() + 0.1 * (x @ x)

    result = minimize(from_torch(fun, dim=1, convex=convex) + L2(0.01))
    assert not result.success and "subgradient" in result.message


def test_a_pickle_names_the_public_function(library):
    stored = pickle.dumps(library[0](norm1, dim=2, convex=True))
    term = pickle.loads(stored)
    assert library[0].__name__.encode() in stored and b"nonsmooth.objectives" not in stored
    assert (term.dim, term.convex, term.at([1, -2]).value) == (2, True, 3)
