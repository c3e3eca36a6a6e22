"""Reads the runs of one bucket."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from cohabit.catalog.records import Run
from cohabit.common import arrays, names
from cohabit.common.column_types import conform, is_bytes
from cohabit.common.parquet import repetitive_columns
from cohabit.common.units import KIB
from cohabit.files.runtime.reader import Reader
from cohabit.tables.layout.ordering import key_codes, stable_order
from cohabit.tables.read.sorted_text import sorted_text

COLUMNS_AT_ONCE = 64
"""A scan of more is wide. An open column holds several copies of its page and its dictionary."""
_ONE_PAGE_BYTES = 512 * KIB


@dataclass(frozen=True)
class Scan:
    """Some columns of one table's runs in one bucket. Text may come back as dictionaries."""

    runs: Sequence[Run]
    schema: pa.Schema
    key: tuple[str, ...]
    share_of_columns: float = 1.0

    @property
    def memory_bytes(self) -> float:
        return sum(run.memory_bytes for run in self.runs) * self.share_of_columns


def read_whole(reader: Reader, run: Run, scan: Scan) -> pa.Table:
    file, columns = _open(reader, run, scan, buffered=False)
    key = None if run.to_sort_by or not scan.key else names.find(scan.key[0], columns)
    if key is not None and (keys := sorted_text(reader, run.file, file, key)) is not None:
        others = _read_columns(file.read, [name for name in columns if name != key])
        return _conformed(pa.table([keys, *others.columns], [key, *others.column_names]), scan)
    table = _read_columns(file.read, list(dict.fromkeys([*columns, *run.to_sort_by])))
    if run.to_sort_by:
        order = stable_order(key_codes([table[name] for name in run.to_sort_by]))
        table = table.take(arrays.arrow(order))
    return _conformed(table, scan)


def read_pieces(reader: Reader, scan: Scan, piece_bytes: int) -> Iterator[pa.Table]:
    """All the rows, in order. No piece has rows of two runs."""
    for run in scan.runs:
        pieces = run.memory_bytes * scan.share_of_columns / piece_bytes
        if pieces <= 1:
            yield read_whole(reader, run, scan)
        else:
            yield from read_range(reader, run, scan, range(run.rows), 1 + int(run.rows / pieces))


def read_range(reader: Reader, run: Run, scan: Scan, rows: range, step: int) -> Iterator[pa.Table]:
    if run.to_sort_by:
        table = read_whole(reader, run, scan)[rows.start : rows.stop]
        yield from (table.slice(start, step) for start in range(0, table.num_rows, step))
        return
    file, columns = _open(reader, run, scan, buffered=True)
    at = 0
    for group in range(file.num_row_groups):
        first, at = at, at + file.metadata.row_group(group).num_rows
        if first >= rows.stop or at <= rows.start:
            continue
        group_bytes = run.memory_bytes * scan.share_of_columns * (at - first) / run.rows
        if len(columns) > COLUMNS_AT_ONCE and group_bytes <= len(columns) * _ONE_PAGE_BYTES:
            batches = _in_steps(_read_columns(partial(file.read_row_group, group), columns), step)
        else:
            batches = file.iter_batches(step, [group], columns, use_threads=False)
        for batch in batches:
            wanted = batch[max(0, rows.start - first) : max(0, rows.stop - first)]
            first += batch.num_rows
            if wanted.num_rows:
                yield _conformed(pa.Table.from_batches([wanted]), scan)


def _read_columns(read: Callable[..., pa.Table], columns: list[str]) -> pa.Table:
    if len(columns) <= COLUMNS_AT_ONCE:
        return read(columns, use_threads=False)
    values = []
    for start in range(0, len(columns), COLUMNS_AT_ONCE):
        some = columns[start : start + COLUMNS_AT_ONCE]
        values += read(some, use_threads=False).select(some).columns
    return pa.Table.from_arrays(values, names=columns)


def _in_steps(table: pa.Table, step: int) -> Iterator[pa.RecordBatch]:
    for start in range(0, table.num_rows, step):
        yield from table.slice(start, step).to_batches()


def _open(
    reader: Reader, run: Run, scan: Scan, *, buffered: bool
) -> tuple[pq.ParquetFile, list[str]]:
    source = pa.PythonFile(reader.open(run.file), "r")
    options: dict[str, object] = {"pre_buffer": False, "buffer_size": 256 * KIB if buffered else 0}
    # Spark's times are microseconds, and some are beyond the range of nanoseconds.
    options |= {"coerce_int96_timestamp_unit": "us"}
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
