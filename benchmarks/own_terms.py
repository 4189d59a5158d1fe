"""What a user's own term costs beside a like shipped one, and many small terms beside one.

Each pair states one problem twice, and both sides must end certified. Times include building the
terms, and are the least of up to five runs. The exit status is 1 if the first of a pair costs more
than 3 times the second.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nonsmooth import minimize
from nonsmooth.objectives import L1, L2, AbsAffine, GroupL2, Huber, Logistic, compose, from_prox

from ._choosing import choose
from ._problems import load
from ._report import Row, machine, publish, table
from ._timing import best_of

Pair = tuple[Callable[[], Any], Callable[[], Any]]
_MOST = 3.0


class LogCosh:
    """The manual's loss. Huber's is the like one."""

    least = 0.0

    def value(self, z: np.ndarray) -> float:
        return np.sum(np.logaddexp(z, -z) - np.log(2))

    def derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.tanh(z), 1 - np.tanh(z) ** 2


def log_cosh(name: str, lam: float) -> Pair:
    data = load(name)
    X, y = data.X, (data.y - data.y.mean()) / data.y.std()
    return lambda: 1 / y.size * compose(LogCosh(), X, -y) + L1(lam), lambda: Huber(X, y) + L1(lam)


def own_norm() -> Pair:
    def shrink(z: np.ndarray, step: float) -> np.ndarray:
        return z * max(1 - step / (np.linalg.norm(z) or 1.0), 0.0)

    data = load("a9a-l1-logistic")
    return (
        lambda: Logistic(data.X, data.y) + 0.01 * from_prox(np.linalg.norm, shrink),
        lambda: Logistic(data.X, data.y) + GroupL2(0.01),
    )


def one_row_terms() -> Pair:
    """The many terms are made beforehand: only adding and solving them is timed."""
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(5000, 5)), rng.normal(size=5000)
    rows = [AbsAffine(A[i : i + 1], b[i : i + 1]) for i in range(b.size)]
    return lambda: sum(rows) + L2(0.1), lambda: AbsAffine(A, b) + L2(0.1)


PAIRS: dict[str, Callable[[], Pair]] = {
    "log-cosh-cadata": lambda: log_cosh("cadata-quantile", 1e-3),
    "log-cosh-a9a": lambda: log_cosh("a9a-l1-logistic", 1e-3),
    "log-cosh-leukemia": lambda: log_cosh("leukemia-l1-logistic", 2e-2),
    "log-cosh-rcv1": lambda: log_cosh("rcv1-l1-logistic", 2e-4),
    "prox-norm-a9a": own_norm,
    "5000-one-row-terms": one_row_terms,
}


def measure(name: str, cap: float) -> Row:
    (ours, own), (theirs, shipped) = (
        best_of(lambda build=build: minimize(build(), options={"maxtime": cap}))
        for build in PAIRS[name]()
    )
    return {
        "pair": name,
        "certified": bool(own.certified and shipped.certified),
        "own ms": 1000 * ours,
        "shipped ms": 1000 * theirs,
        "ratio": ours / theirs,
    }


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="pairs, or parts of their names")
    parser.add_argument("--cap", type=float, default=20.0, help="seconds per solve (20)")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(argv)
    rows = [measure(name, args.cap) for name in choose(args.names, PAIRS)]
    publish(args.out / "own_terms.md", [machine(), table(rows)])
    return int(not all(row["certified"] and row["ratio"] <= _MOST for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
