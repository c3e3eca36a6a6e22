"""Makes an input follow what `alter` has done to its table's columns."""

from collections import defaultdict
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.feedback import notice
from cohabit.common.logical_types import FOR_DUCKDB, converted_field, described
from cohabit.errors import InputError
from cohabit.ingest.chunk import Chunk
from cohabit.ingest.options import ReadOptions, TableConstraints


def followed_options(options: ReadOptions, table: TableConstraints) -> ReadOptions:
    """Give `--type` and `--null` the columns' present names, and add the types that `alter` set."""
    altered = table.alterations
    if not any(altered):
        return options
    types: dict[str, str | pa.DataType] = {
        names.fold(field.name): converted_field(field, FOR_DUCKDB).type
        for field in table.schema
        if altered.types.get(names.fold(field.name)) == described(field)
    }
    for name, kind in (options.types or {}).items():
        if present := altered.present_name(name):
            types[names.fold(present)] = kind
    nulls = []
    for entry in [options.null] if isinstance(options.null, str) else options.null or []:
        owner, has_owner, spelling = entry.partition("=")
        nulls.append(f"{altered.present_name(owner) or owner}={spelling}" if has_owner else entry)
    return replace(options, types=types, null=nulls or None)


def with_former_columns(table: TableConstraints) -> TableConstraints:
    """Add each renamed column under its former names, as a format's reader meets those."""
    former = [
        field.with_name(name)
        for field in table.schema
        for name in table.alterations.former_names([field.name])
        if not names.find(name, table.schema.names)
    ]
    return replace(table, schema=pa.schema([*table.schema, *former])) if former else table


class Renaming:
    """Renames and drops the columns of one load's chunks. Several threads may call `followed`."""

    def __init__(self, table: TableConstraints) -> None:
        self._altered = table.alterations
        self._met: dict[str, str | None] = {}

    def followed(self, chunk: Chunk, *, has_fixed_columns: bool) -> Chunk:
        if not self._altered.names:
            return chunk
        given, by_name = chunk.table.column_names, defaultdict(list)
        for index, name in enumerate(given):
            new = self._new_name(name, chunk, has_fixed_columns)
            if new != name:
                self._met[name] = new
            if new is not None:
                by_name[names.fold(new)].append((index, new))
        fields, columns, untyped = [], [], {}
        for sources in by_name.values():
            (index, new), column = _merged(chunk, sources)
            fields.append(chunk.table.field(index).with_name(new).with_type(column.type))
            columns.append(column)
            if given[index] in chunk.untyped:
                untyped[new] = chunk.untyped[given[index]]
        table = pa.Table.from_arrays(columns, schema=pa.schema(fields))
        return replace(chunk, table=table, untyped=untyped)

    def report(self) -> None:
        for old, new in sorted(self._met.items()):
            fate = f"loaded as {names.show(new)}" if new else "left out"
            done = "renamed" if new else "dropped"
            notice(f"column {names.show(old)} is {fate}, as `cohabit alter` has {done} it")

    def _new_name(self, name: str, chunk: Chunk, has_fixed_columns: bool) -> str | None:
        former = names.find(name, self._altered.names)
        if former is None:
            return name
        # Another column may have taken this name. An input without that one has the new names.
        takers = self._altered.former_names([name])
        if not takers or any(names.find(each, chunk.table.column_names) for each in takers):
            return self._altered.names[former]
        if has_fixed_columns or not chunk.table.num_rows:
            return name
        raise InputError(
            f"{chunk.source}: {names.show(name)} may be the former column of that name, or the one"
            f" that was {names.show(takers[0])}",
            f"if inputs have the new names, say so with `cohabit alter --rename {name}={name}`",
        )


def _merged(
    chunk: Chunk, sources: list[tuple[int, str]]
) -> tuple[tuple[int, str], pa.ChunkedArray]:
    """Make one column of those that have its old and new names, as when a log's fields change."""
    table = chunk.table
    filled = [each for each in sources if table[each[0]].null_count < table.num_rows]
    first, *others = filled or sources[:1]
    merged = table[first[0]]
    for index, new in others:
        ours, theirs = arrays.decoded(merged), arrays.decoded(table[index])
        is_comparable = ours.type == theirs.type and not pa.types.is_nested(ours.type)
        if not is_comparable or pc.any(pc.not_equal(ours, theirs)).as_py():
            old = next(n for i, _ in sources if (n := table.column_names[i]) != new)
            raise InputError(
                f"{chunk.source} has {names.listing(table.column_names[i] for i, _ in sources)},"
                f" which `cohabit alter` has made one column, and they differ",
                f"after `cohabit alter --rename {old}={old}`, {old} is a column of its own again",
            )
        merged = pc.coalesce(ours, theirs)
    return first, merged
