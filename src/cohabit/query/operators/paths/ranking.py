"""Adds up the tasks' paths and ranks them, though they may be nearly as many as the sessions.

Each task's paths are in the order of their values. So they are merged, a block at a time, and the
blocks that do not fit in memory wait in a file. So do the paths that occur once, which come last.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cohabit.common import arrays
from cohabit.common.compiled import Int32s, Int64s
from cohabit.engine.threads import map_in_order
from cohabit.errors import StoreError
from cohabit.query.operators.paths.kernel import NULL
from cohabit.query.operators.segments import decoded_at, in_key_order
from cohabit.query.operators.timeline import numbered
from cohabit.query.plan.steps import Workspace

BLOCK_ROWS = 16_384


class Counts(NamedTuple):
    """Distinct paths in ascending order, each with its sessions."""

    paths: NDArray[Any]
    """A row of codes for each path."""
    sessions: Int64s

    def at(self, rows: Int64s | slice) -> "Counts":
        if isinstance(rows, slice):
            return Counts(self.paths[rows], self.sessions[rows])
        return Counts(self.paths.take(rows, axis=0), self.sessions.take(rows))


def code_type(values: pa.Array) -> np.dtype[Any]:
    """Return the smallest type for the values' codes, big-endian so that rows sort as bytes."""
    return np.min_scalar_type(len(values) + NULL).newbyteorder(">")


def added_up(paths: NDArray[Any], sessions: Int64s) -> Counts:
    """Sort paths whose codes have a `code_type`, and add up the sessions of equal ones.

    This is fastest if the paths come in a few sorted stretches.
    """
    if not len(paths):
        return Counts(paths, sessions)
    offsets = np.arange(0, paths.nbytes + 1, paths[0].nbytes, dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(paths.view(np.uint8))]
    order, is_new = in_key_order(pa.Array.from_buffers(pa.binary(), len(paths), buffers))
    firsts = np.flatnonzero(is_new)
    totals = np.append(0, np.cumsum(sessions.take(order))).take(np.append(firsts, len(order)))
    return Counts(paths.take(order.take(firsts), axis=0), np.diff(totals))


def as_table(counts: Counts, values: pa.Array) -> pa.Table:
    """Convert counts to the table that a task returns. `values` must be sorted."""
    codes = arrays.arrow(counts.paths.astype(np.int32).ravel())
    dictionary = pa.concat_arrays([pa.nulls(NULL + 1, values.type), values])
    places = pa.DictionaryArray.from_arrays(codes, dictionary, safe=False)
    paths = pa.FixedSizeListArray.from_arrays(places, counts.paths.shape[1])
    return pa.table([paths, arrays.arrow(counts.sessions)], ["path", "sessions"])


def ranked(top: int | None, tables: Iterator[pa.Table], room: Workspace) -> Iterator[pa.Table]:
    with ExitStack() as stack:
        spool, dictionaries, queues, total = _Spool(room, stack), [], [], 0
        for table in (table for table in tables if table.num_rows):
            places, sessions = table[0].chunk(0).flatten(), arrays.integers(table[1])
            dictionaries.append(places.dictionary)
            codes = arrays.integers(places.indices).reshape(len(sessions), -1)
            narrow = codes.astype(np.min_scalar_type(len(places.dictionary)))
            queues.append(deque(map(spool.put, _blocks(Counts(narrow, sessions)))))
            total += int(sessions.sum())
        if not queues:
            return
        values, recoded = numbered(dictionaries, NULL, is_sorted=True)
        meanings = [codes.by_row().astype(code_type(values)) for codes in recoded]
        repeated, single, kept = list[Counts](), list[Counts | int](), 0
        for counts in map_in_order(_together, _neighbours(queues, meanings, spool)):
            repeated.append(counts.at(np.flatnonzero(counts.sessions > 1)))
            if top is None or kept < top:
                once = counts.at(np.flatnonzero(counts.sessions == 1))
                single, kept = single + list(map(spool.put, _blocks(once))), kept + len(once.paths)
            if top is not None:
                repeated = [_most_frequent(repeated, top)]
        frequent = _blocks(_most_frequent(repeated, top))
        blocks = _ranks(
            (each for part in (frequent, map(spool.take, single)) for each in part), top
        )
        yield from map_in_order(partial(_rows, values, total), blocks)


class _Spool:
    """Holds blocks in memory, and those beyond its share of that in a temporary file."""

    def __init__(self, room: Workspace, stack: ExitStack) -> None:
        self._free, self._directory, self._stack = room.memory_bytes, room.directory, stack
        self._file: BinaryIO | None = None

    def put(self, counts: Counts) -> Counts | int:
        if self._free >= _size(counts):
            self._free -= _size(counts)
            return Counts(counts.paths.copy(), counts.sessions.copy())
        try:
            self._file = self._file or self._stack.enter_context(_new_file(self._directory))
            place = self._file.seek(0, 2)
            for array in counts:
                np.save(self._file, array)
        except OSError as error:
            raise StoreError(f"cannot write to {self._directory}: {error}") from error
        return place

    def take(self, held: Counts | int) -> Counts:
        if isinstance(held, Counts):
            self._free += _size(held)
            return held
        assert self._file is not None
        self._file.seek(held)
        return Counts(np.load(self._file), np.load(self._file))


def _new_file(directory: Path) -> BinaryIO:
    directory.mkdir(0o700)
    return (directory / "paths").open("w+b")


def _size(counts: Counts) -> int:
    return counts.paths.nbytes + counts.sessions.nbytes


def _blocks(counts: Counts) -> Iterator[Counts]:
    return (counts.at(slice(at, at + BLOCK_ROWS)) for at in range(0, len(counts.paths), BLOCK_ROWS))


def _joined(parts: list[Counts]) -> Counts:
    paths = np.concatenate([part.paths for part in parts], dtype=parts[0].paths.dtype)
    return Counts(paths, np.concatenate([part.sessions for part in parts]))


def _together(parts: list[Counts]) -> Counts:
    return added_up(*_joined(parts))


def _neighbours(
    queues: list[deque[Counts | int]], meanings: list[Int32s], spool: _Spool
) -> Iterator[list[Counts]]:
    """Yield every task's paths up to one common bound, then those up to the next, and so on."""

    def next_block(task: int) -> Counts:
        block = spool.take(queues[task].popleft())
        return Counts(meanings[task].take(block.paths), block.sessions)

    pending = {task: next_block(task) for task in range(len(queues))}
    while pending:
        keys = {t: own.paths.view(f"S{own.paths[0].nbytes}").ravel() for t, own in pending.items()}
        bound, taken = min(own[-1] for own in keys.values()), []
        for task, own in keys.items():
            cut, counts = int(np.searchsorted(own, bound, "right")), pending.pop(task)
            taken.append(counts.at(slice(cut)))
            rest = counts.at(slice(cut, None))
            if queues[task] and len(rest.paths) < BLOCK_ROWS // 2:
                rest = _joined([rest, next_block(task)])
            if len(rest.paths):
                pending[task] = rest
        yield taken


def _most_frequent(parts: list[Counts], top: int | None) -> Counts:
    counts = _joined(parts)
    return counts.at(np.argsort(-counts.sessions, kind="stable")[:top])


def _ranks(blocks: Iterable[Counts], top: int | None) -> Iterator[tuple[int, Counts]]:
    """Yield the blocks up to `top` paths, each with the number of paths before it."""
    before = 0
    for block in blocks:
        if before == top:
            return
        block = block if top is None else block.at(slice(top - before))
        yield before, block
        before += len(block.paths)


def _rows(values: pa.Array, total: int, block: tuple[int, Counts]) -> pa.Table:
    before, (paths, sessions) = block
    codes = paths.astype(np.int64).ravel() - NULL - 1
    ends = np.cumsum(codes >= 0, dtype=np.int32)[paths.shape[1] - 1 :: paths.shape[1]]
    offsets = arrays.arrow(np.append(np.int32(0), ends))
    lists = pa.ListArray.from_arrays(offsets, decoded_at(values, codes[codes >= 0]))
    ranks = arrays.arrow(np.arange(before + 1, before + len(paths) + 1))
    columns = [ranks, lists, arrays.arrow(sessions), arrays.arrow(sessions / total)]
    return pa.table(columns, ["rank", "path", "sessions", "share"])
