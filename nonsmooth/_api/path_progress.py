"""The progress line of a path."""

from __future__ import annotations

import sys
import time

import numpy as np
from scipy.optimize import OptimizeResult


class PathProgress:
    """One live line on a terminal. A log gets points 1, 2, 4, ..., one a second, and the last."""

    def __init__(self, count: int) -> None:
        self._stream, self._live = sys.stdout, sys.stdout.isatty()
        self._count, self._done, self._certified, self._failed = count, 0, 0, 0
        self._started = self._due = time.perf_counter()
        names = f"{'point':>11}  {'weight':>9}  {'value':>16}  {'gap':>9}  {'nonzeros':>8}"
        self._write(f"{names}  {'seconds':>8}\n")

    def update(self, weight: float, result: OptimizeResult) -> None:
        done = self._done = self._done + 1
        self._certified += result.certified
        self._failed += not result.success
        now = time.perf_counter()
        if now < self._due and done < self._count and (self._live or done & (done - 1)):
            return
        self._due = now + (0.1 if self._live else 1.0)
        line = (
            f"{f'{done}/{self._count}':>11}  {weight:9.3e}  {result.fun:16.9g}  {result.gap:9.2e}"
            f"  {np.count_nonzero(result.x):8d}  {now - self._started:8.2f}"
        )
        self._write(f"\r{line}" if self._live else f"{line}\n")

    def close(self) -> None:
        failed = f", {self._failed} without success" if self._failed else ""
        summary = f"{self._certified} of {self._done} points certified{failed}.\n"
        self._write("\n" * self._live + summary)

    def _write(self, text: str) -> None:
        self._stream.write(text)
        self._stream.flush()
