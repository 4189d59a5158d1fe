"""Peers in processes of their own, which time themselves: R, or another Python.

A workload is a folder of raw arrays, with the matrix by columns. A request names the folder, the
peer and a tolerance. The worker answers ``missing``, or ``ready`` and then its two times, and
leaves the solutions in the file ``x``.
"""

from __future__ import annotations

import queue
import subprocess
import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import scipy.sparse as sp

from ._problems import Problem

# A worker gets so many seconds beyond its cap to finish, as a new one must import and compile.
_GRACE = 2.0


class Answer(NamedTuple):
    """The seconds on the clock and on the processor, and the solutions one after another."""

    seconds: float
    used: float
    solutions: np.ndarray


class Missing(Exception):
    """The peer is not installed."""


def write_workload(folder: Path, problem: Problem, weights: np.ndarray) -> None:
    X = problem.X
    flags = problem.intercept, problem.loss == "logistic", problem.quantile
    arrays = {"shape": np.array([*X.shape, *flags], float), "y": problem.y, "weights": weights}
    if sp.issparse(X):
        X = X.tocsc()
        arrays.update(indices=X.indices.astype(np.int32), starts=X.indptr.astype(np.int32))
    arrays["values"] = X.data if sp.issparse(X) else X.ravel(order="F")
    folder.mkdir()
    for name, array in arrays.items():
        array.tofile(folder / name)


class Worker:
    def __init__(self, *command: str) -> None:
        self._command, self._process = command, None

    def solve(self, folder: Path, peer: str, tol: float, cap: float) -> Answer | None:
        """Return None if the peer takes more than ``cap`` seconds of processor time."""
        if self._process is None:
            self._start()
        print(folder, peer, tol, sep="\t", file=self._process.stdin, flush=True)
        if self._answer(peer, None) == ["missing"]:
            raise Missing
        usage = psutil.Process(self._process.pid).cpu_times
        limit = sum(usage()[:2]) + cap + _GRACE
        while sum(usage()[:2]) < limit:
            with suppress(queue.Empty):
                seconds, used = map(float, self._answer(peer, 0.1))
                return Answer(seconds, used, np.fromfile(folder / "x")) if used <= cap else None
        self.close()
        return None

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process.stdin.close()
            self._process = None

    def _start(self) -> None:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        try:
            self._process = subprocess.Popen(self._command, **pipes)
        except FileNotFoundError:
            raise Missing from None
        self._answers = queue.Queue()
        arguments = self._process.stdout, self._answers
        threading.Thread(target=_listen, args=arguments, daemon=True).start()

    def _answer(self, peer: str, patience: float | None) -> list[str]:
        answer = self._answers.get(timeout=patience)
        if answer is None:  # A broken solver must not pass for a slow one.
            self.close()
            raise RuntimeError(f"{peer} failed; its error is above")
        return answer


def _listen(output, answers: queue.Queue) -> None:
    with output:
        for line in output:
            if line.startswith("answer "):
                answers.put(line.split()[1:])
    answers.put(None)
