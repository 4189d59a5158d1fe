import io

import numpy as np
import pytest

pytest.importorskip("matplotlib")

import matplotlib.pyplot as plt
from scipy.optimize import NonlinearConstraint, OptimizeResult

from nonsmooth import History, Phase, minimize, path, plot
from nonsmooth.objectives import L1, L2, AbsAffine, Squared


@pytest.fixture(autouse=True)
def close_figures():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def made_up(bounds):
    history = History(*np.array([[0.1, 0.2, 0.4], [8, 4, 2], bounds, [3, 5, 9]]))
    return OptimizeResult(history=history, phases=[Phase("a", 2, 0.2), Phase("b", 1, 0.2)])


@pytest.mark.parametrize(
    ("against", "where"), [("time", [0.1, 0.2, 0.4]), ("nfev", [3, 5, 9]), ("nit", [1, 2, 3])]
)
def test_draws_the_history_and_marks_the_hand_over(against, where):
    values, gaps = plot.convergence(made_up([0, 1, 1.5]), against=against).axes
    np.testing.assert_allclose(values.lines[0].get_data(), [where, [8, 4, 2]])
    np.testing.assert_allclose(gaps.lines[0].get_ydata(), [4, 1.5, 0.25])
    assert [(text.get_text(), text.xy) for text in gaps.texts] == [("b", (where[1], 1.5))]
    assert values.lines[0].get_label() == "a → b"


def test_without_a_bound_it_says_so_or_shows_the_error():
    result = made_up([-np.inf] * 3)
    assert "no bound" in plot.convergence(result).axes[1].texts[-1].get_text()
    errors = plot.convergence(result, optimum=0).axes[1].lines[0].get_ydata()
    assert errors.tolist() == [8, 4, 2]


def test_real_runs_render_on_given_axes_even_without_an_iteration():
    objective = AbsAffine([[1.0, 2.0], [3.0, -1.0]], 1.0) + L2(0.5)
    runs = {"whole": minimize(objective), "none": minimize(objective, options={"maxiter": 0})}
    figure, axes = plt.subplots(2)
    assert plot.convergence(runs, axes=axes) is figure
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == list(runs)
    figure.savefig(io.BytesIO())


@pytest.mark.parametrize("fun", [L1([10, 1]), lambda x: (np.abs(x) @ [10, 1], None)])
def test_contours_are_those_of_the_function(fun):
    pytest.importorskip("matplotlib", "3.8")  # Before, the axes do not keep the levels.
    points = [[1.0, 2.0], [0.5, 1.5], [0.2, 0.3]]
    (ax,) = plot.path(fun, points, limits=[(0, 1), (0, 3)], resolution=15).axes
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), points)
    contours = ax.collections[0]
    for level, (segment, *_) in zip(contours.levels, contours.allsegs, strict=True):
        np.testing.assert_allclose(segment @ [10, 1], level)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: plot.convergence([]), "results"),
        (lambda: plot.convergence(OptimizeResult(x=0)), "results"),
        (lambda: plot.convergence(made_up([0] * 3), against="epochs"), "against"),
        (lambda: plot.convergence(made_up([0] * 3), axes=plt.gca()), "axes"),
        (lambda: plot.path(L1(1), [[1, 2, 3]]), "points"),
        (lambda: plot.path(L1(1), [[1, 2]], limits=[(1, 0), (0, 1)]), "limits"),
    ],
)
def test_bad_input_is_refused_by_name(call, name):
    with pytest.raises(ValueError, match=name):
        call()


def test_a_violation_gets_a_panel_of_its_own():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)
    result = minimize(L1([1, 2]), [3, 1], constraints=circle)
    *_, panel = plot.convergence(result, against="nit").axes
    assert panel.get_ylabel() == "violation"
    assert list(panel.lines[0].get_ydata()) == list(result.history.maxcv)
    assert len(plot.convergence(minimize(L1([1, 2]), [3, 1])).axes) == 2


def test_coefficients_are_drawn_against_the_weight():
    fits = path(Squared(np.eye(3), [3, 0, -6]), L1(1), [0.5, 3, 0])
    (ax,) = plot.coefficients(fits, names="abc").axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["c", "a"]
    assert ax.lines[0].get_xydata() == pytest.approx(np.array([[0, -6], [0.5, -4.5], [3, 0]]))
    assert ax.xaxis_inverted()
    with pytest.raises(ValueError, match="names must have length 3"):
        plot.coefficients(fits, names="ab")
    with pytest.raises(ValueError, match=r"nonsmooth\.path"):
        plot.coefficients(fits[0])
