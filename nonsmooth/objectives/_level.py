"""The constraint ``term <= number``."""

from __future__ import annotations

import math
import operator
from numbers import Real
from typing import Any

import numpy as np


class Level:
    """The points at which the convex ``term`` is at most ``limit``."""

    def __init__(self, term: Any, limit: Any) -> None:
        if isinstance(limit, np.ndarray) and limit.ndim == 0:
            limit = limit.item()
        if isinstance(limit, bool) or not isinstance(limit, Real):
            raise TypeError(f"the limit in term <= limit must be a number, got {limit!r}")
        if not float(limit) > -math.inf:
            raise ValueError(f"the limit in term <= limit must not be NaN or -inf, got {limit!r}")
        if not term.convex:
            raise ValueError(
                f"term <= limit needs a term that is declared convex, and {term!r} is not"
            )
        self.term, self.limit = term, float(limit)

    def __bool__(self) -> bool:
        raise TypeError(
            "term <= limit is a constraint and has no truth value: pass it as constraints=, "
            "without chaining comparisons, or compare term.at(x).value"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.le, (self.term, self.limit)

    def __repr__(self) -> str:
        return f"{self.term!r} <= {self.limit!r}"
