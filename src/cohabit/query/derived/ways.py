"""Chooses the cheapest way to refresh a table that is proved to give its query's rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import inf

import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import names
from cohabit.common.column_types import stored_type, with_distinct_names
from cohabit.common.intervals import schema_with_durations
from cohabit.query.derived.by_key import by_key
from cohabit.query.derived.by_period import by_period
from cohabit.query.derived.part import Part, Refresh
from cohabit.query.derived.resume import Resumer
from cohabit.query.operators.running import OperatorRun
from cohabit.query.plan.parts import Dependence, Parts, over_runs
from cohabit.query.plan.steps import KeyJoin, KeyOperator
from cohabit.tables.derived import Unknown
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.snapshot import by_bucket
from cohabit.tables.rewrite import Rewrite


def choose(refresh: Refresh) -> Part | Unknown:
    """Return the part of the table to compute, or why that has to be all of it."""
    if not refresh.changes:
        return Part([])
    is_by_key = refresh.why_not_by_key is None
    if is_by_key and (resumed := _resumed(refresh)):
        return resumed
    with refresh.execution.parts() as parts:
        found = _dependence(refresh, parts, list(refresh.changes))
        if refresh.is_only_appended and (appended := _appended(refresh, parts, found)):
            return appended
        found = found if _has_same_columns(refresh) else None
        sums = found if found and found.adds_up and refresh.is_only_appended else None
        if parts and found and (periods := by_period(refresh, parts, found, sums is not None)):
            return periods
        if is_by_key:
            return by_key(refresh, parts, sums)
        if parts and sums and (root := parts.planned(None, refresh.table)):
            plan = refresh.plan(over_runs(root, refresh.new_runs(sums.tables)))
            return Part([plan], refresh.all_of(refresh.stored))
    mixed = [name for name, changes in refresh.changes.items() if not changes.is_only_appended]
    if mixed and found and (found.is_row_by_row or found.adds_up):
        return Unknown(f"{names.show(mixed[0])} has lost rows, or has merged new ones with old")
    return Unknown(str(refresh.why_not_by_key))


def _has_same_columns(refresh: Refresh) -> bool:
    """Return whether the table has the result's columns in their order, and none was widened."""
    own, stored = with_distinct_names(refresh.execution.layout.schema), refresh.table.schema
    kinds = list(map(stored_type, schema_with_durations(own).types))
    for place, name in enumerate(own.names):
        # Any integer is stored in 64 bits if it is a key.
        is_narrow = pa.types.is_integer(kinds[place]) and kinds[place].bit_width < 64
        if is_narrow and name in refresh.table.record.key:
            kinds[place] = pa.int64()
    return bool((own.names, kinds) == (stored.names, stored.types))


def _dependence(refresh: Refresh, parts: Parts | None, tables: Sequence[str]) -> Dependence | None:
    if parts is not None:
        found = parts.dependence(tables)
        # Spark changes an adopted table's files, of which the catalog knows no times.
        is_ours = found and all(not refresh.inputs[n].record.adopted_from for n in found.tables)
        return found if is_ours else None
    root = refresh.execution.plan.root
    if not isinstance(root, KeyJoin):
        return None
    sides = [side.scans()[0].table.record.name for side in root.inputs]
    changed = [place for place, name in enumerate(sides) if name in tables]
    is_row_by_row = len(changed) == 1 and changed[0] in root.row_by_row
    return Dependence(frozenset(tables), True) if is_row_by_row else None


def _appended(refresh: Refresh, parts: Parts | None, found: Dependence | None) -> Part | None:
    """Compute the rows that the new rows give, if they change no others."""
    root = refresh.execution.plan.root
    if found is not None:
        runs = refresh.new_runs(found.tables)
        return Part([refresh.plan(over_runs(root, runs))]) if found.is_row_by_row else None
    # In an inner join, each table's new rows meet the old rows of the tables before it, and all
    # rows of those after it.
    plans, old = [], dict[str, Sequence[Run]]()
    for name, changes in refresh.changes.items() if len(refresh.changes) > 1 else ():
        own = _dependence(refresh, parts, [name])
        if own is None or not own.is_row_by_row or own.tables != {name}:
            return None
        plans.append(refresh.plan(over_runs(root, {name: changes.loaded, **old})))
        new = {run.file.path for run in changes.loaded}
        old[name] = [run for run in refresh.inputs[name].runs() if run.file.path not in new]
    return Part(plans) if plans else None


def _resumed(refresh: Refresh) -> Part | None:
    """Compute an operator's rows from each key's last pause, if it starts afresh after one."""
    root, table = refresh.execution.plan.root, refresh.table
    if not isinstance(root, KeyOperator) or not isinstance(run := root.compute, OperatorRun):
        return None
    time, restart = table.record.time, run.task.restart
    if time is None or time != run.task.time or restart is None or root.sorts_by:
        return None
    firsts: dict[int, float] = {}
    for each in (each for changes in refresh.changes.values() for each in changes.runs):
        first = -inf if each.first_second is None else each.first_second
        firsts[each.bucket] = min(first, firsts.get(each.bucket, inf))
    sides = [(scan, by_bucket(scan.runs())) for scan in root.scans()]
    resumers, jobs = {}, []
    for bucket, second in sorted(firsts.items()):
        stored = Scan(refresh.stored.get(bucket, []), table.schema, table.record.key)
        resumers[bucket] = Resumer(run, restart, time, stored)
        scans = [side.over(runs.get(bucket, [])) for side, runs in sides]
        read: list[Run] = [each for scan in (*scans, stored) for each in scan.runs]
        jobs.append((partial(resumers[bucket].find, bucket, second, scans), read))
    found = refresh.run(jobs)
    resumed = {each.bucket: partial(resumers[each.bucket].compute, each) for each in found}
    rewrites = [
        Rewrite([stale], each.since.earlier)
        for each in found
        for stale, count in each.displaced
        if count < stale.rows
    ]
    plans = refresh.in_buckets(replace(root, resumed=resumed), set(firsts))
    return Part(plans, [hit for each in found for hit in each.displaced], rewrites)
