"""The interface of the operators that go through each key's events in time order."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import conform
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.plan import IGNORED_ROWS
from cohabit.tables.read.slices import HotKey, Slice

if TYPE_CHECKING:
    from cohabit.query.expressions import Filter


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
    """For each table, the names that its columns have among the events."""
    table_column: str | None
    """With several tables, the column that says which one an event is from."""
    unit: str
    commit: int

    def runs(self, part: Slice, counts: Counter[str]) -> list[pa.Table]:
        """Each is sorted by key and time, and has rows. No key or time in them is null."""
        runs = [
            self._filtered(self._renamed(run, index), counts)
            for index, of_table in enumerate(part)
            for run in of_table
        ]
        return [run for run in runs if run.num_rows]

    def stretches(self, hot: HotKey, counts: Counter[str]) -> Iterator[list[pa.Table]]:
        """The runs of one key, a stretch of time after another. It can be called again."""
        times = [{new: own for own, new in each.items()}[self.time] for each in self.renames]
        return filter(None, (self.runs(part, counts) for part in hot.by_time(times)))

    def _renamed(self, run: pa.Table, index: int) -> pa.Table:
        run = run.rename_columns([self.renames[index][name] for name in run.column_names])
        if self.table_column in self.schema.names:
            indices = arrays.arrow(np.full(run.num_rows, index, np.int32))
            tables = pa.DictionaryArray.from_arrays(indices, self.tables)
            run = run.append_column(self.table_column, tables)
        return conform(run, self.schema, keep_dictionaries=True)

    def _filtered(self, run: pa.Table, counts: Counter[str]) -> pa.Table:
        run = self.condition.apply(run) if self.condition else run
        before = run.num_rows
        for name in (*self.key, self.time):
            if run[name].null_count:
                run = arrays.by_rows(run).filter(pc.is_valid(run[name]))
        counts[IGNORED_ROWS + self.unit] += before - run.num_rows
        return run


class OperatorTask(ABC):
    """An operator that is bound to its events. It is sent to the nodes, and keeps no state."""

    schema: pa.Schema
    """Of its result, which has the key columns. A result row belongs to its key's bucket."""
    time: str | None
    """The column of the result by which it would be stored, if any."""
    takes_run_ends: ClassVar[bool] = False
    """Whether the key may come run-end encoded, which spares decoding it for each row."""

    @abstractmethod
    def of_keys(self, runs: list[pa.Table]) -> pa.Table:
        """The result for some keys, given all of their events."""

    @abstractmethod
    def of_hot_key(self, hot: HotKey, context: TaskContext) -> Iterator[pa.Table]:
        """The result for one key whose events do not fit in memory."""


class Operator(ABC):
    """A computation over each key's events, with its options checked against their columns."""

    name: ClassVar[str]
    """Of its table function in SQL, its `Store` method and its command."""
    activity: ClassVar[str]
    """What the progress bar says."""
    unit: ClassVar[str]
    """What it puts events into, for the notice about those with a null key or time."""
    defaults: ClassVar[Mapping[str, Any]]
    """Its options. In SQL, one whose default is a boolean or a list takes only such a value."""

    columns: Sequence[str]
    """Those that it reads, in the order in which it wants them."""

    @abstractmethod
    def __init__(self, available: pa.Schema, options: Mapping[str, Any]) -> None: ...

    @abstractmethod
    def bind(self, events: Events) -> OperatorTask: ...
