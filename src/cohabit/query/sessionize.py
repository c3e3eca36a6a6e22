"""Sessions of one or several tables: a key's events, cut where they pause for over a gap."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from cohabit.common import names
from cohabit.common.column_types import describe, widen_all
from cohabit.common.units import NANOSECONDS
from cohabit.errors import UsageError
from cohabit.query.align import check_keys_match, keyed_side, selection_of
from cohabit.query.plan import Plan
from cohabit.query.session_task import SessionTask
from cohabit.tables.selection import ALL
from cohabit.tables.snapshot import Snapshot

if TYPE_CHECKING:
    from cohabit.query.expressions import Aggregates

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
    period = condition.times(events.field(time)) if condition else ALL
    sides = [
        keyed_side(
            table,
            [
                pa.field(own, events.field(name).type)
                for own, name in renamed.items()
                if name in needed
            ],
            table.record.key,
            selection_of(table, pinned) & period,
        )
        for table, renamed in zip(tables, renames, strict=True)
    ]
    schema = _result_schema(events, key, time, label, checked)
    gap = gap_nanoseconds // NANOSECONDS[events.field(time).type.unit]
    table_names = [table.record.name for table in tables]
    job = SessionTask(
        key,
        time,
        gap,
        label,
        checked,
        condition,
        events,
        schema,
        renames,
        table_names,
        source,
        tables[0].view.commit,
    )
    result_time = time if label else schema.names[len(key) + 1]
    return Plan("sessionizing", sides, job.run, schema, key, result_time)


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
