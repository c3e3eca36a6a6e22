"""Sends a table's rows to other buckets: for a query's shuffle, or for good."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import arrays
from cohabit.common.column_types import conform
from cohabit.files.runtime.budget import Budget
from cohabit.files.runtime.cluster import Cluster
from cohabit.files.runtime.tasks import Tally, Task, TaskContext, run_tasks
from cohabit.tables.read.scan import Scan, read_pieces
from cohabit.tables.read.slices import slice_bytes
from cohabit.tables.read.snapshot import Snapshot, by_bucket
from cohabit.tables.shuffle.exchange import Exchange, Stash, Stashed
from cohabit.tables.write.run_writer import Layout

ToKey = Callable[[str, pa.ChunkedArray, pa.DataType], pa.Array]
"""Brings a named column to a key's type."""


def redistribute(
    cluster: Cluster,
    rows: Exchange,
    table: Snapshot,
    runs: Sequence[Run],
    layout: Layout,
    to_key: ToKey,
    on_progress: Callable[[float], None],
    budget: Budget | None = None,
) -> Tally:
    stored, tally = pa.schema(map(table.schema.field, layout.schema.names)), Tally()
    scatter = partial(_scatter, rows.stash, stored, layout, to_key)
    tasks = [
        Task(partial(scatter, of_bucket), [run.file for run in of_bucket])
        for of_bucket in by_bucket(runs).values()
    ]
    rows.blocks += run_tasks(cluster, tasks, tally, on_progress, budget)
    return tally


def keyed(table: pa.Table, layout: Layout, to_key: ToKey) -> pa.Table:
    for name in layout.key:
        key = to_key(name, arrays.decoded(table[name]), layout.schema.field(name).type)
        table = table.set_column(table.schema.get_field_index(name), name, key)
    return conform(table, layout.schema, keep_dictionaries=True)


def _scatter(
    stash: Stash,
    stored: pa.Schema,
    layout: Layout,
    to_key: ToKey,
    runs: list[Run],
    task: TaskContext,
) -> Iterator[Stashed]:
    tables = read_pieces(task.reader, Scan(runs, stored, ()), slice_bytes(task))
    return stash((keyed(table, layout, to_key) for table in tables), task)
