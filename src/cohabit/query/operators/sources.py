"""Where an operator's events come from, and how each task gets all events of its units."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pyarrow as pa

from cohabit.common import names
from cohabit.common.column_types import describe, widen_all
from cohabit.common.logical_types import common_marks, marks_of, with_marks
from cohabit.errors import UsageError
from cohabit.query.copies import by_copy
from cohabit.query.operators.breakdown import Lookup
from cohabit.query.operators.dates import have_dates
from cohabit.query.plan.alignment import (
    aligned,
    anchor,
    check_keys_match,
    keyed_side,
    selection_of,
)
from cohabit.query.plan.steps import Broadcast, Partitioning, Place, PlanStep, TableScan
from cohabit.tables.read.run_filter import ALL
from cohabit.tables.read.snapshot import Snapshot, StoreSnapshot

if TYPE_CHECKING:
    from cohabit.query.sql.trees.filters import Filter

_TABLE_COLUMN = "source_table"


@dataclass(frozen=True)
class Request:
    """What an operator needs of its source."""

    schema: pa.Schema
    unit: tuple[str, ...]
    condition: "Filter | None"
    lookups: Sequence[Lookup]

    @property
    def hashable(self) -> tuple[str, ...]:
        """The columns of the unit that rows can be shuffled by."""
        kinds = {name: self.schema.field(name).type for name in self.unit}
        return tuple(name for name, kind in kinds.items() if not pa.types.is_timestamp(kind))


@dataclass(frozen=True, kw_only=True)
class Supply:
    """The steps that give an operator its events, and then one for each lookup."""

    inputs: tuple[PlanStep, ...]
    partitioning: Partitioning
    key: tuple[str, ...]
    """The columns of the unit that the events are partitioned by."""
    beside: Snapshot | None
    tables: Sequence[Snapshot]
    """All the stored tables that the steps read."""
    stored_sql: Mapping[str, str]
    renames: Sequence[Mapping[str, str]] = ()
    """The names that each scan's columns have among the events. A query's rows have no scans."""
    condition: "Filter | None" = None
    """The filter, if the steps have not applied it."""


class EventSource(ABC):
    """One or more tables of events, or a query that gives them."""

    names: Sequence[str]
    available: pa.Schema
    key: tuple[str, ...]
    """The unit unless another is given. A query may have none."""
    time: str
    keyed_like: Snapshot | None
    """A table whose group has that key."""
    own_tables: Sequence[str] = ()
    """The tables whose names may stand before a column of the events."""
    table_column: str | None = None

    def field(self, name: str) -> pa.Field:
        return self.available.field(name)

    @abstractmethod
    def has_dates(self) -> bool:
        """Return whether the times stand for dates, as they all are midnights with no zone."""

    @abstractmethod
    def supply(self, request: Request) -> Supply: ...


class StoredEvents(EventSource):
    """The events of some tables, whose keys and times count as the same columns."""

    def __init__(self, operator: str, store: StoreSnapshot, table_names: Sequence[str]) -> None:
        self._store, self._tables = store, list(map(store.get, table_names))
        tables = self._tables
        _check_tables(operator, tables)
        check_keys_match([keyed_side(table, [], table.record.key) for table in tables])
        self.names = self.own_tables = [table.record.name for table in tables]
        self.key, self.time = tables[0].record.key, str(tables[0].record.time)
        self.keyed_like = tables[0]
        self._renames = [_renames(table, [*self.key, self.time]) for table in tables]
        self._fields = _event_types(tables, self._renames)
        if len(tables) > 1:
            self.table_column = names.distinct([*self._fields, _TABLE_COLUMN])[-1]
            self._fields[self.table_column] = [pa.field(self.table_column, pa.string())]
        self.available = pa.schema(_widened(each) or each[0] for each in self._fields.values())

    def field(self, name: str) -> pa.Field:
        return _common_field(self._fields[name], self.time)

    def has_dates(self) -> bool:
        return have_dates(self._store.cluster, self._tables)

    def supply(self, request: Request) -> Supply:
        schema, condition = request.schema, request.condition
        key = self.key if set(self.key) <= set(request.unit) else self._shuffle_key(request)
        pinned = condition.pins(list(map(self.field, self.key))) if condition else []
        period = condition.times(schema.field(self.time)) if condition else ALL
        sides = []
        for table, renamed in zip(self._tables, self._renames, strict=True):
            own = {new: name for name, new in renamed.items() if new in schema.names}
            fields = [self.field(new).with_name(name) for new, name in own.items()]
            selection = selection_of(table.record, pinned) & period
            side = keyed_side(table, fields, [own[name] for name in key], selection)
            side = by_copy(side, self._store, is_timed=True)
            if condition and side.table is not table:
                keys = selection_of(side.table.record, condition.pins(list(map(schema.field, key))))
                side = replace(side, selection=side.selection & keys)
            sides.append(side)
        partners = {each.table: self._store.get(each.table) for each in request.lookups}
        by_key = [e for e in request.lookups if e.on == key and not partners[e.table].is_everywhere]
        for lookup in by_key:
            table = partners[lookup.table]
            selection = selection_of(table.record, pinned) if key == self.key else ALL
            sides.append(keyed_side(table, lookup.schema, table.record.key, selection))
        check_keys_match(sides)
        steps, partitioning = aligned(sides, len(self._store.cluster.config.nodes))
        beside = dict(zip((each.table for each in by_key), steps[len(self._tables) :], strict=True))
        looked_up = (beside.get(e.table) or whole(partners[e.table], e) for e in request.lookups)
        return Supply(
            inputs=(*steps[: len(self._tables)], *looked_up),
            partitioning=partitioning,
            key=key,
            beside=anchor(sides),
            tables=[*self._tables, *partners.values()],
            stored_sql={},
            renames=self._renames,
            condition=condition,
        )

    def _shuffle_key(self, request: Request) -> tuple[str, ...]:
        key = tuple(name for name in request.hashable if name != self.table_column)
        for table, renamed in zip(self._tables, self._renames, strict=True):
            if missing := [name for name in key or request.unit if name not in renamed.values()]:
                raise UsageError(f"--unit: {table.owner} has no column {names.show(missing[0])}")
        return key


def whole(table: Snapshot, lookup: Lookup) -> PlanStep:
    """Return the step that gives every task all rows of a lookup's table."""
    scan = replace(TableScan.of(table, lookup.schema), key=(), order=())
    if table.is_everywhere:
        return replace(scan, partitioning=Place.EVERYWHERE)
    return Broadcast(inputs=(scan,), schema=lookup.schema)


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
