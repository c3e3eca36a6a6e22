"""Brings derived tables up to date: in part where that is possible, or else whole."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Derivation
from cohabit.common import names
from cohabit.common.column_types import stored_type, widen
from cohabit.common.feedback import Progress, notice
from cohabit.common.intervals import schema_with_durations
from cohabit.errors import CohabitError, EvaluationError, UsageError
from cohabit.files.commit import journal
from cohabit.files.runtime.budget import reporting_excess
from cohabit.files.runtime.cluster import StoreState, open_cluster
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.runtime.retries import retrying
from cohabit.files.runtime.tasks import TaskMetrics
from cohabit.query.derived.part import Part, PartExecution, Refresh
from cohabit.query.derived.ways import choose
from cohabit.query.execution import Execution
from cohabit.query.into import NewTable, store
from cohabit.query.recipe import Recipe
from cohabit.tables.derived import Changes, Unknown, changes_since, staleness, why_not_in_part
from cohabit.tables.maintain.compaction import compact_after_load
from cohabit.tables.read.snapshot import Snapshot, snapshots
from cohabit.tables.rewrite import Rewrite, write_rewrites
from cohabit.tables.upsert import Displaced
from cohabit.tables.write.writes import GroupWrite

Replan = Callable[[Recipe], Execution]


@dataclass(frozen=True)
class RefreshReport:
    """What `refresh` has done to one table."""

    table: str
    how: Literal["current", "part", "whole"]
    reason: str | None = None
    """Why the whole query was run again."""
    rows: int = 0
    """The number of rows that were computed."""
    replaced_rows: int = 0
    bytes_read: int = 0
    seconds: float = 0.0


def refresh(
    state: StoreState, tables: Sequence[str], plan: Replan, is_full: bool, progress: Progress
) -> list[RefreshReport]:
    """Refresh derived tables, each in a commit of its own, after those that it is derived from."""
    with open_cluster(state).catalog.read() as db:
        wanted = [catalog.get_table(db, name) for name in tables or catalog.table_names(db)]
        if plain := [table.name for table in wanted if tables and table.derivation is None]:
            raise UsageError(
                f"table {names.show(plain[0])} has no query to refresh it by",
                "a table that is made with --into remembers its query",
            )
        order: list[str] = []
        for table in wanted:
            _add_in_order(db, table.name, order, [])
    whole = {table.name for table in wanted if is_full}
    return refresh_each(state, order, plan, progress, whole)


def refresh_each(
    state: StoreState,
    order: Sequence[str],
    plan: Replan,
    progress: Progress,
    whole: Collection[str] = (),
) -> list[RefreshReport]:
    """Refresh just these tables, in this order. Those in `whole` run their whole queries."""
    reports, failures = [], {}
    for name in order:
        try:
            with rewriting_lock(state.directory, [name]):
                attempt = partial(_attempt, state, name, plan, name in whole)
                reports.append(retrying(partial(attempt, progress)))
        except CohabitError as error:
            # One table whose query no longer runs must not keep the others stale.
            failures[name] = error
            continue
        if reports[-1].how == "part":
            compact_after_load(state, name, progress)
    if failures:
        (name, first), *others = failures.items()
        for other, failure in others:
            notice(f"cannot refresh {names.show(other)}: {failure.message}")
        raise type(first)(f"cannot refresh {names.show(name)}: {first.message}", first.hint)
    return reports


def _add_in_order(db: Transaction, name: str, order: list[str], above: list[str]) -> None:
    table = catalog.find_table(db, name)
    if table is not None and table.derivation is not None and table.name not in (*order, *above):
        for source in table.derivation.inputs:
            _add_in_order(db, source, order, [*above, table.name])
        order.append(table.name)


def _attempt(
    state: StoreState, name: str, plan: Replan, is_full: bool, progress: Progress
) -> RefreshReport:
    started, cluster = time.perf_counter(), open_cluster(state)
    (table,) = snapshots(cluster, [name])
    if (derivation := table.record.derivation) is None:
        raise UsageError("a load has changed it meanwhile, and so it has no query")
    with table.view.read() as db:
        version = versions.latest(db, name, table.view.commit)
        is_current = not is_full and staleness(db, table.record) is None
        reason = "that was asked for" if is_full else why_not_in_part(db, table.record)
    if is_current or version is None:
        journal.settle(cluster)
        return RefreshReport(name, "current")
    recipe = Recipe.of(derivation)
    execution = plan(recipe)
    _check_inputs(derivation, execution)
    new = NewTable(name, True, derivation.key, derivation.time, None, recipe, version.number)
    new = new._replace(buckets=table.record.group.buckets)
    changes = Unknown(reason) if reason else _changes(table, derivation, execution)
    if not isinstance(changes, Unknown):
        known = Refresh(table, execution, changes)
        try:
            with reporting_excess(execution.budget):
                if isinstance(part := choose(known), Part):
                    return _store_part(known, part, new, started)
            changes = part
        except EvaluationError:
            # Only the whole query can tell whether that value counts.
            changes = Unknown("a task met a value on which its query fails")
    notice(f"{names.show(name)} is computed again whole, as {changes.reason}")
    with reporting_excess(execution.budget):
        store(execution, new)
    report = RefreshReport(name, "whole", changes.reason, replaced_rows=table.rows)
    return _with_figures(report, execution, TaskMetrics(), started)


def _store_part(known: Refresh, part: Part, new: NewTable, started: float) -> RefreshReport:
    table, execution = known.table, PartExecution(known.execution, part.plans)
    old, rows = [run for run, _ in part.hits], sum(count for _, count in part.hits)
    buckets = {run.bucket for run in old}
    seen = {run.file.path for bucket in buckets for run in known.stored[bucket]}
    displaced = Displaced(table.record.name, buckets, seen, old, [], rows)
    displace = partial(_displace, table, displaced, part.rewrites, execution.progress)
    store(execution, new._replace(replace=False, displace=displace))
    report = RefreshReport(table.record.name, "part", replaced_rows=rows)
    return _with_figures(report, execution, known.metrics, started)


def _with_figures(
    report: RefreshReport, execution: Execution, metrics: TaskMetrics, started: float
) -> RefreshReport:
    stats = execution.stats
    assert stats is not None
    size = sum(each.bytes_local + each.bytes_remote for each in (stats, metrics))
    return replace(report, rows=stats.rows, bytes_read=size, seconds=time.perf_counter() - started)


def _check_inputs(derivation: Derivation, execution: Execution) -> None:
    """Refuse to refresh a query that now reads other tables than it first did.

    A column's name may lead to another table by now, which would give other rows.
    """
    before, now = derivation.inputs, [each.record.name for each in execution.layout.inputs]
    if set(map(names.fold, before)) != set(map(names.fold, now)):
        raise UsageError(
            f"its query read {names.listing(before)}, and would now read {names.listing(now)}",
            "if that is right, run the query again with --into and --replace",
        )


def _changes(
    table: Snapshot, derivation: Derivation, execution: Execution
) -> dict[str, Changes] | Unknown:
    """Return the changes of each table that has any, if the table can take new rows as it is."""
    layout, record = execution.layout, table.record
    if record.group.space is not None:
        return Unknown("it is a layer")
    is_beside = derivation.key is None or tuple(derivation.key) == layout.key
    beside = layout.beside if is_beside else None
    is_apart = beside and not beside.is_everywhere and beside.record.group != record.group
    if is_apart or record.group.everywhere or record.key != tuple(derivation.key or layout.key):
        return Unknown("it is not bucketed as its query's tables are")
    for field in schema_with_durations(layout.schema) if layout.schema else ():
        stored = names.find(field.name, table.schema.names)
        if stored and widen(table.schema.field(stored).type, stored_type(field.type)) is None:
            return Unknown(f"its column {names.show(stored)} has another type now")
    found = {}
    for source in layout.inputs:
        read = names.resolve(source.record.name, list(derivation.inputs), "input", "its query")
        changes = changes_since(source, derivation.inputs[read])
        if isinstance(changes, Unknown):
            return changes
        if changes.runs:
            found[source.record.name] = changes
    return found


def _displace(
    table: Snapshot,
    displaced: Displaced,
    rewrites: Sequence[Rewrite],
    progress: Progress,
    writes: GroupWrite,
) -> Displaced:
    return replace(
        displaced, new=write_rewrites(writes, table, rewrites, partial(progress, "writing"))
    )
