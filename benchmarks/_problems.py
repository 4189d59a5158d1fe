"""The problems of ``problems.json``, and their values by plain NumPy."""

from __future__ import annotations

import json
import lzma
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from nonsmooth import objectives

# A matrix with more than this share of nonzeros is dense for every solver.
_DENSE = 0.5
_LOSSES = {
    "binary hinge": objectives.BinaryHinge,
    "logistic": objectives.Logistic,
    "multiclass hinge": objectives.MulticlassHinge,
    "multilabel hinge": objectives.MultilabelHinge,
    "pinball": objectives.Pinball,
    "squared": objectives.Squared,
}


@dataclass(frozen=True)
class Problem:
    """The mean ``loss`` plus penalties. ``y`` is ±1, class numbers, an indicator or targets."""

    name: str
    loss: str
    X: Any
    y: np.ndarray
    l2: float = 0.0
    l1: float = 0.0
    intercept: bool = False
    quantile: float = 0.5
    optimum: float | None = None
    lower_bound: float | None = None

    @property
    def outputs(self) -> int:
        if self.loss == "multiclass hinge":
            return int(self.y.max()) + 1
        return self.y.shape[1] if self.y.ndim == 2 else 1

    @property
    def finest(self) -> float:
        """The last target: 1e-6, unless the optimum itself is not known so well."""
        vague = self.lower_bound is not None and self.error(self.lower_bound) < -1e-7
        return 1e-4 if vague else 1e-6

    @property
    def data_bytes(self) -> int:
        X = self.X
        return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sp.issparse(X) else X.nbytes

    def objective(self) -> Any:
        extra = {"quantile": self.quantile} if self.loss == "pinball" else {}
        total = _LOSSES[self.loss](self.X, self.y, fit_intercept=self.intercept, **extra)
        if self.l2:
            total += objectives.L2(self.l2)
        return total + objectives.L1(self.l1) if self.l1 else total

    def value(self, x: np.ndarray) -> float:
        """Evaluate a flat (d [+ 1], K) matrix, with no code of the library."""
        d, y = self.X.shape[1], self.y
        W = np.reshape(x, (d + self.intercept, self.outputs))
        Z = self.X @ W[:d] + (W[d] if self.intercept else 0.0)
        if self.loss == "binary hinge":
            losses = np.maximum(0, 1 - y * Z[:, 0])
        elif self.loss == "logistic":
            losses = np.logaddexp(0, -y * Z[:, 0])
        elif self.loss == "squared":
            losses = (y - Z[:, 0]) ** 2 / 2
        elif self.loss == "pinball":
            residuals = y - Z[:, 0]
            losses = np.maximum(self.quantile * residuals, (self.quantile - 1) * residuals)
        else:
            true = y if y.ndim == 2 else y[:, None] == np.arange(self.outputs)
            lead = np.where(true, -np.inf, Z).max(axis=1) - np.where(true, Z, np.inf).min(axis=1)
            losses = np.maximum(0, 1 + lead)
        penalty = self.l2 / 2 * np.sum(W[:d] ** 2) + self.l1 * np.abs(W[:d]).sum()
        return float(losses.mean() + penalty)

    def error(self, value: float) -> float:
        return (value - self.optimum) / abs(self.optimum)

    def changed(self, **changes: Any) -> Problem:
        """Return a variant, whose optimum is not known."""
        return replace(self, **{"optimum": None, "lower_bound": None, **changes})

    def with_lam(self, lam: float) -> Problem:
        return self.changed(**{"l1" if self.l1 else "l2": lam})

    def rows(self, count: int) -> Problem:
        """Return a random sample of the rows, in which every class occurs."""
        order = np.random.default_rng(0).permutation(len(self.y))
        keep = order[:count]
        if self.y.ndim == 1 and self.loss != "pinball":
            keep = np.union1d(keep, order[np.unique(self.y[order], return_index=True)[1]])
        return self.changed(X=self.X[np.sort(keep)], y=self.y[np.sort(keep)])


def _folder() -> Path:
    folder = os.environ.get("NONSMOOTH_DATA")
    if not folder or not (Path(folder) / "problems.json").is_file():
        raise SystemExit("Set NONSMOOTH_DATA to the folder with problems.json and its data.")
    return Path(folder)


def catalog() -> dict[str, dict[str, Any]]:
    return {spec["name"]: spec for spec in json.loads((_folder() / "problems.json").read_text())}


def select(words: list[str]) -> list[str]:
    """Return the problems named, or whose name contains a word; all of them for no word."""
    names = list(catalog())
    found = {w: [w] if w in names else [name for name in names if w in name] for w in words}
    if unknown := [word for word in words if not found[word]]:
        raise SystemExit(f"No problem matches {unknown}. There are: {', '.join(names)}")
    return [name for name in names if not words or any(name in each for each in found.values())]


def load(name: str, *, scaled: bool = True) -> Problem:
    spec = catalog()[name]
    X, y = _parsed(_folder() / spec["file"])
    if scaled:
        _scale(X, spec["scaling"])
    if "positive_labels" in spec:
        wanted = spec["positive_labels"]
        y = np.where(y[:, wanted].any(axis=1) if y.ndim == 2 else np.isin(y, wanted), 1.0, -1.0)
    elif spec["loss"] == "multiclass hinge":
        y = np.unique(y, return_inverse=True)[1]
    X = X.toarray() if X.nnz > _DENSE * X.shape[0] * X.shape[1] else X
    fields = ("l2", "l1", "intercept", "quantile", "optimum", "lower_bound")
    problem = Problem(name, spec["loss"], X, y, **{k: spec[k] for k in fields if k in spec})
    return problem if scaled or spec["scaling"] == "none" else problem.changed()


def _scale(X: sp.csr_matrix, scaling: str) -> None:
    if scaling == "divide by 255":
        X.data /= 255
    elif scaling == "columns to max abs 1":
        X.data /= abs(X).max(axis=0).toarray().ravel()[X.indices]
    elif scaling == "rows to unit norm":
        X.data /= np.repeat(np.sqrt(np.asarray(X.power(2).sum(axis=1))), np.diff(X.indptr))
    elif scaling != "none":
        raise ValueError(f"unknown scaling {scaling!r}")


def _parsed(path: Path) -> tuple[sp.csr_matrix, np.ndarray]:
    """Read LIBSVM text, through a cache in NONSMOOTH_CACHE or the user's cache folder."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(os.environ.get("NONSMOOTH_CACHE") or home / "nonsmooth-benchmarks")
    stat = path.stat()
    cached = folder / f"{path.name}-{stat.st_size}-{stat.st_mtime_ns}.npz"
    if not cached.exists():
        X, y = _parse(path)
        folder.mkdir(parents=True, exist_ok=True)
        partial = cached.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, data=X.data, indices=X.indices, indptr=X.indptr, shape=X.shape, y=y)
        partial.replace(cached)
    with np.load(cached) as stored:
        parts = stored["data"], stored["indices"], stored["indptr"]
        return sp.csr_matrix(parts, shape=tuple(stored["shape"])), stored["y"]


def _parse(path: Path) -> tuple[sp.csr_matrix, np.ndarray]:
    from sklearn.datasets import load_svmlight_file

    losses = {spec["loss"] for spec in catalog().values() if spec["file"] == path.name}
    multilabel = "multilabel hinge" in losses
    with lzma.open(path) as text:
        X, y = load_svmlight_file(text, zero_based=False, multilabel=multilabel)
    X.eliminate_zeros()
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    if multilabel:
        labels = np.array([label for row in y for label in row], dtype=int)
        rows = np.repeat(np.arange(len(y)), [len(row) for row in y])
        y = np.zeros((len(y), labels.max() + 1), dtype=bool)
        y[rows, labels] = True
    return X, y
