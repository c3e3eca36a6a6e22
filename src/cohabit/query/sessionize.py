"""Sessions of one or several tables: a key's events, cut where they pause for over a gap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names
from cohabit.common.column_types import conform, describe, widen_all
from cohabit.common.units import NANOSECONDS
from cohabit.errors import UsageError
from cohabit.files.tasks import TaskContext
from cohabit.query.align import check_keys_match, keyed_side
from cohabit.query.merge_kernel import Sessions, merge_sessions
from cohabit.query.plan import IGNORED_ROWS, Plan
from cohabit.query.segments import segments
from cohabit.tables.scan import Scan, key_slices
from cohabit.tables.snapshot import Snapshot

if TYPE_CHECKING:
    from cohabit.query.expressions import Aggregates, Filter

SOURCE = "source_table"


def plan_sessions(
    tables: Sequence[Snapshot],
    gap_nanoseconds: int,
    aggregates: Sequence[str],
    label: bool,
    where: str | None,
) -> Plan:
    _check_tables(tables)
    check_keys_match([keyed_side(table, [], table.record.key) for table in tables])
    key, time = tables[0].record.key, str(tables[0].record.time)
    renames = [_renames(table, [*key, time]) for table in tables]
    candidates = _event_types(tables, renames)
    source = names.distinct([*candidates, SOURCE])[-1] if len(tables) > 1 else None
    if source is not None:
        candidates[source] = [pa.string()]
    checked = condition = None
    if aggregates or where is not None:
        from cohabit.query.expressions import Aggregates, Filter

        known = pa.schema((n, widen_all(kinds) or kinds[0]) for n, kinds in candidates.items())
        checked = Aggregates.checked(aggregates, known) if aggregates else None
        condition = None if where is None else Filter.checked("--where", where, known)
    in_sql = [name for each in (checked, condition) if each for name in each.columns]
    needed = list(candidates) if label else [*key, time, *in_sql]
    events = pa.schema(
        (name, _common_type(name, candidates[name], time)) for name in dict.fromkeys(needed)
    )
    pinned = condition.pins([events.field(name) for name in key]) if condition else []
    sides = [
        keyed_side(
            table,
            [
                pa.field(own, events.field(name).type)
                for own, name in renamed.items()
                if name in needed
            ],
            table.record.key,
            pinned,
        )
        for table, renamed in zip(tables, renames, strict=True)
    ]
    schema = _result_schema(events, key, time, label, checked)
    gap = gap_nanoseconds // NANOSECONDS[events.field(time).type.unit]
    table_names = [table.record.name for table in tables]
    job = _Job(
        key, time, gap, label, checked, condition, events, schema, renames, table_names, source
    )
    result_time = time if label else schema.names[len(key) + 1]
    return Plan("sessionizing", sides, job.run, schema, key, result_time)


@dataclass(frozen=True)
class _Job:
    key: tuple[str, ...]
    time: str
    gap: int
    label: bool
    aggregates: "Aggregates | None"
    condition: "Filter | None"
    events: pa.Schema
    schema: pa.Schema
    renames: Sequence[dict[str, str]]
    table_names: Sequence[str]
    source: str | None

    def run(self, context: TaskContext, scans: Sequence[Scan]) -> Iterator[pa.Table]:
        for by_table in key_slices(context.reader, scans):
            runs = [
                self._complete(self._as_events(run, index), context)
                for index, of_table in enumerate(by_table)
                for run in of_table
            ]
            if any(run.num_rows for run in runs):
                yield self._sessionize(runs)

    def _as_events(self, run: pa.Table, index: int) -> pa.Table:
        run = run.rename_columns([self.renames[index][name] for name in run.column_names])
        if self.source in self.events.names:
            indices = arrays.arrow(np.full(run.num_rows, index, np.int32))
            run = run.append_column(
                self.source, pa.DictionaryArray.from_arrays(indices, self.table_names)
            )
        return conform(run, self.events, keep_dictionaries=True)

    def _complete(self, run: pa.Table, context: TaskContext) -> pa.Table:
        run = self.condition.apply(run) if self.condition else run
        before = run.num_rows
        for name in (*self.key, self.time):
            if run[name].null_count:
                run = run.filter(pc.is_valid(run[name]))
        context.counts[IGNORED_ROWS] += before - run.num_rows
        return run

    def _sessionize(self, runs: list[pa.Table]) -> pa.Table:
        by_key = segments([run.select(self.key) for run in runs])
        times = arrays.concatenate([run.select([self.time]) for run in runs])[0]
        with_events = self.label or self.aggregates is not None
        found = merge_sessions(arrays.integers(times), by_key, self.gap, with_order=with_events)
        if not with_events:
            return pa.Table.from_arrays(self._summary(by_key.keys, found), names=self.schema.names)
        wanted = self.events.names if self.label or not self.aggregates else self.aggregates.columns
        events = arrays.concatenate([run.select(wanted or [self.time]) for run in runs])
        events = events.take(arrays.arrow(found.order))
        session_of_event = np.repeat(np.arange(len(found.count)), found.count)
        totals = self.aggregates.of_sessions(events, session_of_event) if self.aggregates else []
        if self.label:
            columns = [*events.columns, arrays.arrow(found.number.take(session_of_event))]
            totals = [total.take(arrays.arrow(session_of_event)) for total in totals]
        else:
            columns = self._summary(by_key.keys, found)
        return pa.Table.from_arrays([*columns, *totals], names=self.schema.names)

    def _summary(self, keys: pa.Table, found: Sessions) -> list[arrays.Column]:
        time_type = self.events.field(self.time).type
        return [
            *keys.take(arrays.arrow(found.key)).columns,
            arrays.arrow(found.number),
            arrays.arrow(found.start, time_type),
            arrays.arrow(found.end, time_type),
            arrays.arrow(found.count),
        ]


def _check_tables(tables: Sequence[Snapshot]) -> None:
    if not tables:
        raise UsageError("name a table to sessionize")
    if len({table.record.name for table in tables}) < len(tables):
        raise UsageError("a table is named twice, which would count its events twice")
    for table in tables:
        if table.record.time is None:
            raise UsageError(
                f"{table.owner} has no time column", "load it again with --replace --time COLUMN"
            )


def _renames(table: Snapshot, leading: list[str]) -> dict[str, str]:
    """A table's columns as events have them: its key and time go by the first table's names."""
    own = [*table.record.key, str(table.record.time)]
    others = [name for name in table.schema.names if name not in own]
    renamed = dict(zip([*own, *others], names.distinct([*leading, *others]), strict=True))
    return {name: renamed[name] for name in table.schema.names}


def _event_types(
    tables: Sequence[Snapshot], renames: list[dict[str, str]]
) -> dict[str, list[pa.DataType]]:
    """The types that each column has in the tables. Also settles on one letter case for it."""
    found: dict[str, list[pa.DataType]] = {}
    for table, renamed in zip(tables, renames, strict=True):
        for field in table.schema:
            name = renamed[field.name] = (
                names.find(renamed[field.name], found) or renamed[field.name]
            )
            found.setdefault(name, []).append(field.type)
    return found


def _common_type(name: str, kinds: list[pa.DataType], time: str) -> pa.DataType:
    common = widen_all(kinds)
    if common is None:
        raise UsageError(
            f"column {names.show(name)} is {' in one table and '.join(map(describe, kinds[:2]))}"
            " in another",
            "load them again alike, with " + ("--timezone" if name == time else "--type"),
        )
    return pa.timestamp("us") if name == time and pa.types.is_null(common) else common


def _result_schema(
    events: pa.Schema, key: Sequence[str], time: str, label: bool, aggregates: "Aggregates | None"
) -> pa.Schema:
    fields = [
        *(events if label else map(events.field, key)),
        pa.field("session_number", pa.int64()),
    ]
    if not label:
        time_type = events.field(time).type
        fields += [pa.field("session_start", time_type), pa.field("session_end", time_type)]
        fields.append(pa.field("event_count", pa.int64()))
    fields += aggregates.schema if aggregates else []
    unique = names.distinct(field.name for field in fields)
    return pa.schema(field.with_name(name) for field, name in zip(fields, unique, strict=True))
