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
from cohabit.query.plan.steps import IGNORED_ROWS, Totals
from cohabit.tables.read.slices import HotKey, Slice

if TYPE_CHECKING:
    from cohabit.query.sql.trees.expressions import Filter


class Breakdown(NamedTuple):
    """The column by whose value keys are counted apart."""

    field: pa.Field
    table: str | None = None
    """The table that has the column for each key, or None if the events have it."""


class KeyRows(NamedTuple):
    """All rows of some keys."""

    runs: list[pa.Table]
    """The events, as runs sorted by key and time. None is empty, or has a null key or time."""
    attributes: Sequence[pa.Table] = ()
    """Sorted runs of the breakdown's table: the key, and then its column."""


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
    time: str
    schema: pa.Schema
    """The key, the time, and the columns that the operator and the filter use."""
    condition: "Filter | None"
    tables: Sequence[str]
    renames: Sequence[Mapping[str, str]]
    """The names that each table's columns have among the events."""
    table_column: str | None
    """The column that says which table an event is from, if there are several."""
    unit: str
    commit: int
    by: Breakdown | None = None
    """The breakdown, if any. The scan of its table, if it has one, follows those of the events."""
    since: Callable[[pa.Table], pa.Table] | None = None
    """A function that leaves out the events of a run that a refresh does not need."""
    has_dates: bool = False
    """Whether the times stand for dates. This is checked only for an operator with a zone."""

    def rows(self, part: Slice, counts: Counter[str]) -> KeyRows:
        runs = [
            self._filtered(self._renamed(run, index), counts)
            for index, of_table in enumerate(part[: len(self.tables)])
            for run in of_table
        ]
        attributes = [
            _without_nulls(run.rename_columns([*self.key, ""]), self.key)
            for run in (part[-1] if self.by and self.by.table else ())
        ]
        return KeyRows([run for run in runs if run.num_rows], attributes)

    def broken_down(self, columns: Mapping[str, pa.DataType]) -> tuple[pa.Schema, str | None]:
        """Return a schema of any breakdown column and then `columns`, and the former's name."""
        if self.by is None:
            return pa.schema(columns), None
        name = names.distinct([*columns, self.by.field.name])[-1]
        return pa.schema([self.by.field.with_name(name), *columns.items()]), name

    def stretches(self, hot: HotKey, counts: Counter[str]) -> Iterator[list[pa.Table]]:
        """Yield a hot key's runs, one stretch of time after another. Each call starts over."""
        times = [{new: own for own, new in each.items()}[self.time] for each in self.renames]
        own = replace(hot, scans=hot.scans[: len(times)], places=hot.places[: len(times)])
        events = replace(self, by=None)
        return filter(None, (events.rows(part, counts).runs for part in own.by_time(times)))

    def _renamed(self, run: pa.Table, index: int) -> pa.Table:
        run = run.rename_columns([self.renames[index][name] for name in run.column_names])
        if self.table_column in self.schema.names:
            indices = arrays.arrow(np.full(run.num_rows, index, np.int32))
            tables = pa.DictionaryArray.from_arrays(indices, self.tables)
            run = run.append_column(self.table_column, tables)
        return conform(run, self.schema, keep_dictionaries=True)

    def _filtered(self, run: pa.Table, counts: Counter[str]) -> pa.Table:
        if self.condition is not None:
            run = arrays.at_rows(run, self.condition.rows(run, run.num_rows))
        whole = _without_nulls(run, (*self.key, self.time))
        counts[IGNORED_ROWS + self.unit] += run.num_rows - whole.num_rows
        return self.since(whole) if self.since and whole.num_rows else whole


def _without_nulls(run: pa.Table, columns: Sequence[str]) -> pa.Table:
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
    def of_hot_key(self, hot: HotKey, context: TaskContext) -> Iterator[pa.Table]:
        """Compute the result for one key whose events do not fit in memory."""


class Operator(ABC):
    """A computation over each key's events, with its options checked against their columns."""

    name: ClassVar[str]
    """The name of the operator's table function in SQL, its `Store` method and its command."""
    activity: ClassVar[str]
    """What the progress bar says."""
    unit: ClassVar[str]
    """The word for what events are put into, for the notice about a null key or time."""
    defaults: ClassVar[Mapping[str, Any]]
    """The options and their defaults. In SQL, a boolean or list option takes only such a value."""

    columns: Sequence[str]
    """The columns that the operator reads, in the order in which it wants them."""
    by: str | None = None
    """The column of a breakdown, as the user has named it."""
    zone: tzinfo = UTC
    """The time zone in which the operator finds the date of an event."""

    @abstractmethod
    def __init__(self, available: pa.Schema, options: Mapping[str, Any]) -> None: ...

    @abstractmethod
    def bind(self, events: Events) -> OperatorTask: ...
