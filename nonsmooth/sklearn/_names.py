"""What to write in place of scikit-learn's parameters, and of their values."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Integral
from typing import Any

from .._api.methods import ALIASES, METHODS
from .._core.checks import check_choice, check_count

_INSTEAD = {
    "dual": "leave it out: solver='auto' chooses between the primal and the dual",
    "intercept_scaling": "leave it out: the intercept is never penalized",
    "l1_ratios": "write l1_ratio, a single number",
    "multi_class": "leave it out; for one against the rest, use OneVsRestClassifier",
    "n_alphas": "write alphas, which may be a count",
    "n_jobs": "write threads; by default a fit uses all cores",
    "penalty": "write l1_ratio=1 for 'l1', l1_ratio=0 for 'l2', or a ratio between them",
    "positive": "write coef_bounds=(0, None)",
    "refit": "leave it out: the best parameter is always fitted again, to all rows",
    "solver_options": "write tol and max_iter",
    "use_legacy_attributes": "leave it out",
}


def refuse_foreign(kind: Any, given: Collection[str], error: type[Exception]) -> None:
    """Refuse those of scikit-learn's parameters that the estimator class ``kind`` lacks."""
    for name in given:
        if name in _INSTEAD and name not in kind._get_param_names():
            raise error(f"{kind.__name__} has no parameter {name!r}: {_INSTEAD[name]}")


def check_solver(solver: Any) -> str:
    try:
        return check_choice("solver", solver, [*METHODS, *ALIASES])
    except ValueError as error:
        raise ValueError(f"{error}. For any of scikit-learn's, write solver='auto'") from None


def check_limit(name: str, value: Any, minimum: int) -> int | None:
    """Return a count, or None for the default, which scikit-learn would write as -1."""
    if isinstance(value, Integral) and value == -1:
        raise ValueError(f"{name} must not be -1; write {name}=None, the default, for the most")
    return None if value is None else check_count(name, value, minimum)
