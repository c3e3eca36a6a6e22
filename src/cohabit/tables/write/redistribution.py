"""Sends a table's rows to other buckets: for a query's shuffle, or for good."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import arrays
from cohabit.common.column_types import conform
from cohabit.files.runtime.runner import Runner
from cohabit.files.runtime.tasks import Task, TaskContext
from cohabit.tables.read.scan import Scan, read_pieces
from cohabit.tables.read.slices import slice_bytes
from cohabit.tables.read.snapshot import Snapshot, by_bucket
from cohabit.tables.shuffle.exchange import Origin, ShuffleBlock, ShuffleWriter, WaitingBlocks
from cohabit.tables.write.run_writer import RunLayout

ToKey = Callable[[str, pa.ChunkedArray, pa.DataType], pa.Array]
"""Brings a named column to a key's type."""


def redistribute(
    runner: Runner,
    rows: WaitingBlocks,
    table: Snapshot,
    runs: Sequence[Run],
    layout: RunLayout,
    to_key: ToKey,
) -> None:
    stored = pa.schema(map(table.schema.field, layout.schema.names))
    scatter = partial(_scatter, rows.shuffle_writer, stored, layout, to_key)

    def scattered(parts: list[list[Run]]) -> list[list[ShuffleBlock]]:
        tasks = [Task(partial(scatter, own), [run.file for run in own]) for own in parts]
        return list(runner.run("shuffling", tasks))

    parts = list(by_bucket(runs).values())
    rows.add(list(map(Origin, scattered(parts), parts)), scattered)


def keyed(table: pa.Table, layout: RunLayout, to_key: ToKey) -> pa.Table:
    for name in layout.key:
        key = to_key(name, arrays.decoded(table[name]), layout.schema.field(name).type)
        table = table.set_column(table.schema.get_field_index(name), name, key)
    return conform(table, layout.schema, keep_dictionaries=True)


def _scatter(
    shuffle_writer: ShuffleWriter,
    stored: pa.Schema,
    layout: RunLayout,
    to_key: ToKey,
    runs: list[Run],
    task: TaskContext,
) -> Iterator[list[ShuffleBlock]]:
    tables = read_pieces(task.reader, Scan(runs, stored, (), only_copies=True), slice_bytes(task))
    yield list(shuffle_writer((keyed(table, layout, to_key) for table in tables), task))
