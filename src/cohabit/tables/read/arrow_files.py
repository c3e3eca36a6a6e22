"""Reads a run with Arrow's Parquet reader, which takes any file and any type."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import arrays, names
from cohabit.common.column_types import is_bytes
from cohabit.common.parquet import repetitive_columns
from cohabit.common.units import KIB
from cohabit.files.runtime.reader import Reader
from cohabit.tables.layout.ordering import key_codes, stable_order

if TYPE_CHECKING:
    import pyarrow.parquet as pq

COLUMNS_AT_ONCE = 64
"""A scan of more is wide. An open column holds several copies of its page and its dictionary."""
_ONE_PAGE_BYTES = 512 * KIB


def read_all(reader: Reader, run: Run, schema: pa.Schema) -> pa.Table:
    """Those columns of `schema` that the run has, in the types that it has them in."""
    file, columns = _open(reader, run, schema, buffered=False)
    table = _read_columns(file.read, list(dict.fromkeys([*columns, *run.to_sort_by])))
    if run.to_sort_by:
        order = stable_order(key_codes([table[name] for name in run.to_sort_by]))
        table = table.take(arrays.arrow(order))
    return table


def read_steps(
    reader: Reader, run: Run, schema: pa.Schema, rows: range, step: int, row_bytes: float
) -> Iterator[pa.Table]:
    if run.to_sort_by:
        table = read_all(reader, run, schema)[rows.start : rows.stop]
        yield from (table.slice(start, step) for start in range(0, table.num_rows, step))
        return
    file, columns = _open(reader, run, schema, buffered=True)
    at = 0
    for group in range(file.num_row_groups):
        first, at = at, at + file.metadata.row_group(group).num_rows
        if first >= rows.stop or at <= rows.start:
            continue
        is_small = row_bytes * (at - first) <= len(columns) * _ONE_PAGE_BYTES
        if len(columns) > COLUMNS_AT_ONCE and is_small:
            batches = _in_steps(_read_columns(partial(file.read_row_group, group), columns), step)
        else:
            batches = file.iter_batches(step, [group], columns, use_threads=False)
        for batch in batches:
            wanted = batch[max(0, rows.start - first) : max(0, rows.stop - first)]
            first += batch.num_rows
            if wanted.num_rows:
                yield pa.Table.from_batches([wanted])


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
    reader: Reader, run: Run, schema: pa.Schema, *, buffered: bool
) -> "tuple[pq.ParquetFile, list[str]]":
    import pyarrow.parquet as pq

    source = pa.PythonFile(reader.open(run.file), "r")
    options: dict[str, object] = {"pre_buffer": False, "buffer_size": 256 * KIB if buffered else 0}
    # Spark's times are microseconds, and some are beyond the range of nanoseconds.
    options |= {"coerce_int96_timestamp_unit": "us"}
    file = pq.ParquetFile(source, **options)
    wanted = {names.fold(name) for name in schema.names}
    columns = [name for name in file.schema_arrow.names if names.fold(name) in wanted]
    if any(is_bytes(field.type) for field in schema):
        dictionaries = [name for name in repetitive_columns(file) if name in columns]
        if dictionaries:
            file = pq.ParquetFile(
                source, metadata=file.metadata, read_dictionary=dictionaries, **options
            )
    return file, columns
