"""What the estimators share: input, threads, the call to `minimize`, and pickles."""

from __future__ import annotations

import inspect
import math
import os
import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult

from .._api.methods import ALIASES, METHODS
from .._api.minimize import minimize
from .._composite.design import as_matrix
from .._core.checks import check_choice, check_count, check_flag, check_number
from .._core.extras import needs_extra
from .._core.threads import thread_count
from ..objectives import L1, L2
from ..objectives._labels import as_labels, read_weights
from ..objectives._linear import LinearRisk
from ..objectives._term import Term
from ..protocols import Vector

with needs_extra("sklearn"):
    from joblib.parallel import get_active_backend
    from sklearn.base import BaseEstimator
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data

# Up to so many cells of X, sorting and merging its rows costs little beside a fit.
_SMALL = 4096


class LinearModel(BaseEstimator):  # type: ignore[misc]
    """A linear model that is fitted by `minimize`."""

    l1_ratio: float
    fit_intercept: bool
    tol: float
    max_iter: int | None
    warm_start: bool
    solver: str
    threads: int | None
    random_state: Any
    verbose: int
    coef_: Vector
    intercept_: Any

    def _read(self, X: Any, y: Any, sample_weight: Any, **y_checks: bool) -> tuple[Any, Any, Any]:
        check_flag("fit_intercept", self.fit_intercept)
        check_flag("warm_start", self.warm_start)
        if check_number("l1_ratio", self.l1_ratio) > 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, got {self.l1_ratio!r}")
        for name, values in (("X", X), ("y", y)):
            _refuse_missing(name, values)
        # The loss checks the values and indices of X, so this need not pass over them too.
        X, y = validate_data(
            self, X, y, accept_sparse=True, dtype=np.float64, ensure_all_finite=False, **y_checks
        )
        if isinstance(sample_weight, Real):
            sample_weight = np.full(X.shape[0], float(sample_weight))
        weights = read_weights(sample_weight, X.shape[0])
        if not weights.any():
            raise ValueError("sample_weight is zero for every row")
        return X, y, weights

    def _start(self, shape: tuple[int, ...]) -> Vector | None:
        """Return the last fit as a (d [+ 1], outputs) matrix, if it is wanted and has ``shape``."""
        if not (self.warm_start and hasattr(self, "coef_") and self.coef_.shape == shape):
            return None
        W = np.atleast_2d(self.coef_).T
        return (
            np.vstack([W, np.broadcast_to(self.intercept_, W.shape[1])])
            if self.fit_intercept
            else W
        )

    def _solve(self, loss: LinearRisk, lam: float, start: Vector | None) -> OptimizeResult:
        objective: Term = loss
        if l2 := lam * (1 - self.l1_ratio):
            objective += L2(l2)
        if l1 := lam * self.l1_ratio:
            objective += L1(l1)
        options = {
            "maxiter": None if self.max_iter is None else check_count("max_iter", self.max_iter, 0),
            "threads": _free_threads() if self.threads is None else self.threads,
            "seed": _seed(self.random_state),
            "disp": check_flag("verbose", self.verbose),
        }
        check_choice("solver", self.solver, [*METHODS, *ALIASES])
        x0 = None if start is None else start.ravel()
        result = minimize(objective, x0, method=self.solver, tol=self.tol, options=options)
        if not result.success:
            warnings.warn(
                f"{type(self).__name__} did not converge with max_iter={self.max_iter} and "
                f"tol={self.tol}. {result.message}",
                ConvergenceWarning,
                stacklevel=3,
            )
        return result

    def _scores(self, X: Any) -> Vector:
        check_is_fitted(self, "coef_")
        _refuse_missing("X", X)
        X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=False)
        scores: Vector = X @ self.coef_.T + self.intercept_
        return scores

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the parameters that were added since.
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)


def _refuse_missing(name: str, values: Any) -> None:
    """Refuse what scikit-learn's conversion would hide: masks, and NaN among strings."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} contains masked values")
    listed = isinstance(values, (list, tuple))
    if listed and any(np.ma.is_masked(row) for row in values):
        raise ValueError(f"{name} contains masked values")
    if name == "y" and (listed or getattr(getattr(values, "dtype", None), "kind", "") == "O"):
        as_labels(name, values)


def strength(C: Any) -> float:
    """Return ``1 / C``. An infinite C means no penalty."""
    if isinstance(C, Real) and not float(C) > 0:
        raise ValueError(f"C must be positive, got {C!r}")
    return 1 / check_number("C", C, finite=False)


def merge_rows(X: Any, y: Any, weights: Vector, *, classes: bool) -> tuple[Any, Any, Vector]:
    """Sort a small data set, merge its equal rows and drop those without weight.

    Within a tolerance there are many answers. This way, row order, sparse storage and weights
    in place of repeats all give the very same one, as scikit-learn asks of an estimator.
    """
    n, d = X.shape
    if n * d > _SMALL or math.prod(y.shape) > _SMALL:
        return X, y, weights
    as_matrix("X", X)  # Bad values are refused even in rows that are dropped.
    table = np.column_stack([part.toarray() if sp.issparse(part) else part for part in (X, y)])
    table, index = np.unique(table, axis=0, return_inverse=True)
    weights = np.bincount(index.ravel(), weights).astype(np.float64, copy=False)
    keep = weights > 0
    if classes:  # A class without weight still has its column in the model.
        keep |= ~np.isin(table[:, d], table[keep, d])
    targets = table[keep, d:].reshape(-1, *y.shape[1:]).astype(y.dtype)
    return np.ascontiguousarray(table[keep, :d]), targets, weights[keep]


def _free_threads() -> int:
    """Return the share of the cores that is this fit's, inside or outside joblib."""
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    backend = get_active_backend()[0]
    if limit.isdecimal() and int(limit) > 0:  # joblib sets it in its worker processes.
        return min(int(limit), thread_count())
    # Its other workers, such as threads, are not told their share.
    return 1 if backend.nesting_level else thread_count()


def _seed(random_state: Any) -> int | None:
    if random_state is None:
        return None
    if isinstance(random_state, Integral):
        return check_count("random_state", random_state, 0)
    return int(check_random_state(random_state).randint(2**31 - 1))
