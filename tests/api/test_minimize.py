"""The front door: arguments, options, statuses and the fields of a result."""

import _thread
import io
import pickle
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from nonsmooth import History, Phase, Status, Term, minimize
from nonsmooth.objectives import L1, L2, AbsAffine, MaxAffine
from nonsmooth.testing import classic_problems
from tests.reference import FOR_SMOOTH, METHODS, random_model

HINGE = random_model("BinaryHinge", n=200, d=10, plain=True).but(l2=1e-3)
LOGISTIC = random_model("Logistic", n=200, d=10, plain=True).but(l1=1e-3)
SVM = HINGE.objective()

every_method = pytest.mark.parametrize("method", METHODS)


def model_for(method):
    return LOGISTIC if method in FOR_SMOOTH else HINGE


def run(method, **arguments):
    return minimize(model_for(method).objective(), method=method, **arguments)


class Distance:
    """sum(abs(x - centre)), with nothing but ``at``."""

    def __init__(self, centre=(1.0, -2.0), **attributes):
        self.centre = np.array(centre)
        vars(self).update(attributes)

    def at(self, x):
        r = x - self.centre
        return SimpleNamespace(
            value=np.abs(r).sum(),
            subgradient=lambda: np.sign(r),
            argsup=lambda p: np.sign(np.where(r == 0, p, r)),
        )


def shifted(x, centre=1.0, floor=0.0):
    return np.abs(x - centre).sum() + floor


def shifted_slope(x, centre=1.0, floor=0.0):
    return np.sign(x - centre)


# The result


@every_method
def test_fields(method):
    model, result = model_for(method), run(method, options={"maxiter": 300})
    assert isinstance(result, OptimizeResult)
    assert result.x.shape == result.jac.shape == (10,)
    assert result.fun == pytest.approx(model.value(result.x), rel=1e-13)
    for p in np.vstack([np.eye(10), -np.eye(10)]):
        assert result.jac @ p <= model.slope(result.x, p, tie=1e-9) + 1e-12
    assert isinstance(result.status, Status)
    assert result.success is result.certified is (result.status == Status.CONVERGED)
    assert result.gap == result.fun - result.lower_bound >= 0
    assert result.certified == (result.gap <= 1e-6 * min(result.fun, abs(result.lower_bound)))
    assert f"{result.gap:.2e}" in result.message
    assert all(type(result[count]) is int for count in ("nit", "nfev", "njev", "ndir"))
    assert min(result.nit, result.nfev) > 0

    history = result.history
    assert history._fields == ("time", "fun", "lower_bound", "nfev")
    assert {column.shape for column in history} == {(result.nit,)}
    for rising in (history.time, -history.fun, history.lower_bound, history.nfev):
        assert np.all(rising[1:] >= rising[:-1])
    assert [column[-1] for column in history[1:]] == [result.fun, result.lower_bound, result.nfev]

    assert result.phases[0]._fields == ("method", "nit", "seconds")
    assert method in ("auto", result.phases[0].method)
    assert sum(phase.nit for phase in result.phases) == result.nit
    assert sum(phase.seconds for phase in result.phases) >= history.time[-1]
    assert pickle.loads(pickle.dumps(result)).fun == result.fun
    assert "lower_bound" in repr(result)


def test_the_types_of_a_result_and_of_terms_are_public():
    result = minimize(SVM)
    assert isinstance(result.history, History) and isinstance(result.phases[0], Phase)
    assert isinstance(SVM, Term)


@every_method
def test_every_phase_can_be_asked_for(method):
    for phase in run(method, options={"maxiter": 50}).phases:
        minimize(model_for(method).objective(), method=phase.method, options={"maxiter": 1})


def test_auto_says_that_a_linear_model_has_no_use_for_a_line_search():
    with pytest.warns(OptimizeWarning, match="line_search.*sublbfgs") as caught:
        assert minimize(SVM, options={"line_search": "wolfe"}).certified
    assert caught[0].filename == __file__


def test_status_codes():
    names = ["CONVERGED", "LIMIT", "STALLED", "NONFINITE", "UNBOUNDED", "CALLBACK"]
    assert [Status[name] for name in names] == [0, 1, 2, 3, 4, 99]


def test_success_without_a_bound_says_that_it_is_no_proof():
    result = minimize(Distance(), [5, 5])
    assert (result.success, result.certified) == (True, False)
    assert (result.lower_bound, result.gap) == (-np.inf, np.inf)
    assert "no proof" in result.message
    assert_allclose(result.x, [1, -2], atol=1e-8)


def test_stalled():
    maxquad = classic_problems("small")["Maxquad"]
    result = minimize(maxquad.fun, maxquad.x0, jac=True, method="subgd")
    assert result.fun > maxquad.optimum + 1e-5
    assert (result.status, result.success) == (Status.STALLED, False)
    assert "auto" in result.message


@pytest.mark.parametrize("method", ["auto", "subbfgs", "sublbfgs", "subgd", "bundle"])
def test_unbounded(method):
    proven = minimize(MaxAffine([[1, 1], [1, -1]], [0, 0]), [1, 3], method=method)
    guessed = minimize(lambda x: (x[0] - 2 * x[1], [1, -2]), [1, 3], (), method, True)
    for result in (proven, guessed):
        assert (result.status, result.success) == (Status.UNBOUNDED, False)
        assert np.isfinite(result.x).all()
    assert "huge step" in guessed.message


def test_ndir_counts_direction_finding():
    objective = random_model("MulticlassHinge", ties=True, plain=True).but(l2=0.1).objective()
    options = {"finish": False, "maxiter": 3}
    assert minimize(objective, method="sublbfgs", options=options).ndir > 0
    smooth = random_model("Squared").but(l2=0.1).objective()
    assert minimize(smooth, method="sublbfgs", options=options).ndir == 0


# Arguments


@pytest.mark.parametrize("x0", [3, 3.0, np.float32(3), np.array(3), [3], (3,), np.array([3], "i1")])
def test_forms_of_x0(x0):
    result = minimize(Distance([0.5]), x0)
    assert result.x.dtype == float
    assert_allclose(result.x, [0.5], atol=1e-8)


@every_method
def test_x0_is_a_warm_start_and_stays_as_it_was(method):
    x0 = model_for(method).solution.copy()
    x0.flags.writeable = False
    result = run(method, x0=x0, options={"maxiter": 2})
    assert result.fun <= model_for(method).optimum * (1 + 1e-12)
    assert not np.shares_memory(result.x, x0)


def test_x0_defaults_to_zeros():
    assert_array_equal(minimize(Distance(dim=2), options={"maxiter": 0}).x, [0, 0])


@pytest.mark.parametrize(("args", "centre"), [((2.0, 7.0), 2), (2.0, 2), ([2.0, 3.0], [2, 3])])
def test_args(args, centre):
    def both(x, *args):
        return shifted(x, *args), shifted_slope(x, *args)

    for fun, jac in ((shifted, shifted_slope), (both, True), (shifted, None)):
        assert_allclose(
            minimize(fun, [0, 0], args, jac=jac).x, np.broadcast_to(centre, 2), atol=1e-4
        )


def test_a_ufunc_is_a_callable():
    assert minimize(np.abs, 3.0, jac=np.sign).fun < 1e-8


@pytest.mark.parametrize(
    ("given", "name"), [("SubLBFGS", "sublbfgs"), ("OCAS", "ls-bmrm"), (None, "auto")]
)
def test_method_names(given, name):
    a, b = (minimize(SVM, method=method, options={"maxiter": 3}) for method in (given, name))
    assert_array_equal(a.x, b.x)
    assert a.phases[0].method == b.phases[0].method


def test_an_unknown_method_lists_the_valid_ones():
    with pytest.raises(ValueError, match="simplex") as caught:
        minimize(SVM, method="simplex")
    assert all(repr(name) in str(caught.value) for name in METHODS)


@pytest.mark.parametrize(
    ("method", "missing"),
    [
        ("bmrm", "L2"),
        ("ls-bmrm", "L2"),
        ("owlqn", "smooth"),
        ("sdca", "linear"),
        ("alm", "shipped terms"),
        ("ipm", "shipped terms"),
        ("newton", "linear"),
    ],
)
def test_a_method_that_cannot_run_says_so_before_it_starts(method, missing):
    with pytest.raises(ValueError, match=f"{method}.*{missing}.*'sublbfgs'.*'bundle'"):
        minimize(Distance(at=lambda x: pytest.fail("started"), smooth=False), [0.0], method=method)


@every_method
@pytest.mark.parametrize("bounds", [[(0, 0.1)] * 10, Bounds(0, 0.1)], ids=["pairs", "Bounds"])
def test_bounds_are_honoured_or_refused(method, bounds):
    if method in ("auto", "subbfgs", "sublbfgs", "bundle", "alm", "ipm"):
        result = run(method, bounds=bounds)
        assert result.success
        assert (result.x.min(), result.x.max()) == (0, 0.1)
    else:
        with pytest.raises(ValueError, match=r"bounds.*'bundle'"):
            run(method, bounds=bounds)


@pytest.mark.parametrize("method", [m for m in METHODS if m != "subgd"])
def test_tol(method):
    loose, tight = run(method, tol=0.1), run(method, tol=1e-7)
    assert loose.nit < tight.nit
    for result, tol in ((loose, 0.1), (tight, 1e-7)):
        assert result.certified
        assert result.gap <= tol * min(result.fun, result.lower_bound)


def test_tol_is_relative():
    for factor in (1e-6, 1e6):
        result = minimize(factor * SVM)
        assert result.certified
        assert result.fun == pytest.approx(factor * HINGE.optimum, rel=1e-6)


def test_atol_serves_an_optimum_of_zero():
    objective = AbsAffine(HINGE.X, 0 * HINGE.y) + L2(1.0)
    loose, usual = (
        minimize(objective, np.ones(10), method="bmrm", options=options)
        for options in ({"atol": 1.0}, {})
    )
    for result, atol in ((loose, 1.0), (usual, 1e-9)):
        assert result.certified
        assert -atol <= result.lower_bound <= result.fun <= atol
    assert loose.nit < usual.nit


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"fun": 3}, "fun"),
        ({"fun": Distance}, "instance|scalar|real"),
        ({"fun": Distance(), "x0": None}, "x0"),
        *[({"x0": x0}, "x0") for x0 in ([], [1.0], np.ones((5, 2)), [np.nan] * 10, [1j] * 10, "a")],
        ({"jac": True}, "jac"),
        ({"args": (1,)}, "args"),
        ({"method": 3}, "method"),
        *[({"tol": tol}, "tol") for tol in (-1, np.nan, "small")],
        ({"callback": 3}, "callback"),
        ({"options": [("maxiter", 1)]}, "options"),
        ({"constraints": {"type": "equal", "fun": sum}}, "constraints"),
        ({"bounds": [(1, 0)] * 10}, "bounds"),
    ],
)
def test_bad_arguments(arguments, name):
    with pytest.raises((TypeError, ValueError), match=name):
        minimize(**{"fun": SVM, "x0": np.zeros(10), **arguments})


# Callbacks


@every_method
def test_callbacks(method):
    points, results, options = [], [], {"maxiter": 4}

    def vandal(xk):
        points.append(xk.copy())
        xk[:] = np.nan

    def listener(intermediate_result):
        results.append(intermediate_result)

    first = run(method, callback=vandal, options=options)
    second = run(method, callback=listener, options=options)
    assert_array_equal(first.x, second.x)
    assert len(points) == first.nit
    assert_array_equal(points, [result.x for result in results])
    assert [result.nit for result in results] == list(range(1, first.nit + 1))
    assert_allclose([result.fun for result in results], [*map(model_for(method).value, points)])


@every_method
def test_stop_iteration(method):
    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    result = run(method, callback=stop)
    assert (result.status, result.success, result.nit) == (99, False, 2)
    assert result.fun == pytest.approx(model_for(method).value(result.x))


def test_exceptions_pass_through():
    with pytest.raises(ZeroDivisionError):
        minimize(SVM, callback=lambda x: 1 / 0)
    with pytest.raises(KeyError, match="mine"):
        minimize(lambda x: shifted(x) if x[0] == 5 else {}["mine"], [5.0], jac=shifted_slope)


# Options


@every_method
@pytest.mark.parametrize(
    ("option", "limit"),
    [("maxiter", 0), ("maxiter", 1), ("maxiter", 2), ("maxfev", 1), ("maxfev", 3), ("maxtime", 0)],
)
def test_budgets(method, option, limit):
    result = run(method, options={option: limit})
    assert (result.status, result.success) == (Status.LIMIT, False)
    assert f"{option} = {limit}" in result.message
    assert (result.nfev if option == "maxfev" else result.nit) <= limit
    assert option != "maxiter" or result.nit == limit
    assert result.fun == pytest.approx(model_for(method).value(result.x), rel=1e-13)
    assert result.fun <= model_for(method).value(np.zeros(10)) * (1 + 1e-13)


def test_maxtime_ends_a_run_in_progress():
    result = minimize(
        SVM, method="bmrm", callback=lambda x: time.sleep(0.06), options={"maxtime": 0.1}
    )
    assert result.status == Status.LIMIT
    assert result.nit <= 2


def test_convexity_is_declared_by_attribute_option_or_method():
    def certified(objective, **arguments):
        result = minimize(objective + L2(0.5), [0, 0], **arguments)
        assert result.success
        assert result.certified == np.isfinite(result.lower_bound)
        return result.certified

    assert not certified(Distance())
    assert certified(Distance(convex=True))
    assert certified(Distance(), options={"convex": True})
    assert certified(Distance(), method="bmrm")
    assert not certified(Distance(convex=True), options={"convex": False})


@every_method
def test_runs_repeat_exactly_whatever_the_threads(method):
    model = random_model(model_for(method).name, n=15_000, d=12, plain=True)
    objective = model.but(l2=1e-3, l1=1e-3 if method in FOR_SMOOTH else None).objective()
    one, three = (
        minimize(objective, method=method, options={"threads": threads, "maxiter": 5})
        for threads in (1, 3)
    )
    assert_array_equal(one.x, three.x)
    assert_array_equal(one.history.lower_bound, three.history.lower_bound)


def test_the_seed_sets_the_order_of_rows():
    state = np.random.get_state()[1].copy()
    a, b, c = (run("sdca", options={"seed": seed, "maxiter": 2}).x for seed in (1, 1, 2))
    assert_array_equal(a, b)
    assert not np.array_equal(a, c)
    assert_array_equal(np.random.get_state()[1], state)


@pytest.mark.parametrize(
    "option",
    [
        {"maxcor": 1},
        {"line_search": "wolfe"},
        {"direction_tol": 1e-9},
        {"direction_maxiter": 1},
        {"min_curvature": 100.0},
    ],
    ids=str,
)
def test_quasi_newton_options_change_the_path(option):
    objective = random_model("MulticlassHinge", plain=True).but(l2=0.01).objective()
    base = {"finish": False, "maxiter": 10}
    usual, other = (
        minimize(objective, method="sublbfgs", options=o) for o in (base, base | option)
    )
    assert not np.array_equal(usual.x, other.x)


def test_finish():
    alone, finished = (
        minimize(SVM, method="sublbfgs", options={"finish": finish}) for finish in (False, True)
    )
    assert len(alone.phases) == 1 < len(finished.phases)
    assert finished.certified


def test_a_custom_line_search():
    def halving(line):
        step = line.initial_step
        while line.value(step) >= line.value(0) and step > 1e-12:
            step /= 2
        steps.append(step)
        line.value(step), line.slope(step)  # Remembered, and so free.
        return step

    steps, options = [], {"finish": False, "maxiter": 5}
    result = minimize(SVM, method="sublbfgs", options=options | {"line_search": halving})
    assert len(steps) == result.nit == 5
    assert result.nfev == 1 + sum(1 - np.log2(steps))

    def endless(line):
        for step in np.arange(1.0, 100):
            line.value(step)

    result = minimize(SVM, method="subgd", options={"line_search": endless, "maxfev": 9})
    assert (result.status, result.nfev) == (Status.LIMIT, 9)


@pytest.mark.parametrize(("step", "status"), [(0.0, Status.STALLED), (np.inf, Status.UNBOUNDED)])
def test_what_a_line_search_may_report(step, status):
    options = {"line_search": lambda line: step, "finish": False}
    assert minimize(Distance(), [5, 5], method="subbfgs", options=options).status == status


def test_an_exact_search_needs_breakpoints():
    with pytest.raises(ValueError, match=r"exact.*pieces"):
        minimize(Distance() + L1(1), [5, 5], method="sublbfgs", options={"line_search": "exact"})


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "maxiter": [-1, 1.5, "many"],
        "maxfev": [0, np.nan],
        "maxtime": [-1, np.nan],
        "atol": [-1, np.inf],
        "convex": ["yes"],
        "disp": ["yes"],
        "seed": [-1, 0.5],
        "threads": [0, 1.5],
        "maxcor": [0],
        "line_search": ["armijo", 3, lambda line: -1.0, lambda line: None, lambda line: np.nan],
        "finish": ["no"],
        "direction_tol": [-1],
        "direction_maxiter": [0],
        "min_curvature": [-1],
    }.items(),
)
def test_bad_options(name, values):
    for value in values:
        with pytest.raises((TypeError, ValueError), match=name):
            minimize(SVM, method="sublbfgs", options={name: value})


@pytest.mark.parametrize(("method", "name"), [("sublbfgs", "maxitr"), ("bmrm", "maxcor")])
def test_an_unknown_option_warns_at_the_call(method, name):
    options = {name: 3, "maxiter": 1}
    with pytest.warns(OptimizeWarning, match=name) as caught:
        assert minimize(SVM, method=method, options=options).nit == 1
    assert caught[0].filename == __file__
    assert options == {name: 3, "maxiter": 1}


# Progress and interruption


@every_method
def test_silent_by_default(method, capfd):
    run(method, options={"maxiter": 5})
    assert capfd.readouterr() == ("", "")


def test_disp_in_a_log(capsys):
    result = minimize(SVM, method="bmrm", options={"disp": True})
    text = capsys.readouterr().out
    header, *rows, message = text.splitlines()
    assert "\r" not in text
    assert header.split()[:4] == ["iteration", "value", "gap", "seconds"]
    assert 3 < len(rows) < result.nit
    assert_allclose([*map(float, rows[-1].split()[:2])], [result.nit, result.fun])
    assert message == result.message


def test_disp_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stdout", terminal := Terminal())
    result = minimize(SVM, method="bmrm", options={"disp": True})
    _, live, message, _ = terminal.getvalue().split("\n")
    assert live.count("\r") >= 2
    assert int(live.split("\r")[-1].split()[0]) == result.nit
    assert message == result.message


@every_method
def test_ctrl_c_ends_the_run_and_leaves_the_objective_usable(interruptible, method):
    model = random_model(model_for(method).name, n=15_000, d=12, plain=True)
    objective = model.but(l2=1e-6, l1=1e-6 if method in FOR_SMOOTH else None).objective()
    before = minimize(objective, method=method, options={"maxiter": 2})
    timer = threading.Timer(0.02, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        for _ in range(1000):  # However quick one run is, the interrupt lands in one.
            minimize(objective, method=method, tol=0, options={"threads": 2})
    timer.join()
    assert_array_equal(minimize(objective, method=method, options={"maxiter": 2}).x, before.x)
