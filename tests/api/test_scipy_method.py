import pickle

import numpy as np
import pytest
from scipy import optimize

from nonsmooth import Status, minimize, scipy_method
from nonsmooth.objectives import L2, BinaryHinge


def distance(x, center=(1.0, -2.0)):
    return np.abs(x - center).sum(), np.sign(x - center)


def solve(name="auto", fun=distance, **keywords):
    keywords.setdefault("jac", True)
    return optimize.minimize(fun, [4.3, 5.1], method=scipy_method(name), **keywords)


@pytest.mark.parametrize("name", ["auto", "subbfgs", "subLBFGS", "bundle"])
def test_solves_with_args(name):
    result = solve(name, args=([3.0, 7.0],))
    assert result.success
    np.testing.assert_allclose(result.x, [3, 7], atol=1e-6)


@pytest.mark.parametrize("jac", [lambda x: distance(x)[1], None, "2-point"])
def test_separate_and_missing_subgradients(jac):
    assert solve(fun=lambda x: distance(x)[0], jac=jac).fun < 1e-5


@pytest.mark.parametrize("bounds", [[(2, None), (0, 9)], optimize.Bounds([2, 0], [np.inf, 9])])
def test_bounds(bounds):
    np.testing.assert_allclose(solve(bounds=bounds).x, [2, 0], atol=1e-6)


def test_tol_reaches_the_solver():
    with pytest.raises(ValueError, match=r"tol must be .* got -1"):
        solve(tol=-1)


@pytest.mark.parametrize("maxfev", [1, 3, 8])
def test_every_call_is_counted_and_kept_to_maxfev(maxfev):
    points = []
    result = solve(fun=lambda x: points.append(x) or distance(x), options={"maxfev": maxfev})
    assert len(points) == result.nfev <= maxfev


def test_both_kinds_of_callback():
    def stop(intermediate_result):
        assert intermediate_result.fun == distance(intermediate_result.x)[0]
        raise StopIteration

    points = []
    assert solve(callback=points.append).nit == len(points) > 0
    assert solve(callback=stop).status == Status.CALLBACK


def test_what_cannot_be_honoured_is_not_ignored():
    with pytest.raises(ValueError, match="write method='sublbfgs'"):
        scipy_method("L-BFGS-B")
    with pytest.warns(optimize.OptimizeWarning, match=r"gtol.*pass the argument tol"):
        solve(options={"gtol": 1e-3})
    with pytest.warns(RuntimeWarning, match="Hessian"):
        solve(hess=lambda x: np.eye(2))


def test_basinhopping_leaves_a_local_kink():
    def two_valleys(x):
        near, far = 1 + abs(x[0]), abs(x[0] - 3)
        return min(near, far), np.sign(x if near < far else x - 3)

    method = pickle.loads(pickle.dumps(scipy_method("sublbfgs")))
    local = {"method": method, "jac": True}
    assert optimize.minimize(two_valleys, [0.1], **local).fun == pytest.approx(1, abs=1e-6)
    result = optimize.basinhopping(
        two_valleys, [0.1], 10, stepsize=3, minimizer_kwargs=local, seed=0
    )
    assert result.x == pytest.approx([3], abs=1e-6)


def test_scipys_names_of_options():
    def run(**options):
        return minimize(optimize.rosen, [-1.2, 1], jac=optimize.rosen_der, options=options)

    short = run(maxfun=10)
    assert short.status == Status.LIMIT and short.nfev == 10
    with pytest.raises(ValueError, match="option tol"):
        run(tol=-1)
    hinge = BinaryHinge([[1, 0], [0, 1], [-1, -1]], [1, 1, -1]) + L2(0.1)
    assert minimize(hinge, tol=0.5, options={"tol": 1e-12}).gap <= 1e-13
