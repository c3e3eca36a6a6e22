"""Plans any operator over events: resolves its unit and breakdown, and asks its source for rows."""

from collections.abc import Mapping, Sequence
from datetime import UTC
from functools import partial
from typing import Any

import pyarrow as pa

from cohabit.common import names
from cohabit.common.column_types import describe
from cohabit.common.key_kinds import KEY_TYPES, kind_of
from cohabit.errors import UsageError
from cohabit.query.operators.by_option import ByOption
from cohabit.query.operators.interface import Events
from cohabit.query.operators.options import plain_column, texts
from cohabit.query.operators.registry import OPERATORS
from cohabit.query.operators.running import OperatorRun
from cohabit.query.operators.sources import EventSource, Request, Supply
from cohabit.query.plan.layout import Plan, ResultLayout, local_inputs
from cohabit.query.plan.steps import AddUp, Fragment, Gather, KeyOperator
from cohabit.tables.read.snapshot import StoreSnapshot


def plan_operator(
    name: str,
    store: StoreSnapshot,
    source: EventSource,
    where: str | None,
    options: Mapping[str, Any],
) -> Plan:
    kind = OPERATORS[name]
    operator, condition = kind(source.available, {**kind.defaults, **options}), None
    if where is not None:
        from cohabit.query.sql.trees.filters import Filter

        condition = Filter.checked("--where", where, source.available)
    unit, given = _unit(options.get("unit"), source), texts(options.get("by"))
    by_option = ByOption(source, unit, store)
    by = by_option.breakdown(given) if given else None
    used = [*(condition.columns if condition else ()), *(by.columns if by else ())]
    fields = map(source.field, dict.fromkeys([*operator.columns, *unit, source.time, *used]))
    schema = pa.schema(_as_unit(field) if field.name in unit else field for field in fields)
    supply = source.supply(Request(schema, unit, condition, by.lookups if by else ()))
    events = Events(
        key=tuple(dict.fromkeys([*supply.key, *unit])),
        time=source.time,
        schema=schema,
        condition=supply.condition,
        tables=source.names,
        renames=supply.renames,
        table_column=source.table_column,
        purpose=kind.purpose,
        commit=store.view.commit,
        by=by,
        has_dates=operator.zone is not UTC and source.has_dates(),
    )
    settled = {} if by_option.spelled == given else {"by": by_option.spelled}
    return _planned(OperatorRun(operator, events, operator.bind(events)), supply, settled)


def _planned(run: OperatorRun, supply: Supply, settled: Mapping[str, Any]) -> Plan:
    events, task, first = run.events, run.task, supply.inputs[0]
    is_stored = bool(supply.renames)
    is_sorted = is_stored and supply.key == events.key
    step = KeyOperator(
        name=run.operator.name,
        activity=run.operator.activity,
        inputs=supply.inputs,
        compute=run,
        of_rows=None if is_stored else run.of_rows,
        sorts_by=() if is_sorted else (*events.key, events.time),
        is_by_key=is_stored or (isinstance(first, Fragment) and first.is_by_key),
        partitioning=supply.partitioning,
        schema=None if task.totals else task.schema,
        key=() if task.totals else supply.key,
        time=task.time,
        has_output=partial(_has_events, len(supply.renames)),
    )
    layout = partial(
        ResultLayout, task.schema, supply.tables, stored_sql=supply.stored_sql, settled=settled
    )
    if totals := task.totals:
        kinds = (str(kind_of(task.schema.field(totals.key).type)),)
        root = AddUp(inputs=(Gather(inputs=(step,)),), totals=totals, schema=task.schema)
        return Plan(root, layout((totals.key,), kinds, chart=totals.chart))
    restart = task.restart if is_sorted else None
    return Plan(
        step,
        layout(
            supply.key,
            supply.partitioning.key_kinds,
            beside=supply.beside,
            time=task.time,
            local_inputs=local_inputs(step),
            open_rows=restart and (restart.last_time, restart.pause),
        ),
    )


def _has_events(tables: int, has_rows: Sequence[bool]) -> bool:
    return any(has_rows[:tables])


def _unit(given: object, source: EventSource) -> tuple[str, ...]:
    """Resolve `--unit` to columns that can stand in for a key."""
    available = source.available
    listed = [part for text in texts(given) for part in names.split(text, available.names)]
    unit = tuple(dict.fromkeys(plain_column("--unit", name, available) for name in listed))
    if not unit and not source.key:
        raise UsageError(
            f"{source.names[0]} does not keep the key of one table",
            "name the columns whose events belong together, as in --unit person_id",
        )
    kinds = {name: source.field(name).type for name in unit if name not in source.key}
    for name, kind in kinds.items():
        is_fraction = pa.types.is_floating(kind) or getattr(kind, "scale", 0)
        if name == source.time or is_fraction or not (kind_of(kind) or pa.types.is_timestamp(kind)):
            what = "the events' time" if name == source.time else describe(kind)
            raise UsageError(
                f"--unit: {names.show(name)} is {what}",
                "a unit has integers, text, binary, dates or other times; a view can cast it",
            )
    if unit and all(pa.types.is_timestamp(source.field(name).type) for name in unit):
        raise UsageError("--unit needs a column that is no time", "a view can cast one to a date")
    return unit or source.key


def _as_unit(field: pa.Field) -> pa.Field:
    kind = kind_of(field.type)
    return field.with_type(KEY_TYPES[kind]) if kind else field
