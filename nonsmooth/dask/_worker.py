"""What runs on a worker: a plugin that holds its blocks' states and answers one message a round.

Tasks would pass through the scheduler once per block and round. Actors cannot be rebuilt and
stop a worker from retiring. `Client.run` opens a connection and writes a log line per call. So
the plugin adds a handler to the worker, as Dask's own shuffle does.
"""

# Dask is only partly annotated.
# mypy: disable-error-code="no-untyped-call"

from __future__ import annotations

import asyncio
import pickle
import traceback
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from dask.sizeof import sizeof
from distributed import Worker, WorkerPlugin
from distributed.protocol.pickle import dumps

from .._composite.shards import LocalShards
from .._core.threads import use_threads
from .._kernels.matrix import Matrix
from ._allocator import reuse_freed_memory

PLUGIN = "nonsmooth"
# The number of the state that is the data itself.
ROOT = 0


class Loaded:
    """A block's checked data, as Dask stores it."""

    def __init__(self, data: Any, checksum: int) -> None:
        self.data, self.checksum = data, checksum

    def __sizeof__(self) -> int:
        matrix, *others = self.data
        return int(sum(map(sizeof, (matrix.values, matrix.indices, *others))))

    def __reduce__(self) -> tuple[Any, ...]:
        # Arrays that Dask sends beside the pickle can arrive unaligned, unfit for the kernels.
        return _unpack, (dumps(self.data), self.checksum)


def _unpack(packed: bytes, checksum: int) -> Loaded:
    return Loaded(pickle.loads(packed), checksum)


def checksum(value: Any, running: int = 0) -> int:
    """Return a number that shows whether a block that was made again is the same."""
    if isinstance(value, Matrix):
        value = (
            (value.values,)
            if value.indices is None
            else (value.values, value.indices, value.starts)
        )
    if isinstance(value, tuple):
        for part in value:
            running = checksum(part, running)
        return running
    array = np.ravel(value, order="K")
    return zlib.crc32(
        repr(array.tolist()).encode() if array.dtype.hasobject else array.view(np.uint8).data,
        running,
    )


class Call(NamedTuple):
    """`Shards.total` on the state ``target``, or `Shards.ask` if there is no ``size``."""

    target: int
    function: Callable[..., Any]
    args: tuple[Any, ...]
    size: int | None
    work: float


class Round(NamedTuple):
    """Define ``steps``, as (number, parent, pickled function and arguments), and make the call.

    All states but those in ``keep`` are dropped, so a lost message leaks nothing. A round with
    a lower ``serial`` than one already seen was interrupted, and is ignored.
    """

    serial: int
    steps: list[tuple[int, int, bytes]]
    keep: set[int]
    call: Call | None


class Holding:
    """One term's blocks on this worker, which are ``share`` of its work, and their states."""

    def __init__(self, blocks: Sequence[Loaded], keys: Sequence[str], share: float) -> None:
        self.keys, self._share, self._serial = keys, share, -1
        self.states = {ROOT: LocalShards([block.data for block in blocks])}

    def answer(self, message: bytes, threads: int) -> bytes:
        """Return the pickled pair of an error (with its traceback as text) and a result."""
        try:
            with use_threads(threads):
                return pickle.dumps((None, self._play(pickle.loads(message))), protocol=5)
        except Exception as error:
            failure: bytes = dumps(((error, traceback.format_exc()), None))
            return failure

    def _play(self, request: Round) -> Any:
        if request.serial < self._serial:
            return None
        self._serial, states, call = request.serial, self.states, request.call
        for number, parent, recipe in request.steps:
            function, args = pickle.loads(recipe)
            states[number] = states[parent].then(function, *args)
        target = states[call.target if call else ROOT]
        for number in states.keys() - request.keep - {ROOT}:
            del states[number]
        if call is None:
            return None
        work = call.work * self._share
        if call.size is None:
            return None, target.ask(call.function, *call.args, work=work)
        return target.total(call.function, call.size, *call.args, work=work)


class Keeper(WorkerPlugin):
    """Holdings by name. One ends when Dask takes any of its blocks from this worker.

    So nothing outlives the data, even if the client dies.
    """

    def setup(self, worker: Worker) -> None:
        self._worker = worker
        self.holdings: dict[str, Holding] = {}
        self._owners: dict[Any, str] = {}
        # Off the event loop, which must go on sending heartbeats; one thread keeps rounds in order.
        self._executor = ThreadPoolExecutor(1, thread_name_prefix="nonsmooth-rounds")
        worker.handlers.update(nonsmooth_open=self.open, nonsmooth_round=self.round)

    def teardown(self, worker: Worker) -> None:
        del worker.handlers["nonsmooth_open"], worker.handlers["nonsmooth_round"]
        for name in list(self.holdings):
            self._close(name)
        self._executor.shutdown(wait=False)

    def transition(self, key: Any, start: str, finish: str, **kwargs: Any) -> None:
        if finish in ("released", "forgotten") and key in self._owners:
            self._close(self._owners[key])

    def open(self, name: str, replaces: str, keys: Sequence[str], share: float) -> list[int] | None:
        """Start a holding. Return its blocks' checksums, or None if one is not here."""
        self._close(replaces)
        data = self._worker.data
        if not all(key in data for key in keys):
            return None
        for key in self._owners.keys() & keys:  # Left by an attempt that was interrupted.
            self._close(self._owners.get(key, ""))
        blocks: list[Any] = [data[key] for key in keys]
        if blocks:
            self.holdings[name] = Holding(blocks, keys, share)
            self._owners.update(dict.fromkeys(keys, name))
            reuse_freed_memory(True)
        return [block.checksum for block in blocks]

    async def round(self, name: str, message: bytes) -> bytes | None:
        """Answer a `Round`, or return None if the holding has ended."""
        if (holding := self.holdings.get(name)) is None:
            return None
        return await asyncio.get_running_loop().run_in_executor(
            self._executor, holding.answer, message, self._worker.state.nthreads
        )

    def _close(self, name: str) -> None:
        if holding := self.holdings.pop(name, None):
            for key in holding.keys:
                del self._owners[key]
            if not self.holdings:
                del holding  # Its arrays are returned to the system too.
                reuse_freed_memory(False)


async def install(dask_worker: Worker) -> str:
    """Add the plugin if it is missing, and return the worker's identity.

    Registered with the scheduler, it would stop any later worker that lacks this package.
    """
    if PLUGIN not in dask_worker.plugins:
        await dask_worker.plugin_add(plugin=Keeper(), name=PLUGIN, catch_errors=False)
    return str(dask_worker.id)
