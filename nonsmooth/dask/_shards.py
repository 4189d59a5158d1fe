"""`Shards` on a cluster. The client knows how each state was made; workers only cache them."""

# Dask is only partly annotated.
# mypy: disable-error-code="no-untyped-call, union-attr"

from __future__ import annotations

import asyncio
import itertools
import math
import pickle
import tempfile
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

from distributed.protocol.pickle import dumps

from .._core.meter import current_meter
from ..protocols import Vector
from ._link import Link, Lost
from ._placement import PAUSE
from ._worker import ROOT, Call, Round

R = TypeVar("R")

# States made in one round. Workers hold them all at once, so a long lineage goes in parts.
_STEPS_PER_ROUND = 8
# Bytes of a lineage that stay in memory. That of `alm` gains a vector with each Newton step.
_LINEAGE_BYTES = 1 << 25
# Losses in a row that end a run: the call itself may be what kills the workers.
_ATTEMPTS = 8
# Seconds that dead states wait for a round to ride along with, before they get their own.
_LINGER = 0.2
# Seconds to wait for states to be dropped. After Ctrl-C, a busy worker must not hold us up.
_SWEEP_PATIENCE = 1.0


class _Spool:
    """A temporary file, for as long as a step refers to it."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def write(self, data: bytes) -> tuple[int, int]:
        with self._lock:
            return self._file.seek(0, 2), self._file.write(data)

    def read(self, offset: int, length: int) -> bytes:
        with self._lock:
            self._file.seek(offset)
            return self._file.read(length)


class _Step:
    """How a state is made from its parent: a pickle, which no later write to an array changes."""

    def __init__(self, number: int, parent: _Step | None, recipe: bytes) -> None:
        self.number, self.parent = number, parent
        self.size: int = len(recipe) + (parent.size if parent else 0)
        self._spool: _Spool | None = None
        if parent and self.size > _LINEAGE_BYTES and parent.number != ROOT:
            self._spool = parent._spool or _Spool()
            self._place, recipe = self._spool.write(recipe), b""
        self._recipe = recipe

    def definition(self) -> tuple[int, int, bytes]:
        assert self.parent is not None
        recipe = self._spool.read(*self._place) if self._spool else self._recipe
        return self.number, self.parent.number, recipe


class DaskShards:
    """A handle on one state per block. Workers keep the states while the handle exists."""

    def __init__(self, ledger: Ledger, parent: DaskShards | None = None, recipe: bytes = b""):
        self.ledger = ledger
        self._parent = parent  # Kept on the workers until this state is made from it.
        self._step: _Step = _Step(next(ledger.numbers), parent._step if parent else None, recipe)
        ledger.enter(self._step.number, self)

    def then(self, function: Callable[..., Any], *args: Any) -> DaskShards:
        return DaskShards(self.ledger, self, dumps((function, args)))

    def ask(self, function: Callable[..., R], *args: Any, work: float) -> list[R]:
        return self._call(function, args, None, work)[1]

    def total(
        self, function: Callable[..., R], size: int, *args: Any, work: float
    ) -> tuple[Vector, list[R]]:
        return self._call(function, args, size, work)

    def _call(
        self, function: Callable[..., R], args: tuple[Any, ...], size: int | None, work: float
    ) -> tuple[Any, list[R]]:
        result = self.ledger.call(self._step, Call(self._step.number, function, args, size, work))
        handle = self
        while (parent := handle._parent) is not None:
            handle._parent, handle = None, parent
        return result

    def __del__(self) -> None:
        self.ledger.sweep_soon()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a distributed term cannot be pickled, as its rows are on the workers; "
            "save result.x, or call distribute where the term is needed"
        )


class Ledger:
    """Which of a term's states are wanted, and which the workers have. One round at a time."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.numbers = itertools.count(ROOT)
        self._serials = itertools.count()
        self._handles: weakref.WeakValueDictionary[int, DaskShards] = weakref.WeakValueDictionary()
        # Every worker has the first; some worker may have the second.
        self._held: set[int] = set()
        self._sent: set[int] = set()
        # For each run under way, the states that it has made.
        self._runs: dict[int, weakref.WeakSet[DaskShards]] = {}
        self._lock = threading.Lock()
        self._sweeping = False

    def enter(self, number: int, handle: DaskShards) -> None:
        self._handles[number] = handle
        if (run := current_meter.get()) is not None:
            if id(run) not in self._runs:
                self._runs[id(run)] = weakref.WeakSet()
                run.cleanups.callback(self._end_run, id(run))
            self._runs[id(run)].add(handle)

    def call(self, step: _Step, call: Call) -> tuple[Any, list[Any]]:
        """Return the sum, if any, and the blocks' answers, whatever has to be rebuilt first."""
        with self._lock:
            for attempt in range(_ATTEMPTS):
                try:
                    if self.link.needs_placing():
                        self._held = set()
                        self.link.place()
                    return self._combine(self._reach(step, call))
                except Lost as lost:
                    self.link.members, cause = {}, str(lost)
                    time.sleep(PAUSE * (1 + attempt**2))  # For the scheduler to notice too.
        raise RuntimeError(
            f"Workers were lost {_ATTEMPTS} times in a row ({cause}); "
            "their logs say why, and too little memory is the usual cause"
        )

    def _reach(self, step: _Step, call: Call) -> list[bytes]:
        """Make the call, along with the steps to its state that the workers lack."""
        missing = []
        while step.parent is not None and step.number not in self._held:
            missing.append(step)
            step = step.parent
        missing.reverse()
        while len(missing) > _STEPS_PER_ROUND:
            part, missing = missing[:_STEPS_PER_ROUND], missing[_STEPS_PER_ROUND:]
            self._combine(self._round(part, Call(part[-1].number, _nothing, (), None, math.inf)))
        return self._round(missing, call)

    def _round(self, steps: list[_Step], call: Call) -> list[bytes]:
        keep = self._wanted(self._held | {step.number for step in steps}) | {call.target}
        request = Round(next(self._serials), [step.definition() for step in steps], keep, call)
        # After Ctrl-C, workers may or may not have had the message.
        self._held &= keep
        self._sent |= keep
        replies: list[bytes] = self.link.client.sync(self.link.broadcast, dumps(request))
        self._held, self._sent = keep, set(keep)
        return replies

    def _wanted(self, numbers: set[int]) -> set[int]:
        return {number for number in numbers if number in self._handles}

    def _combine(self, replies: list[bytes]) -> tuple[Any, list[Any]]:
        total, answers = None, [None] * len(self.link.blocks)
        for (worker, indices), reply in zip(self.link.members.items(), replies, strict=True):
            failure, result = pickle.loads(reply)
            if failure:
                error, text = failure
                raise error from RuntimeError(f"on the worker {worker}:\n{text}")
            if total is None:
                total = result[0]
            else:
                total += result[0]
            for index, answer in zip(indices, result[1], strict=True):
                answers[index] = answer
        return total, answers

    def _end_run(self, run: int) -> None:
        """Drop a run's states now, even those that a traceback still refers to."""
        handles = self._runs.pop(run)
        with self._lock:
            self._held -= {handle._step.number for handle in handles}
            if self.link.client.status == "running":
                self.link.client.sync(self._sweep)

    def sweep_soon(self) -> None:
        """Have dead states dropped if no round follows. It may be called from any thread."""
        if not self._sweeping and self.link.client.status == "running":
            self._sweeping = True
            with suppress(RuntimeError):  # The client's loop has just stopped.
                loop = self.link.client.loop
                loop.add_callback(loop.call_later, _LINGER, self._sweep_if_idle, self.link.rounds)

    async def _sweep_if_idle(self, rounds: int) -> None:
        self._sweeping = False
        if rounds != self.link.rounds or not self._lock.acquire(blocking=False):
            self.sweep_soon()
            return
        try:
            if self.link.client.status == "running":
                await self._sweep()
        finally:
            self._lock.release()

    async def _sweep(self) -> None:
        self._held = self._wanted(self._held)
        if self.link.members and self._sent != self._held:
            message = dumps(Round(next(self._serials), [], self._held, None))
            # The message is queued on a busy worker, and a lost one has nothing to drop.
            with suppress(Lost, OSError, asyncio.TimeoutError):
                await asyncio.wait_for(self.link.broadcast(message), _SWEEP_PATIENCE)
                self._sent = set(self._held)


def _nothing(state: Any) -> None:
    """Ask for a state only so that it is made."""
