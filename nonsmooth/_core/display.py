"""Progress output: one live line on a terminal, plain lines in a log."""

from __future__ import annotations

import sys

from .run import Run

# Seconds between updates: often enough to look alive, rarely enough to keep a log short.
_TERMINAL_INTERVAL = 0.1
_LOG_INTERVAL = 1.0


class Display:
    """Writes a run's progress to standard output."""

    def __init__(self, *, constrained: bool = False) -> None:
        self._stream, self._constrained = sys.stdout, constrained
        self._live = self._stream.isatty()
        self._due = 0.0
        self._shown = -1
        head = f"{'iteration':>9}  {'value':>16}  {'violation  ' * constrained}{'gap':>9}"
        self._write(f"{head}  {'seconds':>8}  method\n")

    def update(self, run: Run) -> None:
        nit = run.counts.nit
        # A log also gets iterations 1, 2, 4, ..., so that a short run shows its course.
        if run.seconds >= self._due or not (self._live or nit & (nit - 1)):
            self._show(run)

    def close(self, run: Run, message: str) -> None:
        if self._shown != run.counts.nit:
            self._show(run)
        self._write(("\n" if self._live else "") + message + "\n")

    def _show(self, run: Run) -> None:
        self._shown = run.counts.nit
        self._due = run.seconds + (_TERMINAL_INTERVAL if self._live else _LOG_INTERVAL)
        method = "".join(phase.method for phase in run.phases()[-1:])
        violation = f"{run.maxcv:9.2e}  " * self._constrained
        line = f"{self._shown:9d}  {run.fun:16.9g}  {violation}{run.gap:9.2e}  {run.seconds:8.2f}  "
        self._write(f"\r{line}{method:<12}" if self._live else f"{line}{method}\n")

    def _write(self, text: str) -> None:
        self._stream.write(text)
        self._stream.flush()
