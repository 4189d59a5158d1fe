"""The named parts beside the solvers' loops, each on its own."""

from types import SimpleNamespace

import numpy as np
import pytest

from nonsmooth import minimize
from nonsmooth._core.options import Options
from nonsmooth._core.run import Run
from nonsmooth._solvers.bundle.bmrm import _InterceptWeight
from nonsmooth._solvers.bundle.master import Step
from nonsmooth._solvers.bundle.proximal import _ProximityControl
from nonsmooth._solvers.composite.linear.continuation import Continuation
from nonsmooth._solvers.composite.linear.lagrangian import AugmentedLagrangian, _Damping
from nonsmooth._solvers.composite.linear.problem import LinearProblem
from nonsmooth._solvers.composite.linear.warm import dual_form
from nonsmooth._solvers.quasi_newton.metric import DenseBFGS
from nonsmooth._solvers.quasi_newton.model import LocalModel
from nonsmooth._solvers.quasi_newton.stepper import Stepper
from nonsmooth.objectives import L1, L2, BinaryHinge, Function, Pinball, Squared

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(40, 3)), RNG.normal(size=40)


def started(objective, x0=None):
    run = Run(objective, np.zeros(objective.dim) if x0 is None else np.array(x0), Options())
    run.evaluate(run.x)
    return run


def problem_of(objective, x0=None):
    run = started(objective, x0)
    return LinearProblem(run, dual_form(run))


@pytest.mark.parametrize(
    ("gain", "serious", "t"), [(1, True, 10), (0.75, True, 2), (0.01, False, 1)]
)
def test_the_step_size_grows_with_the_share_of_the_promise_that_is_kept(gain, serious, t):
    model, cuts = SimpleNamespace(t=1.0, longest=1.0), SimpleNamespace(x=np.zeros(1), value=5.0)
    control = _ProximityControl(None, cuts, model)
    assert (
        control.is_serious(Step(np.ones(1), 1.0), 5 - gain, SimpleNamespace(allowed=1)) == serious
    )
    if serious:
        control.after_serious_step()
    assert model.t == t


def test_the_intercepts_weight_falls_only_when_it_holds_the_step_back():
    weight = _InterceptWeight(started(Pinball(X, Y, fit_intercept=True) + L2(2.0)))
    weight.update(Step(np.array([1.0, 0, 0, 0]), 1.0), np.zeros(4), followed=True)
    assert weight.weight.tolist() == [0, 0, 0, 2]
    weight.update(Step(np.array([0, 0, 0, 1.0]), 1.0), np.zeros(4), followed=True)
    assert weight.weight.tolist() == [0, 0, 0, 0.5]


def test_damping_follows_the_step_lengths_and_spares_coordinates_with_a_ridge():
    damping = _Damping(problem_of(Pinball(X, Y, fit_intercept=True) + L2(1.0)), 1.0)
    ridges = []
    for length, visible in ((0.5, True), (0.1, True), (1, False), (1, True)):
        damping.update(length, visible=visible)
        ridges.append(damping.ridge[-1])
    assert np.divide(ridges, ridges[0]) == pytest.approx([1, 3, 3, 0.3])
    assert not damping.ridge[:3].any()


@pytest.mark.parametrize(("start", "retreats"), [(1.0, False), (300.0, True)])
def test_a_narrow_smoothing_is_given_up_at_a_far_start(start, retreats):
    objective = Pinball(X, Y) + L2(0.01)
    lagrangian = AugmentedLagrangian(problem_of(objective, start * minimize(objective).x), None)
    assert lagrangian.retreat_from_far_start(lagrangian.newton_step()) == retreats
    assert not lagrangian.retreat_from_far_start(lagrangian.newton_step())


@pytest.mark.parametrize(("lam", "widens"), [(1.0, False), (1e-9, True)])
def test_the_smoothing_is_widened_on_an_exact_fit(lam, widens):
    loss = BinaryHinge([[1.0], [-2.0], [3.0]], [1, -1, 1])
    lagrangian = AugmentedLagrangian(problem_of(loss + L2(lam), [1 - 1e-9]), None)
    assert lagrangian.widen_for_exact_fit() == widens


@pytest.mark.parametrize(("lam", "staged"), [(1e-2, False), (1e-9, True)])
def test_only_a_weak_l1_term_on_wide_data_is_reached_in_stages(lam, staged):
    problem = problem_of(Squared(X.T, Y[:3]) + L1(lam))
    g = problem.form.point(problem.run.x).duals.gradient
    first = Continuation(problem, g).stage(g, problem.run.x).l1
    assert first == pytest.approx(np.abs(g).max() / 10 if staged else lam)


def test_a_failed_search_samples_the_kink_that_the_oracle_did_not_report():
    def fun(x):
        return 5 * abs(x[0]) + abs(x[1]), np.where(x < 0, -1, 1) * [5, 1]

    run = started(Function(fun, True), [0.0, 1.0])
    model, stepper = (
        LocalModel(run, DenseBFGS(2), exact=False),
        Stepper(run, run.best(), [], learns=True),
    )
    direction = model.descent_direction()
    assert stepper.step(model.point, direction) == 0
    assert stepper.recover(model, direction, np.inf)
    assert stepper.step(model.point, model.descent_direction()) > 0
