"""The columns that a chunk gets beside its own: its folders', a dotted key, and a joined time."""

from collections.abc import Mapping

import pyarrow as pa

from cohabit.common import names
from cohabit.ingest.chunk import Chunk, Literal
from cohabit.ingest.options import TableConstraints
from cohabit.ingest.values.joined_times import with_joined_time


def with_added_columns(
    chunk: Chunk, folders: Mapping[str, str | None], table: TableConstraints
) -> Chunk:
    for name, value in folders.items():
        if names.find(name, chunk.table.column_names) is None:
            values = pa.repeat(pa.scalar(value, pa.string()), chunk.table.num_rows)
            chunk.table = chunk.table.append_column(name, values)
            chunk.untyped = {**chunk.untyped, name: Literal.ANY}
    for column in table.required:
        known_as = table.with_former([column])
        for name in known_as:
            if not any(names.find(each, chunk.table.column_names) for each in known_as):
                chunk.table = _with_struct_field(chunk.table, name)
                chunk = with_joined_time(chunk, name) if column == table.time else chunk
    return chunk


def _with_struct_field(table: pa.Table, name: str) -> pa.Table:
    """Give a dotted key, such as `user.id`, a column of its own."""
    flat = table
    while "." in name and any(pa.types.is_struct(field.type) for field in flat.schema):
        flat = flat.flatten()
        if found := names.find(name, flat.column_names):
            return table.append_column(found, flat[found])
    return table
