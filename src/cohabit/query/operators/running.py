"""Runs an operator on one bucket, with a sort first if its events are not stored in its order."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import pyarrow as pa

from cohabit.common import arrays
from cohabit.common.column_types import conform
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.operators.groups import groups_of
from cohabit.query.operators.interface import Attributes, Events, KeyRows, Operator, OperatorTask
from cohabit.query.operators.sorting import compacted, sorted_slices
from cohabit.tables.read.scan import Scan, read_pieces
from cohabit.tables.read.slices import HotKey, Slice, key_slices, slice_bytes


@dataclass(frozen=True)
class OperatorRun:
    """The function that an operator's plan runs on each bucket."""

    operator: Operator
    events: Events
    task: OperatorTask

    def __call__(self, context: TaskContext, scans: Sequence[Scan]) -> Iterator[pa.Table]:
        events, count = self.events, len(self.events.renames)
        keyed = [scan for scan in scans if scan.key]
        whole = [None if scan.key else _read(context, scan) for scan in scans[count:]]
        is_sorted = len(scans[0].key) == len(events.key)
        key, *others = map(events.schema.field, events.key)
        # Only the key's run ends tell the runs of one batch apart, and a cast would lose them.
        keeps_ends = all(scan.schema.field(scan.key[0]).type == key.type for scan in keyed)
        joins_runs = self.task.takes_run_ends and keeps_ends and not (others or events.since)
        for part in key_slices(context, keyed, joins_runs=joins_runs):
            beside = (_rows_in(part, index) for index in range(count, len(keyed)))
            attributes = [next(beside) if rows is None else rows for rows in whole]
            if is_sorted:
                yield from self._of_part(part, attributes, context)
            elif isinstance(part, HotKey):
                runs = chain.from_iterable(events.stretches(part, context.counts))
                yield from self._of_unsorted(runs, attributes, context)
            else:
                yield from self._of_unsorted(events.runs(part, context.counts), attributes, context)

    def of_rows(
        self, context: TaskContext, tables: Iterator[pa.Table], scans: Sequence[Scan]
    ) -> Iterator[pa.Table]:
        """Run on all the rows that a query gives for some keys, which come in any order."""
        events, attributes = self.events, [_read(context, scan) for scan in scans]
        named = (table.rename_columns(events.schema.names) for table in tables)
        typed = (compacted(events.with_narrow_unit(table), events.schema) for table in named)
        wanted = (events.wanted(table, context.counts) for table in typed)
        return self._of_unsorted(wanted, attributes, context)

    def over(self, **changes: Any) -> "OperatorRun":
        """Return the same operator, bound to events that differ in some fields."""
        return self._bound_to(replace(self.events, **changes))

    def _bound_to(self, events: Events) -> "OperatorRun":
        return OperatorRun(self.operator, events, self.operator.bind(events))

    def _of_unsorted(
        self, tables: Iterable[pa.Table], attributes: Attributes, context: TaskContext
    ) -> Iterator[pa.Table]:
        run = self._bound_to(self.events.as_given())
        for part in sorted_slices(context, tables, self.events):
            yield from run._of_part(part, attributes, context)

    def _of_part(
        self, part: Slice | HotKey, attributes: Attributes, context: TaskContext
    ) -> Iterator[pa.Table]:
        if isinstance(part, HotKey):
            yield from self.task.of_hot_key(part, attributes, context)
        elif runs := self.events.runs(part, context.counts):
            runs = runs if self.task.takes_run_ends else list(map(arrays.by_rows, runs))
            yield self.task.of_keys(KeyRows(runs, attributes, context.counts))


def _read(context: TaskContext, scan: Scan) -> list[pa.Table]:
    pieces = read_pieces(context.reader, scan, slice_bytes(context))
    return [conform(piece, scan.schema, keep_dictionaries=True) for piece in pieces]


def _rows_in(part: Slice | HotKey, index: int) -> list[pa.Table]:
    """Return a slice's rows of one scan. Of a hot key's, each distinct one is kept once a piece."""
    if isinstance(part, HotKey):
        return [groups_of(arrays.by_rows(piece)).values for piece in part.pieces(index)]
    return part[index]
