"""Reads a bucket that may not fit in memory, a range of keys at a time."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common.units import MIB
from cohabit.files.runtime.reader import Reader
from cohabit.files.runtime.tasks import TaskContext
from cohabit.tables.read.arrow_files import COLUMNS_AT_ONCE
from cohabit.tables.read.key_ranges import slice_ranges
from cohabit.tables.read.scan import RunReader, Scan, read_range, read_together

SLICE_BYTES = 96 * MIB
_FEWEST_ROWS = 256
_FEWEST_ROWS_BYTES = MIB
"""A step has less than `_FEWEST_ROWS` where those would take more than this."""
_WORKING_COPIES = 16
"""Merging, gathering and encoding a slice takes up to this many times its size."""
_REPETITIVE = 5
_SLICES_OF_DICTIONARIES = 2

Slice = list[list[pa.Table]]
"""For each scan, a sorted table from some of its runs."""
_Key = tuple[Any, ...]
_Places = list[list[tuple[Run, range]]]
"""For each scan, some rows of some of its runs."""


@dataclass(frozen=True)
class HotKey:
    """A key whose rows do not fit in a slice. They can be read, in pieces, again and again."""

    reader: Reader
    scans: Sequence[Scan]
    places: _Places
    most_bytes: int

    def pieces(self, index: int) -> Iterator[pa.Table]:
        """Read the key's rows in one of the scans."""
        scan = self.scans[index]
        for run, rows in self.places[index]:
            step = int(self.most_bytes / 4 / scan.row_bytes(run)) + 1
            yield from read_range(self.reader, run, scan, rows, step)

    def by_time(self, times: Sequence[str]) -> Iterator[Slice]:
        """Read the rows in the order of each scan's time column, and ties in that of the runs."""
        size = sum(
            len(rows) * scan.row_bytes(run)
            for scan, places in zip(self.scans, self.places, strict=True)
            for run, rows in places
        )
        cursors = [
            [
                _RunCursor(self.reader, *at, scan, (time,), self.most_bytes / 2 / size)
                for at in places
            ]
            for scan, places, time in zip(self.scans, self.places, times, strict=True)
        ]
        everyone = [cursor for of_scan in cursors for cursor in of_scan]
        while unfinished := [cursor for cursor in everyone if cursor.rows_unread]:
            first = min(unfinished, key=_RunCursor.last_key)
            bound, with_ties = first.last_key(), set(everyone[: everyone.index(first) + 1])
            yield [[c.take(bound, c in with_ties) for c in of_scan] for of_scan in cursors]
            for cursor in unfinished:
                # The first is low anyway, unless its rows are out of order.
                if cursor.is_low or cursor is first:
                    cursor.read_more()
        yield [[cursor.pending for cursor in of_scan] for of_scan in cursors]


def slice_bytes(context: TaskContext) -> int:
    return SLICE_BYTES if context.memory_bytes is None else slice_within(context.memory_bytes)


def slice_within(memory_bytes: int) -> int:
    return min(SLICE_BYTES, memory_bytes // _WORKING_COPIES)


def key_slices(
    context: TaskContext,
    scans: Sequence[Scan],
    most_bytes: int | None = None,
    *,
    joins_runs: bool = False,
) -> Iterator[Slice | HotKey]:
    """Read the scans in slices that never divide a key. The key may be run-end encoded.

    With `joins_runs`, a table may hold several runs, as `read_together` gives them.
    """
    reader, is_limited = context.reader, bool(most_bytes or context.memory_bytes)
    most_bytes = most_bytes or slice_bytes(context)
    if not is_limited and _is_repetitive(scans):
        most_bytes *= _SLICES_OF_DICTIONARIES
    unfinished = [[RunReader(reader, run, scan) for run in scan.runs] for scan in scans]
    # The memory of a wide scan is mostly that of its open files, which cursors open just once.
    is_tight = context.memory_bytes and any(len(scan.schema) > COLUMNS_AT_ONCE for scan in scans)
    for keys in [scans[0].key_range] if is_tight else slice_ranges(reader, scans, most_bytes):
        spans = [[(source, source.rows_in(keys)) for source in of_scan] for of_scan in unfinished]
        unfinished = [
            [source for source, rows in of if rows.stop < source.run.rows] for of in spans
        ]
        spans = [[(source, rows) for source, rows in of_scan if rows] for of_scan in spans]
        size = sum(len(rows) * s.scan.row_bytes(s.run) for of_scan in spans for s, rows in of_scan)
        if size <= most_bytes and joins_runs:
            yield list(map(read_together, spans))
        elif size <= most_bytes:
            yield [[source.read(rows) for source, rows in of_scan] for of_scan in spans]
        else:
            places = [[(source.run, rows) for source, rows in of_scan] for of_scan in spans]
            for source, _ in chain.from_iterable(spans):
                source.close()
            yield from _by_cursors(reader, scans, places, size, most_bytes)


def _by_cursors(
    reader: Reader, scans: Sequence[Scan], places: _Places, size: float, most_bytes: int
) -> Iterator[Slice | HotKey]:
    """Slice rows that the directories could not divide, finding the keys as they are read."""
    # Each run is read in steps of the same share, so that all move through the keys together.
    share = most_bytes / 2 / size
    cursors = [
        [_RunCursor(reader, run, rows, scan, scan.key, share) for run, rows in of_scan]
        for scan, of_scan in zip(scans, places, strict=True)
    ]
    everyone = [cursor for of_scan in cursors for cursor in of_scan]
    while unfinished := [cursor for cursor in everyone if cursor.rows_unread]:
        bound = min(cursor.last_key() for cursor in unfinished)
        tables = [[t for c in of_scan if (t := c.take(bound)).num_rows] for of_scan in cursors]
        if any(tables):
            yield tables
        if sum(c.pending_bytes for c in unfinished if c.last_key() == bound) > most_bytes:
            places = [[(c.run, rows) for c in of if (rows := c.skip(bound))] for of in cursors]
            yield HotKey(reader, scans, places, most_bytes)
        for cursor in unfinished:
            if cursor.rows_unread and (cursor.is_low or cursor.last_key() == bound):
                cursor.read_more()
    yield [[cursor.pending for cursor in of_scan if cursor.pending.num_rows] for of_scan in cursors]


def _is_repetitive(scans: Sequence[Scan]) -> bool:
    """Tell whether text will stay in dictionaries, at a fraction of the catalog's size."""
    runs = [run for scan in scans for run in scan.runs]
    stored, decoded = sum(run.file.size for run in runs), sum(run.memory_bytes for run in runs)
    return stored * _REPETITIVE <= decoded


class _RunCursor:
    """Some rows of a run, which are sorted by the columns `by`."""

    def __init__(
        self, reader: Reader, run: Run, rows: range, scan: Scan, by: Sequence[str], share: float
    ) -> None:
        self.run = run
        self._row_bytes = scan.row_bytes(run)
        fewest = min(_FEWEST_ROWS, 1 + int(_FEWEST_ROWS_BYTES / self._row_bytes))
        self._step = max(int(len(rows) * share), fewest)
        self._batches = read_range(reader, run, scan, rows, self._step)
        self._by = by
        self._taken = rows.start
        self.pending = next(self._batches)
        self.rows_unread = len(rows) - self.pending.num_rows

    @property
    def is_low(self) -> bool:
        return bool(self.pending.num_rows < self._step)

    @property
    def pending_bytes(self) -> float:
        return float(self.pending.num_rows * self._row_bytes)

    def read_more(self) -> None:
        batch = next(self._batches)
        self.rows_unread -= batch.num_rows
        self.pending = pa.concat_tables([self.pending, batch]) if self.pending else batch

    def last_key(self) -> _Key:
        return _key_at(self.pending, self._by, self.pending.num_rows - 1)

    def take(self, bound: _Key, with_ties: bool = False) -> pa.Table:
        """Remove the pending rows below `bound`, and return them."""
        key_at, search = partial(_key_at, self.pending, self._by), (bisect_left, bisect_right)
        cut = search[with_ties](range(self.pending.num_rows), bound, key=key_at)
        taken, self.pending = self.pending[:cut], self.pending[cut:]
        self._taken += cut
        return taken

    def skip(self, key: _Key) -> range:
        """Pass over the rows of the next key, and say which they were."""
        start = self._taken
        self.take(key, with_ties=True)
        while self.rows_unread and not self.pending.num_rows:
            self.read_more()
            self.take(key, with_ties=True)
        return range(start, self._taken)


def _key_at(table: pa.Table, key: Sequence[str], row: int) -> _Key:
    """Return a row's key as a tuple that Python orders as runs are: nulls first."""
    values = (table[name][row] for name in key)
    return tuple(
        (value.value if pa.types.is_temporal(value.type) else value.as_py(),)
        if value.is_valid
        else ()
        for value in values
    )
