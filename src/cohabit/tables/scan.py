"""Reads the runs of one bucket, a range of keys at a time."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from cohabit.catalog.records import Run
from cohabit.common import arrays, names
from cohabit.common.column_types import conform, is_bytes
from cohabit.common.parquet import repetitive_columns
from cohabit.common.units import KIB, MIB
from cohabit.files.reader import Reader

SLICE_BYTES = 96 * MIB
_FEWEST_ROWS = 256


@dataclass(frozen=True)
class Scan:
    """Some columns of one table's runs in one bucket. Text may come back as dictionaries."""

    runs: Sequence[Run]
    schema: pa.Schema
    key: tuple[str, ...]
    share_of_columns: float = 1.0


def read_whole(reader: Reader, run: Run, scan: Scan) -> pa.Table:
    file, columns = _open(reader, run, scan, buffered=False)
    return _conformed(file.read(columns, use_threads=False), scan)


def read_batches(reader: Reader, run: Run, scan: Scan, rows: int) -> Iterator[pa.Table]:
    file, columns = _open(reader, run, scan, buffered=True)
    for batch in file.iter_batches(rows, columns=columns, use_threads=False):
        yield _conformed(pa.Table.from_batches([batch]), scan)


def key_slices(reader: Reader, scans: Sequence[Scan]) -> Iterator[list[list[pa.Table]]]:
    """For each scan, a sorted table from each run. All the rows of one key are in one slice.

    A bucket that fits in memory is one slice.
    """
    size = sum(run.memory_bytes * scan.share_of_columns for scan in scans for run in scan.runs)
    if size <= SLICE_BYTES:
        yield [[read_whole(reader, run, scan) for run in scan.runs] for scan in scans]
        return
    # Each run is read in steps of the same share, so that all move through the keys together.
    share = SLICE_BYTES / 2 / size
    cursors = [
        [_Cursor(reader, run, scan, max(int(run.rows * share), _FEWEST_ROWS)) for run in scan.runs]
        for scan in scans
    ]
    everyone = [cursor for of_scan in cursors for cursor in of_scan]
    while unfinished := [cursor for cursor in everyone if cursor.rows_unread]:
        bound = min(cursor.last_key() for cursor in unfinished)
        tables = [
            [t for c in of_scan if (t := c.take_below(bound)).num_rows] for of_scan in cursors
        ]
        if any(tables):
            yield tables
        for cursor in unfinished:
            if cursor.last_key() == bound or cursor.is_low:
                cursor.read_more()
    yield [[cursor.pending for cursor in of_scan if cursor.pending.num_rows] for of_scan in cursors]


class _Cursor:
    def __init__(self, reader: Reader, run: Run, scan: Scan, step: int) -> None:
        self._batches = read_batches(reader, run, scan, step)
        self._key = scan.key
        self._step = step
        self.pending = next(self._batches)
        self.rows_unread = run.rows - self.pending.num_rows

    @property
    def is_low(self) -> bool:
        return bool(self.pending.num_rows < self._step)

    def read_more(self) -> None:
        batch = next(self._batches)
        self.rows_unread -= batch.num_rows
        self.pending = pa.concat_tables([self.pending, batch])

    def last_key(self) -> tuple[Any, ...]:
        return _key_at(self.pending, self._key, self.pending.num_rows - 1)

    def take_below(self, bound: tuple[Any, ...]) -> pa.Table:
        key_at = partial(_key_at, self.pending, self._key)
        cut = bisect_left(range(self.pending.num_rows), bound, key=key_at)
        taken, self.pending = self.pending[:cut], self.pending[cut:]
        return taken


def _key_at(table: pa.Table, key: Sequence[str], row: int) -> tuple[Any, ...]:
    """Python compares these as the runs are sorted: nulls first, and text by code point."""
    values = (table[name][row] for name in key)
    return tuple(
        (value.value if pa.types.is_date(value.type) else value.as_py(),) if value.is_valid else ()
        for value in values
    )


def _open(
    reader: Reader, run: Run, scan: Scan, *, buffered: bool
) -> tuple[pq.ParquetFile, list[str]]:
    source = pa.PythonFile(reader.open(run.file), "r")
    options = {"pre_buffer": False, "buffer_size": 256 * KIB if buffered else 0}
    file = pq.ParquetFile(source, **options)
    wanted = {names.fold(name) for name in scan.schema.names}
    columns = [name for name in file.schema_arrow.names if names.fold(name) in wanted]
    if any(is_bytes(field.type) for field in scan.schema):
        dictionaries = [name for name in repetitive_columns(file) if name in columns]
        if dictionaries:
            file = pq.ParquetFile(
                source, metadata=file.metadata, read_dictionary=dictionaries, **options
            )
    return file, columns


def _conformed(table: pa.Table, scan: Scan) -> pa.Table:
    return conform(table, scan.schema, keep_dictionaries=True)


def joined(tables: Sequence[pa.Table], schema: pa.Schema) -> pa.Table:
    """The tables of a slice, one after another."""
    return arrays.concatenate(tables) if tables else arrays.empty_table(schema)
