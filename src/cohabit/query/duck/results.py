"""DuckDB's results as Arrow rows, with their logical types marked as a table's are."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, TypeAlias

import duckdb
import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.logical_types import JSON, TIMETZ, UUID, Mark, changed_leaves, with_marks
from cohabit.common.units import MIB
from cohabit.query.duck.databases import Connection, literal, quoted, run

Rows: TypeAlias = duckdb.DuckDBPyRelation

_ZONED = "TIME WITH TIME ZONE"
_MARKS = {"UUID": UUID, "JSON": JSON, _ZONED: TIMETZ}
_NOT_CAST = re.compile(r"\b(UNION|BIGNUM|VARIANT|GEOMETRY)\b")
"""The types whose large forms Arrow cannot cast to the usual ones."""
MOST_HOURS = 2**63 // (3600 * 10**9)
"""The most hours in Arrow's interval, whose count of nanoseconds DuckDB lets wrap around."""
_MOST_BYTES = 256 * MIB
"""The largest batch. Arrow's usual text holds 2 GiB, and grows when written as CSV or JSON."""


def plain(rows: Rows) -> Rows:
    """Prepare rows for a user: each value arrives in Arrow as what it is, or the query fails."""
    return _projected(rows, _for_user)


def sendable(rows: Rows) -> Rows:
    """Prepare rows for another DuckDB, which reads them back with `as_sent`."""
    return _projected(rows, _for_duckdb)


def as_sent(schema: pa.Schema, kinds: Sequence[Any]) -> str:
    """Return the select list that converts `sendable` rows back to the types `kinds`."""
    parts = "to_months({0}.months) + to_days({0}.days) + to_microseconds({0}.micros)"
    return ", ".join(
        (parts if kind.id == "interval" and pa.types.is_struct(field.type) else "{0}").format(
            quoted(field.name)
        )
        for field, kind in zip(schema, kinds, strict=True)
    )


def schema_of(rows: Rows) -> pa.Schema:
    """Return the schema of the rows' `plain` form."""
    empty = plain(rows).limit(0).to_arrow_table()
    fields = list(empty.schema)
    for index, field in enumerate(fields):
        if "tz=GMT" in str(field.type):
            known = changed_leaves(empty[index], pa.types.is_timestamp, _with_plain_offset)
            fields[index] = field.with_type(known.type)
    return pa.schema(
        with_marks(field.with_name(name), dict(_marks("", kind)))
        for field, name, kind in zip(fields, rows.columns, rows.types, strict=True)
    )


def pieces(connection: Connection, rows: Rows, batch_rows: int) -> Iterator[pa.Table]:
    """Stream the rows in tables that fit Arrow's usual types, though they may have large ones."""
    # The setting is global, but the database is the task's own.
    is_large = not _NOT_CAST.search(str(rows.types))
    run(connection, f"SET GLOBAL arrow_large_buffer_size = {is_large}")
    with closing(rows.to_arrow_reader(batch_rows)) as batches:
        for batch in filter(len, batches):
            is_small = batch.get_total_buffer_size() <= _MOST_BYTES
            yield from (pa.Table.from_batches([b]) for b in ([batch] if is_small else _cut(batch)))
    run(connection, "RESET GLOBAL arrow_large_buffer_size")


def _with_plain_offset(times: pa.Array) -> pa.Array:
    """Respell DuckDB's zone GMT+05:30, which Arrow and Python know only as +05:30."""
    zone = times.type.tz and re.sub(r"^GMT(?=[-+]\d\d:)", "", times.type.tz)
    return times.cast(pa.timestamp(times.type.unit, zone))


def _projected(rows: Rows, change: Callable[[str, Any], str]) -> Rows:
    columns = [f"#{place}" for place in range(1, len(rows.types) + 1)]
    changed = list(map(change, columns, rows.types))
    return rows if changed == columns else rows.project(", ".join(changed))


def _for_user(column: str, kind: Any) -> str:
    if kind.id == "interval":
        # DuckDB takes a day for 24 hours when it compares intervals, and in `epoch`.
        days = f"hour({column}) // 24"
        carried = f"{column} - to_hours(24 * ({days})) + to_days(({days})::INTEGER)"
        return f"if(abs(hour({column})) < {MOST_HOURS}, {column}, {carried})"
    # Arrow's times would lose their offsets.
    value = _with_text_for(_ZONED, column, kind)
    if conditions := _beyond_arrow(column, kind):
        message = "an interval is too large for Arrow; cast it with ::text"
        return f"CASE WHEN {' OR '.join(conditions)} THEN error('{message}') ELSE {value} END"
    return value


def _beyond_arrow(value: str, kind: Any) -> list[str]:
    """Spell the conditions under which an interval within a value would wrap around in Arrow."""
    if kind.id == "interval":
        return [f"abs(hour({value})) >= {MOST_HOURS}"]
    if kind.id in ("list", "array", "map"):
        lists = [f"map_keys({value})", f"map_values({value})"] if kind.id == "map" else [value]
        return [
            f"list_contains(list_transform({items}, lambda item: {condition}), true)"
            for items, (_, child) in zip(lists, kind.children, strict=False)
            for condition in _beyond_arrow("item", child)
        ]
    if kind.id == "union":
        parts = [
            (f"union_extract({value}, {literal(n)})", child) for n, child in kind.children if n
        ]
    elif kind.id in ("struct", "tuple"):
        places = enumerate(kind.children, 1)
        parts = [(f"struct_extract_at({value}, {at})", child) for at, (_, child) in places]
    else:
        return []
    return [condition for part in parts for condition in _beyond_arrow(*part)]


def _for_duckdb(column: str, kind: Any) -> str:
    """Send an interval as its three numbers, or as text if it is nested, as Arrow's may wrap."""
    if kind.id != "interval":
        return _with_text_for("INTERVAL", column, kind)
    months = f"(12 * year({column}) + month({column}))::INTEGER"
    micros = f"3600000000 * hour({column}) + 60000000 * minute({column}) + microsecond({column})"
    return f"{{months: {months}, days: day({column})::INTEGER, micros: {micros}}}"


def _with_text_for(name: str, column: str, kind: Any) -> str:
    """Cast a column so that it has text wherever it has the named type, at any depth."""
    is_state = str(kind) == "AGGREGATE_STATE" and kind.id == "struct"
    spelled = str(duckdb.struct_type(dict(kind.children)) if is_state else kind)
    if name not in spelled:
        return column
    words = rf"""("[^"]*"|'[^']*')|\b{name}\b"""
    changed = re.sub(words, lambda match: match[1] or "VARCHAR", spelled)
    return column if changed == spelled else f"{column}::{changed}"


def _cut(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    if batch.num_rows == 1 or batch.nbytes <= _MOST_BYTES:
        # A slice would keep the offsets that it had in the whole.
        yield batch.take(arrays.arrow(np.arange(batch.num_rows)))
    else:
        yield from _cut(batch[: batch.num_rows // 2])
        yield from _cut(batch[batch.num_rows // 2 :])


def _marks(path: str, kind: Any) -> Iterator[tuple[str, Mark]]:
    if kind.id in ("list", "array"):
        yield from _marks(f"{path}\0", kind.children[0][1])
    elif kind.id in ("struct", "map"):
        inside = f"{path}\0" if kind.id == "struct" else f"{path}\0\0"
        for name, child in kind.children:
            yield from _marks(inside + name, child)
    elif str(kind) in _MARKS:
        yield path, _MARKS[str(kind)]
