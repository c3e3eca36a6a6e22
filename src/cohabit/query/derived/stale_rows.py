"""Finds which keys and times have changed, and the stored rows that were computed from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cohabit.catalog.records import Run
from cohabit.common import arrays
from cohabit.common.compiled import Mask
from cohabit.common.units import TICKS_A_SECOND
from cohabit.files.runtime.tasks import TaskContext
from cohabit.query.plan.parts import Span, comparable
from cohabit.tables.read.arrow_files import statistics_of
from cohabit.tables.read.scan import Scan, encoded_pieces, read_pieces
from cohabit.tables.read.slices import slice_bytes
from cohabit.tables.read.snapshot import Snapshot

_STEP = 900
"""The seconds to which changed times are rounded. Days begin at such a step in all zones."""


class StaleRows(Protocol):
    """The stored rows that a refresh replaces, by their values in one column."""

    @property
    def column(self) -> str: ...

    def has(self, rows: pa.Table) -> Mask: ...

    def may_be_in(self, run: Run, context: TaskContext) -> bool: ...


@dataclass(frozen=True)
class OfKeys:
    """The rows with one of some values in the key's first column."""

    column: str
    keys: pa.Array

    def has(self, rows: pa.Table) -> Mask:
        values = arrays.by_row(rows[self.column])
        return arrays.mask(pc.is_in(values, self.keys))

    def may_be_in(self, run: Run, context: TaskContext) -> bool:
        return True


@dataclass(frozen=True)
class OfPeriods:
    """The rows whose period is in one of some ranges of `comparable` values."""

    field: pa.Field
    ranges: Sequence[tuple[int | str, int | str]]
    with_nulls: bool

    @property
    def column(self) -> str:
        return str(self.field.name)

    def has(self, rows: pa.Table) -> Mask:
        values = arrays.decoded(arrays.by_row(rows[self.column]))
        found = ~arrays.valid(values) & self.with_nulls
        for edges in self.ranges:
            low, high = pa.array(edges, values.type)
            inside = pc.and_(pc.greater_equal(values, low), pc.less_equal(values, high))
            found |= arrays.mask(inside.fill_null(False))
        return found

    def may_be_in(self, run: Run, context: TaskContext) -> bool:
        groups = statistics_of(context.reader, run, self.field)
        if any(g.bounds is None or (g.may_have_nulls and self.with_nulls) for g in groups):
            return True
        own = comparable(pa.array([v for g in groups for v in g.bounds or ()], self.field.type))
        return bool(own) and overlaps((min(own), max(own)), self.ranges)


class ChangedTimes(NamedTuple):
    """The times of some runs' rows."""

    spans: list[Span]
    has_nulls: bool


def overlaps(
    own: tuple[int | str, int | str], ranges: Sequence[tuple[int | str, int | str]]
) -> bool:
    return any(own[0] <= high and own[1] >= low for low, high in ranges)  # type: ignore[operator]


def column_scan(table: Snapshot, column: str, runs: Sequence[Run]) -> Scan:
    key = table.record.key if column in table.record.key[:1] else ()
    return Scan(runs, pa.schema([table.schema.field(column)]), key, 1 / len(table.schema))


def count_stale(stale: StaleRows, scan: Scan, context: TaskContext) -> Iterator[tuple[Run, int]]:
    """Yield each run that has stale rows, with their number."""
    for run in (run for run in scan.runs if stale.may_be_in(run, context)):
        own = Scan([run], scan.schema, scan.key, scan.share_of_columns)
        pieces = read_pieces(context.reader, own, slice_bytes(context) // 2)
        if count := sum(int(stale.has(rows).sum()) for rows in pieces):
            yield run, count


def other_rows(stale: StaleRows, rows: pa.Table, context: TaskContext) -> pa.Table:
    return rows.filter(arrays.arrow(~stale.has(rows)))


def changed_keys(
    bucket: int, scans: Sequence[Scan], most: int, context: TaskContext
) -> Iterator[tuple[int, pa.Array]]:
    """Yield a bucket with the distinct values of its scans, unless one is null or they are many."""
    found = pa.nulls(0, scans[0].schema.types[0])
    for scan in scans:
        for rows in encoded_pieces(context.reader, scan, slice_bytes(context) // 2):
            for chunk in rows[0].chunks:
                is_encoded = pa.types.is_run_end_encoded(chunk.type)
                own = arrays.decoded(arrays.run_ends(chunk)[0] if is_encoded else chunk)
                found = pc.unique(pa.concat_arrays([found, own]))
                if found.null_count or len(found) > most:
                    return
    yield bucket, found


def changed_times(scan: Scan, context: TaskContext) -> Iterator[ChangedTimes]:
    ticks = TICKS_A_SECOND[scan.schema.types[0].unit]
    for rows in read_pieces(context.reader, scan, slice_bytes(context) // 2):
        steps = arrays.integers(rows[0].drop_null()) // (ticks * _STEP)
        steps = np.sort(arrays.integers(pc.unique(arrays.arrow(steps))))
        stretches = filter(len, np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1))
        spans = [(int(each[0]) * _STEP, (int(each[-1]) + 1) * _STEP - 1) for each in stretches]
        yield ChangedTimes(spans, rows[0].null_count > 0)


def with_null_times(scan: Scan, context: TaskContext) -> Iterator[Run]:
    field = scan.schema.field(0)
    for run in scan.runs:
        if any(group.may_have_nulls for group in statistics_of(context.reader, run, field)):
            yield run
