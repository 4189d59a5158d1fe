"""Input in the forms that scipy and the libraries of arrays and frames have."""

import numpy as np
import pytest
import scipy.sparse as sp

from nonsmooth import minimize
from nonsmooth.objectives import L2, BinaryHinge, GroupL2, MultilabelHinge, Pinball

X, Y = np.array([[1.0, 2], [3, -1], [0, 1]]), np.array([1, 0, 1])


@pytest.mark.parametrize(
    "answer",
    [
        lambda value, g: (value, g[:, None]),
        lambda value, g: (value, sp.csr_matrix(g).mean(axis=0)),
        lambda value, g: (value, g, "extra"),
    ],
)
def test_gradients_that_scipy_takes(answer):
    result = minimize(lambda x: answer((x - 1) @ (x - 1) + 1, 2 * (x - 1)), [3.0, 2.0], jac=True)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-3)


def test_a_short_answer_or_a_square_gradient_is_refused():
    with pytest.raises(TypeError, match="tuple of length 1"):
        minimize(lambda x: (x @ x,), [1.0], jac=True)
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        minimize(lambda x: (x @ x, np.eye(2)), np.ones(4), jac=True)


@pytest.mark.parametrize("loss", [BinaryHinge, Pinball])
def test_y_and_weights_as_columns(loss):
    frame = pytest.importorskip("pandas").DataFrame({"y": Y, "w": [1, 2, 3]})
    expected = loss(X, Y, sample_weight=frame.w).at([1, 2]).value
    for y in (Y[:, None], frame[["y"]]):
        assert loss(X, y, sample_weight=frame[["w"]]).at([1, 2]).value == expected
    with pytest.raises(ValueError, match="one entry per row"):
        loss(X, frame)


@pytest.mark.parametrize(("values", "dtype"), [(list("xyz"), None), ([1, None, 2], "Int64")])
def test_a_bad_column_is_named(values, dtype):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"age": X[:, 0], "town": pd.Series(values, dtype=dtype)})
    with pytest.raises(TypeError, match="column 'town'"):
        BinaryHinge(frame, Y)


@pytest.mark.parametrize("library", ["jax.numpy", "torch"])
def test_scalars_of_other_libraries(library):
    scalar = pytest.importorskip(library).asarray
    assert L2(scalar(0.5)).lam == GroupL2(scalar(0.5)).lam == 0.5
    result = minimize(Pinball(X, Y), options={"maxiter": scalar(0)})
    assert result.nit == 0


class Series:
    """As in Polars, iteration gives series, and only ``to_list`` gives lists."""

    def __init__(self, items):
        self._items, self.shape = items, (len(items),)

    def __iter__(self):
        return (Series(item) if isinstance(item, list) else item for item in self._items)

    def to_list(self):
        return self._items


def test_a_series_of_lists_of_labels():
    sets, x = [[0], [1, 2]], np.arange(6.0)
    loss = MultilabelHinge(np.eye(2), Series(sets))
    assert loss.at(x).value == MultilabelHinge(np.eye(2), sets).at(x).value == 1.5
