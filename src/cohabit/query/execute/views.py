"""Shows a task's rows to its DuckDB, under the names that the query uses."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import pyarrow as pa
from pyarrow import types

from cohabit.catalog.records import Run
from cohabit.common import arrays, names
from cohabit.common.column_types import conform, is_bytes, is_number, is_text
from cohabit.common.geometry import shape_columns
from cohabit.common.logical_types import UUID, mark_of, marks_of
from cohabit.common.units import MIB
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.duck.databases import Connection, literal, quoted, run
from cohabit.query.duck.queries import Prototype, by_position
from cohabit.query.duck.results import as_sent
from cohabit.query.duck.streams import ArrowStream, DeferredErrors
from cohabit.query.execute.deliveries import Arriving
from cohabit.tables.layout.key_directory import Key
from cohabit.tables.read.arrow_files import stored_types
from cohabit.tables.read.directories import directory_of
from cohabit.tables.read.scan import KeyRange, RunReader, Scan, read_pieces
from cohabit.tables.read.slices import slice_bytes

_MOST_FOOTERS_TO_PLAN = 128
_INSERT_BYTES = 8 * MIB
_ARRIVING = "rows that arrive"
_TIMESTAMPS = {"ms": "TIMESTAMP_MS", "ns": "TIMESTAMP_NS"}


class Received(NamedTuple):
    """The rows that an exchange has for a task."""

    prototype: Prototype
    tables: Arriving


@dataclass(frozen=True)
class TaskView:
    """One table of a query, as much of it as one task sees."""

    name: str
    schema: pa.Schema
    scans: Sequence[Scan]
    digest: int = 0
    """The digest of the table's schema. Runs with another need their columns widened or added."""
    compute: Callable[[TaskContext, Sequence[Scan]], Iterator[pa.Table]] | None = None
    """A function that makes the rows from the scans, if they are not those of the scans."""
    is_bucketed: bool = False
    rows: pa.Table | None = None
    """The rows of a table that came with the query."""
    received: Received | None = None


def receive(views: Sequence[TaskView], connection: Connection, context: TaskContext) -> None:
    """Put the rows of exchanges into tables, where they can spill and DuckDB knows their sizes."""
    received = {view.name: view.received for view in views if view.received}
    # A prototype needs empty tables for a moment, whose names the views may have later.
    for name, each in received.items():
        each.prototype.create(connection, f"{name}, received")
    for name, each in received.items():
        table = quoted(f"{name}, received")
        kinds = connection.sql(f"FROM {table}").types
        with closing(each.tables(context)) as tables:
            for rows in _in_batches(tables):
                connection.register(_ARRIVING, ArrowStream.of(rows))
                values = f"SELECT {as_sent(rows.schema, kinds)} FROM {quoted(_ARRIVING)}"
                run(connection, f"INSERT INTO {table} {values}")
                connection.unregister(_ARRIVING)
        run(connection, f"CREATE TEMP VIEW {quoted(name)} AS FROM {table}")


def create_view(
    view: TaskView,
    connection: Connection,
    context: TaskContext,
    faults: DeferredErrors,
    stack: ExitStack,
) -> None:
    """Create a DuckDB view of a task's rows, over the files if that gives what Arrow would.

    Reading the files is much faster, and only then does DuckDB know the table's size when it plans
    a join.
    """
    if view.rows is not None:
        connection.register(view.name, ArrowStream.of(view.rows))
        return
    runs = [run for scan in view.scans for run in scan.runs]
    is_plain = view.compute is None and all(map(_reads_alike, view.schema))
    is_plain = is_plain and not all(scan.is_look_up(context.reader) for scan in view.scans)
    samples = {each.schema_digest: each for each in runs if is_plain}
    lists = {
        digest: _select_list(view, each, connection, context) for digest, each in samples.items()
    }
    if not lists or not all(lists.values()):
        connection.register(
            view.name, ArrowStream(view.schema, partial(_tables, view, context), faults)
        )
        return
    # It imports fsspec, which many short queries can do without.
    from cohabit.query.execute.run_files import damage_behind, offered

    keys, where = view.scans[0].key_range, ""
    if keys != KeyRange():
        runs, where = _in_range(view.scans[0], context)
    if len(runs) > _MOST_FOOTERS_TO_PLAN:
        # A task that is run again needs the same plan, whichever footers its DuckDB has seen.
        run(connection, "SET SESSION parquet_metadata_cache = false")
    selects = []
    for digest in dict.fromkeys(each.schema_digest for each in runs):
        scan = Scan([each for each in runs if each.schema_digest == digest], view.schema, ())
        files = [each.file for each in scan.runs]
        paths = stack.enter_context(offered(connection, context.reader, files, faults))
        faults.diagnoses.append(
            partial(damage_behind, connection, context.reader, scan, paths, lists[digest])
        )
        select = f"SELECT {lists[digest]} FROM {_read_parquet(paths, scan)} {where}"
        selects.append(_with_computed_floats(select, view.schema) if len(paths) == 1 else select)
    run(connection, f"CREATE TEMP VIEW {quoted(view.name)} AS {' UNION ALL '.join(selects)}")


def create_table(
    view: TaskView,
    connection: Connection,
    context: TaskContext,
    faults: DeferredErrors,
    stack: ExitStack,
) -> None:
    """Copy a task's rows into a temporary table in DuckDB's own storage."""
    scanned = replace(view, name=f"{view.name} #0")
    create_view(scanned, connection, context, faults, stack)
    run(connection, f"CREATE TEMP TABLE {quoted(view.name)} AS FROM {quoted(scanned.name)}")


def _in_batches(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    waiting: list[pa.Table] = []
    size = 0
    for table in tables:
        table = table.rename_columns(list(map(by_position, range(table.num_columns))))
        if waiting and (size >= _INSERT_BYTES or table.schema != waiting[0].schema):
            yield pa.concat_tables(waiting)
            waiting, size = [], 0
        waiting.append(table)
        size += table.nbytes
    if waiting:
        yield pa.concat_tables(waiting)


def _read_parquet(paths: Sequence[str], scan: Scan) -> str:
    options = (
        # Parquet's statistics leave out NaN, which DuckDB has above all numbers.
        "can_have_nan := true, hive_partitioning := false,"
        # Otherwise DuckDB plans its joins from the first file alone.
        f" explicit_cardinality := {sum(each.rows for each in scan.runs)},"
        f" maximum_files_for_stats := {_MOST_FOOTERS_TO_PLAN}"
    )
    return f"read_parquet([{', '.join(map(literal, paths))}], {options})"


def _with_computed_floats(select: str, schema: pa.Schema) -> str:
    """Keep DuckDB from taking the `min` and `max` of floats from a single file's statistics.

    Those are only bounds: they have NaN above all numbers, and -0.0 for a least value of 0.0.
    """
    floats = [quoted(field.name) for field in schema if types.is_floating(field.type)]
    computed = ", ".join(f"{name} * 1 AS {name}" for name in floats)
    return f"SELECT * REPLACE ({computed}) FROM ({select})" if floats else select


def _select_list(view: TaskView, sample: Run, connection: Connection, context: TaskContext) -> str:
    """Return the select list for runs with the sample's schema, or "" if Arrow must read them."""
    if sample.schema_digest == view.digest:
        return ", ".join(map(_column, view.schema))
    if not sample.schema_digest or shape_columns(view.schema):
        return ""
    stored, columns = stored_types(context.reader, sample), []
    kinds = connection.from_arrow(ArrowStream.of(arrays.empty_table(view.schema))).types
    for field, kind in zip(view.schema, kinds, strict=True):
        name, own = quoted(field.name), stored.get(names.fold(field.name), pa.null())
        if own == field.type:
            columns.append(_column(field))
        elif types.is_null(own):
            columns.append(f"NULL::{kind} AS {name}")
        elif types.is_integer(own) and is_number(field.type):
            columns.append(f"{name}::{kind} AS {name}")
        else:
            return ""
    return ", ".join(columns)


def _in_range(scan: Scan, context: TaskContext) -> tuple[list[Run], str]:
    """Return the runs that a scan's key range reaches, at least one, and its WHERE clause."""
    readers = [RunReader(context.reader, each, scan) for each in scan.runs]
    runs = [reader.run for reader in readers if reader.rows_in(scan.key_range)]
    directory = directory_of(context.reader, scan.runs[0])
    assert directory is not None
    name, (low, high) = quoted(scan.key[0]), scan.key_range
    conditions = [] if low is None else [f"{name} >= {_constant(low, directory.key.type)}"]
    if high is not None:
        or_null = f" OR {name} IS NULL" if low is None else ""
        conditions.append(f"({name} < {_constant(high, directory.key.type)}{or_null})")
    return runs or [scan.runs[0]], f"WHERE {' AND '.join(conditions)}"


def _constant(key: Key, kind: pa.DataType) -> str:
    if isinstance(key, bytes):
        return f"decode(unhex('{key.hex()}'))" if is_text(kind) else f"unhex('{key.hex()}')"
    return f"DATE '1970-01-01' + {key}" if types.is_date(kind) else f"'{key}'::BIGINT"


def _tables(view: TaskView, context: TaskContext) -> Iterator[pa.Table]:
    if view.compute is None:
        size = slice_bytes(context) // 4
        tables: Iterator[pa.Table] = chain.from_iterable(
            read_pieces(context.reader, scan, size) for scan in view.scans
        )
    else:
        tables = view.compute(context, view.scans)
    return (conform(table, view.schema) for table in tables)


def _column(field: pa.Field) -> str:
    name, shapes = quoted(field.name), shape_columns(pa.schema([field]))
    if shapes:
        system = json.dumps(shapes[field.name]) if shapes[field.name] else ""
        return f"st_setcrs(system.main.st_geomfromwkb({name}), {literal(system)}) AS {name}"
    cast = _TIMESTAMPS.get(field.type.unit) if types.is_timestamp(field.type) else mark_of(field)
    return f"{name}::{cast} AS {name}" if cast else name


def _reads_alike(field: pa.Field) -> bool:
    kind = field.type
    if marks_of(field):
        return mark_of(field) == UUID
    if types.is_timestamp(kind):
        return kind.tz is None or kind.unit == "us"
    simple = types.is_integer, types.is_boolean, types.is_date32, types.is_decimal128, is_bytes
    return kind in (pa.float32(), pa.float64()) or any(test(kind) for test in simple)
