"""Runs give back their memory, keep to their time, and refuse what they cannot hold."""

import gc
import subprocess
import sys
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from nonsmooth import Status, minimize, path
from nonsmooth._core.run import Run
from nonsmooth._solvers.composite import factors, interior
from nonsmooth.objectives import L1, L2, BinaryHinge, Function, Squared, TotalVariation, compose

Y = np.random.default_rng(0).normal(size=60)
BUDGET = LinearConstraint(np.ones(5), 1, 1)


def deviations(X):
    return Function(
        lambda x: (np.abs(X @ x - Y).sum(), np.sign(X @ x - Y) @ X), jac=True, dim=5, convex=True
    )


def lasso(X):
    pytest.importorskip("sklearn")
    from nonsmooth.sklearn import Lasso

    return Lasso(0.1).fit(X, Y)


@pytest.mark.parametrize(
    "solve",
    [
        lambda X: minimize(Squared(X, Y) + L1(0.1)),
        lambda X: minimize(BinaryHinge(X, np.sign(Y)) + L2(0.1), method="sublbfgs"),
        lambda X: minimize(Squared(X, Y) + TotalVariation(0.1, 5), constraints=BUDGET),
        lambda X: minimize(Squared(X, Y), constraints=NonlinearConstraint(lambda x: x @ x, 1, 1)),
        lambda X: minimize(deviations(X)),
        lambda X: minimize(deviations(X), options={"maxfev": 10}),
        lambda X: minimize(deviations(X), constraints=BUDGET),
        lambda X: path(Squared(X, Y), L1(1)),
        lasso,
    ],
)
def test_a_finished_run_does_not_hold_the_data(solve):
    X = np.random.default_rng(1).normal(size=(60, 5))
    data = weakref.ref(X)
    gc.disable()
    try:
        result = solve(X)
        del X
        assert data() is None and result is not None
    finally:
        gc.enable()


def image(n=80):
    y = np.random.default_rng(0).normal(size=n * n)
    return Squared(sp.eye(n * n), y) + TotalVariation(1e-4, (n, n))


def test_maxtime_ends_a_run_that_is_still_ordering_its_matrix(monkeypatch):
    calls, order = [], factors.minimum_degree

    def noted(*args):
        calls.append("begun")
        found = order(*args)
        calls.append("ended")
        return found

    monkeypatch.setattr(factors, "minimum_degree", noted)
    monkeypatch.setattr(Run, "seconds", property(lambda run: 9.0 * bool(calls)))
    assert minimize(image(400), method="ipm", options={"maxtime": 1}).status == Status.LIMIT
    assert calls == ["begun"]


def test_maxtime_ends_a_run_within_its_first_factor(monkeypatch):
    calls, factor = [], factors.SparseFactor.factor

    def noted(*args):
        calls.append("begun")
        solve = factor(*args)
        calls.append("ended")
        return solve

    monkeypatch.setattr(factors.SparseFactor, "factor", noted)
    monkeypatch.setattr(Run, "seconds", property(lambda run: 9.0 * bool(calls)))
    assert minimize(image(), method="ipm", options={"maxtime": 1}).status == Status.LIMIT
    assert calls == ["begun"]


UNDER_A_LIMIT = """
import mmap, resource
import numpy as np, scipy.sparse as sp
from nonsmooth import minimize
from nonsmooth.objectives import *

A = np.random.default_rng(0).normal(size=(4000, 2500))
minimize(compose(L1(1), A[:300, :200], 1.0))  # BLAS takes its buffers.
used = mmap.PAGESIZE * int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (used + 2**26, -1))
for make in (
    lambda: TotalVariation(1.0, (2000, 2000)),
    lambda: minimize(compose(L1(1), A, 1.0), method="ipm", options={"threads": 1}),
    lambda: minimize(lambda x: (x @ x, 2 * x), np.ones(4000), jac=True, method="subbfgs"),
    lambda: minimize(lambda x: (x @ x, 2 * x), np.ones(10**6), jac=True, method="bundle"),
):
    try:
        make()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the process's size from /proc")
def test_what_does_not_fit_under_ulimit_is_refused_with_its_size():
    done = subprocess.run([sys.executable, "-c", UNDER_A_LIMIT], capture_output=True, text=True)
    lines = done.stdout.splitlines()
    assert len(lines) == 4, done.stdout + done.stderr
    assert all("too large" in line and "GiB" in line for line in lines)


@pytest.mark.parametrize("error", [ZeroDivisionError, np.linalg.LinAlgError])
def test_a_breakdown_inside_a_solver_is_a_status(monkeypatch, error):
    def broken(*args):
        raise error("singular")

    monkeypatch.setattr(interior.InteriorPoint, "move", broken)
    result = minimize(image(5), method="ipm")
    assert result.status == Status.STALLED and "broke down (singular)" in result.message


@pytest.mark.parametrize("error", [ZeroDivisionError, np.linalg.LinAlgError, MemoryError])
@pytest.mark.parametrize("operator", [False, True])
def test_the_same_errors_pass_through_from_a_users_code(operator, error):
    def same(x):
        if 0 < np.abs(x).max() < 1:
            raise error("mine")
        return x

    objective = Function(lambda x: np.abs(same(x) - 0.5).sum(), dim=2)
    if operator:
        objective = compose(L1(1), LinearOperator((9000, 9000), same, same, dtype=float), -0.5)
    with pytest.raises(error, match=r"^mine$"):
        minimize(objective)
