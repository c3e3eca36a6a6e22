"""Deletes the rows for which a condition holds. Only the files that have some are rewritten."""

from functools import partial

import pyarrow as pa

from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.records import Run
from cohabit.catalog.versions import Change
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.errors import UsageError
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import StoreState, open_cluster
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.runtime.tasks import retrying
from cohabit.query.plan.alignment import selection_of
from cohabit.query.sql.trees.expressions import Filter
from cohabit.tables.derived import is_made_from, lost_inputs
from cohabit.tables.matching import matches, matching_rows, removals
from cohabit.tables.read.snapshot import Snapshot, check_writable, snapshots
from cohabit.tables.rewrite import RewriteReport, report_of, rewrite
from cohabit.tables.write.request import Condition


def delete(
    store: StoreState, table: str, where: str, dry_run: bool, progress: Progress
) -> RewriteReport:
    attempt = partial(_attempt, store, table, where, dry_run, progress)
    if dry_run:
        return attempt()
    snapshots(open_cluster(store), [table])
    with rewriting_lock(store.directory, [table]):
        return retrying(attempt)


def condition_for(option: str, sql: str, table: Snapshot) -> Condition:
    """Check the condition that says which rows of a table are to go."""
    record, checked = table.record, Filter.deliberate(option, sql, table.schema)
    if volatile := checked.volatile:
        raise UsageError(f"{option} cannot use {volatile}(), which gives another value each time")
    selection = selection_of(table, checked.pins([table.schema.field(k) for k in record.key]))
    if record.time is not None:
        selection &= checked.times(table.schema.field(record.time))
    return Condition(pa.schema(map(table.schema.field, checked.columns)), checked.rows, selection)


def _attempt(
    store: StoreState, name: str, where: str, dry_run: bool, progress: Progress
) -> RewriteReport:
    cluster = open_cluster(store)
    (table,) = snapshots(cluster, [name])
    check_writable(table.record)
    record, condition = table.record, condition_for("--where", where, table)
    runs = table.selected(condition.selection, with_copies=True)
    hits = matches(cluster, condition, runs, partial(progress, "matching"))
    old = [run for run, _ in hits]
    new: list[Run] = []
    with table.view.read() as db:
        last = versions.latest(db, name)
    # Rows that were given up may be among the deleted ones, and must then never come back.
    if not dry_run and (hits or (last and any(hole.group for hole in last.holes))):
        rewrites = removals(condition, hits)
        new = rewrite(cluster, table, old, rewrites, partial(progress, "writing"), Change("delete"))
    elif not dry_run:
        journal.settle(cluster)
    if hits and not dry_run:
        _name_derived_tables(table)
    return report_of([record.name], matching_rows(hits), old, new)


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
