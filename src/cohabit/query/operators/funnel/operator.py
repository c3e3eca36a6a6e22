"""The options of `funnel`, the columns of its result, and what its task does."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cohabit.common import arrays
from cohabit.common.column_types import with_distinct_names
from cohabit.common.compiled import Float64s, Int64s
from cohabit.common.units import NANOSECONDS, parse_nanoseconds
from cohabit.errors import UsageError
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.charts.funnel import FunnelChart
from cohabit.query.operators.breakdown import Keyed, groups_of, hot_values
from cohabit.query.operators.funnel.kernel import EXCLUDED, MOST_STEPS, OTHER, Chains, Search
from cohabit.query.operators.interface import Events, KeyRows, Operator, OperatorTask
from cohabit.query.operators.options import choice, in_ticks
from cohabit.query.operators.segments import gathered
from cohabit.query.operators.timeline import Timeline, flags, whole_instants
from cohabit.query.plan.steps import Totals, Workspace
from cohabit.tables.read.slices import HotKey

_COLUMNS = {
    "step": pa.int64(),
    "label": pa.string(),
    "keys": pa.int64(),
    "conversion": pa.float64(),
    "median_time": pa.duration("us"),
}


class Funnel(Operator):
    """The funnel operator, with a row for each step, or with `per_key` each key that entered."""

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
        from cohabit.query.sql.trees.expressions import Filter

        self.labels, within = list(options["steps"]), options["within"]
        if not 1 <= len(self.labels) <= MOST_STEPS:
            raise UsageError(
                f"a funnel has 1 to {MOST_STEPS} steps, not {len(self.labels)}",
                "give a condition for each, as in --step \"event = 'view'\"",
            )
        self.within = None if within is None else parse_nanoseconds(within, "--within")
        self.order = choice("--order", options["order"], ["sequential", "strict", "any"])
        self.conditions = [
            (Filter.deliberate("--step", step, available), 1 << number)
            for number, step in enumerate(self.labels)
        ]
        if excluded := [Filter.deliberate("--exclude", e, available) for e in options["exclude"]]:
            self.conditions.append((Filter.any_of(excluded, available), EXCLUDED))
        self.by, self.per_key = options["by"], bool(options["per_key"])
        self.columns = [name for each, _ in self.conditions for name in each.columns]

    def bind(self, events: Events) -> OperatorTask:
        return _FunnelTask(self, events)


class _FunnelTask(OperatorTask):
    """Gives a row for each key: its steps' times, or their durations if totals are wanted.

    Rows for totals come with the longest chains first, so each step's keys are a table's first
    rows.
    """

    takes_run_ends = True

    def __init__(self, options: Funnel, events: Events) -> None:
        self.options, self.events, self.time = options, events, None
        self.time_type, steps = events.schema.field(events.time).type, range(len(options.labels))
        by = [events.by.field] if events.by else []
        if not options.per_key:
            self.schema, name = events.broken_down(_COLUMNS)
            chart = FunnelChart(f"Funnel of {', '.join(events.tables)}", name)
            self.totals = Totals(self._add_up, "step", chart)
            return
        fields = [*map(events.schema.field, events.key), pa.field("steps_reached", pa.int64())]
        fields += [*(pa.field(f"step_{step + 1}_time", self.time_type) for step in steps), *by]
        self.schema = with_distinct_names(pa.schema(fields))

    def of_keys(self, rows: KeyRows) -> pa.Table:
        keyed = Keyed.of(self.events, rows)
        line = self._timeline(keyed)
        chains = self._search(line.keys).add(line)
        if self.options.per_key:
            keys = np.flatnonzero(chains.lengths)
        else:
            by_length = np.argsort(-chains.lengths.astype(np.int8), kind="stable")
            keys = by_length[: np.count_nonzero(chains.lengths)]
        chains = Chains(chains.lengths.take(keys), chains.records.take(keys, axis=0))
        named = gathered(keyed.segments.keys, keys) if self.options.per_key else None
        return self._rows(named, chains, keyed.values(keys, chains.first_rows))

    def of_hot_key(self, hot: HotKey, context: TaskContext) -> Iterator[pa.Table]:
        search, keys = self._search(1), list[pa.Table]()

        def lines() -> Iterator[Timeline]:
            for runs in self.events.stretches(hot, context.counts):
                keyed = Keyed.of(self.events, KeyRows(runs))
                keys[:] = [keyed.segments.keys]
                yield self._timeline(keyed)

        for line in whole_instants(lines()):
            search.add(line)
        if (chains := search.chains).lengths[0]:
            values = hot_values(self.events, hot, keys[0], int(chains.first_rows[0]))
            yield self._rows(keys[0] if self.options.per_key else None, chains, values)

    def _search(self, keys: int) -> Search:
        options = self.options
        within = options.within and in_ticks(options.within, self.time_type)
        return Search(len(options.labels), options.order, within, keys)

    def _timeline(self, keyed: Keyed) -> Timeline:
        always = OTHER if self.options.order == "strict" else 0
        codes = flags(self.options.conditions, keyed.parts, always)
        return Timeline.of(keyed.times, codes, keyed.segments)

    def _rows(self, keys: pa.Table | None, chains: Chains, values: list[pa.Array]) -> pa.Table:
        steps = range(len(self.options.labels))
        if keys is not None:
            times = [
                arrays.arrow(chains.times(n), self.time_type, chains.lengths > n) for n in steps
            ]
            columns = [*keys.columns, arrays.arrow(chains.lengths), *times]
            columns += map(arrays.decoded, values)
            return pa.Table.from_arrays(columns, names=self.schema.names)
        found = {"value": values[0]} if values else {}
        found["reached"] = arrays.arrow(chains.lengths.astype(np.int8))
        first = last = chains.times(0)
        for step in steps[1:]:
            # In any order, an earlier step may be the later event.
            first, last = (
                np.minimum(first, chains.times(step)),
                np.maximum(last, chains.times(step)),
            )
            found[str(step)] = arrays.arrow(last - first)
        return pa.table(found)

    def _add_up(self, partial_rows: Iterator[pa.Table], room: Workspace) -> Iterator[pa.Table]:
        """Count each step's keys, and find its exact median time from every key's durations."""
        tables, labels = [table for table in partial_rows if table.num_rows], self.options.labels
        values, groups = groups_of(tables)
        if self.events.by is not None and values is None:
            return
        shape = (1 if values is None else len(values), len(labels))
        keys, medians = np.zeros(shape, np.int64), np.zeros(shape)
        for step in range(len(labels)):
            ends = [int(np.count_nonzero(arrays.integers(t["reached"]) > step)) for t in tables]
            own = None if values is None else _first_rows(groups, ends)
            keys[:, step] = sum(ends) if own is None else np.bincount(own, minlength=shape[0])
            if step and any(ends):
                durations = _first_rows([arrays.integers(t[str(step)]) for t in tables], ends)
                medians[:, step] = _medians(durations.view(np.uint64), own, keys[:, step])
        group, steps = np.indices(shape).reshape(2, -1)
        counts, entered = keys.ravel(), keys[:, 0].take(group)
        medians = np.rint(medians.ravel() * NANOSECONDS[self.time_type.unit] / 1000)
        columns = [
            *([] if values is None else [values.take(arrays.arrow(group))]),
            arrays.arrow(steps + 1),
            pa.array(labels * shape[0], pa.string()),
            arrays.arrow(counts),
            arrays.arrow(counts / np.maximum(entered, 1), None, entered > 0),
            arrays.arrow(medians.astype(np.int64), pa.duration("us"), (counts > 0) & (steps > 0)),
        ]
        yield pa.Table.from_arrays(columns, schema=self.schema)


def _first_rows(columns: list[Int64s], counts: list[int]) -> Int64s:
    return np.concatenate([column[:n] for column, n in zip(columns, counts, strict=True)])


def _medians(values: NDArray[np.uint64], groups: Int64s | None, counts: Int64s) -> Float64s:
    """Return each group's median. That of a group with no values is arbitrary."""
    if groups is None:
        values.sort()
    elif (bits := int(values.max()).bit_length()) + len(counts).bit_length() <= 64:
        values |= groups.astype(np.uint64) << np.uint64(bits)
        values.sort()
        values &= np.uint64((1 << bits) - 1)
    else:
        values = values.take(np.lexsort([values, groups]))
    firsts = np.cumsum(counts) - counts
    low, high = (values.take(firsts + n // 2, mode="clip") for n in (counts - 1, counts))
    return low.astype(np.float64) + (high - low) / 2
