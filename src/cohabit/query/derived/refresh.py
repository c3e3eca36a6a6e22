"""Brings derived tables up to date: by time, by bucket, or by running the query again."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from cohabit.catalog import tables as catalog
from cohabit.catalog import versions
from cohabit.catalog.database import Transaction
from cohabit.catalog.records import Derivation, Run
from cohabit.common import names
from cohabit.common.column_types import stored_type, widen
from cohabit.common.feedback import Progress, notice
from cohabit.errors import CohabitError, UsageError
from cohabit.files.commit import journal
from cohabit.files.runtime.budget import reporting_excess
from cohabit.files.runtime.cluster import StoreState, open_cluster
from cohabit.files.runtime.locks import rewriting_lock
from cohabit.files.runtime.tasks import Task, TaskMetrics, retrying, run_tasks
from cohabit.query.derived.resume import Resumer
from cohabit.query.execution import Execution
from cohabit.query.into import NewTable, store
from cohabit.query.operators.planning import OperatorRun
from cohabit.query.plan.steps import KeyOperator
from cohabit.query.recipe import Recipe
from cohabit.tables.derived import Changed, Unknown, changes_since, staleness, why_not_in_part
from cohabit.tables.maintain.compaction import compact_after_load
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.snapshot import Snapshot, by_bucket, snapshots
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
    named, reports, failures = {table.name for table in wanted}, [], {}
    for name in order:
        try:
            with rewriting_lock(state.directory, [name]):
                attempt = partial(_attempt, state, name, plan, is_full and name in named)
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
    changed = Unknown(reason) if reason else _changes(table, derivation, execution)
    metrics, replaced = TaskMetrics(), table.rows
    if isinstance(changed, Unknown):
        notice(f"{names.show(name)} is computed again whole, as {changed.reason}")
        reason = changed.reason
    else:
        displaced, rewrites = _narrow(table, execution, changed, metrics)
        displace = partial(_displace, table, displaced, rewrites, progress)
        new, replaced = new._replace(replace=False, displace=displace), displaced.rows
    with reporting_excess(execution.budget):
        store(execution, new)
    stats = execution.stats
    assert stats is not None
    return RefreshReport(
        table=name,
        how="part" if reason is None else "whole",
        reason=reason,
        rows=stats.rows,
        replaced_rows=replaced,
        bytes_read=sum(each.bytes_local + each.bytes_remote for each in (stats, metrics)),
        seconds=time.perf_counter() - started,
    )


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


def _changes(table: Snapshot, derivation: Derivation, execution: Execution) -> Changed | Unknown:
    layout, group = execution.layout, table.record.group
    beside = layout.beside.record.group if layout.beside else None
    if group.space is not None:
        return Unknown("it is a layer")
    if not layout.local_inputs or beside is None:
        return Unknown("its rows depend on more than one bucket")
    if (table.record.key, group) != (layout.key, beside) or group.everywhere:
        return Unknown("it is not bucketed as its query's tables are")
    for field in layout.schema or ():
        stored = names.find(field.name, table.schema.names)
        if stored and widen(table.schema.field(stored).type, stored_type(field.type)) is None:
            return Unknown(f"its column {names.show(stored)} has another type now")
    found: Changed = {}
    for source in layout.inputs:
        read = names.resolve(source.record.name, list(derivation.inputs), "input", "its query")
        changed = changes_since(source, derivation.inputs[read])
        if isinstance(changed, Unknown):
            return changed
        if changed and source.record.name not in layout.local_inputs:
            return Unknown(f"all of its buckets depend on {names.show(source.record.name)}")
        found |= {bucket: min(first, found.get(bucket, first)) for bucket, first in changed.items()}
    return found


def _narrow(
    table: Snapshot, execution: Execution, changed: Changed, metrics: TaskMetrics
) -> tuple[Displaced, list[Rewrite]]:
    """Narrow `execution` to the new rows. Return the runs that lose rows, and their rewrites."""
    stored = table.runs(changed.keys()) if changed else []
    root = execution.plan.root
    hits: list[tuple[Run, int]] = [(run, run.rows) for run in stored]
    rewrites: list[Rewrite] = []
    if isinstance(root, KeyOperator) and (resumer := _resumer(table, root, stored)):
        sides = [(scan, by_bucket(scan.runs())) for scan in root.scans()]
        tasks = []
        for bucket, second in sorted(changed.items()):
            scans = [side.over(runs.get(bucket, [])) for side, runs in sides]
            files = [run.file for scan in (*scans, resumer(bucket).stored) for run in scan.runs]
            tasks.append(Task(partial(resumer(bucket).find, bucket, second, scans), files))
        on_progress = partial(execution.progress, "matching")
        found = list(run_tasks(execution.cluster, tasks, metrics, on_progress, execution.budget))
        resumed = {each.bucket: partial(resumer(each.bucket).compute, each) for each in found}
        root = replace(root, resumed=resumed)
        hits = [hit for each in found for hit in each.displaced]
        rewrites = [
            Rewrite([run], each.since.earlier)
            for each in found
            for run, count in each.displaced
            if count < run.rows
        ]
    execution.plan = replace(execution.plan, root=root, buckets=changed.keys())
    seen, old = {run.file.path for run in stored}, [run for run, _ in hits]
    displaced = Displaced(table.record.name, set(changed), seen, old, [], sum(n for _, n in hits))
    return displaced, rewrites


def _resumer(
    table: Snapshot, operator: KeyOperator, stored: Sequence[Run]
) -> Callable[[int], Resumer] | None:
    run, time, runs = operator.compute, table.record.time, by_bucket(stored)
    if not isinstance(run, OperatorRun) or time is None or time != run.task.time:
        return None
    if (restart := run.task.restart) is None:
        return None
    key = table.record.key
    return lambda bucket: Resumer(run, restart, time, Scan(runs.get(bucket, []), table.schema, key))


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
