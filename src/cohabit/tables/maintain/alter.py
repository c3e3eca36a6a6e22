"""Drops, renames and retypes a table's columns, by writing each of its runs again.

Loads go on meanwhile. What they add is rewritten too, until a pass finds nothing new.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.changes import require_newest_format
from cohabit.catalog.records import Run, TableRecord
from cohabit.catalog.versions import Change
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.common.units import counted
from cohabit.errors import InputError
from cohabit.files.runtime.cluster import Cluster, StoreState, open_cluster
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.runtime.retries import retrying
from cohabit.files.runtime.runner import run_tasks
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics
from cohabit.tables.layout.schema_evolution import SchemaEvolution
from cohabit.tables.maintain.column_changes import AlterRequest, ColumnChanges
from cohabit.tables.read.duplicates import Uniqueness
from cohabit.tables.read.scan import Scan, read_whole
from cohabit.tables.read.snapshot import Snapshot, by_bucket, schema_of, snapshots
from cohabit.tables.rewrite import (
    Rewrite,
    RewriteReport,
    changed_meanwhile,
    own_rows,
    report_of,
    swap,
    write_rewrites,
)
from cohabit.tables.write.writes import GroupWrite, writing

Announce = Callable[[TableRecord], None]
"""A callback that gets a table's coming definition, before any file is read."""


def alter(
    store: StoreState,
    name: str,
    request: AlterRequest,
    *,
    is_dry_run: bool,
    announce: Announce,
    progress: Progress,
) -> RewriteReport:
    (table,) = snapshots(cluster := open_cluster(store), [name])
    changes = ColumnChanges.checked(table.record, request)
    announce(changes.record(table.record))
    if is_dry_run:
        runs = table.runs(with_copies=True) if changes.changes_files else []
        _extents(cluster, table, changes, runs, progress)
        return report_of([table.record.name], own_rows(runs), runs, [])
    with rewriting_lock(store.directory, [name]):
        report = retrying(partial(_attempt, store, name, request, progress))
    if table.record.derivation and changes.changes_files:
        notice(f"{table.owner} has other columns now, and so has forgotten its query")
    return report


def _attempt(
    store: StoreState, name: str, request: AlterRequest, progress: Progress
) -> RewriteReport:
    (table,) = snapshots(cluster := open_cluster(store), [name])
    with writing(cluster, table.record.group) as writes:
        work = _Altering(writes, ColumnChanges.checked(table.record, request), progress)
        while work.catch_up(table):
            (table,) = snapshots(cluster, [name])
            if table.record.group != writes.group:
                raise changed_meanwhile(name)
            if ColumnChanges.checked(table.record, request) != work.changes:
                raise changed_meanwhile(name)
        return work.publish(table.record)


class _Altering:
    """The runs that have been written with the new columns so far. None is visible yet."""

    def __init__(self, writes: GroupWrite, changes: ColumnChanges, progress: Progress) -> None:
        self.changes = changes
        self._writes, self._progress = writes, progress
        self._read: dict[str, Run] = {}
        self._written: list[Run] = []
        self._retyped = SchemaEvolution(())

    def catch_up(self, table: Snapshot) -> bool:
        """Rewrite the runs that have not been rewritten yet, and return whether there were any."""
        runs = [run for run in table.runs(with_copies=True) if run.file.path not in self._read]
        if not runs or not self.changes.changes_files:
            return False
        for extents in _extents(self._writes.cluster, table, self.changes, runs, self._progress):
            self._retyped.add(pa.schema([]), extents, table.owner)
        altered = Snapshot(self.changes.record(table.record), table.view)
        rewrites = [Rewrite([run], partial(_changed, self.changes), table.schema) for run in runs]
        on_progress = partial(self._progress, "writing")
        self._written += write_rewrites(self._writes, altered, rewrites, on_progress)
        self._read.update((run.file.path, run) for run in runs)
        return True

    def publish(self, old: TableRecord) -> RewriteReport:
        new = self.changes.record(old)
        new = replace(new, extents=new.extents | self._retyped.extents)
        if any(names.find(name, old.unique) for name in self.changes.new_types):
            self._check_unique(new)
        read = list(self._read.values())
        with self._writes.publishing(self._written) as (db, commit):
            live = {run.file.path for run in catalog.runs(db, old, commit, with_copies=True)}
            is_covered = live == self._read.keys() or not self.changes.changes_files
            if catalog.find_table(db, old.name) != old or not is_covered:
                raise changed_meanwhile(old.name)
            require_newest_format(db)
            catalog.save_table(db, new)
            swap(db, commit, old.name, read, self._written)
            versions.record(db, old.name, commit, Change("alter", retypes=self._retypes(old)))
        return report_of([old.name], own_rows(read), read, self._written)

    def _retypes(self, old: TableRecord) -> bool:
        """Tell whether earlier input would now be read as other values."""
        changes = self.changes
        former = [*old.alterations.names, *changes.new_names]
        is_reused = any(names.find(new, former) for new in changes.new_names.values() if new)
        return bool(changes.new_types or changes.released or is_reused)

    def _check_unique(self, table: TableRecord) -> None:
        uniqueness = Uniqueness.of(schema_of(table), table.key, table.unique)
        checking = partial(self._progress, "checking")
        if count := uniqueness.count_repeats(self._writes.cluster, self._written, checking):
            raise InputError(
                f"with the new type, table {names.show(table.name)} would have"
                f" {counted(count, 'duplicate')} in its unique columns",
                "nothing was changed; delete those rows first",
            )


def _changed(changes: ColumnChanges, table: pa.Table, task: TaskContext) -> pa.Table:
    return changes.rows(table)


def _extents(
    cluster: Cluster,
    table: Snapshot,
    changes: ColumnChanges,
    runs: Sequence[Run],
    progress: Progress,
) -> list[dict[str, tuple[int, int]]]:
    """Convert just the retyped columns, so that a bad value shows early, and give their extents."""
    if not changes.new_types:
        return []
    columns = pa.schema(map(table.schema.field, (*table.record.key, *changes.new_types)))
    tasks = [
        Task(partial(_measured, changes, columns, own), [run.file for run in own])
        for own in by_bucket(runs).values()
    ]
    return list(run_tasks(cluster, tasks, TaskMetrics(), partial(progress, "checking")))


def _measured(
    changes: ColumnChanges, columns: pa.Schema, runs: Sequence[Run], task: TaskContext
) -> Iterator[dict[str, tuple[int, int]]]:
    found = SchemaEvolution(())
    for run in runs:
        rows = changes.rows(read_whole(task.reader, run, Scan([run], columns, ())))
        found.add_rows(rows.select(range(len(changes.key), len(columns))), "the table")
    yield found.extents
