"""What the estimators share: parameters, input, the call to `minimize`, and scores."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import OptimizeResult
from typing_extensions import Self

from .._api.minimize import minimize
from .._core.checks import bad_column, check_count, check_flag, check_number
from .._core.extras import needs_extra
from .._core.result import Status
from ..objectives._labels import read_weights
from ..objectives._linear import LinearRisk
from ..protocols import Vector
from ._names import check_limit, check_solver, refuse_foreign
from ._penalty import Penalty
from ._rows import Rows, refuse_missing

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data


class Fit(NamedTuple):
    """``coef`` of shape (outputs, d) and ``intercept``; ``nit`` and ``gap`` have one per solve."""

    coef: Vector
    intercept: Vector
    nit: NDArray[np.int64]
    gap: Vector

    @classmethod
    def of(cls, loss: LinearRisk, results: Sequence[OptimizeResult]) -> Fit:
        """Each result's x is that of one or more losses with the layout of ``loss``."""
        parts = [loss.unpack(x) for result in results for x in result.x.reshape(-1, loss.dim)]
        return cls(
            np.vstack([coef.T for coef, _ in parts]),
            np.hstack([intercept for _, intercept in parts]),
            np.array([result.nit for result in results]),
            np.array([result.gap for result in results]),
        )


class _Predictor(BaseEstimator):  # type: ignore[misc]
    """What scikit-learn asks of a linear model, however it is fitted."""

    coef_: Vector
    intercept_: Any
    # Parameters of only some estimators.
    l1_ratio: float = 1.0
    warm_start: bool = False
    positive: bool = False
    # Whether y may have several columns.
    _matrix_y = False

    def __new__(cls, *args: Any, **parameters: Any) -> Self:
        refuse_foreign(cls, parameters, TypeError)
        return object.__new__(cls)

    def set_params(self, **parameters: Any) -> Self:
        """Set parameters by name, as for any estimator."""
        refuse_foreign(type(self), parameters, ValueError)
        super().set_params(**parameters)
        return self

    @property
    def penalty(self) -> str:
        """The penalty's name in scikit-learn, by which ``SelectFromModel`` knows an L1 model."""
        return "l1" if self.l1_ratio == 1 else "l2" if self.l1_ratio == 0 else "elasticnet"

    def _scores(self, X: Any) -> Vector:
        check_is_fitted(self, "coef_")
        refuse_missing("X", X)
        X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=False)
        scores: Vector = X @ self.coef_.T + self.intercept_
        return scores

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


# A dataclass keeps its defaults in the class, where the pickles of earlier releases find them too.
@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(_Predictor):
    """A linear model that is fitted by `minimize`. `HingeClassifier` explains the parameters."""

    fit_intercept: bool = True
    coef_bounds: Any = None
    groups: Any = None
    tol: float = 1e-6
    max_iter: int | None = None
    solver: str = "auto"
    threads: int | None = None
    random_state: Any = None
    verbose: int = 0

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit X of shape (n, d) to y, with one entry of y and of ``sample_weight`` for each row."""
        self._fit(self._read(X, y, sample_weight), Penalty(self))
        return self

    def _fit(self, rows: Rows, penalty: Penalty) -> None:
        """Set the fitted attributes."""
        raise NotImplementedError

    def _read(self, X: Any, y: Any, sample_weight: Any) -> Rows:
        for name in ("fit_intercept", "warm_start", "positive"):
            check_flag(name, getattr(self, name))
        for name, values in (("X", X), ("y", y)):
            refuse_missing(name, values)
        # The loss checks the values and indices of X, so this need not pass over them too.
        checks = {"accept_sparse": True, "dtype": np.float64, "ensure_all_finite": False}
        checks |= {"y_numeric": isinstance(self, Regressor), "multi_output": self._matrix_y}
        try:
            X, y = validate_data(self, X, y, **checks)
        except ValueError as error:
            if column := bad_column(X):
                raise ValueError(f"X must hold real numbers: {column}") from error
            raise
        if isinstance(sample_weight, Real):
            sample_weight = np.full(X.shape[0], float(sample_weight))
        weights = read_weights(sample_weight, X.shape[0])
        if not weights.any():
            raise ValueError("sample_weight is zero for every row")
        return Rows(X, y, weights)

    def _keywords(self) -> dict[str, Any]:
        """Return the keywords of `minimize` and `path` that do not depend on the data."""
        options = {
            "maxiter": check_limit("max_iter", self.max_iter, 0),
            "threads": check_limit("threads", self.threads, 1),
            "seed": _seed(self.random_state),
            "disp": check_flag("verbose", self.verbose),
        }
        return {"method": check_solver(self.solver), "tol": self.tol, "options": options}

    def _starts(self, loss: LinearRisk, count: int) -> Vector | None:
        """Return the last fit as the x of so many losses, if it is wanted and has their shape."""
        shape = count * loss._outputs, loss.n_features
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        if (W := np.atleast_2d(self.coef_)).shape != shape:
            return None
        if self.fit_intercept:
            W = np.column_stack([W, np.broadcast_to(self.intercept_, len(W))])
        return W.reshape(count, loss._outputs, -1).transpose(0, 2, 1).reshape(count, -1)

    def _solve(self, losses: Sequence[LinearRisk], penalty: Penalty, strength: float) -> Fit:
        """Minimize each loss plus ``strength`` times the penalty, apart from the others."""
        starts, results = self._starts(losses[0], len(losses)), []
        for index, loss in enumerate(losses):
            objective = loss + penalty.term(loss, strength) if strength else loss
            x0 = None if starts is None else starts[index]
            results.append(minimize(objective, x0, bounds=penalty.bounds(loss), **self._keywords()))
        self._warn_of_failure(results)
        return Fit.of(losses[0], results)

    def _warn_of_failure(self, results: Sequence[OptimizeResult], where: str = "") -> None:
        if (failed := next((result for result in results if not result.success), None)) is None:
            return
        advice = failed.message
        if failed.status == Status.LIMIT:
            resume = ", or fit again with warm_start=True to go on"
            advice = f"Raise max_iter{resume * ('warm_start' in self.get_params())}."
            if failed.gap < np.inf and failed.fun:
                advice += f" The proven relative gap is {failed.gap / abs(failed.fun):.2e}."
        warnings.warn(
            f"{type(self).__name__} did not converge{where} with max_iter={self.max_iter} and "
            f"tol={self.tol}. {advice}",
            ConvergenceWarning,
            stacklevel=5,
        )


class Regressor(RegressorMixin, LinearModel):  # type: ignore[misc]
    n_iter_: Any
    dual_gap_: Any

    def predict(self, X: Any) -> Vector:
        """Return the predictions: shape (n,), or a column for each row of a 2-D ``coef_``."""
        return self._scores(X)

    def _keep_single(self, fit: Fit) -> None:
        self.coef_, self.intercept_ = fit.coef[0], float(fit.intercept[0])
        self.n_iter_, self.dual_gap_ = int(fit.nit[0]), float(fit.gap[0])


class Classifier(ClassifierMixin, LinearModel):  # type: ignore[misc]
    classes_: NDArray[Any]
    n_iter_: Any

    def decision_function(self, X: Any) -> Vector:
        """Return the scores: shape (n,) for two classes, otherwise (n, K)."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the class with the highest score, shape (n,)."""
        scores = self.decision_function(X)
        return self.classes_.take(best_class(scores.reshape(len(scores), -1)))

    def _each_against_the_rest(
        self, kind: type[LinearRisk], X: Any, codes: Any, weights: Vector, count: int
    ) -> list[LinearRisk]:
        common: Any = {"sample_weight": weights, "fit_intercept": self.fit_intercept}
        return [kind(X, codes == k, **common) for k in ([1] if count == 2 else range(count))]

    def _keep(self, fit: Fit, classes: Any, total: float, inverse_C: float) -> None:
        """The losses were means over a ``total`` weight, where the objective has C times a sum."""
        self.classes_, self.coef_, self.intercept_ = classes, fit.coef, fit.intercept
        self.n_iter_, self.dual_gap_ = fit.nit, float(fit.gap.sum()) * total / (inverse_C or 1.0)


def best_class(scores: Vector) -> NDArray[np.intp]:
    """Return each row's class number, given a column for each class or one for two."""
    codes = scores[..., 0] > 0 if scores.shape[-1] == 1 else scores.argmax(axis=-1)
    return np.asarray(codes, dtype=np.intp)


def invert(C: Any) -> float:
    """Return ``1 / C``. An infinite C means no penalty."""
    if isinstance(C, Real) and not float(C) > 0:
        raise ValueError(f"C must be positive, got {C!r}")
    return 1 / check_number("C", C, finite=False)


def _seed(random_state: Any) -> int | None:
    if random_state is None:
        return None
    if isinstance(random_state, Integral):
        return check_count("random_state", random_state, 0)
    return int(check_random_state(random_state).randint(2**31 - 1))
