"""Cross-validation of a penalty's strength, by one path in each fold."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._api.path import path
from .._composite.design import as_array, as_matrix
from .._core.checks import as_floats, check_count, check_vector
from .._core.extras import needs_extra
from .._core.threads import thread_count, use_threads
from ..objectives._linear import LinearRisk
from ..protocols import Vector
from ._base import LinearModel
from ._penalty import Penalty
from ._rows import Rows

with needs_extra("sklearn"):
    from joblib import effective_n_jobs
    from sklearn.base import is_classifier
    from sklearn.metrics import check_scoring
    from sklearn.model_selection import check_cv
    from sklearn.utils.parallel import Parallel, delayed

# With fewer entries in X, folds in threads would only wait for the GIL. Each fold copies its rows,
# and those that run at once unasked hold no more than the second number.
_FEWEST_ENTRIES, _MOST_ENTRIES = 1_000_000, 100_000_000


class Walk(NamedTuple):
    """``coef`` (points, outputs, d) and ``intercept`` along a path, and the runs that failed."""

    coef: Vector
    intercept: Vector
    failures: list[OptimizeResult]

    def scores(self, X: Any) -> Vector:
        """Return the scores of X's rows, shape (n, points, outputs)."""
        used = np.flatnonzero(self.coef.any(axis=(0, 1)))
        flat = X[:, used] @ self.coef[:, :, used].reshape(self.intercept.size, used.size).T
        scores: Vector = flat.reshape(-1, *self.intercept.shape) + self.intercept
        return scores


# What a fold returns: one or more rows of figures along the path, the last of which is its score.
Fold = tuple[list[Vector], list[OptimizeResult]]


@dataclass(eq=False, repr=False, kw_only=True)
class PathSearch(LinearModel):
    """An estimator that chooses the strength of its penalty."""

    cv: Any = None
    scoring: Any = None
    n_jobs: int | None = None

    def _cross_validate(
        self, rows: Rows, labels: Any, judge: Callable[[Rows, Rows], Fold | None]
    ) -> Vector:
        """Return the figures of ``judge(train, test)``, shape (figures, folds, points).

        A fold that has no weight to test on is left out.
        """
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise TypeError(f"scoring must be a name, a callable or None, got {self.scoring!r}")
        check_scoring(self, self.scoring)
        rows = rows._replace(X=as_array(as_matrix("X", rows.X)))

        splitter = check_cv(self.cv, labels, classifier=is_classifier(self))
        try:
            splits = list(splitter.split(rows.X, labels))
        except ValueError as error:
            if "'groups'" not in str(error):
                raise
            raise ValueError(
                "cv needs groups of rows, while the parameter groups is of features; "
                "pass cv=list(splitter.split(X, y, row_groups))"
            ) from error
        jobs, threads = self._share_cores(rows.X.size, len(splits))

        def fold(train: Any, test: Any) -> Fold | None:
            if not rows.weights[train].any():
                raise ValueError("sample_weight is zero for every training row of a fold of cv")
            if not rows.weights[test].any():
                return None
            with nullcontext() if threads is None else use_threads(threads):
                return judge(rows.take(train), rows.take(test))

        found = Parallel(jobs, prefer="threads")(delayed(fold)(*split) for split in splits)
        if not (folds := [each for each in found if each]):
            raise ValueError("cv has no fold with rows to test on")
        self._warn_of_failure([run for _, failures in folds for run in failures], " in a fold")
        figures: Vector = np.stack([figures for figures, _ in folds], axis=1)
        if np.isnan(figures).any():
            raise ValueError(
                f"scoring={self.scoring!r} gave NaN in a fold, so nothing can be chosen by it; "
                "use a cv with larger folds, or another scoring"
            )
        return figures

    def _share_cores(self, entries: int, folds: int) -> tuple[int | None, int | None]:
        """Return how many folds run at once, and the threads of each.

        Much of a path is serial, so cores that are ours to spend are best spent on folds.
        """
        chosen = self.n_jobs is not None or effective_n_jobs(None) > 1 or self.threads is not None
        if chosen or entries < _FEWEST_ENTRIES or callable(self.scoring) or self.verbose:
            return self.n_jobs, None
        jobs = max(min(thread_count(), folds, _MOST_ENTRIES // entries), 1)
        return jobs, thread_count() // jobs

    def _walk(self, losses: Sequence[LinearRisk], penalty: Penalty, strengths: Vector) -> Walk:
        first = losses[0]
        term, bounds, d = penalty.term(first, 1.0), penalty.bounds(first), first.n_features
        paths = [path(loss, term, strengths, bounds=bounds, **self._keywords()) for loss in losses]
        parts = [each.x.reshape(len(each), -1, first._outputs).transpose(0, 2, 1) for each in paths]
        W = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        failures = [result for each in paths for result in each if not result.success]
        return Walk(W[:, :, :d], W[:, :, d:].sum(axis=2), failures[:1])

    def _scored(self, test: Rows, models: Sequence[dict[str, Any]]) -> Vector:
        """Return what ``scoring`` says of this estimator with each set of fitted attributes."""
        scorer, model = check_scoring(self, self.scoring), copy.copy(self)
        model.__dict__.pop("feature_names_in_", None)
        weighted = {} if (test.weights == 1).all() else {"sample_weight": test.weights}
        scores = []
        for attributes in models:
            model.__dict__.update(attributes)
            scores.append(scorer(model, test.X, test.y, **weighted))
        return np.array(scores, dtype=float)


def read_grid(name: str, given: Any) -> int | Vector:
    """Return the number of points that are asked for, or else the points."""
    if as_floats(name, given).ndim == 0:
        return check_count(name, given)
    points = check_vector(name, given).copy()
    if not points.size or points.min() < 0:
        raise ValueError(f"{name} must hold at least one number, and no negative one")
    return points
