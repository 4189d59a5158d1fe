"""Which worker has which block. Every round waits for the worker with the most."""

# Dask is only partly annotated.
# mypy: disable-error-code="no-untyped-call, union-attr"

from __future__ import annotations

import asyncio
import time
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any
from uuid import uuid4

from distributed import Client, Future, wait

from .._core.meter import current_meter

# A block moves only if that takes this share off its worker's time.
_WORTH_MOVING = 0.01
# Seconds between looks at a cluster that is recovering.
PAUSE = 0.1
# Seconds between checks that there are workers, and seconds without any before a warning.
_CHECK, _SILENCE = 0.25, 5.0


def running_workers(client: Client) -> dict[str, int]:
    """Return the threads of the workers that are neither paused nor retiring."""
    threads: dict[str, int] = client.sync(client.scheduler.ncores_running)
    return threads


def spread(
    client: Client, blocks: list[Future[Any]], sizes: Sequence[int]
) -> tuple[list[str], dict[str, int]]:
    """Wait for the blocks and even them out. Return each one's worker, and the workers' threads.

    A moved block gets a new future in ``blocks``, from which Dask can still make it again.
    """
    homes = _locate(client, blocks)
    threads = running_workers(client)
    targets = plan(homes, sizes, threads)
    pending = [index for index, home in enumerate(homes) if home != targets[index]]
    while pending:
        # No more at once than a worker has threads: idle workers would steal the rest.
        free, later = dict(threads), []
        for index in pending:
            if not free[target := targets[index]]:
                later.append(index)
                continue
            free[target] -= 1
            key = f"nonsmooth-moved-{uuid4().hex}"
            blocks[index] = client.submit(
                _same, blocks[index], key=key, workers=[target], allow_other_workers=True
            )
        homes, pending = _locate(client, blocks), later
    return homes, threads


def plan(homes: Sequence[str], sizes: Sequence[int], threads: Mapping[str, int]) -> list[str]:
    """Return a worker for each block, with even sizes per thread and few blocks moved."""
    targets = list(homes)
    held: dict[str, list[int]] = {worker: [] for worker in threads}
    loads = dict.fromkeys(threads, 0)
    for index, home in enumerate(homes):
        if home in held:
            held[home].append(index)
            loads[home] += sizes[index]

    def busy(worker: str, extra: int = 0) -> float:
        return (loads[worker] + extra) / threads[worker]

    givers = set(threads)
    while givers:
        giver = max(sorted(givers), key=busy)
        typical = loads[giver] // max(len(held[giver]), 1)
        taker = min(threads, key=lambda worker: busy(worker, typical))
        options = [(max(busy(giver, -sizes[i]), busy(taker, sizes[i])), i) for i in held[giver]]
        after, index = min(options, default=(busy(giver), -1))
        # With very many blocks, no single one is worth that share.
        enough = min(_WORTH_MOVING * busy(giver), typical / threads[giver] / 2)
        if after >= busy(giver) - enough:
            givers.remove(giver)
            continue
        held[giver].remove(index)
        held[taker].append(index)
        loads[giver] -= sizes[index]
        loads[taker] += sizes[index]
        targets[index] = taker
    return targets


def _locate(client: Client, blocks: Sequence[Future[Any]]) -> list[str]:
    """Wait until every block is in memory, or raise the error of the first that failed."""
    while True:
        try:
            wait_for(client, blocks)
            for block in blocks:
                if block.status == "error":
                    block.result()
        except CancelledError as error:
            raise RuntimeError(
                "Blocks of rows are gone and Dask cannot make them again: they were scattered to "
                "a worker that was lost, or cancelled, or the cluster was restarted. "
                "Call distribute again"
            ) from error
        holders = client.who_has(blocks)
        if all(holders.get(block.key) for block in blocks):
            return [min(holders[block.key]) for block in blocks]
        time.sleep(PAUSE)


def wait_for(client: Client, blocks: Sequence[Future[Any]]) -> None:
    """Wait for the blocks. Without workers, keep to the run's ``maxtime``, and say so once."""
    seen, warned = time.monotonic(), False
    while True:
        with suppress(asyncio.TimeoutError):
            wait(blocks, timeout=_CHECK)
            return
        if running_workers(client):
            seen = time.monotonic()
            continue
        if run := current_meter.get():
            run.spend(0)
        if not warned and time.monotonic() > seen + _SILENCE:
            warned = True
            warnings.warn(
                "The Dask cluster has no running worker; waiting for one. Scale it up, or limit "
                "the wait by the option maxtime.",
                RuntimeWarning,
                stacklevel=2,
            )


def _same(block: Any) -> Any:
    return block
