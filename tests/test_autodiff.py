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


@pytest.mark.parametrize("jit", [True, False])
def test_jax_code_in_float32_works_before_and_after(jit):
    jax = pytest.importorskip("jax")
    center, zeros = np.array([1.1, 2.3]), jax.numpy.zeros(2)

    def distance(x):
        return abs(x - center).sum()

    jitted = jax.jit(distance)
    jitted(zeros)
    terms = [from_jax(fun, dim=2, jit=jit) for fun in (jitted, distance)]
    for term in terms:
        assert minimize(term).x == pytest.approx(center, abs=1e-9)  # Closer than float32 is.
        assert jax.grad(distance)(zeros).tolist() == [-1, -1]
        assert jax.jit(lambda x: 2 * distance(x))(zeros).dtype == np.float32
    assert terms[0].at(center).value == 0 if jit else jitted(zeros) == pytest.approx(3.4)


ROWS = np.array([[0.0, 1], [1, 0], [2, 2], [3, 1], [4, 0], [1, 3], [2, 1]])
TARGETS = ROWS @ [2, -1] + 5 + 40 * (np.arange(7) == 6)


def tree_errors(params):
    return abs(ROWS @ params["w"][0] + params["rest"][0] - TARGETS).sum()


def test_fits_a_jax_pytree():
    jnp = pytest.importorskip("jax.numpy")
    term = from_jax(tree_errors, params={"w": jnp.ones((1, 2)), "rest": [3.0]})
    term = pickle.loads(pickle.dumps(term))
    assert term.x0.tolist() == [3, 1, 1]
    fitted = term.unpack(minimize(term, term.x0).x)
    assert fitted["w"].shape == (1, 2) and fitted["w"][0] == pytest.approx([2, -1], abs=1e-4)
    assert fitted["rest"][0] == pytest.approx(5, abs=1e-4)
    with pytest.raises(ValueError, match="dim is 2, but there are 1"):
        from_jax(tree_errors, params=[1.0], dim=2)


def test_fits_a_torch_module_and_leaves_it_alone_until_told():
    torch = pytest.importorskip("torch")
    model = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Linear(2, 1))
    model[0].requires_grad_(False)
    before = {name: value.clone() for name, value in model.state_dict().items()}
    X, y = torch.from_numpy(ROWS), torch.from_numpy(TARGETS)
    term = from_torch(lambda model: (model(X)[:, 0] - y).abs().sum(), module=model)
    result = minimize(term, term.x0)
    assert term.dim == 3 and result.success and result.fun == pytest.approx(40)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    model.load_state_dict(term.unpack(result.x))
    assert model(X.float())[:6, 0].tolist() == pytest.approx(TARGETS[:6], abs=1e-3)


def test_a_shared_torch_parameter_is_one_variable():
    torch = pytest.importorskip("torch")
    layer = torch.nn.Linear(1, 1, bias=False)
    model, one = torch.nn.Sequential(layer, layer), torch.ones(1, dtype=torch.float64)
    term = from_torch(lambda model: model(one).sum(), module=model)
    assert (term.at([3.0]).value, term.at([3.0]).subgradient()) == (9, 6)
    model.load_state_dict(term.unpack([3.0]))
    assert layer.weight.item() == 3


def test_torch_modules_that_cannot_be_fitted_are_refused():
    nn = pytest.importorskip("torch").nn
    for module, text in [(nn.ReLU(), "no parameters"), (nn.Dropout(), "eval"), ({}, "Module")]:
        with pytest.raises((TypeError, ValueError), match=text):
            from_torch(norm1, module=module)


@pytest.mark.parametrize("size", [2, 5000])
def test_jax_sees_data_that_have_changed(size):
    jnp = pytest.importorskip("jax.numpy")
    centre = np.resize([1.0, 2.0], size)
    term = from_jax(lambda x: jnp.abs(x - centre.reshape(-1, 2)).mean(), dim=2, convex=True)
    assert minimize(term).x == pytest.approx([1, 2])
    centre[:] = centre[::-1].copy()  # The value and the slope at the start stay as they are.
    assert minimize(term).x == pytest.approx([2, 1])
