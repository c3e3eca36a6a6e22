"""Refreshes an operator's result from each key's last long pause before a change.

After such a pause the operator starts afresh, but for a count. So the stored rows before it stay,
those from it on are computed again, and their count goes on from that of the rows that stay.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cohabit.catalog.records import Run
from cohabit.common import arrays
from cohabit.common.compiled import Int64s, Mask
from cohabit.common.units import TICKS_A_SECOND
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.interface import Restart
from cohabit.query.operators.running import OperatorRun
from cohabit.query.operators.segments import batches_of, segments
from cohabit.query.operators.sessions.operator import Sessionize
from cohabit.tables.layout.key_directory import Key, ordered
from cohabit.tables.read.scan import MOST_LOOK_UPS, KeyRange, Scan, encoded_pieces
from cohabit.tables.read.slices import slice_bytes

_MIN, _MAX = -(2**63), 2**63 - 1
_FIRST_PAUSES, _GROWTH = 16, 64
"""The search for a pause goes back this many times its length, and then that much further."""


@dataclass(frozen=True)
class Since:
    """The time from which each key's rows are computed again."""

    time: str
    """The name of the time column."""
    usual: int
    keys: pa.Table
    times: Int64s
    """The time for each row of `keys`, which are distinct. Other keys have the time `usual`."""
    only: frozenset[Key] | None = None
    """If `usual` is never, the values of the first column of `keys`, to narrow scans to."""

    def has(self, rows: pa.Table) -> Mask:
        times = arrays.integers(rows[self.time])
        limits: Int64s | int = self.usual
        if len(self.times) and len(times) and times.min() <= self.times.max(initial=self.usual):
            bounds, places = _places(self.keys, [rows])
            limits = np.repeat(np.append(self.times, self.usual).take(places), np.diff(bounds))
        return (times >= limits) & (limits != _MAX)

    def later(self, rows: pa.Table) -> pa.Table:
        is_later = self.has(rows)
        return rows if is_later.all() else arrays.at_rows(rows, np.flatnonzero(is_later))

    def earlier(self, rows: pa.Table, task: TaskContext | None = None) -> pa.Table:
        return arrays.at_rows(rows, np.flatnonzero(~self.has(rows)))

    def reaches(self, run: Run, ticks: int) -> bool:
        first = int(self.times.min(initial=self.usual))
        return run.last_second is None or run.last_second >= first // ticks

    def narrowed(self, scan: Scan) -> Scan:
        return scan if self.only is None else replace(scan, keys=self.only)


class Resumption(NamedTuple):
    """The times from which a refresh computes one bucket again, and the runs that this affects."""

    bucket: int
    since: Since
    """The times from which the stored rows are replaced."""
    passes: list[Since]
    """`since`, split by groups of keys, so that a few that never pause do not take all far back."""
    displaced: list[tuple[Run, int]]
    """The stored runs that lose rows, each with the number that it loses."""


@dataclass(frozen=True)
class Resumer:
    """The work of a refresh on one bucket."""

    run: OperatorRun
    restart: Restart
    time: str
    """The stored table's time column."""
    stored: Scan

    @property
    def ticks(self) -> int:
        events = self.run.events
        return TICKS_A_SECOND[events.schema.field(events.time).type.unit]

    def find(
        self, bucket: int, second: float, scans: Sequence[Scan], context: TaskContext
    ) -> Iterator[Resumption]:
        """Find where to resume a bucket, given that no event before `second` has changed."""
        changed = int(max(_MIN, second * self.ticks))
        near, far = self._last_pauses(changed, scans, context)
        both = pa.concat_tables([near, far])
        since = self._since(changed, both)
        passes = [since]
        if 0 < far.num_rows <= MOST_LOOK_UPS:
            never = np.append(since.times[: near.num_rows], np.full(far.num_rows, _MAX))
            firsts = frozenset(ordered(arrays.contiguous(far[0])).to_pylist())
            passes = [replace(since, times=never), replace(self._since(_MAX, far), only=firsts)]
        counts: Counter[Run] = Counter()
        for part in passes:
            scan = part.narrowed(self._stored(self.time))
            for run in (run for run in scan.runs if part.reaches(run, self.ticks)):
                for rows in _pieces(context, replace(scan, runs=[run])):
                    counts[run] += int(part.has(rows).sum())
        yield Resumption(bucket, since, passes, list((+counts).items()))

    def compute(
        self, found: Resumption, context: TaskContext, scans: Sequence[Scan]
    ) -> Iterator[pa.Table]:
        for part in found.passes:
            own = [
                replace(
                    part.narrowed(scan), runs=[r for r in scan.runs if part.reaches(r, self.ticks)]
                )
                for scan in scans
            ]
            run = self.run.over(since=replace(part, time=self.run.events.time).later)
            for rows in run(context, own):
                place = rows.schema.get_field_index(self.restart.counter)
                counts = arrays.integers(rows[place]) + self._counts(part, rows, context)
                yield rows.set_column(place, self.restart.counter, arrays.arrow(counts))

    def _last_pauses(
        self, changed: int, scans: Sequence[Scan], context: TaskContext
    ) -> tuple[pa.Table, pa.Table]:
        """Find the keys that had not paused by `changed`, each with the end of its last pause.

        The first table has the keys whose pause was recent, and the second has the others.
        """
        pause, events = self.restart.pause, self.run.events
        needed = {*events.key, events.time, *(events.condition.columns if events.condition else ())}
        schema = pa.schema(field for field in events.schema if field.name in needed)
        scans = [
            replace(scan, schema=pa.schema(f for f in scan.schema if renames[f.name] in needed))
            for scan, renames in zip(scans, events.renames, strict=True)
        ]
        gap = f"{max(1, pause * 10**9 // self.ticks)}ns"
        visits = replace(self.run, operator=Sessionize(schema, {**Sessionize.defaults, "gap": gap}))
        width, found = len(events.key), list[pa.Table]()
        settled, span, keys = changed, _FIRST_PAUSES * (pause + 1), None
        while True:
            low = max(_MIN, changed - span)
            run = visits.over(schema=schema, since=partial(_between, events.time, low, changed))
            own = [
                replace(
                    scan,
                    runs=[
                        r
                        for r in scan.runs
                        if _overlaps(r, low // self.ticks, changed // self.ticks)
                    ],
                    keys=keys or scan.keys,
                )
                for scan in scans
            ]
            # Rows with a null key or time are counted when the result is computed.
            tables = run(replace(context, counts=Counter()), own)
            last = [_last_visits(table, width, changed - pause, settled) for table in tables]
            rows = pa.concat_tables(
                last or [_last_visits(arrays.empty_table(run.task.schema), width, 0, 0)]
            )
            has_earlier = low > _MIN and any(
                _overlaps(r, _MIN, low // self.ticks) for scan in scans for r in scan.runs
            )
            settled = min(settled, low + pause) if has_earlier else _MIN
            is_open = arrays.integers(rows[-1]) < settled
            found.append(rows.filter(arrays.arrow(~is_open)))
            if not is_open.any():
                return found[0], pa.concat_tables([rows[:0], *found[1:]])
            firsts = arrays.contiguous(rows[0].filter(arrays.arrow(is_open)))
            keys, span = frozenset(ordered(firsts).to_pylist()), span * _GROWTH

    def _since(self, usual: int, keys_and_times: pa.Table) -> Since:
        keys = keys_and_times.remove_column(keys_and_times.num_columns - 1)
        return Since(self.time, usual, keys, arrays.integers(keys_and_times[-1]))

    def _stored(self, *columns: str) -> Scan:
        scan = self.stored
        schema = pa.schema(map(scan.schema.field, [*scan.key, *columns]))
        return replace(scan, schema=schema, share_of_columns=len(schema) / len(scan.schema))

    def _counts(self, since: Since, rows: pa.Table, context: TaskContext) -> Int64s:
        """Return, for each new row, the count that its key's stored rows reach before it."""
        scan, restart = self.stored, self.restart
        own = segments(batches_of([rows.select(scan.key)]))
        firsts = ordered(arrays.contiguous(own.keys[0]))
        (low, _), (_, high) = (KeyRange().of_keys([firsts[end].as_py()])[0] for end in (0, -1))
        few = frozenset(firsts.to_pylist()) if len(firsts) <= MOST_LOOK_UPS else None
        # The last one is for the keys that have no new rows.
        counts = np.zeros(own.keys.num_rows + 1, np.int64)
        narrow = replace(scan, keys=few, key_range=KeyRange(low, high))
        for stored in _in_lists(self._kept(since, narrow, context), slice_bytes(context) // 2):
            bounds, places = _places(own.keys, stored)
            if restart.has_row_each:
                counts += np.bincount(places % len(counts), np.diff(bounds), len(counts)).astype(
                    int
                )
            else:
                numbers = np.concatenate(
                    [arrays.integers(each[restart.counter]) for each in stored]
                )
                np.maximum.at(counts, places, np.maximum.reduceat(numbers, bounds[:-1]))
        return np.repeat(counts.take(own.key_numbers), np.diff(own.bounds))

    def _kept(self, since: Since, scan: Scan, context: TaskContext) -> Iterator[pa.Table]:
        """Yield the stored rows that stay, often just their keys, which the directories have."""
        for run in scan.runs:
            is_cut = since.reaches(run, self.ticks)
            columns = [self.time] if is_cut else []
            if not self.restart.has_row_each:
                columns.append(self.restart.counter)
            own = replace(self._stored(*columns), keys=scan.keys, key_range=scan.key_range)
            for stored in _pieces(context, replace(own, runs=[run])):
                if (stored := since.earlier(stored) if is_cut else stored).num_rows:
                    yield stored


def _in_lists(tables: Iterator[pa.Table], most_bytes: int) -> Iterator[list[pa.Table]]:
    waiting, size = [], 0
    for table in tables:
        waiting.append(table)
        if (size := size + table.get_total_buffer_size()) > most_bytes:
            yield waiting
            waiting, size = [], 0
    if waiting:
        yield waiting


def _places(keys: pa.Table, tables: Sequence[pa.Table]) -> tuple[Int64s, Int64s]:
    """Return the bounds of the tables' segments, and each segment's row in `keys`, or -1."""
    names = keys.column_names
    if len(names) == 1:
        # They are distinct, which need not be found out again.
        ends = np.arange(1, len(keys) + 1, dtype=np.int32)
        keys = pa.table([arrays.run_end_encoded(arrays.contiguous(keys[0]), ends)], names)
    lined_up = segments(batches_of([keys, *(table.select(names) for table in tables)]))
    numbers, places = lined_up.key_numbers, np.full(len(lined_up.key_bounds), -1)
    places[numbers[: len(keys)]] = np.arange(len(keys))
    return lined_up.bounds[len(keys) :] - len(keys), places.take(numbers[len(keys) :])


def _pieces(context: TaskContext, scan: Scan) -> Iterator[pa.Table]:
    return encoded_pieces(context.reader, scan, slice_bytes(context) // 2)


def _between(time: str, low: int, high: int, rows: pa.Table) -> pa.Table:
    times = arrays.integers(rows[time])
    return arrays.at_rows(rows, np.flatnonzero((times >= low) & (times < high)))


def _overlaps(run: Run, first: int, last: int) -> bool:
    if run.first_second is None or run.last_second is None:
        return True
    return run.first_second <= last and run.last_second >= first


def _last_visits(sessions: pa.Table, width: int, ends_from: int, starts_before: int) -> pa.Table:
    """Return the key and start of the sessions whose end and start are within the two limits."""
    starts, ends = (arrays.integers(sessions[width + place]) for place in (1, 2))
    wanted = np.flatnonzero((ends >= max(_MIN, ends_from)) & (starts < starts_before))
    return sessions.select([*range(width), width + 1]).take(arrays.arrow(wanted))
