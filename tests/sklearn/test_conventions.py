"""What scikit-learn, and its users' habits, ask of every estimator."""

import pickle

import numpy as np
import pytest

pytest.importorskip("sklearn")

import sklearn
from sklearn import datasets
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold
from sklearn.preprocessing import scale
from sklearn.utils.estimator_checks import check_estimator

import nonsmooth.sklearn
from nonsmooth.sklearn import (
    ElasticNet,
    HingeClassifier,
    Lasso,
    LassoCV,
    QuantileRegressor,
    RobustRegressor,
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
)

# The searches are short, since each is fitted about a hundred times.
MODELS = [
    ElasticNet(),
    HingeClassifier(),
    Lasso(),
    LassoCV(alphas=2, cv=2),
    QuantileRegressor(),
    RobustRegressor(),
    SparseLogisticRegression(),
    SparseLogisticRegressionCV([0.3], cv=2, multi_class="multinomial"),
]
every_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
X, Y = datasets.load_breast_cancer(return_X_y=True)
X = scale(X)


def test_every_estimator_is_covered():
    assert [type(model).__name__ for model in MODELS] == nonsmooth.sklearn.__all__


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore:In choosing C")
@every_model
def test_passes_scikit_learns_checks(model):
    results = check_estimator(model, on_fail=None)
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}


@every_model
def test_a_pickle_holds_only_public_names_and_small_arrays(model):
    fitted = clone(model).fit(X[:, :12], Y)
    stored = pickle.dumps(fitted)
    assert len(stored) < 1500
    assert stored.count(b"nonsmooth") == 1 and b"nonsmooth.sklearn._" not in stored
    assert np.array_equal(pickle.loads(stored).predict(X[:, :12]), fitted.predict(X[:, :12]))


@pytest.mark.parametrize(
    "model",
    [SparseLogisticRegression(), HingeClassifier(l1_ratio=1), ElasticNet(0.01, l1_ratio=1)],
    ids=repr,
)
def test_select_from_model_keeps_every_nonzero_feature(model):
    selector = SelectFromModel(model).fit(X, Y)
    assert np.array_equal(selector.get_support(), selector.estimator_.coef_.ravel() != 0)
    assert 5 < selector.get_support().sum() < 30


@pytest.mark.parametrize(
    ("kind", "parameters", "instead"),
    [
        (HingeClassifier, {"dual": False}, "solver='auto'"),
        (HingeClassifier, {"penalty": "l1"}, "l1_ratio=1"),
        (HingeClassifier, {"multi_class": "ovr"}, "OneVsRestClassifier"),
        (HingeClassifier, {"max_iter": -1}, "max_iter=None"),
        (SparseLogisticRegression, {"solver": "liblinear"}, "solver='auto'"),
        (SparseLogisticRegression, {"n_jobs": -1}, "threads"),
        (SparseLogisticRegression, {"threads": -1}, "threads=None"),
        (QuantileRegressor, {"solver": "highs"}, "solver='auto'"),
        (QuantileRegressor, {"positive": True}, "coef_bounds"),
        (LassoCV, {"n_alphas": 5}, "write alphas"),
    ],
)
def test_scikit_learns_names_are_answered_with_ours(kind, parameters, instead):
    with pytest.raises((TypeError, ValueError), match=instead):
        kind(**parameters).fit(X, Y)
    with pytest.raises(ValueError, match=instead):
        kind().set_params(**parameters).fit(X, Y)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.skipif(sklearn.__version__.startswith("1.6."), reason="the warning is of 1.7")
def test_identifiers_as_labels_get_scikit_learns_warning():
    with pytest.warns(UserWarning, match="unique classes"):
        HingeClassifier(max_iter=0).fit(X[:30, :2], np.arange(30))


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (HingeClassifier(loss="log"), "loss"),
        (SparseLogisticRegression(multi_class="auto"), "multi_class"),
        (RobustRegressor(delta=0), "delta"),
        (RobustRegressor("epsilon_insensitive", epsilon=-1), "epsilon"),
        (QuantileRegressor(quantile=[]), "quantile"),
        (QuantileRegressor(quantile=[0.5, 0.5]), "quantile"),
        (QuantileRegressor(quantile=[0.5, 1]), "quantile"),
        (Lasso(selection="best"), "selection"),
        (Lasso(positive="yes"), "positive"),
        (Lasso(coef_bounds=0), "coef_bounds"),
        (Lasso(coef_bounds=(1, 0)), "coef_bounds leave no room"),
        (Lasso(coef_bounds=(np.nan, 0)), "coef_bounds"),
        (Lasso(coef_bounds=([0, 0], 1)), "coef_bounds.*30 features"),
        (Lasso(coef_bounds=(None, -1), positive=True), "positive=True"),
        (Lasso(groups=[[0, 30]]), "groups has the index 30"),
        (Lasso(groups=[10, 20]), "groups.*label"),
        (Lasso(groups=3), "groups"),
        (Lasso(groups=[["a", "b"]]), "groups names 'a'"),
        (Lasso(coef_bounds=({"a": 0}, None)), "coef_bounds names 'a'"),
        (QuantileRegressor(quantile=[[0.1, 0.2], 0.5]), "quantile"),
        (LassoCV(cv=GroupKFold(2)), "groups of rows"),
        (LassoCV(alphas=0), "alphas"),
        (LassoCV(alphas=[1, -1]), "alphas"),
        (LassoCV(eps=0), "eps"),
        (LassoCV(scoring=["r2"]), "scoring"),
        (LassoCV(scoring="best"), "scoring"),
        (LassoCV(alphas=1, scoring=lambda *_: np.nan), "NaN"),
        (SparseLogisticRegressionCV([0, 1]), "Cs"),
    ],
)
def test_bad_parameters_are_refused_by_name(model, text):
    with pytest.raises((TypeError, ValueError), match=text):
        model.fit(X, Y)


@pytest.mark.parametrize("model", [RobustRegressor(epsilon=1.35), RobustRegressor(groups=[[0, 1]])])
def test_a_parameter_without_effect_is_pointed_out(model):
    with pytest.warns(UserWarning, match="ignores epsilon|no effect"):
        model.fit(X[:, :2], Y)
