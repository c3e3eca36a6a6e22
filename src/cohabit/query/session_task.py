"""What a task of `sessionize` does with its bucket."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays
from cohabit.common.column_types import conform
from cohabit.common.compiled import Int64s
from cohabit.files.tasks import TaskContext
from cohabit.query.hot_sessions import Numbering, whole_sessions
from cohabit.query.merge_kernel import Sessions, merge_sessions
from cohabit.query.plan import IGNORED_ROWS
from cohabit.query.segments import segments
from cohabit.tables.scan import Scan
from cohabit.tables.slices import HotKey, Slice, key_slices

if TYPE_CHECKING:
    from cohabit.query.expressions import Aggregates, Filter


@dataclass(frozen=True)
class SessionTask:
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
    commit: int

    def run(self, context: TaskContext, scans: Sequence[Scan]) -> Iterator[pa.Table]:
        for part in key_slices(context, scans):
            if isinstance(part, HotKey):
                yield from self._of_hot_key(part, context)
            elif runs := self._runs(part, context.counts):
                yield self._of_slice(runs)

    def _of_slice(self, runs: list[pa.Table]) -> pa.Table:
        with_events = self.label or self.aggregates is not None
        keys, found = self._merged(runs, with_events)
        if not with_events:
            return self._summary(keys, found, [])
        events, session_of_event = self._in_order(runs, found)
        totals = self.aggregates.of_sessions(events, session_of_event) if self.aggregates else []
        if not self.label:
            return self._summary(keys, found, totals)
        return self._labelled(events, found.number.take(session_of_event), totals, session_of_event)

    def _of_hot_key(self, hot: HotKey, context: TaskContext) -> Iterator[pa.Table]:
        """With aggregates its events are read twice, as a session may be too long to hold."""
        times = [{new: own for own, new in each.items()}[self.time] for each in self.renames]
        keys: list[pa.Table] = []

        def stretches(
            counts: Counter[str], order: bool
        ) -> Iterator[tuple[list[pa.Table], Sessions]]:
            numbered = Numbering(self.gap)
            for part in hot.by_time(times):
                if runs := self._runs(part, counts):
                    key, found = self._merged(runs, order)
                    keys[:] = [key]
                    yield runs, numbered(found)

        def numbered_events(counts: Counter[str]) -> Iterator[tuple[pa.Table, Int64s]]:
            for runs, found in stretches(counts, True):
                events, session_of_event = self._in_order(runs, found)
                yield events, found.number.take(session_of_event)

        totals = []
        if self.aggregates is not None:
            from cohabit.query.duck.in_task import task_database

            with task_database(context, self.commit) as connection:
                pieces = partial(numbered_events, Counter[str]())
                totals = self.aggregates.of_pieces(connection, self.events, pieces)
        if self.label:
            for events, numbers in numbered_events(context.counts):
                yield self._labelled(events, numbers, totals, numbers - 1)
            return
        for found in whole_sessions(found for _, found in stretches(context.counts, False)):
            own = [total.take(arrays.arrow(found.number - 1)) for total in totals]
            yield self._summary(keys[0], found, own)

    def _runs(self, part: Slice, counts: Counter[str]) -> list[pa.Table]:
        runs = [
            self._complete(self._as_events(run, index), counts)
            for index, of_table in enumerate(part)
            for run in of_table
        ]
        return [run for run in runs if run.num_rows]

    def _as_events(self, run: pa.Table, index: int) -> pa.Table:
        run = run.rename_columns([self.renames[index][name] for name in run.column_names])
        if self.source in self.events.names:
            indices = arrays.arrow(np.full(run.num_rows, index, np.int32))
            run = run.append_column(
                self.source, pa.DictionaryArray.from_arrays(indices, self.table_names)
            )
        return conform(run, self.events, keep_dictionaries=True)

    def _complete(self, run: pa.Table, counts: Counter[str]) -> pa.Table:
        run = self.condition.apply(run) if self.condition else run
        before = run.num_rows
        for name in (*self.key, self.time):
            if run[name].null_count:
                run = run.filter(pc.is_valid(run[name]))
        counts[IGNORED_ROWS] += before - run.num_rows
        return run

    def _merged(self, runs: list[pa.Table], with_order: bool) -> tuple[pa.Table, Sessions]:
        by_key = segments([run.select(self.key) for run in runs])
        times = arrays.integers(arrays.concatenate([run.select([self.time]) for run in runs])[0])
        return by_key.keys, merge_sessions(times, by_key, self.gap, with_order=with_order)

    def _in_order(self, runs: list[pa.Table], found: Sessions) -> tuple[pa.Table, Int64s]:
        """The events, and the session of each."""
        wanted = self.events.names if self.label or not self.aggregates else self.aggregates.columns
        events = arrays.concatenate([run.select(wanted or [self.time]) for run in runs])
        session_of_event = np.repeat(np.arange(len(found.count)), found.count)
        return events.take(arrays.arrow(found.order)), session_of_event

    def _labelled(
        self, events: pa.Table, numbers: Int64s, totals: list[arrays.Column], rows: Int64s
    ) -> pa.Table:
        totals = [total.take(arrays.arrow(rows)) for total in totals]
        columns = [*events.columns, arrays.arrow(numbers), *totals]
        return pa.Table.from_arrays(columns, names=self.schema.names)

    def _summary(self, keys: pa.Table, found: Sessions, totals: list[arrays.Column]) -> pa.Table:
        time_type = self.events.field(self.time).type
        columns = [
            *keys.take(arrays.arrow(found.key)).columns,
            arrays.arrow(found.number),
            arrays.arrow(found.start, time_type),
            arrays.arrow(found.end, time_type),
            arrays.arrow(found.count),
        ]
        return pa.Table.from_arrays([*columns, *totals], names=self.schema.names)
