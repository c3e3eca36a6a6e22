"""The options of `retention`, the columns of its result, and what its task does."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.compiled import Int64s
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.breakdown import Keyed, hot_values
from cohabit.query.operators.calendar import PERIODS, Calendar, zone_named
from cohabit.query.operators.interface import Events, KeyRows, Operator, OperatorTask
from cohabit.query.operators.options import choice
from cohabit.query.operators.retention.kernel import FIRST, THEN, Activity, activity, periods_at
from cohabit.query.operators.timeline import CODE, CODE_BITS, Timeline, flags, numbered, timeline
from cohabit.query.plan import PARTIAL_ROWS, Totals
from cohabit.tables.read.slices import HotKey

_COLUMNS = {
    "cohort": pa.date32(),
    "period": pa.int64(),
    "keys": pa.int64(),
    "share": pa.float64(),
    "cohort_keys": pa.int64(),
}
_SIZE = -1
"""In the tasks' rows, the period whose count is that of the whole cohort."""


class Retention(Operator):
    """One row for each cohort, and each period from its own to the last that has begun."""

    name = "retention"
    activity = "following cohorts"
    unit = "cohort"
    defaults: ClassVar[Mapping[str, Any]] = {
        "first": None,
        "then": None,
        "period": "day",
        "timezone": None,
        "by": None,
    }

    def __init__(self, available: pa.Schema, options: Mapping[str, Any]) -> None:
        from cohabit.query.expressions import Filter

        zone = zone_named(
            "--timezone", "UTC" if options["timezone"] is None else options["timezone"]
        )
        self.calendar = Calendar(zone, choice("--period", options["period"], PERIODS))
        self.conditions = [
            (Filter.deliberate(f"--{name}", options[name], available), bit)
            for name, bit in (("first", FIRST), ("then", THEN))
            if options[name] is not None
        ]
        self.by = options["by"]
        self.columns = [name for condition, _ in self.conditions for name in condition.columns]

    def bind(self, events: Events) -> OperatorTask:
        return _RetentionTask(self, events)


class _RetentionTask(OperatorTask):
    """Counts the keys of each cohort and period. Its rows also say how far the events reach."""

    takes_run_ends = True

    def __init__(self, options: Retention, events: Events) -> None:
        self.events, self.calendar, self.conditions = events, options.calendar, options.conditions
        by = [events.by.field.with_name("value")] if events.by else []
        counts = [pa.field(name, pa.int64()) for name in ("cohort", "period", "keys", "latest")]
        self.schema, self.time, self.totals = pa.schema([*by, *counts]), None, self._totals()

    def of_keys(self, rows: KeyRows) -> pa.Table:
        keyed = Keyed.of(self.events, rows)
        calendar = self.calendar.table(keyed.times)
        found = activity(self._timeline(keyed), calendar)
        values = keyed.values(found.keys, found.first_rows)
        return self._counted(found, values, _latest(keyed, calendar))

    def of_hot_key(self, hot: HotKey, context: TaskContext) -> Iterator[pa.Table]:
        """Of the events of one period that meet the same conditions, only the first is kept."""
        kept, rows, latest = np.empty((2, 0), np.int64), 0, []
        for runs in self.events.stretches(hot, context.counts):
            keyed = Keyed.of(self.events, KeyRows(runs))
            line, calendar = self._timeline(keyed), self.calendar.table(keyed.times)
            times, marks = line.times[: line.stops[0]], line.marks[: line.stops[0]]
            kinds = periods_at(times, calendar) * 4 + (marks & CODE)
            firsts = np.sort(np.unique(kinds, return_index=True)[1])
            own = np.stack([times.take(firsts), marks.take(firsts) + (rows << CODE_BITS)])
            kept, rows = np.append(kept, own, axis=1), rows + sum(map(len, runs))
            latest.append(_latest(keyed, calendar))
        if not latest:
            return
        if kept.size:
            calendar = self.calendar.table([arrays.arrow(kept[0], keyed.times[0].type)])
        found, key = activity(Timeline.of_one_key(*kept), calendar), keyed.segments.keys
        values = keyed.values(found.keys[:0], found.keys[:0])
        for row in found.first_rows.tolist():
            values = hot_values(self.events, hot, key, row)
        yield self._counted(found, values, max(latest))

    def _timeline(self, keyed: Keyed) -> Timeline:
        always = (FIRST | THEN) - sum(bit for _, bit in self.conditions)
        codes = (flags(self.conditions, part, always) for part in keyed.parts)
        return timeline(keyed.times, codes, keyed.segments)

    def _counted(self, found: Activity, values: list[pa.Array], latest: int) -> pa.Table:
        if not len(found.keys):
            nulls = [pa.nulls(1, kind) for kind in self.schema.types[:-1]]
            return pa.Table.from_arrays(
                [*nulls, arrays.arrow(np.array([latest]))], self.schema.names
            )
        cohorts = found.cohorts - found.cohorts.min()
        if values:
            cohorts += numbered(values, null=0)[1][0].by_row() * (cohorts.max() + 1)
        _, members, groups = np.unique(cohorts, return_index=True, return_inverse=True)
        width = int(found.periods.max(initial=0)) + 2
        active = np.repeat(groups * width + 1, found.counts)
        active += found.periods
        cells, keys = _counts(np.append(groups * width, active), len(members) * width)
        members = members.take(cells // width)
        numbers = (
            found.cohorts.take(members),
            cells % width + _SIZE,
            keys,
            np.full(len(keys), latest),
        )
        columns = [
            *(each.take(arrays.arrow(members)) for each in values),
            *map(arrays.arrow, numbers),
        ]
        return pa.Table.from_arrays(columns, self.schema.names)

    def _totals(self) -> Totals:
        from cohabit.query.charts.retention import RetentionChart

        schema, by = self.events.broken_down(_COLUMNS)
        value, calendar = "value," if by else "", self.calendar
        # A cohort's size gives a row of nobody for each period that has begun.
        query = f"""
            SELECT {value} {calendar.first_date("number")} AS cohort, since AS period,
                sum(active)::BIGINT AS keys, sum(active) / size AS share, size AS cohort_keys
            FROM (
                SELECT {value} cohort AS number, size, if(period = {_SIZE}, 0, keys) AS active,
                    unnest(if(period = {_SIZE}, range(greatest(0, last - cohort) + 1), [period]))
                    AS since
                FROM (
                    SELECT {value} cohort, period, sum(keys) AS keys,
                        max(if(period = {_SIZE}, sum(keys), 0))
                            OVER (PARTITION BY {value} cohort)::BIGINT AS size,
                        least({calendar.now()}, max(max(latest)) OVER ()) AS last
                    FROM {PARTIAL_ROWS} GROUP BY {value} cohort, period
                ) WHERE cohort IS NOT NULL
            ) GROUP BY {value} number, since, size ORDER BY {value} number, since
        """
        title = f"Retention of {', '.join(self.events.tables)}"
        return Totals(query, schema, "cohort", RetentionChart(title, by, calendar.period))


def _latest(keyed: Keyed, calendar: Int64s) -> int:
    last = max(arrays.integers(times).max() for times in keyed.times)
    return int(periods_at(np.array([last]), calendar)[0])


def _counts(cells: Int64s, most: int) -> tuple[Int64s, Int64s]:
    """Each distinct cell, and how often it occurs."""
    if most > 4 * len(cells):
        return np.unique(cells, return_counts=True)
    counts = np.bincount(cells)
    return np.flatnonzero(counts), counts[counts > 0]
