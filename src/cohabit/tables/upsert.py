"""Makes way for a batch whose rows replace those with the same key."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from cohabit.catalog import tables as catalog
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Run
from cohabit.common import arrays, names
from cohabit.common.compiled import Mask
from cohabit.common.feedback import Progress
from cohabit.errors import InputError
from cohabit.files.runtime.read_view import viewing
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.tables.layout.ordering import numbered
from cohabit.tables.read.scan import Scan, joined, read_whole
from cohabit.tables.read.snapshot import Snapshot, by_bucket
from cohabit.tables.rewrite import Rewrite, changed_meanwhile, swap, write_rewrites
from cohabit.tables.write.run_writer import RunLayout
from cohabit.tables.write.target import LoadTarget
from cohabit.tables.write.writes import GroupWrite


@dataclass(frozen=True)
class Displaced:
    """The runs that a batch takes rows from, and those that it has written in their place."""

    table: str
    buckets: set[int]
    seen: set[str]
    """The paths of the runs that these buckets had."""
    old: list[Run]
    new: list[Run]
    rows: int

    def record(self, db: Transaction, commit: int) -> None:
        """Swap the old runs for the new in the catalog, or raise if the buckets have changed.

        A run that has come since might hold one of the batch's keys.
        """
        record = catalog.find_table(db, self.table)
        present = catalog.runs(db, record, commit, self.buckets) if record else []
        if {run.file.path for run in present} != self.seen:
            raise changed_meanwhile(self.table)
        swap(db, commit, self.table, self.old, self.new)


def displace(
    writes: GroupWrite,
    target: LoadTarget,
    batch: Sequence[Run],
    layout: RunLayout,
    progress: Progress,
) -> Displaced:
    """Write the table's runs that share a key with `batch` again, without those keys."""
    cluster = writes.cluster
    with viewing(cluster) as (db, view):
        record = catalog.find_table(db, target.name)
    if (record and record.group) != (target.appends_to and target.appends_to.group):
        raise changed_meanwhile(target.name)
    table, added = record and Snapshot(record, view), by_bucket(batch)
    stored = table.runs(added.keys()) if table else []
    key = pa.schema(map(layout.schema.field, layout.key))
    scans = {bucket: Scan(runs, key, layout.key) for bucket, runs in added.items()}
    runs_of = by_bucket(stored)
    tasks = [
        Task(
            partial(_count, scan, runs_of.get(bucket, [])),
            [run.file for run in (*scan.runs, *runs_of.get(bucket, []))],
        )
        for bucket, scan in scans.items()
    ]
    hits = list(run_tasks(cluster, tasks, TaskMetrics(), partial(progress, "matching")))
    rewrites = [
        Rewrite([run], partial(_unmatched, scans[run.bucket]))
        for run, count in hits
        if count < run.rows
    ]
    new = write_rewrites(writes, table, rewrites, partial(progress, "writing")) if table else []
    seen, rows = {run.file.path for run in stored}, sum(count for _, count in hits)
    return Displaced(target.name, set(added), seen, [run for run, _ in hits], new, rows)


def _count(batch: Scan, stored: Sequence[Run], task: TaskContext) -> Iterator[tuple[Run, int]]:
    keys = _keys(batch, task)
    _check_unique(keys)
    for run in stored:
        if count := int(_is_among(read_whole(task.reader, run, batch), keys).sum()):
            yield run, count


def _unmatched(batch: Scan, table: pa.Table, task: TaskContext) -> pa.Table:
    return table.filter(arrays.arrow(~_is_among(table.select(batch.key), _keys(batch, task))))


def _keys(batch: Scan, task: TaskContext) -> pa.Table:
    return joined([read_whole(task.reader, run, batch) for run in batch.runs], batch.schema)


def _is_among(rows: pa.Table, keys: pa.Table) -> Mask:
    numbers = numbered(arrays.concatenate([keys, rows]).columns)
    return np.isin(numbers[keys.num_rows :], numbers[: keys.num_rows])


def _check_unique(keys: pa.Table) -> None:
    hint = "--upsert takes one row for each key; nothing was committed"
    for name in keys.column_names:
        if keys[name].null_count:
            raise InputError(f"the batch has a row with no {names.show(name)}", hint)
    numbers = numbered(keys.columns)
    if len(repeated := np.flatnonzero(np.bincount(numbers).take(numbers) > 1)):
        key = ", ".join(names.show(column[repeated[0]].as_py()) for column in keys.columns)
        raise InputError(f"the batch has several rows with the key {key}", hint)
