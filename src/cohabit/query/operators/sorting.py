"""Sorts events by unit and time within a task, through runs on disk if they are too many."""

from collections.abc import Iterable, Iterator
from itertools import chain, count

import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.column_types import cast, is_bytes
from cohabit.files.commit.destination import Destination
from cohabit.files.runtime.scratch import private_disk
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.interface import Events
from cohabit.tables.layout.ordering import key_codes, order_by_leading
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.slices import HotKey, Slice, key_slices, slice_bytes
from cohabit.tables.write.run_writer import RunLayout, write_run

_SLICES_HELD = 2
"""A query's rows may take more room than the slice that they come from."""


def sorted_slices(
    context: TaskContext, tables: Iterable[pa.Table], events: Events
) -> Iterator[Slice | HotKey]:
    """Yield the events in slices of whole units. Those with equal times keep their order."""
    batches = _in_lists(tables, _SLICES_HELD * slice_bytes(context))
    first, is_last = next(batches)
    if is_last:
        if first:
            yield [[_sorted(first, events)]]
        return
    layout = RunLayout(events.schema, events.key, events.time)
    with private_disk(context, events.commit) as (storage, reader):
        place = Destination("spill", "0", "", False, False, None, (context.node,))
        runs = [
            write_run(rows, layout, 0, str(number), place, storage)
            for number, rows in zip(count(), chain([first], (rows for rows, _ in batches)))
            if rows
        ]
        own = TaskContext(context.node, reader, storage, [context.node], context.memory_bytes)
        yield from key_slices(own, [Scan(runs, events.schema, events.key)])


def compacted(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Give a query's rows the types of `schema`, with their text in dictionaries."""
    columns = []
    for column, kind in zip(table.columns, schema.types, strict=True):
        if not is_bytes(kind):
            columns.append(cast(column, kind))
        elif pa.types.is_dictionary(column.type):
            columns.append(column.cast(pa.dictionary(pa.int32(), kind)))
        else:
            columns.append(cast(column, kind).dictionary_encode())
    return pa.table(columns, schema.names)


def _in_lists(tables: Iterable[pa.Table], most_bytes: int) -> Iterator[tuple[list[pa.Table], bool]]:
    """Yield lists of about `most_bytes`, each with whether it is the last, which may be empty."""
    waiting, size = list[pa.Table](), 0
    for table in (table for table in tables if table.num_rows):
        if size > most_bytes:
            yield waiting, False
            waiting, size = [], 0
        waiting.append(table)
        size += table.nbytes
    yield waiting, True


def _sorted(tables: list[pa.Table], events: Events) -> pa.Table:
    """Sort tables into one, and empty the list to free their memory."""
    table = arrays.concatenate(tables)
    tables.clear()
    key = key_codes([table[name] for name in events.key])
    return table.take(arrays.arrow(order_by_leading(key, key_codes([table[events.time]]))))
