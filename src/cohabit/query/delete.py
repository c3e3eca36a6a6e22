"""Deletes the rows for which a condition holds. Only the files that have some are rewritten."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import pyarrow as pa

from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.records import Run
from cohabit.catalog.versions import Change
from cohabit.common import names
from cohabit.common.feedback import Progress, notice
from cohabit.errors import CohabitError, UsageError
from cohabit.files.commit import journal
from cohabit.files.runtime.cluster import StoreState, open_cluster
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.runtime.tasks import retrying
from cohabit.query.copies import copies_of
from cohabit.query.derived.refresh import Replan, refresh_each
from cohabit.query.plan.alignment import selection_of
from cohabit.query.sql.trees.expressions import Filter
from cohabit.tables.derived import is_made_from, lost_inputs
from cohabit.tables.matching import matches, matching_rows, removals
from cohabit.tables.read.snapshot import Snapshot, StoreSnapshot, check_writable, snapshots
from cohabit.tables.rewrite import RewriteReport, report_of, rewrite
from cohabit.tables.write.request import Condition


def delete(
    store: StoreState, table: str, where: str, dry_run: bool, plan: Replan, progress: Progress
) -> RewriteReport:
    """Delete rows, and then refresh the table's copies, so that an erasure reaches them."""
    attempt = partial(_attempt, store, table, where, dry_run, progress)
    if dry_run:
        return attempt()
    snapshots(open_cluster(store), [table])
    with rewriting_lock(store.directory, [table]):
        report = retrying(attempt)
    # Also if nothing was deleted, as an earlier delete may have been stopped right here.
    copies = _all_copies(store, table)
    try:
        refresh_each(store, copies, plan, progress)
    except CohabitError as error:
        raise type(error)(
            f"the rows are deleted, but stay in a copy: {error.message}",
            "run the delete again, or drop the copy",
        ) from error
    if report.rows:
        _name_derived_tables(snapshots(open_cluster(store), [table])[0], copies)
    return report


def _all_copies(store: StoreState, name: str) -> list[str]:
    """List a table's copies and theirs, each after the table that it is made from."""
    tables = StoreSnapshot(open_cluster(store))
    found = {each.record.name: each for each in filter(None, [tables.find(name)])}
    waiting = list(found.values())
    while waiting:
        table = waiting.pop()
        copies = (each for each in copies_of(table, tables) if not _is_of_namesake(each, table))
        new = [each for each in copies if each.record.name not in found]
        found |= {each.record.name: each for each in new}
        waiting += new
    return list(found)[1:]


def _is_of_namesake(copy: Snapshot, table: Snapshot) -> bool:
    """Return whether a copy was made from a table that was dropped, and whose name another has."""
    assert copy.record.derivation is not None
    read = copy.record.derivation.inputs[table.record.name]
    with table.view.read() as db:
        history = versions.between(db, table.record.name, read.number, table.view.commit)
    return any(old.group is None and new.action != "undo" for old, new in pairwise(history))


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
    return report_of([record.name], matching_rows(hits), old, new)


def _name_derived_tables(table: Snapshot, refreshed: Sequence[str]) -> None:
    own = table.record.name
    with table.view.read() as db:
        others = [name for name in catalog.table_names(db) if name not in (own, *refreshed)]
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
