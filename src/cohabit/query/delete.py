"""Deletes the rows for which a condition holds. Only the files that have some are rewritten."""

from functools import partial

from cohabit.catalog import versions
from cohabit.catalog.records import Run
from cohabit.catalog.versions import Change
from cohabit.common.feedback import Progress
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import StoreState, open_cluster
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.runtime.retries import retrying
from cohabit.query.derived.followers import all_copies, name_derived_tables, refresh_copies
from cohabit.query.derived.refresh import Replan
from cohabit.tables.matching import matches, matching_rows, removals
from cohabit.tables.read.snapshot import check_writable, snapshots
from cohabit.tables.rewrite import RewriteReport, report_of, rewrite
from cohabit.tables.write.request import MakeCondition


def delete(
    store: StoreState,
    table: str,
    where: MakeCondition,
    dry_run: bool,
    plan: Replan,
    progress: Progress,
) -> RewriteReport:
    """Delete rows, and then refresh the table's copies, so that an erasure reaches them."""
    attempt = partial(_attempt, store, table, where, dry_run, progress)
    if dry_run:
        return attempt()
    snapshots(open_cluster(store), [table])
    with rewriting_lock(store.directory, [table]):
        report = retrying(attempt)
    # Also if nothing was deleted, as an earlier delete may have been stopped right here.
    copies = all_copies(store, table)
    refresh_copies(store, copies, plan, progress, "the rows are deleted")
    if report.rows:
        name_derived_tables(store, table, copies, "these rows")
    return report


def _attempt(
    store: StoreState, name: str, where: MakeCondition, dry_run: bool, progress: Progress
) -> RewriteReport:
    cluster = open_cluster(store)
    (table,) = snapshots(cluster, [name])
    check_writable(table.record)
    record, condition = table.record, where(table.record)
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
    return report_of([record.name], matching_rows(hits), old, new)
