"""The options of `paths`, the columns of its result, and what its task does."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.common import arrays, names, uuids
from cohabit.common.column_types import describe
from cohabit.common.logical_types import UUID, mark_of, marks_of, with_marks
from cohabit.common.units import parse_nanoseconds
from cohabit.errors import UsageError
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.charts.paths import PathsChart
from cohabit.query.operators.breakdown import Keyed
from cohabit.query.operators.interface import Events, KeyRows, Operator, OperatorTask
from cohabit.query.operators.options import count, in_ticks, plain_column
from cohabit.query.operators.paths.kernel import ABSENT, ANYWHERE, NULL, Shape, Walk
from cohabit.query.operators.paths.ranking import added_up, as_table, code_type, ranked
from cohabit.query.operators.timeline import Timeline, numbered
from cohabit.query.plan.steps import Totals
from cohabit.tables.read.slices import HotKey

_LONGEST = 50


class Paths(Operator):
    """The paths operator, with a row for each distinct path, the most frequent first.

    A session has at most one path.
    """

    name = "paths"
    activity = "following paths"
    unit = "path"
    defaults: ClassVar[Mapping[str, Any]] = {
        "column": None,
        "from": None,
        "to": None,
        "length": 5,
        "gap": "30m",
        "fold_repeats": False,
        "top": None,
    }

    def __init__(self, available: pa.Schema, options: Mapping[str, Any]) -> None:
        if options["column"] is None:
            raise UsageError("paths needs a column", "name one, as in --column page")
        self.columns = [plain_column("--column", options["column"], available)]
        field = available.field(self.columns[0])
        self.ends = [_value(f"--{end}", options[end], field) for end in ("from", "to")]
        self.length = count("--length", options["length"], _LONGEST)
        if self.length == 1 and None not in self.ends:
            raise UsageError("a path with --from and --to has a --length of at least 2")
        self.gap, self.folds = parse_nanoseconds(options["gap"]), bool(options["fold_repeats"])
        self.top = None if options["top"] is None else count("--top", options["top"], 2**62)

    def bind(self, events: Events) -> OperatorTask:
        return _PathTask(self, events)


class _PathTask(OperatorTask):
    """Counts the sessions of each path among its keys."""

    takes_run_ends = True

    def __init__(self, options: Paths, events: Events) -> None:
        self.events, self.ends, self.time = events, options.ends, None
        self.field = events.schema.field(options.columns[0])
        gap = in_ticks(options.gap, events.schema.field(events.time).type)
        self.shape = Shape(gap, options.length, options.folds)
        path = pa.list_(self.field.type)
        marks = {f"\0{inner}": mark for inner, mark in marks_of(self.field).items()}
        fields = [("rank", pa.int64()), with_marks(pa.field("path", path), marks)]
        fields += [("sessions", pa.int64()), ("share", pa.float64())]
        title = f"Paths by {self.field.name} in {', '.join(events.tables)}"
        chart = PathsChart(title, self.ends[0] is None and self.ends[1] is not None)
        self.schema, self.totals = (
            pa.schema(fields),
            Totals(partial(ranked, options.top), "rank", chart),
        )

    def of_keys(self, rows: KeyRows) -> pa.Table:
        walk = Walk(self.shape)
        values, line = self._timeline(rows, walk, pa.nulls(0, self.field.type))
        return self._walked(walk, line, values, is_last=True)

    def of_hot_key(self, hot: HotKey, context: TaskContext) -> Iterator[pa.Table]:
        walk, values = Walk(self.shape), pa.nulls(0, self.field.type)
        for runs in self.events.stretches(hot, context.counts):
            values, line = self._timeline(KeyRows(runs), walk, values)
            yield self._walked(walk, line, values, is_last=False)
        nothing = np.empty(0, np.int64)
        yield self._walked(walk, Timeline.of_one_key(nothing, nothing), values, is_last=True)

    def _timeline(self, rows: KeyRows, walk: Walk, before: pa.Array) -> tuple[pa.Array, Timeline]:
        """Number the rows' values, and return them and the timeline.

        The codes are new, so the walk's unfinished path is given them too.
        """
        keyed = Keyed.of(self.events, rows)
        pending = before.take(arrays.arrow(walk.pending - NULL - 1))
        columns = [part[self.field.name] for part in keyed.parts]
        values, (own, *codes) = numbered([pending, *columns], NULL, is_sorted=True)
        walk.pending[:] = own.by_row()
        return values, Timeline.of(keyed.times, codes, keyed.segments)

    def _walked(self, walk: Walk, line: Timeline, values: pa.Array, *, is_last: bool) -> pa.Table:
        first, last = (_code(end, values) for end in self.ends)
        paths = walk.add(line, first, last, is_last=is_last).astype(code_type(values))
        return as_table(added_up(paths, np.ones(len(paths), np.int64)), values)


def _value(option: str, given: object, field: pa.Field) -> pa.Array | None:
    """Cast an option's value to the column's type, as the command gives every value as text."""
    if given is None:
        return None
    if mark_of(field) == UUID:
        given = uuids.canonical(pa.array([str(given)]))[0].as_py() or given
    try:
        return pa.array([given]).cast(field.type)
    except (pa.ArrowException, TypeError, OverflowError, UnicodeError):
        raise UsageError(
            f"{option}: {names.show(given)} is no value of {names.show(field.name)},"
            f" which is {describe(field.type)}"
        ) from None


def _code(value: pa.Array | None, values: pa.Array) -> int:
    if value is None:
        return ANYWHERE
    place = pc.index_in(value, values)[0].as_py()
    return ABSENT if place is None else int(place) + NULL + 1
