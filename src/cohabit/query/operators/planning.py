"""Plans any operator over events: lines up the tables' columns, filters, and prunes their runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC
from functools import partial
from typing import Any

import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.column_types import describe, widen_all
from cohabit.common.key_kinds import kind_of
from cohabit.common.logical_types import common_marks, marks_of, with_marks
from cohabit.errors import UsageError
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.dates import have_dates
from cohabit.query.operators.interface import Breakdown, Events, Operator, OperatorTask
from cohabit.query.operators.options import plain_column
from cohabit.query.operators.registry import OPERATORS
from cohabit.query.plan.alignment import (
    aligned,
    check_keys_match,
    keyed_side,
    layout_of,
    selection_of,
)
from cohabit.query.plan.layout import Plan, ResultLayout
from cohabit.query.plan.steps import AddUp, Gather, KeyOperator
from cohabit.tables.read.run_filter import ALL
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.slices import HotKey, Slice, key_slices
from cohabit.tables.read.snapshot import Snapshot, StoreSnapshot

_TABLE_COLUMN = "source_table"


@dataclass(frozen=True)
class OperatorRun:
    """The function that an operator's plan runs on each bucket."""

    operator: Operator
    events: Events
    task: OperatorTask

    def __call__(self, context: TaskContext, scans: Sequence[Scan]) -> Iterator[pa.Table]:
        key, *others = map(self.events.schema.field, self.events.key)
        # Only the key's run ends tell the runs of one batch apart, and a cast would lose them.
        keeps_ends = all(scan.schema.field(scan.key[0]).type == key.type for scan in scans)
        joins_runs = self.task.takes_run_ends and keeps_ends and not (others or self.events.since)
        for part in key_slices(context, scans, joins_runs=joins_runs):
            yield from self.of_part(part, context)

    def of_part(self, part: Slice | HotKey, context: TaskContext) -> Iterator[pa.Table]:
        if isinstance(part, HotKey):
            yield from self.task.of_hot_key(part, context)
        elif (rows := self.events.rows(part, context.counts)).runs:
            if not self.task.takes_run_ends:
                rows = rows._replace(runs=list(map(arrays.by_rows, rows.runs)))
            yield self.task.of_keys(rows)

    def over(self, **changes: Any) -> "OperatorRun":
        """Return the same operator, bound to events that differ in some fields."""
        events = replace(self.events, **changes)
        return OperatorRun(self.operator, events, self.operator.bind(events))


def plan_operator(
    name: str,
    store: StoreSnapshot,
    table_names: Sequence[str],
    where: str | None,
    options: Mapping[str, Any],
) -> Plan:
    kind, tables = OPERATORS[name], list(map(store.get, table_names))
    _check_tables(name, tables)
    check_keys_match([keyed_side(table, [], table.record.key) for table in tables])
    key, time = tables[0].record.key, str(tables[0].record.time)
    renames = [_renames(table, [*key, time]) for table in tables]
    candidates = _event_types(tables, renames)
    table_column = names.distinct([*candidates, _TABLE_COLUMN])[-1] if len(tables) > 1 else None
    if table_column is not None:
        candidates[table_column] = [pa.field(table_column, pa.string())]
    available = pa.schema(_widened(fields) or fields[0] for fields in candidates.values())
    operator, condition = kind(available, {**kind.defaults, **options}), None
    if where is not None:
        from cohabit.query.sql.trees.expressions import Filter

        condition = Filter.checked("--where", where, available)
    by, partner = _breakdown(operator.by, available, store, tables)
    used = [
        *(condition.columns if condition else ()),
        *([by.field.name] if by and not partner else ()),
    ]
    needed = dict.fromkeys([*operator.columns, *key, time, *used])
    schema = pa.schema(_common_field(candidates[column], time) for column in needed)
    pinned = condition.pins([schema.field(column) for column in key]) if condition else []
    period = condition.times(schema.field(time)) if condition else ALL
    sides = [
        keyed_side(
            table,
            [schema.field(new).with_name(own) for own, new in renamed.items() if new in needed],
            table.record.key,
            selection_of(table, pinned) & period,
        )
        for table, renamed in zip(tables, renames, strict=True)
    ]
    if by and partner:
        fields = [*map(partner.schema.field, partner.record.key), by.field]
        sides.append(keyed_side(partner, fields, partner.record.key, selection_of(partner, pinned)))
        check_keys_match(sides)
    events = Events(
        key=key,
        time=time,
        schema=schema,
        condition=condition,
        tables=[table.record.name for table in tables],
        renames=renames,
        table_column=table_column,
        unit=kind.unit,
        commit=tables[0].view.commit,
        by=by,
        has_dates=operator.zone is not UTC and have_dates(store.cluster, tables),
    )
    task = operator.bind(events)
    inputs, partitioning = aligned(sides)
    step = KeyOperator(
        name=name,
        activity=kind.activity,
        inputs=inputs,
        compute=OperatorRun(operator, events, task),
        partitioning=partitioning,
        schema=None if task.totals else task.schema,
        key=() if task.totals else key,
        time=task.time,
        has_output=partial(_has_events, len(tables)),
    )
    is_spelled = by and by.table and "." not in by.table
    settled = {"by": f"{by.table}.{by.field.name}"} if by and is_spelled else {}
    if (totals := task.totals) is None:
        open_rows = task.restart and (task.restart.last_time, task.restart.pause)
        return Plan(step, replace(layout_of(step, sides), open_rows=open_rows, settled=settled))
    layout = ResultLayout(
        schema=task.schema,
        inputs=[side.table for side in sides],
        key=(totals.key,),
        key_kinds=(str(kind_of(task.schema.field(totals.key).type)),),
        chart=totals.chart,
        settled=settled,
    )
    return Plan(AddUp(inputs=(Gather(inputs=(step,)),), totals=totals, schema=task.schema), layout)


def _has_events(tables: int, has_rows: Sequence[bool]) -> bool:
    return any(has_rows[:tables])


def _breakdown(
    given: str | None, available: pa.Schema, store: StoreSnapshot, tables: Sequence[Snapshot]
) -> tuple[Breakdown | None, Snapshot | None]:
    """Resolve `--by` to a breakdown, and to the other table that has its column, if any.

    It names a column of the events; else `table.column`, or a column of one other table of the
    group.
    """
    if given is None:
        return None, None
    owner, _, column = str(given).partition(".")
    if names.find(str(given), available.names):
        return Breakdown(available.field(plain_column("--by", given, available))), None
    if column and (partner := store.find(owner)):
        if any(partner.record.name == table.record.name for table in tables):
            plain_column("--by", column, partner.schema)
            return Breakdown(available.field(plain_column("--by", column, available))), None
    else:
        partner, column = _only_table_with(str(given), available, store, tables[0]), str(given)
    field = partner.schema.field(plain_column("--by", column, partner.schema))
    if field.name in partner.record.key:
        return Breakdown(
            available.field(tables[0].record.key[partner.record.key.index(field.name)])
        ), None
    return Breakdown(field, partner.record.name), partner


def _is_derived_from(table: Snapshot, others: Sequence[Snapshot]) -> bool:
    derivation = table.record.derivation
    return bool(derivation and any(other.record.name in derivation.inputs for other in others))


def _only_table_with(
    column: str, available: pa.Schema, store: StoreSnapshot, events: Snapshot
) -> Snapshot:
    group = [
        each for each in map(store.get, store.names) if each.record.group == events.record.group
    ]
    having = [table for table in group if names.find(column, table.schema.names)]
    # A stored result may have the column because it was broken down by it.
    originals = [table for table in having if not _is_derived_from(table, having)]
    having = [table for table in having if table.record.derivation is None] or originals
    if not having:
        known = [*available.names, *(name for table in group for name in table.schema.names)]
        hint = names.suggest(column, list(dict.fromkeys(known)), "column")
        raise UsageError(f"--by: there is no column {names.show(column)}", hint)
    if len(having) > 1:
        raise UsageError(
            f"--by: the tables {names.listing(table.record.name for table in having)} all have"
            f" a column {names.show(column)}",
            f"name one, as in --by {having[0].record.name}.{column}",
        )
    return having[0]


def _check_tables(operator: str, tables: Sequence[Snapshot]) -> None:
    if not tables:
        raise UsageError(f"name a table for {operator}")
    if len({table.record.name for table in tables}) < len(tables):
        raise UsageError("a table is named twice, which would count its events twice")
    for table in tables:
        if table.record.time is None:
            raise UsageError(
                f"{table.owner} has no time column", "load it again with --replace --time COLUMN"
            )


def _renames(table: Snapshot, leading: list[str]) -> dict[str, str]:
    """Map a table's columns to event names. The key and time take the first table's names."""
    own = [*table.record.key, str(table.record.time)]
    others = [name for name in table.schema.names if name not in own]
    renamed = dict(zip([*own, *others], names.distinct([*leading, *others]), strict=True))
    return {name: renamed[name] for name in table.schema.names}


def _event_types(
    tables: Sequence[Snapshot], renames: list[dict[str, str]]
) -> dict[str, list[pa.Field]]:
    """Return each column's fields in the tables, and settle its letter case in `renames`."""
    found: dict[str, list[pa.Field]] = {}
    for table, renamed in zip(tables, renames, strict=True):
        for field in table.schema:
            name = renamed[field.name] = (
                names.find(renamed[field.name], found) or renamed[field.name]
            )
            found.setdefault(name, []).append(
                with_marks(pa.field(name, field.type), marks_of(field))
            )
    return found


def _widened(fields: Sequence[pa.Field]) -> pa.Field | None:
    if (wide := widen_all(field.type for field in fields)) is None:
        return None
    common = fields[0]
    for field in fields:
        common = with_marks(common.with_type(wide), common_marks(common, field, wide))
    return common


def _common_field(fields: Sequence[pa.Field], time: str) -> pa.Field:
    name, kinds, common = fields[0].name, [field.type for field in fields], _widened(fields)
    if common is None:
        raise UsageError(
            f"column {names.show(name)} is {' in one table and '.join(map(describe, kinds[:2]))}"
            " in another",
            "load them again alike, with " + ("--timezone" if name == time else "--type"),
        )
    is_untimed = name == time and pa.types.is_null(common.type)
    return common.with_type(pa.timestamp("us")) if is_untimed else common
