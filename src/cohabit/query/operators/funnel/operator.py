"""The options of `funnel`, the columns of its result, and what its task does."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from cohabit.common import arrays, names
from cohabit.common.units import NANOSECONDS, parse_nanoseconds
from cohabit.errors import UsageError
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.breakdown import Keyed, hot_values
from cohabit.query.operators.funnel.kernel import EXCLUDED, MOST_STEPS, OTHER, Chains, Search
from cohabit.query.operators.interface import Events, KeyRows, Operator, OperatorTask
from cohabit.query.operators.options import choice, in_ticks
from cohabit.query.operators.segments import gathered
from cohabit.query.operators.timeline import Codes, Timeline, flags, timeline, whole_instants
from cohabit.query.plan import PARTIAL_ROWS, Totals
from cohabit.tables.read.slices import HotKey

_COLUMNS = {
    "step": pa.int64(),
    "label": pa.string(),
    "keys": pa.int64(),
    "conversion": pa.float64(),
    "median_time": pa.duration("us"),
}


class Funnel(Operator):
    """One row for each step; with `per_key`, one for each key that reached the first."""

    name = "funnel"
    activity = "following keys"
    unit = "funnel"
    defaults: ClassVar[Mapping[str, Any]] = {
        "steps": [],
        "within": None,
        "order": "sequential",
        "exclude": [],
        "by": None,
        "per_key": False,
    }

    def __init__(self, available: pa.Schema, options: Mapping[str, Any]) -> None:
        from cohabit.query.expressions import Filter

        self.labels, within = list(options["steps"]), options["within"]
        if not 1 <= len(self.labels) <= MOST_STEPS:
            raise UsageError(
                f"a funnel has 1 to {MOST_STEPS} steps, not {len(self.labels)}",
                "give a condition for each, as in --step \"event = 'view'\"",
            )
        self.within = None if within is None else parse_nanoseconds(within, "--within")
        self.order = choice("--order", options["order"], ["sequential", "strict", "any"])
        self.steps = [Filter.deliberate("--step", step, available) for step in self.labels]
        self.exclusions = [Filter.deliberate("--exclude", e, available) for e in options["exclude"]]
        self.by, self.per_key = options["by"], bool(options["per_key"])
        self.columns = [name for each in (*self.steps, *self.exclusions) for name in each.columns]

    def bind(self, events: Events) -> OperatorTask:
        return _FunnelTask(self, events)


class _FunnelTask(OperatorTask):
    """Gives a row for each key: with its steps' times, or for the totals with their durations."""

    takes_run_ends = True

    def __init__(self, options: Funnel, events: Events) -> None:
        self.options, self.events, self.time = options, events, None
        self.time_type, steps = events.schema.field(events.time).type, range(len(options.steps))
        by = [events.by.field] if events.by else []
        if not options.per_key:
            fields = [pa.field(f"to step {step + 1}", pa.int64()) for step in steps]
            self.schema = pa.schema([*(field.with_name("value") for field in by), *fields])
            self.totals = self._totals()
            return
        fields = [*map(events.schema.field, events.key), pa.field("steps_reached", pa.int64())]
        fields += [*(pa.field(f"step_{step + 1}_time", self.time_type) for step in steps), *by]
        unique = names.distinct(field.name for field in fields)
        self.schema = pa.schema(map(pa.Field.with_name, fields, unique))

    def of_keys(self, rows: KeyRows) -> pa.Table:
        keyed = Keyed.of(self.events, rows)
        line = self._timeline(keyed)
        chains = self._search(len(line.starts)).add(line)
        keys = np.flatnonzero(chains.lengths)
        chains = Chains(chains.lengths.take(keys), chains.records.take(keys, axis=0))
        named = gathered(keyed.segments.keys, keys) if self.options.per_key else None
        return self._rows(named, chains, keyed.values(keys, chains.first_rows))

    def of_hot_key(self, hot: HotKey, context: TaskContext) -> Iterator[pa.Table]:
        search, keys = self._search(1), list[pa.Table]()

        def lines() -> Iterator[tuple[Timeline, int]]:
            for runs in self.events.stretches(hot, context.counts):
                keyed = Keyed.of(self.events, KeyRows(runs))
                keys[:] = [keyed.segments.keys]
                yield self._timeline(keyed), sum(map(len, runs))

        for line in whole_instants(lines()):
            search.add(line)
        if (chains := search.chains).lengths[0]:
            values = hot_values(self.events, hot, keys[0], int(chains.first_rows[0]))
            yield self._rows(keys[0] if self.options.per_key else None, chains, values)

    def _search(self, keys: int) -> Search:
        options = self.options
        within = options.within and in_ticks(options.within, self.time_type)
        return Search(len(options.steps), options.order, within, keys)

    def _timeline(self, keyed: Keyed) -> Timeline:
        return timeline(keyed.times, map(self._codes, keyed.parts), keyed.segments)

    def _codes(self, part: pa.RecordBatch) -> Codes:
        options = self.options
        bits = [1 << step for step in range(len(options.steps))]
        bits += [EXCLUDED] * len(options.exclusions)
        conditions = zip([*options.steps, *options.exclusions], bits, strict=True)
        return flags(list(conditions), part, OTHER if options.order == "strict" else 0)

    def _rows(self, keys: pa.Table | None, chains: Chains, values: list[pa.Array]) -> pa.Table:
        steps = range(len(self.options.steps))
        if keys is not None:
            times = [
                arrays.arrow(chains.times(n), self.time_type, chains.lengths > n) for n in steps
            ]
            columns = [*keys.columns, arrays.arrow(chains.lengths), *times, *values]
            return pa.Table.from_arrays(columns, names=self.schema.names)
        first = last = chains.times(0)
        for step in steps:
            # In any order, an earlier step may be the later event.
            first, last = (
                np.minimum(first, chains.times(step)),
                np.maximum(last, chains.times(step)),
            )
            values.append(arrays.arrow(last - first, None, chains.lengths > step))
        return pa.Table.from_arrays(values, names=self.schema.names)

    def _totals(self) -> Totals:
        from cohabit.query.charts.funnel import FunnelChart
        from cohabit.query.duck.databases import literal, quoted

        labels, columns = self.options.labels, list(map(quoted, self.schema.names))
        schema, by = self.events.broken_down(_COLUMNS)
        value, columns = ("value,", columns[1:]) if by else ("", columns)
        microseconds = NANOSECONDS[self.time_type.unit] / 1000
        medians = ["NULL::DOUBLE", *(f"median({column})" for column in columns[1:])]
        query = f"""
            SELECT {value} step, [{", ".join(map(literal, labels))}][step] AS label,
                counts[step] AS keys, counts[step] / nullif(counts[1], 0) AS conversion,
                to_microseconds((medians[step] * {microseconds})::BIGINT) AS median_time
            FROM (
                SELECT {value} [{", ".join(f"count({column})" for column in columns)}] AS counts,
                    [{", ".join(medians)}] AS medians
                FROM {PARTIAL_ROWS} GROUP BY ALL
            ), range(1, {len(labels) + 1}) AS steps(step)
            ORDER BY {value} step
        """
        chart = FunnelChart(f"Funnel of {', '.join(self.events.tables)}", by)
        return Totals(query, schema, "step", chart)
