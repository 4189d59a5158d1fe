"""scikit-learn estimators that prove their fit. They need the extra ``sklearn``."""

from ._hinge import HingeClassifier
from ._lasso import ElasticNet, Lasso, LassoCV
from ._logistic import SparseLogisticRegression, SparseLogisticRegressionCV
from ._quantile import QuantileRegressor
from ._robust import RobustRegressor

__all__ = [
    "ElasticNet",
    "HingeClassifier",
    "Lasso",
    "LassoCV",
    "QuantileRegressor",
    "RobustRegressor",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
]

for _name in __all__:  # Pickles name the classes by this module, so that their files may move.
    globals()[_name].__module__ = __name__
