"""The interface of the operators that go through each key's events in time order."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.column_types import conform
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.plan.alignment import as_key
from cohabit.query.plan.steps import IGNORED_ROWS, Totals
from cohabit.tables.read.slices import HotKey, Slice

if TYPE_CHECKING:
    from cohabit.query.operators.breakdown import Breakdown
    from cohabit.query.sql.trees.filters import Filter


Attributes = Sequence[Sequence[pa.Table]]
"""For each of a breakdown's lookups, rows of its table."""


class KeyRows(NamedTuple):
    """All rows of some keys."""

    runs: list[pa.Table]
    """The events, as runs sorted by key and time. None is empty, or has a null key or time."""
    attributes: Attributes
    counts: Counter[str]


class Restart(NamedTuple):
    """How an operator starts afresh after a long pause, as if the key were new but for a count."""

    pause: int
    """The length that a pause must exceed, in ticks of the time column."""
    counter: str
    """The column of the result that counts from 1 for each key."""
    last_time: str
    """The column of the result that has the time of a row's last event."""
    has_row_each: bool
    """Whether each count has one row, so that a key's last count is its number of rows."""


@dataclass(frozen=True)
class Events:
    """The rows of one or several tables, as one filtered stream with one key and one time."""

    key: tuple[str, ...]
    """The columns of the unit. They begin with those that the rows are partitioned by."""
    time: str
    schema: pa.Schema
    """The key, the time, and the columns that the operator and the filter use."""
    condition: "Filter | None"
    tables: Sequence[str]
    renames: Sequence[Mapping[str, str]]
    """The names that each scan's columns have among the events."""
    table_column: str | None
    """The column that says which table an event is from, if there are several."""
    purpose: str
    commit: int
    by: "Breakdown | None" = None
    """The breakdown, if any. The scans of its lookups follow those of the events."""
    since: Callable[[pa.Table], pa.Table] | None = None
    """A function that leaves out the events of a run that a refresh does not need."""
    has_dates: bool = False
    """Whether the times stand for dates. This is checked only for an operator with a zone."""

    def runs(self, part: Slice, counts: Counter[str]) -> list[pa.Table]:
        runs = (
            self.wanted(self._renamed(run, index), counts)
            for index, of_table in enumerate(part[: len(self.renames)])
            for run in of_table
        )
        return [run for run in runs if run.num_rows]

    def as_given(self) -> "Events":
        """Return the events as they are once they have been renamed and filtered."""
        same = {name: name for name in self.schema.names}
        return replace(self, renames=[same], condition=None, table_column=None, since=None)

    def broken_down(self, columns: Mapping[str, pa.DataType]) -> tuple[pa.Schema, tuple[str, ...]]:
        """Return a schema of any breakdown columns and then `columns`, and the former's names."""
        fields = list(self.by.schema) if self.by else []
        own = names.distinct([*columns, *(field.name for field in fields)])[len(columns) :]
        return pa.schema([*map(pa.Field.with_name, fields, own), *columns.items()]), tuple(own)

    def stretches(self, hot: HotKey, counts: Counter[str]) -> Iterator[list[pa.Table]]:
        """Yield a hot key's runs, one stretch of time after another. Each call starts over."""
        times = [{new: own for own, new in each.items()}[self.time] for each in self.renames]
        own = replace(hot, scans=hot.scans[: len(times)], places=hot.places[: len(times)])
        return filter(None, (self.runs(part, counts) for part in own.by_time(times)))

    def _renamed(self, run: pa.Table, index: int) -> pa.Table:
        run = run.rename_columns([self.renames[index][name] for name in run.column_names])
        if self.table_column in self.schema.names:
            indices = arrays.arrow(np.full(run.num_rows, index, np.int32))
            tables = pa.DictionaryArray.from_arrays(indices, self.tables)
            run = run.append_column(self.table_column, tables)
        return conform(self.with_narrow_unit(run), self.schema, keep_dictionaries=True)

    def with_narrow_unit(self, run: pa.Table) -> pa.Table:
        """Bring the unit's wider integers to 64 bits, and refuse those that do not fit."""
        for index, field in enumerate(run.schema):
            kind = getattr(field.type, "value_type", field.type)
            if field.name in self.key and (kind == pa.uint64() or pa.types.is_decimal(kind)):
                key = as_key("the unit", field.name, arrays.decoded(run[index]), pa.int64())
                run = run.set_column(index, field.name, key)
        return run

    def wanted(self, run: pa.Table, counts: Counter[str]) -> pa.Table:
        """Return the events that pass the filter, and have a key and a time."""
        if self.condition is not None:
            run = arrays.at_rows(run, self.condition.rows(run, run.num_rows))
        whole = without_nulls(run, (*self.key, self.time))
        counts[IGNORED_ROWS + self.purpose] += run.num_rows - whole.num_rows
        return self.since(whole) if self.since and whole.num_rows else whole


def without_nulls(run: pa.Table, columns: Sequence[str]) -> pa.Table:
    for name in columns:
        if run[name].null_count:
            run = arrays.at_rows(run, np.flatnonzero(arrays.valid(run[name])))
    return run


class OperatorTask(ABC):
    """An operator that is bound to its events. It is sent to the nodes, and keeps no state."""

    schema: pa.Schema
    """The result's schema. Without `totals`, a row has its key, and is in that key's bucket."""
    time: str | None
    """The column of the result by which it would be stored, if any."""
    totals: Totals | None = None
    restart: Restart | None = None
    """How to resume, so that a refresh goes back only to each key's last long pause."""
    takes_run_ends: ClassVar[bool] = False
    """Whether the key may come run-end encoded, which spares decoding it for each row."""

    @abstractmethod
    def of_keys(self, rows: KeyRows) -> pa.Table:
        """Compute the result for some keys from all their events, or what `totals` needs."""

    @abstractmethod
    def of_hot_key(
        self, hot: HotKey, attributes: Attributes, context: TaskContext
    ) -> Iterator[pa.Table]:
        """Compute the result for one key whose events do not fit in memory."""


class Operator(ABC):
    """A computation over each key's events, with its options checked against their columns."""

    name: ClassVar[str]
    """The name of the operator's table function in SQL, its `Store` method and its command."""
    activity: ClassVar[str]
    """What the progress bar says."""
    purpose: ClassVar[str]
    """The word for what events are put into, for the notice about a null key or time."""
    defaults: ClassVar[Mapping[str, Any]]
    """The options and their defaults. In SQL, a boolean or list option takes only such a value.

    The planner handles `by` if it is among them, and `unit`, which every operator has.
    """

    columns: Sequence[str]
    """The columns that the operator reads, in the order in which it wants them."""
    zone: tzinfo = UTC
    """The time zone in which the operator finds the date of an event."""

    @abstractmethod
    def __init__(self, available: pa.Schema, options: Mapping[str, Any]) -> None: ...

    @abstractmethod
    def bind(self, events: Events) -> OperatorTask: ...
