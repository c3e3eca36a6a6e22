"""Reads a run with Arrow's Parquet reader, which takes any file, and validates what it gives."""

import base64
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import arrays, names, wkb
from cohabit.common.column_types import is_bytes
from cohabit.common.geometry import GEOMETRY, shape_columns
from cohabit.common.parquet import repetitive_columns
from cohabit.common.units import KIB
from cohabit.files.runtime.reader import Reader
from cohabit.tables.layout.key_directory import DamageError
from cohabit.tables.layout.ordering import key_codes, stable_order
from cohabit.tables.read.damage import blaming

if TYPE_CHECKING:
    import pyarrow.parquet as pq

COLUMNS_AT_ONCE = 64
"""The most in a narrow scan. An open column holds several copies of its page and its dictionary."""
_ONE_PAGE_BYTES = 512 * KIB


def read_all(reader: Reader, run: Run, schema: pa.Schema, *, is_tiny: bool = False) -> pa.Table:
    """Read those columns of `schema` that the run has, in the types that it has them in.

    If the run `is_tiny`, its file is read in one call, and its text gets no dictionaries.
    """
    with blaming(run):
        file, columns = _open(reader, run, schema, buffered=False, is_tiny=is_tiny)
        table = _read_columns(file.read, list(dict.fromkeys([*columns, *run.to_sort_by])))
        _check_count(table.num_rows, run.rows)
        _check_values(table, run, schema)
    if run.to_sort_by:
        order = stable_order(key_codes([table[name] for name in run.to_sort_by]))
        table = table.take(arrays.arrow(order))
    return table


def read_steps(
    reader: Reader, run: Run, schema: pa.Schema, rows: range, step: int, row_bytes: float
) -> Iterator[pa.Table]:
    """Read some rows as `read_all` does, at most `step` at a time."""
    if run.to_sort_by:
        table = read_all(reader, run, schema)[rows.start : rows.stop]
        yield from (table.slice(start, step) for start in range(0, table.num_rows, step))
        return
    with blaming(run):
        file, columns = _open(reader, run, schema, buffered=True)
        at = 0
        for group in range(file.num_row_groups):
            first, at = at, at + file.metadata.row_group(group).num_rows
            if first >= rows.stop or at <= rows.start:
                continue
            is_small = row_bytes * (at - first) <= len(columns) * _ONE_PAGE_BYTES
            if len(columns) > COLUMNS_AT_ONCE and is_small:
                whole = _read_columns(partial(file.read_row_group, group), columns)
                batches = _in_steps(whole, step)
            else:
                batches = file.iter_batches(step, [group], columns, use_threads=False)
            for batch in batches:
                wanted = batch[max(0, rows.start - first) : max(0, rows.stop - first)]
                if (first := first + batch.num_rows) > at:
                    break
                if wanted.num_rows:
                    _check_values(table := pa.Table.from_batches([wanted]), run, schema)
                    yield table
            _check_count(first, at)


def stored_types(reader: Reader, run: Run) -> dict[str, pa.DataType]:
    """Return the types that a run's footer gives its columns, by folded name."""
    with blaming(run):
        file, _ = _open(reader, run, pa.schema([]), buffered=False)
        return {names.fold(field.name): field.type for field in file.schema_arrow}


class GroupStatistics(NamedTuple):
    """What a run's footer says of one column in one row group."""

    rows: range
    may_have_nulls: bool = True
    bounds: tuple[int | float, ...] | None = None
    """The least and greatest number as they are stored, nothing if all are null, or None."""


def statistics_of(reader: Reader, run: Run, field: pa.Field) -> list[GroupStatistics]:
    """Read from a run's footer what it says of a column."""
    with blaming(run):
        file, _ = _open(reader, run, pa.schema([]), buffered=False)
        place = file.schema_arrow.get_field_index(field.name)
        paths = [file.schema.column(at).path for at in range(file.metadata.num_columns)]
        is_known = place >= 0 and file.schema_arrow.types[place] == field.type
        if not is_known or paths.count(field.name) != 1:
            return [GroupStatistics(range(run.rows))]
        found, rows = [], range(0)
        for group in map(file.metadata.row_group, range(file.num_row_groups)):
            rows = range(rows.stop, rows.stop + group.num_rows)
            own = group.column(paths.index(field.name)).statistics
            if own is None or not own.has_null_count:
                found.append(GroupStatistics(rows))
            elif own.num_values and (not own.has_min_max or isinstance(own.min_raw, bytes)):
                found.append(GroupStatistics(rows, own.null_count > 0))
            else:
                bounds = (own.min_raw, own.max_raw) if own.num_values else ()
                found.append(GroupStatistics(rows, own.null_count > 0, bounds))
        return found


def has_shapes(run: Run, field: pa.Field) -> bool:
    """Tell whether a column of a run holds WKB."""
    if field.type != pa.binary():
        return False
    is_of_layer = run.bounds is not None and field.name == GEOMETRY
    return is_of_layer or bool(field.metadata and shape_columns(pa.schema([field])))


def _check_count(found: int, expected: int) -> None:
    if found != expected:
        raise DamageError(f"it has {found:,} rows where there should be {expected:,}")


def _check_values(table: pa.Table, run: Run, schema: pa.Schema) -> None:
    arrays.check_codes(table)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if (index := schema.get_field_index(name)) < 0 or not has_shapes(run, schema.field(index)):
            continue
        if not wkb.is_well_formed(column, is_strict=run.bounds is not None and name == GEOMETRY):
            raise DamageError(f"its column {names.show(name)} has a value that is no shape")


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
    reader: Reader, run: Run, schema: pa.Schema, *, buffered: bool, is_tiny: bool = False
) -> "tuple[pq.ParquetFile, list[str]]":
    import pyarrow.parquet as pq

    opened = reader.open(run.file)
    source = pa.BufferReader(opened.read()) if is_tiny else pa.PythonFile(opened, "r")
    options: dict[str, object] = {"pre_buffer": False, "buffer_size": 256 * KIB if buffered else 0}
    # Spark's times are microseconds, and some are beyond the range of nanoseconds.
    options |= {"coerce_int96_timestamp_unit": "us"}
    file = pq.ParquetFile(source, **options)
    wanted = {names.fold(name) for name in schema.names}
    columns = [name for name in file.schema_arrow.names if names.fold(name) in wanted]
    counts = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
    _check_count(sum(map(abs, counts)), run.rows)
    _check_count(sum(counts), run.rows)
    # A column that the run lacks reads as nulls, so a damaged name must not pass for that.
    written = len(columns) < len(wanted) and (file.metadata.metadata or {}).get(b"ARROW:schema")
    if written and not run.to_sort_by:
        stored = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written + b"==")))
        if stored.names != file.schema_arrow.names:
            raise DamageError("the two lists of columns in its footer differ")
    if not is_tiny and any(is_bytes(field.type) for field in schema):
        dictionaries = [name for name in repetitive_columns(file) if name in columns]
        if dictionaries:
            file = pq.ParquetFile(
                source, metadata=file.metadata, read_dictionary=dictionaries, **options
            )
    return file, columns
