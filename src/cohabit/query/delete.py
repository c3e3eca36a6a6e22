"""Deletes the rows for which a condition holds. Only the files that have some are rewritten."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.records import Run
from cohabit.catalog.versions import Change
from cohabit.common import arrays, names
from cohabit.common.feedback import Progress, notice
from cohabit.errors import UsageError
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import StoreState, open_cluster
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.runtime.tasks import Task, TaskContext, TaskMetrics, retrying, run_tasks
from cohabit.query.plan.alignment import selection_of
from cohabit.query.sql.trees.expressions import Filter
from cohabit.tables.derived import is_made_from, lost_inputs
from cohabit.tables.read.scan import Scan, read_whole
from cohabit.tables.read.snapshot import Snapshot, by_bucket, check_writable, snapshots
from cohabit.tables.rewrite import Rewrite, RewriteReport, report_of, rewrite


def delete(
    store: StoreState, table: str, where: str, dry_run: bool, progress: Progress
) -> RewriteReport:
    attempt = partial(_attempt, store, table, where, dry_run, progress)
    if dry_run:
        return attempt()
    snapshots(open_cluster(store), [table])
    with rewriting_lock(store.directory, [table]):
        return retrying(attempt)


def _attempt(
    store: StoreState, name: str, where: str, dry_run: bool, progress: Progress
) -> RewriteReport:
    cluster = open_cluster(store)
    (table,) = snapshots(cluster, [name])
    check_writable(table.record)
    record, condition = table.record, Filter.deliberate("--where", where, table.schema)
    if volatile := condition.volatile:
        raise UsageError(f"--where cannot use {volatile}(), which gives another value each time")
    selection = selection_of(table, condition.pins([table.schema.field(k) for k in record.key]))
    if record.time is not None:
        selection &= condition.times(table.schema.field(record.time))
    read = pa.schema(map(table.schema.field, condition.columns))
    tasks = [
        Task(partial(_count, condition, read, runs), [run.file for run in runs])
        for runs in by_bucket(table.selected(selection, with_copies=True)).values()
    ]
    hits = list(run_tasks(cluster, tasks, TaskMetrics(), partial(progress, "matching")))
    old, keep = [run for run, _ in hits], partial(_others, condition)
    new: list[Run] = []
    with table.view.read() as db:
        last = versions.latest(db, name)
    # Rows that were given up may be among the deleted ones, and must then never come back.
    if not dry_run and (hits or (last and any(hole.group for hole in last.holes))):
        rewrites = [Rewrite([run], keep) for run, count in hits if count < run.rows]
        new = rewrite(cluster, table, old, rewrites, partial(progress, "writing"), Change("delete"))
    elif not dry_run:
        journal.settle(cluster)
    if hits and not dry_run:
        _name_derived_tables(table)
    return report_of([record.name], sum(n for run, n in hits if not run.is_copy), old, new)


def _name_derived_tables(table: Snapshot) -> None:
    own = table.record.name
    with table.view.read() as db:
        others = [name for name in catalog.table_names(db) if name != own]
        derived = [name for name in others if is_made_from(db, name, own)]
        cut_off = [name for name in others if lost_inputs(db, catalog.get_table(db, name))]
    if cut_off:
        notice(
            f"what was made from these rows may stay in {names.listing(cut_off)}, which cannot be"
            " refreshed, as an input is gone"
        )
    if derived:
        listed = names.listing(derived)
        notice(f"what was made from these rows stays in {listed} until `cohabit refresh`")


def _count(
    condition: Filter, schema: pa.Schema, runs: Sequence[Run], task: TaskContext
) -> Iterator[tuple[Run, int]]:
    for run in runs:
        table = read_whole(task.reader, run, Scan([run], schema, ()))
        if count := len(condition.rows(table, run.rows)):
            yield run, count


def _others(condition: Filter, table: pa.Table, task: TaskContext) -> pa.Table:
    stays = np.ones(table.num_rows, np.bool_)
    stays[condition.rows(table, table.num_rows)] = False
    return table.filter(arrays.arrow(stays))
