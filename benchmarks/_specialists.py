"""Times the specialists written for Python. It is a script, for an interpreter that has them.

A request is a line of tab-separated fields; see `_workers`. Each peer returns one solution a row.
"""

from __future__ import annotations

import importlib
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp

_MANY = 10**6


def read_workload(folder: Path) -> SimpleNamespace:
    n, d, intercept, logistic, _ = np.fromfile(folder / "shape")
    values, shape = np.fromfile(folder / "values"), (int(n), int(d))
    if (folder / "indices").exists():
        parts = (np.fromfile(folder / name, np.int32) for name in ("indices", "starts"))
        X = sp.csc_matrix((values, *parts), shape)
    else:
        X = values.reshape(shape, order="F")
    y, weights = np.fromfile(folder / "y"), np.fromfile(folder / "weights")
    rows = X.tocsr() if sp.issparse(X) else np.ascontiguousarray(X)
    flags = {"intercept": bool(intercept), "logistic": bool(logistic)}
    return SimpleNamespace(X=X, rows=rows, y=y, weights=weights, **flags)


def _stacked(w, coefs, intercepts):
    return np.column_stack([coefs, intercepts]) if w.intercept else np.asarray(coefs)


def _refitted(w, model, X=None, parameter=lambda weight: {"alpha": weight}):
    coefs, intercepts = [], []
    for weight in w.weights:
        model.set_params(**parameter(weight)).fit(w.X if X is None else X, w.y)
        coefs.append(np.ravel(model.coef_).copy())
        intercepts.append(np.ravel(getattr(model, "intercept_", 0.0))[0])
    return _stacked(w, coefs, intercepts)


def _on_centred(w, solve):
    """The functions for paths leave the intercept to their caller."""
    means, level = np.ravel(w.X.mean(axis=0)), w.y.mean()
    if sp.issparse(w.X):
        coefs = solve(w.X, w.y - level, X_offset=means, X_scale=np.ones(means.size))
    else:
        coefs = solve(w.X - means, w.y - level)
    return _stacked(w, coefs.T, level - means @ coefs)


def adelie(w, tol, steps=0):
    import adelie as ad

    state = ad.grpnet(
        ad.matrix.sparse(w.X) if sp.issparse(w.X) else w.X,
        ad.glm.binomial((w.y + 1) / 2) if w.logistic else ad.glm.gaussian(w.y),
        lmda_path=np.append(w.weights[0] * 2.0 ** np.arange(steps, 0, -1), w.weights),
        intercept=w.intercept,
        tol=tol,
        irls_tol=tol,
        max_iters=_MANY,
        early_exit=False,
        progress_bar=False,
    )
    return _stacked(w, state.betas.toarray(), state.intercepts)[-w.weights.size :]


def celer(w, tol):
    import celer

    if w.logistic:
        alphas = w.weights * w.y.size
        return celer.celer_path(w.X, w.y, "logreg", alphas=alphas, tol=tol, max_iter=1000)[1].T
    solve = partial(celer.celer_path, pb="lasso", alphas=w.weights, tol=tol, max_iter=1000)
    return _on_centred(w, lambda X, y, **offsets: solve(X, y, **offsets)[1])


def skglm(w, tol):
    import skglm

    kind = skglm.SparseLogisticRegression if w.logistic else skglm.Lasso
    return _refitted(w, kind(tol=tol, max_iter=1000, fit_intercept=w.intercept, warm_start=True))


def lasso_path(w, tol):
    from sklearn.linear_model import lasso_path

    solve = partial(lasso_path, alphas=w.weights, tol=tol, max_iter=_MANY)
    return _on_centred(w, lambda X, y, **offsets: solve(X, y, **offsets)[1])


def lasso_on_gram(w, tol):
    from sklearn.linear_model import Lasso

    X = w.X.toarray(order="F") if sp.issparse(w.X) else w.X
    return _refitted(w, Lasso(precompute=True, tol=tol, max_iter=_MANY, warm_start=True), X)


def lars(w, tol):
    from sklearn.linear_model import lars_path

    def solve(X, y):
        knots, _, coefs = lars_path(X, y, method="lasso", alpha_min=w.weights[-1], max_iter=10**4)
        places = np.interp(-w.weights, -knots, np.arange(knots.size))
        left = np.minimum(places.astype(int), knots.size - 2)
        return coefs[:, left] * (left + 1 - places) + coefs[:, left + 1] * (places - left)

    return _on_centred(w, solve)


def liblinear(w, tol):
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(
        solver="liblinear", fit_intercept=False, tol=tol, max_iter=_MANY, random_state=0
    )
    by_ratio = model.get_params().get("penalty") != "l2"  # From scikit-learn 1.8 on.
    model.set_params(**({"l1_ratio": 1} if by_ratio else {"penalty": "l1"}))
    return _refitted(w, model, w.rows, lambda weight: {"C": 1 / (weight * w.y.size)})


PEERS = {
    "adelie": ("adelie", adelie),
    "adelie in stages": ("adelie", partial(adelie, steps=5)),
    "celer": ("celer", celer),
    "skglm": ("skglm", skglm),
    "scikit-learn": ("sklearn.linear_model", lasso_path),
    "scikit-learn Gram": ("sklearn.linear_model", lasso_on_gram),
    "LARS": ("sklearn.linear_model", lars),
    "LIBLINEAR": ("sklearn.linear_model", liblinear),
}


def serve() -> None:
    warnings.simplefilter("ignore")
    loaded, compiled = None, set()
    for line in sys.stdin:
        folder, name, tol = line.rstrip("\n").split("\t")
        module, peer = PEERS[name]
        try:
            importlib.import_module(module)
        except ImportError:
            print("answer missing", flush=True)
            continue
        if folder != loaded:
            loaded, workload = folder, read_workload(Path(folder))
        if name == "skglm" and folder not in compiled:  # Numba's compilation is not timed.
            compiled.add(folder)
            rows = np.linspace(0, workload.y.size - 1, 30).astype(int)
            X = workload.X[rows][:, :500]
            part = {"X": X if sp.issparse(X) else np.asfortranarray(X), "y": workload.y[rows]}
            peer(SimpleNamespace(**{**vars(workload), **part, "weights": [1e-3, 1e-4]}), 1e-5)
        print("answer ready", flush=True)
        start, before = time.perf_counter(), time.process_time()
        solutions = peer(workload, float(tol))
        seconds, used = time.perf_counter() - start, time.process_time() - before
        np.ascontiguousarray(solutions, dtype=float).tofile(Path(folder, "x"))
        print("answer", seconds, used, flush=True)


if __name__ == "__main__":
    serve()
