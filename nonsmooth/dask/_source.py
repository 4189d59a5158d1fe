"""From Dask collections to checked blocks of rows, each with its part of y and the weights."""

# Dask is only partly annotated.
# mypy: disable-error-code="no-untyped-call"

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.base import is_dask_collection
from dask.sizeof import sizeof
from distributed import Client, Future

from ..objectives._labels import _check_rows, _is_indicator
from ..objectives._linear import RowSource
from ._link import Link
from ._placement import wait_for
from ._shards import DaskShards, Ledger
from ._worker import Loaded, checksum


class DaskRows(RowSource):
    """``names`` are what the loss calls X and y. X's chunks decide the blocks."""

    def __init__(
        self, client: Client, X: Any, y: Any, weights: Any, names: tuple[str, str]
    ) -> None:
        self._client = client
        self._names = (*names, "sample_weight")
        if not _is_chunked(X):
            raise TypeError(
                f"{names[0]} must be a Dask array or data frame, got {type(X).__name__}; "
                "make one with dask.array.from_array, or call the loss itself on local data"
            )
        if X.ndim != 2:
            raise ValueError(
                f"{names[0]} must be two-dimensional (rows, columns), got {X.ndim} dimensions"
            )
        self._inputs = [X, *map(_sliceable, self._names[1:], (y, weights))]
        self._futures: list[list[Future[Any]]] = []

    def load(self, read: Callable[[Any, Any, Any], Any]) -> DaskShards:
        chunks = self._compute()
        measuring = [self._client.map(_measure, c, pure=False) for c in chunks]
        self._futures += measuring
        wait_for(self._client, [future for each in measuring for future in each])
        measures = self._client.gather(measuring)
        edges = [[0, *accumulate(rows for rows, _ in measured)] for measured in measures]
        for name, value, ends in zip(self._names, self._inputs, edges, strict=True):
            if _has_rows(value):
                _check_rows(
                    name, (ends[-1] if _is_chunked(value) else _length(value),), edges[0][-1]
                )

        blocks: list[Future[Any]] = []
        self._futures.append(blocks)
        spans = list(pairwise(edges[0]))
        # Where all are empty, one is kept for the loss to refuse.
        filled = [index for index, (start, stop) in enumerate(spans) if stop > start] or [0]
        for index in filled:
            reader = _Reader(read)
            needed = [
                chunks[which][number]
                for which, value in enumerate(self._inputs)
                for number in reader.add(value, edges[which], *spans[index])
            ]
            key = f"nonsmooth-block-{uuid4().hex}"
            blocks.append(self._client.submit(reader, *needed, key=key))
        # Dask frees each chunk once it is converted, and remembers how to make it again.
        del needed
        for futures in (*chunks, *measuring):
            futures.clear()
        link = Link(self._client, blocks, [measures[0][index][1] for index in filled])
        return DaskShards(Ledger(link))

    def release(self) -> None:
        """Let go of everything that `load` has put on the workers."""
        for futures in self._futures:
            while futures:
                futures.pop().release()

    def _compute(self) -> list[list[Future[Any]]]:
        """Start all chunks in one graph, so that a source shared by X and y is read once."""
        lazy = [_chunks(value) if _is_chunked(value) else [] for value in self._inputs]
        futures = iter(
            self._client.compute([c for each in lazy for c in each], optimize_graph=False)
        )
        chunks = [[next(futures) for _ in each] for each in lazy]
        self._futures += chunks
        return chunks


class _Reader:
    """The task that cuts one block from the chunks that overlap it, and checks it."""

    def __init__(self, read: Callable[[Any, Any, Any], Any]) -> None:
        self._read = read
        self._inputs: list[tuple[Any, list[tuple[int, int]]]] = []

    def add(self, value: Any, edges: Sequence[int], start: int, stop: int) -> list[int]:
        """Take these rows of the next input, and return which of its chunks that needs."""
        if not _is_chunked(value):
            self._inputs.append((_cut(value, start, stop) if _has_rows(value) else value, []))
            return []
        overlap = range(bisect_right(edges, start) - 1, bisect_right(edges, stop - 1))
        numbers = [k for k in overlap if edges[k + 1] > edges[k]] or [0]
        self._inputs.append((None, [(max(start - edges[k], 0), stop - edges[k]) for k in numbers]))
        return numbers

    def __call__(self, *chunks: Any) -> Loaded:
        remaining = iter(chunks)
        X, y, weights = (
            _join([_cut(next(remaining), *span) for span in spans]) if spans else value
            for value, spans in self._inputs
        )
        return Loaded(data := self._read(X, y, weights), checksum(data))


def _is_chunked(value: Any) -> bool:
    return is_dask_collection(value) and isinstance(getattr(value, "ndim", None), int)


def _has_rows(value: Any) -> bool:
    return _is_chunked(value) or isinstance(value, list) or bool(getattr(value, "shape", ()))


def _sliceable(name: str, value: Any) -> Any:
    """Return y or the weights in a form that means the same when cut by rows."""
    if _is_chunked(value):
        return value if value.ndim else value.compute()
    if is_dask_collection(value):
        raise TypeError(
            f"{name} must be a Dask array, series or data frame, got {type(value).__name__}"
        )
    if sp.issparse(value):
        return value.tocsr()
    if isinstance(value, str) or not isinstance(value, Sequence):
        return np.asarray(value) if hasattr(value, "__array__") and not _has_rows(value) else value
    # Whether lists are indicators or name labels shows in all rows together, not in a block.
    if _is_indicator(value):
        return np.asarray(value)
    return [tuple(row) if isinstance(row, list) or np.ndim(row) == 1 else row for row in value]


def _chunks(collection: Any) -> list[Any]:
    """Optimizing would fuse a shared source into X and into y, and may merge partitions."""
    if not isinstance(collection, da.Array):
        return list(collection.to_delayed(optimize_graph=False))
    if any(count > 1 for count in collection.numblocks[1:]):
        collection = collection.rechunk(dict.fromkeys(range(1, collection.ndim), -1))
    return list(collection.to_delayed(optimize_graph=False).ravel())


def _length(value: Any) -> int:
    return int(value.shape[0]) if hasattr(value, "shape") else len(value)


def _measure(chunk: Any) -> tuple[int, int]:
    return _length(chunk), sizeof(chunk)


def _cut(value: Any, start: int, stop: int) -> Any:
    if start == 0 and stop >= _length(value):
        return value
    if sp.issparse(value):
        return value.tocsr()[start:stop]
    return getattr(value, "iloc", value)[start:stop]


def _join(parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    if any(map(sp.issparse, parts)):
        return sp.vstack([sp.csr_matrix(part) for part in parts], format="csr")
    if any(map(np.ma.is_masked, parts)):
        return np.ma.concatenate(parts)
    if hasattr(parts[0], "iloc"):
        import pandas as pd

        return pd.concat(parts)
    return np.concatenate(parts)
