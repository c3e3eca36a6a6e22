"""Plans any operator over events: lines up the tables' columns, filters, and prunes their runs."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.column_types import describe, widen_all
from cohabit.errors import UsageError
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.align import check_keys_match, keyed_side, selection_of
from cohabit.query.operators.interface import Events, OperatorTask
from cohabit.query.operators.registry import OPERATORS
from cohabit.query.plan import BucketPlan
from cohabit.tables.read.run_filter import ALL
from cohabit.tables.read.scan import Scan
from cohabit.tables.read.slices import HotKey, key_slices
from cohabit.tables.read.snapshot import Snapshot

_TABLE_COLUMN = "source_table"


def plan_operator(
    name: str, tables: Sequence[Snapshot], where: str | None, options: Mapping[str, Any]
) -> BucketPlan:
    kind = OPERATORS[name]
    _check_tables(name, tables)
    check_keys_match([keyed_side(table, [], table.record.key) for table in tables])
    key, time = tables[0].record.key, str(tables[0].record.time)
    renames = [_renames(table, [*key, time]) for table in tables]
    candidates = _event_types(tables, renames)
    table_column = names.distinct([*candidates, _TABLE_COLUMN])[-1] if len(tables) > 1 else None
    if table_column is not None:
        candidates[table_column] = [pa.string()]
    available = pa.schema((n, widen_all(kinds) or kinds[0]) for n, kinds in candidates.items())
    operator, condition = kind(available, {**kind.defaults, **options}), None
    if where is not None:
        from cohabit.query.expressions import Filter

        condition = Filter.checked("--where", where, available)
    needed = dict.fromkeys(
        [*operator.columns, *key, time, *(condition.columns if condition else ())]
    )
    schema = pa.schema(
        (column, _common_type(column, candidates[column], time)) for column in needed
    )
    pinned = condition.pins([schema.field(column) for column in key]) if condition else []
    period = condition.times(schema.field(time)) if condition else ALL
    sides = [
        keyed_side(
            table,
            [
                pa.field(own, schema.field(new).type)
                for own, new in renamed.items()
                if new in needed
            ],
            table.record.key,
            selection_of(table, pinned) & period,
        )
        for table, renamed in zip(tables, renames, strict=True)
    ]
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
    )
    task = operator.bind(events)
    compute = partial(_run, events, task)
    return BucketPlan(kind.activity, sides, compute, task.schema, key, task.time, is_by_key=True)


def _run(
    events: Events, task: OperatorTask, context: TaskContext, scans: Sequence[Scan]
) -> Iterator[pa.Table]:
    for part in key_slices(context, scans):
        if isinstance(part, HotKey):
            yield from task.of_hot_key(part, context)
        elif runs := events.runs(part, context.counts):
            yield task.of_keys(runs if task.takes_run_ends else list(map(arrays.by_rows, runs)))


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
