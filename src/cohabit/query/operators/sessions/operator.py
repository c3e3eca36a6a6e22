"""The options of `sessionize`, the columns of its result, and what its task does."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.compiled import Int64s
from cohabit.common.units import parse_nanoseconds
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.measures import Accumulator, Measure, TooLargeSumError
from cohabit.query.operators.interface import (
    Attributes,
    Events,
    KeyRows,
    Operator,
    OperatorTask,
    Restart,
)
from cohabit.query.operators.options import in_ticks
from cohabit.query.operators.segments import (
    Segments,
    batches_of,
    decoded_at,
    gathered,
    of_parts,
    segments,
)
from cohabit.query.operators.sessions.kernel import (
    Membership,
    Sessions,
    Visits,
    membership,
    merge_sessions,
    single_events,
    visits_of,
)
from cohabit.query.operators.sessions.rules import RULES, RuleCutter, SessionRules
from cohabit.tables.read.slices import HotKey

if TYPE_CHECKING:
    from cohabit.query.sql.trees.expressions import Aggregates


class Sessionize(Operator):
    """The sessionize operator, with a row for each session, or with `label` for each event."""

    name = "sessionize"
    activity = "sessionizing"
    purpose = "session"
    defaults: ClassVar[Mapping[str, Any]] = {
        "gap": "30m",
        "agg": [],
        "label": False,
        **dict.fromkeys(RULES),
    }

    def __init__(self, available: pa.Schema, options: Mapping[str, Any]) -> None:
        self.gap_nanoseconds = parse_nanoseconds(options["gap"])
        self.label = bool(options["label"])
        self.aggregates: Aggregates | None = None
        if options["agg"]:
            from cohabit.query.sql.trees import expressions

            self.aggregates = expressions.Aggregates.checked(options["agg"], available)
        in_aggregates = self.aggregates.columns if self.aggregates else []
        has_rules = any(options[rule] is not None for rule in RULES)
        self.rules = SessionRules.checked(available, options) if has_rules else None
        in_rules = self.rules.columns if self.rules else []
        self.columns = available.names if self.label else [*in_aggregates, *in_rules]

    def bind(self, events: Events) -> OperatorTask:
        return _SessionTask(self, events)


class _Cut(NamedTuple):
    """Some keys' events, and their sessions."""

    parts: list[pa.RecordBatch]
    by_key: Segments
    visits: Visits | None
    """The visits that the sessions' order refers to, or None if it refers to single events."""
    found: Sessions


class _SessionTask(OperatorTask):
    """Merges each key's runs, and cuts them at the gaps."""

    takes_run_ends = True

    def __init__(self, options: Sessionize, events: Events) -> None:
        self.events, self.label, self.aggregates = events, options.label, options.aggregates
        time_type = events.schema.field(events.time).type
        self.gap, self.rules = in_ticks(options.gap_nanoseconds, time_type), options.rules
        fields = list(events.schema if self.label else map(events.schema.field, events.key))
        fields.append(pa.field("session_number", pa.int64()))
        if not self.label:
            fields += [pa.field("session_start", time_type), pa.field("session_end", time_type)]
            fields.append(pa.field("event_count", pa.int64()))
        fields += self.aggregates.schema if self.aggregates else []
        unique = names.distinct(field.name for field in fields)
        self.schema = pa.schema(map(pa.Field.with_name, fields, unique))
        self.time = events.time if self.label else unique[len(events.key) + 1]
        number = unique[len(events.schema if self.label else events.key)]
        last_time = events.time if self.label else unique[len(events.key) + 2]
        self.restart = Restart(self.gap, number, last_time, has_row_each=not self.label)

    def of_keys(self, rows: KeyRows) -> pa.Table:
        aggregates, runs = self.aggregates, rows.runs
        is_measured = aggregates is not None and aggregates.measures is not None
        needs_events = self.label or (aggregates is not None and not is_measured)
        cut = self._cut(runs, self._cutter(rows.counts), needs_events or is_measured, needs_events)
        totals = self._measured(cut) if is_measured else None if aggregates else []
        if totals is not None and not self.label:
            return self._summary(cut.by_key.keys, cut.found, totals)
        if cut.visits is not None:
            cut = self._cut(runs, None, True, True)
        events, session_of_event = self._in_order(runs, cut.found)
        if aggregates is not None and totals is None:
            totals = aggregates.of_sessions(events, session_of_event)
        assert totals is not None
        if not self.label:
            return self._summary(cut.by_key.keys, cut.found, totals)
        numbers = cut.found.number.take(session_of_event)
        return self._labelled(events, numbers, totals, session_of_event)

    def _measured(self, cut: _Cut) -> list[arrays.Column] | None:
        """Compute the simple aggregates, or return None if a sum is so large as to need DuckDB."""
        assert self.aggregates is not None and self.aggregates.measures is not None
        times = [part[self.events.time] for part in cut.parts]
        visits = cut.visits or single_events(times, cut.by_key)
        members = membership(visits, cut.found)
        pairs = zip(self.aggregates.measures, self.aggregates.schema.types, strict=True)
        try:
            return [_total(each, cut.parts, visits, members).cast(kind) for each, kind in pairs]
        except TooLargeSumError:
            return None

    def of_hot_key(
        self, hot: HotKey, attributes: Attributes, context: TaskContext
    ) -> Iterator[pa.Table]:
        """Cut a hot key into sessions, a stretch of time at a time.

        With aggregates its events are read twice, as a session may be too long to hold.
        """
        keys: list[pa.Table] = []

        def stretches(
            counts: Counter[str], order: bool
        ) -> Iterator[tuple[list[pa.Table], Sessions]]:
            numbered, cutter = Numbering(self.gap), self._cutter(counts)
            for runs in self.events.stretches(hot, counts):
                cut = self._cut(runs, cutter, order, order)
                keys[:] = [cut.by_key.keys]
                yield runs, cut.found if cutter else numbered(cut.found)

        def numbered_events(counts: Counter[str]) -> Iterator[tuple[pa.Table, Int64s]]:
            for runs, found in stretches(counts, True):
                events, session_of_event = self._in_order(runs, found)
                yield events, found.number.take(session_of_event)

        totals = []
        if self.aggregates is not None:
            from cohabit.query.duck.in_task import task_database

            with task_database(context, self.events.commit) as connection:
                pieces = partial(numbered_events, Counter[str]())
                totals = self.aggregates.of_pieces(connection, self.events.schema, pieces)
        if self.label:
            for events, numbers in numbered_events(context.counts):
                yield self._labelled(events, numbers, totals, numbers - 1)
            return
        for found in whole_sessions(found for _, found in stretches(context.counts, False)):
            own = [total.take(arrays.arrow(found.number - 1)) for total in totals]
            yield self._summary(keys[0], found, own)

    def _cutter(self, counts: Counter[str]) -> RuleCutter | None:
        return None if self.rules is None else RuleCutter(self.rules, self.gap, counts)

    def _cut(
        self, runs: list[pa.Table], cutter: RuleCutter | None, with_order: bool, by_event: bool
    ) -> _Cut:
        parts = batches_of(runs)
        by_key = segments([part.select(self.events.key) for part in parts])
        if cutter is not None:
            return _Cut(parts, by_key, None, cutter(parts, self.events.time, by_key))
        times = [part[self.events.time] for part in parts]
        visits = single_events(times, by_key) if by_event else visits_of(times, by_key, self.gap)
        found = merge_sessions(visits, by_key, self.gap, with_order=with_order)
        return _Cut(parts, by_key, None if by_event else visits, found)

    def _in_order(self, runs: list[pa.Table], found: Sessions) -> tuple[pa.Table, Int64s]:
        """Return the events in the order of their sessions, and the session of each."""
        wanted = self.events.schema.names
        if self.aggregates is not None and not self.label:
            wanted = self.aggregates.columns or [self.events.time]
        events = arrays.concatenate([run.select(wanted) for run in runs])
        if self.label:
            events = pa.Table.from_arrays(list(map(_each_once, events.columns)), names=wanted)
        session_of_event = np.repeat(np.arange(len(found.count)), found.count)
        return events.take(arrays.arrow(found.order)), session_of_event

    def _labelled(
        self, events: pa.Table, numbers: Int64s, totals: list[arrays.Column], rows: Int64s
    ) -> pa.Table:
        totals = [total.take(arrays.arrow(rows)) for total in totals]
        columns = [*events.columns, arrays.arrow(numbers), *totals]
        return pa.Table.from_arrays(columns, names=self.schema.names)

    def _summary(self, keys: pa.Table, found: Sessions, totals: list[arrays.Column]) -> pa.Table:
        time_type = self.events.schema.field(self.events.time).type
        columns = [
            *gathered(keys, found.key).columns,
            arrays.arrow(found.number),
            arrays.arrow(found.start, time_type),
            arrays.arrow(found.end, time_type),
            arrays.arrow(found.count),
        ]
        return pa.Table.from_arrays([*columns, *totals], names=self.schema.names)


def _each_once(column: pa.ChunkedArray) -> arrays.Column:
    """Rid a dictionary of repeated values, for which Parquet's writer would give it up."""
    if not pa.types.is_dictionary(column.type):
        return column
    given = arrays.contiguous(column)
    return given.dictionary.dictionary_encode().take(given.indices)


def _total(
    measure: Measure, parts: list[pa.RecordBatch], visits: Visits, members: Membership
) -> arrays.Column:
    kind, name = measure
    if kind in ("first", "last"):
        column = arrays.concatenate([pa.Table.from_batches([p.select([name])]) for p in parts])[0]
        rows = members.first_row if kind == "first" else members.last_row
        return decoded_at(arrays.contiguous(column), rows)
    columns = [arrays.contiguous(arrays.by_row(part[name])) if name else None for part in parts]
    total = Accumulator(kind, columns[0].type if columns[0] else None, len(members.first_row))
    for column, (own, bounds) in zip(columns, of_parts(visits.bounds, parts), strict=True):
        total.add(column, bounds, members.session_of_visit[own])
    return total.result()


class Numbering:
    """Numbers each stretch's sessions on from the stretch before, whose last one may go on."""

    def __init__(self, gap: int) -> None:
        self._gap = gap
        self._number = 0
        self._end: int | None = None

    def __call__(self, found: Sessions) -> Sessions:
        goes_on = self._end is not None and int(found.start[0]) - self._end <= self._gap
        numbers = found.number + (self._number - goes_on)
        self._number, self._end = int(numbers[-1]), int(found.end[-1])
        return replace(found, number=numbers)


def whole_sessions(stretches: Iterable[Sessions]) -> Iterator[Sessions]:
    """Join the parts of a session that spans stretches, by holding back the last of each."""
    held = None
    for found in stretches:
        rows = np.stack([found.key, found.number, found.start, found.end, found.count])
        if held is not None and held[1, 0] == found.number[0]:
            rows[2, 0], rows[4, 0] = held[2, 0], rows[4, 0] + held[4, 0]
        elif held is not None:
            rows = np.concatenate([held, rows], axis=1)
        held = rows[:, -1:].copy()
        if rows.shape[1] > 1:
            yield _sessions(rows[:, :-1])
    if held is not None:
        yield _sessions(held)


def _sessions(rows: np.ndarray) -> Sessions:
    key, number, start, end, count = rows
    return Sessions(key, number, start, end, count, np.empty(0, np.int64))
