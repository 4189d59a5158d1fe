"""One message to each worker that has blocks, over Dask's own connections."""

# Dask is only partly annotated.
# mypy: disable-error-code="no-untyped-call, union-attr"

from __future__ import annotations

import asyncio
import time
from collections.abc import Mapping, Sequence
from typing import Any
from uuid import uuid4

from distributed import Client, Future

from ._placement import running_workers, spread
from ._worker import install

# Seconds of silence after which the scheduler is asked whether a worker is still there.
_PATIENCE = 0.5
# Seconds to reach a worker directly, before messages go through the scheduler instead.
_PROBE = 3.0
# Seconds between looks for workers that have joined or come back.
_LOOK = 5.0


class Lost(Exception):
    """A worker or a block is no longer where it was."""


class Link:
    """A term's blocks, whose work is in proportion to ``sizes``.

    Attributes
    ----------
    members
        The blocks of each worker that has any. Empty until they are placed.
    rounds, sent, received
        The rounds so far, and the bytes of their messages without Dask's envelopes.
    """

    def __init__(self, client: Client, blocks: list[Future[Any]], sizes: Sequence[int]) -> None:
        self.client, self.blocks, self._sizes = client, blocks, sizes
        self.members: dict[str, list[int]] = {}
        self.rounds = self.sent = self.received = 0
        self._name = ""
        self._workers: set[str] = set()
        self._opened: set[str] = set()
        self._direct: dict[str, bool] = {}
        self._checksums: dict[int, int] = {}
        self._looked = 0.0

    def needs_placing(self) -> bool:
        if self.client.status in ("closing", "closed"):
            raise RuntimeError(
                "The Dask client that held this term's rows is closed; "
                "call distribute and minimize while it is open"
            )
        if self.members and time.monotonic() > self._looked + _LOOK:
            self._looked = time.monotonic()
            return not running_workers(self.client).keys() <= self._workers
        return not self.members

    def place(self) -> None:
        """Spread the blocks over today's workers, which then hold the data and no other state."""
        self.members = {}
        homes, threads = spread(self.client, self.blocks, self._sizes)
        members: dict[str, list[int]] = {}
        for index, home in enumerate(homes):
            members.setdefault(home, []).append(index)
        found = self.client.run(install, workers=list(members), on_error="return")
        for answer in found.values():
            if isinstance(answer, Exception):
                raise Lost(str(answer)) if isinstance(answer, OSError) else answer
        self.client.sync(self._probe, found)
        # Workers that have given all their blocks away are told to drop their states too.
        told = {**{worker: [] for worker in self._opened if worker in threads}, **members}
        self._opened = set(told)
        replaces, self._name, whole = self._name, uuid4().hex, sum(self._sizes)
        messages = {
            worker: {
                "op": "nonsmooth_open",
                "name": self._name,
                "replaces": replaces,
                "keys": [self.blocks[index].key for index in indices],
                "share": sum(self._sizes[index] for index in indices) / max(whole, 1),
            }
            for worker, indices in told.items()
        }
        replies = self.client.sync(self._exchange, messages)
        for indices, checksums in zip(told.values(), replies, strict=True):
            for index, checksum in zip(indices, checksums, strict=True):
                # Going on would mix sums over two data sets, and could prove a false bound.
                if self._checksums.setdefault(index, checksum) != checksum:
                    raise RuntimeError(
                        "A lost block came back with other rows: its source has changed, or is "
                        "random or shuffled. Write the data to files, and distribute those"
                    )
        self.members, self._workers = members, {*threads, *members}
        self._looked = time.monotonic()

    async def broadcast(self, message: bytes) -> list[bytes]:
        """Return the answers to a pickled `Round`, in the order of `members`."""
        envelope = {"op": "nonsmooth_round", "name": self._name, "message": message}
        self.rounds += 1
        self.sent += len(message) * len(self.members)
        replies = await self._exchange(dict.fromkeys(self.members, envelope))
        self.received += sum(map(len, replies))
        return replies

    async def _exchange(self, messages: Mapping[str, dict[str, Any]]) -> list[Any]:
        calls = {asyncio.ensure_future(self._send(*item)): item[0] for item in messages.items()}
        pending = set(calls)
        try:
            while pending:
                done, pending = await asyncio.wait(
                    pending, timeout=_PATIENCE, return_when=asyncio.FIRST_EXCEPTION
                )
                for call in done:
                    call.result()
                if pending:  # A machine that loses power closes no connection.
                    alive = await self.client.scheduler.ncores()
                    if gone := [calls[call] for call in pending if calls[call] not in alive]:
                        raise Lost(f"{gone[0]} left the cluster")
            return [call.result() for call in calls]
        finally:
            for call in calls:
                if not call.cancel() and not call.cancelled():
                    call.exception()  # Or asyncio logs a second failure as unnoticed.

    async def _send(self, worker: str, message: dict[str, Any]) -> Any:
        try:
            if self._direct.get(worker):
                arguments = dict(message)
                reply = await getattr(self.client.rpc(worker), arguments.pop("op"))(**arguments)
            else:
                reply = await self.client.scheduler.proxy(worker=worker, msg=message)
        except OSError as error:
            raise Lost(f"{worker} does not answer: {error}") from None
        if reply is None:
            raise Lost(f"{worker} no longer has its blocks")
        return reply

    async def _probe(self, identities: Mapping[str, str]) -> None:
        """Find out which workers this process can reach, as a firewall may admit none."""

        async def probe(worker: str) -> None:
            try:
                found = await asyncio.wait_for(self.client.rpc(worker).identity(), _PROBE)
                self._direct[worker] = found["id"] == identities[worker]
            except (OSError, asyncio.TimeoutError):
                self._direct[worker] = False

        if self.client.direct_to_workers is not False:
            await asyncio.gather(*map(probe, identities))
