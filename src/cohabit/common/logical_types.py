"""Types that a table holds as plain text or lists, with a mark on the field that names them.

So every kernel and every Parquet reader takes them, and a UUID key has the bucket of its text. They
get their own types where they go to DuckDB or into a user's Parquet file.
"""

import json
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pyarrow as pa
from pyarrow import types

from cohabit.common import arrays, uuids, zoned_times
from cohabit.common.arrays import Column
from cohabit.common.column_types import describe, leaf_types, stored_type
from cohabit.common.zoned_times import TIMETZ_TYPE

Mark = str | int
"""A logical type: one of the names below, or the size of a fixed-size list."""
Marks = Mapping[str, Mark]
"""A column's marks, by their paths as `leaf_types` gives them. The column's own path is ""."""
Changes = Mapping[str, Callable[[pa.Array], pa.Array]]
"""For some of the names below, the function that converts the values with that mark."""

UUID, JSON, TIMETZ = "uuid", "json", "timetz"
UUID_TEXT = "uuid text"
"""The mark of a text key whose values are all canonical UUIDs, and so in those UUIDs' buckets."""

FOR_DUCKDB: Changes = {
    UUID: uuids.packed,
    JSON: lambda text: pa.ExtensionArray.from_storage(pa.json_(), text),
    TIMETZ: zoned_times.packed,
}
FOR_PARQUET: Changes = {**FOR_DUCKDB, TIMETZ: zoned_times.in_utc}
FOR_ARROW: Changes = {TIMETZ: zoned_times.on_the_clock}

_KEY = b"cohabit:logical"


def marks_of(field: pa.Field) -> Marks:
    stored = (field.metadata or {}).get(_KEY)
    return json.loads(stored) if stored else {}


def mark_of(field: pa.Field) -> Mark | None:
    return marks_of(field).get("")


def with_marks(field: pa.Field, marks: Marks) -> pa.Field:
    if marks == marks_of(field):
        return field
    metadata = {key: value for key, value in (field.metadata or {}).items() if key != _KEY}
    metadata |= {_KEY: json.dumps(marks, sort_keys=True)} if marks else {}
    return pa.field(field.name, field.type, field.nullable, metadata or None)


def without_marks(schema: pa.Schema, only: Mark | None = None) -> pa.Schema:
    for index, field in enumerate(schema):
        if marks_of(field) and only in (None, mark_of(field)):
            schema = schema.set(index, with_marks(field, {}))
    return schema


def marked_like(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Give a table's columns the marks of `schema`, by position, and keep their types."""
    if not any(map(marks_of, schema)):
        return table
    fields = map(with_marks, table.schema, map(marks_of, schema))
    return pa.Table.from_arrays(table.columns, schema=pa.schema(fields))


def declared_marks(field: pa.Field) -> dict[str, Mark]:
    """Return the marks of a field from elsewhere, from its Arrow type and its metadata."""
    known = (UUID, JSON, TIMETZ)
    given = {p: m for p, m in marks_of(field).items() if m in known or isinstance(m, int)}
    return given | dict(_marks_in("", field.type))


def common_marks(first: pa.Field, second: pa.Field, wide: pa.DataType) -> Marks:
    """Return the marks that hold for both fields' values, once they have the type `wide`."""
    sides = [(marks_of(field), field.type) for field in (first, second)]
    found = {}
    for path in {*sides[0][0], *sides[1][0]}:
        marks = {own.get(path) for own, kind in sides if _has_values(kind, path)}
        mark = UUID_TEXT if marks == {UUID, UUID_TEXT} else marks.pop() if len(marks) == 1 else None
        leaf = dict(leaf_types("", wide)).get(path)
        is_list = isinstance(mark, int) and leaf is None and _has_values(wide, path)
        if mark and (is_list or (isinstance(mark, str) and leaf == pa.string())):
            found[path] = mark
    return found


def described(field: pa.Field) -> str:
    mark = mark_of(field)
    if mark in FOR_DUCKDB:
        return str(mark)
    return describe(field.type if mark == UUID_TEXT else converted_field(field, FOR_DUCKDB).type)


def converted(
    column: Column, marks: Marks, changes: Changes, *, fixes_sizes: bool = True
) -> Column:
    if not any(m in changes or (fixes_sizes and isinstance(m, int)) for m in marks.values()):
        return column
    values = arrays.contiguous(arrays.decoded(column))
    return _converted(values, "", marks, changes, fixes_sizes)


def changed_leaves(
    column: Column, test: Callable[[pa.DataType], bool], change: Callable[[pa.Array], pa.Array]
) -> Column:
    """Convert the values whose type passes a test, however deep in a column they are."""
    if not types.is_nested(column.type):
        return change(arrays.contiguous(column)) if test(column.type) else column
    paths = {path: "" for path, kind in _leaves("", column.type) if test(kind)}
    return converted(column, paths, {"": change})


def converted_field(field: pa.Field, changes: Changes) -> pa.Field:
    return field.with_type(converted(pa.nulls(0, field.type), marks_of(field), changes).type)


def converted_schema(schema: pa.Schema, changes: Changes) -> pa.Schema:
    if not any(map(marks_of, schema)):
        return schema
    return pa.schema([converted_field(field, changes) for field in schema], schema.metadata)


def for_users(schema: pa.Schema) -> pa.Schema:
    """Return the schema that users get, where a time with an offset loses that and its mark."""
    for index, field in enumerate(schema):
        if marks := marks_of(field):
            kept = {path: mark for path, mark in marks.items() if mark in (UUID, JSON)}
            schema = schema.set(index, with_marks(converted_field(field, FOR_ARROW), kept))
    return schema


def converted_table(table: pa.Table, schema: pa.Schema, changes: Changes) -> pa.Table:
    """Apply `changes` to a table's columns, by the marks that `schema` has for them."""
    for index, field in enumerate(schema):
        if marks := marks_of(field):
            table = table.set_column(index, field.name, converted(table[index], marks, changes))
    return table


def _converted(
    values: pa.Array, path: str, marks: Marks, changes: Changes, fixes_sizes: bool
) -> pa.Array:
    def inner(child: pa.Array, name: str) -> pa.Array:
        return _converted(child, f"{path}\0{name}", marks, changes, fixes_sizes)

    kind, mark = values.type, marks.get(path)
    if not any(each.startswith(path) for each in marks):
        return values
    if not types.is_nested(kind):
        return changes[str(mark)](arrays.decoded(values)) if mark in changes else values
    if types.is_struct(kind):
        named = [field.name for field in kind]
        children = list(map(inner, values.flatten(), named))
        return pa.StructArray.from_arrays(children, named, mask=values.is_null())
    lists = values.cast(pa.list_(kind.field(0)))
    lengths = arrays.integers(lists.value_lengths().fill_null(0))
    offsets = arrays.arrow(np.append(0, np.cumsum(lengths)).astype(np.int32))
    items = inner(lists.flatten(), "")
    if types.is_map(kind):
        return pa.MapArray.from_arrays(offsets, *items.flatten(), mask=values.is_null())
    lists = pa.ListArray.from_arrays(offsets, items, mask=values.is_null())
    size = kind.list_size if types.is_fixed_size_list(kind) else mark
    return lists.cast(pa.list_(items.type, size)) if fixes_sizes and size else lists


def _marks_in(path: str, kind: pa.DataType) -> Iterator[tuple[str, Mark]]:
    name = getattr(kind, "extension_name", "").removeprefix("arrow.")
    if name in (UUID, JSON) or kind == TIMETZ_TYPE:
        yield path, name if name in (UUID, JSON) else TIMETZ
    elif types.is_struct(kind):
        for field in kind:
            yield from _marks_in(f"{path}\0{field.name}", field.type)
    elif types.is_nested(kind) and kind.num_fields == 1:
        if types.is_fixed_size_list(kind) and kind.list_size:
            yield path, kind.list_size
        yield from _marks_in(f"{path}\0", kind.field(0).type)


def _leaves(path: str, kind: pa.DataType) -> Iterator[tuple[str, pa.DataType]]:
    """Yield the paths and types of a type's leaves, whatever the layout of its lists."""
    if types.is_struct(kind):
        for field in kind:
            yield from _leaves(f"{path}\0{field.name}", field.type)
    elif types.is_nested(kind) and kind.num_fields == 1 and not types.is_union(kind):
        yield from _leaves(f"{path}\0", kind.field(0).type)
    else:
        yield path, kind


def _has_values(kind: pa.DataType, path: str) -> bool:
    return any(
        f"{leaf}\0".startswith(f"{path}\0") and (leaf != path or not types.is_null(own))
        for leaf, own in leaf_types("", stored_type(kind))
    )
