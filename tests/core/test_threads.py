"""How many threads a run takes, BLAS's included."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from nonsmooth import minimize
from nonsmooth._core import threads
from nonsmooth._core.blas import BlasLimit, blas_limit
from nonsmooth._core.threads import call_user, parallel_map, thread_count, use_threads
from nonsmooth._kernels.cholesky import factor_in_place
from nonsmooth._solvers.composite import newton_system
from nonsmooth._solvers.quasi_newton import metric
from nonsmooth.objectives import L2, BinaryHinge


def counts():
    return {library.get_num_threads() for library in blas_limit._libraries}


@pytest.fixture
def two_blas_threads():
    with threadpool_limits(2, "blas"):
        for library in blas_limit._libraries:  # Or it would heed only this thread.
            getattr(library, "clear_controlling_thread", int)()
        if counts() != {2}:
            pytest.skip("this BLAS cannot be governed")
        yield
        assert counts() == {2}


def hinge():
    X = np.random.default_rng(0).normal(size=(200, 5))
    return BinaryHinge(X, X[:, 0] + X[:, 1] ** 2 > 1) + L2(1e-3)


@pytest.mark.usefixtures("two_blas_threads")
class TestBlas:
    @pytest.mark.parametrize("count", [None, 1, 2])
    def test_a_solver_calls_it_on_one_thread(self, count, monkeypatch):
        seen = set()

        def spy(*args):
            seen.update(counts())
            return factor_in_place(*args)

        monkeypatch.setattr(newton_system, "factor_in_place", spy)
        assert minimize(hinge(), method="alm", options={"threads": count}).certified
        assert seen == {1}

    @pytest.mark.parametrize("count", [1, 2])
    def test_users_code_keeps_its_threads_unless_the_run_has_one(self, count):
        with use_threads(count):
            assert call_user(counts) == {count}
            assert counts() == {1}

    def test_a_function_has_its_threads_in_a_line_search_and_the_metric_has_one(self, monkeypatch):
        outside, inside, dsymv = set(), set(), metric.dsymv
        monkeypatch.setattr(metric, "dsymv", lambda *args: inside.update(counts()) or dsymv(*args))

        def fun(x):
            outside.update(counts())
            return np.abs(x - 1).sum(), np.sign(x - 1)

        assert minimize(fun, [3.0, -4.0], jac=True, options={"threads": 2}).success
        assert outside == {2} and inside == {1}

    def test_a_nested_run_leaves_the_outer_limit(self):
        with use_threads(2):
            minimize(hinge())
            call_user(minimize, hinge())
            assert counts() == {1}

    def test_an_error_lifts_the_limit(self):
        with pytest.raises(ZeroDivisionError), use_threads(2):
            call_user(lambda: 1 / 0)
        assert counts() == {2}

    def test_the_last_thread_to_leave_lifts_the_limit(self):
        with ThreadPoolExecutor(1) as other:
            other.submit(blas_limit.hold).result()
            with use_threads(2):
                other.submit(blas_limit.release).result()
                assert counts() == {1}
            assert counts() == {2}

    def test_concurrent_runs_agree_and_lift_the_limit(self):
        with ThreadPoolExecutor(4) as pool:
            values = {r.fun for r in pool.map(minimize, [hinge()] * 8)}
        assert len(values) == 1


class Library:
    def __init__(self, per_thread):
        self.state = threading.local() if per_thread else self

    def get_num_threads(self):
        return getattr(self.state, "count", 8)

    def set_num_threads(self, count):
        self.state.count = count


@pytest.mark.parametrize("per_thread", [False, True])
def test_overlapping_holders_each_have_the_limit_and_leave_none(per_thread):
    library = Library(per_thread)
    limit = BlasLimit([library])
    with ThreadPoolExecutor(1) as other:
        limit.hold()
        other.submit(limit.hold).result()
        limit.release()
        assert other.submit(library.get_num_threads).result() == 1
        other.submit(limit.release).result()
        assert library.get_num_threads() == other.submit(library.get_num_threads).result() == 8


def test_a_forked_child_drops_the_limits_of_threads_that_are_gone():
    library = Library(per_thread=False)
    limit = BlasLimit([library])
    with ThreadPoolExecutor(1) as other:
        other.submit(limit.hold).result()
    limit.after_fork()
    assert library.get_num_threads() == 8


@pytest.mark.parametrize(
    ("variable", "expected"), [("1", 1), ("3,1", 3), ("99", 8), ("", 8), ("0", 8), ("many", 8)]
)
def test_the_default_follows_the_environment(variable, expected, monkeypatch):
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    with use_threads(None):
        assert thread_count() == expected
    with use_threads(5):
        assert thread_count() == 5


def test_the_default_is_one_thread_in_a_joblib_worker(monkeypatch):
    joblib = pytest.importorskip("joblib")
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    ask = joblib.delayed(thread_count)
    assert joblib.Parallel(2, backend="threading")([ask(), ask()]) == [1, 1]
    assert joblib.Parallel(1)([ask()]) == [8]


def test_a_thread_that_outlives_the_main_one_finishes_its_solve():
    program = """
import threading
import numpy as np
from nonsmooth import minimize
from nonsmooth.objectives import L2, BinaryHinge

def late():
    threading.main_thread().join()
    X = np.random.default_rng(0).normal(size=(20000, 50))
    print(minimize(BinaryHinge(X, X[:, 0] > 0) + L2(0.1), options={"threads": 2}).certified)

threading.Thread(target=late).start()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("True", "")


def test_a_factor_in_strips_is_lapacks_on_any_number_of_threads():
    A = np.random.default_rng(0).normal(size=(1100, 20))
    matrix = A @ A.T + np.eye(len(A))
    factors = [matrix.copy(), matrix.copy()]
    for count, factor in zip((1, 3), factors, strict=True):
        with use_threads(count):
            assert factor_in_place(factor, parallel_map)
    np.testing.assert_array_equal(*factors)
    np.testing.assert_allclose(np.tril(factors[0]), np.linalg.cholesky(matrix), atol=1e-10)
    matrix[300, 300] = -1
    assert not factor_in_place(matrix, parallel_map)
